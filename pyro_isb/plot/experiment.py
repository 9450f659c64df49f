"""Figures of an experiment: its arms side by side, a dose-response curve, and a contrast."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pyro_isb._support.arrays import flatten
from pyro_isb.bridges import Bridges
from pyro_isb.experiments.borrowing import scale_of
from pyro_isb.experiments.interpolation import are_numbers
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import DATA_COLOUR, PATH_COLOUR, Dims, literal
from pyro_isb.tables.arms import as_text

_DOSES, _TIMES = 25, 30


def arms(
    bridges: Bridges,
    *,
    dim: Dims = None,
    num_samples: int = 1000,
    seed: int = 0,
    axes: Any = None,
) -> NDArray[Any]:
    """Draw one panel for each arm: the median and the 50% and 90% bands of a coordinate over time.

    Args:
        bridges: The fitted experiment.
        dim: The coordinate, by name or position; by default the one on which the arms differ most.
            Several give a row of panels each.
        num_samples: How many paths make the bands.
        seed: Fixes them.
        axes: One for each panel.

    Example:
        >>> len(isb.plot.arms(arms, dim="pc2"))
        2
    """
    names = next(iter(bridges.values())).model.coordinate_names
    chosen = canvas.choose(names, most_different(bridges, 1)[0] if dim is None else dim, most=6)
    if axes is None and len(chosen) > 1:
        size = 0.6 + 2.2 * len(bridges), 2.3 * len(chosen)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = figure.subplots(len(chosen), len(bridges), sharex=True, sharey="row")
    axes = canvas.row_of_axes(axes, len(chosen) * len(bridges), shared=True, width=2.8)
    for number, (label, bridge) in enumerate(bridges.items()):
        bridge = bridge.unwrapped()
        model, column = bridge.model, axes[number :: len(bridges)]
        observed = [item.time for item in model.all_snapshots]
        times = np.union1d(model.grid.times[:: -(-model.grid.num_steps // _TIMES)], observed)
        times = np.union1d(times, model.time_span)
        states = canvas.snapshots(bridge.fitted, num_samples, times, seed)
        values = canvas.project(states, chosen, 2)
        levels = np.quantile(values, canvas.LEVELS, axis=1)
        data = canvas.given_ends(bridge.fitted, chosen, 40) | canvas.observed_states(
            model, chosen, 40
        )
        for row, ax in enumerate(column):
            canvas.bands(ax, times, levels[..., row], PATH_COLOUR)
            for time, seen in data.items():
                ax.scatter(np.full(len(seen), time), seen[:, row], 4, DATA_COLOUR, linewidths=0)
            canvas.label(ax, model, [chosen[row]])
            ax.set_ylabel(ax.get_ylabel() * (not number))
        column[0].set_title(literal(as_text(label)), fontsize="medium")
    return axes


def most_different(bridges: Bridges, count: int) -> tuple[list[int], list[float]]:
    """Return up to ``count`` coordinates on which the arms differ most, and times when they do.

    The difference is that of their quantiles, in standard deviations.
    """
    models = [bridge.model for bridge in bridges.values()]
    start, end = max(m.time_span[0] for m in models), min(m.time_span[1] for m in models)
    times = np.unique(
        [start, end, *(item.time for model in models for item in model.all_snapshots)]
    )
    if not len(times := times[(start <= times) & (times <= end)]):
        return [0], [end]
    scale = scale_of(models[0])
    clouds = [scale.inward(canvas.snapshots(b.fitted, 500, times, 0)) for b in bridges.values()]
    x = np.stack([flatten(cloud, 2).cpu().numpy() for cloud in clouds])
    gaps = np.quantile(x, canvas.LEVELS[1:-1], axis=2).std(1).mean(0) / (x.std((0, 1, 2)) + 1e-30)
    dims = np.argsort(-gaps.max(0))[:count]
    return dims.tolist(), times[np.argsort(-gaps[:, dims[0]])[:count]].tolist()


def dose_response(
    bridges: Bridges,
    time: float | None = None,
    *,
    dim: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and the 50% and 90% bands of a coordinate against a numeric condition.

    Args:
        bridges: The fitted experiment. Its own arms' medians are marked.
        time: When; by default the time of the data at which the arms differ most.
        dim: The coordinate, by name or position; by default the one on which they do.
        ax: Where to draw.

    Example:
        >>> ax = isb.plot.dose_response(arms, 2.0, dim="pc2")
    """
    if len(bridges) < 2 or not are_numbers(bridges):
        raise ValueError(f"`bridges` needs two numeric labels or more, but has {list(bridges)}.")
    doses, model = np.array(sorted(bridges), float), next(iter(bridges.values())).model
    if dim is None or time is None:
        (best,), (when,) = most_different(bridges, 1)
        dim, time = best if dim is None else dim, when if time is None else time
    chosen, ax = canvas.choose(model.coordinate_names, dim, most=1), canvas.one_axes(ax)
    least = doses[doses > 0].min(initial=np.inf)
    wide = doses[0] >= 0 and doses[-1] > 10 * least
    places = np.arcsinh(doses / least) if wide else doses
    between = np.linspace(places[0], places[-1], _DOSES)[1:-1]
    values = np.union1d(doses, least * np.sinh(between) if wide else between)
    clouds = [bridges.snapshots_at(value, times=[time])[0] for value in values]
    levels = np.quantile(
        [canvas.project(cloud, chosen)[:, 0] for cloud in clouds], canvas.LEVELS, axis=1
    )
    canvas.bands(ax, values, levels, PATH_COLOUR)
    own = [canvas.snapshots(bridges[dose].fitted, 1000, [time], 0)[0] for dose in sorted(bridges)]
    medians = [np.median(canvas.project(cloud, chosen)) for cloud in own]
    canvas.mark(ax, doses, medians, sparse=True, label="the arms' medians")
    canvas.label(ax, model, chosen)
    if wide:
        ax.set_xscale("log") if doses[0] > 0 else ax.set_xscale("symlog", linthresh=least)
    names = (model.declaration.source or {}).get("design", {}).get("condition", ["condition"])
    ax.set(xlabel=literal(names[0]), title=f"{literal(model.time_name)} = {time:.4g}")
    ax.legend(fontsize="small")
    return ax


def contrast(table: Any, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the differences of :meth:`Bridges.contrast`, with their 90% intervals.

    Args:
        table: That method's result.
        most: How many of the largest differences to show.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.contrast(arms.contrast(adata, 10, 1, label="type"))
    """
    if not {"from", "to", "difference", "low", "high"} <= set(getattr(table, "columns", ())):
        raise ValueError("`table` must be a data frame as Bridges.contrast gives it.")
    rows = table.loc[table["difference"].abs().nlargest(most).index].sort_values("difference")
    places, ax = np.arange(len(rows)), canvas.one_axes(ax)
    colours = np.where(rows["low"] * rows["high"] > 0, DATA_COLOUR, PATH_COLOUR)
    ax.hlines(places, rows["low"], rows["high"], colours.tolist())
    ax.scatter(rows["difference"], places, 20, colours)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(
        places, [literal(f"{a} → {b}") for a, b in zip(rows["from"], rows["to"], strict=True)]
    )
    ax.set(xlabel="difference in share, with its 90% interval", ylim=(-0.6, len(rows) - 0.4))
    return ax
