"""The posterior of one series, against a Kalman filter and other references."""

import math

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks import series
from pyro_isb.likelihoods import Gaussian
from tests.support import close

FIT = {"seed": 0, "progress": False, "warm_start_steps": 20}
VALUES = series.relaxing_readings(20, 0)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "checkpoint"
    return isb.fit(series.long_series(VALUES, num_steps=38), checkpoint=path, **FIT), path


def test_constants_evidence_and_paths_agree_with_a_kalman_filter(fitted):
    bridge, (draws, evidence, means, deviations) = fitted[0], series.long_series_reference(VALUES)
    logs = [
        {k: np.log(np.asarray(v)) for k, v in part.items()} for part in (bridge.posterior, draws)
    ]
    assert series.disagreement(*logs) < 0.35
    close(bridge.log_evidence, evidence, 0.2)
    x = bridge.sample(times=range(20), seed=0)[..., 0]
    close((x.mean(1).numpy() - means) / deviations, 0, 0.2)
    close(x.std(1).numpy() / deviations, 1, 0.15)


@pytest.mark.parametrize("size", [20, 40], ids=["sampled", "laplace"])
def test_an_ode_in_tens_of_coordinates_has_the_exact_posterior_of_its_rate(size):
    """That is too many for the Kalman filter, and draws of the start's prior would all miss."""
    times, noise = torch.arange(6) / 4, 0.1

    def decay():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        start = dist.Normal(torch.full((size,), 3.0), 1.0)
        return isb.Dynamics(lambda x, t: -rate * x, 0.0, initial=start)

    values = (3 + torch.randn(size)) * (-times[:, None]).exp() + noise * torch.randn(6, size)
    logs = torch.linspace(-0.2, 0.2, 401).double()
    factors = (-logs.exp()[:, None, None] * times).exp()
    covariance = factors[..., None] * factors[..., None, :] + noise**2 * torch.eye(6)
    log_likelihood = dist.MultivariateNormal(3 * factors, covariance).log_prob(values.T).sum(1)
    weights = (log_likelihood - logs**2 / 2).softmax(0)
    mean = weights @ logs
    deviation = (weights @ (logs - mean) ** 2).sqrt()

    seen = isb.Observations(
        times, values, likelihood=Gaussian(noise), pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(isb.Free(size), isb.Free(size), seen, dynamics=decay, num_steps=5)
    z = (isb.fit(model, **FIT).posterior["rate"].log() - mean) / deviation
    close([z.mean(), z.std()], [0, 1], 0.25)


@pytest.mark.parametrize(("size", "noise", "collapses"), [(30, 0.5, True), (13, 8.0, False)])
def test_a_walk_with_no_constants_warns_if_its_filter_collapses(size, noise, collapses):
    values = (0.5 * torch.randn(6, size)).cumsum(0) + noise * torch.randn(6, size)
    seen = isb.Observations(
        torch.arange(6) / 4, values, likelihood=Gaussian(noise), pooling=isb.pooling.Product()
    )
    walk = isb.Dynamics(diffusion=1.0, initial=dist.Normal(torch.zeros(size), 0.5))
    model = isb.BridgeModel(
        isb.Free(size), isb.Free(size), seen, dynamics=lambda: walk, num_steps=5
    )
    summary = str(isb.fit(model, **FIT).summary(num_samples=100))
    assert ("its particles leave errors" in summary) == collapses


def test_a_guided_filter_that_takes_over_from_the_kalman_filter_smooths_between_readings():
    """With no constants, the particle filter is the final estimate. The readings are sharp."""

    def walk():
        return isb.Dynamics(diffusion=1.0, initial=dist.Normal(0.0, 1.0))

    model = series.series_model(range(20), VALUES, Gaussian(0.02), walk, 1, num_steps=38)
    x = isb.fit(model, **FIT).sample(times=np.arange(19) + 0.5, seed=0)[..., 0]
    y = torch.as_tensor(VALUES).flatten()
    close(x.mean(1), (y[1:] + y[:-1]) / 2, 0.08)
    close(x.std(1), 0.5, 0.06)


def test_a_series_is_saved_resumed_checked_exported_and_drawn(fitted, tmp_path):
    bridge, checkpoint = fitted
    bridge.save(tmp_path / "bridge")
    model = series.long_series(VALUES, num_steps=38)
    resumed = isb.fit(model, checkpoint=checkpoint, resume=True, **FIT)
    for other in (isb.load(tmp_path / "bridge", dynamics=series.relaxation), resumed):
        assert other.log_evidence == bridge.log_evidence
        for method, times in (("sample", [0.2, 7]), ("predict", [7]), ("forecast", [21])):
            assert torch.equal(
                *(getattr(b, method)(9, times=times, seed=0) for b in (other, bridge))
            )
    assert torch.equal(isb.load(tmp_path / "bridge").sample(9, seed=0), bridge.sample(9, seed=0))
    summary = bridge.summary()
    assert summary.warnings == []
    assert f"Log evidence {bridge.log_evidence:.2f}" in summary.notes[1]
    data = bridge.to_arviz(times=[3])
    close(data.posterior["scale"].to_numpy().ravel(), bridge.posterior["scale"], 0)
    assert float(az.rhat(data, var_names=["scale"])["scale"]) < 1.05
    assert data.sample_stats["log_evidence"].shape == (4,)
    x, scale = (torch.tensor(data.posterior[k].to_numpy()).ravel() for k in ("x", "scale"))
    pointwise = data.log_likelihood["y"].sel(row=3).to_numpy().ravel()
    close(pointwise, dist.Normal(x, scale).log_prob(torch.tensor(VALUES[3])), 1e-3)
    assert len(isb.plot.forecast(bridge, num_samples=50)) == 1


def test_each_path_is_seen_and_continued_under_its_own_constants(fitted):
    bridge = fitted[0]
    rate, noise, scale = (bridge.posterior[name] for name in ("rate", "noise", "scale"))
    x = bridge.sample(times=[19], seed=1)[0, :, 0]
    close(((bridge.predict(times=[19], seed=1)[0, :, 0] - x) / scale).std(), 1, 0.07)
    steps = bridge.forecast(times=[20], seed=1)[0, :, 0] - (-rate).exp() * x
    close((steps / noise / (-(-2 * rate).expm1() / (2 * rate)).sqrt()).std(), 1, 0.07)


def test_the_laplace_approximation_and_other_units_give_nearly_the_same(fitted):
    def program():
        rate, noise = (pyro.sample(name, dist.LogNormal(-1.0, 1.0)) for name in ("rate", "noise"))
        start = dist.Normal(1e4, 1500.0)
        return isb.Dynamics(lambda x, t: rate / 400 * (1e4 - x), 50 * noise, initial=start)

    noise = Gaussian(dist.LogNormal(math.log(1000) - 1, 1.0))
    model = series.series_model(400 * np.arange(20), 1e4 + 1000 * VALUES, noise, program, 1)
    bridge = isb.fit(model, posterior="laplace", **FIT)
    assert "Laplace approximation" in str(bridge.summary(num_samples=100))
    close(bridge.posterior["noise"].median() / fitted[0].posterior["noise"].median(), 1, 0.25)
    close(bridge.log_evidence + 20 * math.log(1000), fitted[0].log_evidence, 0.6)


def decay():
    rate = pyro.sample("rate", dist.Normal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: -(rate**2) * x, series.NO_NOISE, initial=[3.0])


def test_both_modes_are_kept_and_paths_without_noise_have_the_posteriors_width():
    times = torch.arange(1.0, 7) / 3
    values = 3 * (-times).exp() + 0.2 * torch.randn(6)
    model = series.series_model(times, values, Gaussian(0.2), decay, 1, time_span=(0, 2))
    bridge, rates = isb.fit(model, **FIT), torch.linspace(-3, 3, 6001)
    curves = 3 * (-(rates[:, None] ** 2) * times).exp()
    joint = dist.Normal(curves, 0.2).log_prob(values).sum(1) + dist.Normal(0, 1).log_prob(rates)
    truth = curves[dist.Categorical(logits=joint).sample((20_000,)), 2]
    found = {"x": bridge.sample(times=[1], seed=0)[0, :, 0]}
    assert series.disagreement(found, {"x": truth.numpy()}) < 0.3
    close((bridge.posterior["rate"] > 0).float().mean(), 0.5, 0.12)
    close(bridge.log_evidence, joint.logsumexp(0) + math.log(0.001), 0.2)
    assert "do not determine" not in str(bridge.summary(num_samples=100))


def test_very_many_readings_keep_their_times_and_are_filtered():
    values = series.relaxing_readings(260, 1)
    seen = isb.Observations(
        range(260), values, likelihood=Gaussian(0.5), pooling=isb.pooling.Product()
    )

    def program():
        noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: -0.2 * x, noise, initial=[values[0]])

    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=program)
    assert model.times.tolist() == list(range(260))
    bridge, logs = isb.fit(model, dynamics_steps=60, **FIT), np.linspace(-1, 1, 2001)
    steps = np.exp(2 * logs) * -math.expm1(-0.4) / 0.4
    joint = series.kalman(values, values[0], 0.0, math.exp(-0.2), steps, 0.5)
    joint = torch.tensor(joint + series.log_normal(logs, 0, 1))
    truth = np.exp(logs[dist.Categorical(logits=joint).sample((20_000,))])
    assert series.disagreement(bridge.posterior, {"noise": truth}) < 0.35
    close(bridge.log_evidence, joint.logsumexp(0) + math.log(0.001), 0.4)


def test_a_series_with_no_dynamics_and_a_sharp_instrument_is_a_random_walk():
    values = (0.5 * torch.randn(30, 2)).cumsum(0)
    bridge = isb.fit(
        series.series_model(range(30), values, Gaussian(0.01), None, 2), dynamics_steps=60, **FIT
    )
    close(
        bridge.posterior["diffusion"].median(0).values,
        values.diff(dim=0).square().mean(0).sqrt(),
        0.04,
    )
    close(bridge.sample(times=range(30), seed=0).mean(1), values, 0.005)
    assert bridge.summary(num_samples=500).warnings == []


def test_a_program_that_cannot_be_vectorised_runs_in_a_loop():
    def program():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        return isb.Dynamics(None, series.NO_NOISE, initial=[float(level)])

    model = series.series_model([0, 1, 2], [1.0, 2.0, 3.0], Gaussian(1.0), program, 1, num_steps=2)
    draws = isb.fit(model, dynamics_steps=100, **FIT).posterior["level"]
    close(torch.stack([draws.mean(), draws.std()]), [1.5, 0.5], 0.1)


def test_the_influenza_agrees_with_its_reference(data_folder):
    table = pd.read_csv(data_folder / "series/influenza.csv")
    bridge, (draws, evidence) = (
        isb.fit(series.influenza(table), **FIT),
        series.influenza_reference(table),
    )
    found = bridge.posterior | {"day 6": bridge.sample(times=[6], seed=0)[0, :, 1]}
    assert series.disagreement(found, draws) < 0.3
    close(bridge.log_evidence, evidence, 0.3)
    assert bridge.summary().warnings == []
