"""The pieces of the filter that runs for many draws of the constants at once."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_isb.smc.batch_filter import _sorted_systematic
from pyro_isb.smc.noise import Independent, Stratified
from pyro_isb.smc.quasi_random import strip_order
from tests.support import close

STATE = torch.zeros(1)


@given(st.integers(0, 1000), st.sampled_from([1, 16, 64]), st.floats(0, 30))
def test_resampling_is_the_textbook_search_in_the_sorted_weights(seed, count, spread):
    torch.manual_seed(seed)
    x = torch.randn(count, 3, 1).double()
    log_weights = (spread * torch.randn(count, 3).double()).log_softmax(0)
    torch.manual_seed(seed)
    ancestors = _sorted_systematic(x, log_weights, Independent(count, x[0, 0], torch.tensor(0)))
    torch.manual_seed(seed)
    for k, u in enumerate(torch.rand(3, dtype=torch.float64).numpy()):
        order = x[:, k, 0].argsort()
        sums = log_weights[order, k].exp().cumsum(0).numpy()
        assert torch.equal(
            ancestors[:, k], order[sums.searchsorted((np.arange(count) + u) / count)]
        )


@pytest.mark.parametrize("draws", [2, 300], ids=["by torch", "by NumPy"])
def test_a_batch_of_draws_is_sorted_as_each_one_alone(draws):
    x = torch.randn(draws, 64, 2, 2)
    assert torch.equal(torch.vmap(strip_order)(x), torch.stack(list(map(strip_order, x))))


def test_two_of_many_streams_are_nearly_independent():
    def increments(stream):
        noise = Stratified(4, STATE, 0, stream, 512)
        return torch.cat([noise.increments(1, 1)[0, 0, 0, :1] for _ in range(400)])

    z = torch.vmap(increments)(torch.arange(64))
    close([z.mean(), z.std()], [0, 1], 0.05)
    assert (z.corrcoef() - torch.eye(64)).abs().max() < 0.3
