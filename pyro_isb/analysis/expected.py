"""Every cell's expected descendants at a later time, from a bounded number of paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order
from pyro_isb._support.random import draw_evenly, resolve_seed, seeded
from pyro_isb.analysis.cells import Cells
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
    """What the cells of any earlier time become, among the labels of the time ``end``."""

    cells: Cells
    end: float
    memory: Any
    seed: int

    @classmethod
    def of(cls, cells: Cells, end: float, memory: Any, seed: int | None) -> "Descendants":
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
        if time == self.end:
            own = np.eye(len(self.labels.categories), dtype=np.float32)[self.labels.codes]
            return np.broadcast_to(own[:, None], (len(own), STRATA, own.shape[1]))
        x = self._cloud(time)
        paths = self._first_paths if time == self._start else self._simulate(time)
        outcomes = paths.weights[:, None] * self._calibrated.scaled(paths.votes)
        with seeded(self.seed):
            features = basis_functions(x / self.cells.fitted.model.spread)
        return smoothed_outcomes(features, paths.cells.cpu().numpy(), outcomes.cpu().numpy())

    def of_all_cells(self) -> np.ndarray:
        """Return :meth:`at` for every row, where ``end`` is the last time."""
        shape = len(self.cells.times), STRATA, len(self.labels.categories)
        descendants = np.empty(shape, np.float32)
        for time in np.unique(self.cells.times):
            descendants[self.cells.at(time)] = self.at(time)
        return descendants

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


def expected_descendants(
    cells: Cells, memory: Any, seed: int | None
) -> tuple[np.ndarray, pd.Index]:
    """Return ``[cells, STRATA, labels]``, and the labels of the last time."""
    descendants = Descendants.of(cells, cells.times.max(), memory, seed)
    return descendants.of_all_cells(), descendants.labels.categories


def all_fates(cells: Cells, memory: Any, seed: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """Return every row's fates among the labels of the last time, and its expected descendants."""
    descendants, labels = expected_descendants(cells, memory, seed)
    counts = descendants.mean(1, dtype=float)
    total = counts.sum(1, keepdims=True)
    return pd.DataFrame(counts / total, cells.index, labels), total[:, 0]
