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

    The *ends* are the marginal distributions of the state at the first and the last time.

    Calling the model runs a Pyro program with one latent path, on which all the observed rows
    depend, as in a time series of one individual. :meth:`generative` gives each individual its own
    path. The state at grid index ``k`` is the latent site ``x_k``. A likelihood's site ``y`` at
    that index is ``y_obs_k``, where ``obs`` is the name of its :class:`Observations`. Constants
    (global latent variables) are sampled first, each under its own name. ``model(predict=True)``
    draws observations instead of scoring them.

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
        dynamics: An SDE to learn, in place of ``diffusion`` and ``reference_drift``: a Pyro program
            of no arguments that returns :class:`Dynamics`; or ``"brownian"``, ``"linear"`` or
            ``"neural"``. If all three arguments are ``None``, ``fit`` chooses among these families.
        growth: ``"learn"``, or a known rate ``r(x, t)``: births less deaths, per individual and
            unit of time. By default no individual divides or dies.
        sizes: The population's size by time. Without it, learned rates are relative to their mean.
        memory: The relaxation time over which an individual forgets its position within its
            cluster: a number, a prior, or ``math.inf`` for paths that change least. By default a
            wide prior if the diffusion is neither given nor learned, and otherwise ``math.inf``.
            Tracks narrow it.
        support: A constraint of ``torch.distributions``, or a list with one for each coordinate.
            No state leaves it.
        transform: In place of ``support``, the scale on which the fit works: ``"log"``, ``"log1p"``
            or ``"asinh:COFACTOR"``. All that goes in or comes out stays in your own units.
        num_steps: About how many steps the grid has. It includes every observation time.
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
        """Validate a declaration, and set the model's attributes from it.

        These include the time grid, the state transform, the reference kernel, the snapshots and
        the prior. ``constants`` fixes the likelihoods' global latent variables by name; the others
        are set to the centres of their priors.
        """
        self.truth: dict[str, Tensor] = {}
        self.declaration, states = arguments.checked(declared)
        declared = self.declaration
        self.initial, self.terminal = declared.initial, declared.terminal
        self.observations: tuple[Observations, ...] = declared.observations
        self.observation_names = declared.observation_names
        self.time_span: tuple[float, float] = declared.time_span
        self.num_steps = declared.num_steps
        self.state_names = declared.state_names
        self.time_name, self.time_origin = declared.time_name, declared.time_origin
        self.dynamics, self.program = declared.dynamics, declared.program
        self.memory = declared.memory
        self.transform = declared.transform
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

        constants = constants or {}
        self.snapshots = by_index(
            snapshot
            for item, name in zip(self.observations, self.observation_names, strict=True)
            for snapshot in place(
                item, name, self.grid, self.states, self.spread, constants, self.space
            )
        )
        self.prior = derivation.prior(declared, layout, self.all_snapshots, self.states)
        data_times = [
            *self.time_span,
            *(t for item in self.observations for t in item.times.tolist()),
        ]
        rate = inward_rate(declared.growth, self.space)
        self.growth = as_growth(
            rate, declared.sizes, self.at_centres.growth, self.states, self.grid, data_times
        )
        derivation.require_compatible(declared, self.at_centres, self.tracks, self.has_effects)

    @classmethod
    def from_table(
        cls, table: Any, time: str = "time", columns: Any = None, **options: Unpack[TableOptions]
    ) -> "BridgeModel":
        """Build a model from a table with one row for each individual at each time.

        The rows at the first and last times become the initial and terminal marginals, and the
        others observations. One warning lists every choice that the reader made.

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
        """Run the model as a Pyro program of one latent path: ``[num_times, *batch, *event]``.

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
        """Return the model that ``fit`` solves, as a plain Pyro program for NUTS, SVI or the like.

        It samples the constants (global latents), then each individual's random effects, initial
        state and Brownian increments, and then each observed row at its own time. A time series is
        one individual, as are the rows that share a label, and each unlabelled row. With
        ``predict=True`` it draws the rows instead of scoring them. :class:`Generative` names the
        sites.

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

        The rows are drawn by :meth:`generative`. Missing entries stay missing. Rows with no
        likelihood are kept as they are where paths start from them: in a snapshot at the initial
        time, and at the beginning of each track.

        Args:
            constants: Values of global latents, by name. The others are drawn from their priors.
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
        """Return the declared SDE with its observations, as a :class:`Process` to filter or sample.

        It starts from ``initial`` if ``direction`` is ``"forward"``. If it is ``"backward"``, it
        runs from ``terminal`` with the drift negated, which lacks the score term of a true time
        reversal. Constants (global latents) are fixed at the centres of their priors.
        """
        require_choice(direction, "direction", ("forward", "backward"))
        if self.prior is None:
            return self._process(direction, Dynamics())
        parameters = self.prior.parameters.tensors  # not detached, so that gradients reach them
        return self._process(direction, self.prior.at(self.prior.centres, parameters).dynamics)

    def _process(self, direction: str, dynamics: Dynamics) -> Process:
        """Return the :class:`Process` in ``direction`` for one draw of the dynamics program.

        ``dynamics`` is in internal coordinates, and is empty if the model has no such program.
        """
        name = "initial" if direction == "forward" else "terminal"
        origin = self.ends[direction == "backward"]
        if direction == "forward" and (start := dynamics.initial) is not None:
            origin = start[None] if isinstance(start, Tensor) else start
        if marginals.is_unlearned(origin):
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
        forward = direction == "forward"
        return Process(
            self.grid, origin, kernel, self.snapshots, forward, rate, space=self.space.seamless
        )

    def kernel(self) -> Kernel:
        """Return the forward transition kernel, with constants at the centres of their priors."""
        if self.program is None:
            return self.reference
        return self.at_centres.kernel(self.reference, self._solver)

    def problem(self) -> Problem:
        """Return the inputs of a fit: the grid, ends, reference kernel, snapshots and tracks.

        Raise if the model has no terminal end, or has two free ends and no observations.
        """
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
        """Draw the initial particles of ``SMCFilter`` into ``state["x"]``, and weight them."""
        process = self.process()
        x = process.arrive(None, 0)
        state["draws"] = process.draws_at(x)
        self._store_and_observe(state, x, 0)

    def step(self, state: MutableMapping[str, Tensor], index: int | None = None) -> None:
        """Propagate the particles of ``SMCFilter`` to grid ``index``, by default the next one.

        They are weighted by the observations at that time, and by any growth during the step.
        """
        index = int(state["index"][0]) + 1 if index is None else index
        process = self.process()
        before = self.space.inward(state["x"])
        x = process.arrive(before, index, state["draws"].cpu())
        self._store_and_observe(state, x, index)
        if process.rate is not None:
            pyro.factor(
                f"growth_{index}", process.log_growth(before, x, index, state["draws"].cpu())
            )

    def _store_and_observe(self, state: MutableMapping[str, Tensor], x: Tensor, index: int) -> None:
        """Store particles ``x`` in the filter's ``state``, and score the data at grid ``index``.

        ``x`` is in internal coordinates, and is stored in the user's units, together with
        ``index``.
        """
        state["x"] = self.space.seamless.outward(x)
        state["index"] = torch.full((len(x),), index, device=x.device)
        self.process().observe(x, index)

    # Derived properties

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return torch.from_numpy(self.grid.times.copy())

    @property
    def ends(self) -> tuple[Any, Any]:
        """The initial and terminal marginals, in the internal (transformed) coordinates."""
        terminal = None if self.terminal is None else inward_end(self.terminal, self.space)
        return inward_end(self.initial, self.space), terminal

    @property
    def places(self) -> Places | None:
        """The convention for wrapping longitudes, or ``None`` unless states are geographic."""
        return self.space.places

    @property
    def diffusion(self) -> Diffusion:
        """The reference SDE's diffusion coefficient g, given or default, in internal units."""
        return self.reference.diffusion

    @property
    def reference_is_open(self) -> bool:
        """Whether the reference SDE is the default Brownian motion: no drift or diffusion given.

        Only ``reference_drift`` and ``diffusion`` count, so this is also true with ``dynamics``.
        """
        return self.reference.drift is None and self.given.diffusion is None

    @property
    def reference_drift(self) -> DriftFunction | None:
        """The reference SDE's drift ``f(x, t)`` in internal coordinates, or ``None`` for zero."""
        return self.reference.drift

    @property
    def example(self) -> Tensor:
        """One internal state ``[*event]``, as a template of shape, dtype and device."""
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
        """The snapshots of all the :class:`Observations`, as one list in order of time."""
        return [snapshot for group in self.snapshots.values() for snapshot in group]

    @cached_property
    def tracks(self) -> list[Tracks]:
        """One :class:`Tracks` for each :class:`Observations` that sees an individual repeatedly."""
        by_set = [
            Tracks.of(item, [s for s in self.all_snapshots if s.name == name], self.grid)
            for name, item in zip(self.observation_names, self.observations, strict=True)
        ]
        return [tracks for tracks in by_set if tracks is not None]

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics have per-individual random effects or covariates."""
        return self.prior is not None and self.prior.num_effects > 0

    @property
    def covariates(self) -> Covariates:
        """The observed individuals' values of the covariates that the dynamics program reads."""
        return Covariates({}) if self.prior is None else self.prior.covariates

    @property
    def is_series(self) -> bool:
        """Whether the data are a time series of one individual, as in a state-space model.

        That requires a free terminal end; no growth, tracks or covariates in the dynamics; and at
        each time either one row with a likelihood, or rows that are pooled as one individual's. A
        given ``initial`` is then the prior of the first state, but only if the model has dynamics
        or constants to learn. Otherwise it stays a marginal constraint, and the result is false.
        """
        snapshots = self.all_snapshots
        has_unknowns = self.dynamics is not None or any(s.program.constants for s in snapshots)
        ends_allow = isinstance(self.terminal, marginals.Free) and (
            has_unknowns or isinstance(self.initial, marginals.Free)
        )
        if (
            not (ends_allow and snapshots)
            or self.growth is not None
            or self.tracks
            or self.covariates
        ):
            return False
        windows = in_windows(self.problem()).all_snapshots
        return all(
            s.is_conditioned_once and (s.pooling.one_individual or len(s) == 1) for s in windows
        )

    @property
    def coordinate_names(self) -> list[str]:
        """A name for each state coordinate: ``state_names``, or else ``x[0]``, ``x[1]``, ..."""
        positions = (",".join(map(str, index)) for index in np.ndindex(*self.event_shape))
        return list(self.state_names or (f"x[{text}]" if text else "x" for text in positions))

    def value_names(self, name: str) -> Sequence[str] | None:
        """Return the column names of the :class:`Observations` called ``name``, if known.

        Unnamed columns that observe the whole state get the names of the state's coordinates.
        """
        item = self.observations[self.observation_names.index(name)]
        return item.columns or (self.coordinate_names if sees_whole_state(item) else None)

    def step_diffusions(self) -> Tensor:
        """Return the reference's diffusion coefficient on each grid step: ``[steps, *event]``."""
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
    """Build a :class:`BridgeModel` from a :class:`Declaration` of its arguments."""
    model = BridgeModel.__new__(BridgeModel)
    model._build(declaration)
    return model


def redeclare(model: BridgeModel, **changes: Any) -> BridgeModel:
    """Return a new model like ``model``, with the :class:`Declaration` fields in ``changes``.

    The time grid, state transform and length scale are reused, unless ``changes`` has a ``layout``.
    """
    return declare(replace(replace(model.declaration, layout=model.layout), **changes))
