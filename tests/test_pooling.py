import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_isb.pooling import NearestKernel, NearestSum, Population, Product
from tests.support import close

FORMULAS = {
    Product(): lambda m: m.sum(1),
    NearestSum(2): lambda m: m.sort(1).values[:, -2:].sum(1),
    NearestKernel(2): lambda m: m.sort(1).values[:, -2:].exp().mean(1).log(),
    Population(): lambda m: m.softmax(0).sum(1).log(),
}


@pytest.mark.parametrize("rule", FORMULAS, ids=repr)
@given(st.integers(1, 8), st.integers(1, 9), st.integers(1, 9))
def test_each_rule_is_its_formula_in_blocks_of_any_size(rule, particles, observations, block):
    matrix = 4 * torch.randn(particles, observations, dtype=torch.float64)
    uniform = torch.full((particles,), -math.log(particles), dtype=torch.float64)
    close(rule(matrix), FORMULAS[rule](matrix), 1e-9)
    close(rule.pool(matrix.split(block, 1), uniform)[0], FORMULAS[rule](matrix), 1e-9)


def test_population_gives_each_mode_the_share_of_its_observations():
    x, y = torch.tensor([-5.0] * 9 + [5.0]), torch.tensor([-5.0, 5.0, 5.0, 5.0])
    close(Population()(-((x[:, None] - y) ** 2)).softmax(0)[-1], 0.75, 1e-5)


def test_a_particle_that_explains_nothing_has_no_weight_and_no_nan_gradient():
    matrix = torch.tensor([[-math.inf, -math.inf], [0.0, 1.0], [1.0, 0.0]], requires_grad=True)
    weights = Population()(matrix).softmax(0)
    assert weights[0] == 0
    assert torch.autograd.grad(weights[1], matrix)[0].isfinite().all()
