"""Stiff equations, forced drifts, close readings, and models that do not fit their data."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks import untuned
from tests.support import close, small_model

FIT = {"seed": 0, "progress": False}


def series(times, values, noise, dynamics, size=1, **options):
    likelihood = isb.likelihoods.Gaussian(noise, transform=torch.eye(size)[:1])
    values = torch.as_tensor(values).float().view(-1, 1)
    seen = isb.Observations(times, values, likelihood=likelihood, pooling=isb.pooling.Product())
    return isb.BridgeModel(isb.Free(size), isb.Free(size), seen, dynamics=dynamics, **options)


def test_a_drift_that_reads_the_time_through_numpy_is_followed():
    def forced():
        gain = pyro.sample("gain", dist.LogNormal(0.0, 1.0))
        return isb.Dynamics(
            lambda x, t: gain * np.interp(t, [0, 1], [0, 1]) + 0 * x, 0.0, initial=[0.0]
        )

    times = torch.linspace(0, 1, 11)
    bridge = isb.fit(series(times, times**2, 0.02, forced), **FIT)
    close(bridge.posterior["gain"].mean(), 2.0, 0.01)
    close(bridge.posterior["gain"].std(), 0.04 / times.square().norm(), 0.004)


def test_rates_too_fast_for_the_data_to_see_keep_their_prior():
    def settling():
        rate = pyro.sample("rate", dist.LogNormal(6.0, 1.5))
        return isb.Dynamics(lambda x, t: rate * (1 - x**3), 0.0, initial=[0.0])

    bridge = isb.fit(series([1.0, 2, 3], [1.0, 1, 1], 0.1, settling, time_span=(0, 3)), **FIT)
    levels = torch.tensor([0.05, 0.5, 0.95])
    close(bridge.posterior["rate"].log().quantile(levels), dist.Normal(6, 1.5).icdf(levels), 0.45)
    close(bridge.sample(times=[0.5], seed=0).quantile(levels), 1.0, 0.01)


def test_paths_between_the_grids_times_are_solved():
    def boluses():
        ke = pyro.sample("ke", dist.LogNormal(-2.0, 0.3))
        return isb.Dynamics(
            lambda x, t: 100.0 * ((t >= 101) & (t < 101.01)) - ke * x,
            0.0,
            initial=[0.0],
            breaks=[101, 101.01],
        )

    times = torch.tensor([105.0, 110, 120])
    model = series(times, (-0.1 * (times - 101)).exp(), 0.01, boluses, time_span=(0, 240))
    paths = isb.fit(model, **FIT).sample(times=[100.9, 101.5], seed=0)
    close(paths.mean((1, 2)), [0.0, math.exp(-0.05)], 0.01)


def test_a_track_follows_its_drift_between_readings():
    seen = isb.Observations([0.0, 1.0] * 3, torch.ones(6, 1), individuals=list("aabbcc"))
    dynamics = isb.Dynamics(lambda x, t: -10 * x, 1.0)
    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=lambda: dynamics)
    bridge = isb.fit(model, **FIT, iterations=0, warm_start_steps=20)
    paths = bridge.paths_of("a", 4000, times=[0.033, 0.5], seed=0)[..., 0]
    close(paths.mean(1), [math.exp(-0.33), 1 / math.cosh(5)], 0.015)
    close(paths[1].std(), math.sqrt(math.tanh(5) / 20), 0.012)


def test_fixes_one_second_apart_in_a_long_study_have_paths():
    torch.manual_seed(0)
    times = np.array([0, 100, 200, 200 + 1 / 86400, 300, 400])
    x = (torch.tensor(np.diff(times, prepend=0)).sqrt() * torch.randn(8, 6)).cumsum(1).float()
    seen = isb.Observations(np.tile(times, 8), x.view(-1, 1), individuals=np.repeat(range(8), 6))
    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics="brownian")
    bridge = isb.fit(model, **FIT, iterations=0, warm_start_steps=20)
    close(bridge.paths_of(0, 500, times=times, seed=0).mean((1, 2)), x[0], 0.02)


def test_two_assays_at_one_time_are_two_readings():
    ruler = isb.likelihoods.Gaussian(0.2)
    rows = [1.0, 1.0, 2.0], [[0.8], [1.2], [2.0]]
    seen = isb.Observations(*rows, likelihood=ruler, individuals=list("aaa"))
    dynamics = isb.Dynamics(diffusion=10.0, initial=[0.0])
    model = isb.BridgeModel(
        isb.Free(1), isb.Free(1), seen, time_span=(0, 2), dynamics=lambda: dynamics
    )
    bridge = isb.fit(model, **FIT, iterations=0, warm_start_steps=20)
    x = bridge.paths_of("a", 2000, times=[1.0], seed=0)
    close([x.mean(), x.std()], [1.0, 0.2 / math.sqrt(2)], 0.015)


def test_snapshots_show_the_correlation_of_the_noise():
    def correlated():
        factor = pyro.sample("factor", dist.LKJCholesky(2, 1.0))
        return isb.Dynamics(diffusion=1.0, correlation=factor)

    torch.manual_seed(0)
    root = torch.tensor([[1, 0], [0.8, 0.6]])
    first, last = (
        0.3 * torch.randn(500, 2),
        0.3 * torch.randn(500, 2) + torch.randn(500, 2) @ root.T,
    )
    model = isb.BridgeModel(first, last, dynamics=correlated)
    found = isb.fit(model, **FIT, iterations=0, warm_start_steps=20).posterior["factor"][:, 1, 0]
    assert abs(found.mean() - 0.8) < 3 * found.std() < 0.15


@pytest.mark.parametrize("wave", [0.0, 0.5])
def test_a_line_through_a_wave_leaves_a_pattern_in_the_residuals(wave):
    def line():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: slope + 0 * x, 0.0, initial=[0.0])

    torch.manual_seed(0)
    times = torch.arange(100.0)
    values = 0.1 * times + wave * (times / 2).sin() + 0.2 * torch.randn(100)
    bridge = isb.fit(series(times, values, dist.LogNormal(-1.0, 1.0), line), **FIT)
    summary, misses = bridge.summary(), values - 0.1 * times
    assert list(summary.causes) == ["residuals have a pattern"] * bool(wave)
    (found,) = summary.table.residual_correlation
    close(found, np.corrcoef(misses[1:], misses[:-1])[0, 1], 0.05)
    assert len(isb.plot.residuals(bridge)[0].lines[0].get_xdata()) == 100


@pytest.mark.parametrize(
    ("network", "stage"),
    [(None, "the ensemble of mixtures"), (isb.nn.MLP([2]), "the training of the drifts")],
)
def test_a_fit_that_runs_out_of_time_returns_paths_and_says_what_was_cut(network, stage):
    limits = {"max_seconds": 1e-3, "warm_start_steps": 10**7}
    bridge = isb.fit(small_model(), **FIT, **limits, network=network)
    assert stage in bridge.summary().causes["out of time"]
    close(bridge.sample(500, times=[3.0], seed=0).mean(1), [[3.0, 0.0]], 0.2)


@pytest.mark.parametrize("seconds", [0, -1, math.nan])
def test_max_seconds_must_be_positive(seconds):
    with pytest.raises(ValueError, match="max_seconds"):
        isb.fit(small_model(), max_seconds=seconds)


def test_particles_that_an_outlier_depletes_do_not_overrule_the_kalman_filter(data_folder):
    fixes = pd.read_csv(data_folder / "series" / "seal.csv")
    bridge = isb.fit(untuned.seal(fixes), seed=7, progress=False)
    draws, evidence = untuned.seal_reference(fixes)
    close(bridge.log_evidence, evidence, 0.3)
    close(bridge.posterior["g"].log().mean(), draws["g"].mean(), 0.3 * draws["g"].std())
    assert "not checked by particles" in str(bridge.summary())
