"""How a state moves from one time to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import broadcasts_to
from pyro_isb.model.diffusion import Diffusion, evaluate, time_tensor
from pyro_isb.model.grid import TimeGrid

DriftFunction = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True, eq=False)
class Kernel:
    """Euler-Maruyama steps (weak order 1) of ``dx = f(x, t) dt + g(t) dβ``.

    ``drift`` is the velocity per unit of time travelled, in whichever direction that is. The mean
    of a ``precise`` kernel follows it by a Runge-Kutta step instead, since Euler's error would
    bias dynamics that are learned.
    """

    drift: DriftFunction | None
    diffusion: Diffusion
    example: Tensor  # (*event) a state, for its shape, dtype and device
    precise: bool = False

    def __call__(self, x: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of a step from states ``[*batch, *event]``."""
        length = abs(after - before)
        if self.drift is not None and self.precise:
            x = runge_kutta(lambda z, s: self.velocity(z, before + s * (after - before)), x, length)
        elif self.drift is not None:
            x = x + length * self.velocity(x, before)
        return x, math.sqrt(length) * evaluate(self.diffusion, (before + after) / 2, x)

    def velocity(self, x: Tensor, time: float) -> Tensor:
        """Call the drift on ``[n, *event]``, whatever batch shape the enclosing plates give."""
        if self.drift is None:
            return torch.zeros_like(x)
        states = x.reshape(-1, *self.example.shape)
        drift = self.drift(states, time_tensor(time))
        drift = torch.as_tensor(drift, dtype=x.dtype, device=x.device)
        if not broadcasts_to(drift.shape, states.shape):
            raise ValueError(
                f"`reference_drift` returned shape {list(drift.shape)} for states of shape "
                f"{list(states.shape)}; it must return one velocity for each state."
            )
        drift = drift.expand_as(states).reshape(x.shape)
        return drift.masked_fill(drift.isnan() & x.isfinite(), 0) if self.precise else drift

    def opposed(self) -> "Kernel":
        """Return the kernel that steps against this drift."""
        drift = self.drift
        return self if drift is None else replace(self, drift=lambda x, t: -drift(x, t))

    def diffusions(self, grid: TimeGrid) -> Tensor:
        """Return g for each step: ``[K, *event]``."""
        values = [evaluate(self.diffusion, float(t), self.example) for t in grid.midpoints]
        return torch.stack([value.detach().expand(self.example.shape) for value in values])

    def noise(self, grid: TimeGrid) -> tuple[Tensor, Tensor]:
        """Return each step's length ``[K, 1, ...]`` and its noise's variance ``[K, *event]``."""
        lengths = self.example.new_tensor(grid.lengths).reshape(-1, *(1,) * self.example.dim())
        return lengths, self.diffusions(grid).square() * lengths


def runge_kutta(velocity: Callable[[Tensor, float], Tensor], x: Tensor, length: Any) -> Tensor:
    """Take the classical step of order four. ``velocity`` is told the share of it that is done."""

    def ahead(slope: Tensor, share: float) -> Tensor:
        if isinstance(length, Tensor):
            return torch.addcmul(x, length, slope, value=share)
        return torch.add(x, slope, alpha=share * length)

    first = velocity(x, 0.0)
    second = velocity(ahead(first, 0.5), 0.5)
    third = velocity(ahead(second, 0.5), 0.5)
    fourth = velocity(ahead(third, 1.0), 1.0)
    return ahead(torch.add(first + fourth, second + third, alpha=2), 1 / 6)
