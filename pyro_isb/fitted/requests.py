"""Validating the user's arguments for sampling: states, number of paths, times and direction."""

from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import (
    Times,
    as_array,
    as_times,
    require_choice,
    require_count,
    require_finite,
)
from pyro_isb.equation.grid import TimeGrid, within_span
from pyro_isb.equation.support import require_inside
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.observations import column_names

_SPAN_ADVICE = "The bridge is defined only within it; forecast() goes beyond its end."


def as_states(model: BridgeModel, value: Any, name: str) -> Tensor:
    """Validate the user's states ``[*batch, *event]``, and return them as a tensor ``[n, *event]``.

    They get the model's dtype and device, and stay in the user's units. ``name`` is the argument's
    name in error messages.
    """
    value = _by_name(value, model.state_names, name)
    if not isinstance(value, Tensor):
        value = torch.from_numpy(as_array(value, name))
    states = value.to(model.example)
    shape = model.event_shape
    if states.shape[max(states.dim() - len(shape), 0) :] != shape or states.numel() == 0:
        raise ValueError(
            f"`{name}` has shape {list(states.shape)}, but a state has shape {list(shape)}. "
            "Pass at least one state, as [n, *event]."
        )
    states = states.reshape(-1, *shape)
    require_finite(states, name)
    require_inside(model.space, states, name)
    return states


def path_count(num_samples: int | None, start: Tensor | None) -> int:
    """Return how many paths to draw: by default 1,000, or one for each start."""
    default = 1000 if start is None else len(start)
    return require_count(default if num_samples is None else num_samples, "num_samples")


def path_times(
    grid: TimeGrid, times: Any, start_time: float | None, *, forward: bool, has_start: bool
) -> tuple[float, Times]:
    """Validate a request's times; return the paths' start time and the times to report.

    ``start_time`` defaults to the first time of the grid, or the last if not ``forward``. ``times``
    defaults to every grid time that the paths reach. ``has_start`` says whether the user gave start
    states; without them only the default ``start_time`` is allowed.
    """
    end = grid.span[0 if forward else 1]
    begin = as_times(end if start_time is None else start_time, "start_time")
    begin = within_span(begin, grid.span, "start_time", _SPAN_ADVICE)
    if begin[0] != end and not has_start:
        raise ValueError("`start_time` needs `start`: the points to continue from that time.")
    grid = grid.including(begin)
    if times is None:
        first = int(grid.nearest(begin)[0])
        return float(begin[0]), grid.times[first:] if forward else grid.times[: first + 1]
    asked = within_span(as_times(times, "times"), grid.span, "times", _SPAN_ADVICE)
    if len(asked) == 0:
        raise ValueError("`times` is empty; pass at least one time, or None for all.")
    grid = grid.including(asked)
    first, wanted = int(grid.nearest(begin)[0]), grid.nearest(asked)
    unreached = wanted < first if forward else wanted > first
    if unreached.any():
        raise ValueError(
            f"`times` holds {asked[unreached][0]:g}, which paths that leave {begin[0]:g} in this "
            "`direction` never reach. Change `direction` or `start_time`."
        )
    return float(grid.times[first]), grid.times[wanted]


def forecast_times(grid: TimeGrid, times: Any, start_time: float | None) -> tuple[float, Times]:
    """Validate a forecast's times; return its start (by default the grid's end) and ``times``."""
    asked = as_times(times, "times")
    begin = float(as_times(grid.span[1] if start_time is None else start_time, "start_time")[0])
    if len(asked) == 0:
        raise ValueError("`times` is empty; pass at least one time.")
    if asked.min() < begin - 1e-7 * grid.duration:
        raise ValueError(
            f"`times` holds {asked.min():g}, before the forecast begins at {begin:g}. Use sample() "
            "within the time_span, or pass an earlier `start_time`."
        )
    return begin, asked


def is_forward(direction: str) -> bool:
    """Check the argument ``direction``, and return whether it is the forward one."""
    require_choice(direction, "direction", ("forward", "backward"))
    return direction == "forward"


def _by_name(value: Any, names: tuple[str, ...] | None, argument: str) -> Any:
    """Return a data frame's columns ``names``, in that order, and raise if only some are present.

    A ``value`` with none of those columns is returned unchanged. ``argument`` names it in the
    error.
    """
    columns = column_names(value) or ()
    missing = [name for name in names or () if name not in columns]
    if names is None or len(missing) == len(names):
        return value
    if missing:
        raise ValueError(
            f"`{argument}` has some of the bridge's coordinates, but lacks the columns "
            f"{missing[:8]}. Add them, or pass an array in the order of `state_names`."
        )
    return value.iloc[:, [columns.index(name) for name in names]]


def states_at_times(model: BridgeModel, x: Any, t: Any) -> tuple[Tensor, Times]:
    """Validate the user's states ``x`` and times ``t``; return internal states and the times.

    ``t`` holds one time for all the states, or one for each.
    """
    states = as_states(model, x, "x")
    times = within_span(as_times(t, "t"), model.time_span, "t", _SPAN_ADVICE)
    if len(times) not in (1, len(states)):
        raise ValueError(
            f"`t` has {len(times)} times for {len(states)} states; pass one, or one each."
        )
    return model.space.inward(states, times), times
