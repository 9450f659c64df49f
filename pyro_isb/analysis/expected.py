"""Every cell's expected descendants at a later time, from a bounded number of paths."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order
from pyro_isb._support.random import draw_evenly, resolve_seed, seeded
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.deaths import population_growth, table_of_fates
from pyro_isb.analysis.fates import STRATA, arrivals, calibrated_on_population
from pyro_isb.analysis.labels import Classifier, with_unlabelled
from pyro_isb.analysis.smoothing import basis_functions, smoothed_outcomes

_PATHS_PER_CELL, _PATHS_IN_ALL = 128, 2**17  # at the most
_PATHS_TO_REGRESS = 2**14  # from the cells of one time, if only a regression uses them


class _Paths(NamedTuple):
    """Equally many paths from each of some cells, with the votes and the weights of their ends."""

    cells: Tensor
    votes: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Descendants:
    """What the cells of any earlier time become, among the labels of the time ``end``.

    Each time's paths are simulated once, so all the tables that are made from one of these agree.
    """

    cells: Cells
    end: float
    memory: Any
    seed: int
    _by_time: dict[float, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, cells: Cells, end_time: float | None, memory: Any, seed: int | None
    ) -> "Descendants":
        """Keep the cells up to the user's ``end_time``, which is by default the last time."""
        cells = cells.until(end_time)
        end = float(cells.times.max())
        assert cells.labels is not None
        if cells.labels[cells.at(end)].isna().all():
            raise ValueError(
                f"`label` is missing in every row of time {end:g}, so nothing tells what cells "
                "become. Label some of them, or ask about another time."
            )
        return cls(cells, end, memory, resolve_seed(seed))

    @cached_property
    def labels(self) -> pd.Categorical:
        """Those of the cells at ``end``."""
        assert self.cells.labels is not None
        return with_unlabelled(self.cells.labels[self.cells.at(self.end)])

    def at(self, time: float) -> np.ndarray:
        """Return the expected descendants ``[cells, STRATA, labels]`` of one time's cells.

        Their mean over the strata is the estimate. Their spread is that over the members and the
        memory, with some Monte Carlo noise.
        """
        if time not in self._by_time:
            self._by_time[time] = self._estimate(time)
        return self._by_time[time]

    def population_growth(self, time: float) -> float:
        """Return the factor by which the whole population multiplies from ``time`` to the end."""
        return population_growth(self.cells.fitted, time, self.end, self.seed)

    def of_all_cells(self) -> np.ndarray:
        """Return :meth:`at` for every row."""
        shape = len(self.cells.times), STRATA, len(self.labels.categories)
        descendants = np.empty(shape, np.float32)
        for time in np.unique(self.cells.times):
            descendants[self.cells.at(time)] = self.at(time)
        return descendants

    def fates(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return every row's fates, with any death, and its expected number of descendants."""
        tables, numbers = [], np.empty(len(self.cells.times))
        for time in np.unique(self.cells.times):
            rows, counts = self.cells.at(time), self.at(time).mean(1, dtype=float)
            table = table_of_fates(counts, self.population_growth(time), self.labels.categories)
            tables.append(table.set_axis(rows))
            numbers[rows] = counts.sum(1)
        return pd.concat(tables).sort_index().fillna(0.0).set_axis(self.cells.index), numbers

    def _estimate(self, time: float) -> np.ndarray:
        if time == self.end:
            own = np.eye(len(self.labels.categories), dtype=np.float32)[self.labels.codes]
            return np.broadcast_to(own[:, None], (len(own), STRATA, own.shape[1]))
        x = self._cloud(time)
        paths = self._first_paths if time == self._start else self._simulate(time)
        outcomes = paths.weights[:, None] * self._calibrated.scaled(paths.votes)
        with seeded(self.seed):
            features = basis_functions(x / self.cells.fitted.model.spread)
        return smoothed_outcomes(features, paths.cells.cpu().numpy(), outcomes.cpu().numpy())

    @property
    def _start(self) -> float:
        return self.cells.fitted.model.time_span[0]

    def _cloud(self, time: float) -> Tensor:
        return self.cells.clouds(time, time)[time]

    @cached_property
    def _classifier(self) -> Classifier:
        states = self.cells.states[self.cells.at(self.end)]
        return Classifier.of(self.cells.fitted, self.end, states, self.labels)

    @cached_property
    def _calibrated(self) -> Classifier:
        """The classifier under which the first cells' descendants have the labels' true shares."""
        fitted, classifier = self.cells.fitted, self._classifier
        initial = fitted.model.initial
        if isinstance(initial, Tensor) and len(initial) == len(self.cells.at(self._start)):
            return classifier.calibrated(self._first_paths.votes, self._first_paths.weights)
        return calibrated_on_population(fitted, classifier, self.end, self.seed)

    @cached_property
    def _first_paths(self) -> _Paths:
        return self._simulate(self._start)

    def _simulate(self, time: float) -> _Paths:
        """Give every cell paths in each stratum, or if the cells are too many, a sample of them."""
        x = self._cloud(time)
        budget = _PATHS_IN_ALL // max(len(np.unique(self.cells.times)) - 1, 2)
        count = min(budget // len(x), _PATHS_PER_CELL) // STRATA * STRATA
        chosen = canonical_order(x)
        if not count:
            budget = min(budget, _PATHS_TO_REGRESS)
            count = max(budget // len(x), 1)
            with seeded(self.seed):
                chosen = chosen[draw_evenly(x[chosen], min(budget, len(x)))]
        blocks = arrivals(
            self.cells.fitted,
            x[chosen],
            time,
            self.end,
            count,
            self.memory,
            self.seed,
            is_stratified=True,
        )
        votes, weights = zip(*((self._classifier.votes(y), w) for y, w in blocks), strict=True)
        return _Paths(chosen, torch.cat(votes), torch.cat(weights))
