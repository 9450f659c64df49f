"""Simulation-based calibration, and dosing schedules: problems whose constants are known."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb

DOSES, HOURS = (1.0, 13.0, 25.0, 37.0), (0, 4, 8, 12, 16, 24, 28, 36, 40, 48)
PRIORS = {
    name: dist.LogNormal(mean, 0.5)
    for name, mean in (("rate", -0.5), ("noise", -0.7), ("scale", -1.0))
}


def relaxation():
    rate, noise = (pyro.sample(name, PRIORS[name]) for name in ("rate", "noise"))
    return isb.Dynamics(lambda x, t: -rate * x, noise, initial=dist.Normal(2.0, 0.3))


def simulated(seed, individuals, count):
    """Draw constants from their priors, and exact data: one series, or a population's snapshots."""
    torch.manual_seed(seed)
    truth = {name: prior.sample() for name, prior in PRIORS.items()}
    factor = (-truth["rate"] / 2).exp()
    step = truth["noise"] * ((1 - factor**2) / (2 * truth["rate"])).sqrt()
    x, states = 2 + 0.3 * torch.randn(count, individuals), []
    for k in range(count):
        states.append(x[k if individuals > 1 else 0])  # other individuals each time, or the same
        x = factor * x + step * torch.randn_like(x)
    values = torch.cat(states) + truth["scale"] * torch.randn(count * individuals)
    seen = isb.Observations(
        np.arange(count).repeat(individuals) / 2,
        values,
        likelihood=isb.likelihoods.Gaussian(PRIORS["scale"]),
        pooling=None if individuals > 1 else isb.pooling.Product(),
    )
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=relaxation, num_steps=12), truth


def ranks(seed, individuals, count, **options):
    """Return the share of each constant's posterior that lies below its true value."""
    model, truth = simulated(seed, individuals, count)
    posterior = isb.fit(
        model, seed=seed, progress=False, iterations=0, warm_start_steps=1, **options
    ).posterior
    return torch.stack([(posterior[name] < value).float().mean() for name, value in truth.items()])


def _levels(starts, length, rate, count):
    """Snapshots of `x' = pump / 20 - 0.15 x` with g = 0.055, from its exact solution."""
    clouds = []
    for hour in HOURS:
        since = [np.clip([hour - start - length, hour - start], 0, None) for start in starts]
        mean = sum(rate / 20 / 0.15 * -np.diff(np.exp(-0.15 * ages))[0] for ages in since)
        clouds.append(float(mean) + 0.055 / math.sqrt(0.3) * torch.randn(count, 1))
    return clouds


def _model(clouds, program):
    seen = isb.Observations(np.repeat(HOURS[1:-1], len(clouds[0])), torch.cat(clouds[1:-1]))
    return isb.BridgeModel(clouds[0], clouds[-1], seen, time_span=(0, 48), dynamics=program)


def _constants():
    return pyro.sample("ke", dist.LogNormal(-1.0, 1.0)), pyro.sample("V", dist.LogNormal(2.3, 1.0))


def infusions(declare_breaks, count=60):
    """Four doses of 100, each over half an hour."""
    starts = torch.tensor(DOSES)

    def program():
        ke, volume = _constants()

        def drift(x, t):
            return 200 * ((starts <= t) & (t < starts + 0.5)).sum() / volume - ke * x

        return isb.Dynamics(drift, 0.055, breaks=[starts, starts + 0.5] * declare_breaks)

    return _model(_levels(DOSES, 0.5, 200, count), program)


def unknown_onset(declare_breaks, count=60):
    """One dose of 100 over twenty hours, from hour 10."""

    def program():
        (ke, volume), onset = _constants(), pyro.sample("onset", dist.Normal(6.0, 4.0))

        def drift(x, t):
            return 5 * ((onset <= t) & (t < onset + 20)) / volume - ke * x

        return isb.Dynamics(drift, 0.055, breaks=[onset, onset + 20] * declare_breaks)

    return _model(_levels([10.0], 20, 5, count), program)
