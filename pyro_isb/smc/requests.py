"""Checking a request for paths: its states, its number, and the way through the grid."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import as_array, as_times, require_count, require_finite
from pyro_isb.equation.grid import TimeGrid, within_span
from pyro_isb.equation.support import require_inside
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.process import Process

INSIDE = "The bridge is defined only within it; forecast() goes beyond its end."


def as_states(model: BridgeModel, value: Any, name: str) -> Tensor:
    """Return ``[*batch, *event]`` as ``[n, *event]``, in the model's dtype."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(as_array(value, name))
    states, shape = value.to(model.example), model.event_shape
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


def route(
    process: Process, times: Any, start_time: float | None, has_start: bool
) -> tuple[TimeGrid, int, Any]:
    """Return a grid that holds every time involved, the first index, and those wanted."""
    end = process.grid.span[0 if process.forward else 1]
    begin = as_times(end if start_time is None else start_time, "start_time")
    begin = within_span(begin, process.grid.span, "start_time", INSIDE)
    if begin[0] != end and not has_start:
        raise ValueError("`start_time` needs `start`: the points to continue from that time.")
    grid = process.grid.including(begin)
    if times is None:
        first = int(grid.nearest(begin)[0])
        wanted = np.arange(first, len(grid.times)) if process.forward else np.arange(first + 1)
        return grid, first, wanted
    asked = within_span(as_times(times, "times"), process.grid.span, "times", INSIDE)
    if len(asked) == 0:
        raise ValueError("`times` is empty; pass at least one time, or None for all.")
    grid = grid.including(asked)
    first, wanted = int(grid.nearest(begin)[0]), grid.nearest(asked)
    behind = wanted < first if process.forward else wanted > first
    if behind.any():
        raise ValueError(
            f"`times` holds {asked[behind][0]:g}, which paths that leave {begin[0]:g} in this "
            "`direction` never reach. Change `direction` or `start_time`."
        )
    return grid, first, wanted
