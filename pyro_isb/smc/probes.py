"""Slopes and curvatures with no gradient, from pushes in each direction in turn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb.equation.solver import Step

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


@lru_cache
def parabola(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return some points ``[m, 1, size]``, of which the first is 0, and what fits a parabola.

    That is the map from a function's values there, less the first, to its slope and then its
    negative Hessian, row by row.
    """
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    design = np.concatenate([0 * axes[:1], axes, -axes, axes[rows] + axes[columns]])
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    solution = np.linalg.pinv(np.concatenate([design, products / -2], 1)).T
    points, fit = (torch.tensor(part, dtype=dtype, device=device) for part in (design, solution))
    return points[:, None], fit
