"""How genes unfold: their means among the ancestors of each fate, over time."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times, as_times
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.expression import expression
from pyro_isb.analysis.genes import Ancestry, margin
from pyro_isb.equation.grid import within_span
from pyro_isb.fitted.fitted import Fitted


def trends(
    fitted: Fitted,
    data: Any,
    genes: Any,
    label: str,
    times: Any,
    layer: str | None,
    end_time: float | None,
    memory: Any,
    seed: int | None,
    reading: dict[str, Any],
) -> pd.DataFrame:
    """Do the work of :meth:`Bridge.trends`, which describes the arguments."""
    data, cells = Ancestry.read(fitted, data, label, reading)
    descendants = Descendants.of(cells, end_time, memory, seed)
    asked = _checked_times(descendants.cells, times)
    with expression(data, descendants.cells, layer) as matrix:
        values = matrix.frame(genes)
    return table_of_trends(Ancestry.of(descendants), values, asked)


def table_of_trends(ancestry: Ancestry, values: pd.DataFrame, times: Times) -> pd.DataFrame:
    """Return the long table for the cells' ``values``, which have a column for each gene."""
    from scipy.interpolate import PchipInterpolator

    known, x, weights = np.unique(ancestry.cells.times), values.to_numpy(), ancestry.variants
    replicates = ancestry.replicates
    at_times = [
        _at_one_time(x[rows], weights[:, rows], replicates[rows])
        for rows in map(ancestry.cells.at, known)
    ]
    mean, half = PchipInterpolator(known, np.array(at_times))(times).transpose(1, 2, 3, 0)
    index = pd.MultiIndex.from_product(
        [ancestry.fates, values.columns, times], names=["fate", "gene", "time"]
    )
    extremes = x.min(0)[:, None], x.max(0)[:, None]  # between which any weighted mean lies
    columns = {"mean": mean, "low": mean - half, "high": mean + half}
    table = index.to_frame(index=False)
    table = table.assign(**{name: part.clip(*extremes).ravel() for name, part in columns.items()})
    table.attrs["observed_times"] = known.tolist()
    return ancestry.cells.coloured(table)


def _at_one_time(x: np.ndarray, weights: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the means ``[fates, genes]`` under the cells' descendants, and their margins.

    The margin also counts one imagined ancestor, so that a fate with few gets a wide interval.
    """
    centre = x.mean(0)
    x, weights = x - centre, weights + 1e-9
    shares = (weights / weights.sum(1, keepdims=True)).transpose(0, 2, 1)
    means, own = shares @ x, shares[0]
    mean, squares = means[0], (own**2).sum(1, keepdims=True)
    variance = (own**2 @ x**2 - 2 * mean * (own**2 @ x) + squares * mean**2).clip(0)
    imagined = np.maximum(squares, 1 / (1 + 1e3 * weights[0].sum(0)[:, None]))
    half = margin(variance + imagined**2 * x.var(0), np.inf, means)
    if (count := len(names := np.unique(replicates))) > 1:
        parts = (replicates == name for name in names)
        misses = [
            own[:, rows] @ x[rows] - own[:, rows].sum(1, keepdims=True) * mean for rows in parts
        ]
        between = count / (count - 1) * np.square(misses).sum(0)
        half = np.maximum(half, margin(between, count - 1, means))
    return np.stack([centre + mean, half])


def _checked_times(cells: Cells, times: Any) -> Times:
    known = np.unique(cells.times)
    if len(known) < 2:
        raise ValueError(
            "`data` has rows of one time only, and a trend needs two. Pass all of them."
        )
    if times is None:
        return known
    return within_span(as_times(times, "times"), (known[0], known[-1]), "times", "Stay within it.")
