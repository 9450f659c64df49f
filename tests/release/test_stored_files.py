"""What the first release saved opens whole, gives the same paths, and resumes."""

import json
import shutil

import pytest
import safetensors.torch

import pyro_isb as isb
from tests.release.version1 import make
from tests.support import QUICK, close


def assert_same_paths(bridge, name):
    expected = safetensors.torch.load_file(make.FOLDER / "paths.safetensors")
    tolerance = 0.03 if name == "images" else 1e-4  # some processors run the U-Net in bfloat16
    for key, found in make.paths(bridge).items():
        close(found, expected[f"{name}.{key}"], tolerance)


def test_a_bridge_keeps_its_drifts_names_history_and_data():
    bridge = isb.load(make.FOLDER / "plain.safetensors")
    expected = json.loads((make.FOLDER / "plain.json").read_text())
    for direction in ("forward", "backward"):
        found = bridge.drift(expected["x"], expected["t"], direction=direction)
        close(found, expected[direction], 1e-4)
    assert bridge.state_names == ("east", "north")
    assert bridge.history.ess() == expected["ess"]
    assert [len(snapshot) for snapshot in bridge.model.all_snapshots] == [5]
    close(bridge.sample(times=[3.0], seed=0)[0].mean(0), [3, 0], 0.25)


@pytest.mark.parametrize("name", make.BRIDGES)
def test_a_bridge_gives_the_same_paths_also_after_saving_again(name, tmp_path):
    bridge = isb.load(make.FOLDER / f"{name}.safetensors")
    assert_same_paths(bridge, name)
    bridge.save(tmp_path / "again")
    assert_same_paths(isb.load(tmp_path / "again"), name)


@pytest.mark.parametrize("name", make.BRIDGES)
def test_a_bridge_can_be_checked_and_trained_further(name):
    code = {"likelihood": make.sighting, "reference_drift": make.swirl}
    bridge, model = isb.load(make.FOLDER / f"{name}.safetensors", **code), make.BRIDGES[name]()
    assert len(bridge.summary(num_samples=100).table) == 2 + len(model.all_snapshots)
    further = isb.fit(bridge.model, initial_drift=bridge, **QUICK)
    close(further.sample(seed=0)[-1].mean(0), model.terminal.mean(0), 0.3)


@pytest.mark.parametrize("name", make.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    model = make.CHECKPOINTS[name]()
    checkpoint = shutil.copy(make.FOLDER / f"{name}.checkpoint", tmp_path)
    options = make.options(model) | {"checkpoint": checkpoint, "resume": True}
    finished = isb.fit(model, iterations=1, **options)
    assert_same_paths(finished, name)
    extended = isb.fit(model, iterations=2, **options)
    assert extended.history.passes[:2] == finished.history.passes
    assert extended.history.iterations == 2
    close(extended.sample(seed=0)[-1].mean(0), model.terminal.mean(0), 0.1)
