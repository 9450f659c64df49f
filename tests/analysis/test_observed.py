import pytest
import torch

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian, Poisson
from tests.support import QUICK, close, normal


def still(likelihood, values, **options):
    """A bridge whose marginal is N(0, I) at every time."""
    seen = isb.Observations([0.0], values, likelihood=likelihood, **options)
    end = normal([0.0] * 4)
    with pytest.warns(UserWarning, match="does not use observations at the two ends"):
        return isb.fit(isb.BridgeModel(end, end, seen, num_steps=4), **QUICK | {"iterations": 0})


@pytest.mark.parametrize("noise", [1.0, 0.02])
def test_states_are_posterior_means_for_wide_and_for_sharp_rows(noise):
    bridge, values = still(Gaussian(noise), torch.zeros(1, 4)), torch.randn(20, 4)
    values[5] = torch.nan
    found = bridge.states_of(isb.Observations([0.0] * 20, values))
    close(found, values.nan_to_num() / (1 + noise**2), 0.15 if noise == 1 else 0.03)


def test_predictions_take_covariates_from_the_data_or_the_caller():
    bridge = still(Poisson(), torch.ones(1, 4), covariates={"exposure": [10.0]})
    for given, exposure in ((None, 10), ({"exposure": 3.0}, 3)):
        drawn = bridge.predict(5000, times=[0.0], seed=0, covariates=given)
        close(drawn.mean() / exposure, 1.649, 0.06)
    with pytest.raises(ValueError, match=r"lacks the covariates \['exposure'\]"):
        bridge.states_of(isb.Observations([0.0], torch.ones(1, 4)))


def test_one_individuals_readings_inform_one_another():
    bridge = still(Gaussian(1.0), torch.zeros(1, 4))
    seen = isb.Observations([0.0] * 3, torch.ones(3, 4), pooling=isb.pooling.Product())
    close(bridge.states_of(seen), 0.75, 0.15)
