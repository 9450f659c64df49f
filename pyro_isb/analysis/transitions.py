"""The table of transitions between the labels of two times, and its intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import require_choice
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.deaths import DIES, death_share
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.explanations import Explanations
from pyro_isb.analysis.fates import STRATA
from pyro_isb.analysis.labels import with_unlabelled
from pyro_isb.fitted.fitted import Fitted

KINDS = ("descendants", "ancestors", "population")

_BALANCING_STEPS = 5
_DRAWS = 75 * STRATA
_MAX_BOOTSTRAP_UNITS = 2000  # a label with more cells is pooled at random into this many groups


def transitions(
    fitted: Fitted,
    data: Any,
    label: str,
    start_time: float | None,
    end_time: float | None,
    of: str,
    intervals: bool,
    memory: Any,
    seed: int | None,
    reading: dict[str, Any],
) -> pd.DataFrame:
    """Return the table of transitions between two times' labels; see :meth:`Bridge.transitions`.

    ``of`` says which shares sum to one: each row (``"descendants"``), each column (``"ancestors"``)
    or all (``"population"``). With ``intervals``, each pair of labels gets a row with its 90%
    interval instead. ``reading`` has the options with which ``data`` is read.
    """
    require_choice(of, "of", KINDS)
    cells = Cells.read(fitted, data, label, **reading)
    flows = Flows.of(Descendants.of(cells, end_time, memory, seed), start_time, of)
    return flows.intervals(seed) if intervals else flows.table()


@dataclass(frozen=True, eq=False)
class Flows:
    """The transition table from the labels at the time ``start`` to those at ``descendants.end``.

    A flow is the expected number of descendants with one end label, summed over the cells with one
    start label. Shares are normalised flows, with a column for each end label and a last for death.

    Attributes:
        kind: Which shares sum to one: each row for ``"descendants"``, each column for
            ``"ancestors"``, or the whole table for ``"population"``.
    """

    descendants: Descendants
    start: float
    kind: str

    @classmethod
    def of(cls, descendants: Descendants, start_time: float | None, kind: str) -> "Flows":
        """Return the transitions from ``start_time``, by default the first time of the data.

        ``kind`` says which shares sum to one: each start label's (``"descendants"``), each end
        label's (``"ancestors"``), or all (``"population"``).
        """
        cells = descendants.cells
        start = cells.own_time(
            cells.times.min() if start_time is None else start_time, "start_time"
        )
        if start >= descendants.end:
            raise ValueError(
                "`start_time` must lie before `end_time`; for origins pass of='ancestors'."
            )
        return cls(descendants, start, kind)

    @property
    def times(self) -> tuple[float, float]:
        """The start time and the end time."""
        return self.start, self.descendants.end

    @cached_property
    def first(self) -> pd.Categorical:
        """The label of each cell at the start."""
        cells = self.descendants.cells
        assert cells.labels is not None
        return with_unlabelled(cells.labels[cells.at(self.start)])

    @property
    def last(self) -> pd.Categorical:
        """The labels of the cells that were observed at the end time."""
        return self.descendants.labels

    @cached_property
    def columns(self) -> pd.Index:
        """The names of the table's columns: the end labels, followed by "dies"."""
        return pd.Index([*self.last.categories[self._is_kept], DIES], dtype=object)

    def table(self) -> pd.DataFrame:
        """Return the normalised transition table, of start labels by end labels.

        A column "dies" is added if ``kind`` is ``"descendants"`` and some cells die.
        """
        table = pd.DataFrame(self.shares, self.first.categories, self.columns)
        table = table if self.shares[:, -1].any() else table.iloc[:, :-1]
        table = table.rename_axis(index=f"{self.times[0]:g}", columns=f"{self.times[1]:g}")
        return self.descendants.cells.coloured(table)

    def intervals(self, seed: int | None) -> pd.DataFrame:
        """Return each start and end label's normalised transition share, with a 90% interval.

        The columns are ``from``, ``to``, ``share``, ``low``, ``high``, and ``cells``, the number of
        cells with the start label. The intervals come from a Bayesian bootstrap of the cells, and
        include the uncertainty of the model.
        """
        rows = self.draws(np.random.default_rng(seed))
        low, high = np.stack([np.quantile(row, [0.05, 0.95], axis=0) for row in rows], 1)
        values = {
            "share": self.shares,
            "low": np.minimum(low, self.shares),
            "high": np.maximum(high, self.shares),
            "cells": np.bincount(self.first.codes)[:, None].repeat(len(self.columns), 1),
        }
        kept = slice(None if values["high"][:, -1].any() else -1)
        axes = [self.first.categories, self.columns[kept]]
        table = pd.MultiIndex.from_product(axes, names=["from", "to"]).to_frame(index=False)
        table = table.assign(**{name: part[:, kept].ravel() for name, part in values.items()})
        return self.descendants.cells.coloured(table)

    @cached_property
    def shares(self) -> np.ndarray:
        """The point estimate of the normalised transition table, ``[start labels, columns]``."""
        return self._normalised(self._totals, self._deaths)

    def draws(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield Bayesian-bootstrap draws ``[draws, columns]`` of each row of the transition table.

        The draws are divided evenly among the fit's ensemble members, each with its own quantile
        bin of the time in which a cell forgets its position within its cluster, and reweight the
        cells of both times (Rubin, 1981). Where the snapshots allow several explanations, such as
        conversion and growth, each draw takes one of them at random.
        """
        counts = np.bincount(self.last.codes)
        later_weights = random.gamma(counts, size=(_DRAWS, len(counts))) / counts
        seeds = random.integers(2**32, size=len(self.first.categories))
        changes = self._changes_by_explanation()
        explanations = random.integers(len(changes), size=_DRAWS)

        def rows() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for code, seed in enumerate(seeds):
                flows, deaths = self._bootstrap(code, later_weights, np.random.default_rng(seed))
                yield flows[:, self._is_kept], deaths

        # The rows are drawn twice, so that no array has all the draws of the whole table.
        column_sums: Any = 0 if self.kind == "descendants" else sum(flows for flows, _ in rows())
        for code, (flows, deaths) in enumerate(rows()):
            totals = flows if self.kind == "descendants" else column_sums
            totals = totals if self.kind == "ancestors" else totals.sum(1, keepdims=True)
            shares = self._with_deaths(flows / totals, deaths)
            yield (shares + changes[explanations, code]).clip(0, 1)

    def within(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the normalised transition table for a subset of the cells, such as a replicate.

        ``first`` and ``last`` are its masks over the cells at the start and at the end. The
        expected descendants of its start cells are scaled, by iterative proportional fitting, to
        the label frequencies of its end cells. A start label with no cell in the subset uses all of
        its cells, and the probabilities of death are always those of all cells.
        """
        subset = np.zeros_like(self._totals)
        np.add.at(subset, self.first.codes[first], self._by_cell[first].mean(1))
        totals = np.where(subset.any(1, keepdims=True), subset, self._totals)
        counts = np.bincount(self.last.codes)
        target = np.bincount(self.last.codes[last], minlength=len(counts)) + counts / counts.sum()
        target = target / counts * self._totals.sum(0)
        for _ in range(_BALANCING_STEPS):
            row_sums = totals.sum(1, keepdims=True)
            totals = totals * target / totals.sum(0).clip(1e-300)
            totals = totals * row_sums / totals.sum(1, keepdims=True).clip(1e-300)
        return self._normalised(totals, self._deaths)

    def _bootstrap(
        self, code: int, later_weights: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Bayesian-bootstrap draws of one start label's descendants and chance of death.

        Their shapes are ``[draws, labels]`` and ``[draws]``. The Dirichlet prior is one pseudo-cell
        that survives and has a uniform fate, so few cells give a wide interval even if they agree.

        Args:
            code: The index of the start label.
            later_weights: The bootstrap factor on each end label's cell count, ``[draws, labels]``.
        """
        counts = self._by_cell[self.first.codes == code]
        shuffled = counts[random.permutation(len(counts))]
        parts = np.array_split(shuffled, min(len(counts), _MAX_BOOTSTRAP_UNITS))
        means = np.stack([part.mean(0) for part in parts], 1)
        sizes = list(map(len, parts))
        weights = random.gamma(sizes, size=(STRATA, _DRAWS // STRATA, len(parts)))
        flows = (weights @ means).reshape(_DRAWS, -1)
        pseudo_cell = random.gamma(1 / counts.shape[2], size=flows.shape)
        deaths = np.zeros(_DRAWS)
        if self.descendants.cells.fitted.model.growth is not None:
            # A label's growth is its later share over its earlier one, and both are sampled.
            weights = weights.reshape(_DRAWS, -1)
            totals = means.sum(2).repeat(_DRAWS // STRATA, 0)
            later = (flows * later_weights).sum(1) / flows.sum(1)
            factors = (
                later * len(counts) / weights.sum(1) if self._learns_growth else np.ones(_DRAWS)
            )
            dying = death_share(factors[:, None] * totals / self._growth)
            deaths = (weights * dying).sum(1) / (weights.sum(1) + pseudo_cell.sum(1))
        return (flows + counts.mean((0, 1)).sum() * pseudo_cell) * later_weights, deaths

    def _changes_by_explanation(self) -> np.ndarray:
        """Return how the transition table would change under other explanations of the snapshots.

        Groups may change their proportions by conversion, growth or extinction. The shape is
        ``[explanations, start labels, columns]``. The first is the fit's own explanation, whose
        change is zero.
        """
        cells = self.descendants.cells
        plans = Explanations.of(cells.fitted, cells.clouds(*self.times))
        if not plans.alternatives or not set(self.times) <= plans.rows.keys():
            return np.zeros((1, *self.shares.shape))
        first, last = (
            np.eye(len(labels.categories))[labels.codes] for labels in (self.first, self.last)
        )
        counts = first[plans.rows[self.start]].sum(0)
        tables = []
        for explanation in (plans.fitted_one, *plans.alternatives):
            flows = plans.flows(first, last, explanation)
            relative = flows.sum(1) / counts.clip(1) / (flows.sum() / counts.sum())
            deaths = death_share(relative) * (counts > 0)
            tables.append(self._normalised(flows, deaths))
            if cells.fitted.model.growth is None and self.kind == "descendants":
                tables[-1][:, self._death_column] -= deaths  # none are shown without growth
        return np.array(tables) - tables[0]

    @property
    def _by_cell(self) -> np.ndarray:
        """The expected descendants ``[cells, STRATA, labels]`` of the cells at the start time.

        The middle axis runs over the fit's ensemble members.
        """
        return self.descendants.at(self.start)

    @property
    def _learns_growth(self) -> bool:
        """Whether the model has growth whose rate is learned, rather than given."""
        growth = self.descendants.cells.fitted.model.growth
        return growth is not None and growth.known is None

    @cached_property
    def _growth(self) -> float:
        """The factor by which the whole population multiplies from the start to the end."""
        return self.descendants.population_growth(self.start)

    @cached_property
    def _totals(self) -> np.ndarray:
        """The expected descendants with each end label, summed over each start label's cells."""
        totals = np.zeros((len(self.first.categories), len(self.last.categories)))
        np.add.at(totals, self.first.codes, self._by_cell.mean(1))
        return totals

    @cached_property
    def _deaths(self) -> np.ndarray:
        """The mean probability of death among the cells of each start label."""
        dying = death_share(self._by_cell.mean(1, dtype=float).sum(1) / self._growth)
        return np.bincount(self.first.codes, dying) / np.bincount(self.first.codes)

    @cached_property
    def _is_kept(self) -> np.ndarray:
        """The mask of the end labels that get a column in the table.

        All do, except that ``kind="ancestors"`` drops the labels that no descendant reaches.
        """
        return (self._totals.sum(0) > 0) | (self.kind != "ancestors")

    @property
    def _death_column(self) -> int:
        """The index of the column for deaths: the last, unless a label is itself called "dies"."""
        return self.columns.tolist().index(DIES)

    def _normalised(self, flows: np.ndarray, deaths: np.ndarray) -> np.ndarray:
        """Normalise the descendant counts ``flows`` ``[start labels, end labels]`` to shares.

        Rows sum to one in a table of descendants, columns in one of ancestors, and otherwise the
        whole table does. A last column is appended: in a table of descendants it is ``deaths``,
        each start label's probability of death, and otherwise zero.
        """
        flows = flows[:, self._is_kept]
        axis = {"descendants": 1, "ancestors": 0, "population": None}[self.kind]
        return self._with_deaths(flows / flows.sum(axis, keepdims=True).clip(1e-300), deaths)

    def _with_deaths(self, shares: np.ndarray, deaths: np.ndarray) -> np.ndarray:
        """Scale each row of ``shares`` by ``1 − deaths``, and append ``deaths`` as a column.

        In a table of ancestors or of the whole population, the deaths count as zero. If a label is
        itself called "dies", its column takes them, and the appended one is zero.
        """
        deaths = deaths[:, None] * (self.kind == "descendants")
        table = np.hstack([shares * (1 - deaths), 0 * deaths])
        table[:, self._death_column] += deaths[:, 0]
        return table
