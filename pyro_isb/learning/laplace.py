"""The Laplace approximation: Newton's method to the mode, and a Gaussian around it.

The curvature is the Fisher information, from central differences of the evidence's terms, plus that
of the priors' widths. So no gradient is needed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb.learning.target import Target

_NUDGE = 0.01  # of a unit, over which slopes are taken
_MOST_STEPS, _MOST_ROUNDS = 6, 8
_SETTLED = 0.2  # gain in the log density
_NEGLIGIBLE = 12.0  # loss in the log density, beyond which a mode has no mass to speak of
_APART = 4.0  # standard deviations, beyond which two modes are not the same
_DAMPINGS = (0.0, 1e-3, 0.03, 1.0, 10.0)


def laplace(target: Target, starts: Tensor, units: Tensor) -> tuple[Target, Tensor, bool]:
    """Climb from several ``starts`` through the target's levels, dropping those that fall behind.

    Return the last level with its ``point`` at the best mode, a root of the covariance there, and
    whether that mode is the only one that was found to matter.
    """
    x, units = starts, units[: starts.shape[1]]
    for number in range(_MOST_ROUNDS):
        later = target.adapted(x[0], whole=number == _MOST_ROUNDS - 1 or len(starts) == 1)
        if later is None and number:
            break
        later = later or target
        target, (x, log_density, precision) = later, _climb(later, x, units)
        gaps = (x[:, None] - x) / units
        same = ((gaps @ precision[0] * gaps).sum(2) < _APART**2).tril(-1).any(1)
        x = x[~same & ~(log_density < log_density[0] - _NEGLIGIBLE)]
    target = replace(target, point=torch.cat([x[0], target.point[x.shape[1] :]]))
    curvatures, axes = torch.linalg.eigh(precision[0])
    return target, (axes * curvatures.rsqrt()) * units[:, None], len(x) == 1


def fit_axes(target: Target, root: Tensor) -> Tensor:
    """Scale each axis of the Gaussian until the density falls along it as a Gaussian's does.

    Where constants trade off along a curve, it would run straight on, into values that the data
    rule out. There the fall is of fourth order, so each round goes only part of the way.
    """
    mode, axes = target.point[: len(root)], root.T
    for _ in range(3):
        (found,) = target.with_common_random_numbers(
            torch.cat([mode[None], mode + 2 * axes, mode - 2 * axes])
        )
        falls = (found[0] - found[1:].view(2, -1).mean(0)).nan_to_num(2.0).clamp(0.5, 50)
        axes = axes * (2 / falls[:, None]) ** (1 / 3)
    return axes.T


def _climb(target: Target, x: Tensor, units: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take damped Newton steps. Return the points, best first, with log_density and precisions."""
    prior = torch.diag((units / target.unknowns.widths[: len(units)]) ** 2)
    nudges = _NUDGE * torch.cat([torch.diag(units), -torch.diag(units)])
    for _ in range(_MOST_STEPS):
        found = target.with_common_random_numbers(x[:, None] + nudges, terms=True)
        slope, slopes = (
            torch.sub(*part.chunk(2, 1)).nan_to_num(0, 0, 0) / (2 * _NUDGE) for part in found
        )
        precision = slopes @ slopes.mT + prior
        diagonal = torch.diag_embed(precision.diagonal(dim1=1, dim2=2))
        damped = torch.stack([precision + damping * diagonal for damping in _DAMPINGS], 1)
        steps = torch.linalg.solve_ex(damped, slope[:, None, :, None])[0][..., 0].nan_to_num(
            0, 0, 0
        )
        steps = torch.cat([0 * steps[:, :1], steps, 3 * steps[:, :1], 10 * steps[:, :1]], 1)
        trials = x[:, None] + units * steps / steps.abs().amax(2, keepdim=True).clamp_min(1)
        (tried,) = target.with_common_random_numbers(trials)
        log_density, best = tried.max(1)
        x = trials[torch.arange(len(x), device="cpu"), best]
        if not (log_density - tried[:, 0] > _SETTLED).any():
            break
    order = log_density.argsort(descending=True)
    return x[order], log_density[order], precision[order]
