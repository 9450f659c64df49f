"""Fits against bridges that are known exactly."""

import math

import ot
import pytest
import torch

import pyro_isb as isb
from tests.support import close, normal


def assert_gaussian_bridge(bridge, shift, tolerance, noise=1.0, weight=0.5, bridge_variance=0.25):
    """Compare with the bridge from N(0, I) to N(shift, I) whose coupling has that noise."""
    start, middle, end = bridge.sample(30_000, times=[0, 0.5, 1], seed=0)
    covariance = (math.sqrt(noise**2 + 4) - noise) / 2
    close(middle.mean(0), weight * torch.tensor(shift), tolerance)
    close(end.mean(0), shift, tolerance)
    close(middle.var(0), 2 * weight**2 * (1 + covariance) + bridge_variance, tolerance)
    close(end.var(0), 1, tolerance)
    close((start * (end - end.mean(0))).mean(0), covariance, tolerance)


def gaussians(shift, **options):
    return isb.BridgeModel(
        normal([0.0] * len(shift)), normal(shift), **{"diffusion": 1.0} | options
    )


def test_the_default_fit_is_the_gaussian_bridge():
    shift = [10.0, 0.0]
    assert_gaussian_bridge(isb.fit(gaussians(shift), seed=0, progress=False), shift, 0.05)


@pytest.mark.parametrize("loss", ["exact", "paper"])
def test_mean_matching_alone_is_ipfp(loss):
    options = {"initial_drift": "zero", "iterations": 4, "keep": "last", "steps": 100}
    model = gaussians([2.0], num_steps=50)
    bridge = isb.fit(model, seed=0, progress=False, loss=loss, num_particles=5000, **options)
    assert_gaussian_bridge(bridge, [2.0], 0.09)  # seeds scatter by 0.04


def test_an_ornstein_uhlenbeck_reference_gives_its_own_closed_form():
    bridge = isb.fit(
        gaussians([10.0, 0.0], reference_drift=lambda x, t: -x), seed=0, progress=False
    )
    weight = math.sinh(0.5) / math.sinh(1)
    assert_gaussian_bridge(bridge, [10.0, 0.0], 0.05, math.sinh(1), weight, math.tanh(0.5) / 2)


def test_a_nonlinear_reference_agrees_with_sinkhorn_on_a_lattice():
    def drift(x, t):
        return 2 * torch.sin(2 * x)

    lattice = torch.linspace(-6, 6, 400, dtype=torch.float64)
    step = (-((lattice - (lattice + drift(lattice, 0) / 50)[:, None]) ** 2) * 25).softmax(1)
    half, ends = torch.linalg.matrix_power(step, 25), (-(lattice**2) / 2).softmax(0)
    plan = ot.sinkhorn(ends, ends, -(half @ half).clamp_min(1e-200).log(), 1.0)
    exact = (((plan / (half @ half).clamp_min(1e-200)) @ half.T) * half).sum(0)

    model = gaussians([0.0], reference_drift=drift, num_steps=50)
    middle = isb.fit(model, seed=0, progress=False).sample(20_000, times=[0.5], seed=0).double()
    brownian = math.exp(-2 * 1.059)
    assert abs(exact @ (2 * lattice).cos() - brownian) > 0.1  # so the drift matters
    close((2 * middle).cos().mean(), exact @ (2 * lattice).cos(), 0.04)
    close(middle.square().mean(), exact @ lattice**2, 0.08)


@pytest.mark.parametrize("diffusion", [1.0, 0.5])
def test_fifty_dimensions_keep_their_variance(diffusion):
    model = gaussians([1.0] * 50, diffusion=diffusion, num_steps=40)
    bridge = isb.fit(model, seed=0, progress=False, iterations=0, warm_start_steps=300)
    middle, end = bridge.sample(8000, times=[0.5, 1], seed=0)
    close(middle.var(0), 0.5 + math.sqrt(diffusion**4 + 4) / 4, 0.1)
    close(end.var(0), 1, 0.1)
