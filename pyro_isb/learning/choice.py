"""Choosing among the ready dynamics, by how they predict snapshots with no help from a bridge."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.dynamics import FAMILIES
from pyro_isb.learning.evidence import Evidence
from pyro_isb.learning.snapshots import Interval, SnapshotEvidence
from pyro_isb.learning.target import Target
from pyro_isb.model import marginals
from pyro_isb.model.families import Family
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.resampler import systematic_indices

UNEXPLAINED = 0.1  # the most of the change between snapshots that a family may leave
FEWEST_INTERVALS = {"brownian": 2, "linear": 3, "neural": 4}
STEPS = {"brownian": 0.1, "linear": 0.4, "neural": 1.0}  # shares of the budget
_TRIAL = 0.75  # of those
_BETTER = 0.8  # a larger family must leave under this share of what a smaller, inexact one does
_FEWEST_HELD = {"brownian": 0, "linear": 5, "neural": 150}  # readings of tracked individuals
_FEWEST_FOR_VARYING = 20  # likewise, for noise that depends on the state
_CLEAR_GAIN = 0.05  # in log density per reading
_EXACT = 2.0  # floors, by which a misfit may exceed the floor
_BY_CHANCE, _SHUFFLES = 1e-4, 48  # that a population at rest seems to change; how that is found
_BEYOND_DOUBT = 40.0  # floors, for which no shuffle is needed
_FIRST_LOOK, _HOPELESS = 60, 0.4  # the budget of a first short trial; the share that ends it
_FEWEST_STEPS = 10  # of that trial, without which even a diffusion stays near its first guess
_NEGLIGIBLE = 1e-4  # squared spreads
_POINTS, _DIRECTIONS = 1024, 32


Descend = Callable[[Family, Evidence, float, int], Target]
"""Fits a new family to the evidence, given the typical time between its data, and the steps."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A family that has been fitted, and the share of the change that it leaves unexplained."""

    name: str
    target: Target
    unexplained: float
    exact: bool  # whether what it leaves is no more than sampling would


def new_family(name: str, evidence: Evidence, interval: float) -> Family:
    """Return a family on the scale of the evidence's states."""
    x, problem = evidence.states, evidence.problem
    scales = {
        "kind": torch.tensor(FAMILIES.index(name), device=x.device),
        "centre": x.mean(0),
        "extent": 2 * x.std(0).maximum(problem.spread),
        "noise": problem.reference.diffusions(problem.grid)[0].clone(),
        "pace": x.new_tensor(0.5 / interval),
    }
    if isinstance(evidence, SnapshotEvidence):
        first, last = evidence.intervals[0].starts(_POINTS), evidence.intervals[-1].end
        duration = evidence.intervals[-1].span[1] - evidence.intervals[0].span[0]
        scales["velocity"] = (last.mean(0) - first.mean(0)) / duration
    return Family(scales)


def steps_for(name: str, budget: int) -> int:
    """Return the gradient steps of a family's trial."""
    return math.ceil(_TRIAL * STEPS[name] * budget)


def try_families(
    names: Sequence[str], evidence: SnapshotEvidence, descend: Descend, budget: int
) -> list[Trial]:
    """Fit each family with some intervals held back, and score it on all. Stop at an exact one.

    A family gets a short trial first, and its whole ``budget`` only if that leaves hope.
    """
    count, trials = len(evidence.intervals), []
    held = list(range(min(count // 2, 4), count, 8)) if count > 2 else []
    training = [item for k, item in enumerate(evidence.intervals) if k not in held]
    part, interval = replace(evidence, intervals=training), evidence.problem.grid.duration / count
    compare = Comparison(evidence)

    def trial(name: str, steps: int) -> Trial:
        target = descend(new_family(name, part, interval), part, interval, steps)
        left = compare.left(target)
        change, floor = compare.change.maximum(compare.floor), compare.floor
        shares = [compare.share(left)]
        if held:  # which are fewer, and need the dynamics where training may have had no data
            shares.append(float((left - 2 * floor)[held].sum() / change[held].sum()) / 2)
        exact = max(shares) <= UNEXPLAINED and bool((left / floor).mean() <= _EXACT)
        return Trial(name, target, max(0.0, *shares), exact)

    for name in names if compare.clearest is not None else ():
        short, whole = (
            max(math.ceil(STEPS[name] * _FIRST_LOOK), _FEWEST_STEPS),
            steps_for(name, budget),
        )
        first = trial(name, short) if 2 * short < whole and len(names) > 1 else None
        found = first if first and first.unexplained > _HOPELESS else trial(name, whole)
        # This looks far ahead, which a short trial cannot be asked to do.
        if found.unexplained <= UNEXPLAINED and not compare.beats_persistence(found.target):
            found = replace(found, unexplained=1.0, exact=False)
        trials.append(found)
        if trials[-1].exact:
            break
    return trials


def try_on_tracks(
    tracks: Tracks, evidence_of: Callable[[Tracks], Evidence], descend: Descend, budget: int
) -> Target:
    """Return the smallest family that no larger one clearly beats, on held-back individuals.

    That one is then tried with noise that depends on the state: animals rest at some places, and
    travel at others.
    """
    labels = tracks.owners.unique()
    labels = labels[torch.randperm(len(labels), device=labels.device)[: len(labels) // 3]]
    held = torch.isin(tracks.owners, labels)
    training = evidence_of(tracks[(~held).nonzero()[:, 0]])
    interval = training.problem.grid.duration / 5
    names = [name for name in FAMILIES if held.sum() - len(labels) >= _FEWEST_HELD[name]]
    families = [new_family(name, training, interval) for name in names]
    best, *larger = (
        descend(family, training, interval, steps_for(family.size, budget)) for family in families
    )
    test = evidence_of(tracks[held.nonzero()[:, 0]]) if larger else training

    def scores(target: Target) -> Tensor:
        tested = replace(target, parts=[test]).adapted(target.point, whole=True)
        assert tested is not None
        return tested.evaluate(target.point[None], labels.new_zeros(1).cpu(), terms=True)[1][0]

    def better(old: Target, new: Target) -> Target:
        gains = scores(new) - scores(old)
        return new if gains.mean() > _CLEAR_GAIN + 2 * gains.std() / len(gains) ** 0.5 else old

    best = reduce(better, larger, best)
    if held.sum() - len(labels) < _FEWEST_FOR_VARYING or not tracks.are_states:
        return best
    chosen = best.unknowns.prior.program
    assert isinstance(chosen, Family)
    varying = Family(chosen.scales | {"varying": torch.ones_like(chosen.scales["pace"])})
    return better(best, descend(varying, training, interval, steps_for(chosen.size, budget)))


def choose(trials: Sequence[Trial]) -> Trial | None:
    """Return the smallest family that explains the data, unless a larger one does better."""
    best = None
    for trial in trials:
        goal = UNEXPLAINED if best is None else _BETTER * best.unexplained
        best = trial if trial.exact or trial.unexplained <= goal else best
    return best


class Comparison:
    """Squared sliced Wasserstein distances to each interval's end, less what sampling gives.

    Attributes:
        floor: What sampling gives.
        change: The distance from the interval's start, as it is.
        clearest: The interval, from the first snapshot or from the one before, over which the
            population changes most clearly. There is none if chance explains them all, and motion
            and rest then look alike.
    """

    def __init__(self, evidence: SnapshotEvidence) -> None:
        self.evidence, spread = evidence, evidence.problem.spread
        starts = [
            i.starts(min(_POINTS, len(i.start))) for i in evidence.intervals if i.start is not None
        ]
        ends = [_most(item.end) for item in evidence.intervals]
        directions = spread.new_empty(spread.numel(), _DIRECTIONS).normal_()
        self.directions = directions / directions.norm(dim=0) / spread.reshape(-1, 1)
        self.ends = list(map(self._quantiles, ends))
        before, after = (torch.stack(list(map(self._noise, side))).cpu() for side in (starts, ends))
        self.floor = before + after + _NEGLIGIBLE
        self.change = self._distances(starts) - self.floor
        self.clearest = self._clearest(starts, ends, before, after)

    def _clearest(
        self, starts: list[Tensor], ends: list[Tensor], before: Tensor, after: Tensor
    ) -> Interval | None:
        """Find the largest change in floors, from the clouds and their own sampling noises."""
        intervals, options = self.evidence.intervals, []
        grows = any(item.log_masses is not None for item in intervals)
        for last in range(len(ends)):
            for first in {last} if grows else {0, last}:
                clouds = [starts[first]]
                if grows:  # snapshots that stay alike say nothing under growth either
                    clouds.append(replace(intervals[first], log_masses=None).starts(len(clouds[0])))
                distances = [float(_typical(self._quantiles(x) - self.ends[last])) for x in clouds]
                floors = min(distances) / float(before[first] + after[last] + _NEGLIGIBLE)
                options.append((floors, first, last, clouds[distances.index(min(distances))]))
        floors, first, last, cloud = max(options, key=lambda option: option[0])
        if floors < _BEYOND_DOUBT and self._chance(cloud, ends[last]) * len(options) > _BY_CHANCE:
            return None
        span = intervals[first].span[0], intervals[last].span[1]
        return replace(intervals[first], span=span, end=intervals[last].end)

    def beats_persistence(self, target: Target) -> bool:
        """Whether the dynamics foretell the clearest change far better than "nothing changes"."""
        assert self.clearest is not None
        end = self._quantiles(_most(self.clearest.end))
        clouds = self._moved(target, [self.clearest])[0], self.clearest.starts(_POINTS)
        moved, resting = (_typical(self._quantiles(cloud) - end) for cloud in clouds)
        return bool(moved < resting / 2)

    def left(self, target: Target) -> Tensor:
        """Return the distance from each interval's start, once the dynamics have moved it."""
        return self._distances(self._moved(target, self.evidence.intervals)) - self.floor

    def _moved(self, target: Target, intervals: Sequence[Interval]) -> list[Tensor]:
        solver = target.with_solver(target.point[None], rough=True).solver
        starts = torch.stack([item.starts(_POINTS) for item in intervals], 1)
        moved, growth = self.evidence.move(target.at(target.point), solver, starts, intervals)
        pairs = zip(moved.unbind(1), growth.T, strict=True)
        return [x[systematic_indices(log_weights, _POINTS)] for x, log_weights in pairs]

    def _chance(self, first: Tensor, last: Tensor) -> float:
        """Return the chance that two samples of one population would differ so much.

        It comes from a scaled χ² distribution with the moments of the distances between shuffles.
        """
        both = torch.cat([first, last])
        orders = [torch.randperm(len(both), device=both.device) for _ in range(_SHUFFLES)]
        pairs = [(first, last), *(both[order].tensor_split([len(first)]) for order in orders)]
        found, *others = (_typical(self._quantiles(a) - self._quantiles(b)) for a, b in pairs)
        variance, mean = torch.var_mean(torch.stack(others).double())
        rate = mean / variance.clamp_min(1e-300)
        return float(
            torch.special.gammaincc(
                mean * rate, (found - _NEGLIGIBLE).clamp_min(0) * rate
            ).nan_to_num(1.0)
        )

    def share(self, left: Tensor) -> float:
        """Return how much of the change is left, beyond what chance would explain."""
        return float((left.sum() - self.floor.norm()) / self.change.maximum(self.floor).sum())

    def _quantiles(self, cloud: Tensor) -> Tensor:
        levels = (torch.arange(256, device=cloud.device) + 0.5) / 256
        projected = flatten(cloud - self.evidence.states[0]) @ self.directions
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
