"""Groups and lineages of clouds whose parts are known."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_isb.groups.groups import Groups
from pyro_isb.groups.lineages import Lineages


def blobs(places, counts, size=2):
    own = torch.arange(len(places)).repeat_interleave(torch.tensor(counts))
    return torch.randn(len(own), size) + torch.tensor(places)[own, None] * torch.eye(size)[0], own


@settings(max_examples=15)
@given(st.integers(2, 50), st.integers(1, 4), st.floats(-3, 3), st.integers(0, 99))
def test_blobs_are_found_in_any_dimension_and_unit(size, count, exponent, seed):
    torch.manual_seed(seed)
    x, own = blobs([9.0 * k for k in range(count)], [200] * count, size)
    x = 10**exponent * (x + 100)
    found = Groups.find(x)(x)
    assert ((found[:, None] == found) == (own[:, None] == own)).float().mean() > 0.99


def test_individuals_on_the_way_join_two_blobs():
    x = blobs([0.0, 10.0], [400, 400], 10)[0]
    way = torch.randn(150, 10) + 10 * torch.rand(150, 1) * torch.eye(10)[0]
    assert (len(Groups.find(x)), len(Groups.find(torch.cat([x, way])))) == (2, 1)


@pytest.mark.parametrize("x", [torch.ones(50, 3), torch.randn(1, 2), torch.randn(5, 40)])
def test_degenerate_clouds_are_one_group(x):
    assert Groups.find(x)(x).eq(0).all()


@pytest.mark.parametrize(
    ("later", "count", "has_new"),
    [
        ([0.0, 12.0], 2, False),
        ([12.0, 24.0], 2, False),  # both move along their line
        ([6.0, 6.0], 1, False),  # they merge
        ([0.0, 12.0, -12.0], 2, True),
    ],
)
def test_lineages_keep_their_masses_unless_their_shares_change(later, count, has_new):
    first, last = blobs([0.0, 12.0], [300, 300])[0], blobs(later, [300] * len(later))[0]
    found = Lineages.among(Groups.find(torch.cat([first, last])), first, last)
    masses = found.log_masses(torch.zeros(600), torch.arange(600), torch.arange(len(last)))
    assert (len(found), bool(found.is_new.any())) == (count, has_new)
    assert (masses.std() > 0.1) == has_new
