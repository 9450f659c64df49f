"""Reducing the Monte Carlo noise of the cells' fates, by regression on features of their states."""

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
_MAX_AXES = 64
_PRIOR_PRECISION = 0.02  # the ridge penalty on each regression coefficient
_ITERATIONS = 100


class CellFeatures(NamedTuple):
    """The regressors from which each cell's fate is predicted.

    Attributes:
        scores: The cells' coordinates on the principal axes, ``[cells, axes]``.
        responsibilities: Those of the components of two Gaussian mixtures, ``[cells, components]``.
    """

    scores: np.ndarray
    responsibilities: np.ndarray


def cell_features(x: Tensor) -> CellFeatures:
    """Return the principal-component scores and mixture responsibilities of states ``[n, *event]``.

    There are at most 64 scores, in units of the first one's standard deviation, and two Gaussian
    mixtures of up to 24 components are fitted to the states. Each state's features do not depend on
    the order of the rows.
    """
    order = canonical_order(x)
    flat = flatten(x[order]).double()
    flat = flat - flat.mean(0)
    if flat.shape[1] > _MAX_AXES:
        flat = flat @ torch.svd_lowrank(flat, min(_MAX_AXES, len(flat)))[2]
    basis = Basis.principal([flat], torch.ones_like(flat[0]))
    points = basis.inward(flat)
    size = int(np.clip(len(points) // _CELLS_PER_COMPONENT, 1, _COMPONENTS))
    strata = points.new_zeros(_MIXTURES, len(points), dtype=torch.long)
    mixture = cluster(points, strata, size, basis.block_size).mixture
    responsibilities = mixture.responsibilities(statistics(points, basis.block_size))
    scores = points / points[:, 0].square().mean().sqrt().clamp_min(1e-12)
    parts = scores, responsibilities.flatten(0, 1).T
    return CellFeatures(*(part[order.argsort()].cpu().numpy() for part in parts))


def smoothed_outcomes(
    features: CellFeatures, sources: np.ndarray, outcomes: np.ndarray
) -> np.ndarray:
    """Return every cell's expected descendants in each stratum, ``[cells, STRATA, labels]``.

    A stratum is the paths that share one ensemble member and one quantile bin of the time in which
    a cell forgets its position within its cluster. A regression on ``features`` predicts each
    cell's mean ``m``. If every source has paths in every stratum, its own sample mean ``y`` is
    shrunk towards that prediction (Fay and Herriot, 1979)::

        m + (y − m) τ² / (τ² + s²)

    ``s²`` is the Monte Carlo variance of ``y``, and ``τ²`` a moment estimate of the variance that
    the regression leaves. Each stratum's deviation from the result then gets a ridge regression.

    Args:
        sources: The indices of the cells from which paths start, equally many from each.
        outcomes: Each path's descendants ``[paths, labels]``, with each source's paths together.
            Path ``p`` is in the stratum ``p % STRATA``.
    """
    by_cell = outcomes.reshape(len(sources), -1, outcomes.shape[1])
    count = by_cell.shape[1]
    estimate = _regression(np.hstack(features), sources, by_cell.sum(1), count)
    if count >= STRATA:
        residuals = by_cell.mean(1) - estimate[sources]
        s2 = by_cell.var(1, ddof=1).sum(1, keepdims=True) / count
        tau2 = max(np.square(residuals).sum(1).mean() - s2.mean(), s2.mean() / count, 1e-12)
        estimate[sources] += residuals * tau2 / (tau2 + s2)
    estimate = estimate.clip(0) * outcomes.any(0)  # a label that no path reaches stays empty

    design = np.hstack([features.responsibilities, estimate])
    path_sources = sources.repeat(count)
    by_stratum = np.empty((len(estimate), STRATA, outcomes.shape[1]), np.float32)
    for stratum in range(STRATA):
        rows = path_sources[stratum::STRATA]
        X = design[rows]
        gram = X.T @ X + np.eye(X.shape[1])
        slopes = np.linalg.solve(gram, X.T @ (outcomes[stratum::STRATA] - estimate[rows]))
        by_stratum[:, stratum] = (estimate + design @ slopes).clip(estimate / 100 + 1e-30)
    by_stratum *= (estimate / by_stratum.mean(1))[:, None]
    return by_stratum


def _regression(
    features: np.ndarray, sources: np.ndarray, totals: np.ndarray, count: int
) -> np.ndarray:
    """Regress simulated descendants on ``features``, and predict ``[cells, labels]`` for all cells.

    ``totals``, ``[sources, labels]``, sums the ``count`` paths from each of the cells ``sources``.
    The prediction for the features ``f`` is proportional to ``exp(f · b) softmax(f B)``: a Poisson
    regression for the number of descendants, times a multinomial logistic one for their labels,
    with a ridge penalty. Both are consistent for the mean, whatever the distribution of the
    weights.
    """
    from scipy.optimize import minimize
    from scipy.special import softmax

    design = features[sources]
    sizes = totals.sum(1, keepdims=True)
    unit = sizes.mean() / count
    totals, sizes = totals / unit, sizes / unit

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalised negative log-likelihood of flat coefficients, and its gradient."""
        coefficients = flat.reshape(design.shape[1], -1)
        log_sizes, logits = np.split(design @ coefficients, [1], 1)
        shares = softmax(logits, 1)
        expected = count * np.exp(log_sizes.clip(max=30))
        value = (expected - sizes * log_sizes).sum() - (totals * np.log(shares + 1e-300)).sum()
        gradient = design.T @ np.hstack([expected - sizes, sizes * shares - totals])
        value += _PRIOR_PRECISION * np.square(flat).sum() / 2
        return value, gradient.ravel() + _PRIOR_PRECISION * flat

    start = np.zeros(design.shape[1] * (1 + totals.shape[1]))
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    log_sizes, logits = np.split(features @ best.reshape(design.shape[1], -1), [1], 1)
    return unit * np.exp(log_sizes.clip(-30, 30)) * softmax(logits, 1)
