"""Initial distributions for the particles of a batch of filters."""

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
from pyro_isb._support.dimensions import DENSE_UP_TO
from pyro_isb._support.quantiles import from_normal
from pyro_isb._support.random import seeded, spatial_order
from pyro_isb.model.marginals import End, Free, typical_points
from pyro_isb.smc.noise import Noise

_ROUNDS = 10  # of adaptive importance sampling
_DRAWS = 256  # in each round
_ELITE = 32  # the best draws, whose weights are tempered to within a factor of e³
_PROPOSAL_INFLATION = 1.5  # a proposal's standard deviation over its target's


@dataclass(frozen=True, eq=False)
class EmpiricalStart:
    """An initial distribution given by sample points, with an adjustable mean and scale.

    Attributes:
        points: The standardised points ``[n, d]``, ordered so that neighbours are close in space.
        root: The upper Cholesky factor of their correlation matrix; ``None`` above 12 dimensions.
        mean: The mean ``[*event]`` that draws are given.
        deviation: The standard deviation ``[*event]`` that draws are given.
    """

    points: Tensor
    root: Tensor | None
    mean: Tensor
    deviation: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "EmpiricalStart":
        """Return the empirical distribution of ``points`` ``[n, *event]``, with their moments."""
        mean, deviation = points.mean(0), points.std(0, correction=0)
        z = flatten((points[spatial_order(points)] - mean) / deviation).nan_to_num(0, 0, 0)
        keeps_correlations = z.shape[1] <= DENSE_UP_TO
        root = whitener(z, 1 / len(z))[0].inverse() if keeps_correlations else None
        return cls(z, root, mean, deviation)

    def draw(self, levels: Tensor) -> Tensor:
        """Pick a stored sample point by each uniform number in ``levels``; return ``[N, *event]``.

        The sample is then mapped affinely to have exactly the distribution's mean and standard
        deviation, and its correlations too in ``d ≤ 12`` dimensions if ``N > 4 d``.
        """
        z = self.points[(levels * len(self.points)).long().clamp_max(len(self.points) - 1)]
        z = ((z - z.mean(0)) / z.std(0, correction=0)).nan_to_num(0, 0, 0)
        if self.root is not None and len(z) > 4 * z.shape[1]:
            z = z @ whitener(z, 1 / len(z))[0] @ self.root
        return self.mean + self.deviation * z.reshape(-1, *self.mean.shape)


def whitener(centred: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
    """Return the matrix ``W`` for which ``centred @ W`` has identity covariance, and ``log det W``.

    ``centred`` is ``[n, d]``, and ``weights`` are its rows' normalised weights: ``[n, 1]``, or one
    number. ``W = L⁻ᵀ``, where ``L Lᵀ`` is the weighted covariance with a small jitter.
    """
    covariance = ((weights * centred).T @ centred).double()
    identity = torch.eye(len(covariance), device=covariance.device).to(covariance)
    root = torch.linalg.cholesky_ex(covariance * (1 + 1e-5 * identity) + 1e-30 * identity)[0]
    inverse = torch.linalg.solve_triangular(root, identity, upper=False).T.to(centred)
    return inverse, -root.diagonal().log().sum().to(centred)


def as_start(end: End) -> Any:
    """Convert a bridge's initial marginal ``end`` to the form that :func:`draw_start` takes.

    Sample points, or those of an end that the fit learns (``Free``), become an empirical
    distribution of at most 4,096 of them, or a single state if they all coincide. A distribution
    is returned unchanged.
    """
    if not isinstance(end, Tensor | Free):
        return end
    points = typical_points(end, 4096)
    with seeded(0):
        cloud = EmpiricalStart.of(points)
    return cloud if cloud.deviation.any() else points[0]


def draw_start(start: Any, noise: Noise) -> Tensor:
    """Draw initial particles ``[N, 1, *event]``, with the random numbers of ``noise``.

    ``start`` is a distribution, an :class:`EmpiricalStart`, or a fixed state, which is repeated.
    """
    if isinstance(start, EmpiricalStart):
        uniform = torch.erf(noise.normal(1, 1)[:, 0, 0].abs() / math.sqrt(2))
        return start.draw(uniform)[:, None]
    if isinstance(start, Tensor):  # adding 0 * stream batches it under vmap, for in-place drifts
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
    """An importance sampler for each tracked individual's state at its first observation.

    The prior is a diagonal Gaussian with the population's moments. Each individual has its own
    Gaussian proposal, since a precise observation would leave few draws of the prior any weight.
    """

    prior: Normal  # (*event)
    proposal: Normal  # (individuals, *event)

    @classmethod
    def find(
        cls, population: Tensor, individuals: int, log_likelihood: Callable[[Tensor], Tensor]
    ) -> "FirstStates":
        """Fit a Gaussian proposal for each individual's state at its first observation.

        This is adaptive importance sampling, which needs no gradient. Each round draws from the
        proposal, tempers the importance weights, and takes the weighted mean and 1.5 times the
        weighted standard deviation, though no more than the prior's.

        Args:
            population: States ``[n, *event]``, whose mean and standard deviation are the prior's.
            log_likelihood: Maps states ``[N, individuals, *event]`` to the log-likelihoods
                ``[N, individuals]`` of the first observations.
        """
        deviation = population.std(0).clamp_min(torch.finfo(population.dtype).tiny ** 0.25)
        prior = Normal(population.mean(0), deviation, validate_args=False)
        fitted = cls(prior, prior.expand((individuals, *deviation.shape)))
        for _ in range(_ROUNDS):
            x = fitted.proposal.sample((_DRAWS,))
            log_weights = log_likelihood(x) + fitted._log_ratio(x)
            best = log_weights.topk(_ELITE, 0).values
            temperature = ((best[0] - best[-1]) / 3).clamp_min(1)
            weights = (log_weights / temperature).softmax(0)
            weights = weights.reshape(*weights.shape, *(1,) * deviation.dim())
            mean = (weights * x).sum(0)
            width = _PROPOSAL_INFLATION * (weights * (x - mean).square()).sum(0).sqrt()
            width = width.clamp(fitted.proposal.scale / 10, deviation)
            fitted = cls(prior, Normal(mean, width, validate_args=False))
        return fitted

    def __getitem__(self, individuals: Any) -> "FirstStates":
        parts = self.proposal.loc[individuals], self.proposal.scale[individuals]
        return FirstStates(self.prior, Normal(*parts, validate_args=False))

    def draw(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Draw first states ``[N, individuals, *event]`` from each individual's Gaussian proposal.

        Also return their importance log-weights ``log(prior / proposal)``, ``[N, individuals]``.
        """
        x = self.proposal.loc + self.proposal.scale * noise.states(len(self.proposal.loc))
        return x, self._log_ratio(x)

    def _log_ratio(self, x: Tensor) -> Tensor:
        return flatten(log_density(self.prior, x) - self.proposal.log_prob(x), 2).sum(2)
