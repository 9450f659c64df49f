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
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.learning.importance import WeightedSample
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS
from pyro_isb.smc.noise import MAX_TABLES
from pyro_isb.smc.resampler import largest_power

_DRAWS_PER_TERM = 4  # per regression coefficient; doubled for a filter, which is noisy but cheap
_MIN_DRAWS, _MAX_DRAWS = 24, 192
_MAX_LOG_WEIGHT = 10.0  # bound on the centred log-weights under a deterministic likelihood
_MAX_Z = 3.5  # bound on the whitened draws, so that the trend is not extrapolated


@dataclass(frozen=True, eq=False)
class Trend:
    """A quadratic fit to the log-density difference between a finer posterior and a coarser one.

    It is ``a + b · z + c · z²``, in the whitened constants ``z = (θ - mean) @ whitening``.

    Attributes:
        whitening: ``[D, k]``, with ``k < D`` if there were too few draws to fit every direction.
        coefficients: ``(a, b, c)`` for each chain, ``[CHAINS, 1 + 2 k]``.
    """

    mean: Tensor
    whitening: Tensor
    coefficients: Tensor

    def at(self, sample: WeightedSample) -> Tensor:
        """Evaluate the quadratic at a sample's draws, each with its own chain's coefficients."""
        design = _design(sample.draws, self.mean, self.whitening)
        return (design * self.coefficients[:, None]).sum(-1)

    def reweigh(self, sample: WeightedSample) -> WeightedSample:
        """Return the sample with this quadratic added to its log densities and log-weights.

        The quadratic is first scaled by the largest ``β ≤ 1`` that keeps a quarter of the ESS.
        Otherwise a few draws in the tails, where it is extrapolated, could take all the weight.
        """
        trend = self.at(sample)
        power = largest_power(lambda p: (sample.log_weights + p * trend).flatten(), sample.ess / 4)
        return sample.reweighted(power * trend)


@dataclass(frozen=True, eq=False)
class Check:
    """The result of regressing log importance weights, under a more exact likelihood, on the draws.

    Attributes:
        shift: How far the posterior mean would move, in posterior standard deviations. It is the
            standard deviation of the fitted trend in excess of Monte Carlo noise; or, for a
            deterministic likelihood, that of the log-weights themselves.
        noise: The standard deviation of the regression's residuals.
        log_ratio: The change in the log marginal likelihood; zero if it is within Monte Carlo
            error.
        trend: The fitted quadratic, with its slopes shrunk towards zero (James and Stein, 1961).
    """

    shift: float
    noise: float
    log_ratio: float
    trend: Trend


def compare(sample: WeightedSample, target: Target, finer: Target) -> Check:
    """Estimate how far the posterior would move if the more exact ``finer`` replaced ``target``.

    The log-weights ``log finer(θ) - log target(θ)``, at some draws θ from a ``sample`` of
    ``target``, are clipped and regressed on ``1``, ``z`` and ``z²``, where ``z`` is θ whitened. If
    each chain of ``target`` has its own simulation, each gets its own linear terms. The draws are
    dealt among independent simulations of ``finer``, whose own errors then partly cancel. Return
    the shift, the residual noise, the change in the log evidence and the fitted quadratic.
    """
    count = _num_draws(sample.draws.shape[2], finer)
    draws, coarse = sample.typical(count)
    mean, whitening = _whitening(sample, count, max(1, len(draws) // 4))
    design = _design(draws, mean, whitening)
    chains, seed = torch.arange(len(draws), device="cpu") % CHAINS, new_seed()
    # Evaluate afresh, since the weights favour estimates that erred upward. Two filters get the
    # same random numbers, so that most of their errors cancel.
    with seeded(seed):
        if target.differs_by_chain:
            coarse = target(draws.expand(CHAINS, -1, -1))
        elif target.is_random:
            coarse = target(draws, chains)
    with seeded(seed):
        log_weights = torch.atleast_2d(finer(draws, chains) - coarse)
    # Most of a shared simulation's error is a constant, so each simulation gets an intercept.
    groups = chains * finer.differs_by_chain
    is_same_group = groups[:, None] == groups
    medians = log_weights[:, None].where(is_same_group, math.nan).nanmedian(2).values
    if not medians.isfinite().all():
        zeros = design.new_zeros(CHAINS, design.shape[1])
        return Check(math.inf, 0.0, 0.0, Trend(mean, whitening, zeros))

    log_weights = (log_weights - medians).nan_to_num(0)
    limit = 1 + 4 * float(log_weights.abs().median()) if finer.is_random else _MAX_LOG_WEIGHT
    log_weights = log_weights.clamp(-limit, limit)  # a filter's errors have a long lower tail
    mean_log_weight = float((medians + log_weights).mean())
    group_means = is_same_group.double() / is_same_group.sum(0)
    log_weights = log_weights - log_weights @ group_means
    regressors = (design - group_means @ design)[:, 1:]
    least_squares = torch.linalg.pinv(regressors).T
    slopes = log_weights @ least_squares
    # One chain's curvature is mostly local roughness, which must not be extrapolated to the tails.
    linear, quadratic = slopes.chunk(2, 1)
    slopes = torch.cat([linear, quadratic.mean(0).expand_as(quadratic)], 1)
    explained = slopes @ regressors.T
    size, terms = regressors.shape
    trend_variance = float(explained.square().mean())

    # A filter is noisiest in the tails, where draws have most leverage. So each draw gets its own
    # estimate of the variance (HC2; MacKinnon and White, 1985).
    leverages = (regressors * least_squares).sum(1)
    freedom = (1 - leverages - group_means.diagonal()).clamp_min(1 / size)
    variances = (log_weights - explained).square().mean(0) / freedom
    noise_variance = float(variances @ freedom / freedom.sum())
    # Under noise alone the trend's variance is a scaled chi-square. Take its mean plus two sd.
    null_variance = float((leverages * variances).mean()) * (1 + 2 * math.sqrt(2 / max(1, terms)))
    slopes = slopes * max(0.0, 1 - null_variance / (trend_variance + 1e-300))
    intercepts = mean_log_weight - slopes @ design[:, 1:].mean(0)
    coefficients = torch.cat([intercepts[:, None], slopes], 1)
    trend = Trend(mean, whitening, coefficients.expand(CHAINS, -1))
    noise = math.sqrt(noise_variance)
    if not finer.is_random:  # the residual is then systematic, and moves the posterior too
        return Check(math.sqrt(trend_variance + noise_variance), noise, mean_log_weight, trend)

    # The log of an unbiased estimate errs downward, by half its variance if it is normal.
    log_ratio = mean_log_weight + noise_variance / 2 * (not target.is_random)
    log_ratio_error = noise_variance / 4 + 3 * math.sqrt(noise_variance / min(size, MAX_TABLES))
    shift = math.sqrt(max(0.0, trend_variance - null_variance))
    return Check(shift, noise, log_ratio * (abs(log_ratio) > log_ratio_error), trend)


def simulation_noise(target: Target, draws: Tensor) -> float:
    """Return the Monte Carlo standard deviation of the target's log density at a fixed draw.

    It is measured across the chains' independent simulations, and is the median over ``draws``
    ``[n, D]``. The log of a particle estimate errs downward by about half its variance, and that
    bias favours the constants that scatter the particles most.
    """
    return float(target(draws.expand(CHAINS, -1, -1)).std(0).nanmedian())


def _num_draws(constants: int, finer: Target) -> int:
    """Return at how many posterior draws :func:`compare` evaluates the target ``finer``.

    ``constants`` is the draws' dimension, which sets the number of regression coefficients.
    """
    count = _DRAWS_PER_TERM * (2 * constants + 1)
    if finer.is_noisy:  # up to a sixteenth of a batch takes hardly more time than one draw
        count = max(2 * count, finer.batch_size // 16)
    return min(max(count, _MIN_DRAWS), _MAX_DRAWS)


def _whitening(sample: WeightedSample, ess: float, axes: int) -> tuple[Tensor, Tensor]:
    """Return the sample's weighted mean, and the first ``axes`` columns of its whitening matrix.

    The weights are first tempered until their effective sample size reaches ``ess``.
    """
    draws = sample.draws.flatten(0, 1)
    weights = sample.tempered(ess).softmax(0)
    centred = draws - weights @ draws
    factor = root((weights[:, None] * centred).T @ centred)
    return weights @ draws, torch.linalg.inv(factor).T[:, :axes]


def _design(draws: Tensor, mean: Tensor, whitening: Tensor) -> Tensor:
    """Return the design matrix ``[1, z, z²]``, for ``z = (draws - mean) @ whitening``, clipped."""
    z = ((draws - mean) @ whitening).clamp(-_MAX_Z, _MAX_Z)
    return torch.cat([torch.ones_like(z[..., :1]), z, z.square()], -1)
