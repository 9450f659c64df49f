"""The figure of a validation on left-out times."""

from typing import Any

from numpy.typing import NDArray

from pyro_isb.diagnostics.left_out import METHODS, require_validation, with_places
from pyro_isb.plot import canvas
from pyro_isb.plot.canvas import PATH_COLOUR, literal

_STYLES: dict[str, dict[str, Any]] = {
    "bridge": {"color": PATH_COLOUR, "marker": "o", "markersize": 8, "zorder": 3},
    "previous": {"color": "0.6", "marker": "<"},
    "pooled": {"color": "0.6", "marker": "s"},
    "transport": {"color": "#e08e0b", "marker": "D"},
    "floor": {"color": "k", "marker": "_", "markersize": 16, "markeredgewidth": 2},
}
_MEASURES = {"w1": "W1 to the left-out rows", "variance": "variance over theirs"}
_MOST_TICKS = 12


def validation(table: Any, *, axes: Any = None) -> NDArray[Any]:
    """Draw each method's W1 and variance at each time that :func:`validate` has left out.

    Args:
        table: That function's result.
        axes: Two axes to draw on; by default in a new figure.

    Example:
        >>> axes = isb.plot.validation(isb.validate(model, seed=0))
    """
    require_validation(table, "table")
    table, axes = with_places(table), canvas.row_of_axes(axes, 2, shared=False, width=4.6)
    places = list(table["place"].unique())
    for ax, (measure, title) in zip(axes, _MEASURES.items(), strict=True):
        for number, (method, name) in enumerate(METHODS.items()):
            rows = table[table["method"] == method]
            x = rows["place"].map(places.index) + 0.08 * (number - 1.5) * (method != "floor")
            ax.plot(x, rows[measure], linestyle="", label=name, **_STYLES[method])
        ticks = range(0, len(places), -(-len(places) // _MOST_TICKS))
        ax.set_xticks(ticks, [literal(places[k]).replace(" (", "\n(") for k in ticks])
        ax.set(xlabel="time that was left out", ylabel=title, xlim=(-0.5, len(places) - 0.5))
        ax.set_ylim(0, 1.08 * table[measure].max() or 1.0)
    axes[1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return axes
