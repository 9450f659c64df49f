"""Paths of the dynamics alone, each under one draw from their posterior."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.memory import require_memory
from pyro_isb.errors import DivergenceError
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.process import Process
from pyro_isb.smc.sampling import simulate

_DRAWS = 64  # from the posterior, between which the paths are shared
_MOST_STEPS = 100_000


@torch.no_grad()
def forecast(
    model: BridgeModel, count: int, times: Times, start: Tensor | None, begin: float
) -> Tensor:
    """Return ``[len(times), count, *event]``, from ``start`` or the terminal end at ``begin``."""
    problem, learned, example = model.problem(), model.learned, model.example
    grid = _grid(model.grid, begin, times)
    request = f"{count:,} samples x {len(times):,} times x {example.numel():,} dimensions"
    require_memory((2 * len(times) + 6) * count * example.nbytes, request, "Lower `num_samples`.")
    if learned is None and model.reference_is_open:
        warnings.warn(
            "No dynamics were learned, so this forecast only spreads the states by an assumed "
            "diffusion. Declare `dynamics` for a forecast that follows the data.",
            stacklevel=4,
        )
    x = marginals.draw(problem.terminal, count) if start is None else start
    x = x[torch.arange(count, device=x.device) % len(x)]
    paths, wanted = x.new_empty(len(times), *x.shape), grid.nearest(times)
    known = 0 if learned is None else len(next(iter(learned.estimate.reals.values()), ()))
    draws = torch.randperm(known, device="cpu")[: min(_DRAWS, count)].tolist() or [None]
    groups = torch.randperm(count, device=x.device).tensor_split(len(draws))
    with nullcontext() if learned is None else learned.as_fitted():
        for draw, rows in zip(draws, groups, strict=True):
            kernel = (
                problem.reference if learned is None else learned.kernel(problem.reference, draw)
            )
            try:
                paths[:, rows] = simulate(Process(grid, x, kernel), len(rows), wanted, x[rows])
            except DivergenceError:
                raise DivergenceError(
                    f"The dynamics blow up before time {times.max():g}. Ask for earlier `times`, "
                    "or fit with a larger `num_steps` if they are only stiff."
                ) from None
    return paths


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
