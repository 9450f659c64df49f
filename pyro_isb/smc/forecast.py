"""Paths of the dynamics alone, each under one draw from their posterior."""

import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import draw_columns
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Euler, Solver
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.errors import DivergenceError
from pyro_isb.model import marginals
from pyro_isb.model.growth import log_growth
from pyro_isb.model.learned import DRAWS, Learned
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.smc.resampler import systematic_indices

_FEW_DRAWS = 64  # from the posterior, where each needs a run or a population of its own
_POPULATION = 128  # the fewest paths of one draw that stand for a growing population
_CANDIDATES = 8  # draws on which the solver's steps are chosen
_MOST_STEPS = 100_000
_NEIGHBOURS = 8  # kept paths, from which an individual that is seen once takes its effects


def forecast(
    problem: Problem,
    x: Tensor | None,
    begin: float,
    times: Times,
    draws: Tensor | None = None,
    numbers: Tensor | None = None,
) -> Tensor:
    """Return paths ``[len(times), n, *event]`` from the states ``x``, or from the declared start.

    ``draws`` names each path's draw from the posterior, and ``numbers`` make its individual
    effects. By default both are random; the effects then suit the states.
    """
    learned = problem.learned
    if x is None:
        assert draws is not None
        states = problem.example.expand(len(draws), *problem.example.shape)
    else:
        states = x
    if learned is not None and learned.has_effects and numbers is None:
        draws, numbers = _like(problem, states, begin)
    count = len(states)
    if draws is None:
        many = learned is None or learned.vectorises
        chosen = torch.randperm(DRAWS, device="cpu")[: DRAWS if many else _FEW_DRAWS]
        draws = chosen[torch.randperm(count, device="cpu") % len(chosen)]
    distinct, group = draws.unique(return_inverse=True)
    order, sizes = group.argsort(stable=True), group.bincount()
    place = torch.empty_like(order)  # of each path within its draw's group
    place[order] = torch.arange(count, device="cpu") - (sizes.cumsum(0) - sizes)[group[order]]

    def by_draw(values: Tensor) -> Tensor:
        table = values[:1].repeat(len(distinct), int(sizes.max()), *(1,) * (values.dim() - 1))
        table[group, place] = values
        return table

    own = by_draw(states.new_empty(count, 0) if numbers is None else numbers)
    paths = _run(problem, by_draw(states), begin, times, distinct, own, declared=x is None)[0]
    return paths[:, group, place]


def forecast_population(
    problem: Problem, x: Tensor, begin: float, times: Times, count: int
) -> Tensor:
    """Return equally weighted snapshots ``[len(times), count, *event]`` of a growing population.

    Each draw from the posterior gets the same share, however fast its own population grows.
    """
    draws = torch.randperm(DRAWS, device="cpu")[: min(_FEW_DRAWS, count)]
    size = max(_POPULATION, 4 * count // len(draws))
    rows = torch.randperm(len(draws) * size, device=x.device) % len(x)
    starts, numbers = x[rows].unflatten(0, (-1, size)), x.new_empty(len(draws), size, 0)
    paths, log_weights = _run(problem, starts, begin, times, draws, numbers)
    order = torch.randperm(count, device=x.device)
    pairs = zip(paths.flatten(1, 2), log_weights.log_softmax(2).flatten(1), strict=True)
    return torch.stack([cloud[systematic_indices(w, count)[order]] for cloud, w in pairs])


def new_individuals(problem: Problem, guess: Tensor | None) -> dict[str, Tensor]:
    """Return a path over the whole grid under each draw, and the numbers behind its effects.

    They leave the declared start, or the given one; a free start is taken to be like ``guess``.
    """
    assert problem.learned is not None and problem.learned.prior is not None  # noqa: PT018
    start = guess if marginals.is_open(problem.initial) else problem.initial
    x = None if start is None else marginals.draw_spread(start, DRAWS)
    numbers = problem.example.new_empty(DRAWS, problem.learned.prior.num_effects).normal_()
    draws, times = torch.arange(DRAWS, device="cpu"), problem.grid.times
    return {"paths": forecast(problem, x, times[0], times, draws, numbers), "path_numbers": numbers}


def _like(problem: Problem, x: Tensor, time: float) -> tuple[Tensor | None, Tensor]:
    """Return draws and effects for individuals that are at the states ``x`` at this time.

    At the start they are new individuals. Later, each takes those of a kept path that passes near.
    """
    learned, index = problem.learned, int(problem.grid.nearest(np.array([time]))[0])
    assert learned is not None and learned.paths is not None and learned.path_numbers is not None  # noqa: PT018
    if index == 0:
        return None, x.new_empty(len(x), learned.path_numbers.shape[1]).normal_()
    known, found = flatten(learned.paths[index] / problem.spread), []
    for block in flatten(x / problem.spread).split(4096):
        squares = torch.cdist(block, known).square()
        squares = squares - squares.amin(1, keepdim=True)
        width = squares.topk(_NEIGHBOURS, largest=False).values[:, -1:].clamp_min(1e-12)
        found.append(draw_columns((-squares / width).exp())[:, 0])
    return torch.cat(found).cpu(), learned.path_numbers[torch.cat(found)]


@torch.no_grad()
def _run(
    problem: Problem,
    starts: Tensor,
    begin: float,
    times: Times,
    draws: Tensor,
    numbers: Tensor,
    *,
    declared: bool = False,
) -> tuple[Tensor, Tensor]:
    """Move ``starts`` ``[draws, m, *event]``. Return states and log growth by time and draw."""
    learned, reference, example = problem.learned, problem.reference, problem.example
    grid, count = _grid(problem.grid, begin, times), starts.shape[:2].numel()
    request = f"{count:,} samples x {len(times):,} times x {example.numel():,} dimensions"
    require_memory((3 * len(times) + 12) * starts.nbytes, request, "Lower `num_samples`.")
    if problem.assumed:
        warnings.warn(
            "No dynamics were learned, so this forecast only spreads the states by an assumed "
            "diffusion. Declare `dynamics` for a forecast that follows the data.",
            stacklevel=5,
        )
    rate, wanted = None if problem.growth is None else problem.growth.rate, grid.nearest(times)

    def move(kernel: Kernel, rate: DriftFunction | None, x: Tensor) -> tuple[Tensor, Tensor]:
        grown, found = x.new_zeros(x.shape[: x.dim() - example.dim()]), {}
        for before, after in pairwise([0, *np.unique(wanted)]):
            for step in kernel.steps(grid.times[before], grid.times[after]):
                path = kernel.path(x, [step], [torch.randn_like(x)])
                if rate is not None:
                    grown = grown + log_growth(rate, path, [step], example.dim())
                x = path[-1]
            found[after] = x, grown
        states, growth = zip(*(found[index] for index in wanted), strict=True)
        return torch.stack(states), torch.stack(growth)

    if learned is None or (learned.prior is not None and learned.program is None):
        paths, log_weights = move(replace(reference, solver=Euler(times=grid.times)), rate, starts)
    else:
        reached = learned.estimate.states["visited"] if declared else starts.flatten(0, 1)
        solver = _solver(learned, reached, problem.spread, grid, draws)
        if numbers.shape[-1]:
            solver = learned.stable_for(solver, draws, numbers, problem.spread)

        def under(draw: Draw, x: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
            dynamics = draw.given(own, example).dynamics
            if declared:
                start = dynamics.initial
                x = 0 * x + (start if isinstance(start, Tensor) else start.sample(x.shape[:1]))
            return move(dynamics.kernel(reference, solver), dynamics.growth or rate, x)

        found = learned.over_draws(under, draws, starts, numbers)
        paths, log_weights = (part.transpose(0, 1) for part in found)
    if not (paths.isfinite().all() and log_weights.isfinite().all()):
        raise DivergenceError(
            f"The dynamics blow up before time {times.max():g}. Ask for earlier `times`, "
            "or fit with a larger `num_steps` if they are only stiff."
        )
    return paths, log_weights


def _solver(learned: Learned, x: Tensor, spread: Tensor, grid: TimeGrid, draws: Tensor) -> Solver:
    reals = learned.estimate.reals
    some = draws[:: -(-len(draws) // _CANDIDATES)]
    candidates = [learned.at({name: v[k] for name, v in reals.items()}).dynamics for k in some]
    # No step is longer than the fit's, since paths may reach states where the drift is stiffer.
    solver = choose_solver(candidates, x, spread, grid)
    return replace(solver, longest=min(solver.longest, float(grid.lengths.max())))


def _grid(fitted: TimeGrid, begin: float, times: Times) -> TimeGrid:
    """Return steps as long as the fit's, from ``begin`` through all the times."""
    step = fitted.duration / fitted.num_steps
    if len(times) == 0:
        raise ValueError("`times` is empty; pass at least one time.")
    if times.min() < begin - 1e-7 * fitted.duration:
        raise ValueError(
            f"`times` holds {times.min():g}, before the forecast begins at {begin:g}. Use sample() "
            "within the time_span, or pass an earlier `start_time`."
        )
    count = max(1, math.ceil((times.max() - begin) / step - 1e-9))
    if count > _MOST_STEPS:
        raise ValueError(
            f"`times` holds {times.max():g}, which is {count:,} steps ahead. Check its units."
        )
    return TimeGrid(begin + step * np.arange(count + 1.0)).including(times.clip(begin))
