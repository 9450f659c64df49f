"""What the fourth release saved opens whole, gives the same results, and resumes."""

import shutil

import pytest
import safetensors.torch

import pyro_isb as isb
from tests.release.version4 import make
from tests.support import QUICK, close

EXPECTED = safetensors.torch.load_file(make.FOLDER / "results.safetensors")


def load(name):
    return isb.load(make.FOLDER / f"{name}.safetensors", dynamics=make.PROGRAMS.get(name))


def assert_same_results(fitted, name):
    found = make.results(fitted)
    assert found.keys() == {key.partition(".")[2] for key in EXPECTED if key.startswith(f"{name}.")}
    for key, value in found.items():
        close(value, EXPECTED[f"{name}.{key}"], 0.03 if key.endswith("law") else 1e-3)


@pytest.mark.parametrize("name", make.MODELS)
def test_a_fit_gives_the_same_results_also_after_saving_again(name, tmp_path):
    fitted = load(name)
    assert_same_results(fitted, name)
    fitted.save(tmp_path / "again")
    assert_same_results(isb.load(tmp_path / "again", dynamics=make.PROGRAMS.get(name)), name)


@pytest.mark.parametrize("name", make.MODELS)
def test_a_fit_can_be_checked_and_exported(name):
    fitted = load(name)
    assert len(fitted.summary(num_samples=100).table) >= 1
    assert fitted.to_arviz(num_samples=8).posterior.keys() >= {"x", *fitted.posterior}


def test_labels_and_clones_keep_their_meaning():
    bridge = load("clones")
    assert any("Brier" in note for note in bridge.summary(num_samples=100).notes)
    assert bridge.transitions(make.cells(), label="type").loc["high", "high"] > 0.7


@pytest.mark.parametrize("name", ["memory", "growth"])
def test_a_bridge_can_be_trained_further(name):
    bridge = load(name)
    further = isb.fit(bridge.model, initial_drift=bridge, **QUICK)
    close(*(item.population(seed=0)[-1].mean(0) for item in (further, bridge)), 0.4)


@pytest.mark.parametrize("name", make.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    for part in make.FOLDER.glob(f"{name}.checkpoint*"):
        shutil.copy(part, tmp_path)
    options = {"checkpoint": tmp_path / f"{name}.checkpoint", "resume": True}
    finished = make.fit(name, iterations=1, **options)
    assert_same_results(finished, name)
    extended = make.fit(name, iterations=2, **options)
    pairs = zip(*(x.values() if name == "arms" else [x] for x in (extended, finished)), strict=True)
    for longer, shorter in pairs:
        assert longer.history.passes[:2] == shorter.history.passes
        assert longer.history.iterations == 2
