"""How far a more exact likelihood would move a posterior, measured on some of its draws.

For draws θ of the posterior, the log importance weights are ``g(θ) = log L'(θ) - log L(θ)``. If the
posterior is Gaussian and ``g`` is linear, the standard deviation of ``g`` is the distance that the
mean would move, in standard deviations. A particle filter adds noise to ``g`` that moves nothing,
so ``g`` is split by least squares into a quadratic in each constant, and a residual.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.linalg import root
from pyro_isb.learning.evidence import STREAMS
from pyro_isb.learning.importance import Weighted
from pyro_isb.learning.target import Target

_DRAWS_PER_TERM = {False: 4, True: 8}  # of the quadratic; more for a filter, which costs less
_FEWEST_DRAWS, _MOST_DRAWS = 24, 192
_OUTLYING = 10.0  # log-weight, beyond which one draw's size says nothing more
_REACH = 3.5  # standard deviations, beyond which the quadratic is not extrapolated


@dataclass(frozen=True, eq=False)
class Check:
    """The log-weights of some draws under a more exact target.

    Attributes:
        shift: The standard deviation of their quadratic trend, beyond what noise explains; or,
            if there is no noise, that of the log-weights themselves.
        noise: That of the residual.
        log_ratio: The log of their mean, by which the evidence changes; zero if noise explains it.
        log_density: The more exact target's, at those draws.
        coefficients: The trend's, shrunk by its noise as James and Stein do.
    """

    shift: float
    noise: float
    log_ratio: float
    log_density: Tensor
    coefficients: Tensor
    points: "CheckPoints"

    def trend(self, draws: Tensor) -> Tensor:
        """Return the smoothed log-weights of any draws ``[..., D]``."""
        return self.points.design(draws) @ self.coefficients


@dataclass(frozen=True, eq=False)
class CheckPoints:
    """Some ``draws`` ``[n, D]`` of a posterior, with their ``log_density`` under its own target."""

    draws: Tensor
    log_density: Tensor
    mean: Tensor
    whitening: Tensor  # (D, k) onto as many principal axes as the draws can support
    is_noisy: bool  # whether either target is estimated by simulation
    are_both_noisy: bool

    @classmethod
    def of(cls, sample: Weighted, target: Target, finer: Target) -> "CheckPoints":
        """Choose draws from a ``sample`` of the ``target``, to compare it with a ``finer`` one."""
        size, is_noisy = sample.draws.shape[2], finer.is_random
        wanted = _DRAWS_PER_TERM[is_noisy and not target.differs_by_chain] * (2 * size + 1)
        if finer.is_noisy:  # whose noise hides a trend in few draws, and whose batch is as quick
            wanted = max(wanted, finer.batch_size // 4)
        wanted = min(max(wanted, _FEWEST_DRAWS), _MOST_DRAWS)
        draws, log_density = sample.typical(wanted)
        if target.is_noisy:  # the weights have favoured lucky estimates
            log_density = target(draws)
        every, weights = sample.draws.flatten(0, 1), sample.tempered(wanted).softmax(0)
        mean = weights @ every
        factor = root((weights[:, None] * (every - mean)).T @ (every - mean))
        whitening = torch.linalg.inv(factor).T[:, : max(1, len(draws) // 4)]
        return cls(draws, log_density, mean, whitening, is_noisy, target.is_random)

    def design(self, draws: Tensor) -> Tensor:
        """Return the columns 1, z and z² of the regression, for whitened draws z."""
        z = ((draws - self.mean) @ self.whitening).clamp(-_REACH, _REACH)
        return torch.cat([torch.ones_like(z[..., :1]), z, z.square()], -1)

    def check(self, finer: Target) -> Check:
        """Evaluate the draws under a more exact target, and compare."""
        return self.compare(self.log_density, finer(self.draws))

    def compare(self, coarse: Tensor, fine: Tensor) -> Check:
        """Compare two sets of log densities of the draws."""
        gains, design = fine - coarse, self.design(self.draws)
        centre = gains.nanmedian()
        if not centre.isfinite():
            return Check(math.inf, 0.0, 0.0, fine, design.new_zeros(design.shape[1]), self)
        gains = (gains - centre).nan_to_num(0)
        limit = 1 + 4 * float(gains.abs().median()) if self.is_noisy else _OUTLYING
        gains = gains.clamp(-limit, limit)  # a filter's errors have a long lower tail
        slopes = torch.linalg.pinv(design) @ (gains - gains.mean())
        trend, terms = design @ slopes, design.shape[1]
        noise_variance = float((gains - gains.mean() - trend).square().sum()) / max(
            1, len(gains) - terms
        )
        # Under noise alone the trend's variance is a scaled chi-square, which stays below this.
        by_chance = noise_variance * (terms - 1 + 2 * math.sqrt(2 * (terms - 1))) / len(gains)
        variance = float(trend.square().mean())
        coefficients = slopes * max(0.0, 1 - by_chance / (variance + 1e-300))
        coefficients[0] += centre + gains.mean()
        shift = math.sqrt(max(0.0, variance - by_chance))
        if not self.is_noisy:  # then the residual is no noise, and moves the posterior too
            shift = math.sqrt(variance + noise_variance)
        # The log of an unbiased estimate errs downward, by half its variance if it is normal.
        bias = noise_variance / 2 * (self.is_noisy and not self.are_both_noisy)
        log_ratio = float(centre + gains.mean()) + bias
        doubt = noise_variance / 4 + 3 * math.sqrt(noise_variance / min(len(gains), STREAMS))
        log_ratio *= abs(log_ratio) > doubt * self.is_noisy
        return Check(shift, math.sqrt(noise_variance), log_ratio, fine, coefficients, self)
