"""NumPyro's NUTS on three of the known posteriors, for beside_numpyro.py.

It prints the seconds, with compilation, for as many draws as give each constant the wanted ESS.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.experimental.ode import odeint
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

MONTH, PILOT = 2 * np.pi / 12, 2000


def lynx_and_hare(y):
    def rate(name, mean, scale):
        return numpyro.sample(name, dist.FoldedDistribution(dist.Normal(mean, scale)))

    def drift(x, t, alpha, beta, gamma, delta):
        return jnp.stack([(alpha - beta * x[1]) * x[0], (delta * x[0] - gamma) * x[1]])

    alpha, gamma = rate("alpha", 1.0, 0.5), rate("gamma", 1.0, 0.5)
    beta, delta = rate("beta", 0.05, 0.05), rate("delta", 0.05, 0.05)
    start = numpyro.sample("start", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    times, limits = jnp.arange(float(len(y))), {"rtol": 1e-6, "atol": 1e-5, "mxstep": 1000}
    x = odeint(drift, start, times, alpha, beta, gamma, delta, **limits)
    numpyro.sample("y", dist.LogNormal(jnp.log(x), sigma), obs=y)


def uk_drivers(y):
    priors = {"level": -3.5, "slope": -7.0, "season": -5.0, "scale": -2.5}
    level, slope, season, scale = (
        numpyro.sample(name, dist.LogNormal(centre, 1.0)) ** 2 for name, centre in priors.items()
    )
    c, s, seen = np.cos(MONTH), np.sin(MONTH), jnp.array([1.0, 0, 1, 0])
    flow = jnp.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, c, s], [0, 0, -s, c]])
    trend = jnp.array([[level + slope / 3, slope / 2], [slope / 2, slope]])
    added = jax.scipy.linalg.block_diag(trend, season * jnp.eye(2))

    def step(state, reading):
        (mean, covariance), is_read = state, ~jnp.isnan(reading)
        total, miss = seen @ covariance @ seen + scale, jnp.nan_to_num(reading) - seen @ mean
        gain = is_read * covariance @ seen / total
        mean, covariance = mean + gain * miss, covariance - total * jnp.outer(gain, gain)
        evidence = is_read * (miss**2 / total + jnp.log(2 * np.pi * total)) / -2
        return (flow @ mean, flow @ covariance @ flow.T + added), evidence

    start = jnp.array([7.4, 0, 0, 0]), jnp.diag(jnp.array([0.3, 0.01, 0.2, 0.2]) ** 2)
    numpyro.factor("y", jax.lax.scan(step, start, y[:, 0])[1].sum())


def hopping(y, steps=10):
    """The states are latents, on Euler steps of a tenth of the time between readings."""
    k, g = (numpyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("k", "g"))
    scale = numpyro.sample("scale", dist.LogNormal(-1.2, 0.5))
    x = numpyro.sample("x", dist.Normal(0.0, 1.0).expand([steps * len(y) + 1]).mask(False))
    means = x[:-1] + k * x[:-1] * (1 - x[:-1] ** 2) / steps
    path = dist.Normal(means, g / steps**0.5).log_prob(x[1:]).sum()
    numpyro.factor("path", dist.Normal(1.0, 0.5).log_prob(x[0]) + path)
    numpyro.sample("y", dist.Normal(x[steps::steps], scale), obs=y[:, 0])


def nuts(model, y, count, seed):
    """Return the seconds and the constants' draws of one chain, compiled afresh, with warm-up."""
    jax.clear_caches()
    began, kernel = time.perf_counter(), NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=count, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed), y)
    constants = [x for name, x in mcmc.get_samples().items() if name != "x"]
    draws = np.concatenate([np.reshape(x, (1, count, -1)) for x in constants], 2)
    return time.perf_counter() - began, draws


def seconds_for(model, y, wanted, seed):
    """Return the seconds and least ESS of the shortest run, to within 50 draws, that is enough.

    A long run, which does not count, finds that length. The same seed then repeats its first draws.
    """
    length = PILOT
    while effective_sample_size(draws := nuts(model, y, length, seed)[1]).min() < wanted:
        length *= 3
    counts = range(50, length + 1, 50)
    count = next(n for n in counts if effective_sample_size(draws[:, :n]).min() >= wanted)
    seconds, draws = nuts(model, y, count, seed)
    return seconds, effective_sample_size(draws).min()


if __name__ == "__main__":
    numpyro.enable_x64()
    name, file, wanted, seed, *columns = sys.argv[1:]
    model = {"lynx_hare": lynx_and_hare, "uk_drivers": uk_drivers, "hopping": hopping}[name]
    print(*seconds_for(model, pd.read_csv(file)[columns].to_numpy(), float(wanted), int(seed)))
