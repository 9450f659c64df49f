"""Problems in the plane: shifted Gaussians, and three thin shapes reached from a Gaussian.

The shapes have the geometry of scikit-learn's, at the paper's scales.
"""

import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb._support.arrays import require_count
from pyro_isb._support.random import seeded
from pyro_isb.datasets.problem import assemble
from pyro_isb.likelihoods.ready import Gaussian
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.keywords import ProblemOptions

_THICKNESS = 0.01  # before scaling


def shifted_gaussians(shift: float = 10.0, **options: Unpack[ProblemOptions]) -> BridgeModel:
    """N(0, I) to N((shift, 0), I) with g = 1, and four observations off the straight route.

    Args:
        shift: How far the mean moves.
        options: ``observed=False`` leaves the observations out, and ``likelihood`` and
            ``pooling`` replace theirs. Any other goes to :class:`BridgeModel`.

    Example:
        >>> model = isb.datasets.shifted_gaussians(5.0, observed=False)
    """
    ends = [dist.Normal(torch.tensor([mean, 0.0]), 1.0).to_event(1) for mean in (0.0, shift)]
    values = torch.tensor([[shift / 2 + dx, dy] for dx in (-0.5, 0.5) for dy in (-3.0, 3.0)])
    options = {"diffusion": 1.0, **options}
    return assemble(ends[0], ends[1], [0.5] * 4, values, **options)


def two_circles(
    num_samples: int = 10_000,
    *,
    radii: tuple[float, float] = (5.0, 10.0),
    seed: int = 0,
    **options: Unpack[ProblemOptions],
) -> BridgeModel:
    """Two rings, with ten observations at t = 0.5 on a smaller circle.

    Args:
        num_samples: Points that stand for an end.
        radii: The inner and the outer one. The paper's authors' code has 8 and 10.
        seed: Fixes the data.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.two_circles(500).event_shape
        torch.Size([2])
    """
    if np.shape(radii) != (2,) or not 0 < radii[0] <= radii[1] < math.inf:
        raise ValueError(f"`radii` must be two positive numbers, the inner one first, not {radii}.")

    def rings(along: Tensor, second: Tensor) -> Tensor:
        return _arc(2 * math.pi * along) * torch.where(second, radii[0] / radii[1], 1.0)[:, None]

    values = 3 * _arc(2 * math.pi * torch.arange(10) / 10) + torch.tensor([1.5, 0.0])
    return _from_gaussian(_trace(rings, radii[1], num_samples, seed), [0.5] * 10, values, options)


def two_moons(
    num_samples: int = 10_000, *, seed: int = 0, **options: Unpack[ProblemOptions]
) -> BridgeModel:
    """Two interleaved arcs, with ten individuals seen at each of three times on their way.

    Args:
        num_samples: Points that stand for an end.
        seed: Fixes the data.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.two_moons(500).event_shape
        torch.Size([2])
    """

    def moons(along: Tensor, second: Tensor) -> Tensor:
        arc = _arc(math.pi * along) - torch.tensor([0.5, 0.25])
        return torch.where(second[:, None], -arc, arc)

    terminal = _trace(moons, 7, num_samples, seed)
    along = torch.linspace(0.05, 0.95, 5).repeat(2)
    goals = 7 * moons(along, torch.arange(10) >= 5)
    times = torch.tensor([0.25, 0.5, 0.75]).repeat_interleave(10)
    return _from_gaussian(terminal, times, (0.5 + times[:, None] / 2) * goals.repeat(3, 1), options)


def s_curve(
    num_samples: int = 10_000, *, seed: int = 0, **options: Unpack[ProblemOptions]
) -> BridgeModel:
    """The letter S, with a pair of observations at each of t = 0.4, 0.5 and 0.6.

    Args:
        num_samples: Points that stand for an end.
        seed: Fixes the data.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.s_curve(500).event_shape
        torch.Size([2])
    """

    def letter(along: Tensor, second: Tensor) -> Tensor:
        half = _arc(1.5 * math.pi * along).flip(1) - torch.tensor([0.0, 1.0])
        return torch.where(second[:, None], -half, half)

    upper = torch.tensor([[-2.0, 1.0], [-1.5, 2.0], [-1.0, 3.0]])
    terminal = _trace(letter, 3, num_samples, seed)
    return _from_gaussian(terminal, [0.4, 0.5, 0.6] * 2, torch.cat([upper, -upper]), options)


def _arc(angles: Tensor) -> Tensor:
    return torch.stack([angles.cos(), angles.sin()], 1)


def _trace(
    curve: Callable[[Tensor, Tensor], Tensor], scale: float, count: int, seed: int
) -> Tensor:
    """Draw points along the two halves of a curve, in turn."""
    count = require_count(count, "num_samples", minimum=2)
    with seeded(seed):
        points = curve(torch.rand(count), torch.arange(count) % 2 == 1)
        return scale * (points + _THICKNESS * torch.randn(count, 2))


def _from_gaussian(terminal: Tensor, times: Any, values: Tensor, options: Any) -> BridgeModel:
    spread = float(terminal.var(0).mean().sqrt())

    def falling(t: Any) -> float:
        return spread * math.sqrt(0.3 * (1 - float(t)) + 0.01)

    initial = dist.Normal(torch.zeros(2), spread).to_event(1)
    options = {"diffusion": falling, "likelihood": Gaussian(0.5), **options}
    return assemble(initial, terminal, times, values, **options)
