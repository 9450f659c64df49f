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
_MAX_HELD_BACK = 500  # rows of one snapshot or end
_MAX_SCORED_TIMES = 250  # of a long series
FEWEST_TO_SPLIT = 50  # smaller snapshots are kept whole, and scored on themselves
_FEWEST_READINGS_TO_SPLIT = 500  # the same for rows behind a likelihood, which each say less
_MIN_MARGIN, _MAX_MARGIN = 0.01, 0.08  # bounds on the margin by which a score must win


@dataclass(frozen=True, eq=False)
class Score:
    """A held-back loss: the mean over times of log W2, or of a negative log density per dimension.

    Both change by ``log c`` when the errors grow ``c``-fold, so 0.01 is about one percent.

    Attributes:
        value: The loss. Lower is better.
        influence: The first-order contribution of each held-back row and each path to ``value``.
            Its norm estimates the standard error.
    """

    value: float
    influence: Tensor

    def beats(self, other: "Score", standard_errors: float) -> bool:
        """Whether this loss is below ``other`` by a margin of ``standard_errors`` standard errors.

        The standard error is that of the paired difference. The margin is clipped to between 0.01
        and 0.08, even if ``standard_errors`` is 0.
        """
        # A score from another release's checkpoint may rest on a different split of the rows.
        paired = self.influence.shape == other.influence.shape
        error = float((self.influence - other.influence).norm()) if paired else math.inf
        margin = min(max(_MIN_MARGIN, standard_errors * error), _MAX_MARGIN)
        return self.value < other.value - margin


@dataclass(frozen=True, eq=False)
class HeldBack:
    """The validation data on which a drift's paths are scored.

    Attributes:
        clouds: Pairs of a grid index and states, which are scored by the Wasserstein distance.
        snapshots: Other rows, which are scored by their predictive density.
        spread: The scale ``[*event]`` by which states are divided before distances are taken.
    """

    clouds: list[tuple[int, Tensor]]
    snapshots: list[Snapshot]
    spread: Tensor

    @property
    def indices(self) -> list[int]:
        """The grid index of each of ``clouds`` and then of each of ``snapshots``, with repeats."""
        return [index for index, _ in self.clouds] + [item.index for item in self.snapshots]

    def completed(self, problem: Problem) -> "HeldBack":
        """Return a copy with ``problem``'s learned spread and constants of the likelihoods.

        If nothing is scored at the last time, samples of its terminal distribution are added.
        """
        last, clouds = problem.grid.num_steps, self.clouds
        if last not in self.indices:
            clouds = [*clouds, (last, marginals.typical_points(problem.terminal, _MAX_HELD_BACK))]
        constants = problem.posterior.estimate.instrument
        return HeldBack(clouds, [item.given(constants) for item in self.snapshots], problem.spread)

    def score(self, paths: Tensor) -> Score:
        """Return the mean loss over the times, for states ``paths`` ``[len(indices), n, *event]``.

        Held-back states give the log of their 2-Wasserstein distance to the simulated ``x_i``, in
        units of the states' spread. Noisy observations ``y`` give the mean of
        ``−log mean_i p(y | x_i) / dim(y)``, with each log density floored at −1000. The result also
        holds each row's and path's first-order influence, for a standard error.
        """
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
    """Return the problem without the snapshots at any end whose marginal the user has given."""
    fixed = problem.given_ends
    return replace(
        problem, snapshots={k: s for k, s in problem.snapshots.items() if k not in fixed}
    )


def hold_back(problem: Problem, share: float) -> tuple[Problem, HeldBack]:
    """Return the training problem, and a held-back ``share`` of the terminal samples and snapshots.

    Observations at a given end are left out of both parts, since that end is fixed. Small snapshots
    and one individual's readings are not split: they are both trained and scored on. Tracked
    individuals are held back whole. The draw is stratified, so that clusters keep their
    proportions. At most 500 rows of a snapshot, or 500 individuals of a set of tracks, are held
    back.
    """

    def split(points: Tensor, min_size: float = FEWEST_TO_SPLIT) -> tuple[Tensor, Tensor]:
        """Return the indices of the training and of the scored ``points``.

        A stratified ``share`` of them, at most 500, is held back to be scored. Fewer than
        ``min_size`` points are all trained on, and up to 500 of them are scored too.
        """
        size = len(points)
        count = 0 if size < min_size else min(_MAX_HELD_BACK, round(share * size))
        held = draw_evenly(points, count or min(size, _MAX_HELD_BACK))
        kept = torch.ones(size, dtype=torch.bool, device=points.device)
        kept[held[:count]] = False
        return kept.nonzero()[:, 0], held

    terminal, last = problem.terminal, problem.grid.num_steps
    clouds, tracks = [], []
    held_rows = {}  # the row numbers of the held-back individuals, by set of observations
    for item in problem.tracks:
        labels = item.owners.unique()
        kept, held = split(torch.rand_like(labels, dtype=torch.float32))
        stays = torch.isin(item.owners, labels[kept])
        tracks.append(item[stays.nonzero()[:, 0]])
        held_rows[item.readings.name] = item.rows_of(
            labels[held if len(kept) < len(labels) else held[:0]]
        )
    if isinstance(terminal, Tensor):
        kept, held = split(terminal, math.inf if tracks else FEWEST_TO_SPLIT)
        clouds = [(last, terminal[held])]
        terminal = terminal[kept]
    elif last not in problem.free_ends:
        clouds = [(last, marginals.draw(terminal, _MAX_HELD_BACK))]
    training, scored_snapshots = [], []
    stride = math.ceil(len(problem.snapshots) / _MAX_SCORED_TIMES)
    for number, snapshot in enumerate(problem.all_snapshots):
        if not 0 < snapshot.index < last and snapshot.index not in problem.free_ends:
            continue
        if snapshot.pooling.one_individual and number % stride:
            training.append(snapshot)
            continue
        min_size = FEWEST_TO_SPLIT if snapshot.holds_states else _FEWEST_READINGS_TO_SPLIT
        kept, held = split(
            snapshot.rows.tensors[0], math.inf if snapshot.is_conditioned_once else min_size
        )
        if snapshot.name in held_rows:
            is_held = torch.isin(snapshot.row_numbers, held_rows[snapshot.name])
            kept = (~is_held).nonzero()[:, 0]
            held = is_held.nonzero()[:, 0] if is_held.any() else held
        training += [snapshot[kept]] if len(kept) else []
        if snapshot.states is not None:
            values = snapshot[held].rows.tensors[0]
            clouds.append((snapshot.index, values[~flatten(values).isnan().any(1)]))
        else:
            scored_snapshots.append(snapshot[held])
    reduced = replace(problem, terminal=terminal, snapshots=by_index(training), tracks=tracks)
    return reduced, HeldBack(clouds, scored_snapshots, problem.spread)
