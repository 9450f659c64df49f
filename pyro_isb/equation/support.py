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
_TRIED = 32  # states, on which it is checked whether a bound absorbs
_CLOSER = 5.0  # by how much the logarithm of a state's distance from its bound is lowered


def declared_space(
    support: Any, transform: str | None, shape: torch.Size, data: Mapping[str, Tensor]
) -> Space:
    """Return the space in which each bounded coordinate is held by its log or its logit.

    ``data`` has the states that the user gave, by argument; they must lie in the support. A
    coordinate in which some lie on a bound has no logarithm, so it is reflected there instead.
    """
    if transform is not None:
        if support is not None:
            raise ValueError("`transform` and `support` both set the fit's scale; drop one.")
        scale = _transformed(transform)
        mend = "Use transform='asinh:COFACTOR', which takes any number, or drop those rows."
        for name, x in data.items():
            _require_inside(x, name, (x <= scale.lower), f"`transform` {transform!r}", mend)
        return Space((scale,))
    if support is None:
        return Space()
    parts = _by_coordinate(support, shape)
    scales, mend = [], "Widen `support`, or drop those rows."
    for number, (lower, upper, is_open) in enumerate(parts):
        touched = False
        for name, x in data.items():
            own = x if len(parts) == 1 else x[:, number]
            on_bound = (own == lower) | (own == upper)
            _require_inside(own, name, (own < lower) | (own > upper), "`support`", mend)
            closed = "Declare a closed one, such as constraints.nonnegative, or drop those rows."
            _require_inside(own, name, on_bound & is_open, "`support`", closed)
            touched |= bool(on_bound.any())
        bounds = math.isfinite(lower) + math.isfinite(upper)
        scales.append(Scale(("linear", "log", "logit")[0 if touched else bounds], lower, upper))
    return Space(tuple(scales))


def suited_to(space: Space, dynamics: Dynamics, x: Tensor, grid: TimeGrid) -> Space:
    """Reflect at the bounds that the user's ``dynamics`` can reach from the states ``x``.

    The log is the better scale where the equation is tame on it: neither the noise nor a fast
    drift may grow by leaps on that scale, as the bound comes nearer.
    """
    z, step = space.inward(x), grid.duration / grid.num_steps
    wild = torch.zeros_like(z, dtype=torch.bool)

    def rate(y: Tensor, time: float) -> Tensor:
        """Return how fast the drift changes each internal coordinate, if that alone is at ``y``."""
        flat, moved, found = flatten(z), flatten(y), []
        for column in range(flat.shape[1]) if z.dim() == 2 else [slice(None)]:
            point = flat.clone()
            point[:, column] = moved[:, column]
            velocity = dynamics.drift(space.outward(point.view_as(z)), time_tensor(time))  # type: ignore[misc]
            found.append(flatten(velocity / space.slope(y))[:, column].reshape(len(z), -1))
        return torch.cat(found, 1).view_as(z).abs()

    for time in (grid.midpoints[0], grid.midpoints[-1]):
        for side in (-_CLOSER, _CLOSER) if dynamics.drift is not None else ():
            here, closer, closest = (rate(z + k * side, time) for k in range(3))
            wild |= (here * step > 1) & (closest > _CLOSER * closer)
        for near in (z - _CLOSER, z + _CLOSER) if dynamics.diffusion is not None else ():
            sizes = [evaluate(dynamics.diffusion, time, space.outward(y)) for y in (z, near)]
            closer = space.slope(near) < space.slope(z)
            wild |= closer & (sizes[1] / space.slope(near) > 2 * sizes[0] / space.slope(z))
    wild |= space.slope(z) < 1e-30  # a declared start lies on the bound
    flags = flatten(wild).any(0).tolist() if len(space.scales) > 1 else [bool(wild.any())]
    pairs = zip(space.scales, flags, strict=True)
    return Space(tuple(replace(s, kind="linear") if flag else s for s, flag in pairs))


def with_absorption(
    space: Space, candidates: Sequence[Dynamics], x: Tensor, grid: TimeGrid
) -> Space:
    """Let each bound that paths can reach absorb, if the drift and the noise both vanish on it.

    They have to under all the ``candidates``, at the middle of every step, and with the other
    coordinates as in the user's states ``x``. A noise that is not declared does not vanish.
    """
    x = x[:: -(-len(x) // _TRIED)]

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

    def decided(scale: Scale, column: int | slice) -> Scale:
        if scale.kind != "linear":
            return scale
        lower, upper = vanishes(column, scale.lower), vanishes(column, scale.upper)
        return replace(scale, absorbs_lower=lower, absorbs_upper=upper)

    if x.dim() != 2:
        return Space((decided(space.scales[0], slice(None)),))
    scales = space.scales * (x.shape[1] // len(space.scales))
    return shared_if_alike([decided(scale, column) for column, scale in enumerate(scales)])


def shared_if_alike(scales: Sequence[Scale]) -> Space:
    """Return the space with these scales, or with one for all if they are the same."""
    return Space(tuple(scales[:1] if len(set(scales)) == 1 else scales))


def implied_space(
    candidates: Sequence[Dynamics], x: Tensor, grid: TimeGrid, *, has_data: bool
) -> Space:
    """Return the space that holds by its log each coordinate that can never reach zero.

    That is so if it is positive in the states ``x``, and if under each of the ``candidates`` its
    noise fades in proportion to it, and its drift at zero is not negative. One with no noise at
    all gains from the log only if there are data of states, which are then compared on that scale.

    Noise that fades more slowly, such as a square root, does reach zero. That coordinate stays as
    it is, and is absorbed there if its drift vanishes too.
    """
    if x.dim() > 2 or any(item.diffusion is None for item in candidates):
        return Space()
    flat, time = flatten(x), time_tensor(grid.midpoints[0])
    with seeded(0):  # a linear equation is solved exactly as it is, but not on the log scale
        if is_linear(candidates[0], x, x.abs().mean(0), grid.midpoints[0]):
            return Space()
    stays = (flat > 0).all(0)
    for column in stays.nonzero()[:, 0].tolist():
        at_zero = flat.index_fill(1, flat.new_tensor([column]).long(), 0).view_as(x)
        for item in candidates:
            sizes = [0 * y + evaluate(item.diffusion, time, y) for y in (x, at_zero)]
            sizes = [flatten(size)[:, column] for size in sizes]
            push = 0 * x if item.drift is None else 0 * x + item.drift(at_zero, time)
            stays[column] &= (
                (sizes[0].all() | has_data)
                & ~sizes[1].any()
                & (flatten(push)[:, column] >= 0).all()
            )
    scales = [Scale("log", 0.0) if flag else Scale() for flag in stays.tolist()]
    found = suited_to(Space(tuple(scales)), candidates[0], x, grid).scales
    is_noisy = flatten(0 * x + evaluate(candidates[0].diffusion, time, x)).any(0)
    may_absorb = (is_noisy & (flat >= 0).all(0)).tolist()
    scales = [
        scale if scale.kind == "log" else Scale("linear", 0.0) if flag else Scale()
        for scale, flag in zip(found, may_absorb, strict=True)
    ]
    scales = list(with_absorption(Space(tuple(scales)), candidates, x, grid).scales)
    return shared_if_alike([s if s.kind == "log" or s.absorbs_lower else Scale() for s in scales])


def _transformed(transform: Any) -> Scale:
    name = transform.strip().casefold() if isinstance(transform, str) else ""
    if name in ("log", "log1p"):
        return Scale("log", 0.0 if name == "log" else -1.0)
    found = re.fullmatch(r"a(?:rc)?sinh: *(\d+\.?\d*(?:e-?\d+)?|\.\d+)", name)
    if found is None or float(found[1]) == 0:
        raise ValueError(
            f"`transform` must be 'log', 'log1p' or 'asinh:COFACTOR' with a positive number, such "
            f"as 'asinh:150', not {transform!r}."
        )
    return Scale("asinh", cofactor=float(found[1]))


def _by_coordinate(support: Any, shape: torch.Size) -> list[tuple[float, float, bool]]:
    """Return the bounds, and whether they are open: for all coordinates, or for each."""
    listed = isinstance(support, list | tuple)
    found = [part for item in (support if listed else [support]) for part in _bounds(item)]
    if (listed or len(found) > 1) and (len(shape) > 1 or len(found) != shape.numel()):
        raise ValueError(
            f"`support` has {len(found)} entries, but a state has shape {list(shape)}. Pass one "
            "constraint for all the coordinates, or one for each of a vector's."
        )
    return found[:1] if len(set(found)) == 1 else found


def _bounds(constraint: Any) -> list[tuple[float, float, bool]]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    ends = [getattr(constraint, name, None) for name in ("lower_bound", "upper_bound")]
    free = constraint is None or isinstance(constraint, type(constraints.real))
    if not free and (all(end is None for end in ends) or constraint.is_discrete):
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


def _require_inside(x: Tensor, name: str, outside: Tensor, what: str, mend: str) -> None:
    if outside.any():
        rows = flatten(outside).any(1).nonzero()[:, 0]
        subject = name if "`" in name else f"`{name}`"
        raise ValueError(
            f"{subject} holds {float(x[outside][0]):g} in row {int(rows[0])}, which {what} rules "
            f"out ({len(rows)} such rows). {mend}"
        )


def require_inside(space: Space, x: Tensor, name: str) -> None:
    """Raise unless the user's states ``[n, *event]`` can be held in the space."""
    for number, scale in enumerate(space.scales):
        own = x if len(space.scales) == 1 else x[:, number]
        outside = (own < scale.lower) | (own > scale.upper)
        _require_inside(own, name, outside, "the model's support", "Pass states within it.")
