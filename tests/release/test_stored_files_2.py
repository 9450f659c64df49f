"""What the second release saved opens whole, gives the same results, and resumes."""

import shutil
import warnings

import pytest
import safetensors.torch
import torch

import pyro_isb as isb
from tests.release.version2 import make
from tests.support import QUICK, close

EXPECTED = safetensors.torch.load_file(make.FOLDER / "results.safetensors")


def load(name):
    return isb.load(make.FOLDER / f"{name}.safetensors", dynamics=make.PROGRAMS.get(name))


def assert_same_results(bridge, name):
    found = make.results(bridge)
    stored = {key.partition(".")[2] for key in EXPECTED if key.startswith(f"{name}.")}
    assert found.keys() == stored - {"forecast"}
    for key, value in found.items():
        close(value, EXPECTED[f"{name}.{key}"], 2e-4)


@pytest.mark.parametrize("name", make.BRIDGES)
def test_a_bridge_gives_the_same_results_also_after_saving_again(name, tmp_path):
    bridge = load(name)
    assert_same_results(bridge, name)
    bridge.save(tmp_path / "again")
    assert_same_results(isb.load(tmp_path / "again", dynamics=make.PROGRAMS.get(name)), name)


@pytest.mark.parametrize("name", ["declared", "linear", "neural"])
def test_a_bridge_gives_the_same_forecast(name):
    close(make.forecast_moments(load(name)), EXPECTED[f"{name}.forecast"], 0.03)


@pytest.mark.parametrize("name", make.BRIDGES)
def test_a_bridge_can_be_checked_exported_and_trained_further(name):
    bridge = load(name)
    assert len(bridge.summary(num_samples=100).table) >= 3
    assert bridge.to_arviz(num_samples=8).posterior.keys() >= {"x", *bridge.posterior}
    further = isb.fit(bridge.model, initial_drift=bridge, **QUICK)
    ends = (item.unwrapped().population(seed=0)[-1].mean(0) for item in (further, bridge))
    close(*ends, 0.4)


def test_tracks_places_and_counts_keep_their_meaning():
    birds, cells = load("tracks"), load("counts")
    start, end = birds.paths_of("c", seed=0)[[0, -1], :, 0].mean(1)
    close(torch.stack([start, end]), [178, -178], 1.5)
    close(cells.predict(2000, times=[0, 2], seed=0)[..., 0].mean(1), [2, 10], 1.5)


@pytest.mark.parametrize("name", make.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    model = make.CHECKPOINTS[name]()
    checkpoint = shutil.copy(make.FOLDER / f"{name}.checkpoint", tmp_path)
    options = make.options(model) | {"checkpoint": checkpoint, "resume": True}
    with warnings.catch_warnings(action="ignore"):
        finished = isb.fit(model, iterations=1, **options)
        extended = isb.fit(model, iterations=2, **options)
    assert_same_results(finished, name)
    assert extended.history.passes[:2] == finished.history.passes
    assert extended.history.iterations == 2
