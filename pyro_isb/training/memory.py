"""The posterior of a bridge's memory given tracks or clones, and checks of a fit against tracks.

The *memory* is the time in which an individual forgets its place within its group. It changes the
transitions but not the marginals, so only linked observations inform it.
"""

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

_LAGS = 6  # tracks are thinned to a lag of at least about the span over this
_MAX_INCREMENTS = 600  # that are scored, of each set of tracks or of the clones
_PATHS = 24  # simulated for each increment and memory
_GRID_SIZE = 7  # memories at which the log-likelihood is evaluated
_RANGE_PATHS = 600  # simulated to compare a fit with the range of the tracks
_MARGIN = 0.25  # standard deviations of the rows, by which a path may leave their range


@dataclass(frozen=True, eq=False)
class Increments:
    """Observed transitions: pairs of an earlier and a later state of one individual or clone.

    Attributes:
        groups: One ``(start time, end time, earlier states, later states)`` for each pair of times.
            The states are ``[n, *event]``, in the internal coordinates.
    """

    groups: list[tuple[float, float, Tensor, Tensor]]

    @classmethod
    def of(cls, model: BridgeModel) -> "Increments":
        """Return a random subset of the transitions in the tracks whose rows are exact states.

        Each set of tracks is thinned to a lag of at least about a sixth of the time span, and gives
        at most 600 transitions.
        """
        grid = model.grid
        groups = []
        for tracks in (item.spaced(0.99 * grid.duration / _LAGS) for item in model.tracks):
            x = tracks.readings.rows.tensors[0]
            rows = (tracks.owners.diff() == 0).nonzero()[:, 0]  # followed by the same individual
            count = min(len(rows), _MAX_INCREMENTS) if tracks.are_states else 0
            rows = rows[draw_rows(len(rows), count, x.device)]
            rows = rows[tracks.indices[rows] < tracks.indices[rows + 1]]
            spans = torch.stack([tracks.indices[rows], tracks.indices[rows + 1]], 1)
            for span in spans.unique(dim=0) if len(spans) else ():
                starts = rows[(spans == span).all(1)]
                groups.append((*grid.times[span.tolist()].tolist(), x[starts], x[starts + 1]))
        return cls(groups)  # type: ignore[arg-type]

    @classmethod
    def of_clones(cls, fitted: Fitted) -> "Increments":
        """Return up to 600 transitions, each from a cell to a later cell of the same clone.

        Measuring a cell destroys it, so its later relative stands in for its own later state.
        """
        cells = own_cells(fitted)
        x = fitted.model.space.inward(cells.states)
        rows = clones.pairs(cells).head(_MAX_INCREMENTS)
        parts: Any = rows.groupby(["time", "time_later"])
        return cls(
            [(a, b, x[pairs.row.tolist()], x[pairs.row_later.tolist()]) for (a, b), pairs in parts]
        )

    def log_densities(self, fitted: Fitted, memories: Tensor) -> Tensor:
        """Return the transitions' log-likelihood under each of ``memories``, up to a constant.

        A memory is the relaxation time of a path's position within its cluster of states. From each
        earlier state, ``n`` paths of ``fitted`` give shrinkage estimates of a mean ``m`` and a
        variance ``v`` per coordinate. Each coordinate ``y`` of the later state then has a Student's
        t density with ``n − 1`` degrees of freedom::

            log p(y) = −(log v + n log(1 + (y − m)² / ((n − 1 / n) v))) / 2
        """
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
            # Student's t allows for the few paths, and is robust to outlying transitions.
            terms = variance.log() + _PATHS * (squares / (_PATHS - 1 / _PATHS)).log1p()
            total -= terms.sum((1, 2)).cpu() / 2
        return total


def _pooled_moments(starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Return shrinkage estimates of the mean and variance of simulated transitions.

    ``ends`` ``[settings, paths, n, d]`` are simulated from ``starts`` ``[n, d]`` under several
    settings of the model, and both results are ``[settings, n, d]``. The sample moments of a few
    paths are too noisy to compare similar settings, so they get positive-part James-Stein shrinkage
    across the ``n`` starts: the means towards their linear regression on ``starts``, and the log
    variances towards their average.
    """
    count = ends.shape[1]
    variance, mean = torch.var_mean(ends, 1)
    design = torch.cat([torch.ones_like(starts[:, :1]), starts - starts.mean(0)], 1)
    log_variance = variance.clamp_min(1e-300).log()

    def shrunk(values: Tensor, target: Tensor, noise: Tensor | float) -> Tensor:
        """Shrink ``values`` towards ``target``, given their sampling variance ``noise``."""
        scatter = (values - target).square().mean(1, keepdim=True).clamp_min(1e-300)
        return target + (1 - noise / scatter).clamp_min(0) * (values - target)

    regression = design @ (torch.linalg.pinv(design) @ mean)
    mean = shrunk(mean, regression, variance.mean(1, keepdim=True) / count)
    # A log sample variance has a variance of about 2 / (count − 1), and a bias of minus half that.
    average = log_variance.mean(1, keepdim=True) + 1 / (count - 1)
    return mean, shrunk(log_variance, average, 2 / (count - 1)).exp()


def out_of_range_share(fitted: Fitted) -> float:
    """Return the fraction of simulated states outside the tracks' range, in the worst coordinate.

    States are drawn at the tracks' times, and the range is widened by ``_MARGIN`` standard
    deviations. This detects dynamics whose single diffusion is too large, as when it must explain
    both long rests and fast movements. It is 0 if no track has exactly observed states.
    """
    tracks = [item for item in fitted.model.tracks if item.are_states]
    if not tracks:
        return 0.0
    rows = torch.cat([item.readings.rows.tensors[0] for item in tracks])
    indices = torch.cat([item.indices for item in tracks]).unique().tolist()
    x = fitted.marginals(_RANGE_PATHS, fitted.model.grid.times[indices].tolist(), seed=0)
    beyond = torch.maximum(rows.amin(0) - x, x - rows.amax(0)) > _MARGIN * rows.std(0)
    return float(beyond.float().mean((0, 1)).max())


def with_memory_posterior(fitted: Fitted, increments: Increments) -> tuple[Fitted, float]:
    """Return the fit with posterior draws of its memory, and the log evidence of ``increments``.

    The memory is the relaxation time of a path's position within its cluster of states. The
    log-likelihood of the observed transitions ``increments`` is interpolated from a grid of log
    memories. It weights the prior draws, which are then resampled systematically. The evidence is
    their mean weight, up to a constant factor.
    """
    draws = fitted.memory
    if len(draws.unique()) == 1:
        return fitted, float(increments.log_densities(fitted, draws[:1]))
    from scipy.interpolate import Akima1DInterpolator

    log_draws = draws.log()
    log_grid = torch.linspace(
        float(log_draws.min()), float(log_draws.max()), _GRID_SIZE, device="cpu"
    ).double()
    log_likelihood = Akima1DInterpolator(
        log_grid, increments.log_densities(fitted, log_grid.exp()), method="makima"
    )
    log_weights = torch.from_numpy(
        log_likelihood(np.clip(log_draws.numpy(), *log_grid[[0, -1]].tolist()))
    )
    with seeded(0):
        rows = systematic_indices(log_weights, len(draws))[torch.randperm(len(draws), device="cpu")]
    log_evidence = float(log_weights.logsumexp(0)) - math.log(len(draws))
    return fitted.with_memory(draws[rows]), log_evidence
