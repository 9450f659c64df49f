"""Streamlines of the drift, on an embedding that was not fitted."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.embedding import embedded_velocity
from pyro_isb.analysis.labels import with_unlabelled
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.fitted.requests import states_at_times
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import literal
from pyro_isb.tables.annotated import opened

_SQUARES, _BLUR = 60, 1.6  # along each side of the grid; in squares
_EMPTY = 0.1  # of the density at a typical cell, below which no line is drawn
_MOST_CELLS = 20_000


@torch.no_grad()
def streams(
    bridge: Bridge,
    adata: Any,
    *,
    basis: str = "umap",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cells on an embedding, with streamlines of their velocities at their own times.

    Args:
        bridge: The fit; of an experiment, one arm.
        adata: AnnData or its path, read as the fit's data were.
        basis: A key of ``obsm``, with or without its ``X_``.
        label: A column of ``obs`` that colours the cells, as scanpy does; by default the time.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> ax = isb.plot.streams(bridge, adata, basis="pca", label="type")
    """
    if isinstance(bridge, Bridges):
        raise TypeError("`bridge` is an experiment. Pass one of its arms, as in bridges[label].")
    with opened(adata) as view:
        name = next((name for name in (f"X_{basis}", basis) if name in view.obsm), None)
        if name is None or np.shape(embedding := np.asarray(view.matrix("obsm", name)))[-1] < 2:
            raise ValueError(f"`basis` is {basis!r}; name an embedding among {list(view.obsm)}.")
    cells = Cells.read(bridge.fitted, adata, label)
    return streams_of(cells, embedding[cells.index, :2], basis, ax)


@torch.no_grad()
def streams_of(cells: Cells, embedded: np.ndarray, basis: str, ax: Axes | None = None) -> Axes:
    """Do the work of :func:`streams`, for cells that have been read and ``embedded`` ``[n, 2]``."""
    fitted, points = cells.fitted, embedded.astype(float)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(points).all(1)))[
        :_MOST_CELLS
    ]
    points, states, times = points[rows], cells.states[rows], cells.times[rows]
    velocity = fitted.law.velocity(*states_at_times(fitted.model, states, times), forward=True)
    ax, size = canvas.one_axes(ax), min(30, 3e4 / len(rows) + 1)
    if cells.labels is None:
        dots = ax.scatter(points[:, 0], points[:, 1], size, times, alpha=0.5, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label=literal(fitted.model.time_name))
    else:
        _labelled_cells(ax, points, with_unlabelled(cells.labels[rows]), cells.colours, size)
    _streamlines(ax, points, embedded_velocity(states, velocity, points).cpu().numpy())
    ax.set(xlabel=literal(f"{basis} 1"), ylabel=literal(f"{basis} 2"), xticks=[], yticks=[])
    return ax


def _labelled_cells(
    ax: Axes, points: np.ndarray, labels: pd.Categorical, colours: dict[str, str], size: float
) -> None:
    dots = {}
    for name, colour in canvas.colours_of(labels.categories, colours).items():
        x, y = points[labels == name].T
        dots[literal(str(name))] = ax.scatter(x, y, size, color=colour, alpha=0.6, linewidths=0)
    ax.legend(
        list(dots.values()),
        list(dots),
        fontsize="small",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )


def _streamlines(ax: Axes, points: np.ndarray, velocity: np.ndarray) -> None:
    """Average the velocities on a grid, and draw lines wherever there are cells."""
    margin = np.ptp(points, axis=0) / 20 + 1e-9
    edges = list(np.linspace(points.min(0) - margin, points.max(0) + margin, _SQUARES + 1).T)
    counts, *sums = (
        np.histogram2d(points[:, 0], points[:, 1], edges, weights=weights)[0].T
        for weights in (None, *velocity.T)
    )
    density = gaussian_filter(counts, _BLUR)
    is_empty = density < _EMPTY * np.median(density[counts > 0])
    u, v = (
        np.ma.array(gaussian_filter(part, _BLUR) / density.clip(1e-30), mask=is_empty)
        for part in sums
    )
    speed, (x, y) = np.hypot(u, v), ((side[1:] + side[:-1]) / 2 for side in edges)
    widths = 0.3 + 1.2 * (speed / (np.quantile(speed.compressed(), 0.9) + 1e-30)).filled(0).clip(
        max=1
    )
    ax.streamplot(x, y, u, v, density=1.8, linewidth=widths, color="0.15", arrowsize=0.8)
