import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

import pyro_isb as isb
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods import Gaussian, NegativeBinomial, Poisson, StudentT
from tests.support import close, log_likelihoods

# As many states as observations as dimensions, so that no shape can give a mistake away.
X = torch.tensor([[0.1, 0.5, -0.3], [1.0, -1.0, 0.2], [0.7, 0.0, 0.9]])
Y = torch.tensor([[1.0, 0.0, 2.0], [0.0, 3.0, 1.0], [2.0, 1.0, 0.0]])
MATRIX = torch.tensor([[1.0, 0.5, 0.0], [0.0, -1.0, 0.0], [0.3, 0.0, 0.2]])
x, y = X[:, None].numpy(), Y[None].numpy()
ENTRIES = stats.norm.logpdf(y, x, 0.5)


@pytest.mark.parametrize(
    ("likelihood", "entries"),
    [
        (Gaussian(0.5), ENTRIES),
        (Gaussian([1, 2, 3]), stats.norm.logpdf(y, x, [1, 2, 3])),
        (Gaussian(0.5, mask=[True, False, True]), ENTRIES[..., ::2]),
        (Gaussian(0.5, transform=MATRIX), stats.norm.logpdf(y, x @ MATRIX.numpy().T, 0.5)),
        (Gaussian(0.5, transform=torch.nn.Tanh()), stats.norm.logpdf(y, np.tanh(x), 0.5)),
        (StudentT(4, 0.5), stats.t.logpdf(y, 4, x, 0.5)),
        (Poisson(5), stats.poisson.logpmf(y, 5 * np.exp(x))),
        (Poisson(lambda x: 1 + x**2), stats.poisson.logpmf(y, 1 + x**2)),
        (NegativeBinomial(2, 3), stats.nbinom.logpmf(y, 3, 3 / (3 + 2 * np.exp(x)))),
    ],
)
def test_ready_likelihoods_agree_with_scipy(likelihood, entries):
    close(log_likelihoods(likelihood, X, Y), entries.sum(-1), 1e-4)
    assert likelihood(X[0]).shape == (3,)


def to_event(x, y=None):
    return pyro.sample("y", dist.Normal(x, 0.5).to_event(1), obs=y)


def own_plate(x, y=None):
    with pyro.plate("entries", 3, dim=-1):
        return pyro.sample("y", dist.Normal(x, 0.5), obs=y)


def several_sites(x, y=None):
    rest = pyro.deterministic("rest", x[..., 1:])
    pyro.sample("first", dist.Normal(x[..., 0], 0.5), obs=y[..., 0])
    with pyro.plate("others", 2):
        pyro.sample("second", dist.Normal(rest, 0.5), obs=y[..., 1:])


def factor(x, y=None):
    pyro.factor("y", dist.Normal(x, 0.5).log_prob(y).sum(-1))


class Module(pyro.nn.PyroModule):
    def __init__(self):
        super().__init__()
        self.scale = pyro.nn.PyroParam(torch.tensor(0.5), dist.constraints.positive)

    def forward(self, x, y=None):
        return pyro.sample("y", dist.Normal(x, self.scale).to_event(1), obs=y)


@pytest.mark.parametrize("program", [to_event, own_plate, several_sites, factor, Module()])
def test_every_way_to_write_a_gaussian_gives_its_weights_and_its_trace(program):
    close(log_likelihoods(program, X, Y), ENTRIES.sum(-1), 1e-4)
    seen = isb.Observations([0.0] * 3, Y, likelihood=program)
    model = poutine.condition(isb.BridgeModel(X, observations=seen, num_steps=1), {"x_0": X[1]})
    trace = poutine.trace(model).get_trace()
    close(
        trace.log_prob_sum(lambda name, site: site["is_observed"] and name != "x_0"),
        ENTRIES[1].sum(),
        1e-3,
    )


def test_dictionaries_covariates_and_masks():
    def program(x, y=None, *, error, valid):
        level = pyro.sample("level", dist.Normal(x[..., 0], error), obs=y["level"])
        with poutine.mask(mask=valid):
            count = pyro.sample("count", dist.Poisson(x[..., 1].exp()), obs=y["count"])
        return {"level": level, "count": count}

    covariates = {"error": [1.0, 2.0, 3.0], "valid": [True, False, True]}
    found = log_likelihoods(program, X, {"level": Y[:, 0], "count": Y[:, 1]}, covariates=covariates)
    counts = stats.poisson.logpmf(y[..., 1], np.exp(x[..., 1])) * [1, 0, 1]
    close(found, stats.norm.logpdf(y[..., 0], x[..., 0], [1, 2, 3]) + counts, 1e-4)


def test_exposure_scales_each_rows_rate():
    found = log_likelihoods(Poisson(), X, Y, covariates={"exposure": [1, 2, 4]})
    close(found, stats.poisson.logpmf(y, np.exp(x) * [[1], [2], [4]]).sum(-1), 1e-4)


@pytest.mark.parametrize("per_entry", [False, True])
def test_discrete_latents_are_summed_out_exactly(per_entry):
    def mixture(x, y=None):
        scales = torch.tensor([0.5, 5.0])
        if per_entry:
            with pyro.plate("entries", 3):
                wild = pyro.sample("wild", dist.Bernoulli(0.1), infer={"enumerate": "parallel"})
                return pyro.sample("y", dist.Normal(x, scales[wild.long()]), obs=y)
        wild = pyro.sample("wild", dist.Categorical(torch.tensor([0.9, 0.1])))
        return pyro.sample("y", dist.Normal(x, scales[wild].unsqueeze(-1)).to_event(1), obs=y)

    parts = [ENTRIES, stats.norm.logpdf(y, x, 5.0)]
    parts = parts if per_entry else [part.sum(-1, keepdims=True) for part in parts]
    expected = np.logaddexp(parts[0] + math.log(0.9), parts[1] + math.log(0.1)).sum(-1)
    close(log_likelihoods(mixture, X, Y), expected, 1e-4)


def test_continuous_latents_are_integrated_out():
    def biased(x, y=None):
        bias = pyro.sample("bias", dist.Normal(0.0, 1.0))
        return pyro.sample("y", dist.Normal(x[..., 0] + bias, 1.0), obs=y)

    found = log_likelihoods(biased, X, Y[:, 0], latent_draws=1500)
    close(found, stats.norm.logpdf(y[..., 0], x[..., 0], math.sqrt(2)), 0.08)


def correlated(x, y=None):
    return pyro.sample("y", dist.MultivariateNormal(x, torch.eye(3) + 0.5), obs=y)


@pytest.mark.parametrize(
    ("program", "rest"),
    [
        (to_event, ENTRIES[:, 1, 1:].sum(-1)),
        (own_plate, ENTRIES[:, 1, 1:].sum(-1)),
        (Poisson(), stats.poisson.logpmf(y, np.exp(x))[:, 1, 1:].sum(-1)),
        (correlated, stats.multivariate_normal.logpdf((y - x)[:, 1, 1:], cov=np.eye(2) + 0.5)),
    ],
)
def test_nan_is_left_out_of_the_likelihood_and_its_gradient(program, rest):
    states, values = X.clone().requires_grad_(), Y.clone()
    values[1, 0] = math.nan
    found = log_likelihoods(program, states, values)[:, 1]
    close(found, rest, 1e-4)
    (gradient,) = torch.autograd.grad(found.sum(), states)
    assert (gradient[:, 0] == 0).all()
    assert gradient[:, 1:].isfinite().all()


def site(make):
    return lambda x, y=None: pyro.sample("reading", make(x), obs=y)


@pytest.mark.parametrize(
    ("program", "values", "message"),
    [
        (site(lambda x: dist.Normal(x, 1)), Y, r"'reading'.*\[3\].*to_event\(1\)"),
        (site(lambda x: dist.Normal(x, 1).to_event(1)), Y[:, :2], r"'reading'.*\[3\].*\[2\]"),
        (site(lambda x: dist.Normal(x, 1).to_event(1)), Y[:, 0], r"'reading'.*\[3\].*\[\]"),
        (site(lambda x: dist.Normal(x[0], 1)), Y[:, 0], r"'reading'.*x\[\.\.\., 0\]"),
        (site(lambda x: dist.Normal(x.sum(), 1)), Y[:, 0], r"'reading'.*sum\(-1\)"),
        (Poisson(), Y - torch.eye(3)[2, :, None] * 0.5, "'y'.*row 2.*outside its support"),
        (site(lambda x: dist.LogNormal(x, 1).to_event(1)), Y, "'reading'.*row 0.*support"),
        (lambda x, y=None: pyro.sample("y", dist.Normal(x, 1).to_event(1)), Y, "no observed site"),
        (site(lambda x: dist.Normal(x, x).to_event(1)), Y, "'reading'.*nan for row 0.*time 0.5"),
    ],
)
def test_faulty_programs_are_named_with_the_mend(program, values, message):
    with pytest.raises(LikelihoodError, match=message):
        log_likelihoods(program, X, values)
