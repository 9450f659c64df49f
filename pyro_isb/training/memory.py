"""What tracks or clones say about the memory, and how well a bridge describes them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.analysis import clones
from pyro_isb.analysis.own_rows import own_cells
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.smc.resampler import systematic_indices

_LAGS = 6  # into which the span is cut, unless the readings lie further apart
_MOST_MOVES, _PATHS, _LEVELS = 600, 24, 7  # moves that are scored; paths for each; memories tried
_MARGIN = 0.25  # standard deviations of the rows, by which a path may leave their range


@dataclass(frozen=True, eq=False)
class Increments:
    """Pairs of readings of the same individuals, as internal states, by their two grid times."""

    groups: list[tuple[float, float, Tensor, Tensor]]

    @classmethod
    def of(cls, model: BridgeModel) -> "Increments":
        """Return some of the moves of the tracks whose rows are states."""
        grid, groups = model.grid, []
        for tracks in (item.spaced(0.99 * grid.duration / _LAGS) for item in model.tracks):
            rows, x = (tracks.owners.diff() == 0).nonzero()[:, 0], tracks.readings.rows.tensors[0]
            rows = rows[
                draw_rows(len(rows), min(len(rows), _MOST_MOVES * tracks.are_states), x.device)
            ]
            rows = rows[tracks.indices[rows] < tracks.indices[rows + 1]]
            spans = torch.stack([tracks.indices[rows], tracks.indices[rows + 1]], 1)
            for span in spans.unique(dim=0) if len(spans) else ():
                own = rows[(spans == span).all(1)]
                groups.append((*grid.times[span.tolist()].tolist(), x[own], x[own + 1]))
        return cls(groups)  # type: ignore[arg-type]

    @classmethod
    def of_clones(cls, fitted: Fitted) -> "Increments":
        """Return pairs of relatives, as if each earlier cell had moved on to the later one."""
        cells = own_cells(fitted)
        x, rows = fitted.model.space.inward(cells.states), clones.pairs(cells).head(_MOST_MOVES)
        parts: Any = rows.groupby(["time", "time_later"])
        return cls(
            [(a, b, x[own.row.tolist()], x[own.row_later.tolist()]) for (a, b), own in parts]
        )

    def log_densities(self, fitted: Fitted, memories: Tensor) -> Tensor:
        """Return the moves' total under each memory, by Gaussians fitted to simulated paths."""
        total = torch.zeros_like(memories)
        for number, (start, end, first, last) in enumerate(self.groups):
            count = _PATHS * len(first)
            # Common random numbers make the differences between the memories smooth.
            options: Any = {"start": first, "start_time": start, "seed": number}
            paths = [fitted.paths(count, [end], memory=m, **options).states[0] for m in memories]
            ends = flatten(torch.cat(paths)).double().view(len(memories), _PATHS, len(first), -1)
            mean, variance = _pooled_moments(flatten(first).double(), ends)
            variance = variance + (1e-3 * fitted.model.spread.flatten()) ** 2
            squares = (flatten(last) - mean).square() / variance
            # Student's t allows for the few paths, and keeps one wild move from deciding.
            terms = variance.log() + _PATHS * (squares / (_PATHS + 1)).log1p()
            total -= terms.sum((1, 2)).cpu() / 2
        return total


def _pooled_moments(starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of each start's ``ends`` ``[memories, paths, n, d]``.

    A few paths give noisy moments, whose noise would decide between memories that are alike. So
    both are shrunk as James and Stein do: the means towards their regression on the ``starts``, and
    the log variances towards their average.
    """
    count = ends.shape[1]
    variance, mean = torch.var_mean(ends, 1)
    design = torch.cat([torch.ones_like(starts[:, :1]), starts - starts.mean(0)], 1)
    logs = variance.clamp_min(1e-300).log()

    def shrunk(values: Tensor, target: Tensor, noise: Tensor | float) -> Tensor:
        scatter = (values - target).square().mean(1, keepdim=True).clamp_min(1e-300)
        return target + (1 - noise / scatter).clamp_min(0) * (values - target)

    line = design @ (torch.linalg.pinv(design) @ mean)
    mean = shrunk(mean, line, variance.mean(1, keepdim=True) / count)
    logs = shrunk(logs, logs.mean(1, keepdim=True), 2 / (count - 1)) + 1 / (count - 1)
    return mean, logs.exp()


def stray_share(fitted: Fitted) -> float:
    """Return the share of the paths, at the readings' times, that lie beyond all the tracks.

    A family has one law of motion for all. If animals rest for long and then set out, the noise
    that covers their trips also blows them off their resting place.
    """
    tracks = [item for item in fitted.model.tracks if item.are_states]
    if not tracks:
        return 0.0
    rows = torch.cat([item.readings.rows.tensors[0] for item in tracks])
    indices = torch.cat([item.indices for item in tracks]).unique().tolist()
    x = fitted.marginals(_MOST_MOVES, fitted.model.grid.times[indices].tolist(), seed=0)
    beyond = torch.maximum(rows.amin(0) - x, x - rows.amax(0)) > _MARGIN * rows.std(0)
    return float(beyond.float().mean((0, 1)).max())


def narrowed(fitted: Fitted, increments: Increments) -> tuple[Fitted, float]:
    """Return the fit whose memory is the posterior given the moves, and their log evidence."""
    draws = fitted.memory
    if len(draws.unique()) == 1:
        return fitted, float(increments.log_densities(fitted, draws[:1]))
    from scipy.interpolate import Akima1DInterpolator

    logs = draws.log()
    levels = torch.linspace(float(logs.min()), float(logs.max()), _LEVELS, device="cpu").double()
    curve = Akima1DInterpolator(
        levels, increments.log_densities(fitted, levels.exp()), method="makima"
    )
    log_weights = torch.from_numpy(curve(np.clip(logs.numpy(), *levels[[0, -1]].tolist())))
    with seeded(0):
        rows = systematic_indices(log_weights, len(draws))[torch.randperm(len(draws), device="cpu")]
    return fitted.with_memory(draws[rows]), float(log_weights.logsumexp(0)) - math.log(len(draws))
