"""The state-space model, as a Pyro program."""

import copy
import warnings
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
from pyro_isb._support.random import seeded
from pyro_isb.model import arguments, defaults, marginals
from pyro_isb.model.diffusion import Diffusion, as_diffusion
from pyro_isb.model.dynamics import Dynamics, DynamicsProgram
from pyro_isb.model.grid import as_span
from pyro_isb.model.growth import as_growth
from pyro_isb.model.kernel import DriftFunction, Kernel
from pyro_isb.model.learned import Learned
from pyro_isb.model.observations import Observations, default_names
from pyro_isb.model.places import Places
from pyro_isb.model.prior import Prior
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import (
    Snapshot,
    aligned_rows,
    by_index,
    group_rows,
    place,
    sees_whole_state,
)
from pyro_isb.model.step_size import choose_solver
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.windows import in_windows


class BridgeModel:
    """The SDE ``dx = f(x, t) dt + g(t) dβ`` with its two ends and its observations.

    Calling the model runs it as a Pyro program. The state at grid index ``k`` is the latent site
    ``x_k``. A likelihood's site ``y`` at that index is ``y_obs_k``, where ``obs`` is the name of
    its :class:`Observations`. Constants are sampled first, each under its own name.

    Args:
        initial: Samples ``[n, *event]``, a distribution, or ``Free``. One sample is a point mass.
        terminal: The same for the end of the span. Needed to fit, but not to filter.
        observations: One :class:`Observations`, or several.
        time_span: The times of the two ends. By default (0, 1); or, if both ends are free and
            the observations lie beyond that, their first and last time.
        diffusion: g, a standard deviation per root time: a number, a tensor per dimension, a
            function ``g(t)``, or ``None`` to choose it from the data.
        reference_drift: ``f(x, t)`` for a batch of states and one time; zero by default.
        dynamics: What to learn in place of those two: a Pyro program of no arguments that returns
            :class:`Dynamics`; or ``"brownian"``, ``"linear"`` or ``"neural"``. If all three
            arguments are ``None``, ``fit`` chooses among these.
        growth: ``"learn"``, or a known rate ``r(x, t)``: births less deaths, per individual and
            unit of time. By default no individual divides or dies.
        sizes: The population's size by time. Without it, learned rates are relative to their mean.
        num_steps: About how many steps the grid has. It takes in every observation time.
        state_names: A name for each coordinate; by default a data frame's columns.
        time_name: What to call time in figures.
        time_origin: The ISO date of time 0, if times are days.
        device: Where to keep tensors; by default where ``initial`` is.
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
        num_steps: int = 100,
        state_names: Sequence[str] | None = None,
        time_name: str = "time",
        time_origin: str | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        arguments.require_one_motion(dynamics, diffusion, reference_drift)
        observations = arguments.as_observations(observations, None)
        if time_span is None:
            time_span = arguments.default_span((initial, terminal), observations)
        self.time_span = as_span(time_span)
        self.num_steps = require_count(num_steps, "num_steps")
        require_memory(200 * self.num_steps, "The time grid", "Lower `num_steps`.")
        self.observations = arguments.as_observations(observations, self.time_span)
        self._set_ends(initial, terminal, device)
        self.state_names = arguments.as_names(
            state_names, (initial, terminal), self.observations, self.event_shape.numel()
        )
        self.time_name, self.time_origin = time_name, time_origin
        self.grid = arguments.as_grid(self.observations, self.time_span, self.num_steps)
        self.places: Places | None = None
        self.spread = self._typical_spread()
        self.diffusion_is_open = diffusion is None
        self.reference_is_open = diffusion is None and reference_drift is None
        if diffusion is None:
            diffusion = defaults.diffusion(self.spread, self.grid.duration)
        diffusion = as_diffusion(diffusion, self.grid, self._states[0])
        self._forward = Kernel(reference_drift, diffusion, self._states[0])
        self._backward = self._forward.opposed()
        self._check_drift()
        self.dynamics = dynamics
        self.learned: Learned | None = None
        self.constants: Mapping[str, Tensor] = {}  # the likelihoods', once they are learned
        declared = self._declare()
        known = [*self.time_span, *(t for item in self.observations for t in item.times.tolist())]
        self.growth = as_growth(growth, sizes, declared.growth, self._states, self.grid, known)
        if self.growth is not None and self.tracks:
            raise ValueError(
                "`growth` does not work with tracked `individuals`, which neither divide nor die. "
                "Drop one of them; for a table, pass individual=False."
            )
        if declared.initial is not None and any(tracks.are_states for tracks in self.tracks):
            raise ValueError(
                "`dynamics` returns an `initial`, but tracks whose rows are states begin at their "
                "own first rows. Drop it, or give those Observations a `likelihood`."
            )
        self.source: dict[str, Any] | None = None  # how a reader made this model
        self.as_in_format_1: Callable[[], BridgeModel] | None = None  # if it then made another

    @classmethod
    def from_table(
        cls, table: Any, time: str = "time", columns: Any = None, **options: Any
    ) -> "BridgeModel":
        """Build a model from a data frame or a file; ``docs/data.md`` has the rules."""
        from pyro_isb.tables.sources import build, read_table

        return build(read_table, table, time, columns, **options)

    @classmethod
    def from_anndata(
        cls, adata: Any, time: str = "time", basis: str | None = "X_pca", **options: Any
    ) -> "BridgeModel":
        """Build a model from AnnData or its file; ``docs/data.md`` has the rules."""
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
        origin = getattr(self, name)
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
        return Process(self.grid, origin, kernel, self.snapshots, direction == "forward", rate)

    def problem(self) -> Problem:
        """Return what a fit of this model works on."""
        if self.terminal is None:
            raise ValueError("The model has no `terminal` end: it can be filtered, but not fitted.")
        ends = self.initial, self.terminal
        if all(isinstance(end, marginals.Free) for end in ends) and not self.observations:
            raise ValueError("Both ends are free, and there are no `observations` to learn from.")
        problem = Problem(self.grid, *ends, self._forward, self.snapshots, self.spread)
        assumed = self.reference_is_open and self.program is None and self.learned is None
        return replace(
            problem,
            growth=self.growth,
            tracks=self.tracks,
            assumed=assumed,
            places=self.places,
            learned=self.learned,
        )

    # The protocol of pyro.infer.SMCFilter

    guide = SimpleNamespace(init=lambda *_: None, step=lambda *_: None)
    """The bootstrap guide for ``SMCFilter``: it proposes nothing, so the model's own steps do."""

    def init(self, state: MutableMapping[str, Tensor]) -> None:
        """Start ``SMCFilter``, which then holds the particles as ``state["x"]``."""
        self._arrive(state, self.process().start(), 0)

    def step(self, state: MutableMapping[str, Tensor], index: int | None = None) -> None:
        """Take ``SMCFilter`` to grid ``index``, by default the next one."""
        index = int(state["index"][0]) + 1 if index is None else index
        process, before = self.process(), state["x"]
        self._arrive(state, process.transition(before, index), index)
        if process.rate is not None:
            pyro.factor(f"growth_{index}", process.log_growth(before, state["x"], index))

    def _arrive(self, state: MutableMapping[str, Tensor], x: Tensor, index: int) -> None:
        state["x"], state["index"] = x, torch.full((len(x),), index, device=x.device)
        self.process().observe(x, index)

    # Reading and deriving models

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return torch.from_numpy(self.grid.times.copy())

    @property
    def diffusion(self) -> Diffusion:
        """g, as it was given or chosen."""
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
        return self._states[0]

    @property
    def event_shape(self) -> torch.Size:
        """The shape of one state."""
        return self._states.shape[1:]

    @property
    def dtype(self) -> torch.dtype:
        return self._states.dtype

    @property
    def device(self) -> torch.device:
        return self._states.device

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
        return self.learned is not None and self.learned.paths is not None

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
        """Return this model with its data on ``device``. Move your own modules yourself."""
        moved = copy.copy(self)
        moved._set_ends(self.initial, self.terminal, device)
        moved._forward, moved._backward = (
            replace(kernel, example=moved._states[0]) for kernel in (self._forward, self._backward)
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
        self.initial, self.terminal, self._states = arguments.as_ends(
            initial, terminal, self.observations, device
        )

    def _declare(self) -> Dynamics:
        """Check the programs and place the rows. Return the dynamics at the priors' centres."""
        self.prior, dynamics = None, Dynamics()
        if self.program is not None:
            self.prior = Prior(self.program, (), self._states, self.grid)
            dynamics = self.prior.at(self.prior.centres).dynamics
            if dynamics.initial is not None:
                self._states = arguments.declared_states(
                    dynamics.initial, self.initial, self._states
                )
            self._solver = choose_solver([dynamics], self._states, self.spread, self.grid)
        self.snapshots = self._place_observations()
        own = set() if self.prior is None else set(self.prior.centres)
        if self.prior is not None or any(item.program.constants for item in self.all_snapshots):
            self.prior = Prior(self.program, self.all_snapshots, self._states, self.grid)
        for name in sorted(own & {name for s in self.all_snapshots for name in s.program.latents}):
            warnings.warn(
                f"The likelihood samples {name!r} anew for each row, and `dynamics` has a constant "
                f"of that name. If they are one number, write isb.constant({name!r}, ...) in the "
                "likelihood; otherwise rename one.",
                stacklevel=3,
            )
        return dynamics

    def _typical_spread(self) -> Tensor:
        """Return the spread of the clouds that are known to lie in the state's space."""
        ends = [end for end in (self.initial, self.terminal) if end is not None]
        clouds = [marginals.typical_points(end) for end in ends if not marginals.is_open(end)]
        for name, item in zip(self.observation_names, self.observations, strict=True):
            if item.likelihood is None:
                values = aligned_rows(item, name, self._states).tensors[0]
                groups = group_rows(item, self.grid, self.device).values()
                clouds += [marginals.typical_points(values[rows]) for rows in groups]
        lengths = 1 if self.places is None else self.places.lengths(self.example)
        return defaults.spread([lengths * cloud for cloud in clouds or [self._states]]) / lengths

    def _check_drift(self) -> None:
        if self.reference_drift is None:
            return
        if not callable(self.reference_drift):
            raise TypeError("`reference_drift` must be a function f(x, t), or None.")
        with seeded(0), torch.no_grad():
            if not self._forward.velocity(self._states, self.time_span[0]).isfinite().all():
                raise ValueError("`reference_drift` is not finite at the ends; it must be.")

    def _place_observations(self) -> dict[int, list[Snapshot]]:
        names = self.observation_names
        if len(set(names)) < len(names):
            raise ValueError(f"`observations` have the names {names}; give each its own `name`.")
        return by_index(
            snapshot
            for name, item in zip(names, self.observations, strict=True)
            for snapshot in place(item, name, self.grid, self._states, self.spread, self.constants)
        )
