"""Ordinary Pyro programs mean what they say, and those that cannot be used are refused."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample

import pyro_isb as isb
from benchmarks import calibration
from benchmarks.simulated import resting_types, snapshot_model
from pyro_isb.likelihoods import Gaussian, NegativeBinomial, StudentT
from tests.support import QUICK, close, normal, small_model

LEARN = {"seed": 0, "progress": False, "iterations": 0, "warm_start_steps": 1}
TIMES = [0.0, 0.5, 1.0]


def decaying(program, rate=1.0):
    """From 3, so that the forecast at time 2 is 0.41 for the rate one."""
    clouds = [math.exp(-rate * t) * (3 + 0.2 * torch.randn(200, 1)) for t in TIMES]
    return snapshot_model(TIMES, clouds, dynamics=program, num_steps=10)


def forecast(bridge):
    return bridge.forecast(500, times=[2], seed=0).mean()


def with_prior(prior):
    def program():
        rate = pyro.sample("rate", prior)
        return isb.Dynamics(lambda x, t: -rate * x, 0.02)

    return program


def seen_through(likelihood, program, **options):
    times = torch.tensor(TIMES).repeat_interleave(60)
    values = 3 * (-times[:, None]).exp() + 0.3 * torch.randn(180, 1)
    seen = isb.Observations(times, values, likelihood=likelihood, **options)
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=program, num_steps=10)


def from_three():
    rate = pyro.sample("rate", dist.LogNormal(-1.0, 1.0))
    return isb.Dynamics(lambda x, t: -rate * x, 0.02, initial=[3.0])


def test_a_pyro_sample_that_is_first_read_in_the_drift_is_a_constant():
    class Decay(PyroModule):
        @PyroSample
        def rate(self):
            return dist.LogNormal(-1.0, 1.0)

        def forward(self):
            return isb.Dynamics(lambda x, t: -self.rate * x, 0.02)

    bridge = isb.fit(decaying(Decay()), **LEARN)
    close(bridge.posterior["rate"].mean(), 1, 0.03)
    close(forecast(bridge), 0.41, 0.02)


def test_a_bayesian_module_is_a_drift():
    layer = PyroModule[torch.nn.Linear](1, 1, bias=False)
    layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))
    bridge = isb.fit(decaying(lambda: isb.Dynamics(lambda x, t: layer(x), 0.02)), **LEARN)
    close(bridge.posterior["weight"].mean(), -1, 0.03)
    close(forecast(bridge), 0.41, 0.02)


@pytest.mark.parametrize("late", [False, True])
def test_a_bridge_keeps_its_parameters_whatever_happens_to_the_store(late):
    def program():
        def rate():
            return pyro.param("rate", torch.tensor(2.0), constraint=dist.constraints.positive)

        early = None if late else rate()
        return isb.Dynamics(lambda x, t: -(rate() if late else early) * x, 0.02)

    bridge = isb.fit(decaying(program), **LEARN)
    expected = forecast(bridge)
    close(expected, 0.41, 0.02)
    close(forecast(isb.fit(decaying(program, 0.5), **LEARN)), 1.1, 0.05)
    assert forecast(bridge) == expected
    pyro.clear_param_store()
    assert forecast(bridge) == expected
    assert not list(pyro.get_param_store().keys())


def test_observed_sites_of_the_dynamics_obey_masks_and_scales():
    def program():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        each, values = dist.Normal(level, 1.0).expand([2]), torch.tensor([2.0, 50.0])
        with pyro.poutine.mask(mask=False):
            pyro.sample("masked", each, obs=values)
        pyro.sample("partly", each, obs=values, obs_mask=torch.tensor([True, False]))
        with pyro.poutine.scale(scale=torch.tensor([2.0, 1e-9])):
            pyro.sample("scaled", each, obs=values)
        return isb.Dynamics(lambda x, t: -x, 0.02)

    draws = isb.fit(decaying(program), **LEARN).posterior["level"]
    close(torch.stack([draws.mean(), draws.std()]), [1.5, 0.5], 0.1)


def test_an_earlier_bridge_does_not_lend_its_posterior():
    program = with_prior(dist.LogNormal(-1.0, 1.0))
    old = isb.fit(decaying(program), **LEARN)
    new = isb.fit(decaying(program, 0.5), initial_drift=old, **QUICK | {"dynamics_steps": 100})
    close(new.posterior["rate"].mean(), 0.5, 0.03)


def test_the_instrument_and_the_dynamics_have_one_posterior():
    def instrument(x, y=None):
        with pyro.plate("entries", 1), pyro.poutine.scale(scale=1.0):
            sigma = isb.constant("sigma", dist.HalfNormal(1.0))
            return pyro.sample("y", dist.Normal(x, sigma), obs=y)

    model = seen_through(instrument, from_three)
    bridge, seen = isb.fit(model, **LEARN), model.observations[0]
    rates, sigmas = torch.meshgrid(
        torch.linspace(0.8, 1.2, 81), torch.linspace(0.2, 0.4, 81), indexing="ij"
    )
    means = 3 * (-rates[..., None] * seen.times.float()).exp()
    joint = dist.Normal(means, sigmas[..., None]).log_prob(seen.values[:, 0]).sum(2)
    joint += dist.LogNormal(-1.0, 1.0).log_prob(rates) + dist.HalfNormal(1.0).log_prob(sigmas)
    weights = joint.flatten().softmax(0)
    for name, values in (("rate", rates.flatten()), ("sigma", sigmas.flatten())):
        mean, draws = weights @ values, bridge.posterior[name]
        deviation = (weights @ (values - mean) ** 2).sqrt()
        close(torch.stack([draws.mean() - mean, draws.std()]) / deviation, [0, 1], 0.2)
    close(bridge.log_evidence, joint.logsumexp((0, 1)) + math.log(0.005 * 0.0025), 0.3)
    sites = pyro.poutine.trace(model).get_trace().nodes
    assert sites["sigma"]["value"].shape == ()
    close(sites["y_obs_10"]["fn"].base_dist.scale, sites["sigma"]["value"], 0)


def test_a_likelihoods_parameters_are_learned_with_the_dynamics():
    noise = Gaussian(1.0, learn=True)
    bridge = isb.fit(seen_through(noise, from_three), learn_likelihood=True, **LEARN)
    close(noise.scale, 0.3, 0.04)
    close(bridge.posterior["rate"].mean(), 1, 0.07)


def test_priors_in_ready_likelihoods_are_constants_named_after_their_observations():
    wide = dist.LogNormal(0.0, 1.0)
    sets = [
        isb.Observations([0.5], [[1.0]], likelihood=StudentT(wide, wide), name="probe"),
        isb.Observations([0.5], [[1.0]], likelihood=NegativeBinomial(1.0, wide)),
    ]
    sites = pyro.poutine.trace(isb.BridgeModel(normal([0.0]), None, sets)).get_trace().nodes
    assert {"probe_df", "probe_scale", "concentration"} <= sites.keys()


def test_a_plain_site_of_a_likelihood_is_named_in_the_summary_and_in_a_clash():
    def instrument(name):
        def program(x, y=None):
            sigma = pyro.sample(name, dist.HalfNormal(1.0)).unsqueeze(-1)
            return pyro.sample("y", dist.Normal(x, sigma).to_event(1), obs=y)

        return program

    seen = isb.Observations([0.5] * 30, torch.randn(30, 1), likelihood=instrument("sigma"))
    model = isb.BridgeModel(normal([0.0]), normal([0.0]), seen, diffusion=0.5, num_steps=6)
    bridge = isb.fit(model, **LEARN)
    assert "draws sigma anew for each row" in str(bridge.summary(num_samples=100))
    with pytest.warns(UserWarning, match=r"isb.constant\('rate'"):
        seen_through(instrument("rate"), from_three)


def test_dynamics_that_miss_the_snapshots_and_a_sampler_that_is_cut_short_say_so():
    model = decaying(
        lambda: isb.Dynamics(lambda x, t: pyro.sample("up", dist.LogNormal(1.0, 0.01)) * x, 0.02)
    )
    assert "dynamics miss the data" in isb.fit(model, **LEARN).summary(num_samples=400).causes

    def many():
        rates = pyro.sample("rates", dist.Normal(0.0, 3.0).expand([24]).to_event(1))
        pyro.factor("ring", -1e3 * (rates.square().sum() - 1) ** 2)
        return isb.Dynamics(lambda x, t: -x, 0.02)

    summary = isb.fit(decaying(many), dynamics_steps=5, **LEARN).summary(num_samples=100)
    assert "posterior not converged" in summary.causes
    assert "do not determine" not in str(summary)


@pytest.mark.parametrize("declared", [True, False], ids=["breaks", "no breaks"])
def test_doses_and_their_unknown_onset_are_found(declared):
    options = LEARN | {"dynamics_steps": 100}
    found = isb.fit(calibration.infusions(declared), **options).posterior
    close(torch.stack([found["ke"].mean() / 0.15, found["V"].mean() / 20]), 1, 0.02)
    onset = isb.fit(calibration.unknown_onset(declared), **options).posterior["onset"]
    assert abs(onset.mean() - 10) < 3.5 * onset.std() < 0.4


@pytest.mark.parametrize(("individuals", "count"), [(1, 6), (30, 3)], ids=["series", "population"])
def test_true_constants_fall_evenly_within_their_posteriors(individuals, count):
    ranks = torch.cat(
        [calibration.ranks(k, individuals, count, dynamics_steps=100) for k in range(8)]
    )
    assert ((ranks - 0.5).abs() < 0.45).float().mean() >= 0.75
    close(ranks.std(), 12**-0.5, 0.08)  # which is smaller if the posteriors are too wide


def test_a_forecast_follows_the_growth():
    clouds = resting_types(count=400, times=range(3))
    model = snapshot_model(
        range(3), clouds, diffusion=0.1, growth=lambda x, t: 0.9 * (x[:, 0] > 0), num_steps=8
    )
    odds = (share := (clouds[-1][:, 0] > 0).float().mean()) / (1 - share) * math.exp(1.8)
    found = isb.fit(model, **LEARN).forecast(4000, times=[4], seed=0)[0, :, 0]
    close((found > 0).float().mean(), odds / (1 + odds), 0.03)


def twice(x, y=None):
    return pyro.sample(
        "y", dist.Normal(x, isb.constant("rate", dist.Gamma(2.0, 2.0))).to_event(1), obs=y
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: decaying(with_prior(dist.Gamma(0.001, 0.001))), "prior of 'rate' .Gamma. cannot"),
        (lambda: decaying(with_prior(dist.InverseGamma(0.001, 0.001))), "prior of 'rate'"),
        (lambda: decaying(with_prior(dist.Delta(torch.tensor(1.0)))), "prior of 'rate' .Delta."),
        (
            lambda: decaying(with_prior(dist.ImproperUniform(dist.constraints.real, (), ()))),
            "prior of 'rate'",
        ),
        (
            lambda: decaying(with_prior(dist.Normal(pyro.param("m", torch.ones(())), 1.0))),
            "'rate' depends on a pyro.param",
        ),
        (lambda: seen_through(twice, from_three), "'rate' has two different priors"),
        (lambda: seen_through(Gaussian(dist.Poisson(2.0)), None), "'scale' is discrete"),
        (lambda: Gaussian(dist.Normal(0.0, 1.0)), "`scale` must be positive"),
        (lambda: isb.constant("noise", 0.5), "'noise' needs a name and a distribution"),
        (lambda: decaying(from_three), "`initial` is given, and `dynamics` returns"),
        (
            lambda: seen_through(None, lambda: isb.Dynamics(initial=[1.0, 2.0])),
            "`initial` of `dynamics`",
        ),
        (lambda: decaying(lambda: isb.Dynamics(breaks="noon")), "`breaks` of `dynamics`"),
        (lambda: isb.fit(decaying(None), posterior="nuts"), "`posterior` must be 'smc' or"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_diffusion_that_seems_to_take_the_state_warns():
    with pytest.warns(UserWarning, match=r"diffusion\(x, t\)"):
        small_model(diffusion=lambda x: 0.6 * x)


def test_free_ends_take_the_span_of_the_observations():
    for times, span in (([1871, 1970], (1871, 1970)), ([0.2, 0.7], (0, 1))):
        seen = isb.Observations(times, [1.0, 2.0])
        assert isb.BridgeModel(isb.Free(1), isb.Free(1), seen).time_span == span
