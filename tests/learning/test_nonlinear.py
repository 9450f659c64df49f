"""Nonlinear posteriors against a grid, and the checks that say when one is not to be trusted."""

import math
import warnings
from dataclasses import replace
from unittest.mock import patch

import arviz as az
import fokker_planck
import nonlinear
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyro_isb as isb
from benchmarks.series import series_model
from pyro_isb.equation import flow
from pyro_isb.equation.exponential import exponentials
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import ExponentialRosenbrock, RungeKutta
from pyro_isb.learning import estimation
from pyro_isb.learning.importance import ImportanceSampler
from pyro_isb.learning.pace import seconds_on_all_data
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.proposals import MultivariateT, StudentMixture
from pyro_isb.learning.sampler import r_hat_and_ess
from pyro_isb.likelihoods import Gaussian
from pyro_isb.smc.bridge_density import bridge_log_density
from pyro_isb.smc.noise import Stratified
from tests.support import close

FIT = {"seed": 0, "progress": False, "iterations": 0, "warm_start_steps": 1}
NODES = np.linspace(-4, 4, 201)


@pytest.mark.parametrize("seed", [2, 13, 14, 15], ids=["tracks", "states", "series", "population"])
def test_generated_models_agree_with_a_grid(seed):
    case = nonlinear.Case.draw(seed)
    constants, state = case.misses(
        isb.fit(case.model(), **FIT | {"warm_start_steps": 100}), case.reference()
    )
    assert constants < 0.5
    assert state < 0.125


def wells(x):
    return 2 * (x - x**3)


def test_a_filters_final_steps_suit_the_states_that_all_the_readings_imply():
    """The earlier states lay where the drift is flat; the readings lie where its slope is -25."""

    def law():
        depth = pyro.sample("depth", dist.LogNormal(0.0, 0.01))
        return isb.Dynamics(lambda x, t: depth * (16 - 4 * x**2) * x / 1.28, 1.0, initial=[2.0])

    times = np.arange(1, 9) / 4
    seen = isb.Observations(
        times, np.full((8, 1), 2, "f4"), likelihood=Gaussian(0.3), pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=(0, 2), dynamics=law)
    with (
        patch.object(estimation, "find_posterior", side_effect=InterruptedError) as sampler,
        pytest.raises(InterruptedError),
    ):
        isb.fit(model, **FIT)
    target = sampler.call_args.args[0]
    draws = target.point[None]
    flat = 2 / 3**0.5 + 0.01 * torch.randn(32, 1)
    stale = replace(target, parts=[replace(target.parts[0], share=1.0, states=flat)])
    stale = stale.with_solver(draws)
    final = stale.next_level(draws, draws[0])
    assert final.solver.longest < 0.5 / 25 < stale.solver.longest
    assert final.next_level(draws, draws[0]) is None


def test_the_solver_and_the_bridge_estimate_have_the_transition_density():
    exact = fokker_planck.birth_and_death(NODES, wells(NODES), 1 + 0 * NODES, 1.0)(
        1.0 * (np.arange(201) == 125), 1
    )
    kernel = Kernel(lambda x, t: wells(x), 1.0, torch.zeros(1), RungeKutta(0.1, autonomous=True))
    x = kernel.draw(torch.ones(100_000, 1), 0.0, 1.0)
    close([x.mean(), x.square().mean()], [exact @ NODES, exact @ NODES**2], 0.008)

    kernel = Kernel(kernel.drift, 1.0, kernel.example, RungeKutta(autonomous=True, halvings=4))
    ends, noise = (
        torch.tensor([[-1.0], [0.0], [1.2]]),
        Stratified(1024, kernel.example, 0, torch.tensor(0), 1),
    )
    found = bridge_log_density(kernel, torch.ones(3, 1), ends, np.zeros(3), np.ones(3), noise)
    close(found, np.log(exact[[75, 100, 130]] / 0.04), 0.2)


def test_a_drift_that_is_nonlinear_only_at_first_is_not_taken_as_linear():
    def law():
        k = pyro.sample("k", dist.LogNormal(1.0, 0.01))
        return isb.Dynamics(
            lambda x, t: k * (x - x**3) * (t < 1.5) - 0.1 * x, 1.0, initial=dist.Normal(0.0, 1.0)
        )

    def advance(masses, before, after):
        drift = math.e * (NODES - NODES**3) * (after <= 6) - 0.1 * NODES
        return fokker_planck.birth_and_death(NODES, drift, 1 + 0 * NODES, 0.25)(masses, 1)

    y = np.array([1.1, 0.7, -0.9, -1.2, -0.8, 1.0, 1.4, 0.9])
    start, readings = stats.norm.pdf(NODES) * 0.04, stats.norm.pdf(y[:, None], NODES, 0.5)
    exact = fokker_planck.filtered(start, advance, range(1, 9), readings)[0]
    model = series_model(np.arange(1, 9) / 4, y, Gaussian(0.5), law, 1, time_span=(0, 2))
    close(isb.fit(model, **FIT).log_evidence, exact, 0.3)
    # Even if every probe is fooled, the particles overrule the Kalman filter.
    with patch("pyro_isb.equation.step_size.is_linear", lambda *_: True):
        close(isb.fit(model, **FIT).log_evidence, exact, 0.3)


@pytest.mark.parametrize("method", ["smc", "laplace"])
def test_outliers_leave_the_posterior_its_width(method):
    def law():
        log_g = pyro.sample("log_g", dist.Normal(0.0, 0.5))
        return isb.Dynamics(lambda x, t: -x, log_g.exp(), initial=dist.Normal(0.0, 0.5))

    y = np.array([0.2, 0.5, 3.5, 0.1, -0.6, -0.3, -3.0, 0.4, 0.9, 0.3])

    def log_likelihood(u):
        step = fokker_planck.birth_and_death(NODES, -NODES, np.exp(2 * u) + 0 * NODES, 0.5)
        start, readings = stats.norm.pdf(NODES, 0, 0.5), stats.t.pdf(y[:, None], 2, NODES, 0.3)
        return fokker_planck.filtered(start, lambda p, *_: step(p, 1), range(10), readings)[0]

    noise = isb.likelihoods.StudentT(2.0, 0.3)
    bridge = isb.fit(
        series_model(np.arange(1, 11) / 2, y, noise, law, 1, time_span=(0, 5)),
        posterior=method,
        **FIT,
    )
    exact = fokker_planck.posterior(log_likelihood, [0], [0.5], 64)
    assert fokker_planck.miss(bridge.posterior["log_g"][:, None], *exact) < 0.4
    assert "posterior not converged" not in bridge.summary(num_samples=100).causes


def test_states_that_scatter_more_than_the_model_allows_get_a_warning_and_wide_intervals():
    def law():
        speed = pyro.sample("speed", dist.Normal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: speed + 0 * x, 0.5, initial=dist.Normal(0.0, 0.5))

    times, widths = torch.arange(1.0, 7).repeat_interleave(200), []
    for batch_effect in (0.0, 0.4):
        x = times + batch_effect * (-1) ** times + 0.5 * (1 + times).sqrt() * torch.randn(1200)
        seen = isb.Observations(times, x)
        bridge = isb.fit(
            isb.BridgeModel(
                isb.Free(1), isb.Free(1), seen, time_span=(0, 6), dynamics=law, num_steps=12
            ),
            **FIT,
        )
        summary = bridge.summary(num_samples=200)
        assert (
            ("dynamics miss the data" in summary.causes)
            == ("cautious" in str(summary))
            == bool(batch_effect)
        )
        widths.append(bridge.posterior["speed"].std())
    close(widths[0] * (times**2 / (1 + times)).sum().sqrt() / 0.5, 1, 0.15)
    assert widths[1] > 2 * widths[0]


def test_anonymous_rows_with_effects_have_one_answer_wherever_the_start_is_declared():
    def law(start):
        mean = pyro.sample("mean", dist.Normal(2.0, 2.0))
        with isb.each_individual():
            rate = pyro.sample("rate", dist.Normal(mean, 0.6))
        return isb.Dynamics(lambda x, t: rate[:, None] * x, 0.0, initial=start)

    start, times = (
        dist.Normal(torch.tensor([5.0]), 0.5),
        torch.tensor([0.5, 1.0]).repeat_interleave(30),
    )
    seen = isb.Observations(times, torch.zeros(60, 1), likelihood=Gaussian(0.5))
    declared = isb.BridgeModel(
        isb.Free(1), isb.Free(1), seen, dynamics=lambda: law(start), num_steps=8
    )
    declared = declared.simulate({"mean": 3.0}, seed=0)
    given_end = isb.BridgeModel(
        start, isb.Free(1), declared.observations, dynamics=lambda: law(None), num_steps=8
    )
    first, second = (isb.fit(model, **FIT).posterior["mean"] for model in (declared, given_end))
    close([(first.mean() - second.mean()) / first.std(), second.std() / first.std()], [0, 1], 0.2)


def test_thirty_constants_have_their_width_in_every_direction():
    mixing, sizes = torch.linalg.qr(torch.randn(30, 30))[0], torch.logspace(-2, 0, 30)

    def law():
        u = pyro.sample("u", dist.Normal(torch.zeros(30), 1.0).to_event(1))
        pyro.factor("known", -(u @ mixing / sizes).square().sum() / 2)
        return isb.Dynamics(None, 0.0, initial=[0.0])

    draws = isb.fit(series_model([0, 1], [0.0, 0.0], Gaussian(1.0), law, 1), **FIT).posterior["u"]
    close((draws @ mixing).std(0) * (1 + sizes**-2).sqrt(), 1, 0.2)


@given(st.integers(0, 1000), st.integers(1, 5), st.floats(-3, 1))
def test_importance_sampling_finds_a_gaussian_and_its_integral(seed, size, log_width):
    torch.manual_seed(seed)
    exact = dist.Normal(torch.randn(size).double(), math.exp(log_width)).to_event(1)
    sampler = ImportanceSampler(
        StudentMixture.of(MultivariateT(torch.zeros(1, size).double(), torch.eye(size).double()))
    )
    for _ in range(9):
        sampler.step(lambda x: exact.log_prob(x) + 3, 64, differs_by_chain=False)
    z = (sampler.sample.resampled(250).flatten(0, 1) - exact.mean) / exact.stddev
    close(torch.stack([z.mean(0), z.std(0) - 1]), 0, 0.15)
    close(sampler.sample.log_evidence.mean(), 3, 0.1)


def test_r_hat_sees_a_narrow_chain_as_arviz_does():
    draws = torch.randn(4, 250, 1).double() * torch.tensor([1, 1, 1, 0.1])[:, None, None]
    close(r_hat_and_ess(draws)[0], float(az.rhat(draws[..., 0].numpy())), 0.01)
    assert r_hat_and_ess(draws)[0] > 1.2


def test_the_estimate_of_a_slow_fit_leaves_out_its_fixed_cost():
    assert 15 * seconds_on_all_data({1 / 256: 0.5, 1 / 64: 0.55}) < 10
    close(seconds_on_all_data({1 / 64: 0.5 + 1, 1 / 16: 0.5 + 4}), 64.5, 1e-6)


def van_der_pol(x, t):
    return torch.stack([x[:, 1], 5 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)


def test_a_long_gap_is_solved_or_reported():
    def solved(precision):
        solver = ExponentialRosenbrock(autonomous=True, precision=precision)
        motion = flow.Flow(Kernel(van_der_pol, 0.0, torch.zeros(2), solver), noisy=False)
        return motion.between(torch.tensor([[2.0, 0.0]]).double(), 0.0, 30.0).mean[0]

    exact = solve_ivp(
        lambda t, x: van_der_pol(torch.tensor(x)[None], t)[0], (0, 30), [2, 0], rtol=1e-8
    )
    with pytest.warns(isb.errors.ConvergenceWarning, match="ran out"):
        solved(0)
    with warnings.catch_warnings(action="error"):
        close(solved(3), exact.y[:, -1], 0.03)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_the_exponential_follows_a_loop_of_three(unit):
    units = np.diag([1, unit, 1])
    z = 8 * np.array([[-1.0, 0, -2], [2, -1, 0], [0, 2, -1]])
    found = exponentials(torch.tensor(units @ z @ np.linalg.inv(units)), higher=False, precision=0)[
        0
    ]
    close(np.linalg.inv(units) @ found.numpy() @ units, expm(z), 0.01)


def test_paths_from_few_ancestors_come_with_a_warning():
    seen = isb.Observations(
        [1.0], [[2.5]], likelihood=Gaussian(0.01), pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(
        dist.Normal(torch.zeros(1), 1.0), None, seen, diffusion=1e-3, num_steps=4
    )
    result = isb.ParticleFilter(model, resampler=isb.SystematicResampler()).run(seed=0)
    with pytest.warns(isb.errors.WeightCollapseWarning, match="distinct states"):
        result.to_arviz()


@pytest.mark.parametrize(
    ("seed", "sign"),
    [(15, "intervals are cautious"), (2011, "its particles leave errors")],
)
def test_a_population_whose_particles_stay_too_few_says_so(seed, sign):
    few = patch.object(PopulationEvidence, "resized", lambda part, _: replace(part, particles=16))
    with few, patch("pyro_isb.smc.lattice.applies_to", lambda _: False):
        bridge = isb.fit(nonlinear.Case.draw(seed).model(), **FIT)
    assert sign in str(bridge.summary())
