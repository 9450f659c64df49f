"""Tracked individuals decide the pairing, and inform the dynamics."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_isb as isb
from benchmarks import populations
from benchmarks.simulated import ring, turning_rate
from pyro_isb.likelihoods import Gaussian
from pyro_isb.training.scoring import hold_back
from tests.support import QUICK, close, normal

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 400, "dynamics_steps": 200}


@pytest.mark.parametrize(
    "options",
    [{"diffusion": 0.2}, {"labelled": 10}, {"likelihood": Gaussian(0.1), "diffusion": 0.5}],
    ids=["pairing", "a sixth", "likelihood"],
)
def test_a_ring_turns(options):
    close(turning_rate(isb.fit(ring(num_steps=50, **options), **SHORT)), 0.8, 0.08)


def test_uneven_times_with_gaps_give_the_turn_and_each_path(tmp_path):
    times = (torch.rand(30, 6) * 5).sort().values.flatten()
    labels = np.repeat([f"bird {k}" for k in range(30)], 6)
    angles = 6.283 * torch.rand(30).repeat_interleave(6) + 0.8 * times
    values = 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.02 * torch.randn(180, 2)
    seen = isb.Observations(times, values, individuals=labels)
    model = isb.BridgeModel(isb.Free(2), isb.Free(2), seen, time_span=(0, 5))
    isb.fit(model, **SHORT).save(tmp_path / "bridge")
    bridge = isb.load(tmp_path / "bridge")
    close(turning_rate(bridge), 0.8, 0.1)
    phases = torch.view_as_complex(bridge.paths_of("bird 3", seed=0).mean(1))
    truth = 2 * torch.polar(torch.ones(1), (angles[18] + 0.8 * (bridge.times - times[18])).float())
    assert (phases - truth).abs().mean() < 0.15
    assert len(isb.plot.tracks(bridge, ["bird 3"]).lines) == 5
    with pytest.raises(ValueError, match="`individual` 'cat' was not seen"):
        bridge.paths_of("cat")


def test_a_smoothed_path_has_the_gaussian_posteriors_moments():
    seen = isb.Observations(
        [0.0, 1.0], [[0.0], [3.0]], likelihood=Gaussian(1.0), individuals=[7, 7]
    )
    end = normal([1.5], 30.0)
    bridge = isb.fit(
        isb.BridgeModel(end, end, seen, diffusion=1.0, num_steps=4), **QUICK | {"iterations": 0}
    )
    paths = bridge.paths_of(7, 2000, seed=0)[[0, 2, 4], :, 0]
    close(paths.mean(1), [1, 1.5, 2], 0.1)
    close(paths.var(1), [2 / 3, 3 / 4, 2 / 3], 0.1)


def test_whole_individuals_are_held_back():
    kept, held = hold_back(ring().problem(), 0.1)
    assert len(kept.tracks[0].owners.unique()) == 54
    owners = [set((snapshot.row_numbers % 60).tolist()) for snapshot in kept.inner().all_snapshots]
    assert owners == [set(kept.tracks[0].owners.tolist())] * 4
    assert [len(cloud) for index, cloud in held.clouds if index < 100] == [6] * 4


def test_a_movebank_export_is_tracked_unless_that_is_turned_off():
    names = ["timestamp", "location-long", "location-lat", "individual-local-identifier"]
    rows = [(t, t + k, k, name) for t in (0.0, 1.0, 2.0) for k, name in enumerate("abc")]
    table = pd.DataFrame([*rows, (1.0, 9.0, 9.0, "a")], columns=names)
    with pytest.warns(UserWarning, match="one individual's track; `individual=False`"):
        (tracks,) = isb.BridgeModel.from_table(table, time="timestamp").tracks
    assert tracks.owners.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    with pytest.warns(UserWarning, match="Left out"):
        assert not isb.BridgeModel.from_table(table, time="timestamp", individual=False).tracks
    with pytest.raises(
        ValueError, match=r"`individual` puts 'a' in two places at time 1 .rows 3 and 9"
    ):
        isb.BridgeModel.from_table(table, time="timestamp", individual=names[-1])


def test_what_tracks_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"`individuals` has shape \[1\], but there are 2 rows"):
        isb.Observations([0, 1], [[0.0], [1.0]], individuals=["a"])
    with pytest.raises(ValueError, match="`growth` does not work with tracked"):
        ring(growth="learn")


def test_birds_that_rest_and_then_set_out_stay_where_birds_were():
    """No family with Gaussian steps describes them, so the bridge with memory has to be taken."""
    rows = populations.foragers(1, birds=20, days=20)
    model = isb.BridgeModel.from_table(
        rows, "time", ["east", "north"], individual="bird", num_steps=40
    )
    bridge = isb.fit(model, **SHORT | {"warm_start_steps": 600})
    east = bridge.sample(seed=0)[..., 0]
    assert (east < -0.5).float().mean() < 0.02 < (east > 4).float().mean()
    assert bridge.paths_of(3, 10, seed=0).isfinite().all()
