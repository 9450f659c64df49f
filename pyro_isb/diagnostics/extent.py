"""Checks of scale: paths that stray far from all the data, and columns that do not belong."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.space import Scale
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.defaults import MANY_COLUMNS, many_columns_note
from pyro_isb.model.limits import find_limits

_TOLERATED = 0.005  # share of the paths
_NOISES = 4.0  # standard deviations of a bridge's middle
_DWARFS = 1e4
_EMPTY_GAP = 0.5  # standard deviations
_COLUMNS = 100  # in which limits are looked for
_TIMES, _ENTRIES = (8, 48), 2**13  # of one path


def times_between(fitted: Fitted) -> list[float]:
    """Return grid times that are spread over the span."""
    times, count = fitted.model.grid.times, _ENTRIES // fitted.model.example.numel()
    has_network = fitted.mixtures is None or any(drift.is_used for drift in fitted.drifts or ())
    count = int(np.clip(count * has_network, *_TIMES))  # only a network strays for a short while
    return times[np.unique(np.linspace(0, len(times) - 1, count).astype(int))].tolist()


def stray_paths(fitted: Fitted, clouds: Mapping[float, Tensor], paths: Tensor) -> str | None:
    """Say when ``paths``, at :func:`times_between`, are too far out for noise or a drift."""
    model, states = fitted.model, torch.cat(list(clouds.values()))
    low, high = states.amin(0), states.amax(0)
    kernels = (
        fitted.law.process(forward=True, memory=fitted.memory).kernel,
        fitted.problem.reference,
    )
    variances = torch.maximum(
        *(kernel.noise(model.grid, states[:: -(-len(states) // 256)])[1] for kernel in kernels)
    )
    knots = model.grid.nearest(np.array(sorted(clouds)))
    noise = torch.stack([variances[a:b].sum(0) for a, b in pairwise(knots)]).amax(0).sqrt() / 2
    margin = (high - low) / 2
    if (
        fitted.problem.reference.drift is not None
    ):  # which may swing one coordinate as far as any other
        margin = model.spread * ((high - low) / model.spread).max()
    margin = margin + _NOISES * noise
    outside = flatten((paths < low - margin) | (paths > high + margin), 2).any(2)
    share, worst = outside.float().mean(1).max(0)
    if share <= _TOLERATED:
        return None
    return f"time {times_between(fitted)[int(worst)]:.4g} ({float(share):.1%} of them)"


def dwarfing_column(fitted: Fitted, clouds: Mapping[float, Tensor]) -> str | None:
    """Name a column whose spread is of another order than that of all the others."""
    spreads = flatten(torch.cat(list(clouds.values()))).double().std(0)
    if int((spreads > 0).sum()) < 2:
        return None
    (widest, second), (column, _) = spreads.topk(2)
    if widest <= _DWARFS * second:
        return None
    name = fitted.model.coordinate_names[int(column)]
    return f"{name!r} ({float(widest / second):.0e} times as wide)"


def piled_values(fitted: Fitted) -> list[str]:
    """Name the user's coordinates whose states pile up at a limit, far from their other values."""
    model = fitted.model
    states = [model.space.outward(x) for s in model.all_snapshots if (x := s.states) is not None]
    states += [end for end in (model.initial, model.terminal) if isinstance(end, Tensor)]
    rows = [x[:: 1 + len(x) // _ENTRIES, :_COLUMNS].cpu().numpy() for x in states if x.dim() == 2]
    return [
        f"{model.coordinate_names[limit.column]!r} ({limit.share:.0%} at {limit.value:g})"
        for limit in find_limits(rows)
        if limit.gap > _EMPTY_GAP
    ]


def space_notes(fitted: Fitted) -> list[str]:
    """Say on which scale the fit has held the coordinates, if it is not the user's."""
    space, names = fitted.model.space, fitted.model.coordinate_names
    kinds: dict[str, list[str]] = {}
    for name, scale in zip(names if len(space.scales) > 1 else ["all"], space.scales, strict=True):
        if scale != Scale():
            kind = _at_bounds(scale) if scale.kind == "linear" else f"on the {scale.kind} scale"
            kinds.setdefault(kind, []).append(name)
    parts = [f"{', '.join(found[:8])} {kind}" for kind, found in kinds.items()]
    units = " Distances and densities in the table are on that scale." * space.is_nonlinear
    return [f"Coordinates: {'; '.join(parts)}.{units}"] if parts else []


def _at_bounds(scale: Scale) -> str:
    bounds = {scale.lower: scale.absorbs_lower, scale.upper: scale.absorbs_upper}
    absorbing = [f"{bound:g}" for bound, absorbs in bounds.items() if absorbs]
    return f"absorbed at {' and '.join(absorbing)}" if absorbing else "reflected at its bounds"


def size_notes(fitted: Fitted) -> list[str]:
    """Suggest a smaller state, if it is a very long vector."""
    shape = fitted.model.event_shape
    return [many_columns_note(shape[0])] if len(shape) == 1 and shape[0] >= MANY_COLUMNS else []
