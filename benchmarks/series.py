"""Single series with known posteriors: the models, and references that share no code with a fit."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb

NO_NOISE = 1e-4


def folded(mean, scale):
    return dist.FoldedDistribution(dist.Normal(mean, scale))


def series_model(times, values, likelihood, dynamics, size, **options):
    seen = isb.Observations(times, values, likelihood=likelihood, pooling=isb.pooling.Product())
    return isb.BridgeModel(isb.Free(size), isb.Free(size), seen, dynamics=dynamics, **options)


def random_walk():
    step = pyro.sample("walk", dist.LogNormal(4.0, 1.0))
    return isb.Dynamics(diffusion=step, initial=dist.Normal(1100.0, 200.0))


def nile(table):
    noise = isb.likelihoods.Gaussian(dist.LogNormal(4.0, 1.0))
    return series_model(table.year, table.flow, noise, random_walk, 1)


def epidemic():
    beta, gamma = pyro.sample("beta", folded(2.0, 1.0)), pyro.sample("gamma", folded(0.4, 0.5))

    def drift(x, t):
        infections = beta * x[:, 0] * x[:, 1] / 763
        return torch.stack([-infections, infections - gamma * x[:, 1]], 1)

    return isb.Dynamics(drift, NO_NOISE, initial=[762.0, 1.0])


def in_bed(x, y=None):
    concentration = 1 / isb.constant("dispersion", dist.Exponential(5.0))
    counts = dist.NegativeBinomial(concentration, logits=(x[..., 1] / concentration).log())
    return pyro.sample("y", counts, obs=y)


def influenza(table):
    return series_model(table.day, table.in_bed, in_bed, epidemic, 2, time_span=(0, 14))


def predator_prey():
    alpha, gamma = (pyro.sample(name, folded(1.0, 0.5)) for name in ("alpha", "gamma"))
    beta, delta = (pyro.sample(name, folded(0.05, 0.05)) for name in ("beta", "delta"))
    start = pyro.sample("start", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))

    def drift(x, t):
        hare, lynx = x.unbind(1)
        return torch.stack([(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx], 1)

    return isb.Dynamics(drift, NO_NOISE, initial=start)


def pelts(x, y=None):
    sigma = isb.constant("sigma", dist.LogNormal(-torch.ones(2), 1.0))
    return pyro.sample("y", dist.LogNormal(x.log(), sigma).to_event(1), obs=y)


def lynx_and_hare(table):
    return series_model(table.year, table[["hare", "lynx"]], pelts, predator_prey, 2)


def absorption():
    ka, ke = (pyro.sample(name, dist.Normal(-1.0, 1.5)).exp() for name in ("log_ka", "log_ke"))
    clearance = pyro.sample("log_cl", dist.Normal(-3.0, 1.5)).exp()

    def drift(x, t):
        gut, level = x.unbind(1)
        return torch.stack([-ka * gut, ka * ke * gut / clearance - ke * level], 1)

    return isb.Dynamics(drift, NO_NOISE, initial=[4.4, 0.0])


def two_modes(table):
    rows = table[(table.subject == 2) & (table.time > 0)]
    level = isb.likelihoods.Gaussian(0.7, transform=[[0.0, 1.0]])
    span = (0, rows.time.max())
    return series_model(rows.time, rows[["conc"]], level, absorption, 2, time_span=span)


def relaxation():
    rate, noise = (pyro.sample(name, dist.LogNormal(-1.0, 1.0)) for name in ("rate", "noise"))
    return isb.Dynamics(lambda x, t: -rate * x, noise, initial=dist.Normal(0.0, 1.5))


def relaxing_readings(count, seed, rate=0.2, noise=1.0, scale=0.5):
    """Exact draws of the process of `relaxation` at whole times, read with Gaussian noise."""
    random, factor = np.random.default_rng(seed), math.exp(-rate)
    x = [1.5 * random.normal()]
    for _ in range(count - 1):
        x.append(factor * x[-1] + noise * math.sqrt((1 - factor**2) / (2 * rate)) * random.normal())
    return np.array(x) + scale * random.normal(size=count)


def long_series(values, dynamics=relaxation, **options):
    noise = isb.likelihoods.Gaussian(dist.LogNormal(-1.0, 1.0))
    return series_model(np.arange(len(values)), values, noise, dynamics, 1, **options)


def kalman(values, mean, variance, factor, step, scale, smooth=False):
    """The log evidence of `x' = factor x + N(0, step)`, read with noise; or its smoothed moments.

    The arguments may be arrays, for many sets of constants at once.
    """
    evidence, filtered = 0.0, []
    for k, y in enumerate(values):
        if k:
            mean, variance = factor * mean, factor**2 * variance + step
        total = variance + scale**2
        evidence = evidence - ((y - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean, variance = mean + variance / total * (y - mean), variance * scale**2 / total
        filtered += [(mean, variance)] * smooth
    if not smooth:
        return evidence
    smoothed = [filtered[-1]]
    for m, v in filtered[-2::-1]:
        ahead = factor**2 * v + step
        gain, (later, spread) = v * factor / ahead, smoothed[-1]
        smoothed.append((m + gain * (later - factor * m), v + gain**2 * (spread - ahead)))
    return np.array(smoothed[::-1]).transpose(1, 0, 2)


def by_importance(log_density, start, seed=0, count=100_000):
    """Draws of a posterior with one mode, and its log evidence, by adaptive importance sampling.

    `log_density` takes an array [n, D] of unconstrained values, and `start` is near the mode.
    """
    from scipy.stats import multivariate_t

    random, mean, shape = np.random.default_rng(seed), np.array(start), 0.02 * np.eye(len(start))
    for size in (count // 5,) * 5 + (count,):
        proposal = multivariate_t(mean, 1.2 * shape, 6, seed=random)
        z = proposal.rvs(size).reshape(size, -1)
        with np.errstate(all="ignore"):
            log_weights = np.nan_to_num(log_density(z), nan=-np.inf) - proposal.logpdf(z)
        top = np.sort(log_weights)[-200 if size < count else -1]
        weights = np.exp(np.minimum(log_weights - top, 0))
        mean, shape = weights @ z / weights.sum(), np.atleast_2d(np.cov(z.T, aweights=weights))
    return z[random.choice(count, 20_000, p=weights / weights.sum())], top + np.log(weights.mean())


def log_normal(z, mean, scale):
    return -(((z - mean) / scale) ** 2) / 2 - np.log(scale * math.sqrt(2 * math.pi))


def _log_folded(z, mean, scale):
    """The density of the logarithm of a folded normal."""
    return np.logaddexp(log_normal(np.exp(z), mean, scale), log_normal(-np.exp(z), mean, scale)) + z


def _flow(drift, x, units, steps=40):
    """The states at whole times, by Heun's steps."""
    path = [x]
    for k in range(units * steps):
        first = drift(*x)
        x = x + (first + drift(*(x + first / steps))) / (2 * steps)
        path += [x] * ((k + 1) % steps == 0)
    return np.array(path)


def nile_reference(table):
    def log_density(z):
        walk, scale = np.exp(z.T)
        evidence = kalman(table.flow, 1100.0, 200.0**2, 1.0, walk**2, scale)
        return evidence + log_normal(z, 4, 1).sum(1)

    z, evidence = by_importance(log_density, [3.7, 4.8])
    return dict(zip(("walk", "scale"), np.exp(z.T), strict=True)), evidence


def influenza_reference(table):
    from scipy.stats import nbinom

    def infected(z):
        beta, gamma = np.exp(z.T[:2])
        start = np.array([[762.0], [1.0]]).repeat(len(z), 1)
        return _flow(
            lambda s, i: np.array([-beta * s * i / 763, (beta * s / 763 - gamma) * i]), start, 14
        )[:, 1]

    def log_density(z):
        size = np.exp(-z[:, 2])
        counts = nbinom.logpmf(
            table.in_bed.to_numpy()[:, None], size, size / (size + infected(z)[1:])
        )
        prior = _log_folded(z[:, 0], 2, 1) + _log_folded(z[:, 1], 0.4, 0.5)
        return counts.sum(0) + prior + np.log(5) - 5 / size + z[:, 2]

    z, evidence = by_importance(log_density, [0.55, -0.6, -2.0], count=50_000)
    draws = dict(zip(("beta", "gamma", "dispersion"), np.exp(z.T), strict=True))
    return draws | {"day 6": infected(z)[6]}, evidence


def lynx_and_hare_reference(table):
    logs = np.log(table[["hare", "lynx"]].to_numpy())[..., None]

    def log_density(z):
        alpha, gamma, beta, delta = np.exp(z.T[:4])
        path = _flow(
            lambda h, x: np.array([alpha - beta * np.exp(x), delta * np.exp(h) - gamma]),
            z.T[4:6],
            20,
        )
        prior = _log_folded(z[:, :2], 1, 0.5) + _log_folded(z[:, 2:4], 0.05, 0.05)
        prior = prior + log_normal(z[:, 4:6], math.log(10), 1) + log_normal(z[:, 6:], -1, 1)
        return (log_normal(logs, path, np.exp(z.T[6:])) - logs).sum((0, 1)) + prior.sum(1)

    z, evidence = by_importance(log_density, np.log([0.55, 0.8, 0.028, 0.024, 34, 5.9, 0.25, 0.25]))
    draws = dict(zip(("alpha", "gamma", "beta", "delta"), np.exp(z.T), strict=False))
    return draws | {"start": np.exp(z[:, 4:6]), "sigma": np.exp(z[:, 6:])}, evidence


def long_series_reference(values):
    """Draws of the constants, the log evidence, and the smoothed mean and standard deviation."""

    def run(z, smooth=False):
        rate, noise, scale = np.exp(z.T)
        step = noise**2 * -np.expm1(-2 * rate) / (2 * rate)
        return kalman(values, 0 * rate, 2.25 + 0 * rate, np.exp(-rate), step, scale, smooth)

    z, evidence = by_importance(
        lambda z: run(z) + log_normal(z, -1, 1).sum(1), [-1.6, 0, -0.7], count=30_000
    )
    means, variances = run(z[:500], smooth=True)
    draws = dict(zip(("rate", "noise", "scale"), np.exp(z.T), strict=True))
    return draws, evidence, means.mean(1), np.sqrt(variances.mean(1) + means.var(1))


def disagreement(found, reference):
    """The largest miss of a 5%, 50% or 95% quantile, in the reference's standard deviations."""
    misses = [
        np.abs(
            np.subtract(
                *(
                    np.quantile(part, [0.05, 0.5, 0.95], axis=0)
                    for part in (np.asarray(found[name]), draws)
                )
            )
        )
        / draws.std(0)
        for name, draws in reference.items()
    ]
    return max(miss.max() for miss in misses)
