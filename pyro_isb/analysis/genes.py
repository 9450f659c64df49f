"""What the analyses of genes share: each cell's descendants, and how the cells were sampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import expected_descendants
from pyro_isb.fitted.fitted import Fitted

_QUARTERS_APART = 2.54  # the means of a normal's first and last quarters, in standard deviations


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Cells with their ``descendants`` ``[cells, ranges of the memory, fates]``."""

    data: Any
    cells: Cells
    descendants: np.ndarray
    fates: pd.Index

    @staticmethod
    def read(fitted: Fitted, data: Any, label: str, options: dict[str, Any]) -> tuple[Any, Cells]:
        """Return the data, whose rows can then be told by position, and their cells."""
        if isinstance(data, dict):
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame) and not (
            data.index.is_unique and data.index.nlevels == 1
        ):
            data = data.reset_index(drop=not any(data.index.names))
        return data, Cells.read(fitted, data, label, **options)

    @classmethod
    def of(cls, data: Any, cells: Cells, memory: Any, seed: int | None) -> "Ancestry":
        return cls(data, cells, *expected_descendants(cells, memory, seed))

    @property
    def by_memory(self) -> np.ndarray:
        """The descendants ``[3, cells, fates]``: in all, under short memories, and under long."""
        found = self.descendants
        return np.stack([found.mean(1), found[:, 0], found[:, -1]]).astype(np.float64)

    @property
    def replicates(self) -> np.ndarray:
        """The number of each cell's replicate, which is 0 if there are none."""
        if "replicate" not in self.cells.extras:
            return np.zeros(len(self.cells.times), int)
        return pd.factorize(self.cells.extras["replicate"], use_na_sentinel=False)[0]


def margin(variance: np.ndarray, freedom: float, by_memory: np.ndarray) -> np.ndarray:
    """Return half of a 90% interval, from a sampling variance and the estimates by memory."""
    from scipy.special import stdtrit

    of_memory = stdtrit(np.inf, 0.95) * (by_memory[2] - by_memory[1]) / _QUARTERS_APART
    return np.sqrt(stdtrit(freedom, 0.95) ** 2 * variance + of_memory**2)
