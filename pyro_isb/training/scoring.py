"""Scoring a drift's unfiltered paths on data that training has not seen."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_evenly
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, by_index
from pyro_isb.transport.exact import transport

NUM_PATHS = 1000
_MOST_HELD = 500
_MOST_TIMES = 250  # of a long series that are scored
FEWEST_TO_SPLIT = 50  # smaller snapshots are kept whole, and scored on themselves
_FEWEST_READINGS_TO_SPLIT = 500  # through a likelihood, where each row says less
_MARGIN = (0.01, 0.08)  # the least and the most by which a score must win


@dataclass(frozen=True, eq=False)
class Score:
    """The mean, over times, of a log distance or of a negative log density per dimension.

    Both change by ``log c`` when the errors grow ``c``-fold, so 0.01 is about one percent.
    """

    value: float
    influence: Tensor  # each held-back point's and each path's share of the sampling error

    def beats(self, other: "Score", standard_errors: float) -> bool:
        """Whether this score is lower by more than that many errors of the paired difference."""
        paired = self.influence.shape == other.influence.shape  # or held back by another release
        error = float((self.influence - other.influence).norm()) if paired else math.inf
        return self.value < other.value - min(max(_MARGIN[0], standard_errors * error), _MARGIN[1])


@dataclass(frozen=True, eq=False)
class HeldBack:
    """Clouds of states by grid index, and snapshots that only a likelihood can score."""

    clouds: list[tuple[int, Tensor]]
    snapshots: list[Snapshot]
    spread: Tensor

    @property
    def indices(self) -> list[int]:
        """The grid indices at which paths are needed."""
        return [index for index, _ in self.clouds] + [item.index for item in self.snapshots]

    def completed(self, problem: Problem) -> "HeldBack":
        """Return these with the problem's spread, and with its terminal end if that was learned."""
        last, clouds = problem.grid.num_steps, self.clouds
        if last not in self.indices:
            clouds = [*clouds, (last, marginals.typical_points(problem.terminal, _MOST_HELD))]
        constants = problem.posterior.estimate.instrument
        return HeldBack(clouds, [item.given(constants) for item in self.snapshots], problem.spread)

    def score(self, paths: Tensor) -> Score:
        """Score ``paths`` ``[len(indices), n, *event]``."""
        values, influences = [], []
        for x, (_, cloud) in zip(paths, self.clouds, strict=False):
            cost, potentials = transport(flatten(x / self.spread), flatten(cloud / self.spread), 2)
            cost = max(cost, 1e-12)
            values.append(math.log(cost) / 2)
            influences += [(part - part.mean()) / (2 * cost * len(part)) for part in potentials]
        for x, snapshot in zip(paths[len(self.clouds) :], self.snapshots, strict=True):
            loss = -snapshot.log_predictive(x).double().cpu().clamp_min(-1e3) / snapshot.rows.width
            values.append(float(loss.mean()))
            influences.append((loss - loss.mean()) / len(loss))
        return Score(sum(values) / len(values), torch.cat(influences) / len(values))


def without_fixed_ends(problem: Problem) -> Problem:
    """Return the problem without its observations at a given end, which they cannot change."""
    fixed = {0, problem.grid.num_steps} - set(problem.free_ends)
    return replace(
        problem, snapshots={k: s for k, s in problem.snapshots.items() if k not in fixed}
    )


def hold_back(problem: Problem, share: float) -> tuple[Problem, HeldBack]:
    """Split off a ``share`` of the terminal samples and of every plentiful snapshot.

    Observations at a given end are left out of both parts, since that end is fixed. One
    individual's readings are never split, as each is a factor of the answer. Tracked individuals
    are held back whole. Both parts are spread evenly, so that groups keep their shares.
    """

    def split(points: Tensor, fewest: float = FEWEST_TO_SPLIT) -> tuple[Tensor, Tensor]:
        size = len(points)
        count = 0 if size < fewest else min(_MOST_HELD, round(share * size))
        held = draw_evenly(points, count or min(size, _MOST_HELD))
        kept = torch.ones(size, dtype=torch.bool, device=points.device)
        kept[held[:count]] = False
        return kept.nonzero()[:, 0], held

    terminal, last, clouds = problem.terminal, problem.grid.num_steps, []
    away, tracks = {}, []
    for item in problem.tracks:
        labels = item.owners.unique()
        kept, held = split(torch.rand_like(labels, dtype=torch.float32))
        stays = torch.isin(item.owners, labels[kept])
        tracks.append(item[stays.nonzero()[:, 0]])
        away[item.readings.name] = item.rows_of(
            labels[held if len(kept) < len(labels) else held[:0]]
        )
    if isinstance(terminal, Tensor):
        kept, held = split(terminal, math.inf if tracks else FEWEST_TO_SPLIT)
        terminal, clouds = terminal[kept], [(last, terminal[held])]
    elif last not in problem.free_ends:
        clouds = [(last, marginals.draw(terminal, _MOST_HELD))]
    training, others = [], []
    every = -(-len(problem.snapshots) // _MOST_TIMES)
    for number, snapshot in enumerate(problem.all_snapshots):
        if not 0 < snapshot.index < last and snapshot.index not in problem.free_ends:
            continue
        if snapshot.pooling.one_individual and number % every:
            training.append(snapshot)
            continue
        fewest = FEWEST_TO_SPLIT if snapshot.holds_states else _FEWEST_READINGS_TO_SPLIT
        kept, held = split(snapshot.rows.tensors[0], math.inf if snapshot.counts_once else fewest)
        if snapshot.name in away:
            gone = torch.isin(snapshot.row_numbers, away[snapshot.name])
            kept, held = (~gone).nonzero()[:, 0], gone.nonzero()[:, 0] if gone.any() else held
        training += [snapshot[kept]] if len(kept) else []
        if snapshot.states is not None:
            values = snapshot[held].rows.tensors[0]
            clouds.append((snapshot.index, values[~flatten(values).isnan().any(1)]))
        else:
            others.append(snapshot[held])
    reduced = replace(problem, terminal=terminal, snapshots=by_index(training), tracks=tracks)
    return reduced, HeldBack(clouds, others, problem.spread)
