"""The figure of a forecast."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pyro_isb._support.arrays import as_times
from pyro_isb.bridge import Bridge
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import DATA_COLOUR, PATH_COLOUR, Dims

_FORECAST_COLOUR = "#e08e0b"


def forecast(
    bridge: Bridge,
    until: float | None = None,
    *,
    dims: Dims = None,
    num_samples: int = 1000,
    seed: int = 0,
    axes: Any = None,
) -> NDArray[Any]:
    """Draw the median, and the 50% and 90% bands, of coordinates against time, and forecast them.

    Args:
        bridge: The fit.
        until: The forecast's last time; by default a quarter of the span after the fit's.
        dims: Up to six coordinates, by name or position.
        num_samples: How many paths.
        seed: Fixes the paths.
        axes: One for each panel; by default in a new figure.

    Example:
        >>> len(isb.plot.forecast(bridge, 3.0))
        2
    """
    bridge = bridge.unwrapped()
    model, (_, end) = bridge.model, bridge.model.time_span
    chosen = canvas.choose(model.coordinate_names, dims, most=6)
    (last,) = as_times(end + model.grid.duration / 4 if until is None else until, "until")
    if last <= end:
        raise ValueError(f"`until` is {last:g}; pass a time after the last one, {end:g}.")
    ahead = np.linspace(end, last, 60)
    past = bridge.population(num_samples, seed=seed, memory=math.inf)
    future = bridge.forecast(num_samples, times=ahead, seed=seed)
    data = canvas.given_ends(bridge.fitted, chosen, 40)
    data |= canvas.observed_states(model, chosen, 40)
    axes = canvas.row_of_axes(axes, len(chosen), shared=False, width=4.2)
    parts: list[tuple[str, Any, torch.Tensor, str]] = [
        ("fit", model.grid.times, past, PATH_COLOUR),
        ("forecast", ahead, future, _FORECAST_COLOUR),
    ]
    for number, (ax, dim) in enumerate(zip(axes, chosen, strict=True)):
        for name, times, paths, colour in parts:
            values = canvas.project(paths, [dim], 2)[..., 0]
            canvas.bands(ax, times, np.quantile(values, canvas.LEVELS, axis=1), colour, name)
        for time, seen in data.items():
            ax.scatter(np.full(len(seen), time), seen[:, number], 4, DATA_COLOUR, linewidths=0)
        canvas.label(ax, model, [dim])
    axes[0].legend(fontsize="small")
    return axes
