"""What the figures share: axes, labels, and which data can be drawn among the states."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.ticker import Locator, MaxNLocator, NullLocator
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import flatten, require_count
from pyro_isb.analysis.labels import GREYS
from pyro_isb.equation.space import Scale
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.snapshot import sees_whole_state
from pyro_isb.tables.palette import default_colour

Dims = Sequence[int | str] | int | str | None
Points = NDArray[Any]

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
PATH_COLOUR, DATA_COLOUR, TIME_COLOURS = "#2a6fb0", "#d1495b", "viridis"


def one_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or new axes."""
    return plt.subplots(figsize=(6, 4.5), layout="constrained")[1] if ax is None else ax


def row_of_axes(axes: Any, count: int, *, shared: bool, width: float = 2.4) -> NDArray[Any]:
    """Return ``count`` axes as a flat array: the caller's, or new ones."""
    if axes is None:
        columns = min(count, int(14.5 / width))
        rows = -(-count // columns)
        size = (max(width * columns, 4), 2.7 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = np.ravel(figure.subplots(rows, columns, sharex=shared, sharey=shared))
        for spare in axes[count:]:
            spare.remove()
    if np.size(axes) < count:
        raise ValueError(f"`axes` holds {np.size(axes)} axes, but the figure needs {count}.")
    return np.ravel(axes)[:count]


def colours_of(labels: Iterable[Any], known: Mapping[str, str] | None) -> dict[Any, str]:
    """Return each label's colour: that of the data's palette if it has one, or else a default."""
    known = GREYS | dict(known or {})
    labels = list(labels)
    others = sorted({str(label) for label in labels if not is_color_like(known.get(str(label)))})
    known |= {name: default_colour(number) for number, name in enumerate(others)}
    return {label: known[str(label)] for label in labels}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def choose(names: Sequence[str], dims: Dims, most: int = 2) -> list[int]:
    """Return the positions of the coordinates to draw; by default the first two."""
    if dims is None:
        return list(range(min(len(names), most)))
    wanted = [dims] if isinstance(dims, int | str) else list(dims)
    known = [dim in names or (not isinstance(dim, str) and 0 <= dim < len(names)) for dim in wanted]
    if not 1 <= len(wanted) <= most or not all(known):
        raise ValueError(
            f"`dims` must name one to {most} of the coordinates {list(names[:12])}, or give their "
            f"positions, not {dims!r}."
        )
    return [names.index(dim) if isinstance(dim, str) else dim for dim in wanted]


def project(states: Tensor, dims: list[int], batch_dims: int = 1) -> Points:
    """Return the chosen coordinates as an array ``[*batch, len(dims)]``."""
    return flatten(states.detach(), batch_dims)[..., dims].cpu().numpy()


def snapshots(fitted: Fitted, count: int, times: Any, seed: int) -> Tensor:
    """Draw the population ``[times, count, *event]`` in the user's units, with no seam."""
    count = require_count(count, "num_samples")
    return fitted.model.space.seamless.outward(fitted.marginals(count, times, seed=seed))


def given_ends(fitted: Fitted, chosen: list[int], most: int) -> dict[float, Any]:
    """Return those of :func:`end_states` that are data: not learned, and not a series' prior."""
    model = fitted.model
    pairs = zip(
        end_states(model, chosen, most).items(), (model.initial, model.terminal), strict=True
    )
    found = {time: x for (time, x), end in pairs if not isinstance(end, marginals.Free)}
    return {} if fitted.posterior.is_series else found


def observed_states(model: BridgeModel, dims: list[int], most: int = 400) -> dict[float, Points]:
    """Return, by time, the observations that are points of the state space."""
    sets = dict(zip(model.observation_names, model.observations, strict=True))
    found: dict[float, list[Points]] = {}
    for snapshot in model.all_snapshots:
        if sees_whole_state(sets[snapshot.name]):
            points = marginals.typical_points(snapshot.rows.tensors[0], most)
            points = model.space.seamless.outward(points) if snapshot.holds_states else points
            found.setdefault(snapshot.time, []).append(project(points, dims))
    return {time: np.concatenate(parts) for time, parts in found.items()}


def end_states(model: BridgeModel, dims: list[int], most: int = 400) -> dict[float, Points]:
    """Return points of the two ends, by time."""
    ends = zip(model.time_span, (model.initial, model.terminal), strict=True)
    return {t: project(marginals.typical_points(e, most), dims) for t, e in ends if e is not None}


def label(ax: Axes, model: BridgeModel, dims: list[int]) -> None:
    """Label the plane of two coordinates, or one coordinate against time."""
    names = [model.time_name, *(model.coordinate_names[dim] for dim in dims)][-2:]
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    set_scales(ax, model, [None, *dims][-2:])


def set_scales(ax: Axes, model: BridgeModel, dims: Sequence[int | None]) -> None:
    """Give each axis the scale of its coordinate under a ``transform``, or as a longitude."""
    for name, dim in zip("xy", dims, strict=True):
        if dim is None:
            continue
        if model.places is not None and dim == model.places.east:
            axis = getattr(ax, f"{name}axis")
            axis.set_major_formatter(lambda value, _: f"{180 - (180 - value) % 360:.9g}")
        if model.transform is not None:
            scale, set_scale = model.space.scales[0], getattr(ax, f"set_{name}scale")
            if scale.lower == 0:
                set_scale("log")
                continue
            axis = getattr(ax, f"{name}axis")
            set_scale("asinh", linear_width=scale.cofactor)  # which log1p is too, away from zero
            axis.set_major_locator(_RoundTicks(scale.cofactor))
            axis.set_major_formatter(
                lambda value, _: f"{value:.3g}" if abs(value) < 1e3 else f"{value / 1e3:g}k"
            )
            axis.set_minor_locator(NullLocator())
            if scale.lower == -1 and _least(model) >= 0:  # such as counts
                ax.autoscale_view()
                getattr(ax, f"set_{name}lim")(
                    max(axis.get_view_interval()[0], -0.2), None, auto=None
                )


def _least(model: BridgeModel) -> float:
    """Return the least value of the given ends."""
    ends = [end for end in (model.initial, model.terminal) if isinstance(end, Tensor)]
    return min((float(end.min()) for end in ends), default=-1.0)


class _RoundTicks(Locator):
    """Zero and round numbers, which keep their distance on an asinh scale."""

    def __init__(self, cofactor: float) -> None:
        self.cofactor = cofactor

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = np.sort(np.arcsinh(np.array(self.axis.get_view_interval()) / self.cofactor))
        powers = 10.0 ** (np.arange(12, -2, -1) + np.round(np.log10(self.cofactor)))
        ticks: list[float] = []
        for value in np.append(0, np.multiply.outer([1, -1, 3, -3, 2, -2, 5, -5], powers)):
            place, *others = np.arcsinh(np.array([value, *ticks]) / self.cofactor)
            if low <= place <= high and (np.abs(place - others) > (high - low) / 6).all():
                ticks.append(value)
        return (
            sorted(ticks)
            if len(ticks) > 1
            else MaxNLocator(4).tick_values(*self.axis.get_view_interval())
        )


def bin_edges(model: BridgeModel, values: Any, count: int) -> list[float]:
    """Return the edges of bins that look even on the axis that :func:`set_scales` makes."""
    scale = Scale() if model.transform is None else model.space.scales[0]
    edges = np.histogram_bin_edges(scale.inward(torch.tensor(values, dtype=torch.float64)), count)
    return scale.outward(torch.from_numpy(edges)).tolist()


def bands(ax: Axes, x: Any, quantiles: Any, colour: str, label: str | None = None) -> None:
    """Draw the median and the 50% and 90% bands along ``x``, from quantiles at :data:`LEVELS`."""
    for low, high in ((0, 4), (1, 3)):
        ax.fill_between(x, quantiles[low], quantiles[high], color=colour, alpha=0.25, lw=0)
    ax.plot(x, quantiles[2], color=colour, label=label)


def mark(ax: Axes, x: Any, y: Any, *, sparse: bool, label: str | None = None) -> None:
    """Draw data: crosses if they are few, and small dots if they are many."""
    if sparse:
        ax.scatter(
            x, y, 45, DATA_COLOUR, marker="X", edgecolors="w", linewidths=0.6, zorder=4, label=label
        )
    else:
        size = 4 + 300 / max(len(x), 50)
        ax.scatter(x, y, size, DATA_COLOUR, alpha=0.8, linewidths=0, zorder=3, label=label)
