"""From a model's ``support`` or ``transform`` to its :class:`Space`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import evaluate, time_tensor
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.space import Scale, Space
from pyro_isb.equation.step_size import is_linear

_OPEN = (constraints.greater_than, constraints.less_than)
_NUM_PROBES = 32  # the most states on which a bound is tested for absorption
_PROBE_SHIFT = 5.0  # how far a probe moves towards a bound, on the log or logit scale


def declared_space(
    support: Any, transform: str | None, shape: torch.Size, data: Mapping[str, Tensor]
) -> Space:
    """Return the :class:`Space` for a declared ``support`` or ``transform``, and check the data.

    A ``transform`` (log, log1p or asinh) applies to all coordinates. Under ``support``, a
    coordinate with one bound gets the log scale, and one with two bounds the logit. If any data lie
    exactly on a bound, the coordinate stays linear and is reflected there. ``shape`` is one
    state's. ``data`` maps argument names to the user's states, which must lie in the support.
    """
    if transform is not None:
        if support is not None:
            raise ValueError("`transform` and `support` both set the fit's scale; drop one.")
        scale = _parse_transform(transform)
        advice = "Use transform='asinh:COFACTOR', which takes any number, or drop those rows."
        for name, x in data.items():
            _require_inside(x, name, (x <= scale.lower), f"`transform` {transform!r}", advice)
        return Space((scale,))
    if support is None:
        return Space()
    parts = _coordinate_bounds(support, shape)
    scales = []
    advice = "Widen `support`, or drop those rows."
    for column, (lower, upper, is_open) in enumerate(parts):
        touches_bound = False
        for name, x in data.items():
            values = x if len(parts) == 1 else x[:, column]
            on_bound = (values == lower) | (values == upper)
            _require_inside(values, name, (values < lower) | (values > upper), "`support`", advice)
            open_advice = (
                "Declare a closed one, such as constraints.nonnegative, or drop those rows."
            )
            _require_inside(values, name, on_bound & is_open, "`support`", open_advice)
            touches_bound |= bool(on_bound.any())
        num_bounds = math.isfinite(lower) + math.isfinite(upper)
        kind = ("linear", "log", "logit")[0 if touches_bound else num_bounds]
        scales.append(Scale(kind, lower, upper))
    return Space(tuple(scales))


def with_reflection(space: Space, dynamics: Dynamics, x: Tensor, grid: TimeGrid) -> Space:
    """Return ``space``, with reflection in place of each transform that makes the SDE singular.

    The SDE of the transformed state (log or logit) is evaluated at the user's states ``x``, and at
    copies moved towards each bound. A coordinate loses its transform, and is reflected at its
    bounds, if the move more than doubles its diffusion, or if its drift already exceeds one unit
    per grid step and keeps growing. The same happens if one of ``x`` lies on its bound.
    """
    z = space.inward(x)
    step = grid.duration / grid.num_steps
    is_singular = torch.zeros_like(z, dtype=torch.bool)

    def internal_speed(y: Tensor, time: float) -> Tensor:
        """Return ``|f / T'|`` per coordinate, moving only that one from ``z`` to ``y``."""
        flat = flatten(z)
        moved = flatten(y)
        speeds = []
        for column in range(flat.shape[1]) if z.dim() == 2 else [slice(None)]:
            point = flat.clone()
            point[:, column] = moved[:, column]
            velocity = dynamics.drift(space.outward(point.view_as(z)), time_tensor(time))  # type: ignore[misc]
            speeds.append(flatten(velocity / space.slope(y))[:, column].reshape(len(z), -1))
        return torch.cat(speeds, 1).view_as(z).abs()

    for time in (grid.midpoints[0], grid.midpoints[-1]):
        for side in (-_PROBE_SHIFT, _PROBE_SHIFT) if dynamics.drift is not None else ():
            here, closer, closest = (internal_speed(z + k * side, time) for k in range(3))
            is_singular |= (here * step > 1) & (closest > _PROBE_SHIFT * closer)
        for near in (z - _PROBE_SHIFT, z + _PROBE_SHIFT) if dynamics.diffusion is not None else ():
            g = [evaluate(dynamics.diffusion, time, space.outward(y)) for y in (z, near)]
            closer = space.slope(near) < space.slope(z)
            is_singular |= closer & (g[1] / space.slope(near) > 2 * g[0] / space.slope(z))
    is_singular |= space.slope(z) < 1e-30  # a declared start lies on the bound
    flags = (
        flatten(is_singular).any(0).tolist() if len(space.scales) > 1 else [bool(is_singular.any())]
    )
    pairs = zip(space.scales, flags, strict=True)
    return Space(tuple(replace(s, kind="linear") if flag else s for s, flag in pairs))


def with_absorption(
    space: Space, candidates: Sequence[Dynamics], x: Tensor, grid: TimeGrid
) -> Space:
    """Return ``space`` with each reflecting bound made absorbing where drift and noise vanish.

    Both must vanish under all the ``candidates`` (draws of the dynamics), at every grid step's
    midpoint, with the other coordinates as in the user's states ``x``. An undeclared diffusion
    counts as nonzero.
    """
    x = x[:: -(-len(x) // _NUM_PROBES)]

    def vanishes(column: int | slice, bound: float) -> bool:
        if not math.isfinite(bound) or any(item.diffusion is None for item in candidates):
            return False
        on_bound = flatten(x).clone()
        on_bound[:, column] = bound
        on_bound = on_bound.view_as(x)
        for item, time in product(candidates, grid.midpoints):
            drift = 0.0 if item.drift is None else item.drift(on_bound, time_tensor(time))
            for value in (evaluate(item.diffusion, time, on_bound), drift):
                if flatten(0 * x + value)[:, column].nan_to_num(0).any():
                    return False
        return True

    def with_flags(scale: Scale, column: int | slice) -> Scale:
        if scale.kind != "linear":
            return scale
        lower, upper = vanishes(column, scale.lower), vanishes(column, scale.upper)
        return replace(scale, absorbs_lower=lower, absorbs_upper=upper)

    if x.dim() != 2:
        return Space((with_flags(space.scales[0], slice(None)),))
    scales = space.scales * (x.shape[1] // len(space.scales))
    return shared_if_alike([with_flags(scale, column) for column, scale in enumerate(scales)])


def shared_if_alike(scales: Sequence[Scale]) -> Space:
    """Return a :class:`Space` of per-coordinate ``scales``, collapsed to one if all are equal."""
    return Space(tuple(scales[:1] if len(set(scales)) == 1 else scales))


def implied_space(
    candidates: Sequence[Dynamics], x: Tensor, grid: TimeGrid, *, has_data: bool
) -> Space:
    """Infer the :class:`Space` of a model with no declared support from its dynamics.

    A coordinate gets the log scale if it cannot reach zero: it is positive in the states ``x``, and
    under all the ``candidates`` (draws of the dynamics) its diffusion vanishes at zero at least in
    proportion to it, and its drift there is not negative. A noise-free coordinate gets it only if
    ``has_data``, that is, if there are observed states to compare on that scale.

    A diffusion that vanishes more slowly, such as a square root, does reach zero. That coordinate
    stays linear, and is absorbed at zero if its drift vanishes too. Nothing is transformed or
    bounded for a linear SDE, for images, or if the diffusion is undeclared.
    """
    if x.dim() > 2 or any(item.diffusion is None for item in candidates):
        return Space()
    flat = flatten(x)
    time = time_tensor(grid.midpoints[0])
    with seeded(0):  # a linear equation is solved exactly as it is, but not on the log scale
        if is_linear(candidates[0], x, x.abs().mean(0), grid.midpoints[0]):
            return Space()
    stays_positive = (flat > 0).all(0)
    for column in stays_positive.nonzero()[:, 0].tolist():
        at_zero = flat.index_fill(1, flat.new_tensor([column]).long(), 0).view_as(x)
        for item in candidates:
            diffusions = [0 * y + evaluate(item.diffusion, time, y) for y in (x, at_zero)]
            g, g_at_zero = (flatten(value)[:, column] for value in diffusions)
            drift = 0 * x if item.drift is None else 0 * x + item.drift(at_zero, time)
            stays_positive[column] &= (
                (g.all() | has_data) & ~g_at_zero.any() & (flatten(drift)[:, column] >= 0).all()
            )
    scales = [Scale("log", 0.0) if flag else Scale() for flag in stays_positive.tolist()]
    suited = with_reflection(Space(tuple(scales)), candidates[0], x, grid).scales
    is_noisy = flatten(0 * x + evaluate(candidates[0].diffusion, time, x)).any(0)
    may_absorb = (is_noisy & (flat >= 0).all(0)).tolist()
    scales = [
        scale if scale.kind == "log" else Scale("linear", 0.0) if flag else Scale()
        for scale, flag in zip(suited, may_absorb, strict=True)
    ]
    scales = list(with_absorption(Space(tuple(scales)), candidates, x, grid).scales)
    return shared_if_alike([s if s.kind == "log" or s.absorbs_lower else Scale() for s in scales])


def _parse_transform(transform: Any) -> Scale:
    """Return the :class:`Scale` for ``"log"``, ``"log1p"`` or ``"asinh:COFACTOR"``."""
    name = transform.strip().casefold() if isinstance(transform, str) else ""
    if name in ("log", "log1p"):
        return Scale("log", 0.0 if name == "log" else -1.0)
    match = re.fullmatch(r"a(?:rc)?sinh: *(\d+\.?\d*(?:e-?\d+)?|\.\d+)", name)
    if match is None or float(match[1]) == 0:
        raise ValueError(
            f"`transform` must be 'log', 'log1p' or 'asinh:COFACTOR' with a positive number, such "
            f"as 'asinh:150', not {transform!r}."
        )
    return Scale("asinh", cofactor=float(match[1]))


def _coordinate_bounds(support: Any, shape: torch.Size) -> list[tuple[float, float, bool]]:
    """Return ``(lower, upper, is_open)`` for each coordinate, or just one if all are the same.

    ``support`` is a torch constraint, or a list with one for each coordinate of states of
    ``shape``. ``is_open`` says that the bound itself is excluded.
    """
    listed = isinstance(support, list | tuple)
    bounds = [part for item in (support if listed else [support]) for part in _bounds(item)]
    if (listed or len(bounds) > 1) and (len(shape) > 1 or len(bounds) != shape.numel()):
        raise ValueError(
            f"`support` has {len(bounds)} entries, but a state has shape {list(shape)}. Pass one "
            "constraint for all the coordinates, or one for each of a vector's."
        )
    return bounds[:1] if len(set(bounds)) == 1 else bounds


def _bounds(constraint: Any) -> list[tuple[float, float, bool]]:
    """Return ``(lower, upper, is_open)`` for each entry of an interval constraint, or raise."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    ends = [getattr(constraint, name, None) for name in ("lower_bound", "upper_bound")]
    is_unbounded = constraint is None or isinstance(constraint, type(constraints.real))
    if not is_unbounded and (all(end is None for end in ends) or constraint.is_discrete):
        raise ValueError(
            f"`support` must bound each coordinate on its own, as constraints.positive, "
            f"nonnegative, unit_interval and interval(a, b) do; {constraint!r:.60} does not. For "
            "shares that sum to one, leave out the last, and declare unit_interval."
        )
    filled = [
        sign * math.inf if end is None else end for sign, end in zip((-1, 1), ends, strict=True)
    ]
    lower, upper = torch.broadcast_tensors(
        *(torch.as_tensor(e, dtype=torch.float64) for e in filled)
    )
    if not (lower < upper).all():
        raise ValueError(f"`support` {constraint!r:.60} is empty; put the lower bound first.")
    pairs = zip(lower.flatten().tolist(), upper.flatten().tolist(), strict=True)
    return [(low, high, isinstance(constraint, _OPEN)) for low, high in pairs]


def _require_inside(x: Tensor, name: str, outside: Tensor, rule: str, advice: str) -> None:
    """Raise a ``ValueError`` if the mask ``outside`` flags any entry of the states ``x``.

    The message names the argument ``name`` and the violated ``rule``, and ends with ``advice``.
    """
    if outside.any():
        rows = flatten(outside).any(1).nonzero()[:, 0]
        subject = name if "`" in name else f"`{name}`"
        raise ValueError(
            f"{subject} holds {float(x[outside][0]):g} in row {int(rows[0])}, which {rule} rules "
            f"out ({len(rows)} such rows). {advice}"
        )


def require_inside(space: Space, x: Tensor, name: str) -> None:
    """Raise unless the user's states ``[n, *event]`` lie within the bounds of ``space``."""
    for column, scale in enumerate(space.scales):
        values = x if len(space.scales) == 1 else x[:, column]
        outside = (values < scale.lower) | (values > scale.upper)
        _require_inside(values, name, outside, "the model's support", "Pass states within it.")
