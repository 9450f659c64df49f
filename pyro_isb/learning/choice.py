"""Choosing among the ready dynamics, by how they predict snapshots with no help from a bridge."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.learning.dynamics import Learner
from pyro_isb.learning.legs import Leg, Legs
from pyro_isb.learning.motion import Motion
from pyro_isb.learning.pieces import Pieces
from pyro_isb.model import marginals
from pyro_isb.model.dynamics import FAMILIES, Dynamics
from pyro_isb.model.families import Family
from pyro_isb.model.law import Law
from pyro_isb.smc.resampler import systematic_indices

UNEXPLAINED = 0.1  # the most of the change between snapshots that a family may leave
FEWEST_LEGS = {"brownian": 2, "linear": 3, "neural": 4}
STEPS = {"brownian": 0.1, "linear": 0.4, "neural": 1.0}  # shares of the budget
_TRIAL = 0.75  # of those
_BETTER = 0.8  # a larger family must leave under this share of what a smaller, inexact one does
_FEWEST_HELD = {"brownian": 0, "linear": 5, "neural": 150}  # readings of tracked individuals
_CLEAR_GAIN = 0.05  # in log density per reading
_EXACT = 2.0  # floors, by which a misfit may exceed the floor
_NEGLIGIBLE = 1e-4  # squared spreads
_POINTS, _DIRECTIONS = 1024, 32


@dataclass(frozen=True, eq=False)
class Trial:
    """A family that has been fitted, and the share of the change that it leaves unexplained."""

    family: Family
    learner: Learner
    unexplained: float
    exact: bool  # whether what it leaves is no more than sampling would


def new_family(name: str, motion: Motion, interval: float, legs: Sequence[Leg] = ()) -> Family:
    """Return a family on the scale of the states that ``motion`` knows."""
    x, problem = motion.states, motion.problem
    scales = {
        "kind": torch.tensor(FAMILIES.index(name), device=x.device),
        "centre": x.mean(0),
        "extent": 2 * x.std(0).maximum(problem.spread),
        "noise": problem.reference.diffusions(problem.grid)[0].clone(),
        "pace": x.new_tensor(0.5 / interval),
    }
    if legs:
        scales["velocity"] = (legs[-1].end.mean(0) - legs[0].start.mean(0)) / problem.grid.duration
    return Family(scales)


def steps_for(name: str, budget: int) -> int:
    """Return the gradient steps of a family's trial."""
    return math.ceil(_TRIAL * STEPS[name] * budget)


def try_families(
    names: Sequence[str],
    legs: Sequence[Leg],
    motion: Motion,
    budget: int,
    advance: Callable[[int], object],
) -> list[Trial]:
    """Fit each family with some legs held back, and score it on all. Stop at one that is exact."""
    interval, trials = motion.problem.grid.duration / len(legs), []
    held = list(range(min(len(legs) // 2, 4), len(legs), 8)) if len(legs) > 2 else []
    training = Legs([leg for k, leg in enumerate(legs) if k not in held], motion)
    compare = Comparison(legs, motion)
    for name in (name for name in names if compare.changes):
        family = new_family(name, motion, interval, legs)
        learner = Learner(Law(family, motion.states, motion.problem.grid), training, interval)
        learner.descend(training, steps_for(name, budget), advance)
        left = compare.left(learner.unknowns.at(learner.vector)[0])
        change, floor = compare.change.maximum(compare.floor), compare.floor
        shares = [compare.share(left)]
        if held:  # which are fewer, and need the dynamics where training may have had no data
            shares.append(float((left - 2 * floor)[held].sum() / change[held].sum()) / 2)
        exact = max(shares) <= UNEXPLAINED and bool((left / floor).mean() <= _EXACT)
        trials.append(Trial(family, learner, max(0.0, *shares), exact))
        if exact:
            break
    return trials


def try_on_tracks(pieces: Pieces, budget: int, advance: Callable[[int], object]) -> Trial:
    """Return the smallest family that no larger one clearly beats, on held-back individuals."""
    motion, owners = pieces.motion, pieces.owners
    labels = owners.unique()
    held = torch.isin(
        owners, labels[torch.randperm(len(labels), device=labels.device)[: len(labels) // 3]]
    )
    training, interval = replace(pieces, rows=pieces.rows[~held]), motion.problem.grid.duration / 5
    best: tuple[Trial, Tensor] | None = None
    readings = int((pieces.rows[held].diff(dim=1) > 0).sum())
    for name in (name for name in FAMILIES if readings >= _FEWEST_HELD[name]):
        family = new_family(name, motion, interval)
        learner = Learner(Law(family, motion.states, motion.problem.grid), training, interval)
        learner.descend(training, steps_for(name, budget), advance)
        scores = motion.states.new_zeros(1)
        if held.any():
            dynamics, rows = learner.unknowns.at(learner.vector)[0], pieces.rows[held]
            scores = pieces.log_densities(dynamics, rows)[rows.diff(dim=1) > 0]
        if best is not None:
            gains = scores - best[1]
            if not gains.mean() > _CLEAR_GAIN + 2 * gains.std() / len(gains) ** 0.5:
                continue
        best = Trial(family, learner, 0.0, exact=False), scores
    assert best is not None
    return best[0]


def choose(trials: Sequence[Trial]) -> Trial | None:
    """Return the smallest family that explains the data, unless a larger one does better."""
    best = None
    for trial in trials:
        goal = UNEXPLAINED if best is None else _BETTER * best.unexplained
        best = trial if trial.exact or trial.unexplained <= goal else best
    return best


class Comparison:
    """Squared sliced Wasserstein distances to the end of each leg, less what sampling gives.

    Attributes:
        floor: What sampling gives.
        change: The distance from the leg's start, as it is.
        changes: Whether any snapshot clearly differs from the first. If none does, motion and rest
            look alike.
    """

    def __init__(self, legs: Sequence[Leg], motion: Motion) -> None:
        self.motion, spread = motion, motion.problem.spread
        self.legs = [
            Leg(leg.span, leg.starts(min(len(leg.start), _POINTS)), _most(leg.end)) for leg in legs
        ]
        directions = spread.new_empty(spread.numel(), _DIRECTIONS).normal_()
        self.directions = directions / directions.norm(dim=0) / spread.reshape(-1, 1)
        self.ends = [self._quantiles(leg.end) for leg in self.legs]
        starts, ends = (
            torch.stack([self._noise(getattr(leg, side)) for leg in self.legs]).cpu()
            for side in ("start", "end")
        )
        self.floor = starts + ends + _NEGLIGIBLE
        self.change = self._distances([leg.start for leg in self.legs]) - self.floor
        overall = self._distances([self.legs[0].start] * len(legs)) / (
            starts[0] + ends + _NEGLIGIBLE
        )
        self.changes = bool(overall.max() > 2 + _EXACT)

    def left(self, dynamics: Dynamics) -> Tensor:
        """Return the distance from each leg's start, once the dynamics have moved it."""
        starts = torch.stack([marginals.draw(leg.start, _POINTS) for leg in self.legs])
        moved, growth = self.motion.move(dynamics, starts, [leg.span for leg in self.legs])
        clouds = [x[systematic_indices(w, _POINTS)] for x, w in zip(moved, growth, strict=True)]
        return self._distances(clouds) - self.floor

    def share(self, left: Tensor) -> float:
        """Return how much of the change is left, beyond what chance would explain."""
        return float((left.sum() - self.floor.norm()) / self.change.maximum(self.floor).sum())

    def _quantiles(self, cloud: Tensor) -> Tensor:
        levels = (torch.arange(256, device=cloud.device) + 0.5) / 256
        projected = flatten(cloud - self.motion.states[0]) @ self.directions
        return projected.sort(0).values[(levels * len(cloud)).long()]

    def _distances(self, clouds: Sequence[Tensor]) -> Tensor:
        pairs = zip(map(self._quantiles, clouds), self.ends, strict=True)
        return torch.stack([_typical(first - second) for first, second in pairs]).cpu()

    def _noise(self, cloud: Tensor) -> Tensor:
        """Return the distance between a cloud and its bootstrap copies."""
        rows = torch.randint(len(cloud), (4, len(cloud)), device=cloud.device)
        copies = torch.stack([self._quantiles(cloud[some]) for some in rows])
        return _typical(copies - self._quantiles(cloud))


def _typical(gaps: Tensor) -> Tensor:
    """Return the mean square of the gaps between quantiles ``[..., levels, directions]``.

    The largest few are left out, or the chance shares of distant groups would hide all else.
    """
    return gaps.square().sort(-2).values[..., : round(0.85 * gaps.shape[-2]), :].mean()


def _most(cloud: Tensor) -> Tensor:
    return marginals.draw(cloud, min(len(cloud), _POINTS))
