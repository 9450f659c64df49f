"""What the third release saved opens whole, gives the same results, and resumes."""

import math
import shutil

import pytest
import safetensors.torch
import torch

import pyro_isb as isb
from tests.release.version3 import make
from tests.support import QUICK, close

EXPECTED = safetensors.torch.load_file(make.FOLDER / "results.safetensors")
UNMIXED = safetensors.torch.load_file(make.FOLDER / "without_mixing.safetensors")


def load(name):
    return isb.load(make.FOLDER / f"{name}.safetensors", dynamics=make.PROGRAMS.get(name))


def assert_same_results(fitted, name):
    found = make.results(fitted)
    stored = {key.partition(".")[2] for key in EXPECTED if key.startswith(f"{name}.")}
    assert found.keys() == stored - {"forecast"}
    if name == "series":  # whose release left out the drift between the grid's times
        step = float(fitted.times.diff().max())
        close(found.pop("between"), EXPECTED["series.between"], 0.25 * step**0.5)
    if name in make.WITH_MEMORY:  # whose groups are found anew, so single mixed paths differ
        found = {key: value for key, value in found.items() if "posterior" in key}
        for key, value in make.without_mixing(fitted).items():
            close(value, UNMIXED[f"{name}.{key}"], 0.03 if "correlation" in key else 1e-3)
    for key, value in found.items():
        close(value, EXPECTED[f"{name}.{key}"], 1e-3)


@pytest.mark.parametrize("name", make.BRIDGES | make.EXPERIMENTS)
def test_a_fit_gives_the_same_results_also_after_saving_again(name, tmp_path):
    fitted = load(name)
    assert_same_results(fitted, name)
    fitted.save(tmp_path / "again")
    assert_same_results(isb.load(tmp_path / "again", dynamics=make.PROGRAMS.get(name)), name)


@pytest.mark.parametrize("name", ["series", "effects", "doses"])
def test_paths_need_no_code(name, tmp_path):
    isb.load(make.FOLDER / f"{name}.safetensors").save(tmp_path / "again")
    assert_same_results(isb.load(tmp_path / "again"), name)


@pytest.mark.parametrize("name", ["series", "effects", "state_noise"])
def test_a_bridge_gives_the_same_forecast(name):
    close(make.forecast_moments(load(name)), EXPECTED[f"{name}.forecast"], 0.04)


@pytest.mark.parametrize("name", make.BRIDGES | make.EXPERIMENTS)
def test_a_fit_can_be_checked_and_exported(name):
    fitted = load(name)
    assert len(fitted.summary(num_samples=100).table) >= 2
    assert fitted.to_arviz(num_samples=8).posterior.keys() >= {"x", *fitted.posterior}


@pytest.mark.parametrize("name", ["memory", "series", "transform", "state_noise"])
def test_a_bridge_can_be_trained_further(name):
    bridge = load(name)
    further = isb.fit(bridge.model, initial_drift=bridge, **QUICK)
    close(*(item.population(seed=0)[-1].mean(0) for item in (further, bridge)), 0.4)


@pytest.mark.parametrize("name", make.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    for part in make.FOLDER.glob(f"{name}.checkpoint*"):
        shutil.copy(part, tmp_path)
    model, checkpoint = make.CHECKPOINTS[name](), tmp_path / f"{name}.checkpoint"
    options = make.options(name) | {"checkpoint": checkpoint, "resume": True}
    finished = isb.fit(model, **options)
    if name == "tracks":  # its bridge with memory had no checkpoint, and is fitted again
        # 180 moves with no correlation press the memory against its prior's lower end, 0.6.
        memory = finished.posterior["memory"].double()
        levels = torch.logspace(math.log10(0.6), 1, 2000).double()
        kept = (-1 / levels).exp()
        exact = (-90 * ((1 - kept**2).log() + (1 + kept**2) / (1 - kept**2))).softmax(0) @ levels
        close(memory.mean(), exact, 0.05)
        return
    assert_same_results(finished, name)
    extended = isb.fit(model, **options | {"iterations": 2})
    pairs = zip(
        *(x.values() if name == "doses" else [x] for x in (extended, finished)), strict=True
    )
    for longer, shorter in pairs:
        assert longer.history.passes[:2] == shorter.history.passes
        assert longer.history.iterations == 2


def test_a_bridge_of_few_rows_keeps_its_correlation_over_time():
    """The release of format 4 took the clumps of its paths for groups, and gave 0.79."""
    x = load("few_rows").sample(4000, times=[0, 1], seed=0)[..., 0]
    close(x.corrcoef()[0, 1], 0.70, 0.03)
