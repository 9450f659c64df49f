"""The clouds are the objective's marginals, before any network is trained."""

import math
from dataclasses import replace

import ot
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks import exact
from pyro_isb.errors import FilterError
from pyro_isb.likelihoods import Gaussian, Poisson, StudentT
from pyro_isb.pooling import Product
from pyro_isb.transport.permutations import reshuffle, sorted_pairing
from pyro_isb.warm_start.clouds import find_clouds
from pyro_isb.warm_start.free_ends import rough_clouds
from pyro_isb.warm_start.states import find_states
from tests.support import close, kalman, normal


@torch.no_grad()
def clouds_of(model):
    problem = model.problem()
    rough, spread, _ = rough_clouds(problem) if problem.free_ends else ({}, problem.spread, None)
    return find_clouds(replace(problem, spread=spread), rough)


def test_random_pairings_have_the_entropic_plans_cost():
    a, b = 3 * torch.randn(2, 1, 512, 2, dtype=torch.float64)
    cost, partners = torch.cdist(a[0], b[0]).square() / 2, sorted_pairing(a, b)
    for _ in range(40):
        partners = reshuffle(a, b, partners)
    assert len(partners.unique()) == 512
    expected = ot.sinkhorn2(*torch.full((2, 512), 1 / 512).double(), cost, 1.0, stopThr=1e-5)
    close(cost[range(512), partners[0]].mean() / expected, 1, 0.12)


@pytest.mark.parametrize(
    ("values", "likelihood"),
    [((-1.0, 0.0, 3.0), Gaussian(0.6)), ((2.5,), StudentT(2, 0.1)), ((-1.0, 4.0), exact.within)],
)
def test_a_few_rows_each_own_a_share_and_count_once(values, likelihood):
    problem = exact.OnALattice(values, likelihood)
    cloud = clouds_of(problem.model)[50]
    close(torch.stack([cloud.mean(), cloud.std()]), [problem.mean, problem.deviation], 0.08)


def test_missing_entries_are_hidden_coordinates():
    problem = exact.HiddenCoordinate(missing=True)
    cloud = clouds_of(problem.model)[50]
    close(cloud.mean(0), problem.mean, 0.08)
    close(cloud.T.cov(), problem.covariance, 0.08)


def test_wide_noise_is_taken_out():
    problem = exact.TwoModes()
    assert isb.metrics.wasserstein(clouds_of(problem.model)[50], problem.states) < 0.17


def test_two_sets_at_one_time_count_once_each():
    def own(x, y=None):
        return pyro.sample("y", dist.Normal(x[..., 0], 0.5), obs=y)

    sets = [
        isb.Observations([0.5], [2.0], likelihood=Gaussian(0.7), pooling=Product()),
        isb.Observations([0.5], [1.0], likelihood=own),
    ]
    cloud = clouds_of(isb.BridgeModel(normal([0.0]), normal([0.0]), sets, diffusion=1.0))[50]
    ends = [([k], [0.0], [[1.0]]) for k in (0, 2)]
    mean, covariance = exact.gaussian_answer([0, 0.5, 1], 1.0, ends, [(1, 2, 0.7), (1, 1, 0.5)])
    close(cloud.mean(), mean[1, 0], 0.04)
    close(cloud.var(), covariance[1, 0, 1, 0], 0.03)


@pytest.mark.parametrize("decay", [0.0, 2.0])
def test_many_readings_with_a_free_end_give_the_kalman_smoother(decay):
    readings = {k / 20: [math.sin(k / 3)] for k in range(1, 21)}
    values = torch.tensor(list(readings.values()))
    seen = isb.Observations(list(readings), values, likelihood=Gaussian(1.0), pooling=Product())
    drift = (lambda x, t: -decay * x) if decay else None
    options = {"diffusion": 0.8, "reference_drift": drift, "num_steps": 20}
    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, **options)
    clouds = torch.stack(list(clouds_of(model).values()))[..., 0]
    expected = kalman(model.times.tolist(), decay, 0.8, 1.0, readings, variance=1e6)[2]
    close((clouds.mean(1) - expected[:, 0]) / expected[:, 1].sqrt(), 0, 0.12)
    close(clouds.var(1) / expected[:, 1], 1, 0.15)


@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e3, 1e5), (1e-4, 0.0)])
def test_free_ends_find_the_states_units_and_leave_an_unseen_coordinate_bounded(scale, shift):
    times = torch.tensor([0.0, 1.0]).repeat_interleave(400)
    values = shift + scale * (3 * times + 1.25**0.5 * torch.randn(800))
    seen = isb.Observations(
        times, values[:, None], likelihood=Gaussian(scale / 2, transform=[[1, 0]])
    )
    clouds = clouds_of(isb.BridgeModel(isb.Free(2), isb.Free(2), seen, diffusion=2 * scale))
    for cloud, mean in zip(clouds.values(), (0, 3), strict=True):
        close((cloud[:, 0].mean() - shift) / scale, mean, 0.2)
        close(cloud[:, 0].std() / scale, 1, 0.15)
        assert 0.5 < cloud[:, 1].std() / scale < 4


def test_sharp_rows_in_many_dimensions_keep_their_spread():
    states = 3 + 0.5 * torch.randn(300, 40)
    seen = isb.Observations([0.5] * 300, torch.poisson(states.exp()), likelihood=Poisson())
    end = normal([2.0] * 40)
    cloud = clouds_of(isb.BridgeModel(end, end, seen, diffusion=1.0, num_steps=2))[1]
    close(cloud.mean(), 3, 0.04)
    close(cloud.var(0).mean(), 0.25, 0.025)


def test_a_row_that_no_state_explains_is_named():
    seen = isb.Observations([0.5, 0.5], [[0.0], [1e5]], likelihood=exact.within)
    with pytest.raises(FilterError, match="row 1 of 'obs'"):
        clouds_of(isb.BridgeModel(normal([0.0]), normal([0.0]), seen))


def test_no_state_is_left_astray_as_the_owner_of_an_outlier():
    def mixture(x, y=None):
        wild = pyro.sample("wild", dist.Bernoulli(0.1)).bool().unsqueeze(-1)
        return pyro.sample("y", dist.Normal(x, torch.where(wild, 4.0, 0.1)).to_event(1), obs=y)

    truth = 1.2 + 0.3 * torch.randn(200, 2)
    values = truth + torch.where(torch.rand(200, 1) < 0.1, 4.0, 0.1) * torch.randn(200, 2)
    seen = isb.Observations([0.5] * 200, values, likelihood=mixture)
    (snapshot,) = isb.BridgeModel(truth, truth, seen).all_snapshots
    with torch.no_grad():
        states = find_states(snapshot, 0.6 * torch.randn(1024, 2))
    assert ((states - 1.2).norm(dim=1) > 1.2).float().mean() < 0.05
