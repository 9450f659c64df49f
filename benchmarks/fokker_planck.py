"""Likelihoods and posteriors from the Fokker-Planck equation on a grid, without this library."""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import stats
from scipy.linalg import expm

TINY = 1e-300


def birth_and_death(x, drift, variance, length):
    """Return the step of a distribution on the even nodes `x`, by a birth and death chain.

    Its rates are central differences (Kushner and Dupuis, 2001), or upwind where those would be
    negative. A node at which the drift and the variance vanish absorbs.
    """
    gap = x[1] - x[0]
    spread = np.maximum(variance, np.abs(drift) * gap) / (2 * gap**2)
    rates = np.diag((spread + drift / (2 * gap))[:-1], 1) + np.diag(
        (spread - drift / (2 * gap))[1:], -1
    )
    matrix = expm(length * (rates - np.diag(rates.sum(1)))).clip(0)
    return lambda masses, count: reduce(np.matmul, [matrix] * count, masses)


def splitting(axis, drift, deviation, length):
    """Return the step of a distribution on the plane `axis` x `axis`, under a constant noise.

    This is Strang's splitting: half a step of diffusion, the flow of the drift, and the other half.
    """
    z = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    for _ in range(4):
        z = z + length / 4 * drift(z + length / 8 * drift(z))

    def kernel(points, share):
        squares = ((points[:, None] - axis) / deviation) ** 2 / (2 * share * length)
        values = np.exp(-(squares - squares.min(1, keepdims=True)).clip(max=25).astype("f4"))
        return values / values.sum(1, keepdims=True)

    half = kernel(axis, 0.5)
    whole, last = ([kernel(z[:, k], share) for k in (0, 1)] for share in (1, 0.5))

    def step(masses, count):
        plane = half.T @ masses.astype("f4").reshape(len(axis), -1) @ half
        for first, second in [whole] * (count - 1) + [last]:
            plane = (first * plane.reshape(-1, 1).clip(1e-14)).T @ second
        return plane.ravel().astype(float)

    return step


def filtered(start, advance, steps, likelihoods):
    """Return an individual's log-likelihood and its last distribution. Times count the steps."""
    masses, total = start, 0.0
    for (before, after), likelihood in zip(pairwise([0, *steps]), likelihoods, strict=True):
        masses = advance(masses, before, after) * likelihood
        total, masses = total + np.log(masses.sum() + TINY), masses / (masses.sum() + TINY)
    return total, masses


def posterior(log_likelihood, centres, widths, count=None):
    """Return draws and their weights, under independent normal priors, by importance sampling.

    The proposal is a Student's t on Sobol points, which is refitted under tempered weights.
    """
    size, mean, root = len(centres), np.array(centres, float), np.diag(widths)
    final, power = count or 64 * 2**size, 0.0
    for number in range(30):
        is_last = number > 1 and power == 1
        levels = stats.qmc.Sobol(size, seed=number).random(final if is_last else 16 * 2**size)
        t = stats.t(5).ppf(levels)
        z = mean + t @ root.T
        is_near = (np.abs(z - centres) < 5 * np.array(widths)).all(1)
        logs = np.array(
            [log_likelihood(u) if ok else -np.inf for u, ok in zip(z, is_near, strict=True)]
        )
        logs += stats.norm(centres, widths).logpdf(z).sum(1) - stats.t(5).logpdf(t).sum(1)
        for power in 0.8 ** np.arange(1 if is_last else 100):
            weights = np.exp(power * (logs - logs.max()))
            weights /= weights.sum()
            if 1 / (weights**2).sum() > 0.3 * len(z):
                break
        if is_last:
            return z, weights
        mean = weights @ z
        root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T, aweights=weights)))
    raise RuntimeError("The reference did not converge.")


def quantiles(z, weights, levels=(0.05, 0.5, 0.95)):
    """Return the quantiles `[levels, constants]` and the standard deviations of weighted draws."""
    columns = []
    for column in z.T:
        order = column.argsort()
        columns.append(
            np.interp(levels, weights[order].cumsum() - weights[order] / 2, column[order])
        )
    return np.array(columns).T, np.sqrt(weights @ (z - weights @ z) ** 2)


def miss(draws, z, weights):
    """Return the largest error of a quantile of `draws`, in the reference's standard deviations."""
    exact, deviations = quantiles(z, weights)
    return float((np.abs(np.quantile(draws, [0.05, 0.5, 0.95], axis=0) - exact) / deviations).max())
