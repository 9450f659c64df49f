"""A guided proposal, which steers every step towards the next observation."""

from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.model.process import Process
from pyro_isb.smc.modes import LogDensity, chain_likelihood, climb, value_and_gradient

_MOST_PROBES = 16


def guided_steps(process: Process, x: Tensor, indices: range) -> tuple[Tensor, Tensor]:
    """Move ``x`` along ``indices`` to an observation; return it with its log importance weights.

    The states on the way already lean towards the observation, so they are not returned.
    """
    with _Guide(process, x, indices) as guide:
        for index in indices:
            x = process.transition(x, index)
    return x, guide.log_ratio


class _Guide(Messenger):
    """Replaces the transitions on the way ``indices`` by ones that aim at its last index.

    Each particle gets a Gaussian approximation of the likelihood, ``exp(pull·x - precision·x²/2)``,
    taken at its own posterior mode. A step is the process's, conditioned on that Gaussian.
    ``log_ratio`` collects ``log p - log q``, so a poor approximation costs ESS but adds no bias.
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
            self._mode, self._pull, self._precision = _approximate(process, indices[-1], x, total)
        still_to_come = total - torch.stack(variances).cumsum(0)
        self._ahead = {
            f"x_{index}": (x - mean, variance.clamp_min(0))
            for index, mean, variance in zip(indices, means, still_to_come, strict=True)
        }

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] not in self._ahead:
            return
        shift, variance = self._ahead[message["name"]]
        prior = message["fn"]
        mean, step = prior.mean, prior.variance
        pull = self._pull - self._precision * (mean + shift - self._mode)
        deviation, divisor = step.sqrt(), 1 + self._precision * (variance + step)
        width = (1 - step * self._precision / divisor).clamp_min(1e-10).sqrt()
        draws = torch.randn_like(mean)
        noise = deviation * pull / divisor + width * draws  # in place of a standard normal one
        message["value"] = mean + deviation * self._kernel.correlated(noise)
        terms = (draws.square() - noise.square()) / 2 + width.log()
        self.log_ratio = self.log_ratio + flatten(terms.expand_as(mean)).sum(1)


def _approximate(
    process: Process, index: int, predicted: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the posterior mode, and the log-likelihood's gradient and curvature there."""
    terms = [
        chain_likelihood(
            snapshot,
            None
            if snapshot.pooling.one_individual
            else draw_rows(len(snapshot), len(predicted), predicted.device),
            process.example.shape,
        )
        for snapshot in process.snapshots[index]
    ]
    centre, scale = flatten(predicted), variance.sqrt().reshape(-1).clamp_min(1e-15)

    def log_likelihood(z: Tensor) -> Tensor:
        return torch.stack([term(centre + scale * z) for term in terms]).sum(0)

    z = climb(log_likelihood, torch.zeros_like(centre))
    gradient, curvature = _gradient_and_curvature(log_likelihood, z)
    # At a mode the gradient equals z; bounding it by that guards against kinks and edges.
    gradient = gradient.clamp(-z.abs(), z.abs())
    parts = (centre + scale * z, gradient / scale, curvature / scale**2)
    mode, pull, precision = (part.reshape(predicted.shape) for part in parts)
    return mode, pull, precision


def _gradient_and_curvature(log_density: LogDensity, z: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate minus the Hessian's diagonal by differences, probing coordinates in groups."""

    def gradient_at(point: Tensor) -> Tensor:
        with seeded(0):
            return value_and_gradient(log_density, point)[1]

    gradient, curvature, nudge = gradient_at(z), torch.zeros_like(z), 0.01
    groups = torch.arange(z.shape[1], device=z.device) % _MOST_PROBES
    for group in range(min(z.shape[1], _MOST_PROBES)):
        probe = (groups == group).to(z)
        curvature += probe * (gradient - gradient_at(z + nudge * probe)) / nudge
    return gradient, curvature.clamp_min(0)
