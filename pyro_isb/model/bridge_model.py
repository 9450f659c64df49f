"""The state-space model, as a Pyro program."""

import copy
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_isb._support.arrays import require_choice, require_count
from pyro_isb._support.memory import require_memory
from pyro_isb.equation.diffusion import Diffusion
from pyro_isb.equation.dynamics import Dynamics, DynamicsProgram, takes_condition
from pyro_isb.equation.grid import as_span
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.places import Places
from pyro_isb.equation.space import Space
from pyro_isb.model import arguments, declaration, marginals
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.model.growth import as_growth
from pyro_isb.model.ito import inward_end, inward_rate
from pyro_isb.model.learned import Learned
from pyro_isb.model.memory import as_memory
from pyro_isb.model.observations import Observations, default_names
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import (
    Snapshot,
    by_index,
    place,
    sees_whole_state,
)
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.windows import in_windows


class BridgeModel:
    """The SDE ``dx = f(x, t) dt + g(x, t) dβ`` with its two ends and its observations.

    Calling the model runs it as a Pyro program. The state at grid index ``k`` is the latent site
    ``x_k``. A likelihood's site ``y`` at that index is ``y_obs_k``, where ``obs`` is the name of
    its :class:`Observations`. Constants are sampled first, each under its own name.
    ``model(predict=True)`` draws observations instead of scoring them.

    Args:
        initial: Samples ``[n, *event]``, a distribution, or ``Free``. One sample is a point mass.
            Under NUTS or SVI, samples have the density of a kernel estimate.
        terminal: The same for the end of the span. Needed to fit, but not to filter.
        observations: One :class:`Observations`, or several.
        time_span: The times of the two ends. By default (0, 1); or, if both ends are free and
            the observations lie beyond that, their first and last time.
        diffusion: g, a standard deviation per root time: a number, a tensor per dimension, a
            function ``g(t)``, Itô's ``g(x, t)`` for a batch of states and one time, or ``None`` to
            choose it from the data. It may be zero.
        reference_drift: ``f(x, t)`` for a batch of states and one time; zero by default.
        dynamics: What to learn in place of those two: a Pyro program of no arguments that returns
            :class:`Dynamics`; or ``"brownian"``, ``"linear"`` or ``"neural"``. If all three
            arguments are ``None``, ``fit`` chooses among these.
        growth: ``"learn"``, or a known rate ``r(x, t)``: births less deaths, per individual and
            unit of time. By default no individual divides or dies.
        sizes: The population's size by time. Without it, learned rates are relative to their mean.
        memory: The time in which an individual forgets its place within its group: a number, a
            prior, or ``math.inf`` for paths that change least. By default a wide prior if the
            diffusion is only assumed, and otherwise ``math.inf``. Tracks narrow it.
        support: A constraint of ``torch.distributions``, or a list with one for each coordinate.
            No state leaves it.
        transform: In place of that, the scale on which the fit works: ``"log"``, ``"log1p"`` or
            ``"asinh:COFACTOR"``. All that goes in or comes out stays in your own units.
        num_steps: About how many steps the grid has. It takes in every observation time.
        state_names: A name for each coordinate; by default a data frame's columns.
        time_name: What to call time in figures.
        time_origin: The ISO date of time 0, if times are days.
        device: Where to keep tensors; by default where ``initial`` is.

    Example:
        >>> start, end = torch.randn(200, 2), 3 + torch.randn(200, 2)
        >>> isb.BridgeModel(start, end, readings, time_span=(0, 2)).event_shape
        torch.Size([2])
    """

    def __init__(
        self,
        initial: Any,
        terminal: Any = None,
        observations: Observations | Iterable[Observations] | None = (),
        *,
        time_span: Any = None,
        diffusion: Any = None,
        reference_drift: DriftFunction | None = None,
        dynamics: DynamicsProgram | str | None = None,
        growth: Any = None,
        sizes: Mapping[float, float] | None = None,
        memory: Any = None,
        support: Any = None,
        transform: str | None = None,
        num_steps: int = 100,
        state_names: Sequence[str] | None = None,
        time_name: str = "time",
        time_origin: str | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        arguments.require_one_motion(dynamics, diffusion, reference_drift)
        self.conditional: Any = dynamics if takes_condition(dynamics) else None  # for Experiment
        dynamics = None if self.conditional else dynamics
        self._declared = {"growth": growth, "sizes": sizes, "memory": memory, "support": support}
        observations = arguments.as_observations(observations, None)
        if time_span is None:
            time_span = arguments.default_span((initial, terminal), observations)
        self.time_span = as_span(time_span)
        self.num_steps = require_count(num_steps, "num_steps")
        require_memory(200 * self.num_steps, "The time grid", "Lower `num_steps`.")
        self.observations = arguments.as_observations(observations, self.time_span)
        self.space = Space()
        self._set_ends(initial, terminal, device)
        self.state_names = arguments.as_names(
            state_names, (initial, terminal), self.observations, self.event_shape.numel()
        )
        self.time_name, self.time_origin, self.transform = time_name, time_origin, transform
        self.grid = arguments.as_grid(self.observations, self.time_span, self.num_steps)
        self.dynamics, self.given = (
            dynamics,
            arguments.as_equation(reference_drift, diffusion, self.example),
        )
        self.space = declaration.choose_space(self, support, transform)
        self._set_ends(initial, terminal, device)  # whose states now lie in that space
        self.spread = declaration.typical_spread(self)
        self.diffusion_is_open = diffusion is None
        self.reference_is_open = diffusion is None and reference_drift is None
        self._forward = declaration.reference(self)
        self._backward = self._forward.opposed()
        self.learned: Learned | None = None
        self.constants: Mapping[str, Tensor] = {}  # the likelihoods', once they are learned
        declared, self.states, self._solver = declaration.at_the_centres(self)
        self.snapshots = self._place_observations()
        self.prior = declaration.prior(self)
        known = [*self.time_span, *(t for item in self.observations for t in item.times.tolist())]
        rate = inward_rate(growth, self.space)
        self.growth = as_growth(rate, sizes, declared.growth, self.states, self.grid, known)
        self.memory = None if memory is None else as_memory(memory)  # its draws
        declaration.require_compatible(self, declared)
        self.source: dict[str, Any] | None = None  # how a reader made this model
        self.as_in_format_1: Callable[[], BridgeModel] | None = None  # if it then made another

    @classmethod
    def from_table(
        cls, table: Any, time: str = "time", columns: Any = None, **options: Any
    ) -> "BridgeModel":
        """Build a model from a table with one row for each individual at each time.

        The first and last times become the ends, and the others observations. One warning lists
        every choice that reading made.

        Args:
            table: A data frame, a dictionary of columns, or the path of a text, Excel, Parquet or
                FCS file.
            time: The column of times: numbers, dates, or labels such as ``Day 3``.
            columns: The coordinates; by default the columns of measured numbers.
            options: For the reader, as the manual's "Tables and AnnData" lists them, or for
                :class:`BridgeModel`.

        Example:
            >>> isb.BridgeModel.from_table(cells, time="day", columns=["pc1", "pc2"]).time_span
            (0.0, 2.0)
        """
        from pyro_isb.tables.sources import build, read_table

        return build(read_table, table, time, columns, **options)

    @classmethod
    def from_anndata(
        cls, adata: Any, time: str = "time", basis: str | None = DEFAULT_BASIS, **options: Any
    ) -> "BridgeModel":
        """Build a model from AnnData, as :meth:`from_table` does from a table.

        Args:
            adata: AnnData, or the path of an ``.h5ad`` file or a Zarr folder.
            time: A column of ``obs``.
            basis: The coordinates: a key of ``obsm``, a layer, ``"X"`` or ``"raw"``.
            options: As for :meth:`from_table`.

        Example:
            >>> isb.BridgeModel.from_anndata(adata, time="day", growth="learn").state_names
            ('pc1', 'pc2')
        """
        from pyro_isb.tables.sources import build, read_anndata

        return build(read_anndata, adata, time, basis, **options)

    # The Pyro program

    def __call__(self, *, predict: bool = False) -> Tensor:
        """Run the program and return the path ``[num_times, *batch, *event]``.

        With ``predict=True`` the likelihoods draw observations instead of scoring the data.
        """
        if self.prior is None or self.learned is not None:
            return self.process()(predict=predict)
        dynamics, constants = self.prior()
        process = self._process("forward", dynamics)
        snapshots = by_index(item.given(constants) for item in self.all_snapshots)
        state = dynamics.initial if isinstance(dynamics.initial, Tensor) else None
        return replace(process, snapshots=snapshots, start_state=state)(predict=predict)

    def process(self, direction: str = "forward") -> Process:
        """Return the process that this model declares. Backward, it leaves the terminal end.

        Constants that have not been learned stand at the centres of their priors.
        """
        require_choice(direction, "direction", ("forward", "backward"))
        if self.prior is None or self.learned is not None:
            return self._process(direction, Dynamics())
        live = self.prior.parameters.tensors  # so that gradients reach them
        return self._process(direction, self.prior.at(self.prior.centres, live).dynamics)

    def _process(self, direction: str, dynamics: Dynamics) -> Process:
        name = "initial" if direction == "forward" else "terminal"
        origin = self.ends[direction == "backward"]
        if direction == "forward" and (start := dynamics.initial) is not None:
            origin = start[None] if isinstance(start, Tensor) else start
        if marginals.is_open(origin):
            raise ValueError(
                f"`{name}` is free, so paths have nowhere to start. Give that end, or fit the "
                "model and use bridge.as_model()."
            )
        if origin is None:
            raise ValueError("`direction='backward'` starts from `terminal`; the model has none.")
        kernel = self._forward if direction == "forward" else self._backward
        if self.program is not None and self.learned is None:
            kernel = dynamics.kernel(self._forward, self._solver)
            kernel = kernel if direction == "forward" else kernel.opposed()
        rate = dynamics.growth or (None if self.growth is None else self.growth.rate)
        parts = self.grid, origin, kernel, self.snapshots, direction == "forward", rate
        return Process(*parts, space=self.space.seamless)

    def kernel(self) -> Kernel:
        """Return the forward kernel, with any constants that are not learned at their centres."""
        if self.program is None or self.prior is None:
            return self._forward
        return self.prior.at(self.prior.centres).dynamics.kernel(self._forward, self._solver)

    def problem(self) -> Problem:
        """Return what a fit of this model works on."""
        if self.terminal is None:
            raise ValueError("The model has no `terminal` end: it can be filtered, but not fitted.")
        ends = self.ends
        if all(isinstance(end, marginals.Free) for end in ends) and not self.observations:
            raise ValueError("Both ends are free, and there are no `observations` to learn from.")
        problem = Problem(self.grid, *ends, self._forward, self.snapshots, self.spread)
        assumed = self.reference_is_open and self.program is None and self.learned is None
        return replace(
            problem,
            growth=self.growth,
            tracks=self.tracks,
            assumed=assumed,
            learned=self.learned,
        )

    # The protocol of pyro.infer.SMCFilter

    guide = SimpleNamespace(init=lambda *_: None, step=lambda *_: None)
    """The bootstrap guide for ``SMCFilter``: it proposes nothing, so the model's own steps do."""

    def init(self, state: MutableMapping[str, Tensor]) -> None:
        """Start ``SMCFilter``, which then holds the particles as ``state["x"]``."""
        self._arrive(state, self.process().arrive(None, 0), 0)

    def step(self, state: MutableMapping[str, Tensor], index: int | None = None) -> None:
        """Take ``SMCFilter`` to grid ``index``, by default the next one."""
        index = int(state["index"][0]) + 1 if index is None else index
        process, before = self.process(), self.space.inward(state["x"])
        self._arrive(state, x := process.arrive(before, index), index)
        if process.rate is not None:
            pyro.factor(f"growth_{index}", process.log_growth(before, x, index))

    def _arrive(self, state: MutableMapping[str, Tensor], x: Tensor, index: int) -> None:
        state["x"] = self.space.seamless.outward(x)
        state["index"] = torch.full((len(x),), index, device=x.device)
        self.process().observe(x, index)

    # Reading and deriving models

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return torch.from_numpy(self.grid.times.copy())

    @property
    def ends(self) -> tuple[Any, Any]:
        """The initial and the terminal end, as internal states."""
        terminal = None if self.terminal is None else inward_end(self.terminal, self.space)
        return inward_end(self.initial, self.space), terminal

    @property
    def places(self) -> Places | None:
        """How longitudes are held, if the states are places on the globe."""
        return self.space.places

    @property
    def diffusion(self) -> Diffusion:
        """g for the internal states, as it was given or chosen."""
        return self._forward.diffusion

    @property
    def program(self) -> DynamicsProgram | None:
        """The user's own program of the dynamics, if there is one."""
        return None if self.dynamics is None or isinstance(self.dynamics, str) else self.dynamics

    @property
    def reference_drift(self) -> DriftFunction | None:
        """f, or ``None`` for no drift."""
        return self._forward.drift

    @property
    def example(self) -> Tensor:
        """A state, for its shape, dtype and device."""
        return self.states[0]

    @property
    def event_shape(self) -> torch.Size:
        """The shape of one state."""
        return self.states.shape[1:]

    @property
    def dtype(self) -> torch.dtype:
        return self.states.dtype

    @property
    def device(self) -> torch.device:
        return self.states.device

    @property
    def all_snapshots(self) -> list[Snapshot]:
        """The observations of every set and time, in order of time."""
        return [snapshot for group in self.snapshots.values() for snapshot in group]

    @property
    def tracks(self) -> list[Tracks]:
        """The tracked individuals of each set that has any."""
        found = [
            Tracks.of(item, [s for s in self.all_snapshots if s.name == name], self.grid)
            for name, item in zip(self.observation_names, self.observations, strict=True)
        ]
        return [tracks for tracks in found if tracks is not None]

    @property
    def is_series(self) -> bool:
        """Whether the rows are readings of one path with a free end, which a fit then smooths.

        A given ``initial`` is then the prior of its first state. That takes a model with something
        to learn: for a reference that is given too, a given end stays the bridge's marginal.
        """
        snapshots = self.all_snapshots
        has_unknowns = self.dynamics is not None or any(s.program.constants for s in snapshots)
        if not (
            isinstance(self.terminal, marginals.Free)
            and (has_unknowns or isinstance(self.initial, marginals.Free))
        ):
            return False
        if not snapshots or self.growth is not None or self.tracks:
            return False
        snapshots = in_windows(self.problem()).all_snapshots
        return all(s.counts_once and (s.pooling.one_individual or len(s) == 1) for s in snapshots)

    @property
    def has_paths(self) -> bool:
        """Whether this is the fitted model of a series, and holds its smoothed paths."""
        return self.learned is not None and self.learned.is_series

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics draw anything for each individual."""
        if self.learned is not None:
            return self.learned.has_effects
        return self.prior is not None and bool(self.prior.effects)

    @property
    def follows_its_dynamics(self) -> bool:
        """Whether a fit keeps the dynamics' own paths, since no drift could stand for them.

        That is so where individuals keep their effects for life, or where there is no noise.
        """
        if self.program is None or self.prior is None or self.growth is not None or self.is_series:
            return False
        return self.has_effects or self.kernel().is_deterministic(self.grid, self.states)

    @property
    def observation_names(self) -> list[str]:
        """The name of each :class:`Observations`."""
        return default_names([item.name for item in self.observations])

    @property
    def coordinate_names(self) -> list[str]:
        """``state_names``, or else ``x[0]``, ``x[1]``, ..."""
        positions = (",".join(map(str, index)) for index in np.ndindex(*self.event_shape))
        return list(self.state_names or (f"x[{text}]" if text else "x" for text in positions))

    def value_names(self, name: str) -> Sequence[str] | None:
        """Return names for the entries of the observations called ``name``, if any are known."""
        item = self.observations[self.observation_names.index(name)]
        return item.columns or (self.coordinate_names if sees_whole_state(item) else None)

    def step_diffusions(self) -> Tensor:
        """Return g for each step: ``[num_steps, *event]``."""
        return self._forward.diffusions(self.grid)

    def to(self, device: torch.device | str) -> "BridgeModel":
        """Return this model with its data on ``device``. Move your own modules yourself.

        Args:
            device: A device of torch.

        Example:
            >>> model.to("cpu").device
            device(type='cpu')
        """
        moved = copy.copy(self)
        moved._set_ends(self.initial, self.terminal, device)
        moved._forward, moved._backward = (
            replace(kernel, example=moved.states[0]) for kernel in (self._forward, self._backward)
        )
        moved.spread = self.spread.to(device)
        moved.snapshots = moved._place_observations()
        return moved

    def __repr__(self) -> str:
        return (
            f"BridgeModel(event_shape={list(self.event_shape)}, time_span={self.time_span}, "
            f"steps={self.grid.num_steps}, observations={list(self.observations)})"
        )

    def _set_ends(self, initial: Any, terminal: Any, device: torch.device | str | None) -> None:
        self.initial, self.terminal, self.states = arguments.as_ends(
            initial, terminal, self.observations, device
        )
        if self.space.bends:
            ends = [end for end in self.ends if end is not None]
            self.states = torch.cat([marginals.typical_points(e, 32).to(self.states) for e in ends])

    def _place_observations(self) -> dict[int, list[Snapshot]]:
        names = self.observation_names
        if len(set(names)) < len(names):
            raise ValueError(f"`observations` have the names {names}; give each its own `name`.")
        return by_index(
            snapshot
            for name, item in zip(names, self.observations, strict=True)
            for snapshot in place(
                item, name, self.grid, self.states, self.spread, self.constants, self.space
            )
        )
