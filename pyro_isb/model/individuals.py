"""The assignment of observed rows to labelled individuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten


@dataclass(frozen=True, eq=False)
class Individuals:
    """The individual to which each observed row belongs.

    Attributes:
        labels: The distinct identifiers of the individuals.
        codes: Each row's index into ``labels``, or -1 if it is unlabelled.
        times: Each row's exact time, before any binning.
    """

    labels: list[Any]
    codes: NDArray[np.int64]
    times: Times

    @classmethod
    def of(cls, labels: Any, times: Times, argument: str = "individuals") -> "Individuals":
        """Encode one identifier per row as integers, in order of first appearance.

        ``None``, NaN and an empty string mean unlabelled. ``argument`` is the name used in errors.
        """
        import pandas as pd

        labels = labels.cpu().numpy() if isinstance(labels, Tensor) else labels
        column = np.asarray(pd.Series(labels).astype(object) if np.ndim(labels) == 1 else labels)
        if column.shape != times.shape:
            raise ValueError(
                f"`{argument}` has shape {list(column.shape)}, but there are {len(times)} rows. "
                "Give one label for each row, with None for an anonymous one."
            )
        codes, distinct = pd.factorize(pd.Series(column).mask(lambda labels: labels.isin([""])))
        names = [item.item() if isinstance(item, np.generic) else item for item in distinct]
        names = [item if isinstance(item, int | float | str) else str(item) for item in names]
        return cls(names, codes.astype(np.int64), times)

    def require_one_place(
        self, values: list[Tensor], argument: str = "individuals", names: Any = None
    ) -> None:
        """Raise if an individual has two rows at one time whose values differ.

        Args:
            values: The tensors ``[rows, ...]`` to compare.
            argument: The name of the user's argument, for the error message.
            names: A name for each row, for the error message; by default its index.
        """
        names = range(len(self.codes)) if names is None else names
        order = np.lexsort((self.times, self.codes))
        is_repeat = (np.diff(self.codes[order]) == 0) & (np.diff(self.times[order]) == 0)
        is_repeat &= self.codes[order[1:]] >= 0
        first, second = order[:-1][is_repeat], order[1:][is_repeat]
        for value in values:
            differ = ~torch.isclose(value[first], value[second], 0, 0, equal_nan=True)
            if (rows := flatten(differ).any(1).cpu().numpy()).any():
                one, other = first[rows][0], second[rows][0]
                raise ValueError(
                    f"`{argument}` puts {self.labels[self.codes[one]]!r} in two places at time "
                    f"{self.times[one]:g} (rows {names[one]} and {names[other]}). Drop one row, "
                    "or give each individual a label of its own."
                )
