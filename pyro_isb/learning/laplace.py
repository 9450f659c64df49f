"""The Laplace approximation: Newton's method to the posterior's mode, and a Gaussian around it.

The precision is the Fisher information, from central differences of the likelihood's terms, plus
``1 / width²`` for each prior. So the model needs no gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb.learning.target import Target

_DIFFERENCE_STEP = 0.01  # of the central differences, as a fraction of each unknown's scale
_MAX_STEPS, _MAX_LEVELS = 6, 8  # Newton steps for each level of the data, and levels
_TOLERANCE = 0.2  # the gain in log density below which Newton's method stops
_MAX_LOG_DENSITY_GAP = 12.0  # a mode this far below the best in log density is dropped
_MODE_SEPARATION = 4.0  # the Mahalanobis distance within which two modes count as one
_DAMPINGS = (0.0, 1e-3, 0.03, 1.0, 10.0)  # of Levenberg-Marquardt, all tried at each step


def laplace(target: Target, starts: Tensor, units: Tensor) -> tuple[Target, Tensor, bool]:
    """Find the posterior's mode by Newton's method from ``starts`` ``[n, D]``, on growing data.

    The search is repeated as more rows are added to the likelihood. After each repeat, duplicates
    and much less probable points are dropped. ``units`` is the scale of each unknown. Return the
    final target with ``point`` at the best mode, a square root ``[D, D]`` of the Laplace covariance
    there, and whether only that mode remains.
    """
    x = starts
    units = units[: starts.shape[1]]
    for number in range(_MAX_LEVELS):
        later = target.adapted(x[0], whole=number == _MAX_LEVELS - 1 or len(starts) == 1)
        if later is None and number:
            break
        target = later or target
        x, log_density, precision = _newton(target, x, units)
        gaps = (x[:, None] - x) / units
        is_duplicate = ((gaps @ precision[0] * gaps).sum(2) < _MODE_SEPARATION**2).tril(-1).any(1)
        x = x[~is_duplicate & ~(log_density < log_density[0] - _MAX_LOG_DENSITY_GAP)]
    target = replace(target, point=torch.cat([x[0], target.point[x.shape[1] :]]))
    curvatures, axes = torch.linalg.eigh(precision[0])
    return target, (axes * curvatures.rsqrt()) * units[:, None], len(x) == 1


def fit_axes(target: Target, root: Tensor) -> Tensor:
    """Rescale the columns of a Laplace covariance's ``root`` to match the target's true decay.

    Two standard deviations from the mode ``target.point``, a Gaussian's log density has dropped by
    2. Each column is multiplied by ``(2 / drop)^(1/3)``, three times over. The exponent is below
    1/2 because along a curved ridge the drop is of fourth order in the distance.
    """
    mode = target.point[: len(root)]
    axes = root.T
    for _ in range(3):
        points = torch.cat([mode[None], mode + 2 * axes, mode - 2 * axes])
        (log_density,) = target.with_common_random_numbers(points)
        drops = log_density[0] - log_density[1:].view(2, -1).mean(0)
        drops = drops.nan_to_num(2.0).clamp(0.5, 50)
        axes = axes * (2 / drops[:, None]) ** (1 / 3)
    return axes.T


def _newton(target: Target, x: Tensor, units: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Maximise the target's log density from each row of ``x`` ``[n, D]``, by Levenberg-Marquardt.

    In coordinates divided by ``units``, with the gradient ``g`` and the Jacobian ``J`` of the
    per-observation log-likelihoods (or whitened residuals), both by central differences, a step is
    the best over several dampings λ and lengths of::

        (H + λ diag(H))⁻¹ g,    H = Jᵀ J + prior precision

    Return the points, best first, their log densities, and their precisions ``H`` ``[n, D, D]``.
    """
    prior_precision = torch.diag((units / target.unknowns.widths[: len(units)]) ** 2)
    offsets = _DIFFERENCE_STEP * torch.cat([torch.diag(units), -torch.diag(units)])
    for _ in range(_MAX_STEPS):
        values = target.with_common_random_numbers(x[:, None] + offsets, terms=True)
        gradient, jacobian = (
            torch.sub(*part.chunk(2, 1)).nan_to_num(0, 0, 0) / (2 * _DIFFERENCE_STEP)
            for part in values
        )
        precision = jacobian @ jacobian.mT + prior_precision
        diagonal = torch.diag_embed(precision.diagonal(dim1=1, dim2=2))
        damped = torch.stack([precision + damping * diagonal for damping in _DAMPINGS], 1)
        solutions = torch.linalg.solve_ex(damped, gradient[:, None, :, None])[0]
        steps = solutions[..., 0].nan_to_num(0, 0, 0)
        steps = torch.cat([0 * steps[:, :1], steps, 3 * steps[:, :1], 10 * steps[:, :1]], 1)
        trials = x[:, None] + units * steps / steps.abs().amax(2, keepdim=True).clamp_min(1)
        (trial_densities,) = target.with_common_random_numbers(trials)
        log_density, best = trial_densities.max(1)
        x = trials[torch.arange(len(x), device="cpu"), best]
        if not (log_density - trial_densities[:, 0] > _TOLERANCE).any():
            break
    order = log_density.argsort(descending=True)
    return x[order], log_density[order], precision[order]
