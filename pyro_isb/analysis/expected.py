"""Estimating every cell's expected descendants by label, within a fixed budget of paths."""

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
from pyro_isb.analysis.fates import STRATA, calibrated_on_population, simulate_endpoints
from pyro_isb.analysis.labels import Classifier, with_unlabelled
from pyro_isb.analysis.smoothing import cell_features, smoothed_outcomes

_MAX_PATHS_PER_CELL = 128
_MAX_PATHS = 2**17  # over all times
_PATHS_TO_REGRESS = 2**14  # per time, if the cells are too many to get a path in every stratum


class _Outcomes(NamedTuple):
    """The outcomes of simulated paths, equally many from each source cell and grouped by cell.

    Attributes:
        cells: The positions of the source cells among the cells of their time.
        votes: The classifier's uncalibrated label probabilities at each endpoint,
            ``[paths, labels]``.
        weights: Each path's weight under growth, ``[paths]``.
    """

    cells: Tensor
    votes: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Descendants:
    """An estimator of each cell's expected number of descendants with each label at time ``end``.

    For a cell at ``x`` that is ``E[w p(label | X_end) | x]``, where ``w`` is a path's weight under
    growth and ``p`` a classifier. Each time's paths are simulated once and cached, so all the
    tables made from one instance agree. ``memory`` overrides the fit's, unless it is ``None``.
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
        """Return an estimator of each cell's expected descendants with each label at ``end_time``.

        That is by default the data's last time, and later cells are dropped. ``memory`` is the time
        in which a cell forgets its position within its cluster, or ``None`` for the fit's.
        """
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
        """The label of each cell at the time ``end``, with "unlabelled" for missing ones."""
        assert self.cells.labels is not None
        return with_unlabelled(self.cells.labels[self.cells.at(self.end)])

    def at(self, time: float) -> np.ndarray:
        """Return the expected descendants ``[cells, STRATA, labels]`` of the cells at ``time``.

        Each stratum is one ensemble member with one quantile bin of the time in which a cell
        forgets its position within its cluster. The mean over strata is the estimate, and their
        spread is its uncertainty, with some Monte Carlo noise.
        """
        if time not in self._by_time:
            self._by_time[time] = self._estimate(time)
        return self._by_time[time]

    def population_growth(self, time: float) -> float:
        """Return the factor by which the whole population multiplies from ``time`` to the end."""
        return population_growth(self.cells.fitted, time, self.end, self.seed)

    def of_all_cells(self) -> np.ndarray:
        """Return the expected descendants ``[cells, STRATA, labels]`` of the cells of all times.

        The middle axis runs over the fit's ensemble members, and its mean is the estimate.
        """
        shape = len(self.cells.times), STRATA, len(self.labels.categories)
        descendants = np.empty(shape, np.float32)
        for time in np.unique(self.cells.times):
            descendants[self.cells.at(time)] = self.at(time)
        return descendants

    def fates(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return a table of fate probabilities, and each cell's expected number of descendants.

        The table has a row for each cell, a column for each label at the time ``end``, and a column
        "dies" if any cell has that fate. The numbers ``[cells]`` are summed over the labels.
        """
        tables = []
        numbers = np.empty(len(self.cells.times))
        for time in np.unique(self.cells.times):
            rows = self.cells.at(time)
            counts = self.at(time).mean(1, dtype=float)
            table = table_of_fates(counts, self.population_growth(time), self.labels.categories)
            tables.append(table.set_axis(rows))
            numbers[rows] = counts.sum(1)
        return pd.concat(tables).sort_index().fillna(0.0).set_axis(self.cells.index), numbers

    def _estimate(self, time: float) -> np.ndarray:
        """Compute the expected descendants ``[cells, STRATA, labels]`` of the cells at ``time``.

        The middle axis runs over the fit's ensemble members. The labels that simulated paths reach
        are smoothed by regression. A cell at the end time is its own one descendant.
        """
        if time == self.end:
            one_hot = np.eye(len(self.labels.categories), dtype=np.float32)[self.labels.codes]
            return np.broadcast_to(one_hot[:, None], (len(one_hot), STRATA, one_hot.shape[1]))
        x = self._cloud(time)
        paths = self._first_paths if time == self._start else self._simulate(time)
        outcomes = paths.weights[:, None] * self._calibrated.scaled(paths.votes)
        with seeded(self.seed):
            features = cell_features(x / self.cells.fitted.model.spread)
        return smoothed_outcomes(features, paths.cells.cpu().numpy(), outcomes.cpu().numpy())

    @property
    def _start(self) -> float:
        """The first time of the model's span."""
        return self.cells.fitted.model.time_span[0]

    def _cloud(self, time: float) -> Tensor:
        """Return the internal states of the cells at ``time``."""
        return self.cells.clouds(time, time)[time]

    @cached_property
    def _classifier(self) -> Classifier:
        """The uncalibrated nearest-neighbour classifier, built on the labelled cells at ``end``."""
        states = self.cells.states[self.cells.at(self.end)]
        return Classifier.of(self.cells.fitted, self.end, states, self.labels)

    @cached_property
    def _calibrated(self) -> Classifier:
        """The label classifier, calibrated so that simulated endpoints match the label frequencies.

        The endpoints are those of the paths from the cells at the model's start time, if these
        cells are as many as its initial samples. Otherwise they are a sample of the fitted
        population.
        """
        fitted, classifier = self.cells.fitted, self._classifier
        initial = fitted.model.initial
        if isinstance(initial, Tensor) and len(initial) == len(self.cells.at(self._start)):
            return classifier.calibrated(self._first_paths.votes, self._first_paths.weights)
        return calibrated_on_population(fitted, classifier, self.end, self.seed)

    @cached_property
    def _first_paths(self) -> _Outcomes:
        """The cached result of :meth:`_simulate` for the cells at the model's start time."""
        return self._simulate(self._start)

    def _simulate(self, time: float) -> _Outcomes:
        """Simulate paths from the cells at ``time`` until ``end``, and classify their endpoints.

        Each cell gets equally many paths under every member of the fit's ensemble if the budget
        allows. Otherwise each cell, or each of an evenly spread subsample, gets a few paths, to
        which a regression is fitted.
        """
        x = self._cloud(time)
        budget = _MAX_PATHS // max(len(np.unique(self.cells.times)) - 1, 2)
        count = min(budget // len(x), _MAX_PATHS_PER_CELL) // STRATA * STRATA
        chosen = canonical_order(x)
        if not count:
            budget = min(budget, _PATHS_TO_REGRESS)
            count = max(budget // len(x), 1)
            with seeded(self.seed):
                chosen = chosen[draw_evenly(x[chosen], min(budget, len(x)))]
        blocks = simulate_endpoints(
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
        return _Outcomes(chosen, torch.cat(votes), torch.cat(weights))
