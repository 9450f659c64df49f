"""A population's likelihood against closed forms, and which estimate of it a model gets."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_isb as isb
from pyro_isb.learning import estimation
from pyro_isb.learning.evidence import Method
from tests.support import close

FIT = {"seed": 0, "progress": False, "iterations": 0, "warm_start_steps": 1}
TIMES, ROWS = np.array([0.5, 1.0]), 60


def variance(rate, g):
    """That of dx = -rate x dt + g dβ from N(2, 0.5²), at each time."""
    kept = np.exp(-2 * rate * TIMES)
    return 0.25 * kept + g**2 * (1 - kept) / (2 * rate)


def fit_decay(monkeypatch, size, g, noise):
    """Return the fit, its estimator, and its log rates standardised by the exact posterior.

    A negligible ripple keeps the drift from counting as linear.
    """

    def law():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
        start = dist.Normal(torch.full((size,), 2.0), 0.5)
        return isb.Dynamics(lambda x, t: -rate * x + 1e-3 * (5 * x).sin(), g, initial=start)

    def moments(rate):
        return 2 * np.exp(-rate * TIMES), np.sqrt(variance(rate, g) + noise**2)

    values = np.random.default_rng(0).normal(*moments(1.2), (size, ROWS, 2)).T
    seen = isb.Observations(
        TIMES.repeat(ROWS),
        values.reshape(-1, size).astype("f4"),
        likelihood=isb.likelihoods.Gaussian(noise) if noise else None,
    )
    runs, package = [], estimation.estimate_of
    monkeypatch.setattr(
        estimation, "estimate_of", lambda run, arm: runs.append(run) or package(run, arm)
    )
    ends = isb.Free(size), isb.Free(size)
    bridge = isb.fit(
        isb.BridgeModel(*ends, seen, time_span=(0, 1), dynamics=law, num_steps=8), **FIT
    )

    logs = np.linspace(-1, 1, 401)
    table = [stats.norm.logpdf(values.T, *moments(math.exp(u))).sum() - 2 * u**2 for u in logs]
    weights = np.exp(table - np.max(table))
    mean = np.average(logs, weights=weights)
    deviation = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    return bridge, runs[-1].target.parts[0], (bridge.posterior["rate"].log() - mean) / deviation


@pytest.mark.parametrize(
    ("size", "g", "noise"), [(1, 0.6, 0.2), (2, 0.6, 0.3), (2, 0.6, 0), (2, 1e-3, 0.3), (3, 0.6, 1)]
)
def test_a_lattice_or_sampled_particles_give_the_exact_posterior(monkeypatch, size, g, noise):
    bridge, estimator, z = fit_decay(monkeypatch, size, g, noise)
    assert estimator.method is (Method.LATTICE if size < 3 else Method.SHARED)
    close([z.mean(), z.std()], [0, 1], 0.25)
    assert "posterior not converged" not in bridge.summary(num_samples=100).causes


@pytest.mark.parametrize("size", [2, 4])
def test_readings_too_sharp_for_particles_get_a_kernel_estimate_and_a_warning(monkeypatch, size):
    bridge, estimator, z = fit_decay(monkeypatch, size, 0.6, 0.02)
    assert estimator.smoothed
    assert abs(z.mean()) < 1.5
    assert 0.7 < z.std() < 1.5
    assert any("too many particles" in text for text in bridge.summary(num_samples=100).warnings)


def test_states_that_particles_cannot_cover_keep_the_synthetic_likelihood(monkeypatch):
    bridge, estimator, z = fit_decay(monkeypatch, 4, 0.3, 0)
    assert estimator.method is Method.SURROGATE
    assert abs(z.mean()) < 1.5
    assert 0.8 < z.std() < 2
    assert "cautious" in " ".join(bridge.summary(num_samples=100).notes)
