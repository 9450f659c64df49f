"""The model that a fit solves, as a plain Pyro program with a plate of individuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb._support.arrays import flatten
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.flow import Flow
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Euler, Solver, Step
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.model import marginals
from pyro_isb.model.cohorts import Cohort, find_cohorts
from pyro_isb.model.prior import Sampled
from pyro_isb.model.readings import Readings
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.state_rows import StateRows, last_steps
from pyro_isb.model.vectorised import for_each_draw

if TYPE_CHECKING:
    from pyro_isb.model.bridge_model import BridgeModel

_SOLVER_DRAWS = 16  # draws from the prior, for which the solver's steps are chosen
_ODE_PRECISION = 2  # of the adaptive solver; each unit divides its tolerance by five


class Generative:
    """A model's joint distribution of constants, individual paths and data, as a Pyro program.

    :meth:`BridgeModel.generative` returns it. Call it with no arguments to score the observed rows,
    or with ``predict=True`` to draw them. Its sites are, in order:

    - each constant, under its own name;
    - in the plate ``individuals``: each effect, under its own name; the start ``x_0``; and the
      standard normal ``x_noise`` ``[steps, *event]``, from which the solver makes the path;
    - in the plate ``rows_obs``: a likelihood's site ``y`` as ``y_obs``, with the name of its
      ``Observations`` in place of ``obs``. Rows with no likelihood are the site ``y_obs`` too;
    - in the plate ``rows``: the deterministic ``x_rows``, the true state behind each row of each
      set.

    It returns ``x_rows`` as ``[rows, *batch, *event]``, where ``batch`` is that of any outer
    plates.

    Args:
        constants: Unconstrained values of constants, for which the solver's step size is chosen.
            They do not condition the program. Those not given are drawn around their priors.
    """

    def __init__(self, model: "BridgeModel", constants: dict[str, Tensor] | None = None) -> None:
        _require_generative(model)
        self.model = model
        self.origin = _initial_marginal(model)
        starts_at_rows = isinstance(self.origin, Tensor)
        self.cohorts = find_cohorts(model, starts_at_rows=starts_at_rows)
        self.count = sum(len(cohort.members) for cohort in self.cohorts)
        self.needs_start = not all(cohort.is_given[0].all() for cohort in self.cohorts)
        if self.needs_start and self.origin is None and model.at_centres.initial is None:
            raise ValueError(
                _refusal(
                    "a free `initial`, which has no distribution",
                    "Give it as a distribution or as samples, or return Dynamics(initial=...)",
                )
            )
        candidates = self._prior_dynamics(constants or {})
        self.solver = self._solver(candidates)
        self.has_noise = not all(
            self._kernel(item).is_deterministic(model.grid, model.states) for item in candidates
        )
        breaks = {tuple(map(float, item.breaks)) for item in candidates}
        self.learns_breaks = len(breaks) > 1
        self.covariates = self._covariates()
        self.__name__ = "generative"  # which Pyro's tools read

    def __call__(self, *, predict: bool = False) -> Tensor:
        if not (predict or self.has_noise) and any(cohort.holds_states for cohort in self.cohorts):
            raise ValueError(
                _refusal(
                    "rows of states under dynamics with no `diffusion`, where they have no density",
                    "Give their Observations a `likelihood`, or only draw them, with predict=True",
                )
            )
        return for_each_draw(lambda: self.run(predict=predict)[0])

    def run(self, *, predict: bool) -> tuple[Tensor, dict[str, Any]]:
        """Run the Pyro program for one draw of the constants, with no outer vectorising plates.

        Returns:
            The true state behind every row, ``[rows, *event]`` in the user's units, and the rows'
            values by the name of their :class:`Observations`. With ``predict`` the values are
            drawn.
        """
        model = self.model
        space = model.space.seamless
        individuals = pyro.plate("individuals", self.count, dim=-1)
        with individuals:
            frame = get_plates()[-1]
        sampled = Sampled({}, None, lambda _: Dynamics())
        if model.prior is not None:
            sampled = model.prior.sample(frame, lambda: self.covariates)
        kernels = [self._kernel(sampled.dynamics_of(cohort.members)) for cohort in self.cohorts]
        steps = list(map(self._steps, kernels, self.cohorts))
        start = self._start(sampled.start)
        with individuals:
            x = space.inward(self._first_states(start))
            noise = self._noise(max(sum(map(len, stages)) for stages in steps))

        states, rows = {}, {}
        for cohort, kernel, stages in zip(self.cohorts, kernels, steps, strict=True):
            readings, members = cohort.readings, cohort.members
            if cohort.holds_states:
                initial_distribution = start if isinstance(start, Distribution) else None
                last = last_steps(cohort, self.solver.longest)
                row_distribution = StateRows(
                    cohort, kernel, x[members], initial_distribution, stages, last, noise[members]
                )
                (item,) = readings.sets
                states[item.name] = rows[item.name] = self._observe_states(
                    item, row_distribution, predict
                )
                continue
            if self.has_noise:
                by_stage = _solve_sde(kernel, x[members], stages, noise[members])
            else:
                by_stage = _solve_ode(kernel, x[members], readings)
            for item, *stage_and_owner in zip(
                readings.sets, readings.stages, readings.owners, strict=True
            ):
                at_rows = by_stage[tuple(stage_and_owner)]
                rows[item.name] = _observe(item.given(sampled.constants), at_rows, predict)
                states[item.name] = space.outward(at_rows)
        joined = torch.cat([states[name] for name in model.observation_names])
        with pyro.plate("rows", len(joined), dim=-1):
            return pyro.deterministic("x_rows", joined, joined.dim() - 1), rows

    def kept_rows(self, name: str) -> Tensor:
        """Return the indices of the rows of the observations ``name`` that are not simulated.

        These are exactly observed states that serve as the fixed starting points of paths.
        """
        for cohort in self.cohorts:
            readings = cohort.readings
            if readings.sets[0].name == name:
                is_given = cohort.is_given[readings.stages[0], readings.owners[0]]
                return readings.sets[0].row_numbers[torch.from_numpy(is_given)]
        return torch.empty(0, dtype=torch.long, device=self.model.device)

    def _start(self, declared: Any) -> Any:
        """Return the individuals' initial state or its distribution, in the user's units.

        That is ``declared``, the dynamics program's initial condition, if there is one, and
        otherwise the model's initial marginal. Samples become a distribution that draws their rows,
        and has the density of a kernel estimate; identical samples become one state. The result is
        ``None`` if every path starts from an observed row.
        """
        if not self.needs_start:
            return None
        if declared is not None or not isinstance(self.origin, Tensor):
            return self.origin if declared is None else declared
        if (self.origin == self.origin[0]).all():
            return self.origin[0]
        return marginals.Smoothed(self.origin, self.model.space.support(self.origin.dim() - 1))

    def _first_states(self, start: Any) -> Tensor:
        """Return the initial states ``[individuals, *event]``, as the Pyro site ``x_0``.

        ``start`` is one state or a distribution. If it is ``None``, return placeholders with no
        site.
        """
        shape = (self.count, *self.model.event_shape)
        if start is None:
            return self.model.space.outward(self.model.example).expand(shape)
        if isinstance(start, Tensor):
            return pyro.deterministic("x_0", start.expand(shape), len(shape) - 1)
        return pyro.sample("x_0", start).to(self.model.example).expand(shape)

    def _noise(self, num_steps: int) -> Tensor:
        """Sample the standard normal site ``x_noise``: ``[individuals, num_steps, *event]``.

        For an ODE, return zeros with no site.
        """
        example = self.model.example
        shape = (self.count, num_steps, *example.shape)
        if not (self.has_noise and num_steps):
            return example.new_zeros(()).expand(shape)
        request = (
            f"{self.count:,} individuals x {num_steps:,} steps x {example.numel():,} dimensions"
        )
        require_memory(4 * self.count * num_steps * example.nbytes, request, "Lower `num_steps`.")
        standard = dist.Normal(example.new_zeros(()), 1.0).expand(shape[1:])
        return pyro.sample("x_noise", standard.to_event(len(shape) - 1)).expand(shape)

    def _observe_states(self, item: Snapshot, rows: StateRows, predict: bool) -> Tensor:
        """Score exactly observed states under ``rows``, or draw them if ``predict``, as one site.

        ``item`` holds the observed values. The result ``[m, *event]`` has an entry for every row of
        the user's :class:`Observations`, with NaN for rows that are entirely missing.
        """
        values = self.model.space.seamless.outward(item.rows.tensors[0])
        with pyro.plate(f"rows_{item.name}", len(item), dim=-1):
            values = pyro.sample(f"y_{item.name}", rows, obs=None if predict else values)
        count = len(self.model.observations[self.model.observation_names.index(item.name)])
        table = values.new_full((count, *values.shape[1:]), torch.nan)
        return table.index_copy(0, item.row_numbers, values.to(table).expand(rows.shape()))

    def _kernel(self, dynamics: Dynamics) -> Kernel:
        """Return the transition kernel of ``dynamics``, with this program's SDE solver.

        If the model has no dynamics program, it is the kernel of the model's reference SDE instead.
        """
        if self.model.program is None:
            return replace(self.model.reference, solver=self.solver)
        return dynamics.kernel(self.model.reference, self.solver)

    def _steps(self, kernel: Kernel, cohort: Cohort) -> list[list[Step]]:
        """Return one list of solver steps for each interval that ends at an observation time.

        ``cohort`` is a batch of individuals, each with its own times. For exactly observed states,
        each interval's final step is left out: :class:`StateRows` takes that step, and uses its
        Gaussian transition density as the row's likelihood.
        """
        if self.learns_breaks:
            # A break given as a tensor always adds a step, so all draws have as many steps.
            breaks = [torch.as_tensor(t, dtype=torch.float64, device="cpu") for t in kernel.breaks]
            kernel = replace(kernel, breaks=breaks)
        pairs = zip(cohort.readings.times, last_steps(cohort, self.solver.longest), strict=False)
        return [
            kernel.steps(before, after) if (after > before).any() else [] for before, after in pairs
        ]

    @torch.no_grad()
    def _prior_dynamics(self, fixed: dict[str, Tensor]) -> list[Dynamics]:
        """Return the dynamics under a few seeded draws of the constants, to choose a solver on.

        The draws are Gaussian in unconstrained space, with each prior's centre and width. Constants
        in ``fixed`` keep the unconstrained values given there.
        """
        prior = self.model.prior
        if prior is None or self.model.program is None:
            return [Dynamics()]
        with seeded(0):
            draws = [
                {k: v + prior.widths[k] * torch.randn_like(v) for k, v in prior.centres.items()}
                for _ in range(_SOLVER_DRAWS if prior.centres.keys() - fixed.keys() else 1)
            ]
        return [prior.at(reals | fixed).dynamics for reals in draws]

    @torch.no_grad()
    def _solver(self, candidates: Sequence[Dynamics]) -> Solver:
        """Return an SDE solver whose step size suits all the ``candidates`` for the dynamics.

        Its steps are at most ``duration / num_steps``. A model with no dynamics program gets
        Euler-Maruyama steps on its own time grid.
        """
        model, grid = self.model, self.model.grid
        max_step = grid.duration / model.num_steps
        if model.program is None:
            return Euler(float(grid.lengths.max()), grid.times, scale=model.spread)
        solver = choose_solver(candidates, model.states, model.spread, grid)
        return replace(solver, longest=min(solver.longest, max_step))

    def _covariates(self) -> dict[str, Tensor]:
        """Return the covariates that the dynamics read, by name: ``[individuals, ...]`` each."""
        model = self.model
        columns = {}
        for name, observed in model.covariates.columns.items():
            columns[name] = observed.new_empty(self.count, *observed.shape[1:])
            for cohort in self.cohorts:
                (item,), (owners,) = cohort.readings.sets, cohort.readings.owners
                by_row = model.observations[model.observation_names.index(item.name)].covariates[
                    name
                ]
                columns[name][cohort.members[owners]] = by_row.to(observed)[item.row_numbers]
        return columns


def _solve_sde(kernel: Kernel, x: Tensor, steps: Sequence[Sequence[Step]], noise: Tensor) -> Tensor:
    """Integrate the SDE, and return the states at the observation times: ``[stages, n, *event]``.

    Args:
        x: The initial states ``[n, *event]``.
        steps: For each stage (a successive observation time), the solver steps that lead to it.
        noise: Standard normal, ``[n, total steps, *event]``: the standardised Brownian increments.
    """
    increments = iter(noise.unbind(1))
    states = []
    for stage in steps:
        x = kernel.path(x, stage, increments)[-1]
        states.append(x)
    return torch.stack(states)


def _solve_ode(kernel: Kernel, x: Tensor, readings: Readings) -> Tensor:
    """Integrate the drift from ``x`` to each time in ``readings``: ``[stages, n, *event]``.

    No noise site fixes the number of steps here, so they adapt to each draw. Fixed Runge-Kutta
    steps that are too long for a fast decay would make it look slow, and give NUTS a spurious mode.
    """
    solver = replace(kernel.solver, is_linear=False, is_uniform=False, precision=_ODE_PRECISION)
    flow = Flow(replace(kernel, solver=solver), noisy=False)
    x = flow.vectors(x)
    states = []
    for stage in readings.by_stage:
        if not stage.has_zero_duration:
            x = flow.between(x, *stage.times).mean
        states.append(x)
    return flow.states(torch.stack(states))


def _observe(item: Snapshot, x: Tensor, predict: bool) -> Any:
    """Run ``item``'s likelihood in a plate of its m rows, at the states ``x`` ``[m, *event]``.

    Return the rows' values, which are drawn instead of scored if ``predict`` is true.
    """
    with pyro.plate(f"rows_{item.name}", len(item), dim=-1):
        options: Any = {"suffix": f"_{item.name}", "folded": 0, "predict": predict}
        return item.program.expose(x, item.rows, torch.Size([len(item)]), **options)


def _initial_marginal(model: "BridgeModel") -> marginals.End | None:
    """Return the distribution of the initial states, or samples of them, in the user's units.

    That is the model's ``initial``; or, if that is free and not yet learned, the complete states
    that are observed exactly at the initial time. It is ``None`` if there are none, or if the
    dynamics program declares its own initial condition.
    """
    if model.at_centres.initial is not None:
        return None
    if not marginals.is_unlearned(model.initial):
        return model.initial.points if isinstance(model.initial, marginals.Free) else model.initial
    first = [item.rows.tensors[0] for item in model.snapshots.get(0, ()) if item.holds_states]
    if not first:
        return None
    rows = model.space.seamless.outward(torch.cat(first))
    complete = rows[~flatten(rows).isnan().any(1)]
    return complete if len(complete) else None


def _require_generative(model: "BridgeModel") -> None:
    """Raise unless the model defines a distribution of its observations by forward simulation.

    It does not with a given ``terminal``, ``growth``, a finite ``memory`` argument, dynamics that
    are left to the fit, no observations, or a ``pooling`` under which rows are neither independent
    nor all of one individual. A time series, and a track with missing entries, also need a declared
    likelihood.
    """
    if model.terminal is not None and not isinstance(model.terminal, marginals.Free):
        raise ValueError(
            _refusal(
                "a given `terminal`, which conditions the paths on where they end",
                "Pass isb.Free(...) for it, and its rows as Observations; for a table, ends='free'",
            )
        )
    if model.growth is not None:
        raise ValueError(_refusal("`growth`, under which individuals divide and die", "Drop it"))
    if model.memory is not None and model.memory.isfinite().any():
        raise ValueError(_refusal("a finite `memory`, which belongs to a fitted bridge", "Drop it"))
    if model.program is None and (model.dynamics is not None or model.reference_is_open):
        raise ValueError(
            _refusal(
                "`dynamics` that are left to the fit, or whose code or condition is not at hand",
                "Pass a program that returns isb.Dynamics(...), or a `reference_drift` and a "
                "`diffusion`",
            )
        )
    if not model.observations:
        raise ValueError(
            _refusal("a model with no `observations`", "Call the model itself for a path")
        )
    with_gaps = {item.readings.name for item in model.tracks if not item.are_states}
    for item in model.all_snapshots:
        pooling = item.pooling
        if not (pooling.one_individual or pooling.independent_rows):
            raise ValueError(
                _refusal(
                    f"the `pooling` {pooling!r}, which is no likelihood",
                    "Use Population() or Product()",
                )
            )
        if item.holds_states and (pooling.one_individual or item.name in with_gaps):
            raise ValueError(
                _refusal(
                    f"{item.name!r}, a series of states or tracks of states with missing entries",
                    "Give those Observations a `likelihood`",
                )
            )


def _refusal(feature: str, remedy: str) -> str:
    """Return the error text for a ``feature`` that generative() and simulate() do not support."""
    return f"generative() and simulate() do not work with {feature}. {remedy}."
