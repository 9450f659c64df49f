"""Births and deaths, against simulated populations and closed forms."""

import math

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks.simulated import resting_types, snapshot_model, splitting
from pyro_isb.groups.groups import Groups
from pyro_isb.groups.lineages import Lineages
from tests.support import QUICK, close, normal

SHORT = QUICK | {"warm_start_steps": 250, "dynamics_steps": 150, "num_particles": 300}
FIXED = {"diffusion": 0.2, "num_steps": 20}
TYPES = [[3.0, 0.0], [-3.0, 0.0]]


def model_of(count=400, **options):
    torch.manual_seed(0)
    return snapshot_model(range(3), resting_types(count=count, times=range(3)), **options)


def crossing(bridge):
    start, end = bridge.sample(2000, times=[0, 2], seed=0)[..., 0] > 0
    return (start != end).float().mean()


def mean_rates(bridge):
    return torch.stack([bridge.growth(TYPES, t / 10) for t in range(20)]).mean(0)


def right_side(x, t):
    return 0.9 * (x[:, 0] > 0)


def test_masses_change_between_groups_and_not_within_a_moving_one():
    def log_masses(first, second):
        every = torch.arange(500)
        lineages = Lineages.among(Groups.find(torch.cat([first, second])), first, second)
        return lineages.log_masses(torch.zeros(500), every, every)

    first, second = resting_types(count=500, times=[0, 1])
    found, right = log_masses(first, second).exp(), first[:, 0] > 0
    close(found[right].sum() / 500, (second[:, 0] > 0).double().mean(), 0.004)
    for first, second in (splitting(times=[0, 1]), (torch.randn(500, 2), 9 + torch.randn(500, 2))):
        assert log_masses(first, second).std() < 0.1


def test_learned_growth_keeps_types_apart_and_works_with_everything_else(tmp_path):
    sizes = {t: 0.8 + 0.2 * math.exp(0.9 * t) for t in range(3)}
    options = SHORT | {"keep": "last", "checkpoint": tmp_path / "c", "resume": True}
    bridge = isb.fit(model_of(growth="learn", sizes=sizes, **FIXED), **options)
    assert crossing(bridge) < 0.02
    close(mean_rates(bridge), [0.9, 0], 0.15)
    paths, weights = bridge.sample(4000, times=[1, 2], weights=True, seed=0)
    close(weights.mean(1) / torch.tensor([sizes[1], sizes[2]]), 1, 0.02)
    share = (bridge.population(4000, times=[2], seed=0)[0, :, 0] > 0).float().mean()
    close(share, (bridge.model.terminal[:, 0] > 0).float().mean(), 0.03)
    assert bridge.summary(num_samples=600).warnings == []
    assert bridge.to_arviz(num_samples=8, times=[2]).posterior["descendants"].shape == (4, 2, 1)
    bridge.save(tmp_path / "bridge")
    resumed = isb.fit(model_of(growth="learn", sizes=sizes, **FIXED), **options)
    for other in (isb.load(tmp_path / "bridge"), resumed):
        again = other.sample(4000, times=[1, 2], weights=True, seed=0)
        assert torch.equal(again[0], paths)
        assert torch.equal(again[1], weights)


def test_without_growth_the_summary_names_it_but_not_for_a_real_split():
    options = SHORT | {"iterations": 0}
    (warning,) = isb.fit(model_of(**FIXED), **options).summary(num_samples=600).warnings
    assert 'growth="learn"' in warning
    parting = isb.fit(snapshot_model(range(3), splitting(times=range(3)), **FIXED), **options)
    assert parting.summary(num_samples=600).warnings == []
    assert parting.growth(torch.zeros(4, 3, 2), 1.0).eq(0).all()


def test_a_known_rate_is_used_as_it_is_and_needed_after_loading(tmp_path):
    bridge = isb.fit(model_of(1000, growth=right_side, **FIXED), **SHORT | {"iterations": 0})
    assert crossing(bridge) < 0.06
    close(mean_rates(bridge), [0.9, 0], 1e-6)
    bridge.save(tmp_path / "bridge")
    close(mean_rates(isb.load(tmp_path / "bridge", growth=right_side)), [0.9, 0], 1e-6)
    assert crossing(isb.load(tmp_path / "bridge")) == crossing(bridge)
    with pytest.raises(ValueError, match="pass `growth`"):
        isb.load(tmp_path / "bridge").population(times=[1])


def test_a_program_learns_its_rates_from_shares_and_sizes():
    def program():
        rates = pyro.sample("rates", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        return isb.Dynamics(None, 0.05, lambda x, t: rates[(x[:, 0] < 0).long()])

    sizes = {t: 0.8 + 0.2 * math.exp(0.9 * t) for t in range(3)}
    model = model_of(dynamics=program, sizes=sizes, num_steps=10)
    bridge = isb.fit(model, **SHORT | {"iterations": 0, "warm_start_steps": 1})
    close(bridge.posterior["rates"].mean(0), [0.9, 0], 0.1)


def test_a_column_of_priors_decides_what_snapshots_cannot():
    x = torch.cat(
        [torch.randn(400), 0.5 + torch.randn(400)]
    )  # a shift, or growth at the rate x / 2
    table = pd.DataFrame({"time": [0] * 400 + [1] * 400, "x": x, "score": x / 2})
    model = isb.BridgeModel.from_table(table, growth="score", **FIXED)
    bridge = isb.fit(model, **SHORT | {"iterations": 0})
    close(bridge.growth([[1.0], [-1.0]], 0.5).diff(), -1, 0.2)
    close(bridge.sample(times=[0, 1], seed=0).mean((1, 2)).diff(), 0, 0.15)


def test_growth_is_learned_through_a_likelihood():
    times = torch.arange(3.0).repeat_interleave(300)
    noise = isb.likelihoods.Gaussian(0.3)
    seen = isb.Observations(
        times, noise(torch.cat(resting_types(count=300, times=range(3)))), likelihood=noise
    )
    model = isb.BridgeModel(
        isb.Free(2), isb.Free(2), seen, time_span=(0, 2), growth="learn", **FIXED
    )
    bridge = isb.fit(model, **SHORT | {"iterations": 0})
    assert crossing(bridge) < 0.03
    close(-mean_rates(bridge).diff(), 0.9, 0.25)


def test_the_program_and_the_filter_weigh_paths_by_their_growth():
    model = isb.BridgeModel(normal([0.0]), diffusion=1e-3, growth=lambda x, t: x[:, 0], num_steps=5)
    trace = pyro.poutine.trace(model).get_trace()
    total = sum(site["fn"].log_factor for name, site in trace.nodes.items() if "growth" in name)
    close(total, trace.nodes["x_0"]["value"][0], 0.01)
    close(isb.ParticleFilter(model, num_particles=20_000).run(0).particles[-1].mean(), 1, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": "learn", "sizes": {0: 1, 2: 0}}, "`sizes` must be positive"),
        ({"growth": "learn", "sizes": {0: 1, 1.5: 2}}, "`sizes` has the time 1.5"),
        ({"growth": "learn", "sizes": "rows"}, "`sizes` must map"),
        ({"sizes": {0: 1, 2: 2}}, "`sizes` needs `growth`"),
        ({"growth": "fast"}, "`growth` must be 'learn'"),
        ({"growth": lambda x, t: x}, "`growth` returned shape"),
    ],
)
def test_bad_growth_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of(30, **options)


def test_one_group_has_a_rate_of_exactly_zero():
    """Rounding errors would fill the colour scale of a plot."""
    first, last = torch.rand(100, 2) ** 2, 0.2 + torch.rand(100, 2) ** 2  # of several components
    model = isb.BridgeModel(first, last, growth="learn", num_steps=5)
    assert not isb.fit(model, seed=0, iterations=0, progress=False).growth(first, 0.3).any()
