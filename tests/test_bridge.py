import copy

import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Predictive

import pyro_isb as isb
from pyro_isb.errors import TooLargeError
from tests.support import close


def test_times_may_be_unordered_repeated_and_off_the_grid(bridge):
    paths = bridge.sample(2000, times=[2.0, 0.123, 2.0, 0.0], seed=0)
    assert paths.shape == (4, 2000, 2)
    assert torch.equal(paths[0], paths[2])
    close(paths[0].mean(0), [2, 1.5], 0.1)
    assert bridge.sample(3).shape == (len(bridge.times), 3, 2)


def test_backward_paths_reach_the_initial_end(bridge):
    paths = bridge.sample(2000, direction="backward", seed=0)
    close(paths[0].mean(0), [0, 0], 0.1)
    close(paths[0].std(0), 0.4, 0.07)


def test_a_step_from_the_users_points_has_the_reported_drift_and_diffusion(bridge):
    where = {"start": [[1.1, 1.4]], "start_time": 1.21, "times": [1.21, 1.25]}
    moved = bridge.sample(20_000, **where, memory=float("inf"), seed=0)
    close(moved[0], [1.1, 1.4], 1e-6)
    close((moved[1] - moved[0]).mean(0) / 0.04, bridge.drift([1.1, 1.4], 1.21), 0.02)
    close(moved[1].std(0) / 0.2, bridge.settings["diffusion"], 0.003)


def test_the_drift_takes_batches_and_a_time_for_each_state(bridge):
    x, times = torch.randn(3, 2), [0.1, 1.5, 3.0]
    separate = torch.stack(
        [bridge.drift(state, time) for state, time in zip(x, times, strict=True)]
    )
    close(bridge.drift(x, times), separate, 1e-4)
    assert bridge.drift(torch.zeros(4, 5, 2), 1.0).shape == (4, 5, 2)


def test_the_bridge_is_a_pyro_program(bridge):
    draws = Predictive(bridge, num_samples=500, parallel=True)()
    close(draws["x_10"].reshape(500, 2).mean(0), [1, 1.5], 0.12)
    assert "x_0 -> x_1" in pyro.render_model(bridge).source


@pytest.mark.parametrize("resampler", [None, isb.SystematicResampler()])
def test_the_filter_weighs_the_paths_that_sample_gives(bridge, resampler):
    times, noise = [0.45, 1.2, 2.6], 0.25
    truth = bridge.sample(1, times=times, seed=5)[:, 0]
    seen = isb.Observations(times, truth, likelihood=isb.likelihoods.Gaussian(noise))
    result = bridge.filter(seen, num_particles=2000, resampler=resampler, seed=0)
    smoothed = result.smooth(seed=0)[result.times == 2.0][0]
    *prior, between = bridge.sample(40_000, times=[*times, 2.0], seed=1)
    weights = (
        (torch.stack(prior) - truth[:, None]).square().sum((0, 2)) / (-2 * noise**2)
    ).softmax(0)
    mean = weights @ between
    close(smoothed.mean(0), mean, 0.05)
    close(smoothed.std(0), (weights @ (between - mean).square()).sqrt(), 0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [4.0]}, "outside the time_span"),
        ({"times": []}, "empty"),
        ({"num_samples": 0}, "`num_samples`"),
        ({"start": [[0.0, 0.0, 0.0]]}, "`start` has shape"),
        ({"start_time": 1.0}, "needs `start`"),
        ({"start": [[0.0, 0.0]], "start_time": 2.0, "times": [1.0]}, "never reach"),
        ({"direction": "up"}, "`direction`"),
    ],
)
def test_bad_requests_are_refused(bridge, options, message):
    with pytest.raises(ValueError, match=message):
        bridge.sample(**options)


def test_too_many_samples_are_refused_at_once(bridge):
    with pytest.raises(TooLargeError, match="`num_samples`"):
        bridge.sample(10**12)


@pytest.mark.parametrize("push", [-30.0, 30.0])
def test_a_faulty_network_cannot_drive_paths_far_from_the_data(network_bridge, push):
    bridge = network_bridge
    faulty = copy.deepcopy(bridge)
    faulty.forward_drift.network.exit.bias += push
    shift = faulty.sample(times=[3.0], seed=0)[0].mean(0) - bridge.model.terminal.mean(0)
    assert (shift * push / 3 > 0.5).all()  # the fault does act
    assert shift.abs().max() < 5 * 0.4


def test_a_data_frame_of_states_is_read_by_name(bridge):
    frame = pd.DataFrame({"type": ["a"], "north": [1.4], "east": [1.1]})
    where = {"start_time": 1.0, "times": [1.0, 2.0], "seed": 0}
    assert torch.equal(
        bridge.sample(start=frame, **where), bridge.sample(start=[[1.1, 1.4]], **where)
    )
    assert torch.equal(bridge.drift(frame, 1.0), bridge.drift([[1.1, 1.4]], 1.0))
    assert torch.equal(bridge.growth(frame, 1.0), torch.zeros(1))
    with pytest.raises(ValueError, match=r"`start` has some .* lacks the columns \['east'\]"):
        bridge.sample(start=frame[["type", "north"]], **where)
