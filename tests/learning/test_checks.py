"""The regression that measures how far a more exact likelihood would move a posterior."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pyro_isb.learning.checks import compare
from pyro_isb.learning.importance import WeightedSample
from tests.support import close


class Filter(SimpleNamespace):
    """Stands in for a target whose likelihood is a particle filter's."""

    is_random = is_noisy = True
    differs_by_chain, batch_size = False, 1024

    def __call__(self, draws, chains):
        return self.log_density(draws)


def shifts(difference):
    found = []
    for _ in range(60):
        draws = torch.randn(4, 128, 2).double()
        sample = WeightedSample(draws, 0 * draws[..., 0], 0 * draws[..., 0])
        coarse, fine = Filter(log_density=lambda z: 0 * z[:, 0]), Filter(log_density=difference)
        found.append(compare(sample, coarse, fine).shift)
    return np.array(found)


@pytest.mark.parametrize("slope", [0.5, 1.0])
def test_a_linear_difference_moves_a_standard_normal_by_its_slope(slope):
    close(shifts(lambda z: slope * z[:, 0] + 0.3 * torch.randn(len(z))).mean(), slope, 0.07)


def test_noise_that_grows_in_one_tail_is_seldom_taken_for_a_shift():
    noisy_tail = shifts(lambda z: 0.3 * z[:, 0].exp() * torch.randn(len(z)))
    assert (noisy_tail > 0).mean() < 0.2
