"""The solver and its choice of steps, against closed forms."""

import math

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import ExponentialRosenbrock, RungeKutta
from pyro_isb.equation.step_size import choose_solver
from tests.support import close


@given(st.floats(0.1, 8.0), st.floats(0.02, 1.5), st.booleans())
def test_a_pulse_adds_its_whole_dose_wherever_it_lies(start, length, declared):
    def program():
        breaks = (start, start + length) if declared else ()
        return isb.Dynamics(
            lambda x, t: (start <= t < start + length) / length + 0 * x, 1e-6, breaks=breaks
        )

    model = isb.BridgeModel(torch.zeros(1, 1), time_span=(0, 10), dynamics=program, num_steps=50)
    close(model()[-1], 1, 1e-4 if declared else 0.05)


def test_the_variance_has_weak_order_two():
    def error(step):
        kernel = Kernel(lambda x, t: -x, 1.0, torch.zeros(1).double(), RungeKutta(step))
        steps = kernel.steps(0.0, 1.0)
        pushes = torch.eye(len(steps)).double()  # one particle for each step's noise
        ends = kernel.path(torch.zeros(len(steps), 1).double(), steps, pushes[..., None])[-1]
        return abs(ends.square().sum() + math.expm1(-2) / 2)

    close(error(1 / 32) / error(1 / 64), 4, 0.2)
    assert error(0.25) < 0.003


@given(st.lists(st.tuples(st.floats(0, 2), st.floats(0, 2)), min_size=1, max_size=4), st.booleans())
def test_individuals_move_between_their_own_times(pairs, autonomous):
    before, after = np.sort(np.array(pairs)).T
    drift = (lambda x, t: -x) if autonomous else (lambda x, t: -t * x)
    kernel = Kernel(drift, 1.0, torch.zeros(1), RungeKutta(0.1, autonomous=autonomous))
    found = kernel.path(torch.ones(3, len(pairs), 1), kernel.steps(before, after))[-1]
    close(found[..., 0], np.exp(before - after if autonomous else (before**2 - after**2) / 2), 1e-4)


@given(st.floats(0.05, 30), st.floats(0.1, 3))
def test_a_linear_equation_leaps_to_its_exact_moments(rate, duration):
    dynamics, example = isb.Dynamics(lambda x, t: 1 - rate * x, 0.5), torch.zeros(1).double()
    grid = TimeGrid(np.linspace(0, duration, 11))
    solver = choose_solver(
        [dynamics], torch.randn(32, 1).double(), example + 1, grid, allows_exact_step=True
    )
    kernel = Kernel(dynamics.drift, 0.5, example, solver)
    (step,) = kernel.steps(0.0, duration)
    mean, pushed = kernel.path(2 + example.repeat(2, 1), [step], [torch.tensor([[0.0], [1.0]])])[-1]
    close(mean, 1 / rate + (2 - 1 / rate) * math.exp(-rate * duration), 1e-3)
    variance = -0.25 * math.expm1(-2 * rate * duration) / (2 * rate)
    close((pushed - mean).square() / variance, 1, 0.01)


def test_states_that_blow_up_leave_steps_for_the_others():
    calls = []

    def drift(x, t):
        calls.append(t)
        return x.square()

    solver = ExponentialRosenbrock(0.1, scale=torch.ones(1).double())
    kernel = Kernel(drift, 0.0, torch.zeros(1).double(), solver)
    x = torch.cat([torch.linspace(-2, 0.3, 190), 1 / torch.linspace(0.05, 1.95, 10)]).double()
    ends = kernel.path(x[:, None], kernel.steps(0.0, 2.0))[-1][:, 0]
    close(ends[:190], (x / (1 - 2 * x))[:190], 0.01)
    assert len(calls) < 500


def test_particles_give_an_integrated_coordinate_its_variance_although_the_drift_is_slow():
    dynamics = isb.Dynamics(lambda x, t: x[:, 1:] * torch.tensor([1, 0]), torch.tensor([0.0, 1.0]))
    grid = TimeGrid(np.linspace(0, 1, 9))
    solver = choose_solver([dynamics], torch.randn(50, 2), torch.ones(2), grid, for_particles=True)
    kernel = Kernel(dynamics.drift, dynamics.diffusion, torch.zeros(2), solver)
    steps = kernel.steps(0.0, 1.0)
    pushes = torch.eye(len(steps))[..., None].expand(-1, -1, 2)
    ends = kernel.path(torch.zeros(len(steps), 2), steps, pushes)[-1]
    close(ends[:, 0].square().sum(), 1 / 3, 0.003)  # one step would give 1/4
