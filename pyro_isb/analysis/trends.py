"""Gene trends: the mean expression over time among the ancestors of each fate."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times, as_times
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.expression import expression
from pyro_isb.analysis.genes import Ancestry, interval_half_width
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
    """Return the genes' mean expression over time among each fate's ancestors.

    :meth:`Bridge.trends` describes the arguments. ``reading`` has the reader options for ``data``.
    """
    data, cells = Ancestry.read(fitted, data, label, reading)
    descendants = Descendants.of(cells, end_time, memory, seed)
    asked = _checked_times(descendants.cells, times)
    with expression(data, descendants.cells, layer) as matrix:
        values = matrix.frame(genes)
    return table_of_trends(Ancestry.of(descendants), values, asked)


def table_of_trends(ancestry: Ancestry, values: pd.DataFrame, times: Times) -> pd.DataFrame:
    """Return each gene's mean among each fate's ancestors at ``times``, with a 90% interval.

    ``values`` is cells by genes. Each cell is weighted by its expected descendants in the fate, and
    a monotone cubic (PCHIP) interpolates between the observed times. The table has the columns
    ``fate``, ``gene``, ``time``, ``mean``, ``low`` and ``high``.
    """
    from scipy.interpolate import PchipInterpolator

    observed = np.unique(ancestry.cells.times)
    x = values.to_numpy()
    weights, replicates = ancestry.variants, ancestry.replicates
    at_times = [
        _weighted_means(x[rows], weights[:, rows], replicates[rows])
        for rows in map(ancestry.cells.at, observed)
    ]
    mean, half_width = PchipInterpolator(observed, np.array(at_times))(times).transpose(1, 2, 3, 0)
    index = pd.MultiIndex.from_product(
        [ancestry.fates, values.columns, times], names=["fate", "gene", "time"]
    )
    extremes = x.min(0)[:, None], x.max(0)[:, None]  # between which any weighted mean lies
    columns = {"mean": mean, "low": mean - half_width, "high": mean + half_width}
    table = index.to_frame(index=False)
    table = table.assign(**{name: part.clip(*extremes).ravel() for name, part in columns.items()})
    table.attrs["observed_times"] = observed.tolist()
    return ancestry.cells.coloured(table)


def _weighted_means(x: np.ndarray, weights: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the genes' weighted means by fate, and their 90% half-widths: ``[2, fates, genes]``.

    With normalised weights ``w``, the mean ``μ = Σ w x`` has the variance ``Σ w² (x − μ)²``. The
    variance of one pseudo-ancestor is added, so that a fate with few ancestors gets a wide
    interval. With several replicates, their cluster-robust variance is used if its interval is
    wider.

    Args:
        x: The expression of one time's cells, ``[cells, genes]``.
        weights: Their expected descendants ``[variants, cells, fates]``. The first variant gives
            the means. The others are perturbations for model uncertainty, and widen the intervals.
        replicates: The index of each cell's replicate.
    """
    centre = x.mean(0)
    x = x - centre
    weights = weights + 1e-9
    normalised = (weights / weights.sum(1, keepdims=True)).transpose(0, 2, 1)
    means = normalised @ x  # (variants, fates, genes)
    w, mean = normalised[0], means[0]
    squares = (w**2).sum(1, keepdims=True)
    variance = (w**2 @ x**2 - 2 * mean * (w**2 @ x) + squares * mean**2).clip(0)
    pseudo_weight = np.maximum(squares, 1 / (1 + 1e3 * weights[0].sum(0)[:, None]))
    half_width = interval_half_width(variance + pseudo_weight**2 * x.var(0), np.inf, means)
    if (count := len(names := np.unique(replicates))) > 1:
        masks = (replicates == name for name in names)
        residuals = [
            w[:, rows] @ x[rows] - w[:, rows].sum(1, keepdims=True) * mean for rows in masks
        ]
        between = count / (count - 1) * np.square(residuals).sum(0)
        half_width = np.maximum(half_width, interval_half_width(between, count - 1, means))
    return np.stack([centre + mean, half_width])


def _checked_times(cells: Cells, times: Any) -> Times:
    """Return the ``times`` of a trend, by default the distinct times of ``cells``.

    Raise ``ValueError`` if the cells have one time only, or if a time lies outside their range.
    """
    known = np.unique(cells.times)
    if len(known) < 2:
        raise ValueError(
            "`data` has rows of one time only, and a trend needs two. Pass all of them."
        )
    if times is None:
        return known
    return within_span(as_times(times, "times"), (known[0], known[-1]), "times", "Stay within it.")
