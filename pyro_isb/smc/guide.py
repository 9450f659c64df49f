"""A guided proposal that needs no gradient, for many filters at once.

The log-likelihood of the next reading is replaced by its Gaussian approximation, a parabola, and
both the ancestors and the noise on the way there are drawn given that parabola: an auxiliary
particle filter (Pitt and Shephard, 1999). For a Gaussian likelihood and a linear drift this is the
best proposal. A poor approximation costs ESS but adds no bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.linalg import times
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.smc.gaussian import GaussianMoments, condition
from pyro_isb.smc.noise import Noise

_MOST_STRETCHES = 4


@dataclass(frozen=True, eq=False)
class Stretches:
    """The solver's steps in a few groups, within each of which the noise is taken to act alike.

    Attributes:
        of_step: The stretch of each step.
        shares: Each step's weight in its stretch's standard normal noise: a number, or
            ``[individuals, 1]``.
    """

    of_step: list[int]
    shares: list[Any]

    @classmethod
    def of(cls, steps: Sequence[Step], like: Tensor) -> "Stretches":
        count = min(len(steps), _MOST_STRETCHES)
        of_step, totals = [k * count // len(steps) for k in range(len(steps))], [1e-300] * count
        for step, stretch in zip(steps, of_step, strict=True):
            totals[stretch] = totals[stretch] + step.length
        shares = [(step.length / totals[k]) ** 0.5 for step, k in zip(steps, of_step, strict=True)]
        return cls(
            of_step, [s.to(like).reshape(-1, 1) if isinstance(s, Tensor) else s for s in shares]
        )

    def __len__(self) -> int:
        return self.of_step[-1] + 1

    def noise(self, pushes: Tensor, shape: torch.Size) -> list[Tensor]:
        """Return each step's noise ``[n, individuals, *shape]``, from ``[n, stretches, d]``."""
        pairs = zip(self.of_step, self.shares, strict=True)
        return [(share * pushes[:, k, None]).reshape(len(pushes), -1, *shape) for k, share in pairs]


@dataclass(frozen=True, eq=False)
class Guide:
    """The proposal for one stage, in terms of that combination of its noise which moves the end.

    Attributes:
        pulls: ``[N, individuals, d]``; times ``root``, they are the mean of each particle's noise.
        root: ``[individuals, d, d]``, of that noise's covariance.
        log_forecasts: ``[N, individuals]``, how well each particle is expected to explain the
            reading, up to a constant.
        steps: How each step's noise enters it, ``[individuals, d, d]``; none for a single step.
    """

    pulls: Tensor
    root: Tensor
    log_forecasts: Tensor
    steps: list[Tensor]

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        kernel: Kernel,
        x: Tensor,
        steps: Sequence[Step],
        log_likelihood: Callable[[Tensor], Tensor],
    ) -> "Guide":
        """Return the guide from the states ``x`` ``[N, individuals, *event]``."""
        count, individuals, shape, size = *x.shape[:2], x.shape[2:], kernel.example.numel()
        stretches = Stretches.of(steps, x)

        # Where each particle goes without noise, and how the first responds to the noise
        identity, pushes = _tables(size, count, len(stretches), x.dtype, x.device)
        points = torch.cat([x, *[x[:1]] * (len(pushes) - count)])
        ends = flatten(kernel.path(points, steps, stretches.noise(pushes, shape))[-1], 2)
        centre = ends[:count].mean(0)
        predicted, response = ends[:count] - centre, ends[count:] - ends[0]
        scale = (predicted.square().mean(0) + response.square().sum(0)).sqrt() + 1e-30
        predicted, response = predicted / scale, (response / scale).transpose(0, 1)
        parts = []
        if len(steps) > 1:
            basis, response = torch.linalg.qr(response.nan_to_num(0, 0, 0))
            bases, pairs = (
                basis.split(size, 1),
                zip(stretches.of_step, stretches.shares, strict=True),
            )
            parts = [
                torch.as_tensor(share, device=x.device).to(x)[..., None] * bases[k]
                for k, share in pairs
            ]

        def of_standardised(z: Tensor) -> Tensor:
            return log_likelihood((centre + scale * z.to(x)).reshape(-1, individuals, *shape))

        covariance = GaussianMoments.of(predicted).covariance + response.mT @ response
        prior, seen = (
            GaussianMoments(0 * centre.double(), covariance),
            torch.arange(size, device=x.device),
        )
        parabola = condition(prior, of_standardised, seen)[1]
        slope, curvature = parabola.slope_at(prior.mean).to(x), parabola.curvature.to(x)
        root, failed = torch.linalg.cholesky_ex(identity + response @ curvature @ response.mT)
        usable = (failed == 0)[:, None]
        root = torch.where(usable[..., None], root, identity)
        root = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
        slopes = slope - times(curvature, predicted)
        pulls = (times(root @ response, slopes) * usable).nan_to_num(0, 0, 0)
        log_forecasts = (
            ((slope + slopes) * predicted * usable + pulls.square()).sum(2) / 2
        ).nan_to_num(0, 0, 0)
        return cls(pulls, root.mT, log_forecasts, parts)

    def noise(self, pulls: Tensor, source: Noise) -> tuple[list[Tensor], Tensor]:
        """Return each step's noise for particles with these ``pulls``, and its log-weight."""
        draws = source.normal(*pulls.shape[1:])
        summed = times(self.root, pulls + draws)
        log_volume = self.root.diagonal(dim1=1, dim2=2).log().sum(1)
        log_weights = (draws.square() - summed.square()).sum(2) / 2 + log_volume
        parts = [summed]
        if self.steps:  # free noise for each step, made to have that combination
            free = [(basis, source.normal(*pulls.shape[1:])) for basis in self.steps]
            excess = summed - sum(times(basis.mT, part) for basis, part in free)
            parts = [part + times(basis, excess) for basis, part in free]
        return [part.reshape(*pulls.shape[:2], *source.like.shape) for part in parts], log_weights


@lru_cache
def _tables(
    size: int, count: int, stretches: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """Return the identity, and the noise that probes the response."""
    pushes = np.eye(count + stretches * size, stretches * size, -count).reshape(-1, stretches, size)
    return [torch.tensor(part, dtype=dtype, device=device) for part in (np.eye(size), pushes)]
