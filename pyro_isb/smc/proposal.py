"""The guided proposal of :class:`ParticleFilter`, which aims at the next observation."""

from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.model.process import Process
from pyro_isb.smc.modes import LogDensity, find_mode, state_log_likelihood, value_and_gradient

_MAX_PROBES = 16  # extra gradient evaluations for the diagonal of a Hessian


def guided_steps(process: Process, x: Tensor, indices: range) -> tuple[Tensor, Tensor]:
    """Move the particles ``x`` to the next observation, under a proposal ``q`` that aims at it.

    ``q`` conditions each Gaussian step on a quadratic approximation of the observation's
    log-likelihood. ``indices`` are the grid indices to step to in turn; the last is the
    observation's. Return the particles there, and their log importance ratios ``log p − log q``
    ``[N]`` against the process ``p``. Intermediate states are not returned, since they depend on
    the future observation.
    """
    with _GuidedTransitions(process, x, indices) as guide:
        for index in indices:
            x = process.transition(x, index)
    return x, guide.log_ratio


class _GuidedTransitions(Messenger):
    """A Pyro handler that draws the sites ``x_k``, ``k`` in ``indices``, from a guided proposal.

    Each coordinate of each particle is treated on its own. The log-likelihood at the last index is
    taken as quadratic about that particle's posterior mode ``c``. After a step ``x' = μ + σ ξ``,
    the remaining steps are taken to add the noise-free path's displacement ``s``, and noise of
    variance ``V``. Conditioning the standard normal ``ξ`` on the observation then gives::

        l(x) = g (x − c) − λ (x − c)² / 2
        D    = 1 + λ (V + σ²)
        q(ξ) = N(σ (g − λ (μ + s − c)) / D,  1 − σ² λ / D)

    Attributes:
        log_ratio: Each particle's sum of ``log N(ξ; 0, 1) − log q(ξ)`` so far, ``[N]``. With this
            importance weight, a poor approximation costs ESS but adds no bias.
    """

    def __init__(self, process: Process, x: Tensor, indices: range) -> None:
        super().__init__()
        self.log_ratio = x.new_zeros(len(x))
        self._kernel = process.kernel
        means, variances = [], []
        with torch.no_grad():
            for index in indices:  # the path without noise
                x, deviation = process.moments(x, index)
                means.append(x)
                variances.append(deviation.square().expand_as(x).mean(0))
            total = torch.stack(variances).sum(0)
            self._quadratic = _quadratic_at_mode(process, indices[-1], x, total)
        remaining_variances = total - torch.stack(variances).cumsum(0)
        self._remaining = {  # (s, V) by site
            f"x_{index}": (x - mean, variance.clamp_min(0))
            for index, mean, variance in zip(indices, means, remaining_variances, strict=True)
        }

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] not in self._remaining:
            return
        s, V = self._remaining[message["name"]]
        c, g, lambda_ = self._quadratic
        prior = message["fn"]
        mu, sigma_squared = prior.mean, prior.variance
        gradient = g - lambda_ * (mu + s - c)
        sigma = sigma_squared.sqrt()
        D = 1 + lambda_ * (V + sigma_squared)
        q_scale = (1 - sigma_squared * lambda_ / D).clamp_min(1e-10).sqrt()
        epsilon = torch.randn_like(mu)
        xi = sigma * gradient / D + q_scale * epsilon
        message["value"] = mu + sigma * self._kernel.correlated(xi)
        log_ratios = (epsilon.square() - xi.square()) / 2 + q_scale.log()
        self.log_ratio = self.log_ratio + flatten(log_ratios.expand_as(mu)).sum(1)


def _quadratic_at_mode(
    process: Process, index: int, predicted: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Expand grid ``index``'s log-likelihood to second order, at each particle's posterior mode.

    Particle ``i`` has the prior ``N(predicted[i], diag(variance))``. Where a snapshot's rows are of
    different individuals, each particle is given one row at random.

    Returns:
        The mode, the log-likelihood's gradient there, and the diagonal of its negative Hessian,
        each shaped like ``predicted``, ``[N, *event]``.
    """
    terms = []
    for snapshot in process.snapshots[index]:
        rows = None
        if not snapshot.pooling.one_individual:
            rows = draw_rows(len(snapshot), len(predicted), predicted.device)
        terms.append(state_log_likelihood(snapshot, rows, process.example.shape))
    centre = flatten(predicted)
    scale = variance.sqrt().reshape(-1).clamp_min(1e-15)

    def log_likelihood(z: Tensor) -> Tensor:
        return torch.stack([term(centre + scale * z) for term in terms]).sum(0)

    z = find_mode(log_likelihood, torch.zeros_like(centre))
    gradient, curvature = _gradient_and_curvature(log_likelihood, z)
    # At a smooth mode the gradient equals z; clipping it to |z| guards against kinks and edges.
    gradient = gradient.clamp(-z.abs(), z.abs())
    return (
        (centre + scale * z).reshape(predicted.shape),
        (gradient / scale).reshape(predicted.shape),
        (curvature / scale**2).reshape(predicted.shape),
    )


def _gradient_and_curvature(log_density: LogDensity, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradient of ``log_density`` at ``z`` ``[n, d]``, and its diagonal curvature.

    The curvature is ``−∂²/∂z_j²``, by forward differences of the gradient, clamped at zero. In
    more than 16 dimensions every 16th coordinate is perturbed at once, which bounds the cost.
    """

    def gradient_at(point: Tensor) -> Tensor:
        with seeded(0):
            return value_and_gradient(log_density, point)[1]

    gradient = gradient_at(z)
    curvature = torch.zeros_like(z)
    step = 0.01
    groups = torch.arange(z.shape[1], device=z.device) % _MAX_PROBES
    for group in range(min(z.shape[1], _MAX_PROBES)):
        probe = (groups == group).to(z)
        curvature += probe * (gradient - gradient_at(z + step * probe)) / step
    return gradient, curvature.clamp_min(0)
