import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Predictive, SMCFilter

import pyro_isb as isb
from tests.support import close, kalman, linear_model, normal

POINTS = [[0.0, 1.0], [1.0, 0.0], [2.0, 2.0]]


@given(st.lists(st.floats(0, 1), max_size=40), st.integers(1, 120))
def test_the_grid_takes_in_every_observation_time(times, num_steps):
    seen = isb.Observations(times, np.zeros((len(times), 2)))
    model = isb.BridgeModel(POINTS, POINTS, seen, num_steps=num_steps)
    assert (model.times.diff() > 0).all()
    assert model.times[[0, -1]].tolist() == [0, 1]
    assert model.times.diff().max() <= 2 / num_steps + 1e-9
    assert sum(map(len, model.all_snapshots)) == len(times)
    for snapshot in model.all_snapshots:
        close(seen.times[snapshot.row_numbers], snapshot.time, 3e-9)


def test_float32_times_mean_their_decimal_value():
    seen = isb.Observations(torch.tensor([0.1, 0.3]), torch.zeros(2, 2))
    model = isb.BridgeModel(POINTS, observations=seen, time_span=(0, 0.3))
    assert [snapshot.time for snapshot in model.all_snapshots] == [0.1, 0.3]


def test_very_dense_times_are_binned_with_a_warning():
    seen = isb.Observations(torch.rand(900), torch.randn(900, 2))
    with pytest.warns(UserWarning, match="nearest of 101"):
        model = isb.BridgeModel(POINTS, POINTS, seen)
    for snapshot in model.all_snapshots:
        close(seen.times[snapshot.row_numbers], snapshot.time, 0.005 + 1e-9)


@pytest.mark.parametrize(
    ("diffusion", "variance"),
    [(2.0, [4, 4]), ([1.0, 3.0], [1, 9]), (lambda t: torch.sqrt(2 * t), [1, 1]), (math.sqrt, 0.5)],
)
def test_the_noise_adds_up_to_the_integral_of_g_squared(diffusion, variance):
    model = isb.BridgeModel(dist.Delta(torch.zeros(2)), diffusion=diffusion, num_steps=10)
    with pyro.plate("paths", 20_000):
        close(model()[-1].var(0) / torch.tensor(variance), 1, 0.04)


def test_the_trace_has_the_joint_density_of_the_chain():
    model = linear_model(readings={0.5: [0.2, 0.6]})
    trace = poutine.trace(model).get_trace()
    path = torch.cat([trace.nodes[f"x_{k}"]["value"] for k in range(21)])
    steps = dist.Normal(path[:-1] * (1 - 0.7 / 20), 0.8 / math.sqrt(20)).log_prob(path[1:])
    readings = dist.Normal(path[10], 0.5).log_prob(torch.tensor([0.2, 0.6]))
    close(
        trace.log_prob_sum(),
        dist.Normal(0, 1).log_prob(path[0]) + steps.sum() + readings.sum(),
        1e-3,
    )


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_observations_given_a_conditioned_state(parallel):
    model = poutine.condition(linear_model(), {"x_10": torch.tensor([7.0])})
    draws = Predictive(model, num_samples=150, parallel=parallel)(predict=True)["y_obs_10"]
    assert draws.shape == (150, 2, 1)
    close(draws.mean(), 7, 0.1)
    close(draws.std(), 0.5, 0.08)


def test_render_model_shows_transitions_and_likelihoods():
    source = pyro.render_model(linear_model()).source
    assert "x_9 -> x_10" in source
    assert "x_10 -> y_obs_10" in source


@pytest.mark.parametrize("nesting", [0, 1, 2])
def test_pyros_own_filter_agrees_with_kalman(nesting):
    model = linear_model()
    smc = SMCFilter(model, model.guide, num_particles=5000, max_plate_nesting=nesting)
    smc.init()
    for _ in range(model.grid.num_steps):
        smc.step()
    last = smc.get_empirical()["x"]
    close(
        torch.stack([last.mean.sum(), last.variance.sum()]),
        kalman(model.times.tolist())[0][-1],
        0.03,
    )


def test_data_frames_name_the_coordinates_and_far_offsets_keep_their_detail():
    table = pd.DataFrame(1e9 + np.array(POINTS), columns=["a", "b"])
    model = isb.BridgeModel(table, table)
    assert model.state_names == ("a", "b")
    assert (model.initial - 1e9).tolist() == POINTS
    with pytest.raises(ValueError, match="different columns"):
        isb.BridgeModel(table, table[["b", "a"]])


def test_a_column_in_other_units_gets_its_own_diffusion():
    points = torch.randn(500, 2) * torch.tensor([1000.0, 1.0])
    wide, narrow = isb.BridgeModel(points, points).diffusion
    assert wide > 200
    assert narrow < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": np.zeros((3, 4))}, r"`initial`.*\[2\].*`terminal`.*\[4\]"),
        ({"initial": np.zeros((0, 2))}, "`initial` is empty"),
        ({"initial": 3.0}, "point mass"),
        ({"initial": [["a", "b"]]}, "array of numbers"),
        ({"terminal": [[0, 1], [math.nan, 0]]}, "`terminal` is not finite: row 1"),
        ({"observations": isb.Observations([2.0], [[0, 0]])}, "outside the time_span"),
        ({"observations": isb.Observations([0.5], [[0, 0, 0]])}, "Pass a `likelihood`"),
        ({"observations": [[0.5], [0, 0]]}, "wrap the data"),
        ({"time_span": (1, 1)}, "start < end"),
        ({"diffusion": [1, -1]}, "`diffusion` must be positive"),
        ({"diffusion": [1, 1, 1]}, "one per dimension"),
        ({"diffusion": lambda t: 0.5 - t}, r"diffusion\(0.505\)` must be positive"),
        ({"reference_drift": lambda x, t: x[:2]}, "`reference_drift` returned shape"),
        ({"num_steps": 0}, "`num_steps`"),
        ({"state_names": ["a"]}, "1 names for 2"),
        ({"device": "nowhere"}, "`device`"),
    ],
)
def test_bad_models_are_refused_with_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        isb.BridgeModel(**{"initial": POINTS, "terminal": normal([0.0, 0.0])} | changes)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0.1, 0.2], [[0.0]], "length 2.*length 1"),
        ([math.nan], [[0.0]], "times must be finite"),
        ([0.1], [[math.inf]], "infinite in row 0"),
    ],
)
def test_bad_observations_are_refused_with_the_cause(times, values, message):
    with pytest.raises(ValueError, match=message):
        isb.Observations(times, values)
