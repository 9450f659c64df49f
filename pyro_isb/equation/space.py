"""The one map between the user's states and the internal ones, on which a fit works."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from pyro_isb.equation.places import Places

_LARGEST = 80.0  # exponent whose power is still positive and finite in float32


@dataclass(frozen=True)
class Scale:
    """How one coordinate is held.

    Attributes:
        kind: ``"linear"``, as it is, and reflected at any bound; ``"log"``, of the distance from
            its one bound; ``"logit"``, between two; or ``"asinh"``, of the value over ``cofactor``.
        absorbs_lower: Whether a linear coordinate stops at its lower bound, and is not reflected.
        absorbs_upper: The same for the upper bound.
    """

    kind: str = "linear"
    lower: float = -math.inf
    upper: float = math.inf
    cofactor: float = 1.0
    absorbs_lower: bool = False
    absorbs_upper: bool = False

    def inward(self, x: Tensor) -> Tensor:
        if self.kind == "linear":
            return x
        if self.kind == "asinh":
            return (x / self.cofactor).asinh()
        tiny, z = math.exp(-_LARGEST), 0 * x
        if math.isfinite(self.lower):
            z = z + (x - self.lower).clamp_min(tiny).log()
        if math.isfinite(self.upper):
            z = z - (self.upper - x).clamp_min(tiny).log()
        return z

    def outward(self, z: Tensor) -> Tensor:
        if self.kind == "linear":
            return self.reflect(z)
        z = z.clamp(-_LARGEST, _LARGEST)
        if self.kind == "asinh":
            return self.cofactor * z.sinh()
        if self.kind == "logit":
            return self.lower + (self.upper - self.lower) * z.sigmoid()
        return self.lower + z.exp() if math.isfinite(self.lower) else self.upper - (-z).exp()

    def reflect(self, z: Tensor) -> Tensor:
        if self.kind != "linear":
            return z
        if math.isfinite(self.lower):
            z = z.clamp_min(self.lower) if self.absorbs_lower else z.maximum(2 * self.lower - z)
        if math.isfinite(self.upper):
            z = z.clamp_max(self.upper) if self.absorbs_upper else z.minimum(2 * self.upper - z)
            z = z.clamp_min(self.lower)
        return z

    def is_absorbed(self, z: Tensor) -> Tensor:
        return ((z <= self.lower) & self.absorbs_lower) | ((z >= self.upper) & self.absorbs_upper)

    @property
    def constraint(self) -> constraints.Constraint:
        """The values that the coordinate can have, in the user's units."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return constraints.interval(self.lower, self.upper)
        if math.isfinite(self.lower):
            return constraints.greater_than_eq(self.lower)
        return constraints.less_than(self.upper) if math.isfinite(self.upper) else constraints.real

    def slope(self, z: Tensor) -> Tensor:
        """Return the derivative of :meth:`outward`."""
        if self.kind == "linear":
            return torch.ones_like(z)
        z = z.clamp(-_LARGEST, _LARGEST)
        if self.kind == "asinh":
            return self.cofactor * z.cosh()
        if self.kind == "logit":
            return (self.upper - self.lower) * z.sigmoid() * (-z).sigmoid()
        return z.exp() if math.isfinite(self.lower) else (-z).exp()

    def bend(self, z: Tensor) -> Tensor:
        """Return its second derivative over its first, which Itô's formula needs."""
        if self.kind == "asinh":
            return z.tanh()
        if self.kind == "logit":
            return -(z / 2).tanh()
        sign = 0.0 if self.kind == "linear" else 1.0 if math.isfinite(self.lower) else -1.0
        return torch.full_like(z, sign)


@dataclass(frozen=True, eq=False)
class Space:
    """Maps states ``[*batch, *event]`` coordinate by coordinate.

    Attributes:
        scales: One for all the coordinates, or one for each of a vector's.
        places: If the states are places on the globe, how their longitudes are held.
    """

    scales: tuple[Scale, ...] = (Scale(),)
    places: Places | None = None

    def inward(self, x: Tensor, times: Any = None) -> Tensor:
        """Return the internal states. Longitudes are unwrapped if their ``times`` are given."""
        x = x if self.places is None or times is None else self.places.unwrap(x, times)
        return self._each("inward", x) if self.bends else x

    def outward(self, z: Tensor) -> Tensor:
        """Return the user's states, which always lie in the support."""
        x = z if self.is_flat else self._each("outward", z)
        return x if self.places is None else self.places.wrap(x)

    def reflect(self, z: Tensor) -> Tensor:
        """Mirror internal states that have crossed a bound, or stop them there if it absorbs."""
        return self._each("reflect", z) if self.has_walls else z

    def is_absorbed(self, z: Tensor) -> Tensor:
        """Return which coordinates of internal states lie on an absorbing bound."""
        return self._each("is_absorbed", z)

    def support(self, rank: int) -> constraints.Constraint:
        """Return the constraint on the user's states, which have ``rank`` dimensions."""
        parts = [scale.constraint for scale in self.scales]
        whole = parts[0] if len(parts) == 1 else constraints.cat(parts, -1)
        return constraints.independent(whole, rank)

    def slope(self, z: Tensor) -> Tensor:
        return self._each("slope", z)

    def bend(self, z: Tensor) -> Tensor:
        return self._each("bend", z)

    @cached_property
    def bends(self) -> bool:
        """Whether any coordinate is held on another scale than the user's."""
        return any(scale.kind != "linear" for scale in self.scales)

    @cached_property
    def has_walls(self) -> bool:
        """Whether any coordinate is reflected or absorbed at a bound."""
        return any(scale.kind == "linear" and scale != Scale() for scale in self.scales)

    @cached_property
    def absorbs(self) -> bool:
        """Whether any bound is absorbing."""
        return any(scale.absorbs_lower or scale.absorbs_upper for scale in self.scales)

    @property
    def is_flat(self) -> bool:
        """Whether the map changes nothing, or only longitudes."""
        return not (self.bends or self.has_walls)

    @cached_property
    def seamless(self) -> "Space":
        """The same map, which leaves longitudes to run on past 180 degrees."""
        return replace(self, places=self.places and replace(self.places, west=None))

    @cached_property
    def internal(self) -> "Space":
        """The map of a user who takes and gives the internal states themselves."""
        scales = tuple(item if item.kind == "linear" else Scale() for item in self.scales)
        return replace(self.seamless, scales=scales)

    def transform(self, rank: int) -> Transform:
        """Return :meth:`outward` for distributions of states with ``rank`` dimensions."""
        return _Outward(self.seamless, rank)

    def describe(self) -> list[dict[str, Any]]:
        """Return the scales as plain values, from which :class:`Scale` makes them again."""
        usual = asdict(Scale())
        return [{k: v for k, v in asdict(item).items() if v != usual[k]} for item in self.scales]

    def _each(self, method: str, x: Tensor) -> Tensor:
        if len(self.scales) == 1:
            return getattr(self.scales[0], method)(x)
        pairs = zip(self.scales, x.unbind(-1), strict=True)
        return torch.stack([getattr(scale, method)(column) for scale, column in pairs], -1)


class _Outward(Transform):
    bijective, sign = True, 1

    def __init__(self, space: Space, rank: int) -> None:
        super().__init__()
        self.space, self.rank = space, rank
        self.domain = self.codomain = constraints.independent(constraints.real, rank)

    def _call(self, x: Tensor) -> Tensor:
        return self.space.outward(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.space.inward(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        volumes = self.space.slope(x).log()
        return volumes.flatten(-self.rank).sum(-1) if self.rank else volumes
