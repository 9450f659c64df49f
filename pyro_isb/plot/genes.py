"""Figures of genes: the drivers of each fate, and their trends."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from pyro_isb._support.arrays import require_choice, require_count
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import literal
from pyro_isb.tables.arms import as_text

_MOST_NAMED = 60  # genes of a heat map


def drivers(table: Any, *, most: int = 10, axes: Any = None) -> NDArray[Any]:
    """Draw the top genes of each fate in :meth:`Bridge.drivers`, with their 90% intervals.

    Args:
        table: That method's result. Arms stand side by side.
        most: How many genes of each fate.
        axes: One for each panel; by default in a new figure.

    Example:
        >>> axes = isb.plot.drivers(bridge.drivers(cells, label="type"))
    """
    _require_columns(table, "drivers", "correlation")
    height = 1.3 + 0.18 * min(require_count(most, "most"), table["gene"].nunique())
    axes, panels = _panels(table, "fate", axes, height)
    palette = canvas.colours_of(table["fate"].unique(), table.attrs.get("colours"))
    for ax, (title, rows) in zip(axes, panels, strict=True):
        rows = rows.nlargest(most, "correlation")
        places = np.arange(len(rows))
        colour = palette[rows["fate"].iloc[0]] if len(rows) else "k"
        fills = [colour if low > 0 else "w" for low in rows["low"]]
        ax.hlines(places, rows["low"], rows["high"], colour)
        ax.scatter(rows["correlation"], places, 22, fills or None, edgecolors=colour, zorder=3)
        ax.axvline(0, color="0.5", linewidth=0.8)
        ax.set_yticks(places, [literal(str(gene)) for gene in rows["gene"]], fontsize="small")
        ax.set(xlabel="correlation with the fate", ylim=(len(rows) - 0.4, -0.6))
        ax.set_title(title, fontsize="medium")
    meanings = {"90% interval above zero": "0.3", "90% interval holds zero": "w"}
    marks = [Line2D([], [], color="0.3", marker="o", mfc=fill) for fill in meanings.values()]
    _legend(axes, marks, list(meanings))
    return axes


def trends(table: Any, kind: str = "lines", *, axes: Any = None) -> NDArray[Any]:
    """Draw the result of :meth:`Bridge.trends`. Arms stand side by side.

    Args:
        table: That method's result.
        kind: ``"lines"`` with 90% bands and a point at each measured time, in a panel for each
            gene. Or a ``"heatmap"`` for each fate, of each gene between its lowest and highest
            mean, in the order of their peaks.
        axes: One for each panel; by default in a new figure.

    Example:
        >>> axes = isb.plot.trends(bridge.trends(cells, ["pc1", "pc2"], label="type"))
    """
    _require_columns(table, "trends", "time", "mean")
    require_choice(kind, "kind", ("lines", "heatmap"))
    if kind == "heatmap":
        return _heat_maps(table, axes)
    axes, panels = _panels(table, "gene", axes, 2.3)
    palette = canvas.colours_of(table["fate"].unique(), table.attrs.get("colours"))
    observed = np.array(table.attrs.get("observed_times", []))
    lines: dict[str, Any] = {}
    first: dict[str, Any] = {}  # of the axes of each gene
    for ax, (title, rows) in zip(axes, panels, strict=True):
        for fate, own in rows.sort_values("time").groupby("fate", sort=False, observed=True):
            colour = palette[fate]
            ax.fill_between(own["time"], own["low"], own["high"], color=colour, alpha=0.2, lw=0)
            (lines[literal(str(fate))],) = ax.plot(own["time"], own["mean"], color=colour)
            times = observed[(own["time"].min() <= observed) & (observed <= own["time"].max())]
            ax.scatter(times, np.interp(times, own["time"], own["mean"]), 16, colour, zorder=3)
        if len(rows) and (other := first.setdefault(rows["gene"].iloc[0], ax)) is not ax:
            other.update_datalim(ax.dataLim)
            ax.sharey(other)
            other.autoscale_view()
        ax.set(xlabel="time", ylabel="mean in the ancestors")
        ax.set_title(title, fontsize="medium")
    _legend(axes, list(lines.values()), list(lines))
    return axes


def _legend(axes: NDArray[Any], marks: list[Any], names: list[str]) -> None:
    """Put a legend above the panels, or within the first if the figure holds others too."""
    figure = axes[0].figure
    if len(figure.axes) == len(axes) and figure.get_constrained_layout():
        figure.legend(marks, names, loc="outside upper center", ncols=4, frameon=False)
    else:
        axes[0].legend(marks, names, fontsize="small")


def _heat_maps(table: pd.DataFrame, axes: Any) -> NDArray[Any]:
    by_gene = table.groupby("gene", observed=True)["mean"]
    low, high = by_gene.transform("min"), by_gene.transform("max")
    table = table.assign(level=((table["mean"] - low) / (high - low)).fillna(0.5))
    count = table["gene"].nunique()
    axes, panels = _panels(table, "fate", axes, 1.2 + 0.14 * min(count, _MOST_NAMED))
    for ax, (title, rows) in zip(axes, panels, strict=True):
        ax.set_title(title, fontsize="medium")
        if rows.empty:
            continue
        in_all_arms = _levels(table[table["fate"] == rows["fate"].iloc[0]])
        levels = _levels(rows).reindex(in_all_arms.idxmax(axis=1).sort_values(kind="stable").index)
        places = np.arange(len(levels))
        mesh = ax.pcolormesh(levels.columns, places, levels, vmin=0, vmax=1, shading="nearest")
        names = [literal(str(gene)) for gene in levels.index] if count <= _MOST_NAMED else []
        ax.set_yticks(places[: len(names)], names, fontsize="x-small")
        ax.set(xlabel="time", ylim=(len(levels) - 0.5, -0.5))
    axes[-1].figure.colorbar(mesh, ax=axes[-1], label="from the gene's lowest mean to its highest")
    return axes


def _levels(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.pivot_table("level", "gene", "time", observed=True)


def _panels(
    table: pd.DataFrame, column: str, axes: Any, height: float
) -> tuple[NDArray[Any], list[tuple[str, pd.DataFrame]]]:
    """Return axes, and a title and rows for each: by the values of a column, and then by arm."""
    arms = table["condition"].map(as_text) if "condition" in table else pd.Series("", table.index)
    names = list(arms.unique())
    panels = [
        (
            literal(f"{value}, {arm}" if arm else str(value)),
            table[(table[column] == value) & (arms == arm)],
        )
        for value in table[column].unique()
        for arm in names
    ]
    if axes is None:
        columns = min(len(panels), len(names) * max(1, 4 // len(names)))
        rows = -(-len(panels) // columns)
        figure = plt.figure(figsize=(max(3.2 * columns, 4), height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    return canvas.row_of_axes(axes, len(panels), shared=False), panels


def _require_columns(table: Any, method: str, *names: str) -> None:
    if (
        not {"fate", "gene", "low", "high", *names} <= set(getattr(table, "columns", ()))
        or table.empty
    ):
        raise ValueError(f"`table` must be a data frame with rows, as Bridge.{method} gives it.")
