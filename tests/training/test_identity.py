"""A checkpoint is resumed only under the model that wrote it."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian
from tests.support import QUICK, clouds

FIRST, SECOND, LAST = clouds(90)[0].chunk(3)  # at rest, which the dynamics below can explain


def model(likelihood=None, individuals=None, **options):
    seen = isb.Observations([0.4, 0.6] * 15, SECOND, likelihood=likelihood, individuals=individuals)
    return isb.BridgeModel(FIRST, LAST, seen, num_steps=5, **options)


def own_likelihood(scale):
    return lambda x, y=None: pyro.sample("y", dist.Normal(x, scale).to_event(1), obs=y)


def decay(power=1, prior=0.0):
    def program():
        rate = pyro.sample("rate", dist.LogNormal(prior, 1.0))
        shift = pyro.param("shift", torch.tensor(0.0))
        return isb.Dynamics(lambda x, t: shift - rate**power * x, 0.5)

    return program


@pytest.mark.parametrize(
    ("name", "first", "second", "named"),
    [
        ("likelihood", Gaussian(0.3), Gaussian(0.31), "values of likelihood"),
        ("likelihood", own_likelihood(0.3), own_likelihood(0.6), "values of likelihood"),
        ("reference_drift", lambda x, t: -x, lambda x, t: -x * t, "values of reference_drift"),
        ("dynamics", decay(), decay(power=2), "values of dynamics"),
        ("dynamics", decay(), decay(prior=1.0), "values of dynamics"),
        ("growth", lambda x, t: x[:, 0], lambda x, t: x[:, 1], "values of growth"),
        ("growth", None, "learn", "growth"),
        ("individuals", None, [k // 2 for k in range(30)], "individuals"),
    ],
)
def test_another_model_is_refused_with_what_differs(tmp_path, name, first, second, named):
    options = QUICK | {"checkpoint": tmp_path / "checkpoint", "resume": True, "iterations": 0}
    paths = [isb.fit(model(**{name: first}), **options).sample(5, seed=0) for _ in range(2)]
    assert torch.equal(*paths)
    with pytest.raises(ValueError, match=f"differs in .*{named}"):
        isb.fit(model(**{name: second}), **options)


def test_a_likelihood_that_the_fit_has_changed_is_still_its_own(tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "c", "resume": True, "learn_likelihood": True}
    declared = model(Gaussian(0.3, learn=True), diffusion=1.0)
    assert torch.equal(*(isb.fit(declared, **options).sample(5, seed=0) for _ in range(2)))
