"""The bridge between mixtures, against dense linear algebra, POT, and exact Gaussian bridges."""

import math
import pickle

import numpy as np
import ot
import pyro
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_isb as isb
from benchmarks.simulated import snapshot_model
from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.groups.mixture import GaussianMixture, statistics
from pyro_isb.transport.sparse import sparse_plans
from tests.support import QUICK, close, normal

WARM = {"seed": 0, "progress": False, "iterations": 0}


def random_covariances(batch, size, block_size):
    factors = torch.randn(*batch, size, size + 3, dtype=torch.float64)
    return BlockDiagonal.of(factors @ factors.mT, block_size)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_block_diagonal_matrices_behave_as_dense_ones(size, block_size, seed):
    torch.manual_seed(seed)
    block_size = min(block_size, size)
    batch, single = (
        random_covariances((3,), size, block_size),
        random_covariances((), size, block_size),
    )
    a, b, v = batch.dense(), single.cholesky().dense(), torch.randn(3, size).double()
    close((batch @ single.cholesky()).dense(), a @ b, 1e-9)
    close(single.cholesky().congruence(batch).dense(), b @ a @ b.T, 1e-8)
    close(batch.inverse()(v), torch.linalg.solve(a, v), 1e-8)
    close(batch.spectral(torch.sqrt).dense()[0], scipy.linalg.sqrtm(a[0].numpy()).real, 1e-8)


@given(st.integers(1, 9), st.integers(0, 99))
def test_a_mixtures_density_is_torchs(size, seed):
    torch.manual_seed(seed)
    block_size, weights = min(size, 6), torch.rand(4).double()
    means, covariances = torch.randn(4, size).double(), random_covariances((4,), size, block_size)
    x = torch.randn(20, size).double()
    components = torch.distributions.MultivariateNormal(means, covariances.dense())
    truth = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(weights), components
    )
    found = GaussianMixture(weights, means, covariances).log_density(statistics(x, block_size))
    close(found, truth.log_prob(x), 1e-6)


@pytest.mark.parametrize("sharpness", [0.3, 3.0, 300.0])
def test_sparse_plans_keep_their_marginals_and_average_to_sinkhorns(sharpness):
    x, y = torch.randn(2, 12, 2).double()
    cost, (a, b) = sharpness * torch.cdist(x, y) ** 2, torch.rand(2, 12).double().softmax(1)
    plans = sparse_plans(cost.expand(200, -1, -1), a.expand(200, -1), b.expand(200, -1), 40)
    close(plans.sum(2), a, 1e-5)
    close(plans.sum(1) / b, 1, 0.05)
    assert (plans > 0).sum((1, 2)).max() <= 40 + 24
    truth = (
        ot.sinkhorn(a, b, cost, 1.0, "sinkhorn_log", 20_000)
        if sharpness < 9
        else ot.emd(a, b, cost)
    )
    assert (plans.mean(0) - truth).abs().sum() / 2 < 0.12


def gaussian_bridge(S, T, F, Q):
    """Return the ends' cross-covariance, by iterating Schrödinger's system on dense matrices."""
    P, potential = np.linalg.inv(Q), np.zeros_like(S)
    for _ in range(2000):
        first = np.linalg.inv(S) + F.T @ P @ np.linalg.inv(P + potential) @ P @ F
        potential = np.linalg.inv(T) - P + P @ F @ np.linalg.inv(first) @ F.T @ P
    return np.linalg.inv(np.block([[first, -F.T @ P], [-P @ F, P + potential]]))[: len(S), len(S) :]


@pytest.mark.parametrize("size", [2, 8])
def test_a_turning_reference_gives_the_bridge_of_its_chain(size):
    random, steps = np.random.default_rng(size), 10
    A = random.normal(size=(size, size)) / size**0.5 - 0.5 * np.eye(size)
    S, T = (np.cov(random.normal(size=(size, 4 * size))) for _ in range(2))
    ends = [
        torch.distributions.MultivariateNormal(torch.zeros(size), torch.tensor(c).float())
        for c in (S, T)
    ]
    drift = torch.tensor(A).float()
    model = isb.BridgeModel(
        *ends, diffusion=0.8, reference_drift=lambda x, t: x @ drift.T, num_steps=steps
    )
    bridge = isb.fit(model, **WARM)
    assert bridge.fitted.mixtures is not None

    powers = [np.linalg.matrix_power(np.eye(size) + A / steps, k) for k in range(steps + 1)]
    Q = sum(0.8**2 / steps * F @ F.T for F in powers[:-1])
    for direction in ("forward", "backward"):
        x = bridge.sample(40_000, times=[0, 1], direction=direction, seed=0).double()
        close(x[0].T @ x[1] / 40_000, gaussian_bridge(S, T, powers[-1], Q), 0.06)
        close(x[1].T.cov(), T, 0.06)
        # The summary and the fates take several grid steps at once.
        times, forward = [0, 0.4, 1], direction == "forward"
        stepped = bridge.sample(40_000, times=times, direction=direction, seed=0)[1]
        leapt = bridge.fitted.marginals(40_000, times, forward=forward, seed=1)
        for x, covariance in zip(leapt, (S, stepped.T.cov(), T), strict=True):
            close(x.T.cov(), covariance, 0.06)


def test_a_given_diffusion_between_two_modes_gives_sinkhorns_coupling():
    modes = [torch.randn(3000, 1) / 2 + gap * torch.randn(3000, 1).sign() for gap in (1.0, 1.5)]
    bridge = isb.fit(isb.BridgeModel(*modes, diffusion=1.5), **WARM)
    x, y = (cloud[:1000, 0].double() for cloud in modes)
    plan = ot.sinkhorn(*torch.full((2, 1000), 1e-3).double(), (x[:, None] - y) ** 2, 2 * 1.5**2)
    start, end = bridge.sample(20_000, times=[0, 1], seed=0)[..., 0]
    close((start * end).mean(), x @ plan @ y, 0.08)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, t: -x + (t < 0.5) * (5 * x).sin(),  # only for a while
        lambda x, t: 40 - 80 * t - 5 * (x - 6).relu(),  # only where the paths go, beyond the clouds
    ],
)
def test_a_drift_that_only_seems_linear_keeps_the_networks_warm_start(drift):
    model = isb.BridgeModel(
        normal([0.0], 0.3), normal([0.0], 0.3), diffusion=1.0, reference_drift=drift, num_steps=30
    )
    assert isb.fit(model, **QUICK | {"iterations": 0}).fitted.mixtures is None


@pytest.mark.parametrize("num_steps", [2, 40])
def test_the_marginals_are_exact_whatever_the_steps_and_the_memory(num_steps):
    angles = 2 * math.pi * torch.rand(2000)
    ring = 3 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(2000, 2)
    bridge = isb.fit(isb.BridgeModel(torch.randn(2000, 2), ring, num_steps=num_steps), **WARM)
    for memory in (math.inf, 0.1):
        radii = bridge.sample(4000, times=[0, 0.37, 1], memory=memory, seed=0)[-1].norm(dim=1)
        close(torch.stack([radii.mean(), radii.std()]), [3, 0.1], 0.03)


def awkward_clouds(kind, size):
    x = torch.randn(3, 40, size) + torch.arange(3.0)[:, None, None]
    if kind == "two cells":
        return x[:, :2]
    if kind == "few cells":
        return x[:, :21].repeat(1, 1, 30) + torch.randn(3, 21, 30 * size) / 10
    if kind == "duplicates":
        return x[:, :3].repeat(1, 20, 1)
    if kind == "constant":
        return torch.cat([x, 7 + 0 * x], 2)
    return x.round().clamp(0, 2) if kind == "discrete" else 0 * x + 5


@settings(max_examples=18)
@given(
    st.sampled_from(["two cells", "few cells", "duplicates", "constant", "discrete", "one value"]),
    st.sampled_from([1, 3, 9]),
    st.sampled_from([None, "learn"]),
)
def test_awkward_cells_give_a_sound_fit(kind, size, growth):
    torch.manual_seed(0)
    clouds = awkward_clouds(kind, size)
    bridge = isb.fit(snapshot_model(range(3), list(clouds), num_steps=8, growth=growth), **QUICK)
    assert bridge.fitted.mixtures is not None
    paths, last = bridge.population(1000, seed=0), clouds[-1]
    assert paths.isfinite().all()
    scale = float(last.std(0).max())
    close(paths[-1].mean(0), last.mean(0), 0.35 * scale + 1e-3)
    close(paths[-1].std(0), last.std(0, correction=0), 0.35 * scale + 1e-3)


def test_the_iterations_learn_what_the_closed_form_leaves():
    """Between ends of mean 0, a Brownian middle of variance 1/4 is pulled by a reading."""
    ends = {"initial": normal([0.0], 0.1), "terminal": normal([0.0], 0.1), "diffusion": 1.0}
    plain = isb.fit(isb.BridgeModel(**ends, num_steps=50), **WARM)
    seen = isb.Observations(
        [0.5], [[1.0]], likelihood=isb.likelihoods.Gaussian(0.5), pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(**ends, observations=seen, num_steps=50)
    bridge = isb.fit(model, initial_drift=plain, seed=0, progress=False, iterations=2, steps=100)
    assert bridge.fitted.mixtures is not None
    middle = bridge.sample(4000, times=[0.5], seed=0)
    close(torch.stack([middle.mean(), middle.std()]), [0.5, 0.125**0.5], 0.07)


def test_the_mean_does_not_overshoot_between_uneven_times():
    times, means = [0, 1, 2, 20], [0, 3, 6, 7]
    clouds = [mean + torch.randn(200, 1) / 10 for mean in means]
    way = isb.fit(snapshot_model(times, clouds, dynamics=None), **WARM).sample(seed=0).mean((1, 2))
    assert way.max() < 7.05
    assert way.diff().min() > -0.02


def test_the_drift_has_the_gaussian_bridges_gradient_and_ignores_an_autocast():
    bridge = isb.fit(isb.BridgeModel(normal([0.0]), normal([3.0]), diffusion=1.0), **WARM)
    x = torch.tensor([[0.5]], requires_grad=True)
    velocity = bridge.drift(x, 0.0)
    close(torch.autograd.grad(velocity.sum(), x)[0], 0.618 - 1, 0.05)
    with torch.autocast("cpu", torch.bfloat16):
        close(bridge.drift(x.detach(), 0.0), velocity.detach(), 1e-5)


def test_a_growing_bridge_is_a_program_with_a_fixed_differentiable_density():
    sides = torch.tensor([[-3.0] * 60 + [3.0] * 20, [-3.0] * 20 + [3.0] * 60])[..., None]
    model = isb.BridgeModel(*sides + torch.randn(2, 80, 1) / 3, growth="learn", num_steps=4)
    bridge = isb.fit(model, **WARM)
    program = pickle.loads(pickle.dumps(bridge.process(memory=math.inf)))
    path = program().requires_grad_()
    given = pyro.condition(program, {f"x_{k}": x for k, x in enumerate(path)})
    first, second = (pyro.poutine.trace(given).get_trace().log_prob_sum() for _ in range(2))
    assert first == second
    assert torch.autograd.grad(first, path)[0].abs().min() > 0


def test_a_start_from_a_closed_form_takes_the_new_models_noise_and_growth():
    ends = normal([0.0]), normal([2.0])
    quiet = isb.fit(isb.BridgeModel(*ends, diffusion=0.3, num_steps=20), **WARM)
    options = QUICK | {"warm_start_steps": 100, "num_particles": 500}
    loud = isb.fit(
        isb.BridgeModel(*ends, diffusion=1.0, num_steps=20), initial_drift=quiet, **options
    )
    paths = loud.sample(2000, seed=0)
    close(paths.diff(dim=0).std(1).mean() * 20**0.5, 1, 0.05)
    close(paths[-1].mean(), 2, 0.2)

    def two_types(later):
        sides = torch.tensor([[-3.0] * 100 + [3.0] * 100, [-3.0] * (200 - later) + [3.0] * later])
        clouds = sides[..., None] + torch.randn(2, 200, 1) / 3
        return isb.BridgeModel(*clouds, growth="learn", diffusion=0.2, num_steps=10)

    control = isb.fit(two_types(100), **WARM)
    treated = isb.fit(two_types(160), initial_drift=control, **options | {"dynamics_steps": 150})
    close(treated.growth([[-3.0], [3.0]], 0.5).diff(), math.log(4), 0.2)
