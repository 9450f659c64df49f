"""The two ends of a bridge: samples or a distribution, behind one Pyro distribution."""

import copy
import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyro_isb._support.arrays import as_tensor, require_count, require_finite
from pyro_isb._support.random import draw_rows, seeded

End = Tensor | Distribution


class Samples(dist.TorchDistribution):
    """The uniform distribution on the rows of ``points``.

    One call draws without replacement until the rows run out, so each draw is uniform and the
    cloud is closer to the data than independent draws would be. ``log_prob`` is that of a row.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, points: Tensor, batch_shape: tuple[int, ...] = ()) -> None:
        self.points = points
        super().__init__(torch.Size(batch_shape), points.shape[1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Samples":
        return Samples(self.points, batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        rows = draw_rows(len(self.points), math.prod(shape), self.points.device)
        return self.points[rows].reshape((*shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        shape = value.shape[: value.dim() - len(self.event_shape)]
        return value.new_full(shape, -math.log(len(self.points)))


class Free(Samples):
    """An end that is not given: ``fit`` learns its distribution from the observations.

    ``Free(5)`` is for states of five dimensions. In a fitted bridge's model, ``points`` holds what
    was learned.
    """

    def __init__(self, *event_shape: int, points: Tensor | None = None) -> None:
        shape = [require_count(size, "event_shape") for size in event_shape]
        self.is_learned = points is not None
        with seeded(0):  # until then a few points stand in, to check the user's functions on
            super().__init__(torch.randn(32, *shape) if points is None else points)

    def __repr__(self) -> str:
        return f"Free({', '.join(map(str, self.event_shape))})"


def is_open(end: End | None) -> bool:
    """Whether an end is free, and has not been learned yet."""
    return isinstance(end, Free) and not end.is_learned


def as_end(value: Any, name: str) -> End:
    """Validate an end. A distribution's batch dimensions become dimensions of the state."""
    if isinstance(value, Distribution):
        if value.batch_shape or not isinstance(value, TorchDistributionMixin):
            value = dist.Independent(value, len(value.batch_shape))
        points = typical_points(value)
        if not points.is_floating_point():
            raise ValueError(f"`{name}` draws {points.dtype}; use a distribution on real numbers.")
        require_finite(points, name)
        return value
    points = as_tensor(value, name)
    if points.dim() == 0:
        raise ValueError(
            f"`{name}` is a single number, but must be samples [n, *event] or a distribution. "
            f"For a point mass pass one sample, [{float(points):g}]."
        )
    if points.numel() == 0:
        raise ValueError(f"`{name}` is empty (shape {list(points.shape)}); pass at least one row.")
    require_finite(points, name)
    return points


def as_distribution(end: End) -> Any:
    """Return the end as something that ``pyro.sample`` accepts."""
    return Samples(end) if isinstance(end, Tensor) else end


def draw(end: End, count: int) -> Tensor:
    """Draw ``[count, *event]`` points from an end."""
    return as_distribution(end).sample((count,))


def typical_points(end: End, count: int = 2048) -> Tensor:
    """Return at most ``count`` points that stand for an end, the same on every call."""
    end = end.points if isinstance(end, Samples) else end
    with seeded(0):
        return draw(end, min(count, len(end)) if isinstance(end, Tensor) else count)


def convert(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Return a tensor or a distribution on ``device``, with its floating parts as ``dtype``."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else value.dtype)
    if isinstance(value, list):
        return [convert(item, device, dtype) for item in value]
    if isinstance(value, Distribution | Transform) and not isinstance(value, torch.nn.Module):
        value = copy.copy(value)
        vars(value).update({key: convert(part, device, dtype) for key, part in vars(value).items()})
    return value
