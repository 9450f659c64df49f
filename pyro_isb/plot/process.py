"""Figures of the learned process: paths, marginals, the drift, images and an animation."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from pyro_isb._support.arrays import as_times, flatten, nearest
from pyro_isb._support.random import seeded
from pyro_isb.analysis.labels import UNLABELLED
from pyro_isb.bridge import Bridge
from pyro_isb.equation.grid import within_span
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import DATA_COLOUR, PATH_COLOUR, TIME_COLOURS, Dims, literal
from pyro_isb.smc.resampler import systematic_indices

_CANDIDATES, _MOST_FATES = 10, 10  # paths for each that is drawn; in the legend
_FAINT_PATHS = 3  # of each fate


def paths(
    bridge: Bridge,
    *,
    dims: Dims = None,
    num_samples: int = 150,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw paths and observations: two coordinates in their plane, or one against time.

    Under growth they are the pasts of the last population. If the reader was given a ``label``,
    each fate's mean path is drawn over a few of its own, and over the ends of all.

    Args:
        bridge: The fit.
        dims: One or two coordinates, by name or position; by default the first two.
        num_samples: How many paths.
        seed: Fixes the paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.paths(bridge, dims="pc2")
    """
    bridge = bridge.unwrapped()
    model = bridge.model
    chosen, times = canvas.choose(model.coordinate_names, dims), model.grid.times
    states, ax = _ancestral_paths(bridge, num_samples, seed), canvas.one_axes(ax)
    points = canvas.project(states, chosen, 2)
    if (fates := _fates(model, states[-1])) is not None:
        _paths_by_fate(ax, model, points, fates)
    elif len(chosen) == 1:
        ax.plot(times, points[..., 0], color=PATH_COLOUR, alpha=0.25, linewidth=0.6)
    else:
        gaps = np.full_like(points[1:], np.nan)  # so that one line holds a step of all the paths
        steps = np.stack([points[:-1], points[1:], gaps], 2).reshape(len(gaps), -1, 2)
        lines = LineCollection(list(steps), cmap=TIME_COLOURS, linewidths=0.6, alpha=0.55)
        lines.set_array(model.grid.midpoints)
        ax.add_collection(lines)
        ax.figure.colorbar(lines, ax=ax, label=literal(model.time_name))
        ax.scatter(
            points[-1, :, 0],
            points[-1, :, 1],
            s=7,
            color="k",
            linewidths=0,
            zorder=3,
            label="ends of paths",
        )
    observed = canvas.observed_states(model, chosen, 150) if fates is None else {}
    for number, (time, seen) in enumerate(observed.items()):
        x = np.full(len(seen), time) if len(chosen) == 1 else seen[:, 0]
        name = None if number else "observations"
        canvas.mark(ax, x, seen[:, -1], sparse=len(seen) < PLENTIFUL, label=name)
    canvas.label(ax, model, chosen)
    if fates is not None:
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), title="mean path")
    elif ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", fontsize="small")
    return ax


def _paths_by_fate(ax: Axes, model: BridgeModel, points: Any, fates: pd.Series) -> None:
    """Draw each fate's mean of the paths ``[times, n, 1 or 2]``, over a few of them."""
    assert model.declaration.labels is not None
    colours = canvas.colours_of(fates.unique(), model.declaration.labels.colours)
    if points.shape[2] == 1:
        points = np.dstack([np.broadcast_to(model.grid.times[:, None], points.shape[:2]), points])
    for name in fates.value_counts().index[:_MOST_FATES]:
        own, colour = points[:, (fates == name).to_numpy()], colours[name]
        ax.plot(*own[:, :_FAINT_PATHS].transpose(2, 0, 1), color=colour, alpha=0.25, linewidth=0.6)
        ax.scatter(own[-1, :, 0], own[-1, :, 1], 10, colour, alpha=0.5, linewidths=0)
        mean = gaussian_filter1d(own.mean(1), len(own) / 25, axis=0, mode="nearest")
        ax.plot(*mean.T, color=colour, linewidth=2.2, label=literal(f"to {name}"), zorder=3)
        ax.scatter(mean[-1, 0], mean[-1, 1], 50, colour, edgecolors="k", linewidths=0.6, zorder=4)


def _ancestral_paths(bridge: Bridge, count: int, seed: int) -> Tensor:
    """Draw paths in proportion to their descendants."""
    if bridge.model.growth is None:
        return bridge.sample(count, seed=seed)
    states, weights = bridge.sample(_CANDIDATES * count, weights=True, seed=seed)
    with seeded(seed):
        return states[:, systematic_indices(weights[-1].log(), count)]


def _fates(model: BridgeModel, ends: Tensor) -> pd.Series | None:
    """Return the label of the terminal row that is nearest to each end, if those have labels."""
    labels, terminal = model.declaration.labels, model.ends[1]
    if labels is None or not isinstance(terminal, Tensor):
        return None
    rows = nearest(model.space.inward(ends) / model.spread, terminal / model.spread)[:, 0]
    return pd.Series(np.array([*labels.names, UNLABELLED])[labels.terminal[rows].cpu().numpy()])


def marginals(
    bridge: Bridge,
    *,
    times: Any = None,
    dims: Dims = None,
    num_samples: int = 1000,
    seed: int = 0,
    axes: Any = None,
) -> NDArray[Any]:
    """Draw one panel per time, with any data of that time; by default up to six times.

    Args:
        bridge: The fit.
        times: Those of the panels.
        dims: One or two coordinates, by name or position; by default the first two.
        num_samples: How many paths.
        seed: Fixes the paths.
        axes: One for each panel; by default in a new figure.

    Example:
        >>> len(isb.plot.marginals(bridge, times=[0, 1, 2]))
        3
    """
    bridge = bridge.unwrapped()
    model = bridge.model
    chosen = canvas.choose(model.coordinate_names, dims)
    data = canvas.end_states(model, chosen) | canvas.observed_states(model, chosen)
    times = _panel_times(bridge) if times is None else as_times(times, "times")
    states = canvas.snapshots(bridge.fitted, num_samples, times, seed)
    clouds = canvas.project(states, chosen, 2)
    axes = canvas.row_of_axes(axes, len(times), shared=len(chosen) == 2)
    for ax, time, cloud in zip(axes, times, clouds, strict=True):
        near = [points for t, points in data.items() if abs(t - time) < 1e-6 * model.grid.duration]
        if len(chosen) == 1:
            _histograms(ax, model, cloud[:, 0], near[0][:, 0] if near else None)
            ax.set(xlabel=literal(model.coordinate_names[chosen[0]]), yticks=[])
            canvas.set_scales(ax, model, [chosen[0], None])
        else:
            ax.scatter(*cloud.T, s=4, color=PATH_COLOUR, alpha=0.35, linewidths=0, label="paths")
            for seen in near:
                canvas.mark(ax, *seen.T, sparse=len(seen) < PLENTIFUL, label="data")
            canvas.label(ax, model, chosen)
            ax.label_outer()
        ax.set_title(f"{literal(model.time_name)} = {time:.4g}", fontsize="medium")
    axes[0].legend(fontsize="small", markerscale=2)
    return axes


def _histograms(ax: Axes, model: BridgeModel, cloud: Any, seen: Any) -> None:
    seen = None if seen is None else seen[~np.isnan(seen)]
    bins = canvas.bin_edges(model, cloud if seen is None else np.concatenate([cloud, seen]), 40)

    def shares(values: Any) -> Any:
        return np.full(len(values), 1 / len(values))

    ax.hist(cloud, bins, weights=shares(cloud), color=PATH_COLOUR, alpha=0.6, label="paths")
    if seen is not None and len(seen) >= PLENTIFUL:
        ax.hist(seen, bins, weights=shares(seen), histtype="step", color=DATA_COLOUR, label="data")
    elif seen is not None:
        ax.plot(seen, 0 * seen, "|", color=DATA_COLOUR, markersize=14, clip_on=False, label="data")


def _panel_times(bridge: Bridge) -> Any:
    model = bridge.model
    times = np.unique([*model.time_span, *(item.time for item in model.all_snapshots)])
    if len(times) < 4:
        extra = np.linspace(*model.time_span, 5)
        apart = np.abs(extra[:, None] - times).min(1) > model.grid.duration / 10
        times = np.union1d(times, extra[apart])
    return times[np.linspace(0, len(times) - 1, min(len(times), 6)).round().astype(int)]


def drift(
    bridge: Bridge,
    time: float | None = None,
    *,
    dims: Dims = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the forward drift where the paths are at ``time``, by default the middle of the span.

    Two coordinates give arrows, and one gives the velocity against the position.

    Args:
        bridge: The fit.
        time: Within the span.
        dims: One or two coordinates, by name or position; by default the first two.
        seed: Fixes the paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.drift(bridge, 1.5)
    """
    bridge = bridge.unwrapped()
    model = bridge.model
    chosen = canvas.choose(model.coordinate_names, dims)
    asked = as_times(np.mean(model.time_span) if time is None else time, "time")
    time = float(within_span(asked, model.time_span, "time", "Pick a time within it.")[0])
    states = canvas.snapshots(bridge.fitted, 1000, [time], seed)[0]
    ax = canvas.one_axes(ax)
    points, velocity = (canvas.project(v, chosen) for v in (states, bridge.drift(states, time)))
    name = literal(model.coordinate_names[chosen[0]])
    if len(chosen) == 1:
        ax.scatter(points[:, 0], velocity[:, 0], s=6, color=PATH_COLOUR, linewidths=0)
        ax.set(xlabel=name, ylabel=f"drift of {name}")
        canvas.set_scales(ax, model, [chosen[0], None])
    else:
        cells = np.floor(22 * (points - points.min(0)) / np.maximum(np.ptp(points, axis=0), 1e-30))
        shown = np.unique(cells, axis=0, return_index=True)[1]  # one arrow in each occupied cell
        ax.scatter(points[:, 0], points[:, 1], s=4, color=PATH_COLOUR, alpha=0.3, linewidths=0)
        ax.quiver(*points[shown].T, *velocity[shown].T, angles="xy", width=0.003)
        canvas.label(ax, model, chosen)
    ax.set_title(f"drift at {literal(model.time_name)} = {time:.4g}")
    return ax


def images(
    bridge: Bridge,
    *,
    times: Any = None,
    num_samples: int = 8,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw image-shaped states, with one path per column and one time per row.

    Args:
        bridge: A fit of states ``[height, width]`` or ``[channels, height, width]``.
        times: Those of the rows; by default up to six.
        num_samples: How many paths.
        seed: Fixes the paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> pictures = isb.BridgeModel(torch.randn(20, 8, 8), torch.rand(20, 8, 8), num_steps=4)
        >>> ax = isb.plot.images(isb.fit(pictures, warm_start_steps=2, iterations=0))
    """
    model = bridge.model
    if len(model.event_shape) not in (2, 3) or model.terminal is None:
        raise ValueError(f"`bridge` has states of shape {list(model.event_shape)}, not images.")
    times = _panel_times(bridge) if times is None else as_times(times, "times")
    height, width = model.event_shape[-2:]
    drawn = bridge.sample(num_samples, times=times, seed=seed).cpu()
    drawn = drawn.reshape(len(times), num_samples, -1, height, width)
    drawn = drawn if drawn.shape[2] == 3 else drawn.mean(2, keepdim=True)
    low, high = np.quantile(flatten(drawn[int(np.argmax(times))]).numpy(), [0.02, 0.98])
    sheet = drawn.permute(0, 3, 1, 4, 2).reshape(len(times) * height, num_samples * width, -1)
    ax = canvas.one_axes(ax)
    ax.imshow(torch.clamp((sheet - low) / max(high - low, 1e-12), 0, 1).squeeze(-1), cmap="gray")
    ax.set_yticks(height * (np.arange(len(times)) + 0.5), [f"{time:.3g}" for time in times])
    ax.set(xticks=[], ylabel=literal(model.time_name))
    return ax


def animate(
    bridge: Bridge,
    *,
    dims: Dims = None,
    num_samples: int = 500,
    frames: int = 50,
    seed: int = 0,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Return the cloud in motion, as a ``FuncAnimation`` of Matplotlib.

    Args:
        bridge: The fit.
        dims: One or two coordinates, by name or position; by default the first two.
        num_samples: How many paths.
        frames: How many times are shown.
        seed: Fixes the paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> isb.plot.animate(bridge, frames=3).save("paths.gif", writer="pillow")
    """
    bridge = bridge.unwrapped()
    model = bridge.model
    chosen, times = (
        canvas.choose(model.coordinate_names, dims),
        np.linspace(*model.time_span, frames),
    )
    points = canvas.project(bridge.population(num_samples, times=times, seed=seed), chosen, 2)
    if len(chosen) == 1:
        points = np.concatenate([np.broadcast_to(times[:, None, None], points.shape), points], 2)
    axes = canvas.one_axes(ax)
    cloud = axes.scatter(points[0, :, 0], points[0, :, 1], s=6, color=PATH_COLOUR, linewidths=0)
    for time, seen in canvas.observed_states(model, chosen, 100).items():
        x = np.full(len(seen), time) if len(chosen) == 1 else seen[:, 0]
        canvas.mark(axes, x, seen[:, -1], sparse=len(seen) < PLENTIFUL)
    axes.update_datalim(points.reshape(-1, 2))
    axes.autoscale_view()
    canvas.label(axes, model, chosen)

    def show(frame: int) -> list[Any]:
        cloud.set_offsets(points[frame])
        return [cloud, axes.set_title(f"{literal(model.time_name)} = {times[frame]:.3g}")]

    figure: Any = axes.figure
    return FuncAnimation(figure, show, frames, interval=80)
