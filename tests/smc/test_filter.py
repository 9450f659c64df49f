import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from pyro_isb.errors import DivergenceError, FilterError, TooLargeError, WeightCollapseWarning
from tests.support import READINGS, close, kalman, linear_model, moments, normal

SYSTEMATIC = {"resampler": isb.SystematicResampler(), "num_particles": 20_000}


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"num_particles": 2000}, 0.08),
        (SYSTEMATIC, 0.03),
        (SYSTEMATIC | {"ess_threshold": 0.4}, 0.03),
        (SYSTEMATIC | {"proposal": "guided"}, 0.04),
        (SYSTEMATIC | {"proposal": "guided", "ess_threshold": 0.4}, 0.04),
    ],
)
def test_the_filter_and_smoother_agree_with_kalman(options, tolerance):
    result = isb.ParticleFilter(linear_model(), **options).run(seed=0)
    filtered, evidence, smoothed = kalman(result.times.tolist())
    close(moments(result.particles), filtered, tolerance)
    close(result.log_evidence, evidence, tolerance)
    close(moments(result.smooth(1000, seed=0)), smoothed, 0.07)
    assert result.observation_times.tolist() == list(READINGS)


def test_the_backward_filter_agrees_with_kalman_in_reverse():
    result = isb.ParticleFilter(linear_model(), direction="backward", **SYSTEMATIC).run(seed=0)
    filtered, evidence, _ = kalman(result.times.tolist()[::-1])
    close(moments(result.particles).flip(0), filtered, 0.03)
    close(result.log_evidence, evidence, 0.04)


def test_the_threshold_skips_resampling():
    result = isb.ParticleFilter(linear_model(), ess_threshold=0.4).run(seed=0)
    assert [update.resampled for update in result.updates] == (result.ess < 400).tolist()
    assert {update.resampled for update in result.updates} == {True, False}


def test_a_noise_factor_widens_a_gaussian():
    tempered = isb.ParticleFilter(linear_model(), noise_factor=3, num_particles=100).run(seed=0)
    wider = isb.ParticleFilter(linear_model(noise=1.5), num_particles=100).run(seed=0)
    close(tempered.ess, wider.ess, 0.05)


def test_two_sets_of_observations_act_like_their_union():
    def run(*sets):
        seen = [
            isb.Observations(
                [0.5] * len(y), y, likelihood=likelihood, pooling=isb.pooling.Product()
            )
            for y, likelihood in sets
        ]
        return isb.ParticleFilter(isb.BridgeModel(normal([0.0]), None, seen), num_particles=99).run(
            0
        )

    gaussian, nearly = isb.likelihoods.Gaussian(0.5), isb.likelihoods.StudentT(2000, 0.5)
    apart, together = run(([0.2], gaussian), ([0.6], nearly)), run(([0.2, 0.6], gaussian))
    close(apart.log_evidence, together.log_evidence, 0.01)
    close(apart.particles, together.particles, 0.02)


def test_the_gradient_of_the_evidence_agrees_with_kalman():
    parameters = torch.tensor([0.7, 0.8, 0.5], requires_grad=True)
    model = linear_model(*parameters)
    runs = [
        isb.ParticleFilter(model, num_particles=500).run(seed).log_evidence for seed in range(12)
    ]
    found = torch.stack(
        [torch.autograd.grad(run, parameters, retain_graph=True)[0] for run in runs]
    )
    (expected,) = torch.autograd.grad(kalman(model.times.tolist(), *parameters)[1], parameters)
    assert ((found.mean(0) - expected).abs() < 4 * found.std(0) / math.sqrt(12)).all()
    close(found.mean(0), expected, 0.1)


def test_gradient_ascent_recovers_the_noise():
    def program(x, y=None):
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        return pyro.sample("y", dist.Normal(x, scale).to_event(1), obs=y)

    readings = {k / 10: (0.5 + 0.3 * torch.randn(20)).tolist() for k in range(1, 11)}
    smc = isb.ParticleFilter(linear_model(noise=program, readings=readings), num_particles=100)
    optimiser = torch.optim.SGD([pyro.param("scale").unconstrained()], 0.002)
    for step in range(15):
        optimiser.zero_grad()
        (-smc.run(step).log_evidence).backward()
        optimiser.step()
    close(pyro.param("scale"), 0.3, 0.045)


@pytest.mark.parametrize("pooling", [isb.pooling.Product(), isb.pooling.Population()])
def test_the_guided_proposal_triples_the_ess_of_a_sharp_likelihood(pooling):
    seen = isb.Observations(
        [0.5], [[0.7, -0.4]], likelihood=isb.likelihoods.Gaussian(0.05), pooling=pooling
    )
    model = isb.BridgeModel(normal([0.0, 0.0], 0.5), observations=seen, diffusion=1.0)
    plain, guided = (isb.ParticleFilter(model, proposal=p).run(0) for p in ("bootstrap", "guided"))
    assert guided.ess > 10 * plain.ess
    close(guided.log_evidence, normal([0.0, 0.0], 0.7525**0.5).log_prob(seen.values[0]), 0.15)


def test_a_seed_fixes_the_run_and_spares_the_callers_generator():
    smc, before = isb.ParticleFilter(linear_model(), num_particles=50), torch.get_rng_state()
    assert torch.equal(smc.run(3).particles, smc.run(3).particles)
    assert not torch.equal(smc.run().particles, smc.run().particles)
    assert torch.equal(torch.get_rng_state(), before)


def window(x, y=None):
    return pyro.sample("y", dist.Uniform(x - 0.5, x + 0.5).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("values", "message"), [([0.0, 90.0], "row 1 of 'obs', at time 0.5"), ([-0.6, 0.6], "all zero")]
)
def test_an_inexplicable_observation_is_named(values, message):
    with pytest.raises(FilterError, match=message):
        isb.ParticleFilter(linear_model(noise=window, readings={0.5: values})).run(0)


def test_collapsed_weights_warn_and_min_ess_keeps_particles_apart():
    seen = isb.Observations([0.5], torch.randn(1, 300), likelihood=isb.likelihoods.Gaussian(0.3))
    model = isb.BridgeModel(normal([0.0] * 300), observations=seen, num_steps=2)
    with pytest.warns(WeightCollapseWarning, match="one particle"):
        result = isb.ParticleFilter(model, num_particles=200, min_ess=0.1).run(0)
    assert len(result.particles[1].unique(dim=0)) >= 20


def test_an_exploding_drift_is_reported():
    with pytest.raises(DivergenceError, match="no longer finite"):
        isb.ParticleFilter(linear_model(decay=1e9, readings={})).run(0)


def test_a_request_too_large_for_memory_is_refused_at_once():
    with pytest.raises(TooLargeError, match=r"GB.*`num_particles`"):
        isb.ParticleFilter(linear_model(), num_particles=10**12)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_each_step_has_one_mean_which_is_eulers_from_the_stored_particles(proposal):
    options = SYSTEMATIC | {"num_particles": 50, "proposal": proposal}
    result = isb.ParticleFilter(linear_model(), **options).run(0, keep_means=True)
    close(result.step_means, (1 - 0.7 / 20) * result.particles[:-1], 1e-6)
