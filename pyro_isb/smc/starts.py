"""Where the particles of a batch of filters set out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from pyro_isb._support.arrays import flatten
from pyro_isb._support.density import log_density
from pyro_isb._support.quantiles import from_normal
from pyro_isb._support.random import seeded, spatial_order
from pyro_isb.model.marginals import End, Free, typical_points
from pyro_isb.smc.noise import Noise

_ROUNDS, _DRAWS, _ELITE = 10, 256, 32
_CORRELATED_UP_TO = 16  # dimensions
_WIDER = 1.5  # a proposal than what it aims at


@dataclass(frozen=True, eq=False)
class EmpiricalStart:
    """A start that is shaped like some points, with a mean and a standard deviation of its own.

    Attributes:
        points: Flat, standardised, and in spatial order.
        root: That of their correlation matrix, unless there are many coordinates.
    """

    points: Tensor
    root: Tensor | None
    mean: Tensor
    deviation: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "EmpiricalStart":
        mean, deviation = points.mean(0), points.std(0, correction=0)
        z = flatten((points[spatial_order(points)] - mean) / deviation).nan_to_num(0, 0, 0)
        few = z.shape[1] <= _CORRELATED_UP_TO
        return cls(z, whitener(z, 1 / len(z))[0].inverse() if few else None, mean, deviation)

    def draw(self, levels: Tensor) -> Tensor:
        """Return the points at these levels in (0, 1), moved onto exactly the cloud's moments."""
        z = self.points[(levels * len(self.points)).long().clamp_max(len(self.points) - 1)]
        z = ((z - z.mean(0)) / z.std(0, correction=0)).nan_to_num(0, 0, 0)
        if self.root is not None and len(z) > 4 * z.shape[1]:
            z = z @ whitener(z, 1 / len(z))[0] @ self.root
        return self.mean + self.deviation * z.reshape(-1, *self.mean.shape)


def whitener(centred: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
    """Return the matrix that gives rows ``[n, d]`` the covariance one, and its log determinant."""
    covariance = ((weights * centred).T @ centred).double()
    identity = torch.eye(len(covariance), device=covariance.device).to(covariance)
    root = torch.linalg.cholesky_ex(covariance * (1 + 1e-5 * identity) + 1e-30 * identity)[0]
    inverse = torch.linalg.solve_triangular(root, identity, upper=False).T.to(centred)
    return inverse, -root.diagonal().log().sum().to(centred)


def as_start(end: End) -> Any:
    """Return an end as :func:`draw_start` takes it: a distribution, one state, or a cloud."""
    if not isinstance(end, Tensor | Free):
        return end
    points = typical_points(end, 4096)
    with seeded(0):
        cloud = EmpiricalStart.of(points)
    return cloud if cloud.deviation.any() else points[0]


def draw_start(start: Any, noise: Noise) -> Tensor:
    """Return ``[N, 1, *event]``: draws of a distribution or an empirical start, or copies."""
    if isinstance(start, EmpiricalStart):
        return start.draw(torch.erf(noise.normal(1, 1)[:, 0, 0].abs() / math.sqrt(2)))[:, None]
    if isinstance(start, Tensor):  # the sum makes it a whole batch, which a drift may write into
        shape = np.broadcast_shapes(start.shape, (noise.count, 1, *noise.like.shape))
        return (start + 0 * noise.stream).expand(shape)
    z = noise.states(1)
    try:
        return from_normal(start, z).to(z)
    except NotImplementedError:
        draw = start.rsample if start.has_rsample else start.sample
        return draw((noise.count, 1)).to(z) + 0 * z


@dataclass(frozen=True, eq=False)
class FirstStates:
    """The states of tracked individuals at their first readings.

    Their prior is a Gaussian with the population's moments. Each individual has a proposal of its
    own, since a sharp reading would leave few draws of that prior with any weight.
    """

    prior: Normal  # (*event)
    proposal: Normal  # (individuals, *event)

    @classmethod
    def find(
        cls, population: Tensor, individuals: int, log_likelihood: Callable[[Tensor], Tensor]
    ) -> "FirstStates":
        """Fit the proposals by adaptive importance sampling, which needs no gradient."""
        deviation = population.std(0).clamp_min(torch.finfo(population.dtype).tiny ** 0.25)
        prior = Normal(population.mean(0), deviation, validate_args=False)
        found = cls(prior, prior.expand((individuals, *deviation.shape)))
        for _ in range(_ROUNDS):
            x = found.proposal.sample((_DRAWS,))
            log_weights = log_likelihood(x) + found._log_ratio(x)
            best = log_weights.topk(_ELITE, 0).values
            weights = (log_weights / ((best[0] - best[-1]) / 3).clamp_min(1)).softmax(0)
            weights = weights.reshape(*weights.shape, *(1,) * deviation.dim())
            mean = (weights * x).sum(0)
            width = _WIDER * (weights * (x - mean).square()).sum(0).sqrt()
            width = width.clamp(found.proposal.scale / 10, deviation)
            found = cls(prior, Normal(mean, width, validate_args=False))
        return found

    def __getitem__(self, individuals: Any) -> "FirstStates":
        parts = self.proposal.loc[individuals], self.proposal.scale[individuals]
        return FirstStates(self.prior, Normal(*parts, validate_args=False))

    def draw(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Return particles ``[N, individuals, *event]`` and their log-weights."""
        x = self.proposal.loc + self.proposal.scale * noise.states(len(self.proposal.loc))
        return x, self._log_ratio(x)

    def _log_ratio(self, x: Tensor) -> Tensor:
        return flatten(log_density(self.prior, x) - self.proposal.log_prob(x), 2).sum(2)
