"""Which label becomes which, and how sure that is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times, as_times, require_choice
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.explanations import Explanations
from pyro_isb.analysis.fates import STRATA
from pyro_isb.analysis.labels import with_unlabelled
from pyro_isb.fitted.fitted import Fitted

KINDS = ("descendants", "ancestors", "population")
DIES, NEARLY_NONE = "dies", 0.1  # the fate of a cell with fewer expected descendants than this

_AXES: dict[str, Any] = {"descendants": -1, "ancestors": -2, "population": (-2, -1)}
_BALANCING_STEPS = 5
_DRAWS = 75 * STRATA
_MOST_CELLS = 2000  # of one label that are drawn one by one; more are joined at random


def transitions(
    fitted: Fitted,
    data: Any,
    *,
    label: str,
    start_time: float | None = None,
    end_time: float | None = None,
    of: str = "descendants",
    intervals: bool = False,
    memory: Any = None,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Do the work of :meth:`Bridge.transitions`, which describes the arguments."""
    require_choice(of, "of", KINDS)
    flows = Flows.between(
        Cells.read(fitted, data, label, **options), start_time, end_time, memory, seed
    )
    if not intervals:
        return flows.table(of)
    table = flows.table(of).rename_axis(index="from", columns="to")
    low, high = np.quantile(flows.draws(of, np.random.default_rng(seed)), [0.05, 0.95], axis=0)
    bounds = {"low": np.minimum(low, table.to_numpy()), "high": np.maximum(high, table.to_numpy())}
    long = pd.MultiIndex.from_product(table.axes).to_frame(index=False)
    bounds = {"share": table.to_numpy(), **bounds}
    long = long.assign(**{name: values.ravel() for name, values in bounds.items()})
    return long.assign(cells=np.repeat(flows.cells, table.shape[1]))


@dataclass(frozen=True, eq=False)
class Flows:
    """The expected descendants ``[cells, strata, labels]`` of each cell of one time, at another."""

    times: tuple[float, float]
    descendants: np.ndarray
    first: pd.Categorical
    last: pd.Categorical
    cells_read: Cells

    @classmethod
    def between(
        cls, cells: Cells, start: float | None, end: float | None, memory: Any, seed: int | None
    ) -> "Flows":
        assert cells.labels is not None
        known = np.unique(cells.times)
        start = _among(known, known[0] if start is None else start, "start_time")
        end = _among(known, known[-1] if end is None else end, "end_time")
        if start >= end:
            raise ValueError(
                "`start_time` must lie before `end_time`; for origins pass of='ancestors'."
            )
        descendants = Descendants.of(cells, end, memory, seed)
        first = with_unlabelled(cells.labels[cells.at(start)])
        return cls((start, end), descendants.at(start), first, descendants.labels, cells)

    @property
    def cells(self) -> np.ndarray:
        """How many there are of each first label."""
        return np.bincount(self.first.codes)

    def table(self, of: str) -> pd.DataFrame:
        """Return the shares."""
        columns = [*self.last.categories, DIES][: len(self.last.categories) + self._dying(of).any()]
        shares = self._shares(self._totals, of)
        table = pd.DataFrame(
            shares, self.first.categories, np.array(columns, object)[self._kept(of)]
        )
        return table.rename_axis(index=f"{self.times[0]:g}", columns=f"{self.times[1]:g}")

    def draws(self, of: str, random: np.random.Generator) -> np.ndarray:
        """Return tables ``[draws, ...]`` by the Bayesian bootstrap, in each stratum of the paths.

        Each first label also gets one imagined cell, whose fate is open. So few cells give a wide
        interval, even if they agree. Half of the tables are moved to the other explanation of any
        change that could be growth as well as conversion.
        """
        totals, size = [], self.descendants.shape[2]
        for code in range(len(self.first.categories)):
            own = self.descendants[self.first.codes == code]
            parts = np.array_split(own[random.permutation(len(own))], min(len(own), _MOST_CELLS))
            shape = STRATA, _DRAWS // STRATA
            weights = random.gamma([len(part) for part in parts], size=(*shape, len(parts)))
            found = weights @ np.stack([part.mean(0) for part in parts], 1)
            totals.append(
                found + own.mean(1).sum() / len(own) * random.gamma(1 / size, size=(*shape, size))
            )
        flows, later = np.stack(totals, 2).reshape(_DRAWS, -1, size), np.bincount(self.last.codes)
        shares = self._shares(flows * random.gamma(later, size=(_DRAWS, 1, size)) / later, of)
        is_other = random.random((_DRAWS, 1, 1)) < 0.5
        return (shares + is_other * self._change_if_explained_otherwise(of)).clip(0, 1)

    def _change_if_explained_otherwise(self, of: str) -> Any:
        """Return what the other of growth and conversion would add to the table."""
        fitted = self.cells_read.fitted
        found = Explanations.of(fitted, self.cells_read.clouds(*self.times))
        if not found.may_differ or not set(self.times) <= found.rows.keys():
            return 0.0
        first, last = (np.eye(len(own.categories))[own.codes] for own in (self.first, self.last))
        counts, tables = first[found.rows[self.times[0]]].sum(0)[:, None], {}
        for grows in (True, False):
            flows = found.flows(first, last, grows=grows)[:, self._kept(of)]
            dying = (flows.sum(1, keepdims=True) < NEARLY_NONE * counts) & (of == "descendants")
            shares = flows / flows.sum(_AXES[of], keepdims=True).clip(1e-300) * ~dying
            tables[grows] = np.hstack([shares, dying]) if self._dying(of).any() else shares
        has_grown = fitted.model.growth is not None and fitted.model.growth.known is None
        return tables[not has_grown] - tables[has_grown]

    def within(self, first: np.ndarray, last: np.ndarray, of: str) -> np.ndarray:
        """Return the shares as some of the cells show them: those flagged at each of the times.

        A first label with none of its cells among them keeps all, as a shared start does.
        """
        own = np.zeros_like(self._totals)
        np.add.at(own, self.first.codes[first], self.descendants[first].mean(1))
        totals = np.where(own.any(1, keepdims=True), own, self._totals)
        size, later = totals.shape[1], np.bincount(self.last.codes)
        wanted = np.bincount(self.last.codes[last], minlength=size) + later / later.sum()
        wanted = wanted / later * self._totals.sum(0)
        for _ in range(_BALANCING_STEPS):  # so that both times have those cells' shares of labels
            rows = totals.sum(1, keepdims=True)
            totals = totals * wanted / totals.sum(0).clip(1e-300)
            totals = totals * rows / totals.sum(1, keepdims=True).clip(1e-300)
        return self._shares(totals, of)

    @property
    def _totals(self) -> np.ndarray:
        totals = np.zeros((len(self.first.categories), self.descendants.shape[2]))
        np.add.at(totals, self.first.codes, self.descendants.mean(1))
        return totals

    def _dying(self, of: str) -> np.ndarray:
        return (self._totals.sum(1) < NEARLY_NONE * self.cells) & (of == "descendants")

    def _kept(self, of: str) -> Any:
        """Return the columns: a label that no path reaches has no ancestors."""
        return self._totals.sum(0) > 0 if of == "ancestors" else slice(None)

    def _shares(self, flows: np.ndarray, of: str) -> np.ndarray:
        flows, dying = flows[..., self._kept(of)], self._dying(of)[:, None]
        if dying.any():
            flows = np.concatenate([flows * ~dying, dying + 0 * flows[..., :1]], -1)
        return flows / flows.sum(_AXES[of], keepdims=True)


def _among(known: Times, time: Any, name: str) -> float:
    found = known[np.abs(known - as_times(time, name)[0]).argmin()]
    if abs(found - float(time)) > 1e-6 * np.ptp(known):
        raise ValueError(f"`{name}` is {time}, but the data have the times {known[:20].tolist()}.")
    return float(found)
