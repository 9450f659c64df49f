"""Readings with limits of detection: a value at or beyond a limit says only that it lies there."""

import math
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb._support.arrays import as_array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)  # on (-1, 1)


def as_limits(lower: Any, upper: Any) -> dict[str, Any]:
    """Return the limits that are given, by name, if each lower one lies below the upper."""
    limits = {name: v for name, v in (("lower", lower), ("upper", upper)) if v is not None}
    low, high = (
        as_array(limits.get(name, default), name)
        for name, default in (("lower", -math.inf), ("upper", math.inf))
    )
    if not (low < high).all():
        raise ValueError(
            f"`lower` must lie below `upper`, and neither may be NaN; they are {lower!r:.40} and "
            f"{upper!r:.40}. For an entry with no limit, give an infinite one."
        )
    return limits


class Censored(dist.TorchDistribution):
    """A Normal or a StudentT whose mass beyond each limit is moved onto that limit."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real
    has_rsample = True

    def __init__(self, readings: Any, lower: Any = None, upper: Any = None) -> None:
        self.readings, self.lower, self.upper = readings, lower, upper
        shapes = [limit.shape for limit in (lower, upper) if limit is not None]
        batch_shape = torch.Size(np.broadcast_shapes(readings.batch_shape, *shapes))
        super().__init__(batch_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Censored":
        return Censored(self.readings.expand(batch_shape), self.lower, self.upper)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.readings.expand(self.batch_shape).rsample(sample_shape)
        return draws.clamp(self.lower, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        readings, found = self.readings, self.readings.log_prob(value)
        for limit, side in ((self.lower, -1), (self.upper, 1)):
            if limit is not None:
                z = side * (limit.nan_to_num(0, 0, 0) - readings.loc) / readings.scale
                tail = _t_tail(z, readings.df) if hasattr(readings, "df") else _normal_tail(z)
                found = torch.where(side * value >= side * limit, tail, found)
        return found


def _normal_tail(z: Tensor) -> Tensor:
    """Return the log probability that a standard normal number exceeds ``z``."""
    far, near = z.clamp_min(0) / math.sqrt(2), z.clamp_max(0) / math.sqrt(2)
    return torch.where(
        z > 0, torch.special.erfcx(far).log() - far**2, near.erfc().log()
    ) - math.log(2)


def _t_tail(z: Tensor, df: Tensor) -> Tensor:
    """Likewise for Student's t, which torch lacks, by Gauss-Legendre quadrature."""
    shape = (-1, *(1,) * z.dim())
    nodes, weights = (z.new_tensor(part).view(shape) for part in ((_NODES + 1) / 2, _WEIGHTS / 2))
    log_peak = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2
    near, far = z.clamp(-1, 1), z.abs().clamp_min(1)
    centre = near * (weights * (log_peak - (df + 1) / 2 * ((near * nodes) ** 2 / df).log1p()).exp())
    # The tail is an incomplete beta function of this ratio, with its singularity substituted away.
    log_ratio = -(far**2 / df).log1p()
    parts = 2 * nodes * weights * (-(log_ratio + 2 * (-(nodes**2)).log1p() / df).expm1()).rsqrt()
    tail = log_peak - df.log() / 2 + df / 2 * log_ratio + parts.sum(0).log()
    tail = torch.where(z > 0, tail, (-tail.exp()).log1p())
    return torch.where(z.abs() < 1, (0.5 - centre.sum(0)).log(), tail)
