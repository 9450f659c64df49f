"""Simulating the declared dynamics without the bridge's control, one posterior draw per path."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import draw_near
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Euler, Solver
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.errors import DivergenceError
from pyro_isb.fitted.paths import Departure, Paths
from pyro_isb.model import marginals
from pyro_isb.model.growth import log_growth
from pyro_isb.model.posterior import DRAWS, GIVEN
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.smc.resampler import systematic_indices

_FEW_DRAWS = 64  # posterior draws used where each needs its own run or its own population
_MIN_PATHS_PER_DRAW = 128  # to represent a growing population
_SOLVER_TEST_DRAWS = 8  # posterior draws on which the solver's step size is chosen
_MAX_STEPS = 100_000
_NEIGHBOURS = 8  # nearest stored paths, from one of which a start state takes its effects


def forecast(
    problem: Problem,
    start: Departure,
    begin: float,
    times: Times,
    *,
    forward: bool = True,
    declared: bool = False,
    solver: Solver | None = None,
) -> Paths:
    """Simulate the dynamics from the time ``begin``; return paths at ``times`` with growth weights.

    Args:
        start: The initial states, optionally with each path's posterior draw and random effects.
            Missing draws are chosen at random, and missing effects by :func:`with_effects`.
        forward: If false, paths go backward in time from ``begin``, against the drift.
        declared: Whether to replace those states by draws from the dynamics' own ``initial``.
        solver: The SDE solver; by default that of :func:`forecast_solver`.
    """
    x, draws, noise = with_effects(problem, start, begin)
    count = len(x)
    if draws is None:
        usable = DRAWS if problem.posterior.vectorises else _FEW_DRAWS
        chosen = torch.randperm(DRAWS, device="cpu")[:usable]
        draws = chosen[torch.randperm(count, device="cpu") % len(chosen)]
    distinct, group = draws.unique(return_inverse=True)
    order = group.argsort(stable=True)
    sizes = group.bincount()
    place = torch.empty_like(order)  # each path's position among the paths of its draw
    place[order] = torch.arange(count, device="cpu") - (sizes.cumsum(0) - sizes)[group[order]]

    def by_draw(values: Tensor) -> Tensor:
        """Group per-path values as ``[draws, largest group, ...]``, padded with the first value."""
        table = values[:1].repeat(len(distinct), int(sizes.max()), *(1,) * (values.dim() - 1))
        table[group, place] = values
        return table

    noise = x.new_empty(count, 0) if noise is None else noise
    batch = Departure(by_draw(x), distinct, by_draw(noise))
    grid = _forecast_grid(problem.grid, begin, times, forward)
    paths = _integrate(problem, batch, grid, times, forward, declared, solver)
    return Paths(*(part[:, group, place] for part in paths))


def forecast_population(
    problem: Problem, x: Tensor, begin: float, times: Times, count: int
) -> Tensor:
    """Forecast a growing population from the states ``x`` at the time ``begin``.

    Return equally weighted snapshots ``[len(times), count, *event]``, by systematic resampling. The
    growth weights are normalised within each posterior draw, so every draw gets the same share of
    the samples, however fast its population grows.
    """
    draws = torch.randperm(DRAWS, device="cpu")[: min(_FEW_DRAWS, count)]
    size = max(_MIN_PATHS_PER_DRAW, 4 * count // len(draws))
    rows = torch.randperm(len(draws) * size, device=x.device) % len(x)
    batch = Departure(x[rows].unflatten(0, (-1, size)), draws, x.new_empty(len(draws), size, 0))
    paths, log_weights = _integrate(
        problem, batch, _forecast_grid(problem.grid, begin, times, True), times
    )
    order = torch.randperm(count, device=x.device)
    pairs = zip(paths.flatten(1, 2), log_weights.log_softmax(2).flatten(1), strict=True)
    return torch.stack([cloud[systematic_indices(w, count)[order]] for cloud, w in pairs])


def new_individuals(
    problem: Problem, origin: marginals.End | None, times: Times
) -> dict[str, Tensor]:
    """Simulate one new individual under each posterior draw, starting at ``times[0]``.

    Start states are drawn from ``origin``, or for ``None`` from the dynamics' own ``initial``.
    Return ``paths``, ``[times, draws, *event]``, and ``path_noise``, ``[draws, effects]``: the
    standard normal variables that determine each individual's effects.
    """
    example = problem.example
    draws = torch.arange(DRAWS, device="cpu")
    x = (
        example.expand(DRAWS, *example.shape)
        if origin is None
        else marginals.draw_stratified(origin, DRAWS)
    )
    noise = example.new_empty(DRAWS, problem.posterior.best.num_effects).normal_()
    paths = forecast(problem, Departure(x, draws, noise), times[0], times, declared=origin is None)
    return {"paths": paths.states, "path_noise": noise}


def with_effects(problem: Problem, start: Departure, time: float) -> Departure:
    """Return ``start`` with individual effects filled in, if the model has any and it lacks them.

    At the grid's first time the effects are drawn from their prior. Later they are correlated with
    the state, so each state takes the posterior draw and the effects of a stored path that passes
    near it at ``time``.
    """
    posterior, x = problem.posterior, start.states
    if not posterior.has_effects or start.effects_noise is not None:
        return start
    assert posterior.paths is not None and posterior.path_noise is not None  # noqa: PT018
    index = int(problem.grid.nearest(np.array([time]))[0])
    if index == 0:
        return start._replace(
            effects_noise=x.new_empty(len(x), posterior.path_noise.shape[1]).normal_()
        )
    draws = draw_near(x / problem.spread, posterior.paths[index] / problem.spread, _NEIGHBOURS)
    return Departure(x, draws, posterior.path_noise[draws])


def forecast_solver(
    problem: Problem, x: Tensor, grid: TimeGrid, draws: Tensor | None = None
) -> Solver:
    """Choose a solver and its step size for paths from the states ``x`` over the ``grid``.

    The choice is tested on up to eight of the posterior ``draws``, by default taken from all of
    them. No step is longer than the grid's longest. A model with no ``dynamics`` program gets Euler
    steps on the grid.
    """
    posterior = problem.posterior
    if posterior.name == GIVEN:
        return Euler(times=grid.times)
    draws = torch.arange(DRAWS, device="cpu") if draws is None else draws
    reals = posterior.estimate.reals
    thinned = draws[:: -(-len(draws) // _SOLVER_TEST_DRAWS)]
    candidates = [posterior.at({name: v[k] for name, v in reals.items()}).dynamics for k in thinned]
    # No step is longer than the fit's, since paths may reach states where the drift is stiffer.
    solver = choose_solver(candidates, x, problem.spread, grid)
    return replace(solver, longest=min(solver.longest, float(grid.lengths.max())))


@torch.no_grad()
def _integrate(
    problem: Problem,
    batch: Departure,
    grid: TimeGrid,
    times: Times,
    forward: bool = True,
    declared: bool = False,
    solver: Solver | None = None,
) -> Paths:
    """Integrate the dynamics over the ``grid``, vectorised over posterior draws.

    ``batch`` has the start states ``[draws, m, *event]``, the draws' indices, and the effects'
    noise ``[draws, m, effects]``. Return the states ``[times, draws, m, *event]`` and their
    log-weights under growth. ``declared`` and ``solver`` are as for :func:`forecast`.
    """
    posterior, reference, example = problem.posterior, problem.reference, problem.example
    starts, draws, noise = batch
    assert draws is not None and noise is not None  # noqa: PT018
    count = starts.shape[:2].numel()
    request = f"{count:,} samples x {len(times):,} times x {example.numel():,} dimensions"
    require_memory((3 * len(times) + 12) * starts.nbytes, request, "Lower `num_samples`.")
    rate = None if problem.growth is None else problem.growth.rate
    wanted = grid.nearest(times)
    stops = [0, *np.unique(wanted)] if forward else [grid.num_steps, *np.unique(wanted)[::-1]]

    def move(kernel: Kernel, rate: DriftFunction | None, x: Tensor) -> tuple[Tensor, Tensor]:
        """Integrate ``kernel`` from ``x``; return the states and the log growth at ``times``."""
        kernel = kernel if forward else kernel.opposed()
        log_weights = x.new_zeros(x.shape[: x.dim() - example.dim()])
        at_stop = {}
        for before, after in pairwise(stops):
            for step in kernel.steps(grid.times[before], grid.times[after]):
                path = kernel.path(x, [step], [torch.randn_like(x)])
                if rate is not None:
                    log_weights = log_weights + log_growth(rate, path, [step], example.dim())
                x = path[-1]
            at_stop[after] = x, log_weights
        states, growth = zip(*(at_stop[index] for index in wanted), strict=True)
        return torch.stack(states), torch.stack(growth)

    def move_under(draw: Draw, x: Tensor, effects_noise: Tensor) -> tuple[Tensor, Tensor]:
        """Integrate one posterior draw's dynamics from ``x``, given the effects' noise."""
        dynamics = draw.given(effects_noise, example).dynamics
        if declared:
            start = dynamics.initial
            x = 0 * x + (start if isinstance(start, Tensor) else start.sample(x.shape[:1]))
        return move(dynamics.kernel(reference, chosen_solver), dynamics.growth or rate, x)

    test_states = posterior.estimate.states["visited"] if declared else starts.flatten(0, 1)
    chosen_solver = solver or forecast_solver(problem, test_states, grid, draws)
    if noise.shape[-1]:
        chosen_solver = posterior.stable_for(chosen_solver, draws, noise, problem.spread)
    if posterior.name == GIVEN:
        paths = Paths(*move(replace(reference, solver=chosen_solver), rate, starts))
    else:
        by_draw = posterior.over_draws(move_under, draws, starts, noise)
        paths = Paths(*(part.transpose(0, 1) for part in by_draw))
    if not all(part.isfinite().all() for part in paths):
        raise DivergenceError(
            f"The dynamics blow up before time {grid.times[stops[-1]]:g}. Ask for earlier `times`, "
            "or fit with a larger `num_steps` if they are only stiff."
        )
    return paths


def _forecast_grid(fitted: TimeGrid, begin: float, times: Times, forward: bool) -> TimeGrid:
    """Return a grid from ``begin`` through all ``times``, at the ``fitted`` grid's mean step."""
    step = fitted.duration / fitted.num_steps * (1 if forward else -1)
    count = max(1, math.ceil(((times - begin) / step).max() - 1e-9))
    if count > _MAX_STEPS:
        raise ValueError(
            f"`times` holds {times.max():g}, which is {count:,} steps ahead. Check its units."
        )
    even = np.sort(begin + step * np.arange(count + 1.0))
    return TimeGrid(even).including(times.clip(even[0], even[-1]))
