"""The map ``x = T(z)`` from the internal states ``z``, on which a fit works, to the user's."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from pyro_isb.equation.places import Places

_MAX_EXPONENT = 80.0  # exp(±80) is still positive and finite in float32


@dataclass(frozen=True)
class Scale:
    """One coordinate's bounds, and the map from the user's value ``x`` to the internal ``z``.

    Attributes:
        kind: ``"linear"``: ``z = x``, reflected at any finite bound. ``"log"``:
            ``z = log(x - lower)`` or ``-log(upper - x)``, for one finite bound. ``"logit"``: the
            sum of those two, for two. ``"asinh"``: ``z = asinh(x / cofactor)``.
        absorbs_lower: Whether a linear coordinate is absorbed at its lower bound, not reflected.
        absorbs_upper: The same for the upper bound.
    """

    kind: str = "linear"
    lower: float = -math.inf
    upper: float = math.inf
    cofactor: float = 1.0
    absorbs_lower: bool = False
    absorbs_upper: bool = False

    def inward(self, x: Tensor) -> Tensor:
        """Map the user's values ``x`` to the fit's scale ``z``: identity, log, logit or asinh."""
        if self.kind == "linear":
            return x
        if self.kind == "asinh":
            return (x / self.cofactor).asinh()
        tiny = math.exp(-_MAX_EXPONENT)
        z = 0 * x
        if math.isfinite(self.lower):
            z = z + (x - self.lower).clamp_min(tiny).log()
        if math.isfinite(self.upper):
            z = z - (self.upper - x).clamp_min(tiny).log()
        return z

    def outward(self, z: Tensor) -> Tensor:
        """Map internal values ``z`` to the user's, ``x = T(z)``, which lie within the bounds."""
        if self.kind == "linear":
            return self.reflect(z)
        z = z.clamp(-_MAX_EXPONENT, _MAX_EXPONENT)
        if self.kind == "asinh":
            return self.cofactor * z.sinh()
        if self.kind == "logit":
            return self.lower + (self.upper - self.lower) * z.sigmoid()
        return self.lower + z.exp() if math.isfinite(self.lower) else self.upper - (-z).exp()

    def reflect(self, z: Tensor) -> Tensor:
        """Reflect the values ``z`` at the coordinate's bounds, or clamp them at absorbing ones.

        A coordinate on the log, logit or asinh scale is returned unchanged.
        """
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
        """Return ``T'(z)``, the derivative of the map from internal values to the user's."""
        if self.kind == "linear":
            return torch.ones_like(z)
        z = z.clamp(-_MAX_EXPONENT, _MAX_EXPONENT)
        if self.kind == "asinh":
            return self.cofactor * z.cosh()
        if self.kind == "logit":
            return (self.upper - self.lower) * z.sigmoid() * (-z).sigmoid()
        return z.exp() if math.isfinite(self.lower) else (-z).exp()

    def bend(self, z: Tensor) -> Tensor:
        """Return ``T''(z) / T'(z)`` for Itô's formula, where ``T(z)`` is the user's value."""
        if self.kind == "asinh":
            return z.tanh()
        if self.kind == "logit":
            return -(z / 2).tanh()
        sign = 0.0 if self.kind == "linear" else 1.0 if math.isfinite(self.lower) else -1.0
        return torch.full_like(z, sign)


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinate-wise map between the user's states ``[*batch, *event]`` and internal ones.

    Attributes:
        scales: One :class:`Scale` shared by all coordinates, or one for each of a vector's.
        places: For geographic states, how their longitudes are wrapped and unwrapped.
    """

    scales: tuple[Scale, ...] = (Scale(),)
    places: Places | None = None

    def inward(self, x: Tensor, times: Any = None) -> Tensor:
        """Map the user's states to internal ones, by each coordinate's transform, such as a log.

        If the states' ``times`` are given, any longitudes are first unwrapped, so that they are
        continuous along paths.
        """
        x = x if self.places is None or times is None else self.places.unwrap(x, times)
        return self._per_coordinate("inward", x) if self.is_nonlinear else x

    def outward(self, z: Tensor) -> Tensor:
        """Map internal states to the user's, which lie in the support, with longitudes wrapped."""
        x = z if self.is_flat else self._per_coordinate("outward", z)
        return x if self.places is None else self.places.wrap(x)

    def reflect(self, z: Tensor) -> Tensor:
        """Mirror internal states that have crossed a bound, or stop them there if it absorbs."""
        return self._per_coordinate("reflect", z) if self.has_walls else z

    def is_absorbed(self, z: Tensor) -> Tensor:
        """Return which coordinates of internal states lie on an absorbing bound."""
        return self._per_coordinate("is_absorbed", z)

    def support(self, rank: int) -> constraints.Constraint:
        """Return the constraint on the user's states, which have ``rank`` dimensions."""
        parts = [scale.constraint for scale in self.scales]
        whole = parts[0] if len(parts) == 1 else constraints.cat(parts, -1)
        return constraints.independent(whole, rank)

    def slope(self, z: Tensor) -> Tensor:
        """Return ``T'(z)`` for each coordinate, where ``T`` maps internal states to the user's."""
        return self._per_coordinate("slope", z)

    def bend(self, z: Tensor) -> Tensor:
        """Return ``T''(z) / T'(z)`` for each coordinate, where ``T(z)`` is the user's state."""
        return self._per_coordinate("bend", z)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether any coordinate has a nonlinear transform: log, logit or asinh."""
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
        """Whether there is no nonlinear transform and no wall. Longitudes may still wrap."""
        return not (self.is_nonlinear or self.has_walls)

    @cached_property
    def seamless(self) -> "Space":
        """This space without the wrapping of longitudes, so that paths stay continuous."""
        return replace(self, places=self.places and replace(self.places, west=None))

    @cached_property
    def internal(self) -> "Space":
        """This space with only its reflecting and absorbing bounds, for states already transformed.

        It applies no log, logit or asinh, and does not wrap longitudes.
        """
        scales = tuple(item if item.kind == "linear" else Scale() for item in self.scales)
        return replace(self.seamless, scales=scales)

    def transform(self, rank: int) -> Transform:
        """Return the map from internal states to the user's, as a torch ``Transform``.

        It has ``rank`` event dimensions. Unlike :meth:`outward`, it is a bijection: it neither
        reflects at bounds nor wraps longitudes.
        """
        scales = tuple(Scale() if item.kind == "linear" else item for item in self.scales)
        return _Outward(replace(self.seamless, scales=scales), rank)

    def describe(self) -> list[dict[str, Any]]:
        """Return each :class:`Scale`'s non-default fields as a dictionary, for saving."""
        defaults = asdict(Scale())
        return [{k: v for k, v in asdict(item).items() if v != defaults[k]} for item in self.scales]

    def _per_coordinate(self, method: str, x: Tensor) -> Tensor:
        """Apply the :class:`Scale` method of this name to each coordinate of ``x``."""
        if len(self.scales) == 1:
            return getattr(self.scales[0], method)(x)
        pairs = zip(self.scales, x.unbind(-1), strict=True)
        return torch.stack([getattr(scale, method)(column) for scale, column in pairs], -1)


class _Outward(Transform):
    """A space's map from internal states to the user's, as a torch ``Transform``."""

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
        log_slopes = self.space.slope(x).log()
        return log_slopes.flatten(-self.rank).sum(-1) if self.rank else log_slopes
