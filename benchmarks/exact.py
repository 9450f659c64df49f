"""Problems whose exact answer is known, for the benchmarks and the tests."""

import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian
from pyro_isb.pooling import Product


def normal(mean, scale=1.0):
    return dist.Normal(torch.tensor(mean), scale).to_event(1)


def gaussian_answer(times, diffusion, marginals, readings=(), size=1):
    """Return the mean ``[K, d]`` and covariance ``[K, d, K, d]`` of the states at ``times``.

    The Brownian reference is conditioned on ``readings``, each ``(k, value, noise)`` of the first
    coordinate. Then ``marginals``, each ``(positions, mean, covariance)``, are imposed in turn.
    """
    times = torch.tensor(times, dtype=torch.float64)
    covariance = 1e4 + diffusion**2 * torch.minimum(times[:, None], times)
    covariance = torch.kron(covariance, torch.eye(size, dtype=torch.float64))
    mean = torch.zeros(len(covariance), dtype=torch.float64)
    for k, value, noise in readings:
        column = covariance[:, k * size]
        gain = column / (column[k * size] + noise**2)
        mean, covariance = mean + gain * (value - mean[k * size]), covariance - gain.outer(column)
    for _ in range(2000):
        for where, *goal in marginals:
            centre, spread = (torch.tensor(part, dtype=torch.float64) for part in goal)
            block = covariance[where][:, where]
            gain = covariance[:, where] @ block.inverse()
            mean = mean + gain @ (centre - mean[where])
            covariance = covariance + gain @ (spread - block) @ gain.T
    return mean.view(-1, size), covariance.view(len(times), size, len(times), size)


class TwoReadings:
    """N(0, 1) to N(1, 1) with g = 1, and one individual's readings 2 and -1 at 0.3 and 0.7."""

    def __init__(self, noise, values=(2.0, -1.0), **options):
        seen = isb.Observations([0.3, 0.7], values, likelihood=Gaussian(noise), pooling=Product())
        self.model = isb.BridgeModel(normal([0.0]), normal([1.0]), seen, diffusion=1.0, **options)
        ends = [([0], [0.0], [[1.0]]), ([3], [1.0], [[1.0]])]
        readings = [(1, values[0], noise), (2, values[1], noise)]
        mean, covariance = gaussian_answer([0, 0.3, 0.7, 1], 1.0, ends, readings)
        self.means, self.deviations = mean[1:3, 0], covariance[:, 0, :, 0].diagonal()[1:3].sqrt()

    def errors(self, bridge, seed):
        x = bridge.sample(20_000, times=[0.3, 0.7], seed=seed)[..., 0]
        miss = (x.mean(1) - self.means).abs()
        return {
            "mean": miss.max(),
            "mean / sd": (miss / self.deviations).max(),
            "sd, relative": (x.std(1) / self.deviations - 1).abs().max(),
        }


class HiddenCoordinate:
    """Correlated ends with g = 0.5; at 0.5 only the first coordinate is seen, as N(2, 0.5²)."""

    def __init__(self, seed=0, missing=False):
        shape = [[1.0, 0.9], [0.9, 1.0]]
        end = dist.MultivariateNormal(torch.zeros(2), torch.tensor(shape))
        values = 2 + 0.26**0.5 * torch.randn(1000, 1, generator=torch.manual_seed(seed))
        likelihood = Gaussian(0.1, transform=None if missing else [[1.0, 0.0]])
        values = torch.cat([values, torch.nan * values], 1) if missing else values
        seen = isb.Observations([0.5] * 1000, values, likelihood=likelihood)
        self.model = isb.BridgeModel(end, end, seen, diffusion=0.5)
        known = [([0, 1], [0, 0], shape), ([4, 5], [0, 0], shape), ([2], [2], [[0.25]])]
        mean, covariance = gaussian_answer([0, 0.5, 1], 0.5, known, size=2)
        self.mean, self.covariance = mean[1], covariance[1, :, 1]

    def errors(self, bridge, seed):
        x = bridge.sample(20_000, times=[0.5], seed=seed)[0]
        return {
            "mean": (x.mean(0) - self.mean).abs().max(),
            "covariance": (x.T.cov() - self.covariance).abs().max(),
        }


class TwoModes:
    """N(0, 0.5²) at both ends with g = 1; at 0.5 the states ±1 are seen through noise 0.7."""

    def __init__(self, seed=0):
        torch.manual_seed(seed)
        self.states = torch.tensor([[1.0], [-1.0]]).repeat(1500, 1) + 0.15 * torch.randn(3000, 1)
        values = self.states + 0.7 * torch.randn(3000, 1)
        seen = isb.Observations([0.5] * 3000, values, likelihood=Gaussian(0.7))
        self.model = isb.BridgeModel(normal([0.0], 0.5), normal([0.0], 0.5), seen, diffusion=1.0)

    def errors(self, bridge, seed):
        x = bridge.sample(12_000, times=[0.5], seed=seed)[0, :, 0].sort().values
        truth = self.states[:, 0].sort().values.repeat_interleave(4)
        return {"W2": (x - truth).square().mean().sqrt()}  # exact in one dimension


def within(x, y=None):
    """A reading that says only that the state is within 0.5 of it."""
    return pyro.sample("y", dist.Uniform(x - 0.5, x + 0.5).to_event(1), obs=y)


class OnALattice:
    """N(0, 1) to N(1, 1) with g = 1, and a few rows at 0.5 that each own an equal share."""

    def __init__(self, values=(1.5,), likelihood=within):
        values = torch.tensor(values)[:, None]
        seen = isb.Observations([0.5] * len(values), values, likelihood=likelihood)
        self.model = isb.BridgeModel(normal([0.0]), normal([1.0]), seen, diffusion=1.0)
        x = torch.linspace(-6, 7, 1300, dtype=torch.float64)
        (snapshot,) = self.model.all_snapshots
        rows = torch.cat(list(snapshot.log_likelihoods(x[:, None].float())), 1).double().exp()
        step = (-((x[:, None] - x) ** 2)).exp()
        sides = [(step, (-(x**2) / 2).exp()), (step, (-((x - 1) ** 2) / 2).exp()), (rows, 1.0)]
        messages = torch.ones(3, len(x), dtype=torch.float64)
        for _ in range(100):
            for k, (kernel, goal) in enumerate(sides):
                message = kernel @ (goal / ((messages[k - 1] * messages[k - 2]) @ kernel))
                messages[k] = message / message.max()
        density = messages.prod(0) / messages.prod(0).sum()
        self.mean = density @ x
        self.deviation = (density @ (x - self.mean) ** 2).sqrt()

    def errors(self, bridge, seed):
        x = bridge.sample(20_000, times=[0.5], seed=seed)
        return {"mean": abs(x.mean() - self.mean), "sd": abs(x.std() - self.deviation)}
