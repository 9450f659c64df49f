"""How far a more exact likelihood would move a posterior, measured on some of its draws.

For draws θ of the posterior, the log importance weights are ``g(θ) = log L'(θ) - log L(θ)``. If the
posterior is Gaussian and ``g`` is linear, the standard deviation of ``g`` is the distance that the
mean would move, in standard deviations. Simulation adds noise to ``g`` that moves nothing, so ``g``
is split by least squares into a *trend*, which is quadratic in each constant, and a residual.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.linalg import root
from pyro_isb.learning.evidence import STREAMS
from pyro_isb.learning.importance import WeightedSample
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS

_DRAWS_PER_TERM = 4  # of the trend; twice as many for a filter, which is noisier and costs less
_FEWEST_DRAWS, _MOST_DRAWS = 24, 192
_OUTLYING = 10.0  # log-weight, beyond which one draw's size says nothing more
_REACH = 3.5  # standard deviations, beyond which the trend is not extrapolated


@dataclass(frozen=True, eq=False)
class Trend:
    """The function ``a + b · z + c · z²`` of whitened draws ``z = (θ - mean) whitening``.

    Attributes:
        whitening: ``[D, k]``, onto as many axes as the draws can support.
        coefficients: ``(a, b, c)`` for each chain, ``[CHAINS, 1 + 2 k]``.
    """

    mean: Tensor
    whitening: Tensor
    coefficients: Tensor

    def __call__(self, draws: Tensor, chains: Tensor) -> Tensor:
        """Evaluate it at ``draws`` ``[..., D]`` of the ``chains`` ``[...]``."""
        return (_design(draws, self.mean, self.whitening) * self.coefficients[chains]).sum(-1)

    def reweigh(self, sample: WeightedSample) -> WeightedSample:
        """Return the sample with the trend added to its log-weights."""
        return sample.reweighted(self(sample.draws, torch.arange(CHAINS, device="cpu")[:, None]))


@dataclass(frozen=True, eq=False)
class Check:
    """What the log-weights of some draws under a more exact target say.

    Attributes:
        shift: The standard deviation of their trend, beyond what noise explains; or, if there is
            no noise, that of the log-weights themselves.
        noise: That of the residual.
        log_ratio: The log of their mean, by which the evidence changes; zero if noise explains it.
        trend: Its slopes are shrunk by their noise, as James and Stein (1961) do.
    """

    shift: float
    noise: float
    log_ratio: float
    trend: Trend


def compare(sample: WeightedSample, target: Target, finer: Target) -> Check:
    """Regress the gain in log density under ``finer`` on draws from a ``sample`` of ``target``.

    If each chain of the target has a simulation of its own, each gets its own trend.
    """
    count = _count(sample.draws.shape[2], finer)
    draws, coarse = sample.typical(count)
    if target.is_random:  # whose weights have favoured lucky estimates
        coarse = target(draws.expand(CHAINS if target.differs_by_chain else 1, -1, -1))
    mean, whitening = _whitening(sample, count, max(1, len(draws) // 4))
    design, gains = _design(draws, mean, whitening), torch.atleast_2d(finer(draws) - coarse)
    medians = gains.nanmedian(1, keepdim=True).values
    if not medians.isfinite().all():
        nothing = design.new_zeros(CHAINS, design.shape[1])
        return Check(math.inf, 0.0, 0.0, Trend(mean, whitening, nothing))

    gains = (gains - medians).nan_to_num(0)
    limit = 1 + 4 * float(gains.abs().median()) if finer.is_random else _OUTLYING
    gains = gains.clamp(-limit, limit)  # a filter's errors have a long lower tail
    level = float((medians + gains.mean(1, keepdim=True)).mean())
    gains = gains - gains.mean(1, keepdim=True)
    coefficients = gains @ torch.linalg.pinv(design).T
    explained, (size, terms) = coefficients @ design.T, design.shape
    variance = float(explained.square().mean())
    noise = float((gains - explained).square().mean()) * size / max(1, size - terms)

    # Under noise alone the trend's variance is a scaled chi-square, which stays below this.
    by_chance = noise * (terms - 1 + 2 * math.sqrt(2 * (terms - 1))) / size
    coefficients = coefficients * max(0.0, 1 - by_chance / (variance + 1e-300))
    coefficients[:, 0] += level
    trend = Trend(mean, whitening, coefficients.expand(CHAINS, -1))
    if not finer.is_random:  # then the residual is no noise, and moves the posterior too
        return Check(math.sqrt(variance + noise), math.sqrt(noise), level, trend)

    # The log of an unbiased estimate errs downward, by half its variance if it is normal.
    log_ratio = level + noise / 2 * (not target.is_random)
    doubt = noise / 4 + 3 * math.sqrt(noise / min(size, STREAMS))
    shift = math.sqrt(max(0.0, variance - by_chance))
    return Check(shift, math.sqrt(noise), log_ratio * (abs(log_ratio) > doubt), trend)


def _count(constants: int, finer: Target) -> int:
    """Return how many draws to compare."""
    count = _DRAWS_PER_TERM * (2 * constants + 1)
    if finer.is_noisy:  # up to a quarter of a batch takes hardly more time than one draw
        count = max(2 * count, finer.batch_size // 4)
    return min(max(count, _FEWEST_DRAWS), _MOST_DRAWS)


def _whitening(sample: WeightedSample, ess: float, axes: int) -> tuple[Tensor, Tensor]:
    """Return the sample's mean, and a map ``[D, axes]`` to uncorrelated unit variances."""
    draws, weights = sample.draws.flatten(0, 1), sample.tempered(ess).softmax(0)
    centred = draws - weights @ draws
    factor = root((weights[:, None] * centred).T @ centred)
    return weights @ draws, torch.linalg.inv(factor).T[:, :axes]


def _design(draws: Tensor, mean: Tensor, whitening: Tensor) -> Tensor:
    """Return the regression's columns 1, z and z²."""
    z = ((draws - mean) @ whitening).clamp(-_REACH, _REACH)
    return torch.cat([torch.ones_like(z[..., :1]), z, z.square()], -1)
