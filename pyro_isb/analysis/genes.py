"""What the analyses of genes share: each cell's descendants, and how the cells were sampled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.fitted.fitted import Fitted

_MODES = 4


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Cells with their expected ``descendants`` ``[cells, strata, fates]``."""

    cells: Cells
    descendants: np.ndarray
    fates: pd.Index

    @staticmethod
    def read(fitted: Fitted, data: Any, label: str, reading: dict[str, Any]) -> tuple[Any, Cells]:
        """Return the data, whose rows can then be told by position, and their cells."""
        if isinstance(data, dict):
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame) and not (
            data.index.is_unique and data.index.nlevels == 1
        ):
            data = data.reset_index(drop=not any(data.index.names))
        return data, Cells.read(fitted, data, label, **reading)

    @classmethod
    def of(cls, descendants: Descendants) -> "Ancestry":
        return cls(descendants.cells, descendants.of_all_cells(), descendants.labels.categories)

    @cached_property
    def variants(self) -> np.ndarray:
        """The descendants ``[1 + modes, cells, fates]``: the estimate, and then variants of it.

        Each variant adds one standard deviation of a principal mode in which the strata differ. So
        together they stand for the memory and for the other fits of the ensemble.
        """
        mean = self.descendants.mean(1, dtype=np.float64)
        deviations = (self.descendants - mean[:, None].astype(np.float32)).transpose(1, 0, 2)
        flat = deviations.reshape(len(deviations), -1)
        modes = np.linalg.eigh(flat @ flat.T)[1][:, -_MODES:].T @ flat / np.sqrt(len(flat) - 1)
        return np.stack([mean, *(mean + modes.reshape(-1, *mean.shape)).clip(mean / 100)])

    @property
    def replicates(self) -> np.ndarray:
        """The number of each cell's replicate, which is 0 if there are none."""
        if "replicate" not in self.cells.extras:
            return np.zeros(len(self.cells.times), int)
        return pd.factorize(self.cells.extras["replicate"], use_na_sentinel=False)[0]


def margin(variance: np.ndarray, freedom: float, by_variant: np.ndarray) -> np.ndarray:
    """Return half of a 90% interval, from a sampling variance and the estimates by variant.

    ``by_variant`` has the estimate first, as :attr:`Ancestry.variants` does.
    """
    from scipy.special import stdtrit

    between_fits = np.square(by_variant[1:] - by_variant[0]).sum(0)
    return np.sqrt(
        stdtrit(freedom, 0.95) ** 2 * variance + stdtrit(np.inf, 0.95) ** 2 * between_fits
    )
