"""Figures that check a fit: the filter's ESS, and predicted against observed values."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.diagnostics.residuals import Residuals
from pyro_isb.export.predictive import comparable
from pyro_isb.likelihoods.rows import map_values
from pyro_isb.model.leaving_out import side_by_side
from pyro_isb.model.snapshot import sees_whole_state
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import DATA_COLOUR, PATH_COLOUR, TIME_COLOURS, literal

_MOST_LABELS = 8
_READING_TIMES = 120
_MOST_COLUMNS = 8  # of a reading, whose residuals are drawn


def ess(bridge: Bridge, *, ax: Axes | None = None) -> Axes:
    """Draw the filter's ESS by iteration, for each observation time and direction.

    Args:
        bridge: The fit.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.ess(bridge)
    """
    history, ax = bridge.history, canvas.one_axes(ax)
    times = history.observation_times
    shades = ScalarMappable(Normalize(*bridge.model.time_span), TIME_COLOURS)
    colours = shades.to_rgba(np.array(times))
    for direction, style in (("forward", "o-"), ("backward", "s--")):
        values = np.array(history.ess(direction))
        for number, series in enumerate(values.T):
            named = direction == "forward" and len(times) <= _MOST_LABELS
            name = f"{literal(bridge.model.time_name)} = {times[number]:.4g}" if named else None
            ax.plot(1 + np.arange(len(series)), series, style, color=colours[number], label=name)
    if not ax.lines:
        ax.text(0.5, 0.5, "no observations were filtered", ha="center", transform=ax.transAxes)
    elif len(times) <= _MOST_LABELS:
        ax.legend(fontsize="small")
    else:
        ax.figure.colorbar(shades, ax=ax, label=literal(bridge.model.time_name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    count = bridge.settings["num_particles"]
    ax.set(xlabel="iteration (● forward, ■ backward)", ylabel=f"ESS of {count} particles")
    ax.set_ylim(0, 1.05 * count)
    return ax


@torch.no_grad()
def predictive_check(
    bridge: Bridge,
    *,
    dim: int | str = 0,
    name: str | None = None,
    num_samples: int = 2000,
    seed: int = 0,
    axes: Any = None,
) -> NDArray[Any]:
    """Draw observed against predicted cumulative distributions, at up to twelve times.

    Args:
        bridge: The fit.
        dim: Which entry of an observation to draw.
        name: Which ``Observations``; by default the first.
        num_samples: How many observations to draw through the likelihood.
        seed: Fixes the draws.
        axes: One for each time.

    Example:
        >>> axes = isb.plot.predictive_check(bridge, dim=1)
    """
    bridge = bridge.unwrapped()
    model = bridge.model
    sets = model.observation_names
    name = next(iter(sets), "") if name is None else name
    snapshots = [item for item in bridge.fitted.problem.all_snapshots if item.name == name]
    if not snapshots:
        raise ValueError(f"`bridge` has no usable observations named {name!r}; it has {sets}.")
    snapshots = snapshots[:: -(-len(snapshots) // 12)]
    names = model.value_names(name) or [f"y[{k}]" for k in range(snapshots[0].rows.width)]
    (column,) = canvas.choose(names, dim, most=1)
    sees_state = sees_whole_state(model.observations[sets.index(name)])
    clouds = bridge.fitted.marginals(
        num_samples, times=[item.time for item in snapshots], seed=seed
    )
    axes = canvas.row_of_axes(axes, len(snapshots), shared=False)
    for ax, snapshot, x in zip(axes, snapshots, clouds, strict=True):
        with seeded(seed, 1):
            predicted, observed, kept = comparable(snapshot, x)
        if column in kept and len(observed):
            pair = [values[:, kept.index(column)].cpu() for values in (predicted, observed)]
            if snapshot.holds_states:
                scales = model.space.scales
                pair = list(map(scales[column % len(scales)].outward, pair))
            ax.ecdf(pair[0].numpy(), color=PATH_COLOUR, linewidth=3, label="predicted")
            ax.ecdf(pair[1].numpy(), color=DATA_COLOUR, label="observed")
        ax.set_title(f"{literal(model.time_name)} = {snapshot.time:.4g}", fontsize="medium")
        ax.set_xlabel(literal(names[column]))
        canvas.set_scales(ax, model, [column if sees_state else None, None])
    axes[0].set_ylabel("cumulative share")
    if axes[0].lines:
        axes[0].legend(fontsize="small")
    return axes


def readings(bridge: Bridge) -> NDArray[Any]:
    """Draw a series' first columns over the median and the bands of their predictions."""
    model = bridge.model
    name, seen = model.observation_names[0], model.observations[0]
    times = np.linspace(float(seen.times.min()), float(seen.times.max()), _READING_TIMES)
    predicted = bridge.unwrapped().predict(times=times, name=name, seed=0)
    draws = side_by_side(map_values(lambda values: values.flatten(0, 1), predicted))
    draws, values = draws.unflatten(0, (len(times), -1)).cpu(), side_by_side(seen.values).cpu()
    names = model.value_names(name) or [f"y[{k}]" for k in range(values.shape[1])]
    axes = canvas.row_of_axes(None, min(values.shape[1], _MOST_LABELS), shared=False, width=4.2)
    for column, ax in enumerate(axes):
        quantiles = np.quantile(draws[..., column], canvas.LEVELS, axis=1)
        canvas.bands(ax, times, quantiles, PATH_COLOUR)
        canvas.mark(ax, seen.times, values[:, column], sparse=False)
        ax.set(xlabel=literal(model.time_name), ylabel=literal(names[column]))
    return axes


def residuals(bridge: Bridge, *, name: str | None = None, axes: Any = None) -> NDArray[Any]:
    """Draw the one-step residuals of a series or of tracks: by time, and each against the next.

    Each is a reading's miss of what the earlier ones predict, as a standard normal score. If the
    model is right, nine in ten lie within the band, and neither panel shows a pattern.

    Args:
        bridge: A fit of a series, or of tracks under declared dynamics.
        name: Which ``Observations``, if there are several.
        axes: Two axes to draw on.

    Example:
        >>> series = isb.BridgeModel(isb.Free(2), isb.Free(2), isb.Observations(
        ...     range(12), torch.randn(12, 2).cumsum(0), pooling=isb.pooling.Product()))
        >>> axes = isb.plot.residuals(isb.fit(series, seed=0))
    """
    checks = {check.name: check for check in Residuals.of(bridge.fitted)}
    if (check := checks.get(name or next(iter(checks), ""))) is None:
        raise ValueError(
            f"`bridge` has no residuals{f' named {name!r}' if name else ''}; "
            f"it has {list(checks)}. Only a series, or tracks under declared dynamics, have any."
        )
    axes = canvas.row_of_axes(axes, 2, shared=False, width=4.2)
    names = bridge.model.value_names(check.name) or ()
    axes[0].axhspan(-1.645, 1.645, color="0.92", zorder=0)
    for column, values in enumerate(check.values.T[:_MOST_COLUMNS]):
        label = literal(names[column] if len(names) == check.values.shape[1] else f"y[{column}]")
        axes[0].plot(check.times, values, ".", label=label)
    if check.values.shape[1] > 1:
        axes[0].legend(fontsize="small")
    axes[0].set(xlabel=literal(bridge.model.time_name), ylabel="residual")
    axes[0].set_title(f"root mean square {check.spread:.2f}", fontsize="medium")
    axes[1].plot(*check.neighbours, ".", color=PATH_COLOUR)
    axes[1].set(xlabel="residual", ylabel="next residual")
    axes[1].set_title(f"correlation {check.correlation:.2f}", fontsize="medium")
    return axes
