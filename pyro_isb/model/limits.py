"""Finding limits of detection in data: many equal values at the edge of a continuous coordinate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_isb.model.defaults import PLENTIFUL

_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Limit:
    """The value at which a share of one column's rows piles up.

    Attributes:
        side: ``"upper"`` or ``"lower"``, as the likelihoods name their limits.
        gap: From it to the nearest other value, in the other values' standard deviations.
    """

    column: int
    side: str
    value: float
    share: float
    gap: float


def find_limits(snapshots: Sequence[Any]) -> list[Limit]:
    """Return the limits that some snapshots ``[n, d]`` show.

    Zeros are none, nor is a place at which rows agree in every coordinate, as at a nest.
    """
    found = []
    for column in range(snapshots[0].shape[1] if snapshots else 0):
        varied = [x for x in snapshots if len(np.unique(x[:, column])) > 1]  # not a point mass
        rows = np.concatenate([snapshots[0][:0], *varied])
        rows = rows[~np.isnan(rows[:, column])]
        for side, pick in (("upper", np.max), ("lower", np.min)) if len(rows) else ():
            value = pick(rows[:, column])
            at_limit = rows[:, column] == value
            rest = rows[~at_limit, column]
            if value == 0 or at_limit.mean() < _LEAST_SHARE or at_limit.sum() < PLENTIFUL / 2:
                continue
            counts = np.unique(rest, return_counts=True)[1]
            is_continuous = len(counts) >= PLENTIFUL and 5 * np.sort(counts)[-2] < at_limit.sum()
            is_place = rows.shape[1] > 1 and (rows[at_limit] == rows[at_limit][0]).all()
            if is_continuous and not is_place:
                gap = abs(value - pick(rest)) / rest.std()
                found.append(Limit(column, side, float(value), at_limit.mean(), gap))
    return found
