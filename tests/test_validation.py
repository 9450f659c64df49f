"""Left-out times, against populations whose course is known."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_isb as isb
from pyro_isb.diagnostics.left_out import verdict
from tests.support import QUICK, close, linear_model, normal, typed_cells

FIT = {"seed": 0, "iterations": 0, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def course(centres, count=300, size=2):
    x = np.random.default_rng(0).normal(size=(len(centres), count, size))
    x[..., 0] += np.array(centres)[:, None]
    return pd.DataFrame(x.reshape(-1, size)).assign(time=np.repeat(range(len(centres)), count))


def scores(rows, measure="w1", **options):
    table = isb.validate(isb.BridgeModel.from_table(rows, num_steps=12, **options), **FIT)
    assert list(table) == ["time", "method", "w1", "energy", "variance"]
    return table, table.pivot_table(measure, "time", "method")


@pytest.mark.parametrize(("count", "size"), [(300, 2), (30, 2), (200, 20)])
def test_at_a_steady_pace_the_bridge_is_near_the_floor(count, size):
    table, w1 = scores(course([0, 4, 8], count, size))
    assert (w1.bridge < 1.3 * w1.floor).all()
    assert (w1.previous > w1.floor + 1).all()
    close(table.query("method == 'bridge'").variance.to_numpy(), 1, 0.3)
    assert "near what sampling alone" in verdict(table)[0]


@pytest.mark.parametrize("size", [1, 20])
def test_a_pulse_that_no_neighbour_shows_is_missed(size):
    table, w1 = scores(course([0, 0, 5, 0], size=size))
    assert w1.bridge[2] > w1.floor[2] + 2
    assert verdict(table)[0].startswith("The bridge misses")
    assert "at time 2 (" in verdict(table)[0]
    assert len(isb.plot.validation(table)[0].lines) == 5


def test_the_trivial_methods_have_their_closed_forms_in_the_users_units():
    rows = course([0, 3, 12], 1000, 1)
    table, w1 = scores(rows.assign(time=rows.time.map({0: 0, 1: 1, 2: 3})) * [100, 1])
    close(w1.loc[1, ["previous", "pooled", "transport"]].to_numpy(), [300, 520, 100], 15)
    close(table.set_index("method").variance["pooled"], 37, 4)


def test_labels_growth_and_sizes_lose_the_same_rows():
    rows = typed_cells([{"A": (0, 0, 150 - 50 * k), "B": (7, 0, 50 + 50 * k)} for k in range(3)])
    rows = rows.assign(rate=0.1, clone=np.arange(600) % 200)
    roles = {"growth": "rate", "sizes": {0: 1, 1: 2, 2: 4}, "label": "type", "clone": "clone"}
    w1 = scores(rows, **roles)[1]
    assert w1.bridge[1] < w1.previous[1] / 2


def test_rows_behind_a_likelihood_are_predicted_with_its_noise():
    rows = course([0, 2, 4], size=1)
    table = scores(rows, likelihood=isb.likelihoods.Gaussian(0.8), ends="free")[0]
    close(table.set_index("method").variance["bridge"], 1, 0.3)


def test_an_experiment_is_validated_by_arm_and_resumes(tmp_path):
    rows = pd.concat([course([0, k, 2 * k], 60).assign(dose=k) for k in (1, 3)])
    arms = isb.Experiment.from_table(rows, condition="dose", num_steps=8)
    options = FIT | {"checkpoint": tmp_path / "fit", "resume": True}
    table = isb.validate(arms, **options)
    close(
        table.query("method == 'previous'").set_index("condition").w1[[1, 3]].to_numpy(),
        [1.2, 3],
        0.4,
    )
    pd.testing.assert_frame_equal(isb.validate(arms, **options | {"seed": None}), table)


def test_what_cannot_be_left_out_is_refused_by_name():
    for model in (isb.BridgeModel(torch.randn(9, 1), torch.randn(9, 1)), linear_model()):
        with pytest.raises(ValueError, match="`model` has no inner snapshot"):
            isb.validate(model)
    with pytest.raises(ValueError, match=r"`times` is \[2.0\]; choose among .*\[1.0\]"):
        isb.validate(isb.BridgeModel.from_table(course([0, 1, 2])), times=[2])
    with pytest.raises(ValueError, match="`table` must be a data frame as isb.validate"):
        isb.plot.validation(pd.DataFrame())


def test_a_set_that_is_left_out_whole_is_read_with_the_noise_that_another_set_showed():
    """The state rests near zero, and two unnamed sets share the constant `scale`, which is 3."""
    ruler = isb.likelihoods.Gaussian(torch.distributions.LogNormal(0.0, 1.0))
    y = torch.randn(40, 1)
    seen = [
        isb.Observations([time] * 40, 3 * y / y.std(), likelihood=ruler) for time in (0.5, 0.25)
    ]
    ends = normal([0.0], 0.1), normal([0.0], 0.1)
    model = isb.BridgeModel(*ends, seen, diffusion=0.1, num_steps=4)
    table = isb.validate(model, **QUICK | FIT | {"dynamics_steps": 1})
    close(table.set_index("method").variance["bridge"], 1, 0.3)
