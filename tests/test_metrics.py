import pytest
import scipy.stats
import torch
from geomloss import SamplesLoss
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.diagnostics.summary import pareto_k
from pyro_isb.metrics import sinkhorn_divergence, wasserstein
from tests.support import close


@given(st.integers(1, 30), st.sampled_from([1, 2]), st.sampled_from([1e-8, 1.0, 1e8]))
def test_in_one_dimension_wasserstein_matches_sorted_samples(count, p, scale):
    x, y = scale * torch.randn(2, count).double()
    expected = (x.sort().values - y.sort().values).abs().pow(p).mean() ** (1 / p)
    assert wasserstein(x, y.tolist(), p) == pytest.approx(float(expected), rel=1e-9)


def test_a_shift_has_half_its_square_as_divergence_and_gradients_stay_off():
    x = torch.randn(200, 2)
    with torch.no_grad():
        close(sinkhorn_divergence(x, x + torch.tensor([3.0, 4.0])), 12.5, 0.15)
        assert not torch.is_grad_enabled()
    assert sinkhorn_divergence(x[:1], x[:1]) == 0


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    close(pareto_k(-shape * torch.rand(200_000).log()), shape, 0.1)


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match=r"paths\[k\]"):
        wasserstein(torch.zeros(3, 5, 2), torch.zeros(5, 2))


@pytest.mark.parametrize("blur", [None, 1.0])
def test_the_divergence_is_geomloss_s_once_that_has_converged(blur):
    x, y = torch.randn(2, 100, 2).double()
    x[:50, 0] += 10
    y[:40, 0] += 10
    length = blur or 0.1 * float(y.var(0, correction=0).mean().sqrt())
    slow = SamplesLoss("sinkhorn", blur=length, scaling=0.998, backend="tensorized")
    assert sinkhorn_divergence(x, y, blur=blur) == pytest.approx(float(slow(x, y)), rel=0.02)


@pytest.mark.parametrize("p", [8, 20, 100])
def test_high_powers_are_exact(p):
    x, y = torch.randn(2, 200).double()
    x[0], y[0] = 30.0, 30.1
    expected = (x.sort().values - y.sort().values).abs().pow(p).mean() ** (1 / p)
    assert wasserstein(x, y, p) == pytest.approx(float(expected), rel=1e-7)
    assert wasserstein(x, x, p) == 0
    with pytest.raises(ValueError, match="`p`"):
        wasserstein(x, y, float("inf"))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_energy_distance_is_scipys_in_any_units(scale):
    x, y = scale * torch.randn(70).double(), scale * (1 + 2 * torch.randn(50).double())
    close(isb.metrics.energy_distance(x, y) / scipy.stats.energy_distance(x, y) ** 2, 1, 1e-5)
