"""What ``drivers`` and ``trends`` share: the cells' expected descendants, and 90% intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.fitted.fitted import Fitted

_MODES = 4  # principal components of the variation between strata


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Cells of all times, each with its expected number of descendants in each fate.

    Attributes:
        descendants: ``[cells, strata, fates]``. A stratum is one ensemble member with one quantile
            bin of the memory.
        fates: The names of the fates, which are the labels at the end time.
    """

    cells: Cells
    descendants: np.ndarray
    fates: pd.Index

    @staticmethod
    def read(fitted: Fitted, data: Any, label: str, reading: dict[str, Any]) -> tuple[Any, Cells]:
        """Read labelled cells from ``data``, with the reader options ``reading``.

        Return the data, with a unique flat index if they are a table, and the cells.
        """
        if isinstance(data, dict):
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame) and not (
            data.index.is_unique and data.index.nlevels == 1
        ):
            data = data.reset_index(drop=not any(data.index.names))
        return data, Cells.read(fitted, data, label, **reading)

    @classmethod
    def of(cls, descendants: Descendants) -> "Ancestry":
        """Collect every cell's expected descendants by fate from the estimator ``descendants``."""
        return cls(descendants.cells, descendants.of_all_cells(), descendants.labels.categories)

    @cached_property
    def variants(self) -> np.ndarray:
        """The expected descendants and four perturbations of them, ``[5, cells, fates]``.

        The first is the mean over the fit's ensemble members, each simulated with its own quantile
        bin of the time in which a cell forgets its position within its cluster. Each other adds one
        standard deviation along a leading principal component of the variation between members.
        Recomputing a statistic on them propagates that uncertainty of the model.
        """
        mean = self.descendants.mean(1, dtype=np.float64)
        deviations = (self.descendants - mean[:, None].astype(np.float32)).transpose(1, 0, 2)
        flat = deviations.reshape(len(deviations), -1)
        eigenvectors = np.linalg.eigh(flat @ flat.T)[1][:, -_MODES:]
        modes = eigenvectors.T @ flat / np.sqrt(len(flat) - 1)
        return np.stack([mean, *(mean + modes.reshape(-1, *mean.shape)).clip(mean / 100)])

    @property
    def replicates(self) -> np.ndarray:
        """The index of each cell's experimental replicate; all zero if the data name none."""
        if "replicate" not in self.cells.extras:
            return np.zeros(len(self.cells.times), int)
        return pd.factorize(self.cells.extras["replicate"], use_na_sentinel=False)[0]


def interval_half_width(variance: np.ndarray, dof: float, by_variant: np.ndarray) -> np.ndarray:
    """Return the half-width of a 90% interval that combines sampling and model uncertainty.

    It is ``√(t² variance + z² Σ_k (θ_k − θ_0)²)``, where ``t`` and ``z`` are the 95% quantiles of
    Student's t and of the standard normal.

    Args:
        variance: The estimate's sampling variance.
        dof: The degrees of freedom of ``t``.
        by_variant: The estimate ``θ_0``, then its values ``θ_k`` under perturbations of the model
            by one standard deviation each, as in :attr:`Ancestry.variants`.
    """
    from scipy.special import stdtrit

    between_fits = np.square(by_variant[1:] - by_variant[0]).sum(0)
    return np.sqrt(stdtrit(dof, 0.95) ** 2 * variance + stdtrit(np.inf, 0.95) ** 2 * between_fits)
