"""The lattice against closed forms and the Fokker-Planck equation, and where it is not used."""

import math
from dataclasses import replace

import fokker_planck
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov

from pyro_isb.equation.diffusion import StateDiffusion
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Euler, RungeKutta
from pyro_isb.smc import lattice
from tests.support import close


def from_a_point(kernel, start, duration, rate=None, resolution=0.9):
    x, log_weights = lattice.propagate(
        kernel, rate, start[None, None], torch.zeros(1, 1), (0.0, duration), resolution
    )
    return x[:, 0].double(), log_weights[:, 0].double().exp()


@given(st.integers(1, 2), st.integers(0, 99), st.sampled_from([1e-3, 1.0, 1e3]))
def test_a_mixture_keeps_its_mass_and_moments(size, seed, unit):
    torch.manual_seed(seed)
    means, deviations = unit * torch.randn(20, size), unit * (0.3 + 0.2 * torch.rand(20, size))
    weights = torch.rand(20)
    nodes, log_masses = lattice.diffuse(means, deviations, weights.log(), 1.3, 11.0)
    masses = log_masses.exp()
    close(masses.sum() / weights.sum(), 1, 1e-3)
    close(masses @ nodes / unit, weights @ means / unit, 0.01)
    close(masses @ nodes**2 / unit**2, weights @ (means**2 + deviations**2) / unit**2, 0.03)


def test_a_spiral_has_its_gaussian_moments():
    A, g, start = np.array([[-0.5, -1.0], [1.0, -0.3]]), np.array([0.4, 0.7]), np.array([2.0, 1.0])
    matrix = torch.tensor(A).float()
    solver = RungeKutta(0.1, autonomous=True)
    kernel = Kernel(lambda x, t: x @ matrix.T, torch.tensor(g).float(), torch.zeros(2), solver)
    x, weights = from_a_point(kernel, torch.tensor(start).float(), 2.0)
    F, stationary = expm(2 * A), solve_continuous_lyapunov(A, -np.diag(g**2))
    close(weights @ x, F @ start, 1e-3)
    close(x.T.cov(aweights=weights, correction=0), stationary - F @ stationary @ F.T, 2e-3)


@pytest.mark.parametrize(("slope", "order"), [(0.0, 2), (0.25, 1)])
def test_two_wells_converge_to_the_fokker_planck_density_in_the_tails_too(slope, order):
    def g(x, t=None):
        return 0.7 * (1 + slope * x**2) ** 0.5

    nodes, rows = np.linspace(-4, 4, 401), np.array([-2.0, -1.0, 0.0, 1.0, 2.2])
    step = fokker_planck.birth_and_death(nodes, nodes - nodes**3, g(nodes) ** 2, 1.5)
    exact = step(1.0 * np.isclose(nodes, 1), 1)

    def log_densities(x, masses):
        return np.log(np.exp(-((rows[:, None] - x) ** 2) / 0.08) @ masses)

    def with_step(h):
        kernel = Kernel(lambda x, t: x - x**3, StateDiffusion(g, 1), torch.zeros(1), RungeKutta(h))
        x, weights = from_a_point(kernel, torch.ones(1), 1.5)
        return log_densities(x[:, 0].numpy(), weights.numpy())

    coarse, fine = with_step(0.02), with_step(0.01)
    close(fine + (fine - coarse) / (2**order - 1), log_densities(nodes, exact), 0.02)


def test_multiplicative_noise_keeps_its_heavy_tails():
    # dx = sqrt(1 + x²) dβ has E x² = exp(t) - 1, and tails like a log-normal's.
    g = StateDiffusion(lambda x, t: (1 + x**2).sqrt(), 1)
    kernel = Kernel(lambda x, t: 0 * x, g, torch.zeros(2), RungeKutta(0.02))
    x, weights = from_a_point(kernel, torch.zeros(2), 1.0, resolution=3.0)
    close(weights @ x**2, [1.02**50 - 1] * 2, 0.05)
    assert x.abs().max() > 30


def test_growth_tilts_the_density():
    # For Brownian motion and the rate x, E exp(∫ x dt) = exp(t³ / 6), and the mean is t² / 2.
    kernel = Kernel(lambda x, t: 0 * x, 1.0, torch.zeros(1), RungeKutta(0.05))
    x, weights = from_a_point(kernel, torch.zeros(1), 1.0, lambda x, t: x[:, 0])
    close(weights.sum(), math.exp(1 / 6), 2e-3)
    close(weights @ x / weights.sum(), [0.5], 2e-3)


def test_each_draw_of_a_batch_gets_its_own_lattice():
    def variance(g):
        kernel = Kernel(lambda x, t: 0 * x, g, torch.zeros(2), RungeKutta(0.25))
        x, weights = from_a_point(kernel, 0 * g + torch.zeros(2), 1.0)
        return weights @ x**2 / g**2

    close(torch.func.vmap(variance)(torch.tensor([0.01, 1.0, 50.0])), torch.ones(3, 2), 2e-3)


def test_it_leaves_other_equations_to_sampled_particles():
    kernel = Kernel(None, 1.0, torch.zeros(2), RungeKutta(0.1))
    assert lattice.applies_to(kernel)
    for change in {"example": torch.zeros(3)}, {"correlation": torch.eye(2)}, {"solver": Euler()}:
        assert not lattice.applies_to(replace(kernel, **change))


def test_aliasing_cancels_over_evenly_spaced_offsets():
    """The integrand is far narrower than a cell, and its integral is a Gaussian density."""

    def integral(offset):
        one = torch.ones(1, 1)
        nodes, log_masses = lattice.diffuse(0 * one, one, torch.zeros(1), 0.6, 16.0, offset)
        return log_masses.exp() @ torch.distributions.Normal(0.5, 0.05).log_prob(nodes[:, 0]).exp()

    exact = math.exp(-0.125 / 1.0025) / math.sqrt(2 * math.pi * 1.0025)
    errors = torch.stack([integral(k / 4) for k in range(4)]) / exact - 1
    assert errors.abs().max() > 0.3
    close(errors.mean(), 0, 0.005)
