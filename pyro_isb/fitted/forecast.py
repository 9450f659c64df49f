"""Paths of the dynamics alone, each under one draw from their posterior."""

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

_FEW_DRAWS = 64  # from the posterior, where each needs a run or a population of its own
_POPULATION = 128  # the fewest paths of one draw that stand for a growing population
_CANDIDATES = 8  # draws on which the solver's steps are chosen
_MOST_STEPS = 100_000
_NEIGHBOURS = 8  # stored paths, from which an individual that is seen once takes its effects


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
    """Return paths from the ``start`` at the time ``begin``, with their weights under growth.

    Draws and effects that the start does not name are random, and the effects suit the states. If
    the start is ``declared``, the dynamics' own replaces its states.
    """
    x, draws, noise = draws_near(problem, start, begin)
    count = len(x)
    if draws is None:
        usable = DRAWS if problem.posterior.vectorises else _FEW_DRAWS
        chosen = torch.randperm(DRAWS, device="cpu")[:usable]
        draws = chosen[torch.randperm(count, device="cpu") % len(chosen)]
    distinct, group = draws.unique(return_inverse=True)
    order, sizes = group.argsort(stable=True), group.bincount()
    place = torch.empty_like(order)  # of each path within its draw's group
    place[order] = torch.arange(count, device="cpu") - (sizes.cumsum(0) - sizes)[group[order]]

    def by_draw(values: Tensor) -> Tensor:
        table = values[:1].repeat(len(distinct), int(sizes.max()), *(1,) * (values.dim() - 1))
        table[group, place] = values
        return table

    batch = Departure(
        by_draw(x), distinct, by_draw(x.new_empty(count, 0) if noise is None else noise)
    )
    paths = _run(
        problem, batch, _grid(problem.grid, begin, times, forward), times, forward, declared, solver
    )
    return Paths(*(part[:, group, place] for part in paths))


def forecast_population(
    problem: Problem, x: Tensor, begin: float, times: Times, count: int
) -> Tensor:
    """Return equally weighted snapshots ``[len(times), count, *event]`` of a growing population.

    Each draw from the posterior gets the same share, however fast its own population grows.
    """
    draws = torch.randperm(DRAWS, device="cpu")[: min(_FEW_DRAWS, count)]
    size = max(_POPULATION, 4 * count // len(draws))
    rows = torch.randperm(len(draws) * size, device=x.device) % len(x)
    batch = Departure(x[rows].unflatten(0, (-1, size)), draws, x.new_empty(len(draws), size, 0))
    paths, log_weights = _run(problem, batch, _grid(problem.grid, begin, times, True), times)
    order = torch.randperm(count, device=x.device)
    pairs = zip(paths.flatten(1, 2), log_weights.log_softmax(2).flatten(1), strict=True)
    return torch.stack([cloud[systematic_indices(w, count)[order]] for cloud, w in pairs])


def new_individuals(
    problem: Problem, origin: marginals.End | None, times: Times
) -> dict[str, Tensor]:
    """Return the ``paths`` of one new individual under each draw, and its effects' ``path_noise``.

    They leave the ``origin`` at the first of the times, or with none the dynamics' own start.
    """
    example, draws = problem.example, torch.arange(DRAWS, device="cpu")
    x = (
        example.expand(DRAWS, *example.shape)
        if origin is None
        else marginals.draw_spread(origin, DRAWS)
    )
    noise = example.new_empty(DRAWS, problem.posterior.best.num_effects).normal_()
    paths = forecast(problem, Departure(x, draws, noise), times[0], times, declared=origin is None)
    return {"paths": paths.states, "path_noise": noise}


def draws_near(problem: Problem, start: Departure, time: float) -> Departure:
    """Return the start with individual effects that suit its states, if it needs them.

    At the first time these are new individuals. Later, each takes the draw and the effects of a
    stored path that passes near it.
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


def choose_steps(
    problem: Problem, x: Tensor, grid: TimeGrid, draws: Tensor | None = None
) -> Solver:
    """Return a solver for paths from the states ``x`` over the grid, under these draws or any."""
    posterior = problem.posterior
    if posterior.name == GIVEN:
        return Euler(times=grid.times)
    draws = torch.arange(DRAWS, device="cpu") if draws is None else draws
    reals, some = posterior.estimate.reals, draws[:: -(-len(draws) // _CANDIDATES)]
    candidates = [posterior.at({name: v[k] for name, v in reals.items()}).dynamics for k in some]
    # No step is longer than the fit's, since paths may reach states where the drift is stiffer.
    solver = choose_solver(candidates, x, problem.spread, grid)
    return replace(solver, longest=min(solver.longest, float(grid.lengths.max())))


@torch.no_grad()
def _run(
    problem: Problem,
    batch: Departure,
    grid: TimeGrid,
    times: Times,
    forward: bool = True,
    declared: bool = False,
    solver: Solver | None = None,
) -> Paths:
    """Move states ``[draws, m, *event]`` over the grid. Return them by time, and then by draw."""
    posterior, reference, example = problem.posterior, problem.reference, problem.example
    starts, draws, noise = batch
    assert draws is not None and noise is not None  # noqa: PT018
    count = starts.shape[:2].numel()
    request = f"{count:,} samples x {len(times):,} times x {example.numel():,} dimensions"
    require_memory((3 * len(times) + 12) * starts.nbytes, request, "Lower `num_samples`.")
    rate, wanted = None if problem.growth is None else problem.growth.rate, grid.nearest(times)
    stops = [0, *np.unique(wanted)] if forward else [grid.num_steps, *np.unique(wanted)[::-1]]

    def move(kernel: Kernel, rate: DriftFunction | None, x: Tensor) -> tuple[Tensor, Tensor]:
        kernel = kernel if forward else kernel.opposed()
        grown, found = x.new_zeros(x.shape[: x.dim() - example.dim()]), {}
        for before, after in pairwise(stops):
            for step in kernel.steps(grid.times[before], grid.times[after]):
                path = kernel.path(x, [step], [torch.randn_like(x)])
                if rate is not None:
                    grown = grown + log_growth(rate, path, [step], example.dim())
                x = path[-1]
            found[after] = x, grown
        states, growth = zip(*(found[index] for index in wanted), strict=True)
        return torch.stack(states), torch.stack(growth)

    def under(draw: Draw, x: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        dynamics = draw.given(own, example).dynamics
        if declared:
            start = dynamics.initial
            x = 0 * x + (start if isinstance(start, Tensor) else start.sample(x.shape[:1]))
        return move(dynamics.kernel(reference, steps), dynamics.growth or rate, x)

    reached = posterior.estimate.states["visited"] if declared else starts.flatten(0, 1)
    steps = solver or choose_steps(problem, reached, grid, draws)
    if noise.shape[-1]:
        steps = posterior.stable_for(steps, draws, noise, problem.spread)
    if posterior.name == GIVEN:
        paths = Paths(*move(replace(reference, solver=steps), rate, starts))
    else:
        paths = Paths(
            *(part.transpose(0, 1) for part in posterior.over_draws(under, draws, starts, noise))
        )
    if not all(part.isfinite().all() for part in paths):
        raise DivergenceError(
            f"The dynamics blow up before time {grid.times[stops[-1]]:g}. Ask for earlier `times`, "
            "or fit with a larger `num_steps` if they are only stiff."
        )
    return paths


def _grid(fitted: TimeGrid, begin: float, times: Times, forward: bool) -> TimeGrid:
    """Return steps as long as the fit's, from ``begin`` through all the times."""
    step = fitted.duration / fitted.num_steps * (1 if forward else -1)
    count = max(1, math.ceil(((times - begin) / step).max() - 1e-9))
    if count > _MOST_STEPS:
        raise ValueError(
            f"`times` holds {times.max():g}, which is {count:,} steps ahead. Check its units."
        )
    even = np.sort(begin + step * np.arange(count + 1.0))
    return TimeGrid(even).including(times.clip(even[0], even[-1]))
