"""Paths of the dynamics alone, each under one draw from their posterior."""

import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.memory import require_memory
from pyro_isb.errors import DivergenceError
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.growth import log_growth
from pyro_isb.model.kernel import DriftFunction, Kernel
from pyro_isb.model.learned import DRAWS, Learned
from pyro_isb.model.prior import Draw
from pyro_isb.model.solver import Euler, Solver
from pyro_isb.model.step_size import choose_solver
from pyro_isb.smc.resampler import systematic_indices

_FEW_DRAWS = 64  # from the posterior, where each needs a run or a population of its own
_POPULATION = 128  # the fewest paths of one draw that stand for a growing population
_CANDIDATES = 8  # draws on which the solver's steps are chosen
_MOST_STEPS = 100_000


def forecast(
    model: BridgeModel, x: Tensor, begin: float, times: Times, draws: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return paths ``[len(times), n, *event]`` from the states ``x``, and their log descendants.

    ``draws`` names each path's draw from the posterior. By default they are chosen at random.
    """
    learned, count = model.learned, len(x)
    many = learned is None or learned.vectorises
    if draws is None:
        chosen = torch.randperm(DRAWS, device="cpu")[: DRAWS if many else _FEW_DRAWS]
        draws = chosen[torch.randperm(count, device="cpu") % len(chosen)]
    distinct, group = draws.unique(return_inverse=True)
    order, sizes = group.argsort(stable=True), group.bincount()
    place = torch.empty_like(order)  # of each path within its draw's group
    place[order] = torch.arange(count, device="cpu") - (sizes.cumsum(0) - sizes)[group[order]]
    starts = x[:1].repeat(len(distinct), int(sizes.max()), *(1,) * (x.dim() - 1))
    starts[group, place] = x
    paths, log_weights = _run(model, starts, begin, times, distinct)
    return paths[:, group, place], log_weights[:, group, place]


def forecast_population(
    model: BridgeModel, x: Tensor, begin: float, times: Times, count: int
) -> Tensor:
    """Return equally weighted snapshots ``[len(times), count, *event]`` of a growing population.

    Each draw from the posterior gets the same share, however fast its own population grows.
    """
    draws = torch.randperm(DRAWS, device="cpu")[: min(_FEW_DRAWS, count)]
    size = max(_POPULATION, 4 * count // len(draws))
    rows = torch.randperm(len(draws) * size, device=x.device) % len(x)
    paths, log_weights = _run(model, x[rows].unflatten(0, (-1, size)), begin, times, draws)
    order = torch.randperm(count, device=x.device)
    pairs = zip(paths.flatten(1, 2), log_weights.log_softmax(2).flatten(1), strict=True)
    return torch.stack([cloud[systematic_indices(w, count)[order]] for cloud, w in pairs])


@torch.no_grad()
def _run(
    model: BridgeModel, starts: Tensor, begin: float, times: Times, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Move ``starts`` ``[draws, m, *event]``. Return states and log growth by time and draw."""
    learned, reference = model.learned, model.problem().reference
    grid, count = _grid(model.grid, begin, times), starts.shape[:2].numel()
    request = f"{count:,} samples x {len(times):,} times x {model.example.numel():,} dimensions"
    require_memory((3 * len(times) + 12) * starts.nbytes, request, "Lower `num_samples`.")
    if learned is None and model.reference_is_open:
        warnings.warn(
            "No dynamics were learned, so this forecast only spreads the states by an assumed "
            "diffusion. Declare `dynamics` for a forecast that follows the data.",
            stacklevel=5,
        )
    rate, wanted = None if model.growth is None else model.growth.rate, grid.nearest(times)

    def move(kernel: Kernel, rate: DriftFunction | None, x: Tensor) -> tuple[Tensor, Tensor]:
        grown, found = x.new_zeros(x.shape[: x.dim() - model.example.dim()]), {}
        for before, after in pairwise([0, *np.unique(wanted)]):
            for step in kernel.steps(grid.times[before], grid.times[after]):
                path = kernel.path(x, [step], [torch.randn_like(x)])
                if rate is not None:
                    grown = grown + log_growth(rate, path, [step], model.example.dim())
                x = path[-1]
            found[after] = x, grown
        states, growth = zip(*(found[index] for index in wanted), strict=True)
        return torch.stack(states), torch.stack(growth)

    if learned is None or (learned.prior is not None and learned.program is None):
        kernel = Kernel(
            reference.drift, reference.diffusion, model.example, Euler(times=grid.times)
        )
        paths, log_weights = move(kernel, rate, starts)
    else:
        solver = _solver(learned, starts, model.spread, grid, draws)

        def under(draw: Draw, x: Tensor) -> tuple[Tensor, Tensor]:
            return move(draw.dynamics.kernel(reference, solver), draw.dynamics.growth or rate, x)

        paths, log_weights = (p.transpose(0, 1) for p in learned.over_draws(under, draws, starts))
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
    solver = choose_solver(candidates, x.flatten(0, 1), spread, grid)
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
