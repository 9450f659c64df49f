import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from pyro_isb.smc.population import log_likelihoods


@pytest.mark.parametrize("learned", [False, True])
def test_counts_keep_their_density_from_one_draw_to_the_next(learned):
    torch.manual_seed(0)
    loadings, exposure = torch.randn(7, 2) / 2, 0.5 + torch.rand(30)
    concentration = torch.full((7,), 3.0, requires_grad=learned)
    counts = isb.likelihoods.Counts(7, 2, loadings=loadings, concentration=concentration)
    y = counts(torch.randn(30, 2))
    y[0, 0] = torch.nan
    seen = isb.Observations([0.5] * 30, y, likelihood=counts, covariates={"exposure": exposure})
    (snapshot,) = isb.BridgeModel(torch.randn(40, 2), torch.randn(40, 2), seen).all_snapshots
    for x in torch.randn(2, 5, 1, 2):
        with torch.no_grad():
            concentration += learned
            logits = x @ loadings.T - concentration.log()
            law = dist.NegativeBinomial(concentration * exposure[:, None], logits=logits)
            expected = (law.log_prob(y.nan_to_num()) * ~y.isnan()).sum(-1)
            torch.testing.assert_close(log_likelihoods(snapshot, x, {}), expected)
