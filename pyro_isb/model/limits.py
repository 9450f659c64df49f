"""Detecting censoring: many equal values at the extreme of a continuous coordinate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_isb.model.defaults import PLENTIFUL

_MIN_SHARE = 0.1  # of a column's rows, which must be tied at a detection limit


@dataclass(frozen=True)
class Limit:
    """A detection limit: the minimum or maximum of a column, at which many of its rows are tied.

    Attributes:
        side: ``"upper"`` or ``"lower"``, as the likelihoods name their limits.
        share: The fraction of the rows that equal ``value``.
        gap: The distance from ``value`` to the nearest other value, in standard deviations of the
            other values.
    """

    column: int
    side: str
    value: float
    share: float
    gap: float


def find_limits(snapshots: Sequence[Any]) -> list[Limit]:
    """Return the detection limits (censoring values) in ``snapshots``, each an array ``[n, d]``.

    A column's maximum or minimum is a limit if at least 10 rows, and 10% of all, are tied there,
    and the column is otherwise continuous: it has 20 other values, and the limit is over five times
    as frequent as the second commonest of them. Zero is never a limit, nor is a value whose rows
    agree in every column, such as the position of a nest. The snapshots are pooled, except those in
    which the column is constant.
    """
    limits = []
    for column in range(snapshots[0].shape[1] if snapshots else 0):
        varied = [x for x in snapshots if len(np.unique(x[:, column])) > 1]  # not a point mass
        rows = np.concatenate([snapshots[0][:0], *varied])
        rows = rows[~np.isnan(rows[:, column])]
        for side, extreme in (("upper", np.max), ("lower", np.min)) if len(rows) else ():
            value = extreme(rows[:, column])
            at_limit = rows[:, column] == value
            rest = rows[~at_limit, column]
            if value == 0 or at_limit.mean() < _MIN_SHARE or at_limit.sum() < PLENTIFUL / 2:
                continue
            counts = np.unique(rest, return_counts=True)[1]
            is_continuous = len(counts) >= PLENTIFUL and 5 * np.sort(counts)[-2] < at_limit.sum()
            is_point_mass = rows.shape[1] > 1 and (rows[at_limit] == rows[at_limit][0]).all()
            if is_continuous and not is_point_mass:
                gap = abs(value - extreme(rest)) / rest.std()
                limits.append(Limit(column, side, float(value), at_limit.mean(), gap))
    return limits
