"""Whole fits reach the exact answer of the model that was declared."""

from functools import partial

import pytest
import torch

import pyro_isb as isb
from benchmarks import exact
from pyro_isb.training.tempering import _earlier_factors
from tests.support import QUICK, close

SHORT = {"seed": 0, "progress": False, "warm_start_steps": 300}
COLD = {"seed": 0, "progress": False, "steps": 150, "iterations": 3, "keep": "last"}
two_readings = partial(exact.TwoReadings, num_steps=40)


@pytest.mark.parametrize("noise", [0.2, 0.7])
def test_iterations_leave_a_right_start_alone(noise):
    problem = two_readings(noise)
    bridge = isb.fit(problem.model, iterations=3, keep="last", steps=100, **SHORT)
    errors = problem.errors(bridge, 0)
    assert errors["mean / sd"] < 0.15
    assert errors["sd, relative"] < 0.1


def test_the_filter_alone_applies_each_reading_once():
    problem = two_readings(0.7)
    bridge = isb.fit(problem.model, warm_start=False, **COLD)
    assert problem.errors(bridge, 0)["mean"] < 0.1
    assert bridge.history[0].power < bridge.history[-1].power == 1


@pytest.mark.parametrize("options", [SHORT, COLD | {"warm_start": False}], ids=["warm", "filter"])
def test_an_interval_needs_no_gradient(options):
    problem = exact.OnALattice()
    assert max(problem.errors(isb.fit(problem.model, **options), 0).values()) < 0.1


def test_an_earlier_bridge_gives_up_readings_that_the_model_lacks_and_keeps_the_others():
    problem = two_readings(0.7)
    earlier = isb.fit(two_readings(0.7, (2.0, 0.0)).model, iterations=0, **SHORT)
    assert problem.errors(earlier, 0)["mean"] > 0.25
    mended = isb.fit(problem.model, initial_drift=earlier, **COLD | {"steps": 60})
    assert problem.errors(mended, 0)["mean"] < 0.08


def test_a_checkpoint_remembers_how_much_was_applied(tmp_path):
    model, options = two_readings(0.05).model, QUICK | {"warm_start": False, "min_ess": 0.5}
    whole = isb.fit(model, **options | {"iterations": 2})
    isb.fit(model, checkpoint=tmp_path / "c", **options)
    resumed = isb.fit(model, checkpoint=tmp_path / "c", resume=True, **options | {"iterations": 2})
    assert [item.power for item in resumed.history] == [item.power for item in whole.history]
    assert 0 < whole.history[1].power < whole.history[3].power < 1
    assert torch.equal(resumed.sample(9, seed=0), whole.sample(9, seed=0))


def test_each_reading_of_an_unfinished_fit_passes_on_its_own_power():
    readings = [
        isb.Observations([time], [[1.0]], likelihood=isb.likelihoods.Gaussian(noise), name=name)
        for name, time, noise in (("vague", 0.3, 10.0), ("sharp", 0.6, 0.02))
    ]
    model = isb.BridgeModel(exact.normal([0.0]), exact.normal([0.0]), readings, diffusion=1.0)
    options = QUICK | {"warm_start": False, "min_ess": 0.5, "iterations": 1, "keep": "last"}
    earlier = isb.fit(model, **options)
    vague, sharp = (f.applied[0] for f in _earlier_factors(earlier.fitted, model.problem()))
    close(sharp, earlier.history[-1].power, 1e-6)
    assert sharp < 0.5 < vague


def test_one_free_end_follows_the_reference_from_the_last_snapshot():
    seen = isb.Observations([0.5] * 500, 2 + 0.5 * torch.randn(500, 1))
    model = isb.BridgeModel(exact.normal([0.0]), isb.Free(1), seen, diffusion=1.0)
    end = isb.fit(model, iterations=0, **SHORT).sample(5000, times=[1.0], seed=0)
    close(torch.stack([end.mean(), end.var()]), [2, 0.75], 0.1)


def test_free_ends_are_refused_where_they_have_no_meaning():
    model = isb.BridgeModel(isb.Free(2), isb.Free(2))
    with pytest.raises(ValueError, match="no `observations`"):
        isb.fit(model)
    with pytest.raises(ValueError, match="`initial` is free"):
        isb.ParticleFilter(model)
    with pytest.raises(ValueError, match="`event_shape`"):
        isb.Free(0)
