"""The matrix products agree with running the program."""

import math

import pytest
import torch
from scipy import stats

import pyro_isb as isb
from pyro_isb.likelihoods import Counts, Gaussian, NegativeBinomial, Poisson
from tests.support import close, log_likelihoods

MAP = torch.linspace(-1, 1, 8).reshape(4, 2)
MASK = [True, False, True, True]
CASES = {
    "Gaussian": (Gaussian([0.5, 1, 2, 3], transform=MAP), False),
    "Gaussian, masked": (Gaussian(0.5, transform=MAP, mask=MASK, learn=True), False),
    "Poisson": (Poisson(MAP, mask=MASK), False),
    "Poisson, exposed": (Poisson(lambda x: 1 + (x @ MAP.T).square()), True),
    "NegativeBinomial": (NegativeBinomial(MAP, [1, 2, 3, 4], learn=True), False),
    "Counts": (Counts(4, 2, mask=MASK), False),
    "Counts, exposed": (Counts(4, 2, offsets=1.0, concentration=[1, 2, 3, 4]), True),
}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_agree_with_the_general_path(case, missing):
    likelihood, exposed = CASES[case]
    x, y = torch.randn(5, 2, requires_grad=True), torch.poisson(torch.full((5, 4), 2.0))
    y[1, 2] = math.nan if missing else 0
    covariates = {"exposure": torch.rand(5) + 0.5} if exposed else None
    seen = isb.Observations([0.5] * 5, y, likelihood=likelihood, covariates=covariates)
    (snapshot,) = isb.BridgeModel(x.detach(), observations=seen).all_snapshots
    program, rows = snapshot.program, snapshot.rows
    assert program.has_fast_path
    fast, general = (f(x[:, None], rows[None]) for f in (program.log_prob, program.traced_log_prob))
    close(fast, general.detach(), 1e-3)
    inputs = [x, *likelihood.parameters()]
    gradients = (torch.autograd.grad(v.sum(), inputs, retain_graph=True) for v in (fast, general))
    for found, expected in zip(*gradients, strict=True):
        close(found, expected, 1e-3)
    tied = program.log_prob(x[:, None], rows[:, None], relative=True)[:, 0]
    constants = general - program.log_prob(x[:, None], rows[None], relative=True)
    close(tied + constants[0], general.diagonal().detach(), 1e-3)


def test_a_sharp_gaussian_far_from_zero_keeps_its_detail():
    x, y = 5000 + 50 * torch.randn(2, 4, 1)
    x[0] = y[0] + 0.01
    close(log_likelihoods(Gaussian(0.01), x, y)[0, 0], stats.norm.logpdf(y[0], x[0], 0.01)[0], 1e-3)


def test_counts_are_negative_binomial_and_add_up_over_exposure():
    counts = Counts(4, 2, loadings=MAP, offsets=0.5, concentration=3.0)
    x, y = torch.randn(3, 2), torch.tensor([[0.0, 1, 5, 2]])
    mean = (x @ MAP.T + 0.5).exp()
    for exposure in (1.0, 2.5):
        found = log_likelihoods(counts, x, y, covariates={"exposure": [exposure]})
        close(found[:, 0], stats.nbinom.logpmf(y, 3 * exposure, 3 / (3 + mean)).sum(1), 1e-4)
    drawn = counts(x[0].expand(20_000, 2), exposure=torch.tensor(2.0))
    close(drawn.mean(0) / mean[0], 2, 0.08)
