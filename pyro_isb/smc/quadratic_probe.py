"""Probing whether the readings' log-likelihoods are quadratic in the state, as Gaussian ones are.

If so, one set of finite differences gives the Kalman filter every reading's coefficients, and it
needs no Newton iterations. A particle filter still checks the result.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.linalg import diagonal
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model import marginals
from pyro_isb.model.readings import Readings
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood
from pyro_isb.smc.kalman import KalmanFilter

Stencil = tuple[Tensor, Tensor]
"""The centres and the step sizes of finite differences, ``[readings, d]`` each."""

_ROUNDING = 1e-4  # relative third difference, below which a log-likelihood counts as quadratic
_STENCIL_WIDTH = 8.0  # the finite differences' step, in standard deviations of a reading
_MAX_RECENTRINGS = 4


def probe(
    readings: Readings, constants: Mapping[str, Tensor], states: Tensor, scale: Tensor
) -> tuple[Tensor | None, Stencil | None]:
    """Find which coordinates affect the readings' log-likelihoods, and whether quadratically.

    A coordinate is *seen* if perturbing it changes a log-likelihood. The log-likelihoods count as
    quadratic if their third differences along random lines vanish.

    Args:
        constants: The values of the likelihoods' parameters.
        states: Typical states ``[n, *event]``, around which the probes lie.
        scale: The size ``[*event]`` of the perturbations.

    Returns:
        The indices of the seen coordinates, or ``None`` if there are none; and a first stencil, or
        ``None`` if some log-likelihood is not quadratic.
    """
    count, shape, size = readings.times[1:].size, scale.shape, scale.numel()
    scale = flatten(scale[None])
    centres = flatten(marginals.draw(states, count))

    def values(x: Tensor) -> Tensor:
        return readings.log_likelihood(x.view(len(x), count, *shape), constants).double()

    x = centres + scale * torch.randn_like(centres)
    step = scale * torch.randn_like(centres)
    axes = torch.eye(size + 1, size, device=x.device)[:, None]  # the last row is zero
    perturbed = values(x + axes * step)
    is_seen = (perturbed[:-1] != perturbed[-1]).any(1) | (perturbed[-1] < IMPOSSIBLE / 2).all()
    seen = is_seen.nonzero()[:, 0] if is_seen.any() else None
    line = values(torch.stack([x + multiple * step for multiple in (-3, -1, 1, 3)]))
    third_difference = line.diff(n=3, dim=0)[0].abs()
    if line.min() < IMPOSSIBLE / 2 or (third_difference > _ROUNDING * line.abs().amax(0)).any():
        return seen, None
    return seen, (centres.double(), scale.double().expand(count, -1))


def recentred(kalman: KalmanFilter, start: GaussianMoments) -> Stencil:
    """Move the filter's stencil ``kalman.near`` to the filtered means, from the prior ``start``.

    Rounding errors are smallest there, with steps of a few standard deviations of a reading. The
    first centres may be far off, so filtering and recentring repeat until the means settle.
    """
    assert kalman.near is not None
    (centres, widths), example = kalman.near, kalman.kernel.example

    def values(x: Tensor) -> Tensor:
        states = x.to(example).view(*x.shape[:2], *example.shape)
        return kalman.readings.log_likelihood(states, kalman.constants)

    for _ in range(_MAX_RECENTRINGS):
        stages = replace(kalman, near=(centres, widths)).run(start)
        means = torch.cat([stage.filtered.mean for stage in stages])
        if not means.isfinite().all():
            break
        gaps = (means - centres).abs()
        has_converged = (gaps < _STENCIL_WIDTH * widths).all()
        widest = widths.maximum(gaps)
        curvature = QuadraticLikelihood.through(values, means, widest, kalman.seen).curvature
        wanted = widest.index_copy(1, kalman.seen, _STENCIL_WIDTH * diagonal(curvature).rsqrt())
        centres, widths = means, wanted.minimum(widest)
        if has_converged:
            break
    return centres, widths
