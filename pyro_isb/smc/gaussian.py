"""The Gaussian approximation of a state given a reading, from the likelihood's values alone.

A parabola through a few values of the log-likelihood stands for it, and Newton's method moves those
points to the posterior's mode. One step is exact for a Gaussian reading. The same steps serve a
filter's states, an individual's effects, and the particle filter's proposal.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import quantile_of_batch
from pyro_isb._support.linalg import determinant, diagonal, identity_like, inverse, product, times
from pyro_isb.likelihoods.program import IMPOSSIBLE

LogLikelihood = Callable[[Tensor], Tensor]  # (points, n, d) -> (points, n)

_MOST_STEPS = 8
_SETTLED = 0.05  # the gain in the log density that a further step would bring, for most of a batch
_REACH = 4.0  # of the first step, in the prior's standard deviations
_ALMOST_ONE = 1 + 1e-13  # so that rounding leaves no negative variance after a sharp reading
_ROUNDING = 2e-7  # of a log-likelihood in float32
_RESOLUTION = 1e-4  # of a coordinate's size, below which float32 blurs differences


class GaussianMoments(NamedTuple):
    """Float64 means ``[n, d]`` and covariances ``[n, d, d]``."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "GaussianMoments":
        """Return the moments of flat points ``[N, n, d]``."""
        mean = points.double().mean(0)
        centred = (points - mean).movedim(0, -1)
        return cls(mean, centred @ centred.mT / len(points))

    @property
    def deviations(self) -> Tensor:
        return diagonal(self.covariance).clamp_min(1e-200).sqrt()


class QuadraticLikelihood(NamedTuple):
    """A log-likelihood of the ``seen`` coordinates, by its derivatives at a ``centre`` ``[n, m]``.

    The ``curvature`` is minus the second derivative.
    """

    centre: Tensor
    value: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def through(
        cls,
        log_likelihood: LogLikelihood,
        centre: Tensor,
        widths: Tensor,
        seen: Tensor,
        *,
        is_exact: bool = False,
    ) -> "QuadraticLikelihood":
        """Fit one to points that are ``widths`` away from the states ``centre`` ``[n, d]``.

        Unless it ``is_exact``, it is made concave, and flat where a point is impossible.
        """
        design, solution = _stencil(len(seen), centre.device)
        # With these roundings, float32 holds all the points exactly.
        centre = centre + (centre.float() - centre).detach()
        widths = widths.maximum(_RESOLUTION * centre.abs()).detach()[..., seen]
        widths = widths.log2().round().exp2() if is_exact else widths
        axes = torch.eye(centre.shape[-1], dtype=centre.dtype, device=centre.device)[seen]
        values = log_likelihood(centre + (design * widths) @ axes).double()
        fitted = (values - values[0]).T @ solution
        slope, curvature = (
            fitted[:, : len(seen)],
            fitted[:, len(seen) :].unflatten(1, (len(seen), -1)),
        )
        if not is_exact:
            is_usable = (values.amin(0) > IMPOSSIBLE / 2)[:, None]
            slope, curvature = slope * is_usable, _concave(curvature * is_usable[..., None])
        # Without this, rounding could leave a slope with no curvature, which rises for ever.
        blur = _ROUNDING * values.detach().abs().amax(0) * (values.amin(0) > IMPOSSIBLE / 2)
        curvature = curvature + blur[:, None, None] * identity_like(curvature)
        curvature = curvature / (widths[..., None] * widths[..., None, :])
        return cls(centre[..., seen], values[0], slope / widths, curvature)

    def slope_at(self, x: Tensor) -> Tensor:
        return self.slope - times(self.curvature, x - self.centre)


class Updated(NamedTuple):
    """A Gaussian times a parabola.

    Attributes:
        pull: The prior's covariance times this, over the seen coordinates, moves its mean.
        log_peak: The log-likelihood at the new mean, less the prior's fall on the way there.
        log_narrowing: The log of the posterior's volume over the prior's.
    """

    posterior: GaussianMoments
    pull: Tensor
    log_peak: Tensor
    log_narrowing: Tensor

    @property
    def log_evidence(self) -> Tensor:
        return self.log_peak + self.log_narrowing


def update(prior: GaussianMoments, parabola: QuadraticLikelihood, seen: Tensor) -> Updated:
    """Do the Kalman filter's update, in a form that allows singular covariances and curvatures."""
    mean, across = prior.mean.index_select(-1, seen), prior.covariance.index_select(-1, seen)
    sharpness = identity_like(parabola.curvature) + product(
        parabola.curvature, across.index_select(-2, seen)
    )
    damping, slope = inverse(sharpness), parabola.slope_at(mean)
    pull = times(damping, slope)
    shift = times(across, pull)
    lost = product(product(across, product(damping, parabola.curvature)), across.mT)
    rise = (parabola.slope + slope) * (mean - parabola.centre) + slope * shift.index_select(
        -1, seen
    )
    posterior = GaussianMoments(
        prior.mean + shift, prior.covariance * _ALMOST_ONE - (lost + lost.mT) / 2
    )
    return Updated(
        posterior, pull, parabola.value + rise.sum(-1) / 2, determinant(sharpness).log() / -2
    )


def condition(
    prior: GaussianMoments, log_likelihood: LogLikelihood, seen: Tensor
) -> tuple[Updated, QuadraticLikelihood]:
    """Find the posterior's mode by Newton's method within a trust region.

    Return the Laplace approximation, and the parabola that gives it.
    """
    across = prior.covariance.index_select(-1, seen)
    within, variances = across.index_select(-2, seen), prior.deviations.square()
    axes = identity_like(prior.covariance)[seen]

    def squared_length(pull: Tensor) -> Tensor:
        return (pull * times(within, pull)).sum(-1)

    best = QuadraticLikelihood.through(log_likelihood, prior.mean, prior.deviations, seen)
    pull, height, reach = (
        torch.zeros_like(best.slope),
        best.value,
        torch.full_like(best.value, _REACH),
    )
    found = update(prior, best, seen)
    for number in range(_MOST_STEPS):
        unsettled = found.log_peak - height - (0 if number else found.log_narrowing)
        if quantile_of_batch(unsettled, 0.9) < _SETTLED:
            break
        step = found.pull - pull
        length = squared_length(step).clamp_min(1e-200).sqrt().detach()
        trial = pull + step * (reach / length).clamp_max(1)[..., None]
        widths = (1 / variances + diagonal(best.curvature) @ axes).rsqrt()
        new = QuadraticLikelihood.through(
            log_likelihood, prior.mean + times(across, trial), widths, seen
        )
        reached = new.value - squared_length(trial) / 2
        is_better = reached > height - _SETTLED
        best = QuadraticLikelihood(
            *(_where(is_better, *pair) for pair in zip(new, best, strict=True))
        )
        pull, height = _where(is_better, trial, pull), reached.where(is_better, height)
        reach = (8 * reach).where(is_better, reach.minimum(length) / 4)
        found = update(prior, best, seen)
    # Far from its points a parabola may promise anything, so an unfinished search gains little.
    return found._replace(log_peak=found.log_peak.minimum(height + 1)), best


def _where(flags: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return chosen.where(flags.reshape(flags.shape + (1,) * (chosen.dim() - 1)), otherwise)


def _concave(curvature: Tensor) -> Tensor:
    """Return the curvature with no negative eigenvalue. Gradients pass as if nothing changed."""
    if curvature.shape[-1] == 1:
        return curvature.clamp_min(0)
    sizes, axes = torch.linalg.eigh(curvature.detach().nan_to_num(0, 0, 0))
    return curvature - (axes * sizes.clamp_max(0)[..., None, :]) @ axes.mT


@lru_cache
def _stencil(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return some points ``[m, 1, size]``, of which the first is 0, and what fits a parabola.

    That is the map from a function's values there, less the first, to its slope and then its
    negative Hessian, row by row.
    """
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    design = np.concatenate([0 * axes[:1], axes, -axes, axes[rows] + axes[columns]])
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    solution = np.linalg.pinv(np.concatenate([design, products / -2], 1)).T
    return torch.tensor(design[:, None], device=device), torch.tensor(solution, device=device)
