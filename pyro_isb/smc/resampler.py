"""Resamplers: from weighted particles to equally weighted ones.

All share one signature, and log-weights need not be normalised::

    particles = resampler(particles, log_weights)  # (N, *event), (N,) -> (N, *event)

If unsure, use ``OTResampler``: it adds no sampling noise and is differentiable. Use
:class:`SystematicResampler` where speed counts most, or particles must stay exact copies.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from pyro_isb._support.arrays import as_tensor, require_finite
from pyro_isb.errors import FilterError


@dataclass(frozen=True, eq=False)
class Resampled:
    """The output of a resampler.

    Attributes:
        particles: The equally weighted particles, ``[N, *event]``.
        carried: The ``carry`` tensor after the same map as the particles, if one was given.
        error: The L1 error in the transport plan's marginal; zero without a Sinkhorn solver.
        steps: The number of Sinkhorn steps.
        ancestors: The index ``[N]`` that each particle is a copy of, if the resampler reports it.
    """

    particles: Tensor
    carried: Tensor | None = None
    error: float = 0.0
    steps: int = 0
    ancestors: Tensor | None = None


class Resampler(ABC):
    """A map from weighted particles to as many equally weighted ones."""

    def __call__(self, particles: Any, log_weights: Any) -> Tensor:
        particles = as_tensor(particles, "particles")
        log_weights = as_tensor(log_weights, "log_weights").to(particles.device)
        if particles.dim() == 0 or len(particles) == 0 or log_weights.shape != particles.shape[:1]:
            raise ValueError(
                f"`particles` has shape {list(particles.shape)} and `log_weights` has shape "
                f"{list(log_weights.shape)}; pass at least one particle, and one weight for each."
            )
        require_finite(particles, "particles")
        return self.resample(particles, normalise(log_weights)).particles

    @abstractmethod
    def resample(
        self, particles: Tensor, log_weights: Tensor, carry: Tensor | None = None
    ) -> Resampled:
        """Resample ``particles`` ``[N, *event]`` under normalised ``log_weights`` ``[N]``.

        ``carry`` ``[N, *event]`` is a second value attached to each particle, such as the mean of
        its last transition. It is copied or averaged in the same way as the particles.
        """


class SystematicResampler(Resampler):
    """Copies particle ``i`` either ``floor(N w_i)`` or ``ceil(N w_i)`` times, without bias.

    Like ``torch.rand``, a direct call draws from torch's global generator.

    Example:
        >>> isb.SystematicResampler()(torch.tensor([[1.0], [2.0]]), torch.tensor([0.0, -99.0]))
        tensor([[1.],
                [1.]])
    """

    def resample(
        self, particles: Tensor, log_weights: Tensor, carry: Tensor | None = None
    ) -> Resampled:
        ancestors = systematic_indices(log_weights, len(particles))
        carried = None if carry is None else carry[ancestors]
        return Resampled(particles[ancestors], carried, ancestors=ancestors)

    def __repr__(self) -> str:
        return "SystematicResampler()"


def systematic_indices(log_weights: Tensor, count: int) -> Tensor:
    """Return ``count`` ancestor indices by systematic resampling, from unnormalised log-weights."""
    cumulative = log_weights.detach().double().softmax(0).cumsum(0)
    ranks = torch.arange(1, count + 1, dtype=cumulative.dtype, device=cumulative.device)
    levels = (ranks - torch.rand_like(ranks[0])) / count * cumulative[-1]
    return torch.searchsorted(cumulative, levels).clamp_max(len(cumulative) - 1)


def normalise(log_weights: Tensor) -> Tensor:
    """Return log-weights whose weights sum to one.

    Raise if all are ``-inf``, or if any is NaN or ``+inf``.
    """
    largest = float(log_weights.detach().max())
    if largest == -math.inf:
        raise FilterError(
            "`log_weights` are all -inf, so the weights are all zero. One must not be."
        )
    if not math.isfinite(largest):
        raise ValueError(f"`log_weights` holds {largest}; each must be a number or -inf.")
    return log_weights.log_softmax(0)


def effective_sample_size(log_weights: Tensor) -> float:
    """Return ``1 / Σ w²`` of the normalised weights."""
    return float(1 / log_weights.detach().softmax(0).square().sum())


def temper_weights(log_weights: Tensor, goal: float) -> Tensor:
    """Temper the weights to ``w^β``, with the largest ``β ≤ 1`` whose ESS is at least ``goal``.

    Return the normalised log-weights.
    """
    return (log_weights * largest_power(lambda power: log_weights * power, goal)).log_softmax(0)


def pareto_k(log_weights: Tensor) -> float:
    """Return the Pareto shape k of importance weights' upper tail (Vehtari et al., 2024).

    Above 0.7 the tail is too heavy for importance sampling to be reliable. The result is ``-inf``
    if the largest weights are equal, and ``inf`` if all are zero or the fit fails.
    """
    size = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    largest = log_weights.double().cpu().topk(size + 1).values
    excess = (largest - largest[0]).exp()
    excess = (excess[:-1] - excess[-1]).flip(0)
    if not excess[-1] > 0:
        return -math.inf if largest[0] > -math.inf else math.inf  # flat, or all zero
    shape = float(fit_generalized_pareto(excess.clamp_min(1e-300))[0])
    return shape if math.isfinite(shape) else math.inf


def largest_power(log_weights: Callable[[float], Tensor], goal: float) -> float:
    """Return the largest tempering exponent ``β ≤ 1`` that leaves an ESS of ``goal`` or more.

    ``log_weights(β)`` gives the log-weights at an exponent. The search is a bisection of ``log β``.
    """
    if effective_sample_size(log_weights(1.0)) >= goal:
        return 1.0
    low, high = -30.0, 0.0
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_sample_size(log_weights(math.exp(middle))) >= goal
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)
