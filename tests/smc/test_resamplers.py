import math

import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.errors import ConvergenceWarning
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::pyro_isb.errors.ConvergenceWarning")
RESAMPLERS = [isb.OTResampler(), isb.SystematicResampler()]


def assert_keeps_moments(resampler, particles, log_weights, tolerance=0.02):
    result = resampler(particles, log_weights)
    assert (result.shape, result.dtype) == (particles.shape, particles.dtype)
    weights, points = (
        log_weights.double().softmax(0),
        particles.double().reshape(len(particles), -1),
    )
    mean = weights @ points
    deviation = (weights @ (points - mean).square()).sqrt()
    standard = (result.double().reshape(points.shape) - mean) / deviation
    close(standard.mean(0), 0, tolerance)
    close(standard.square().mean(0), 1, tolerance)


def test_the_plan_agrees_with_pot():
    particles, log_weights = torch.randn(80, 2).double(), torch.randn(80).double()
    resampler = isb.OTResampler(0.05, tolerance=1e-9, correct_shrinkage=False)
    standard = (particles - particles.mean(0)) / particles.std(0, correction=0)
    cost, uniform = ot.dist(standard) / 2, torch.full((80,), 1 / 80).double()
    plan = ot.sinkhorn(uniform, log_weights.softmax(0), cost, 0.05, "sinkhorn_log", numItermax=9999)
    close(resampler.plan(particles, log_weights), plan, 1e-7)
    close(resampler(particles, log_weights), 80 * plan @ particles, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(
    st.sampled_from([1e-6, 1.0, 1e6]), st.sampled_from([(), (2,), (5,), (2, 3)]), st.floats(0, 3)
)
def test_ot_keeps_the_weighted_moments_at_any_scale(dtype, scale, shape, sharpness):
    particles, log_weights = (
        scale * torch.randn(150, *shape, dtype=dtype),
        sharpness * torch.randn(150),
    )
    log_weights[::7] = -math.inf
    assert_keeps_moments(isb.OTResampler(), particles, log_weights + 500)


@pytest.mark.parametrize("resampler", RESAMPLERS, ids=["ot", "systematic"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_clouds_survive(resampler, dtype):
    particles = torch.randn(50, 3, dtype=dtype)
    for rest in (-math.inf, -1e4):
        close(
            resampler(particles, torch.where(torch.arange(50) == 7, 0.0, rest)), particles[7], 1e-6
        )
    close(resampler(particles[:1].expand(50, 3), torch.randn(50)), particles[0], 1e-6)
    close(resampler(particles[:1], torch.zeros(1)), particles[:1], 1e-6)
    particles[:, 1] = 4
    close(resampler(particles, torch.randn(50))[:, 1], 4, 1e-6)


@pytest.mark.parametrize("resampler", RESAMPLERS, ids=["ot", "systematic"])
@pytest.mark.parametrize(
    ("log_weights", "message"),
    [([-math.inf] * 2, "all zero"), ([0, math.nan], "holds nan"), ([0], "one weight for each")],
)
def test_unusable_weights_are_refused(resampler, log_weights, message):
    with pytest.raises(ValueError, match=message):
        resampler(torch.randn(2, 2), log_weights)


@given(st.lists(st.floats(-6, 6), min_size=1, max_size=40))
def test_systematic_counts_are_within_one_of_their_expectation(log_weights):
    count, log_weights = len(log_weights), torch.tensor(log_weights)
    copies = (
        isb.SystematicResampler()(torch.arange(count), log_weights).long().bincount(minlength=count)
    )
    assert ((copies - count * log_weights.softmax(0)).abs() < 1 + 1e-4).all()


def test_mass_moves_between_distant_clusters_also_in_blocks():
    side = torch.arange(900) % 3
    particles = 10.0 * side[:, None] + 0.7 * torch.randn(900, 2)
    for resampler in (isb.OTResampler(), isb.OTResampler(block_size=300)):
        moved = resampler(particles, torch.tensor([0.6, 0.3, 0.1]).log()[side])
        close((moved[:, 0] / 10).round().long().bincount() / 900, [0.6, 0.3, 0.1], 0.02)


@pytest.mark.parametrize("surplus", [0.0006, 0.0009])
def test_a_surplus_just_above_the_tolerance_crosses_between_tight_clusters(surplus):
    side = torch.arange(400) % 2
    particles = 3.0 * side[:, None] + 0.05 * torch.randn(400, 2)
    weights = (1 + 4 * surplus * side) / (400 + 800 * surplus)
    plan = isb.OTResampler(0.005).plan(particles, weights.log())
    assert (plan.sum(0) - weights).abs().sum() < 1.01e-3


def test_many_dimensions_are_not_blurred():
    particles, log_weights = torch.randn(300, 400), torch.randn(300)
    assert_keeps_moments(isb.OTResampler(), particles, log_weights)
    nearest = torch.cdist(isb.OTResampler()(particles, log_weights), particles).amin(1)
    assert nearest.max() < 0.1 * torch.pdist(particles).mean()


def test_it_warns_when_it_does_not_converge():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        isb.OTResampler(1e-4, max_steps=5)(torch.randn(100, 2), 3 * torch.randn(100))


@pytest.mark.parametrize(
    "options", [{}, {"epsilon": 0.3, "correct_shrinkage": False}, {"block_size": 8}]
)
def test_gradients_agree_with_finite_differences(options):
    inputs = (
        torch.randn(11, 2).double().requires_grad_(),
        torch.randn(11).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(isb.OTResampler(**options), inputs)


def test_gradient_memory_does_not_grow_with_the_steps():
    particles, log_weights = (
        torch.randn(100, 2, requires_grad=True),
        torch.randn(100).log_softmax(0),
    )

    def run(tolerance):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, id):
            steps = isb.OTResampler(tolerance=tolerance).resample(particles, log_weights).steps
        return steps, sum(sizes)

    (few, small), (many, large) = run(0.3), run(1e-4)
    assert many > 3 * few
    assert small == large < 100 * 100
