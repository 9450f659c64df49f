"""A value outside a support has no density, and no part of a Pyro program is ignored."""

import math

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer.reparam import LocScaleReparam
from torch.distributions.transforms import AffineTransform, ExpTransform

import pyro_isb as isb
from pyro_isb._support.density import log_density
from pyro_isb._support.quantiles import from_normal
from pyro_isb.likelihoods.handlers import program_scope
from pyro_isb.model.sites import PriorDensity
from tests.support import QUICK, close, log_likelihoods, normal

FIT = {"seed": 0, "progress": False}
CONTINUOUS = [
    lambda a: dist.Normal(a, 1.0),
    lambda a: dist.StudentT(3.0, 0.0, a),
    lambda a: dist.Laplace(0.0, a),
    dist.Exponential,
    dist.HalfNormal,
    dist.HalfCauchy,
    dist.Chi2,
    lambda a: dist.LogNormal(a, 1.0),
    lambda a: dist.Gamma(2.0, a),
    lambda a: dist.Gamma(a, 2.0),
    lambda a: dist.InverseGamma(2.0, a),
    lambda a: dist.Beta(a, 2.0),
    lambda a: dist.Kumaraswamy(a, 2.0),
    lambda a: dist.Weibull(a, 2.0),
    lambda a: dist.Pareto(a, 2.0),
    lambda a: dist.Uniform(a, a + 2),
    lambda a: dist.Gumbel(a, 1.0),
    lambda a: dist.AffineBeta(2.0, 3.0, a, 2.0),
    lambda a: dist.FoldedDistribution(dist.Normal(a, 1.0)),
    lambda a: dist.TransformedDistribution(dist.Exponential(a), [ExpTransform()]),
]
DISCRETE = [
    dist.Poisson,
    lambda a: dist.Bernoulli(a / 2),
    lambda a: dist.Geometric(a / 2),
    lambda a: dist.Binomial(2, a / 2),
    lambda a: dist.NegativeBinomial(a, logits=20 * a),
    lambda a: dist.GammaPoisson(a, 1.0),
    lambda a: dist.ZeroInflatedPoisson(a, gate=torch.tensor(0.3)),
]
GRID = torch.linspace(-2.93, 3.1, 9)


def validated(make, a, value):
    with pyro.validation_enabled(True):
        try:
            return float(make(a).log_prob(value).nan_to_num(-math.inf, neginf=-math.inf))
        except ValueError:
            return -math.inf


def moved(make, shift, scale):
    return lambda a: dist.TransformedDistribution(make(a), [AffineTransform(shift, scale)])


def assert_same(found, expected):
    found = found.masked_fill(~(found > -1e29), -math.inf).float()
    torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("make", CONTINUOUS)
@settings(max_examples=4)
@given(st.sampled_from([0.0, -1.3, 0.7]), st.sampled_from([1.0, 0.4, -2.0]))
def test_shifted_and_scaled_likelihoods_and_priors_agree_with_pyro(make, shift, scale):
    make = make if (shift, scale) == (0, 1) else moved(make, shift, scale)

    def likelihood(x, y=None):
        return pyro.sample("y", make(x[..., 0]), obs=y)

    def prior(a, value):
        with PriorDensity({}) as density, program_scope(0):
            pyro.sample("c", make(a), obs=value)
        return density.terms["c"]

    expected = [[validated(make, a, value) for value in GRID] for a in GRID]
    assert_same(torch.vmap(torch.vmap(prior, (None, 0)), (0, None))(GRID, GRID), expected)
    expected = expected[5:]  # where the parameter is positive
    possible = [k for k in range(len(GRID)) if any(row[k] > -math.inf for row in expected)]
    if possible:
        found = log_likelihoods(likelihood, GRID[5:, None], GRID[possible])
        assert_same(found, [[row[k] for k in possible] for row in expected])


@pytest.mark.parametrize("make", DISCRETE)
def test_impossible_counts_or_parameters_have_no_density(make):
    values = torch.tensor([-1.0, 0.0, 0.5, 1.0, 3.0])
    with program_scope(0):
        found = log_density(make(GRID[:, None]), values)
    assert_same(found, [[validated(make, a, value) for value in values] for a in GRID])


def level(program, likelihood=None, readings=(0.0, 0.0, 0.0)):
    """One individual that rests where the program says."""

    def dynamics():
        return isb.Dynamics(diffusion=0.0, initial=[program()])

    seen = isb.Observations(
        torch.linspace(0.2, 1, len(readings)),
        torch.tensor(readings)[:, None],
        likelihood=likelihood or isb.likelihoods.Gaussian(3**0.5),
        pooling=isb.pooling.Product(),
    )
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=dynamics, num_steps=5)


def assert_on_grid(draws, grid, log_density):
    weights = log_density.softmax(0)
    deviation = (weights @ (grid - weights @ grid) ** 2).sqrt()
    close([draws.mean(), draws.std()], [weights @ grid, deviation], 0.2 * deviation)
    assert grid.min() <= draws.min() <= draws.max() <= grid.max()


def test_a_support_that_moves_with_the_state_bounds_it():
    def pareto(x, y=None):
        return pyro.sample("y", dist.Pareto(x.exp(), 2.0).to_event(1), obs=y)

    model = level(lambda: pyro.sample("c", dist.Normal(0.0, 3.0)), pareto, (1.1, 1.5, 3.0))
    grid = torch.linspace(-4, math.log(1.1), 2000)
    assert_on_grid(isb.fit(model, **FIT).posterior["c"], grid, 6 * grid - grid**2 / 18)


def shifted():
    return pyro.sample("c", moved(dist.Exponential, 2.0, 1.0)(1.0))


def observed():
    c = pyro.sample("c", dist.Normal(0.0, 2.0))
    pyro.sample("bound", dist.Exponential(1.0), obs=c - 2)
    return c


@pytest.mark.parametrize(("program", "precision"), [(shifted, 1.0), (observed, 1.25)])
def test_a_shifted_prior_or_observed_site_bounds_a_constant(program, precision):
    grid = torch.linspace(2, 8, 2000)
    assert_on_grid(
        isb.fit(level(program), **FIT).posterior["c"], grid, -grid - precision * grid**2 / 2
    )
    assert isb.fit(level(program), posterior="laplace", **FIT).posterior["c"].min() >= 2


def test_an_angle_stays_on_its_circle():
    model = level(lambda: pyro.sample("c", dist.VonMises(1.0, 2.0)).sin())
    grid = torch.linspace(-math.pi, math.pi, 2000)
    assert_on_grid(
        isb.fit(model, **FIT).posterior["c"], grid, 2 * (grid - 1).cos() - grid.sin() ** 2 / 2
    )


def test_reparameterised_sites_and_alike_names_reach_the_posterior_and_arviz():
    def program():
        with pyro.poutine.reparam(config={"k/on": LocScaleReparam(0.0)}):
            value = pyro.sample("k/on", dist.Normal(2.0, 1.0))
        return value + 0 * pyro.sample("k_on", dist.Normal(9.0, 1.0))

    bridge = isb.fit(level(program), **FIT)
    close([bridge.posterior["k/on"].mean(), bridge.posterior["k/on"].std()], [1, 0.5**0.5], 0.1)
    found = bridge.to_arviz().posterior
    close([float(found[name].mean()) for name in ("k_on", "k_on.1")], [9, 1], 0.15)


@pytest.mark.parametrize("site", [pyro.factor, pyro.deterministic])
def test_a_site_inside_the_drift_is_refused_by_name(site):
    def drift(x, t):
        site("inner", -x.square().sum())
        return -x

    with pytest.raises(ValueError, match="'inner'"):
        isb.BridgeModel(normal([0.0]), normal([0.0]), dynamics=lambda: isb.Dynamics(drift, 1.0))


def test_a_site_in_a_given_drift_is_refused_by_name():
    def drift(x, t):
        return -pyro.sample("rate", dist.Exponential(1.0)) * x

    with pytest.raises(ValueError, match=r"`reference_drift`.*'rate'"):
        isb.BridgeModel(normal([0.0]), normal([0.0]), reference_drift=drift)


@pytest.mark.parametrize(
    "effect",
    [
        dist.FoldedDistribution(dist.Normal(0.5, 1.0)),
        dist.MixtureSameFamily(
            dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(torch.tensor([-2.0, 1.0]), 0.5)
        ),
    ],
)
def test_mixtures_and_folded_distributions_are_effects(effect):
    levels = torch.tensor([0.05, 0.2, 0.5, 0.95])
    close(
        from_normal(effect, torch.special.ndtri(levels)),
        effect.sample((10**5,)).quantile(levels),
        0.04,
    )


def test_a_line_that_vmap_cannot_run_is_named():
    model = level(lambda: math.tanh(pyro.sample("c", dist.Normal(0.0, 1.0))))
    with pytest.warns(UserWarning, match=r"line \d+ of test_supports.py, `model = level"):
        isb.fit(model, **FIT, dynamics_steps=10)


def test_arms_of_unequal_series_have_their_rows_stacked_for_loo():
    arms = {k: level(shifted, readings=(2.5,) * k) for k in (3, 5)}
    data = isb.fit(isb.Experiment(arms), **FIT, dynamics_steps=100).to_arviz(num_samples=200)
    assert data.log_likelihood.row_condition.values.tolist() == ["3"] * 3 + ["5"] * 5
    expected = data.log_likelihood.y.mean(("chain", "draw")).sum()
    close(az.loo(data).elpd_loo, float(expected), 0.5)


def test_a_first_arm_without_observations_hides_no_others():
    seen = isb.Observations([0.5, 0.5], [[0.25], [0.75]])
    arms = {
        k: isb.BridgeModel(normal([0.0]), normal([0.0]), rows, num_steps=4)
        for k, rows in (("a", ()), ("b", seen))
    }
    found = isb.fit(isb.Experiment(arms), **QUICK).to_arviz(num_samples=8).observed_data.y
    assert found.sel(condition="b").values.ravel().tolist() == [0.25, 0.75]
    assert found.sel(condition="a").isnull().all()
