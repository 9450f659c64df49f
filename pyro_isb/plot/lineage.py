"""Figures of who goes where: flows between labels, fates on an embedding, and tracks."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import NDArray

from pyro_isb.bridge import Bridge
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import Dims, literal
from pyro_isb.tables.palette import default_colour

_GAP = 0.06  # between bars, which add up to one
_MOST_FATES, _MOST_TRACKS = 7, 20


def flows(table: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a table of :meth:`Bridge.transitions` as ribbons from its rows to its columns.

    Args:
        table: One table, or a list of them for one interval after another.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.flows(bridge.transitions(adata, label="type", of="population"))
    """
    tables = table if isinstance(table, list | tuple) else [table]
    for item in tables:
        shares = np.asarray(item, float) if hasattr(item, "columns") else np.zeros(0)
        if not (shares >= 0).all() or not shares.any():
            raise ValueError("`table` must be a data frame of shares, as Bridge.transitions gives.")
    sides: list[list[pd.Series]] = [[] for _ in range(len(tables) + 1)]
    for number, item in enumerate(tables):
        for side in (0, 1):
            sides[number + side].append(item.sum(axis=1 - side) / item.sum().sum())
    labels = list(dict.fromkeys(label for item in tables for axis in item.axes for label in axis))
    colours = canvas.colours_of(labels, tables[-1].attrs.get("colours"))
    bars = [_bars(parts, labels) for parts in sides]
    if ax is None:
        size = 2 + 4 * len(tables) ** 0.7, max(4.5, 0.45 * max(map(len, bars)))
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    for number, item in enumerate(tables):
        _ribbons(ax, item, number, bars[number : number + 2], colours)
    for number, own in enumerate(bars):
        ax.bar(number, own["size"], 0.04, own["top"], color=[colours[k] for k in own.index])
        place, align = (number + 0.04, "left") if number else (-0.04, "right")
        backing = {"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for name, middle in (own["top"] + own["size"] / 2).items():
            ax.text(place, middle, literal(str(name)), ha=align, va="center", bbox=backing)
    names = [tables[0].index.name, *(item.columns.name for item in tables)]
    ax.set_xticks(range(len(names)), [literal(str(name or "")) for name in names])
    ax.set(xlim=(-0.35, len(tables) + 0.35), yticks=[], frame_on=False)
    ax.invert_yaxis()
    return ax


def _bars(sides: list[pd.Series], labels: list[Any]) -> pd.DataFrame:
    """Return the size and the top of each label's bar at one time, from the tables beside it."""
    sizes = pd.concat(sides, axis=1).fillna(0).mean(axis=1)
    sizes = sizes.loc[[label for label in labels if label in sizes.index]]
    return pd.DataFrame(
        {"size": sizes, "top": (sizes + _GAP).cumsum() - sizes - _GAP * (len(sizes) + 1) / 2}
    )


def _ribbons(
    ax: Axes, table: Any, left: int, bars: list[pd.DataFrame], colours: dict[Any, str]
) -> None:
    """Draw one interval's ribbons, which fill the bars at both of their ends."""
    table = table.reindex(index=bars[0].index, columns=bars[1].index, fill_value=0)
    shares, edges = np.asarray(table, float), []
    for own, parts in zip(bars, (shares, shares.T), strict=True):
        heights = parts / parts.sum(1, keepdims=True).clip(1e-300) * own[["size"]].to_numpy()
        lower = own[["top"]].to_numpy() + heights.cumsum(1)
        edges.append(np.stack([lower - heights, lower], 2))
    along = np.linspace(0, 1, 50)
    curve, x = along**2 * (3 - 2 * along), left + 0.02 + 0.96 * along
    for row, column in np.argwhere(shares > 0):
        start, end = edges[0][row, column, :, None], edges[1][column, row, :, None]
        colour = colours[table.index[row]]
        ax.fill_between(x, *(start + curve * (end - start)), color=colour, alpha=0.6, lw=0)


def fates(adata: Any, *, basis: str | None = None, axes: Any = None) -> NDArray[Any]:
    """Draw the largest fates, and the growth, that :meth:`Bridge.annotate` wrote.

    Args:
        adata: The annotated AnnData.
        basis: A key of ``obsm``; by default the first there is of UMAP, t-SNE and PCA.
        axes: One for each panel; by default in a new figure.

    Example:
        >>> bridge.annotate(adata, label="type")
        >>> axes = isb.plot.fates(adata)
    """
    known = [name for name in ("X_umap", "X_tsne", "X_pca", "X_isb") if name in adata.obsm]
    basis = next(iter(known), None) if basis is None else basis
    if basis not in adata.obsm:
        raise ValueError(f"`basis` is {basis!r}, but the AnnData has only {list(adata.obsm)}.")
    table = adata.obsm.get("fate_probabilities", pd.DataFrame())
    shares, rates = table[table.mean().nlargest(_MOST_FATES).index], adata.obs.get("growth_rate")
    if shares.empty and rates is None:
        raise ValueError("`adata` has no fates; call bridge.annotate(adata, label=...) first.")
    points = np.asarray(adata.obsm[basis])[:, :2]
    axes = canvas.row_of_axes(axes, shares.shape[1] + (rates is not None), shared=True, width=3.2)
    if not shares.empty:
        known = adata.uns.get("fate_colors", ())
        colours = dict(zip(table.columns, known, strict=False))
        fate_panels(points, shares, colours, str(basis), axes)
    if rates is not None:
        limit = rates.abs().max() or 1.0
        _coloured_cells(axes[-1], points, rates.to_numpy(), "coolwarm", (-limit, limit))
        axes[-1].set(title="growth rate", xlabel=literal(str(basis)))
    return axes


def fate_panels(
    points: np.ndarray, shares: pd.DataFrame, colours: dict[str, str], basis: str, axes: Any = None
) -> NDArray[Any]:
    """Draw cells ``[n, 2]`` once for each fate, from grey to its colour by their ``shares``."""
    axes = canvas.row_of_axes(axes, shares.shape[1], shared=True, width=3.2)
    for ax, (name, colour) in zip(axes, canvas.colours_of(shares, colours).items(), strict=True):
        shades = LinearSegmentedColormap.from_list("", ["0.9", colour])
        _coloured_cells(ax, points, shares[name].to_numpy(), shades, (0, 1))
        ax.set(title=literal(f"fate: {name}"), xlabel=literal(basis))
    return axes


def _coloured_cells(
    ax: Axes, points: np.ndarray, values: np.ndarray, shades: Any, limits: tuple[float, float]
) -> None:
    """Draw cells with a colour bar, and with the largest values on top."""
    order, size = np.argsort(np.abs(values)), min(10, 2e4 / len(points) + 0.3)
    x, y = points[order].T
    dots = ax.scatter(x, y, size, values[order], cmap=shades, linewidths=0, clim=limits)
    ax.figure.colorbar(dots, ax=ax, ticks=limits, format="%.2g")
    ax.set(xticks=[], yticks=[])


def tracks(
    bridge: Bridge,
    individuals: Any = None,
    *,
    dims: Dims = None,
    num_samples: int = 5,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw smoothed paths of tracked individuals, each from its first reading to its last.

    Args:
        bridge: A fit with tracks.
        individuals: Their labels; by default the first twenty.
        dims: One or two coordinates, by name or position; by default the first two.
        num_samples: Paths of each.
        seed: Fixes the paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> tracks = isb.BridgeModel.from_table(fixes, time="day", individual="animal")
        >>> ax = isb.plot.tracks(isb.fit(tracks, seed=0), ["a"])
    """
    bridge = bridge.unwrapped()
    model, ax = bridge.model, canvas.one_axes(ax)
    chosen = canvas.choose(model.coordinate_names, dims)
    if individuals is None:
        individuals = bridge.individuals[:_MOST_TRACKS]
    individuals = individuals if isinstance(individuals, list | tuple) else [individuals]
    for number, label in enumerate(individuals or [None]):
        paths = canvas.project(bridge.paths_of(label, num_samples, seed=seed), chosen, 2)
        own = next(t for t in model.tracks if label in t.labels)
        seen = own.indices[own.owners == list(own.labels).index(label)]
        span = slice(int(seen.min()), int(seen.max()) + 1)
        paths = paths[span]
        x = model.grid.times[span] if len(chosen) == 1 else paths[..., 0]
        colour = default_colour(number)
        lines = ax.plot(x, paths[..., -1], color=colour, linewidth=0.7, alpha=0.6)
        lines[0].set_label(literal(str(label)))
    canvas.label(ax, model, chosen)
    ax.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
