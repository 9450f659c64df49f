"""Taking the Monte Carlo noise out of the cells' fates, by regression on a Gaussian mixture."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order, flatten
from pyro_isb.analysis.fates import STRATA
from pyro_isb.groups.mixture import statistics
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.marginal import cluster

_MIXTURES, _COMPONENTS, _CELLS_PER_COMPONENT = 2, 24, 16
_MOST_AXES = 64
_PRIOR_PRECISION = 0.02  # of each coefficient
_ITERATIONS = 100


class CellFeatures(NamedTuple):
    """The cells' leading principal components, and their responsibilities in a few mixtures."""

    scores: np.ndarray
    responsibilities: np.ndarray


def basis_functions(x: Tensor) -> CellFeatures:
    """Return the features of the states ``[n, *event]``, whatever their order."""
    order = canonical_order(x)
    flat = flatten(x[order]).double()
    flat = flat - flat.mean(0)
    if flat.shape[1] > _MOST_AXES:
        flat = flat @ torch.svd_lowrank(flat, min(_MOST_AXES, len(flat)))[2]
    basis = Basis.principal([flat], torch.ones_like(flat[0]))
    points, block_size = basis.inward(flat), basis.block_size
    size = int(np.clip(len(points) // _CELLS_PER_COMPONENT, 1, _COMPONENTS))
    strata = points.new_zeros(_MIXTURES, len(points), dtype=torch.long)
    shares = cluster(points, strata, size, block_size).mixture.responsibilities(
        statistics(points, block_size)
    )
    linear = points / points[:, 0].square().mean().sqrt().clamp_min(1e-12)
    parts = linear, shares.flatten(0, 1).T
    return CellFeatures(*(part[order.argsort()].cpu().numpy() for part in parts))


def smoothed_outcomes(
    features: CellFeatures, sources: np.ndarray, outcomes: np.ndarray
) -> np.ndarray:
    """Return every cell's expected outcome in each stratum, ``[cells, STRATA, labels]``.

    A regression predicts each cell's mean. Where a cell has paths in every stratum, its own mean is
    shrunk towards that prediction, as far as its Monte Carlo variance warrants (Fay and Herriot,
    1979). The strata's differences from the mean are regressed too.

    Args:
        sources: The cells from which paths set out, equally many from each.
        outcomes: Each path's descendants by label, with each source's paths together.
    """
    by_cell = outcomes.reshape(len(sources), -1, outcomes.shape[1])
    count = by_cell.shape[1]
    estimate = _regression(np.hstack(features), sources, by_cell.sum(1), count)
    if count >= STRATA:
        residuals = by_cell.mean(1) - estimate[sources]
        noise = by_cell.var(1, ddof=1).sum(1, keepdims=True) / count
        signal = max(np.square(residuals).sum(1).mean() - noise.mean(), noise.mean() / count, 1e-12)
        estimate[sources] += residuals * signal / (signal + noise)
    estimate = estimate.clip(0) * outcomes.any(0)  # a label that no path reaches stays empty

    design = np.hstack([features.responsibilities, estimate])
    owners = sources.repeat(count)
    by_stratum = np.empty((len(estimate), STRATA, outcomes.shape[1]), np.float32)
    for stratum in range(STRATA):
        rows = owners[stratum::STRATA]
        own = design[rows]
        gram = own.T @ own + np.eye(own.shape[1])
        slopes = np.linalg.solve(gram, own.T @ (outcomes[stratum::STRATA] - estimate[rows]))
        by_stratum[:, stratum] = (estimate + design @ slopes).clip(estimate / 100 + 1e-30)
    by_stratum *= (estimate / by_stratum.mean(1))[:, None]
    return by_stratum


def _regression(
    features: np.ndarray, sources: np.ndarray, totals: np.ndarray, count: int
) -> np.ndarray:
    """Return all cells' expected descendants by label, from the ``totals`` of ``count`` paths.

    Their number has a Poisson regression, and their labels a multinomial logistic one. Both are
    consistent for the mean, whatever the distribution of the paths' weights is.
    """
    from scipy.optimize import minimize
    from scipy.special import softmax

    design, sizes = features[sources], totals.sum(1, keepdims=True)
    unit = sizes.mean() / count
    totals, sizes = totals / unit, sizes / unit

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = flat.reshape(design.shape[1], -1)
        log_sizes, logits = np.split(design @ coefficients, [1], 1)
        shares, expected = softmax(logits, 1), count * np.exp(log_sizes.clip(max=30))
        value = (expected - sizes * log_sizes).sum() - (totals * np.log(shares + 1e-300)).sum()
        gradient = design.T @ np.hstack([expected - sizes, sizes * shares - totals])
        value += _PRIOR_PRECISION * np.square(flat).sum() / 2
        return value, gradient.ravel() + _PRIOR_PRECISION * flat

    start = np.zeros(design.shape[1] * (1 + totals.shape[1]))
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    log_sizes, logits = np.split(features @ best.reshape(design.shape[1], -1), [1], 1)
    return unit * np.exp(log_sizes.clip(-30, 30)) * softmax(logits, 1)
