"""Pyro's own tools on `generative()` and on the model itself, against closed forms."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoNormal, init_to_sample
from pyro.infer.inspect import get_model_relations
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam
from workflow import KINDS, Linear, nuts

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian
from tests.support import close, normal

VALUES = {"push": torch.tensor(0.6), "scale": torch.tensor(0.3)}
FREE = isb.Free(1), isb.Free(1)


def latents(trace):
    return {
        name: site["value"]
        for name, site in poutine.util.prune_subsample_sites(trace).nodes.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def log_joint(program, values):
    return poutine.trace(poutine.condition(program, values)).get_trace().log_prob_sum()


def exact_rows(kind, model):
    """Return the rows' mean and covariance. A track of states is conditioned on its first row."""
    mean, covariance = kind.moments(0.6, 0.3)
    if kind.are_states and kind.readings > 1:
        first = slice(None, None, kind.readings)
        gain = covariance[:, first] / np.diag(covariance)[first]
        mean = mean + gain @ (model.observations[0].values[first, 0].numpy() - mean[first])
        covariance = covariance - gain @ covariance[first]
    return mean, covariance


@pytest.mark.parametrize("name", KINDS)
def test_pyros_tools_give_the_right_result_for_each_kind_of_model(name):
    kind = KINDS[name]
    model = kind.model()
    program, (mean, covariance) = model.generative(), exact_rows(kind, model)

    # trace and condition: the density depends on each constant by more than its prior
    trace = poutine.trace(poutine.condition(program, VALUES)).get_trace()
    values = VALUES | latents(trace)
    close(trace.nodes["y_obs"]["value"], model.observations[0].values, 0)
    priors = {"push": dist.Normal(0.0, 1.0), "scale": dist.LogNormal(-1.0, 0.5)}
    for constant, prior in priors.items():
        moved = values | {constant: values[constant] + 0.2}
        change = prior.log_prob(moved[constant]) - prior.log_prob(values[constant])
        assert abs(log_joint(program, moved) - log_joint(program, values) - change) > 0.01

    # do has the effect of condition on all that follows
    others = {key: value for key, value in values.items() if key not in VALUES}
    done = poutine.trace(poutine.condition(poutine.do(program, VALUES), others)).get_trace()
    for item in (trace, done):
        item.compute_log_prob()
    close(done.nodes["y_obs"]["log_prob"], trace.nodes["y_obs"]["log_prob"], 1e-4)

    # Predictive, in both modes
    draws = {key: value.expand(4000) for key, value in VALUES.items()}
    rows = Predictive(program, draws, parallel=True)(predict=True)["y_obs"][..., 0]
    close(rows.mean(0), mean, 0.04)
    close(rows.T.cov(), covariance, 0.04 * covariance.max() ** 0.5 + 0.05 * covariance.max())
    few = {key: value[:10] for key, value in draws.items()}
    rows = Predictive(program, few, parallel=False)(predict=True)["y_obs"].reshape(10, -1)
    squares = (rows - torch.tensor(mean)) ** 2 / (torch.tensor(np.diag(covariance).copy()) + 1e-6)
    assert 0.4 < squares.mean() < 1.6

    # Inside a plate, each draw has the density that it has alone
    with pyro.plate("draws", 3, dim=-2):
        batched = poutine.trace(program).get_trace()
    batched.compute_log_prob()
    sites = poutine.util.prune_subsample_sites(batched).nodes.values()
    totals = sum(s["log_prob"].reshape(3, -1).sum(1) for s in sites if s["type"] == "sample")
    for k in range(3):
        alone = {
            key: value[k].reshape(values[key].shape) for key, value in latents(batched).items()
        }
        assert torch.isclose(log_joint(program, alone), totals[k], rtol=1e-3)

    # SVI with vectorised particles has the gradient that it has with a loop over them
    guide, gradients = AutoNormal(program, init_loc_fn=init_to_sample, init_scale=1e-5), []
    guide()
    for flag in (True, False):
        guide.zero_grad()
        Trace_ELBO(2, vectorize_particles=flag).loss_and_grads(program, guide)
        gradients.append(torch.stack([guide.locs.push.grad, guide.locs.scale.grad]))
    assert torch.allclose(*gradients, rtol=1e-2, atol=1e-2)
    assert gradients[0].abs().min() > 1e-3

    # NUTS's potential is the same density, with the Jacobian of the log of `scale`
    _, potential, transforms, _ = initialize_model(program)
    reals = {key: transforms[key](value) for key, value in values.items()}
    assert torch.isclose(-potential(reals), log_joint(program, values) + reals["scale"], rtol=1e-4)

    # render_model
    parents = get_model_relations(program)["sample_sample"]
    assert {"own" if kind.effect else "push", "scale"} <= set(parents["y_obs"])
    assert "rows_obs" in pyro.render_model(program).source


@pytest.mark.parametrize("name", KINDS)
def test_fit_agrees_with_the_closed_form(name):
    model = KINDS[name].model()
    bridge = isb.fit(model, seed=0, progress=False, iterations=0, warm_start_steps=20)
    assert KINDS[name].miss(model, bridge.posterior) < 0.3


def test_nuts_agrees_with_the_closed_form():
    kind = Linear(1, 3, diffusion=0.0)
    model = kind.model(num_steps=1)
    assert kind.miss(model, nuts(model, 0, draws=150, warm_up=50)) < 0.4


def test_the_density_of_states_is_that_of_their_transitions():
    kind = KINDS["tracks of states"]
    model = kind.model(num_steps=1)
    values = model.observations[0].values[:, 0].double().numpy()
    fixed = poutine.condition(model.generative(), VALUES)
    with pyro.plate("draws", 20_000, dim=-2):
        site = poutine.trace(fixed).get_trace().nodes["y_obs"]
    total = (site["fn"].log_prob(site["value"]).logsumexp(0) - math.log(20_000)).sum()
    close(total, kind.log_likelihood(values, 0.6, 0.3), 0.15)


def two_rates():
    rates = pyro.sample("rates", dist.LogNormal(torch.zeros(2), 0.3).to_event(1))
    start = pyro.sample("start", dist.Beta(rates[0], 1.0))
    return isb.Dynamics(lambda x, t: -rates[1] * x, 0.0, initial=[start, 2 * start])


def series(likelihood, dynamics=two_rates, size=2):
    seen = isb.Observations(
        [1.0], torch.ones(1, size), likelihood=likelihood, pooling=isb.pooling.Product()
    )
    return isb.BridgeModel(isb.Free(size), isb.Free(size), seen, dynamics=dynamics, num_steps=4)


@pytest.mark.parametrize("is_generative", [False, True])
@pytest.mark.parametrize("count", [2, 5])
def test_each_parallel_draw_has_its_own_constants(is_generative, count):
    model = series(Gaussian(1e-4))
    program = model.generative() if is_generative else model
    draws = Predictive(program, num_samples=count, parallel=True)(predict=True)
    rows = next(value for name, value in draws.items() if name.startswith("y_obs"))
    ends = draws["start"].flatten() * (-draws["rates"].reshape(count, 2)[:, 1]).exp()
    close(rows.reshape(count, 2), ends[:, None] * torch.tensor([1, 2]), 1e-3)
    assert len(draws["start"].unique()) == count


@pytest.mark.parametrize("is_generative", [False, True])
@pytest.mark.parametrize("handler", [pyro.condition, pyro.do])
def test_an_instruments_constant_can_be_set(is_generative, handler):
    model = series(Gaussian(dist.LogNormal(-2.0, 0.1)))
    program = model.generative() if is_generative else model
    fixed = {"rates": torch.ones(2), "start": torch.tensor(0.5)}
    for noise in (0.001, 5.0):
        given = handler(program, data=fixed | {"scale": torch.tensor(noise)})
        draws = Predictive(given, num_samples=500, parallel=True)(predict=True)
        rows = next(value for name, value in draws.items() if name.startswith("y_obs"))
        close(rows.std(0) / noise, 1, 0.12)


def test_a_likelihood_that_is_conditioned_keeps_that_value():
    def instrument(x, y=None):
        noise = isb.constant("noise", dist.LogNormal(-2.0, 0.1))
        return pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)

    model = series(pyro.condition(instrument, {"noise": torch.tensor(5.0)}))
    assert list(model.prior.centres) == ["rates", "start"]
    draws = Predictive(model.generative(), num_samples=500, parallel=True)(predict=True)
    close(draws["y_obs"].std(0), 5, 0.6)


@pytest.mark.parametrize("diffusion", [0.0, [0.0, 0.3]])
def test_the_models_states_without_noise_follow_from_the_constants(diffusion):
    def pushed():
        push = pyro.sample("push", dist.Normal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: push + 0 * x, diffusion, initial=[0.0, 0.0])

    seen = isb.Observations([1.0], [[2.0]], likelihood=Gaussian(0.5, transform=[[1.0, 0.0]]))
    model = isb.BridgeModel(isb.Free(2), isb.Free(2), seen, dynamics=pushed, num_steps=2)
    assert {"x_0", "x_1", "x_2", "y_obs_2"} <= poutine.trace(model).get_trace().nodes.keys()
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(32, vectorize_particles=True))
    for _ in range(100):
        svi.step()
    close(guide.locs.push, 2 / 1.25, 0.1)
    close(guide.scales.push, 0.2**0.5, 0.1)


def test_reparam_and_enumeration_reach_the_sites():
    def sometimes_wrong(x, y=None):
        is_wrong = pyro.sample("is_wrong", dist.Bernoulli(0.2))
        return pyro.sample("y", dist.Normal(x[..., 0], 0.1 + 2 * is_wrong), obs=y)

    def still():
        with isb.each_individual():
            place = pyro.sample("place", dist.Normal(3.0, 2.0))
        return isb.Dynamics(None, 0.0, initial=place[:, None])

    seen = isb.Observations([0.5, 0.5], [3.0, 1.0], likelihood=sometimes_wrong)
    program = isb.BridgeModel(*FREE, seen, dynamics=still, num_steps=2).generative()
    decentred = poutine.reparam(program, {"place": LocScaleReparam(0.0)})
    fixed = poutine.condition(decentred, {"place_decentered": torch.tensor([0.0, -0.5])})
    close(fixed()[:, 0], [3.0, 2.0], 1e-6)
    fixed = poutine.condition(program, {"place": torch.tensor([3.0, 2.0])})
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(config_enumerate(fixed), lambda: None)
    readings = dist.Normal(torch.tensor([[3.0], [2.0]]), torch.tensor([0.1, 2.1]))
    densities = readings.log_prob(torch.tensor([[3.0], [1.0]])).exp() @ torch.tensor([0.8, 0.2])
    prior = dist.Normal(3.0, 2.0).log_prob(torch.tensor([3.0, 2.0]))
    close(-loss, densities.log().sum() + prior.sum(), 1e-4)


def test_a_start_of_samples_has_their_mean_and_covariance():
    points = torch.randn(60, 2) @ torch.tensor([[1.0, 0.8], [0.0, 0.4]])
    seen = isb.Observations([1.0] * 2, torch.ones(2, 2), likelihood=Gaussian(1.0))
    model = isb.BridgeModel(points, isb.Free(2), seen, diffusion=1.0, num_steps=2)
    start = poutine.trace(model.generative()).get_trace().nodes["x_0"]["fn"]
    grid = torch.cartesian_prod(*[torch.linspace(-6, 6, 121)] * 2)
    masses = start.log_prob(grid).exp() / 100
    close(masses.sum(), 1, 1e-3)
    close(grid.T.cov(aweights=masses, correction=0), points.T.cov(correction=0), 1e-3)


def test_a_learned_break_leaves_the_noise_its_shape():
    def switched():
        onset = pyro.sample("onset", dist.Uniform(0.0, 1.0))
        return isb.Dynamics(lambda x, t: (t > onset) + 0 * x, 1e-4, initial=[0.0], breaks=[onset])

    program = series(Gaussian(1e-4), switched, 1).generative()
    for parallel in (False, True):
        draws = Predictive(program, num_samples=20, parallel=parallel)(predict=True)
        close(draws["y_obs"].flatten(), 1 - draws["onset"].flatten(), 2e-3)


def test_a_branch_on_a_constant_is_refused_inside_a_plate():
    def branching():
        rate = pyro.sample("rate", dist.Normal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: x if rate > 0 else -x, 0.1, initial=[1.0])

    program = series(Gaussian(0.1), branching, 1).generative()
    with pytest.raises(ValueError, match=r"if rate > 0.*parallel=False"):
        Predictive(program, num_samples=3, parallel=True)()
    assert Predictive(program, num_samples=3)()["rate"].numel() == 3


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"terminal": torch.ones(3, 1)}, "terminal"),
        ({"initial": isb.Free(1)}, "initial"),
        ({"growth": "learn"}, "growth"),
        ({"memory": 1.0}, "memory"),
        ({"diffusion": None}, "dynamics"),
        ({"diffusion": None, "dynamics": "linear"}, "dynamics"),
        ({"observations": ()}, "observations"),
        ({"observations": isb.Observations([1.0], [[math.nan]])}, "observations"),
        (
            {"observations": isb.Observations([1], [[1]], pooling=isb.pooling.NearestSum())},
            "pooling",
        ),
        ({"diffusion": 0.0}, "diffusion"),
    ],
)
def test_what_is_no_generative_model_is_refused_by_name(changes, name):
    seen = isb.Observations([1.0] * 3, torch.randn(3, 1))
    usual = {"initial": normal([0.0]), "terminal": isb.Free(1), "observations": seen}
    model = isb.BridgeModel(**usual | {"diffusion": 1.0, "num_steps": 2} | changes)
    with pytest.raises(ValueError, match=f"generative.*`{name}`"):
        model.generative()()


@pytest.mark.parametrize("rate", [0.5, 5.2, 40.0])
def test_an_ode_is_solved_right_far_out_in_its_priors_tail(rate):
    """At the rate 5.2, Runge-Kutta steps of 0.5 decay as slowly as the rate 0.5 does."""

    def decay():
        own = pyro.sample("rate", dist.LogNormal(-0.7, 0.2))
        return isb.Dynamics(lambda x, t: -own * x, diffusion=0.0, initial=[10.0])

    times, seen = torch.tensor([0.5, 1.0, 2.0]), isb.likelihoods.Gaussian(0.3)
    rows = isb.Observations(times, torch.zeros(3, 1), likelihood=seen)
    model = isb.BridgeModel(
        isb.Free(1), isb.Free(1), rows, time_span=(0, 2), dynamics=decay, num_steps=4
    )
    states = pyro.condition(model.generative(), {"rate": torch.tensor(rate)})()
    assert torch.allclose(states[:, 0], 10 * (-rate * times).exp(), atol=1e-3)
