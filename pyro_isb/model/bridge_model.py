"""The state-space model, as a Pyro program."""

from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb._support.arrays import require_choice
from pyro_isb.equation.diffusion import Diffusion
from pyro_isb.equation.dynamics import Dynamics, DynamicsProgram
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.places import Places
from pyro_isb.model import arguments, derivation, marginals
from pyro_isb.model.covariates import Covariates
from pyro_isb.model.declaration import Declaration
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.model.generative import Generative
from pyro_isb.model.growth import as_growth
from pyro_isb.model.ito import inward_end, inward_rate
from pyro_isb.model.keywords import AnnDataOptions, TableOptions
from pyro_isb.model.observations import Observations
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.simulation import simulate_rows
from pyro_isb.model.snapshot import (
    Snapshot,
    by_index,
    place,
    sees_whole_state,
)
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.vectorised import for_each_draw
from pyro_isb.model.windows import in_windows


class BridgeModel:
    """The SDE ``dx = f(x, t) dt + g(x, t) dβ`` with its two ends and its observations.

    :meth:`generative` is the Pyro program of all its individuals. Calling the model itself runs one
    path, which all the rows then share, as suits a series. The state at grid index ``k`` is the
    latent site ``x_k``. A likelihood's site ``y`` at that index is ``y_obs_k``, where ``obs`` is
    the name of its :class:`Observations`. Constants are sampled first, each under its own name.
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

    Attributes:
        truth: In a model from :meth:`simulate`, the constants, effects and states behind its rows.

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
        declared = arguments.as_declaration(
            initial,
            terminal,
            observations,
            time_span=time_span,
            diffusion=diffusion,
            reference_drift=reference_drift,
            dynamics=dynamics,
            growth=growth,
            sizes=sizes,
            memory=memory,
            support=support,
            transform=transform,
            num_steps=num_steps,
            state_names=state_names,
            time_name=time_name,
            time_origin=time_origin,
            device=device,
        )
        self._build(declared)

    def _build(self, declared: Declaration, constants: Mapping[str, Tensor] | None = None) -> None:
        """Check a declaration, and work out all that follows from it.

        ``constants`` are values for those of the likelihoods, which otherwise have their priors.
        """
        self.truth: dict[str, Tensor] = {}
        self.declaration, states = arguments.checked(declared)
        declared = self.declaration
        self.initial, self.terminal = declared.initial, declared.terminal
        self.observations: tuple[Observations, ...] = declared.observations
        self.observation_names = declared.observation_names
        self.time_span: tuple[float, float] = declared.time_span
        self.num_steps, self.state_names = declared.num_steps, declared.state_names
        self.time_name, self.time_origin = declared.time_name, declared.time_origin
        self.dynamics, self.program = declared.dynamics, declared.program
        self.memory, self.transform = declared.memory, declared.transform
        self.given = arguments.as_equation(declared.reference_drift, declared.diffusion, states[0])

        arguments.require_no_sites(declared, states)

        self.layout = layout = declared.layout or derivation.layout(declared, self.given, states)
        self.space, self.grid = layout.space, layout.grid
        self.spread = layout.spread.to(states.device)
        states = derivation.internal_states(declared, self.space, states)
        self.reference = derivation.reference(self.given, layout, states)
        self.at_centres, self.states, self._solver = derivation.at_the_centres(
            declared, layout, states
        )

        placing = self.grid, self.states, self.spread, constants or {}, self.space
        self.snapshots = by_index(
            snapshot
            for item, name in zip(self.observations, self.observation_names, strict=True)
            for snapshot in place(item, name, *placing)
        )
        self.prior = derivation.prior(declared, layout, self.all_snapshots, self.states)
        known = [*self.time_span, *(t for item in self.observations for t in item.times.tolist())]
        rates = inward_rate(declared.growth, self.space), declared.sizes, self.at_centres.growth
        self.growth = as_growth(*rates, self.states, self.grid, known)
        derivation.require_compatible(declared, self.at_centres, self.tracks, self.has_effects)

    @classmethod
    def from_table(
        cls, table: Any, time: str = "time", columns: Any = None, **options: Unpack[TableOptions]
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
        cls,
        adata: Any,
        time: str = "time",
        basis: str | None = DEFAULT_BASIS,
        **options: Unpack[AnnDataOptions],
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
        prior = self.prior
        if prior is None:
            return self.process()(predict=predict)

        def new_covariates() -> dict[str, Tensor]:
            if not prior.covariates:
                return {}
            standard = dist.Normal(self.example.new_zeros(()), 1.0)
            return prior.covariates.at(pyro.sample("x_covariates", standard)[None])

        def one_path() -> Tensor:
            constants, start, dynamics_of = prior.sample(None, new_covariates)
            dynamics = dynamics_of(torch.zeros(1, dtype=torch.long, device=self.device))
            start = None if start is None else inward_end(start, self.space)
            state = start.reshape(self.event_shape) if isinstance(start, Tensor) else None
            process = self._process("forward", replace(dynamics, initial=start))
            snapshots = by_index(item.given(constants) for item in self.all_snapshots)
            return replace(process, snapshots=snapshots, start_state=state)(predict=predict)

        return for_each_draw(one_path) if prior.centres or prior.num_effects else one_path()

    def generative(self) -> Generative:
        """Return the model that ``fit`` solves, as a plain Pyro program of ``predict=False``.

        It samples the constants, then each individual's effects, start and noise, and then each row
        at its own time. A series is one individual, and so is a track, and so is an anonymous row.
        :class:`Generative` names the sites.

        Raises:
            ValueError: If the model does not say how its rows came about, as with a given
                ``terminal``, ``growth``, or dynamics that are not declared.

        Example:
            >>> def decay():
            ...     rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
            ...     return isb.Dynamics(lambda x, t: -rate * x, 0.2, initial=[2.0])
            >>> noise = isb.likelihoods.Gaussian(0.1)
            >>> seen = isb.Observations([0.5, 0.5, 1.0], [[1.2], [1.3], [0.7]], likelihood=noise)
            >>> model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=decay)
            >>> pyro.infer.Predictive(model.generative(), num_samples=10)()["x_rows"].shape
            torch.Size([10, 3, 1])
        """
        return Generative(self)

    def simulate(
        self, constants: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> "BridgeModel":
        """Return a model with the same times, individuals and covariates, and with simulated rows.

        They are drawn by :meth:`generative`. Missing entries stay missing. A first snapshot of
        states is the start, and is kept, like the first row of a track of states.

        Args:
            constants: Values by name. The other constants are drawn from their priors.
            seed: Fixes the result.

        Returns:
            The new model. Its ``truth`` maps each constant and effect to its value, and
            ``"states"`` to the true state of each row.

        Example:
            >>> def decay():
            ...     rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
            ...     return isb.Dynamics(lambda x, t: -rate * x, 0.2, initial=[2.0])
            >>> blank = isb.Observations(torch.linspace(0.1, 1, 10), torch.zeros(10, 1))
            >>> model = isb.BridgeModel(isb.Free(1), isb.Free(1), blank, dynamics=decay)
            >>> model.simulate({"rate": 0.5}, seed=0).truth["states"].shape
            torch.Size([10, 1])
        """
        observations, truth = simulate_rows(self, {} if constants is None else constants, seed)
        fresh = replace(self.declaration, observations=observations, layout=None, table=None)
        simulated = declare(replace(fresh, labels=None, clones=None))
        simulated.truth = truth
        return simulated

    def process(self, direction: str = "forward") -> Process:
        """Return the process that this model declares. Backward, it leaves the terminal end.

        Constants stand at the centres of their priors.
        """
        require_choice(direction, "direction", ("forward", "backward"))
        if self.prior is None:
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
        kernel = self.reference
        if self.program is not None:
            kernel = dynamics.kernel(kernel, self._solver)
        kernel = kernel if direction == "forward" else kernel.opposed()
        rate = dynamics.growth or (None if self.growth is None else self.growth.rate)
        parts = self.grid, origin, kernel, self.snapshots, direction == "forward", rate
        return Process(*parts, space=self.space.seamless)

    def kernel(self) -> Kernel:
        """Return the forward kernel, with any constants at the centres of their priors."""
        if self.program is None:
            return self.reference
        return self.at_centres.kernel(self.reference, self._solver)

    def problem(self) -> Problem:
        """Return what a fit of this model works on."""
        if self.terminal is None:
            raise ValueError("The model has no `terminal` end: it can be filtered, but not fitted.")
        ends = self.ends
        if all(isinstance(end, marginals.Free) for end in ends) and not self.observations:
            raise ValueError("Both ends are free, and there are no `observations` to learn from.")
        assumed = self.reference_is_open and self.program is None
        return Problem(
            self.grid,
            *ends,
            self.reference,
            self.snapshots,
            self.spread,
            self.growth,
            tracks=self.tracks,
            assumed=assumed,
        )

    # The protocol of pyro.infer.SMCFilter

    guide = SimpleNamespace(init=lambda *_: None, step=lambda *_: None)
    """The bootstrap guide for ``SMCFilter``: it proposes nothing, so the model's own steps do."""

    def init(self, state: MutableMapping[str, Tensor]) -> None:
        """Start ``SMCFilter``, which then holds the particles as ``state["x"]``."""
        process = self.process()
        x = process.arrive(None, 0)
        state["draws"] = process.draws_at(x)
        self._arrive(state, x, 0)

    def step(self, state: MutableMapping[str, Tensor], index: int | None = None) -> None:
        """Take ``SMCFilter`` to grid ``index``, by default the next one."""
        index = int(state["index"][0]) + 1 if index is None else index
        process, before = self.process(), self.space.inward(state["x"])
        self._arrive(state, x := process.arrive(before, index, state["draws"].cpu()), index)
        if process.rate is not None:
            pyro.factor(
                f"growth_{index}", process.log_growth(before, x, index, state["draws"].cpu())
            )

    def _arrive(self, state: MutableMapping[str, Tensor], x: Tensor, index: int) -> None:
        state["x"] = self.space.seamless.outward(x)
        state["index"] = torch.full((len(x),), index, device=x.device)
        self.process().observe(x, index)

    # What follows from the declaration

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
        return self.reference.diffusion

    @property
    def reference_is_open(self) -> bool:
        """Whether neither a drift nor a diffusion is given, so that a fit has to find them."""
        return self.reference.drift is None and self.given.diffusion is None

    @property
    def reference_drift(self) -> DriftFunction | None:
        """f, or ``None`` for no drift."""
        return self.reference.drift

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

    @cached_property
    def tracks(self) -> list[Tracks]:
        """The tracked individuals of each set that has any."""
        found = [
            Tracks.of(item, [s for s in self.all_snapshots if s.name == name], self.grid)
            for name, item in zip(self.observation_names, self.observations, strict=True)
        ]
        return [tracks for tracks in found if tracks is not None]

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics have effects or covariates for each individual."""
        return self.prior is not None and self.prior.num_effects > 0

    @property
    def covariates(self) -> Covariates:
        """The observed individuals' values of the covariates that the dynamics ask for."""
        return Covariates({}) if self.prior is None else self.prior.covariates

    @property
    def is_series(self) -> bool:
        """Whether the rows are readings of one path with a free end.

        A given ``initial`` is then the prior of its first state. That takes a model with something
        to learn: for a reference that is given too, a given end stays the bridge's marginal.
        """
        snapshots, free = self.all_snapshots, marginals.Free
        has_unknowns = self.dynamics is not None or any(s.program.constants for s in snapshots)
        is_open = isinstance(self.terminal, free) and (
            has_unknowns or isinstance(self.initial, free)
        )
        if not (is_open and snapshots) or self.growth is not None or self.tracks or self.covariates:
            return False
        windows = in_windows(self.problem()).all_snapshots
        return all(s.counts_once and (s.pooling.one_individual or len(s) == 1) for s in windows)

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
        return self.reference.diffusions(self.grid)

    def to(self, device: torch.device | str) -> "BridgeModel":
        """Return this model with its data on ``device``. Move your own modules yourself.

        Args:
            device: A device of torch.

        Example:
            >>> model.to("cpu").device
            device(type='cpu')
        """
        return redeclare(self, device=device)

    def __reduce__(self) -> tuple[Any, ...]:
        declaration = replace(self.declaration, layout=self.layout, table=None)
        return declare, (declaration,), {"truth": self.truth}

    def __repr__(self) -> str:
        return (
            f"BridgeModel(event_shape={list(self.event_shape)}, time_span={self.time_span}, "
            f"steps={self.grid.num_steps}, observations={list(self.observations)})"
        )


def declare(declaration: Declaration) -> BridgeModel:
    """Return the model of a declaration."""
    model = BridgeModel.__new__(BridgeModel)
    model._build(declaration)
    return model


def redeclare(model: BridgeModel, **changes: Any) -> BridgeModel:
    """Return the model with some other arguments. It keeps its layout, unless that is one."""
    return declare(replace(replace(model.declaration, layout=model.layout), **changes))
