"""Latents are summed out as closed forms, Pyro's enumeration and quadrature say."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from scipy import stats

from pyro_isb.errors import LikelihoodError
from tests.support import close, log_likelihoods

ORIGIN = torch.zeros(1, 1)


def at_origin(program, values, **options):
    return log_likelihoods(program, ORIGIN, torch.tensor(values), **options).sum()


def reading(x, shift, y, scale=0.5):
    return pyro.sample("y", dist.Normal(x[..., 0] + shift, scale), obs=y)


def test_a_continuous_latent_follows_the_discrete_one_that_it_depends_on():
    def program(x, y=None):
        wild = pyro.sample("w", dist.Bernoulli(0.3))
        return reading(x, pyro.sample("b", dist.Normal(0.0, 0.1 + 3 * wild)), y)

    exact = 0.7 * stats.norm.pdf(4, 0, 0.26**0.5) + 0.3 * stats.norm.pdf(4, 0, 9.86**0.5)
    found = log_likelihoods(program, ORIGIN.expand(2000, 1), torch.tensor([4.0]))
    close(found.exp().mean().log(), math.log(exact), 0.08)


def bits_in_turn(x, y=None):
    bits = [pyro.sample(f"z{i}", dist.Bernoulli(0.5)) for i in pyro.plate("bits", 2)]
    return reading(x, 2 * sum(bits), y)


def bits_at_once(x, y=None, count=2):
    with pyro.plate("bits", count):
        bits = pyro.sample("z", dist.Bernoulli(0.5))
    return reading(x, 2 * bits.sum(-1), y)


@pytest.mark.parametrize("program", [bits_in_turn, bits_at_once])
def test_the_entries_of_a_plate_may_act_together(program):
    exact = stats.norm.pdf(4, [0, 2, 2, 4], 0.5).mean()
    close(at_origin(program, [4.0]), math.log(exact), 1e-4)


def test_crossed_plates_are_summed_exactly():
    def program(x, y=None):
        rows, columns = pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 2, dim=-1)
        with rows:
            a = pyro.sample("a", dist.Bernoulli(0.5))
        with columns:
            b = pyro.sample("b", dist.Bernoulli(0.5))
        with rows, columns:
            mean = x[..., None] + a + 2 * b.unsqueeze(-2)
            return pyro.sample("y", dist.Normal(mean, 0.5), obs=y)

    y = np.array([[0.0, 2.0], [1.0, 2.5]])
    means = [np.add.outer(bits[:2], 2 * np.array(bits[2:])) for bits in np.ndindex(2, 2, 2, 2)]
    exact = np.mean([stats.norm.pdf(y, mean, 0.5).prod() for mean in means])
    close(at_origin(program, [y.tolist()]), math.log(exact), 1e-4)


def test_the_support_may_depend_on_the_row_and_on_another_latent():
    def program(x, y=None, *, n):
        return reading(x, pyro.sample("k", dist.Binomial(n, 0.5)), y)

    def thinned(x, y=None, *, n):
        caught = pyro.sample("caught", dist.Binomial(n, 0.5))
        return reading(x, pyro.sample("k", dist.Binomial(caught, 0.5)), y)

    k = np.arange(21)
    for likelihood, share, sizes in ((program, 0.5, [2, 20]), (thinned, 0.25, [2, 9])):
        terms = [stats.binom.pmf(k, n, share) for n in sizes] * stats.norm.pdf([[1], [7]], k, 0.5)
        found = at_origin(likelihood, [1.0, 7.0], covariates={"n": np.array(sizes, float)})
        close(found, np.log(terms.sum(1)).sum(), 1e-3)


def outlier(x, y=None):
    return reading(x, 0, y, 0.5 + 3 * pyro.sample("w", dist.Bernoulli(0.3)))


def test_masks_and_scales_act_on_the_whole_sum():
    exact = math.log(0.7 * stats.norm.pdf(1, 0, 0.5) + 0.3 * stats.norm.pdf(1, 0, 3.5))
    close(at_origin(poutine.mask(outlier, mask=False), [1.0]), 0, 1e-6)
    close(at_origin(poutine.scale(outlier, scale=0.25), [1.0]), exact / 4, 1e-5)


def test_nan_is_left_out_of_a_mixture():
    def program(x, y=None):
        parts = dist.LogNormal(x[..., None, :] + torch.tensor([[0.0], [1.0]]), 0.5).to_event(1)
        weights = dist.Categorical(torch.ones(2)).expand(parts.batch_shape[:-1])
        return pyro.sample("y", dist.MixtureSameFamily(weights, parts), obs=y)

    x = torch.zeros(1, 2, requires_grad=True)
    found = log_likelihoods(program, x, torch.tensor([[2.0, math.nan]]))
    close(found, math.log(stats.lognorm.pdf(2, 0.5, scale=[1, math.e]).mean()), 1e-5)
    assert torch.autograd.grad(found.sum(), x)[0][0, 1] == 0


def subsampled(x, y=None):
    with pyro.plate("genes", 5, subsample_size=2) as chosen:
        return pyro.sample("y", dist.Normal(x, 1.0), obs=y[..., chosen])


def two_scales(x, y=None):
    with poutine.scale(scale=0.5):
        first = pyro.sample("a", dist.Bernoulli(0.5))
    return reading(x, first + pyro.sample("b", dist.Bernoulli(0.5)), y)


@pytest.mark.parametrize(
    ("program", "values", "message"),
    [
        (subsampled, [[0.0] * 5], "'genes' has a `subsample_size`"),
        (two_scales, [0.0], r"\['a', 'b'\].*poutine.scale"),
        (lambda x, y=None: bits_at_once(x, y, 12), [0.0], r"\['z'\].*act together"),
    ],
)
def test_what_cannot_be_summed_is_refused_by_name(program, values, message):
    with pytest.raises(LikelihoodError, match=message):
        at_origin(program, values)


def generated(plate, dependent, masked, scale, noisy):
    """A switch, then a bit and perhaps a real shift for each of two entries, then readings."""

    def program(x, y=None, *, gain, valid, nodes=None):
        with poutine.scale(scale=scale):
            switch = pyro.sample("switch", dist.Bernoulli(logits=x[..., 0]))
            for k in pyro.plate("entries", 2) if plate == "in turn" else [slice(None)]:
                entry(x, y, gain, valid, switch, k, nodes)

    def entry(x, y, gain, valid, switch, k, nodes):
        whole = isinstance(k, slice)
        if whole:
            gain = gain[..., None]
            switch = switch if nodes is not None and switch.dim() else switch[..., None]
        with pyro.plate("entries", 2, dim=-1) if whole else poutine.scale(scale=1.0):
            bit = pyro.sample(f"bit{k}", dist.Bernoulli(0.3 + 0.4 * dependent * switch))
            spread, shift = 0.2 + 0.5 * bit, 0.0
            if noisy and nodes is None:
                shift = pyro.sample(f"shift{k}", dist.Normal(0.0, spread))
            elif noisy:  # Gauss-Hermite quadrature, as one more finite latent
                shift = spread * nodes[0][pyro.sample(f"shift{k}", dist.Categorical(nodes[1]))]
            with poutine.mask(mask=valid[..., k] if masked else True):
                mean = x[..., k] + gain * bit + switch + shift
                pyro.sample(f"y{k}", dist.Normal(mean, 0.8), obs=y[..., k])

    return program


@settings(max_examples=30)
@given(
    st.sampled_from(["in turn", "at once"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1.0, 0.3, 2.0]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_generated_programs_agree_with_pyros_enumeration(
    plate, dependent, masked, scale, noisy, seed
):
    torch.manual_seed(seed)
    program = generated(plate, dependent, masked, scale, noisy)
    x, y = 0.5 * torch.randn(2), 1 + 0.5 * torch.randn(3, 2)
    covariates = {"gain": torch.randn(3), "valid": torch.rand(3, 2) < 0.6}
    nodes = [torch.tensor(part).float() for part in np.polynomial.hermite_e.hermegauss(12)]
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    rows = [{key: value[j] for key, value in covariates.items()} for j in range(3)]
    exact = [
        -elbo.loss(config_enumerate(program), lambda *_, **__: None, x, y[j], **row, nodes=nodes)
        for j, row in enumerate(rows)
    ]
    found = log_likelihoods(program, x.expand(3000, 2), y, covariates=covariates, latent_draws=2)
    close(scale * (found / scale).exp().mean(0).log(), exact, 0.05 * scale if noisy else 1e-4)
