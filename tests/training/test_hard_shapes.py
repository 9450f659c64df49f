"""Clouds of very different sizes, abrupt splits, and many dimensions."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_isb as isb
from benchmarks.simulated import snapshot_model
from pyro_isb.nn.drift import Affine
from tests.support import QUICK, close

WARM = QUICK | {"iterations": 0}
GROUP = st.tuples(st.sampled_from([0.0, 1e-5, 1e-2, 1.0, 30.0]), st.integers(-20, 20))


@settings(max_examples=12)
@given(st.lists(st.lists(GROUP, min_size=1, max_size=2), min_size=2, max_size=4), st.booleans())
def test_paths_stay_near_the_data_whatever_its_shape(course, declared):
    torch.manual_seed(0)
    clouds = [
        torch.cat([place + size * torch.randn(40, 2) for size, place in groups])
        for groups in course
    ]
    options = {"diffusion": 0.05} if declared else {}
    model = snapshot_model(range(len(clouds)), clouds, num_steps=24, **options)
    bridge, data = isb.fit(model, **WARM), torch.cat(clouds)
    low, high = data.amin(0), data.amax(0)
    margin = 0.75 * (high - low) + 0.3
    for direction in ("forward", "backward"):
        paths = bridge.sample(200, direction=direction, seed=0)
        assert ((low - margin <= paths) & (paths <= high + margin)).all()


def test_a_third_leave_a_tight_nest_and_come_back():
    nest = torch.tensor([10.0, 50.0]) + 1e-4 * torch.randn(4, 90, 2)
    nest[2, 60:] = torch.tensor([18.0, 46.0]) + 0.5 * torch.randn(30, 2)
    model = snapshot_model([0, 4, 8, 12], list(nest), num_steps=75)
    bridge = isb.fit(model, **WARM | {"warm_start_steps": 800})
    paths = bridge.sample(2000, seed=0)
    away = (paths - nest[0, 0]).norm(dim=-1)
    close((away[50] < 0.5).float().mean(), 2 / 3, 0.07)
    assert away[:26].max() < 0.01
    assert away[-1].quantile(0.95) < 0.2
    assert ((paths[..., 0] - 15).abs() > 7).float().mean(1).max() < 0.003


def test_many_sparse_columns_keep_their_scale_and_constant_ones_stay():
    rates = (2.5 * torch.randn(250) - 4).exp()
    clouds = (5 * torch.poisson(rates.expand(3, 60, -1))).log1p()
    bridge = isb.fit(
        snapshot_model([0, 1, 2], list(clouds), num_steps=20), **WARM | {"warm_start_steps": 150}
    )
    paths, constant = bridge.sample(300, seed=0), clouds.amax((0, 1)) == 0
    assert paths.abs().max() < 2 * clouds.max()
    assert paths[..., constant].abs().max() < 0.01
    close(paths[-1].var(0).sum() / clouds[-1].var(0).sum(), 1.0, 0.08)
    summary = bridge.summary(num_samples=400)
    assert summary.warnings == []
    assert "PCA" in summary.notes[-1]


def test_thirty_dimensions_keep_their_spread_and_are_no_copies():
    mixing = torch.eye(30) + 0.1 * torch.randn(30, 30)
    clouds = [t + torch.randn(700, 30) @ mixing for t in range(3)]
    bridge = isb.fit(snapshot_model([0, 1, 2], clouds, num_steps=30), **WARM)
    paths, fresh = bridge.sample(2000, times=[2], seed=0)[0], 2 + torch.randn(2000, 30) @ mixing
    close(paths.var(0).sum() / clouds[2].var(0).sum(), 1.0, 0.04)
    gaps = [torch.cdist(x, clouds[2]).amin(1).mean() for x in (paths, fresh)]
    assert gaps[0] > 0.9 * gaps[1]


@pytest.mark.parametrize("size", [8, 9])
def test_nothing_jumps_where_the_corrections_for_many_dimensions_begin(size):
    clouds = [t + torch.randn(600, size) for t in range(2)]
    model = snapshot_model([0, 1], clouds, num_steps=20, diffusion=1.0)
    x = isb.fit(model, **WARM | {"warm_start_steps": 150}).sample(4000, times=[0, 0.5, 1], seed=0)
    close(x[1:].var(1).mean(1), [1.06, 1.0], 0.07)  # the Gaussian bridge's
    close((x[0] * (x[2] - x[2].mean(0))).mean(), 0.618, 0.07)


@pytest.mark.parametrize("rows", [19, 20])
def test_sharp_rows_give_one_cloud_whether_or_not_they_are_plentiful(rows):
    values = 2 + torch.special.ndtri((torch.arange(rows) + 0.5) / rows)[:, None] / 2
    seen = isb.Observations([0.5] * rows, values, likelihood=isb.likelihoods.Gaussian(0.1))
    ends = torch.randn(2, 500, 1) / 2
    model = isb.BridgeModel(*ends, seen, diffusion=1.5, num_steps=40)
    x = isb.fit(model, **WARM | {"warm_start_steps": 200}).sample(2000, times=[0.5], seed=0)
    close(torch.stack([x.mean(), x.std()]), [2, 0.5], 0.1)


def test_a_declared_diffusion_is_kept_exactly():
    model = isb.BridgeModel(torch.randn(100, 2), torch.zeros(1, 2), diffusion=0.7, num_steps=10)
    kernel = isb.fit(model, **WARM).process().kernel
    close(kernel.diffusions(model.grid), 0.7, 1e-6)


def test_no_step_overshoots_however_steep_the_drift(bridge):
    drift = bridge.forward_drift.on_grid(bridge.model.grid)
    box = torch.tensor([[-1.0, -1.0], [1.0, 1.0]])
    drift.set_clipping_bounds(3, box, box + 0.5)
    drift.slope[3] = -1e4
    x = torch.tensor([[0.9, -0.9], [4.0, -0.9]])
    close(
        x + drift.lengths[3] * drift.velocity(x, torch.tensor([3])), [[-0.5, 1.5], [2.5, 1.5]], 1e-4
    )


def test_a_conjugated_step_is_the_old_one_between_two_maps(bridge):
    drift, step = bridge.forward_drift.on_grid(bridge.model.grid), torch.tensor([4])
    before, after = (Affine(*(0.5 + torch.rand(3, 2))) for _ in range(2))
    x = torch.randn(20, 2)
    y = x + drift.lengths[4] * drift.velocity(x, step)
    drift.conjugate(4, before, after)
    close(before(x) + drift.lengths[4] * drift.velocity(before(x), step), after(y), 1e-4)


def test_plentiful_states_get_a_light_iteration_that_can_be_extended(tmp_path):
    clouds = [t + torch.randn(100, 2) for t in range(3)]
    model, path = snapshot_model([0, 1, 2], clouds, num_steps=10), tmp_path / "checkpoint"
    options = {"progress": False, "warm_start_steps": 20, "dynamics_steps": 10, "checkpoint": path}
    first = isb.fit(model, seed=0, **options)
    assert first.history.ess()[0][0] <= first.settings["num_particles"] < 1000
    assert isb.fit(model, iterations=5, resume=True, **options).history.iterations == 5
    with pytest.raises(ValueError, match="num_particles"):
        isb.fit(model, num_particles=99, resume=True, **options)
