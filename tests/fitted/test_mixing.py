"""Memory: paths forget their places at the stated rate, and no marginal changes."""

import math

import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks.simulated import snapshot_model
from tests.support import QUICK, close, normal

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 200}


def resting_types(unit=1.0):
    """Two groups that stay where they are, one of them a thin slanted line."""
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(2, 1000, 2, generator=generator)
    z[:, 500:, 1] = z[:, 500:, 0] + 0.1 * z[:, 500:, 1]
    z[:, 500:, 0] += 12
    return snapshot_model([0, unit], unit * z, diffusion=0.05 * unit**0.5, num_steps=40)


@pytest.fixture(scope="module")
def resting():
    return isb.fit(resting_types(), **SHORT)


@pytest.mark.parametrize("memory", [0.1, 0.5])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_the_correlation_falls_to_one_over_e_within_a_group(resting, memory, direction):
    x = resting.sample(
        6000, times=[0.25, 0.25 + memory], memory=memory, direction=direction, seed=0
    )
    round_one, line = x[:, x[0, :, 0] < 6], x[1, x[0, :, 0] > 6]
    for coordinate in round_one.unbind(2):
        close(coordinate.corrcoef()[0, 1], 1 / math.e, 0.06)
        close(coordinate.std(1), 1, 0.08)
    assert (round_one[1, :, 0] < 6).all()
    assert (line[:, 0] > 6).all()
    assert (line[:, 1] - line[:, 0]).std() < 0.2


def test_a_given_diffusion_is_left_alone_and_an_assumed_one_gets_the_prior(resting, tmp_path):
    assert "memory" not in resting.posterior
    assert torch.equal(resting.sample(9, seed=0), resting.sample(9, memory=math.inf, seed=0))
    bridge = isb.fit(isb.BridgeModel(normal([0.0]), normal([0.0]), time_span=(0, 10)), **SHORT)
    close((10 / bridge.posterior["memory"]).log().aminmax().min, math.log(0.05), 0.01)
    ends = bridge.sample(4000, start=[[2.0]], times=[10], seed=0)
    least_change = bridge.sample(4000, start=[[2.0]], times=[10], memory=math.inf, seed=0)
    close(ends.mean() / least_change.mean(), (-10 / bridge.posterior["memory"]).exp().mean(), 0.06)
    assert "from its prior alone" in " ".join(bridge.summary().notes)
    assert bridge.to_arviz(times=[0]).posterior.memory.shape == (4, 250)
    bridge.save(tmp_path / "bridge")
    assert torch.equal(isb.load(tmp_path / "bridge").sample(50, seed=0), bridge.sample(50, seed=0))


def test_memory_is_in_the_users_units(resting):
    scaled = isb.fit(resting_types(1000.0), **SHORT).sample(
        4000, times=[0, 1000], memory=500, seed=0
    )
    plain = resting.sample(4000, times=[0, 1], memory=0.5, seed=0)
    close(scaled.diff(dim=0).std(1) / plain.diff(dim=0).std(1), 1000, 60)


def test_tracks_narrow_the_memory_and_a_bridge_with_it_is_chosen(tmp_path):
    """No ready family can follow a mean that turns back, and a Brownian bridge cannot forget."""
    z = [torch.randn(300, 1)]
    for _ in range(6):
        z.append(math.exp(-1 / 2) * z[-1] + math.sqrt(1 - math.exp(-1)) * torch.randn(300, 1))
    x = torch.stack(z) + torch.tensor([0, 4, 0, 4, 0, 4, 0])[:, None, None]
    labels = [k if k < 60 else None for k in range(300)] * 7
    seen = isb.Observations(
        torch.arange(7).repeat_interleave(300), x.flatten(0, 1), individuals=labels
    )
    model = isb.BridgeModel(x[0], x[-1], seen, time_span=(0, 6), num_steps=36)
    options = SHORT | {"checkpoint": tmp_path / "checkpoint", "resume": True}
    bridge, resumed = (isb.fit(model, **options) for _ in range(2))
    memory = bridge.posterior["memory"]
    close(memory.log().mean(), math.log(2), 0.3)
    assert 0.04 < memory.log().std() < 0.2
    assert torch.equal(resumed.posterior["memory"], memory)
    assert bridge.paths_of(3, 5, seed=0).shape == (37, 5, 1)
    assert "from the tracks" in " ".join(bridge.summary().notes)


@pytest.mark.parametrize("memory", [0, -1.0, dist.Normal(0.0, 1.0), "long", normal([1.0])])
def test_a_bad_memory_is_refused_by_name(memory):
    with pytest.raises((ValueError, TypeError), match="`memory` must be"):
        isb.BridgeModel(normal([0.0]), normal([0.0]), memory=memory)


def test_many_small_groups_of_few_rows_stay_apart():
    places = 10.0 * torch.arange(6).repeat(20)[:, None] * torch.tensor([1.0, 0.0])
    model = snapshot_model(
        [0, 1], places + torch.randn(2, 120, 2) / 2, diffusion=0.05, num_steps=20
    )
    x = isb.fit(model, **SHORT).sample(2000, times=[0, 1], memory=0.2, seed=0)[..., 0]
    assert ((x[1] - x[0]).abs() > 5).float().mean() < 0.02


def test_a_population_takes_another_memory_as_paths_do(resting):
    for memory in (0.1, math.inf):
        options = {"times": [0.2, 0.6], "memory": memory, "seed": 0}
        assert torch.equal(resting.population(50, **options), resting.sample(50, **options))
