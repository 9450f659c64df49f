"""The Laplace approximation of a state's posterior, from values of the log-likelihood alone.

Finite differences give a quadratic approximation of the log-likelihood, and a Kalman update
multiplies a Gaussian prior by it. Repeating both at the new mean is Newton's method for the
posterior mode. One step is exact for a linear Gaussian observation. The Kalman filter, the
proposals for individuals' random effects and the guided particle filter all use these steps.

Throughout, ``seen`` ``[k]`` indexes the coordinates of the state ``x`` ``[d]`` on which the
likelihood depends, and ``H`` is the matrix that selects them: ``H x = x[seen]``.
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

_MAX_NEWTON_STEPS = 8
_GAIN_TOLERANCE = 0.05  # Newton's method stops once a step would gain less log density than this
_INITIAL_RADIUS = 4.0  # of the trust region, in the prior's standard deviations
_COVARIANCE_INFLATION = 1 + 1e-13  # keeps rounding from making a posterior variance negative
_ROUNDING_ERROR = 2e-7  # the relative error of a log-likelihood in float32
_MIN_RELATIVE_WIDTH = 1e-4  # of a finite difference, as float32 cannot resolve a smaller one


class GaussianMoments(NamedTuple):
    """A batch of Gaussians, by their float64 means ``[n, d]`` and covariances ``[n, d, d]``."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "GaussianMoments":
        """Return the sample means and covariances of ``points`` ``[N, n, d]``, over the N draws."""
        mean = points.double().mean(0)
        centred = (points - mean).movedim(0, -1)
        return cls(mean, centred @ centred.mT / len(points))

    @property
    def deviations(self) -> Tensor:
        """The standard deviation of each coordinate, ``[n, d]``."""
        return diagonal(self.covariance).clamp_min(1e-200).sqrt()


class QuadraticLikelihood(NamedTuple):
    """A batch of quadratic log-likelihoods of ``z``, the ``k`` observed coordinates of a state::

        l(z) = l(c) + gᵀ (z − c) − (z − c)ᵀ Λ (z − c) / 2

    Attributes:
        centre: The point of expansion ``c``, ``[n, k]``.
        value: ``l(c)``, ``[n]``.
        gradient: ``g``, ``[n, k]``.
        curvature: The negative Hessian ``Λ``, ``[n, k, k]``.
    """

    centre: Tensor
    value: Tensor
    gradient: Tensor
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
        """Fit a quadratic to ``log_likelihood`` around ``centre``, by finite differences.

        Args:
            centre: The states ``[n, d]`` at which to expand.
            widths: The finite-difference step along each coordinate, ``[n, d]``.
            seen: The indices of the coordinates on which the likelihood depends.
            is_exact: Whether the log-likelihood is known to be quadratic. If not, the fit is made
                concave, and is flat wherever one of its evaluations has zero likelihood.
        """
        k = len(seen)
        offsets, coefficients = _stencil(k, centre.device)
        # Round the centre, and the widths of an exact fit, so that float32 holds the points.
        centre = centre + (centre.float() - centre).detach()
        widths = widths.maximum(_MIN_RELATIVE_WIDTH * centre.abs()).detach()[..., seen]
        widths = widths.log2().round().exp2() if is_exact else widths
        H = torch.eye(centre.shape[-1], dtype=centre.dtype, device=centre.device)[seen]
        values = log_likelihood(centre + (offsets * widths) @ H).double()
        derivatives = (values - values[0]).T @ coefficients
        gradient = derivatives[:, :k]
        curvature = derivatives[:, k:].unflatten(1, (k, -1))
        is_possible = values.amin(0) > IMPOSSIBLE / 2
        if not is_exact:
            gradient = gradient * is_possible[:, None]
            curvature = _without_negative_eigenvalues(curvature * is_possible[:, None, None])
        # Without a ridge, rounding could leave a gradient with no curvature, and so no maximum.
        ridge = _ROUNDING_ERROR * values.detach().abs().amax(0) * is_possible
        curvature = curvature + ridge[:, None, None] * identity_like(curvature)
        curvature = curvature / (widths[..., None] * widths[..., None, :])
        return cls(centre[..., seen], values[0], gradient / widths, curvature)

    def gradient_at(self, z: Tensor) -> Tensor:
        """Return the log-likelihood's gradient ``g − Λ (z − c)`` at the points ``z`` ``[n, k]``."""
        return self.gradient - times(self.curvature, z - self.centre)


class KalmanUpdate(NamedTuple):
    """The result of conditioning a prior ``N(m, P)`` on a quadratic log-likelihood ``l(H x)``.

    Attributes:
        posterior: ``N(m', P')``.
        scaled_innovation: The vector ``u`` ``[n, k]`` for which ``m' = m + P Hᵀ u``.
        log_peak: The maximum of ``l(H x) − (x − m)ᵀ P⁻¹ (x − m) / 2``, reached at ``m'``.
        log_volume_ratio: ``log(det P' / det P) / 2``.
    """

    posterior: GaussianMoments
    scaled_innovation: Tensor
    log_peak: Tensor
    log_volume_ratio: Tensor

    @property
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood ``[n]``: ``log ∫ prior(x) likelihood(x) dx``."""
        return self.log_peak + self.log_volume_ratio


def update(prior: GaussianMoments, likelihood: QuadraticLikelihood, seen: Tensor) -> KalmanUpdate:
    """Condition a Gaussian prior on a quadratic log-likelihood: the Kalman filter's update.

    ``H`` selects the coordinates ``seen`` of the state ``x``. The log-likelihood ``l`` has the
    gradient ``g`` and the negative Hessian ``Λ`` (``Lambda``) at its centre ``c``. Then::

        N(x; m, P) exp(l(H x)) = Z N(x; m', P')

    where::

        g_m   = g − Λ (H m − c)                     the gradient at the prior mean
        B     = I + Λ H P Hᵀ
        u     = B⁻¹ g_m                             the scaled innovation
        m'    = m + P Hᵀ u
        P'    = P − P Hᵀ B⁻¹ Λ H P
        log Z = l(c) + ((g + g_m)ᵀ (H m − c) + g_mᵀ H (m' − m)) / 2 − log(det B) / 2

    For an observation ``y ~ N(H x, R)``, ``Λ = R⁻¹`` and ``u = (H P Hᵀ + R)⁻¹ (y − H m)``, which
    gives the textbook update. This form inverts neither ``P`` nor ``Λ``, so both may be singular.
    """
    m, P = prior
    c, l_c, g, Lambda = likelihood
    Hm = m.index_select(-1, seen)
    PHt = P.index_select(-1, seen)
    B = identity_like(Lambda) + product(Lambda, PHt.index_select(-2, seen))
    B_inverse = inverse(B)
    g_m = likelihood.gradient_at(Hm)
    u = times(B_inverse, g_m)
    m_change = times(PHt, u)
    P_decrease = product(product(PHt, product(B_inverse, Lambda)), PHt.mT)
    peak_terms = (g + g_m) * (Hm - c) + g_m * m_change.index_select(-1, seen)
    m_posterior = m + m_change
    P_posterior = P * _COVARIANCE_INFLATION - (P_decrease + P_decrease.mT) / 2
    return KalmanUpdate(
        posterior=GaussianMoments(m_posterior, P_posterior),
        scaled_innovation=u,
        log_peak=l_c + peak_terms.sum(-1) / 2,
        log_volume_ratio=determinant(B).log() / -2,
    )


def condition(
    prior: GaussianMoments, log_likelihood: LogLikelihood, seen: Tensor
) -> tuple[KalmanUpdate, QuadraticLikelihood]:
    """Return the Laplace approximation of a posterior, and the quadratic log-likelihood behind it.

    The prior is ``N(m, P)``, and ``log_likelihood`` depends only on ``H x``, the coordinates
    ``seen``. The mode has the form ``x = m + P Hᵀ u``, so the search maximises over ``u``::

        objective(u) = log_likelihood(m + P Hᵀ u) − uᵀ H P Hᵀ u / 2

    Each Newton step fits a quadratic at the current point and takes its Kalman :func:`update`, cut
    to a trust region in the prior's Mahalanobis distance. All entries of the batch take the same
    number of steps: until 90% of them have converged, and at most eight.
    """
    m, P = prior
    PHt = P.index_select(-1, seen)
    HPHt = PHt.index_select(-2, seen)
    variances = prior.deviations.square()
    H = identity_like(P)[seen]

    def squared_mahalanobis(u: Tensor) -> Tensor:
        return (u * times(HPHt, u)).sum(-1)

    quadratic = QuadraticLikelihood.through(log_likelihood, m, prior.deviations, seen)
    u = torch.zeros_like(quadratic.gradient)
    objective = quadratic.value
    radius = torch.full_like(objective, _INITIAL_RADIUS)
    updated = update(prior, quadratic, seen)
    for iteration in range(_MAX_NEWTON_STEPS):
        # The first fit spans the prior, so it is also repeated if the posterior is much narrower.
        gain = updated.log_peak - objective - (0 if iteration else updated.log_volume_ratio)
        if quantile_of_batch(gain, 0.9) < _GAIN_TOLERANCE:
            break
        step = updated.scaled_innovation - u
        length = squared_mahalanobis(step).clamp_min(1e-200).sqrt().detach()
        trial_u = u + step * (radius / length).clamp_max(1)[..., None]
        widths = (1 / variances + diagonal(quadratic.curvature) @ H).rsqrt()
        trial = QuadraticLikelihood.through(log_likelihood, m + times(PHt, trial_u), widths, seen)
        trial_objective = trial.value - squared_mahalanobis(trial_u) / 2
        is_accepted = trial_objective > objective - _GAIN_TOLERANCE
        quadratic = QuadraticLikelihood(
            *(_where(is_accepted, *pair) for pair in zip(trial, quadratic, strict=True))
        )
        u = _where(is_accepted, trial_u, u)
        objective = trial_objective.where(is_accepted, objective)
        radius = (8 * radius).where(is_accepted, radius.minimum(length) / 4)
        updated = update(prior, quadratic, seen)
    # A quadratic is unreliable far from its centre, so cap the peak of an unconverged search.
    return updated._replace(log_peak=updated.log_peak.minimum(objective + 1)), quadratic


def _where(flags: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return chosen.where(flags.reshape(flags.shape + (1,) * (chosen.dim() - 1)), otherwise)


def _without_negative_eigenvalues(matrices: Tensor) -> Tensor:
    """Return symmetric ``matrices`` ``[..., k, k]`` with their negative eigenvalues set to zero.

    For ``k > 1`` the correction is detached, so gradients pass straight through.
    """
    if matrices.shape[-1] == 1:
        return matrices.clamp_min(0)
    eigenvalues, vectors = torch.linalg.eigh(matrices.detach().nan_to_num(0, 0, 0))
    return matrices - (vectors * eigenvalues.clamp_max(0)[..., None, :]) @ vectors.mT


@lru_cache
def _stencil(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a finite-difference stencil for a gradient and a Hessian in ``size`` dimensions.

    Returns:
        The offsets ``[points, 1, size]``: zero, ``± e_i``, and ``e_i + e_j`` for ``i < j``. And the
        matrix ``[points, size + size²]`` that maps the values ``f(offset) − f(0)`` to the gradient
        of ``f`` at zero, followed by its flattened negative Hessian.
    """
    axes = np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    offsets = np.concatenate([0 * axes[:1], axes, -axes, axes[rows] + axes[columns]])
    products = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1)
    coefficients = np.linalg.pinv(np.concatenate([offsets, products / -2], 1)).T
    return torch.tensor(offsets[:, None], device=device), torch.tensor(coefficients, device=device)
