"""The tables about labelled cells, all from one simulation of their descendants."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import flatten
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.deaths import DIES
from pyro_isb.analysis.drivers import chosen_cells, table_of_drivers
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.expression import expression
from pyro_isb.analysis.genes import Ancestry
from pyro_isb.analysis.transitions import Flows
from pyro_isb.analysis.trends import table_of_trends
from pyro_isb.fitted.requests import states_at_times
from pyro_isb.tables.annotated import is_anndata, opened

_FATES, _GENES, _TIMES = 4, 3, 41  # the largest fates that are drawn; the top genes of each
_GROWING_CELLS = 4000  # whose rates are averaged


@dataclass(frozen=True, eq=False)
class Lineage:
    """Cells with their descendants, and the ``data`` that hold their genes, if there are any.

    Attributes:
        layer: That of the genes, as for :meth:`Bridge.drivers`.
    """

    descendants: Descendants
    data: Any = None
    layer: str | None = None

    @property
    def cells(self) -> Cells:
        return self.descendants.cells

    @cached_property
    def fates(self) -> pd.DataFrame:
        """Each cell's fates, as :meth:`Bridge.annotate` writes them."""
        return self.descendants.fates()[0].rename(columns=str)

    @cached_property
    def largest_fates(self) -> list[Any]:
        """The most common labels at the end."""
        return list(pd.Series(self.descendants.labels).value_counts().index[:_FATES])

    @cached_property
    def transitions(self) -> pd.DataFrame:
        """The table from the first time to the end, as :meth:`Bridge.transitions` gives it."""
        return Flows.of(self.descendants, None, "descendants").table()

    @cached_property
    def intervals(self) -> dict[float, pd.DataFrame]:
        """The long tables of transitions, by their start: the first time, and the last but one."""
        times, seed = np.unique(self.cells.times), self.descendants.seed
        starts = dict.fromkeys(times[[0, -2]].tolist())
        return {t: Flows.of(self.descendants, t, "descendants").intervals(seed) for t in starts}

    def flows(self) -> list[pd.DataFrame]:
        """Return the population's shares from each labelled time to the next."""
        cells, whole = self.cells, self.descendants
        assert cells.labels is not None
        times = np.union1d(cells.times[~cells.labels.isna()], cells.times.min())
        tables = []
        for start, end in pairwise(times):
            own = whole if end == whole.end else Descendants.of(cells, end, None, whole.seed)
            tables.append(Flows.of(own, start, "population").table())
        return tables

    def growth(self) -> pd.DataFrame:
        """Return each label's mean rate of growth with its interval, and its share that dies.

        The means are over the cells before the end.
        """
        cells, fitted = self.cells, self.cells.fitted
        assert cells.labels is not None
        early = np.flatnonzero(cells.times < self.descendants.end)
        rows = early[:: -(-len(early) // _GROWING_CELLS)]
        placed = states_at_times(fitted.model, cells.states[rows], cells.times[rows])
        rates = fitted.growth(*placed, intervals=True).cpu().numpy()
        table = pd.DataFrame(rates.T, columns=["rate", "low", "high"])
        table[DIES] = self.fates[DIES].to_numpy()[rows] if DIES in self.fates else 0.0
        table = table.groupby(pd.Series(cells.labels[rows]), observed=True).mean().rename(index=str)
        return table if fitted.has_growth_intervals else table[["rate", DIES]]

    @cached_property
    def genes(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """All the drivers, and the trends of the largest fates' top genes."""
        cells, ancestry = self.cells, Ancestry.of(self.descendants)
        with expression(self.data, cells, self.layer) as matrix:
            drivers = table_of_drivers(ancestry, matrix, chosen_cells(cells, matrix, None))
            if drivers.empty:
                raise ValueError("No gene varies together with a fate.")
            shown = drivers[drivers["fate"].isin(self.largest_fates)]
            values = matrix.frame(shown.groupby("fate", observed=True).head(_GENES)["gene"])
        times = np.union1d(np.linspace(cells.times.min(), cells.times.max(), _TIMES), cells.times)
        trends = table_of_trends(ancestry, values, times)
        return drivers, trends[trends["fate"].isin(shown["fate"])]

    @cached_property
    def embedding(self) -> tuple[str | None, np.ndarray]:
        """The name of any UMAP or t-SNE in the data, and the cells on it or on two coordinates."""
        if is_anndata(self.data):
            with opened(self.data) as view:
                for name in (name for name in ("umap", "tsne") if f"X_{name}" in view.obsm):
                    return name, np.asarray(view.matrix("obsm", f"X_{name}"))[self.cells.index, :2]
        points = flatten(self.cells.states)[:, :2].cpu().numpy()
        return None, points if points.shape[1] == 2 else np.c_[self.cells.times, points]
