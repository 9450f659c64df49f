"""The statistical linearisation of a step, and the two-sample test of simulated dynamics."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyro_isb._support.quantiles import kolmogorov_smirnov
from pyro_isb.warm_start.linear_sde import linearised
from tests.support import close


@given(st.integers(1, 5), st.sampled_from([1e-3, 1.0, 1e4]))
def test_an_affine_step_is_recovered_in_any_units(size, unit):
    A, c = torch.randn(3, size, size).double(), torch.randn(3, size).double()
    x = unit * (100 + torch.randn(20, size).double())
    matrices, shifts = linearised(x, x @ A.mT + unit * c[:, None])
    close(matrices, A, 1e-8)
    close(shifts / unit, c, 1e-6)


def test_a_nonlinear_step_gets_its_mean_slope_and_a_constant_coordinate_the_identity():
    """By Stein's lemma, the slope of sin x on a standard normal is E cos x = exp(-1/2)."""
    x = torch.stack([torch.randn(100_000), torch.ones(100_000)], 1).double()
    close(linearised(x, x.sin())[0], [[np.exp(-0.5), 0], [0, 1]], 0.01)


@given(st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_the_two_sample_statistic_is_scipys(n, m, has_ties):
    first, second = torch.randn(n, 3), 0.5 + torch.randn(m, 3)
    if has_ties:
        first, second = first.round(), second.round()
    exact = [stats.ks_2samp(a, b).statistic for a, b in zip(first.T, second.T, strict=True)]
    close(kolmogorov_smirnov(first, second) * (1 / n + 1 / m) ** 0.5, exact, 1e-6)


def test_a_shift_within_the_tolerance_is_ignored():
    x = torch.randn(500, 1).expand(-1, 2) / 1000
    close(kolmogorov_smirnov(x, x + 1, torch.tensor([1.1, 0.9])), [0, 250**0.5], 1e-4)
