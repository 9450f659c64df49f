import pyro
import pytest
import torch
from pyro import poutine

import pyro_isb as isb
from tests.support import close, linear_model


@pytest.mark.parametrize(("direction", "sign"), [("forward", -1), ("backward", 1)])
def test_a_models_process_steps_with_or_against_its_drift(direction, sign):
    process = linear_model(decay=2.0).process(direction)
    first, second = (f"x_{index}" for index in process.indices[:2])
    trace = poutine.trace(poutine.condition(process, {first: torch.ones(1)})).get_trace()
    close(trace.nodes[second]["fn"].mean, 1 + sign * 2 / 20, 1e-6)
    assert trace.nodes["y_obs_10"]["is_observed"]


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_each_process_of_a_bridge_runs_under_a_plate_and_in_the_filter(bridge, direction):
    process = bridge.process(direction)
    with pyro.plate("paths", 1000):
        paths = process()
    for x in (paths, isb.ParticleFilter(process).run(0).particles):
        close(x[::10].mean(1), [[0, 0], [1, 1.5], [2, 1.5], [3, 0]], 0.12)


def test_the_log_weight_is_the_likelihood():
    x = torch.tensor([[0.0], [1.0]])
    log_weights, _ = linear_model().process().weigh(x, torch.zeros(2).log_softmax(0), 5)
    close(log_weights, (-2 * (x[:, 0] - 0.9) ** 2).log_softmax(0), 1e-6)


def test_using_a_bridge_as_a_prior_leaves_its_model_alone(bridge):
    prior = bridge.as_model(isb.Observations([0.123], [[0.0, 0.0]]), initial=[[0.0, 0.0]])
    assert len(prior.times) == len(bridge.model.times) + 1
    assert bridge.model.reference_drift is None
    assert len(bridge.model.initial) == 300
