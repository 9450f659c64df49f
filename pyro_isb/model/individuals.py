"""Which rows are of which individual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten


@dataclass(frozen=True, eq=False)
class Individuals:
    """Each row's position in ``labels``, or -1; and its own time, which binning has not moved."""

    labels: list[Any]
    codes: NDArray[np.int64]
    times: Times

    @classmethod
    def of(cls, labels: Any, times: Times, argument: str = "individuals") -> "Individuals":
        """Number the labels. ``None``, NaN and an empty string are anonymous."""
        import pandas as pd

        labels = labels.cpu().numpy() if isinstance(labels, Tensor) else labels
        column = np.asarray(pd.Series(labels).astype(object) if np.ndim(labels) == 1 else labels)
        if column.shape != times.shape:
            raise ValueError(
                f"`{argument}` has shape {list(column.shape)}, but there are {len(times)} rows. "
                "Give one label for each row, with None for an anonymous one."
            )
        codes, found = pd.factorize(pd.Series(column).mask(lambda labels: labels.isin([""])))
        names = [item.item() if isinstance(item, np.generic) else item for item in found]
        names = [item if isinstance(item, int | float | str) else str(item) for item in names]
        return cls(names, codes.astype(np.int64), times)

    def require_one_place(
        self, values: list[Tensor], argument: str = "individuals", names: Any = None
    ) -> None:
        """Raise if an individual has two different rows at one time; ``names`` are the rows'."""
        names = range(len(self.codes)) if names is None else names
        order = np.lexsort((self.times, self.codes))
        twice = (np.diff(self.codes[order]) == 0) & (np.diff(self.times[order]) == 0)
        twice &= self.codes[order[1:]] >= 0
        first, second = order[:-1][twice], order[1:][twice]
        for value in values:
            differ = ~torch.isclose(value[first], value[second], 0, 0, equal_nan=True)
            if (rows := flatten(differ).any(1).cpu().numpy()).any():
                one, other = first[rows][0], second[rows][0]
                raise ValueError(
                    f"`{argument}` puts {self.labels[self.codes[one]]!r} in two places at time "
                    f"{self.times[one]:g} (rows {names[one]} and {names[other]}). Drop one row, "
                    "or give each individual a label of its own."
                )
