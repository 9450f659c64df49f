"""Model selection among the built-in families of dynamics: Brownian, linear and neural.

Each family is scored on how well its SDE alone, with no bridge, predicts snapshots or tracks.
"""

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

UNEXPLAINED = 0.1  # the largest fraction of the change between snapshots that a family may miss
FEWEST_INTERVALS = {"brownian": 2, "linear": 3, "neural": 4}
STEPS = {"brownian": 0.1, "linear": 0.4, "neural": 1.0}  # fractions of the gradient steps' budget
_TRIAL_FRACTION = 0.75  # the fraction of a family's steps that its trial takes
_REQUIRED_RATIO = 0.8  # a larger family must cut the unexplained fraction by this factor
_MIN_HELD_OUT = {"brownian": 0, "linear": 5, "neural": 150}  # held-out transitions of tracks
_MIN_HELD_OUT_FOR_VARYING = 20  # held-out transitions needed to try a state-dependent diffusion
_MIN_GAIN = 0.05  # in held-out log-likelihood per reading
_MAX_EXACT_MISFIT = 2.0  # the largest mean ratio of misfit to sampling noise in an exact fit
_SIGNIFICANCE, _PERMUTATIONS = 1e-4, 48  # of the permutation test that the population changes
_OBVIOUS_CHANGE = 40.0  # the ratio of change to sampling noise above which that test is skipped
_PILOT_BUDGET = 60  # the budget of a short pilot fit
_MAX_PILOT_UNEXPLAINED = 0.4  # a family that misses more in its pilot fit gets no full one
_MIN_PILOT_STEPS = 10  # with fewer, even the diffusion stays near its initial value
_NEGLIGIBLE = 1e-4  # a squared distance, in units of the problem's spread
_POINTS, _DIRECTIONS = 1024, 32  # of the sliced Wasserstein distance


Descend = Callable[[Family, Evidence, float, int], Target]
"""Fits a family by gradient descent: ``(family, likelihood, typical time between data, steps)``."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A fitted family of dynamics, with the fraction of change between snapshots it misses."""

    name: str
    target: Target
    unexplained: float
    exact: bool  # whether sampling noise accounts for the remaining misfit


def new_family(name: str, evidence: Evidence, interval: float) -> Family:
    """Return the untrained family of dynamics ``name``, with priors scaled to ``evidence.states``.

    ``interval`` is the typical time between observations, which sets the scale of the drift's
    rates.
    """
    x = evidence.states
    problem = evidence.problem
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
    """Return how many of ``budget`` gradient steps the trial fit of family ``name`` takes."""
    return math.ceil(_TRIAL_FRACTION * STEPS[name] * budget)


def try_families(
    names: Sequence[str], evidence: SnapshotEvidence, descend: Descend, budget: int
) -> list[Trial]:
    """Fit the named families of dynamics in turn, and score how well each predicts the snapshots.

    ``descend`` fits one family, in a fraction of ``budget`` gradient steps. Some intervals between
    snapshots are held out of the fit, and all are scored. A family that does badly in a short pilot
    fit gets no full one. The search stops at the first family that fits to within sampling noise. A
    family that does not halve the error of predicting no change gets the worst score. The list is
    empty if the snapshots do not differ significantly.
    """
    count = len(evidence.intervals)
    held_out = list(range(min(count // 2, 4), count, 8)) if count > 2 else []
    training = [item for k, item in enumerate(evidence.intervals) if k not in held_out]
    part = replace(evidence, intervals=training)
    interval = evidence.problem.grid.duration / count
    comparison = Comparison(evidence)

    def trial(name: str, steps: int) -> Trial:
        target = descend(new_family(name, part, interval), part, interval, steps)
        misfits = comparison.misfits(target)
        change, floor = comparison.change.maximum(comparison.floor), comparison.floor
        fractions = [comparison.unexplained(misfits)]
        if held_out:  # judged leniently: they are few, and may lie where the training data do not
            excess = (misfits - 2 * floor)[held_out].sum()
            fractions.append(float(excess / change[held_out].sum()) / 2)
        is_within_noise = bool((misfits / floor).mean() <= _MAX_EXACT_MISFIT)
        exact = max(fractions) <= UNEXPLAINED and is_within_noise
        return Trial(name, target, max(0.0, *fractions), exact)

    trials = []
    for name in names if comparison.clearest is not None else ():
        pilot_steps = max(math.ceil(STEPS[name] * _PILOT_BUDGET), _MIN_PILOT_STEPS)
        full_steps = steps_for(name, budget)
        has_pilot = 2 * pilot_steps < full_steps and len(names) > 1
        outcome = trial(name, pilot_steps) if has_pilot else None
        if outcome is None or not outcome.unexplained > _MAX_PILOT_UNEXPLAINED:
            outcome = trial(name, full_steps)
        # This may predict across many intervals, so it is asked only of a fit that is good so far.
        if outcome.unexplained <= UNEXPLAINED and not comparison.beats_persistence(outcome.target):
            outcome = replace(outcome, unexplained=1.0, exact=False)
        trials.append(outcome)
        if trials[-1].exact:
            break
    return trials


def try_on_tracks(
    tracks: Tracks, evidence_of: Callable[[Tracks], Evidence], descend: Descend, budget: int
) -> Target:
    """Select a family of dynamics by the log-likelihood of a held-out third of the tracks.

    A larger family wins only if its mean gain per reading exceeds a margin plus two standard
    errors. Only families for which enough transitions are held out compete. If the rows are exact
    states and enough are held out, the winner is also tried with a state-dependent diffusion.
    Return the winner's posterior density, fitted to the training tracks. ``evidence_of`` builds the
    likelihood of tracks, and ``descend`` fits one family in a fraction of ``budget`` gradient
    steps.
    """
    labels = tracks.owners.unique()
    labels = labels[torch.randperm(len(labels), device=labels.device)[: len(labels) // 3]]
    is_held_out = torch.isin(tracks.owners, labels)
    training = evidence_of(tracks[(~is_held_out).nonzero()[:, 0]])
    interval = training.problem.grid.duration / 5
    names = [name for name in FAMILIES if is_held_out.sum() - len(labels) >= _MIN_HELD_OUT[name]]
    families = [new_family(name, training, interval) for name in names]
    best, *larger = (
        descend(family, training, interval, steps_for(family.size, budget)) for family in families
    )
    test = evidence_of(tracks[is_held_out.nonzero()[:, 0]]) if larger else training

    def scores(target: Target) -> Tensor:
        tested = replace(target, parts=[test]).adapted(target.point, whole=True)
        assert tested is not None
        return tested.evaluate(target.point[None], labels.new_zeros(1).cpu(), terms=True)[1][0]

    def better(old: Target, new: Target) -> Target:
        gains = scores(new) - scores(old)
        return new if gains.mean() > _MIN_GAIN + 2 * gains.std() / len(gains) ** 0.5 else old

    best = reduce(better, larger, best)
    if is_held_out.sum() - len(labels) < _MIN_HELD_OUT_FOR_VARYING or not tracks.are_states:
        return best
    chosen = best.unknowns.prior.program
    assert isinstance(chosen, Family)
    varying = Family(chosen.scales | {"varying": torch.ones_like(chosen.scales["pace"])})
    return better(best, descend(varying, training, interval, steps_for(chosen.size, budget)))


def choose(trials: Sequence[Trial]) -> Trial | None:
    """Return the best of ``trials``, which go from small families to large; ``None`` if none fits.

    A family is acceptable if it misses at most ``UNEXPLAINED`` of the change between snapshots. A
    later one replaces it only if it fits to within sampling noise, or misses clearly less.
    """
    best = None
    for trial in trials:
        threshold = UNEXPLAINED if best is None else _REQUIRED_RATIO * best.unexplained
        best = trial if trial.exact or trial.unexplained <= threshold else best
    return best


class Comparison:
    """Scores predictions of each interval's end snapshot by a squared sliced Wasserstein distance.

    Attributes:
        floor: The distance that sampling noise alone gives, by the bootstrap, ``[intervals]``.
        change: The distance between each interval's start and end snapshots, less ``floor``.
        clearest: The interval, between neighbouring snapshots or from the first to a later one,
            with the largest ratio of change to sampling noise; ``None`` if that change is not
            significant.
    """

    def __init__(self, evidence: SnapshotEvidence) -> None:
        self.evidence = evidence
        spread = evidence.problem.spread
        starts = [
            i.starts(min(_POINTS, len(i.start))) for i in evidence.intervals if i.start is not None
        ]
        ends = [_subsample(item.end) for item in evidence.intervals]
        directions = spread.new_empty(spread.numel(), _DIRECTIONS).normal_()
        self.directions = directions / directions.norm(dim=0) / spread.reshape(-1, 1)
        self.ends = list(map(self._quantiles, ends))
        start_noise, end_noise = (
            torch.stack(list(map(self._bootstrap_distance, side))).cpu() for side in (starts, ends)
        )
        self.floor = start_noise + end_noise + _NEGLIGIBLE
        self.change = self._distances(starts) - self.floor
        self.clearest = self._clearest(starts, ends, start_noise, end_noise)

    def _clearest(
        self, starts: list[Tensor], ends: list[Tensor], start_noise: Tensor, end_noise: Tensor
    ) -> Interval | None:
        """Return the interval between snapshots whose change most exceeds their sampling noise.

        The candidates join neighbouring snapshots or, without growth, the first to any later one.
        Return ``None`` if a Bonferroni-corrected permutation test finds the change insignificant.
        ``starts`` and ``ends`` are each interval's clouds, and ``start_noise`` and ``end_noise``
        their distances from their own bootstrap resamples.
        """
        intervals, options = self.evidence.intervals, []
        grows = any(item.log_masses is not None for item in intervals)
        for last in range(len(ends)):
            for first in {last} if grows else {0, last}:
                clouds = [starts[first]]
                if grows:  # a change must show both with and without the growth weights
                    clouds.append(replace(intervals[first], log_masses=None).starts(len(clouds[0])))
                gaps = (self._quantiles(x) - self.ends[last] for x in clouds)
                distances = [float(_trimmed_mean_square(gap)) for gap in gaps]
                noise = float(start_noise[first] + end_noise[last] + _NEGLIGIBLE)
                nearest = clouds[distances.index(min(distances))]
                options.append((min(distances) / noise, first, last, nearest))
        signal_to_noise, first, last, cloud = max(options, key=lambda option: option[0])
        if (
            signal_to_noise < _OBVIOUS_CHANGE
            and self._p_value(cloud, ends[last]) * len(options) > _SIGNIFICANCE
        ):
            return None
        span = intervals[first].span[0], intervals[last].span[1]
        return replace(intervals[first], span=span, end=intervals[last].end)

    def beats_persistence(self, target: Target) -> bool:
        """Whether the fitted dynamics halve the error of predicting that the population stays put.

        The errors are squared sliced Wasserstein distances, trimmed by 15%, on the interval between
        snapshots whose change most exceeds sampling noise.
        """
        assert self.clearest is not None
        end = self._quantiles(_subsample(self.clearest.end))
        clouds = self._propagated(target, [self.clearest])[0], self.clearest.starts(_POINTS)
        model_error, baseline_error = (
            _trimmed_mean_square(self._quantiles(cloud) - end) for cloud in clouds
        )
        return bool(model_error < baseline_error / 2)

    def misfits(self, target: Target) -> Tensor:
        """Return how far each interval's predicted end snapshot is from the observed one.

        The prediction is the start snapshot, simulated under the dynamics at ``target.point``. The
        distance is the squared sliced Wasserstein distance, trimmed by 15%, less its value under
        sampling noise.
        """
        return self._distances(self._propagated(target, self.evidence.intervals)) - self.floor

    def _propagated(self, target: Target, intervals: Sequence[Interval]) -> list[Tensor]:
        """Simulate each interval's start cloud to its end time, and resample it by any growth."""
        solver = target.with_solver(target.point[None], rough=True).solver
        starts = torch.stack([item.starts(_POINTS) for item in intervals], 1)
        moved, growth = self.evidence.move(target.at(target.point), solver, starts, intervals)
        pairs = zip(moved.unbind(1), growth.T, strict=True)
        return [x[systematic_indices(log_weights, _POINTS)] for x, log_weights in pairs]

    def _p_value(self, first: Tensor, last: Tensor) -> float:
        """Return the p-value of a permutation test that two clouds come from the same distribution.

        The statistic is their trimmed squared sliced Wasserstein distance. Its null distribution is
        a gamma distribution, matched to the mean and variance of the permuted distances.
        """
        both = torch.cat([first, last])
        orders = [torch.randperm(len(both), device=both.device) for _ in range(_PERMUTATIONS)]
        pairs = [(first, last), *(both[order].tensor_split([len(first)]) for order in orders)]
        observed, *permuted = (
            _trimmed_mean_square(self._quantiles(a) - self._quantiles(b)) for a, b in pairs
        )
        variance, mean = torch.var_mean(torch.stack(permuted).double())
        rate = mean / variance.clamp_min(1e-300)
        excess = (observed - _NEGLIGIBLE).clamp_min(0)
        return float(torch.special.gammaincc(mean * rate, excess * rate).nan_to_num(1.0))

    def unexplained(self, misfits: Tensor) -> float:
        """Return the fraction of the change between snapshots that remains as ``misfits``.

        It is ``(Σ misfits - |floor|) / Σ max(change, floor)``, summed over intervals. ``floor`` is
        the distance that sampling noise alone gives, ``change`` the distance between an interval's
        two snapshots beyond that, and ``|·|`` the Euclidean norm.
        """
        return float((misfits.sum() - self.floor.norm()) / self.change.maximum(self.floor).sum())

    def _quantiles(self, cloud: Tensor) -> Tensor:
        """Return 256 quantiles of a cloud's projections on k fixed random directions, ``[256, k]``.

        The cloud is first shifted by a fixed state, and divided by the problem's spread.
        """
        levels = (torch.arange(256, device=cloud.device) + 0.5) / 256
        projected = flatten(cloud - self.evidence.states[0]) @ self.directions
        return projected.sort(0).values[(levels * len(cloud)).long()]

    def _distances(self, clouds: Sequence[Tensor]) -> Tensor:
        """Return the distance of each ``clouds[k]`` from the snapshot that ends interval k.

        It is the squared sliced Wasserstein distance, in units of the problem's spread, with the
        largest 15% of the quantile gaps in each direction dropped.
        """
        pairs = zip(map(self._quantiles, clouds), self.ends, strict=True)
        return torch.stack([_trimmed_mean_square(first - second) for first, second in pairs]).cpu()

    def _bootstrap_distance(self, cloud: Tensor) -> Tensor:
        """Estimate a cloud's sampling noise, as its mean distance from four bootstrap resamples.

        It is the squared sliced Wasserstein distance, with the largest 15% of the gaps dropped.
        """
        rows = torch.randint(len(cloud), (4, len(cloud)), device=cloud.device)
        copies = torch.stack([self._quantiles(cloud[some]) for some in rows])
        return _trimmed_mean_square(copies - self._quantiles(cloud))


def _trimmed_mean_square(gaps: Tensor) -> Tensor:
    """Return the trimmed mean square of differences of quantiles ``[..., levels, directions]``.

    This scalar is a robust squared sliced Wasserstein distance, averaged over any leading
    dimensions. The largest 15% in each direction are dropped, or sampling noise in the proportions
    of distant clusters would dominate it.
    """
    return gaps.square().sort(-2).values[..., : round(0.85 * gaps.shape[-2]), :].mean()


def _subsample(cloud: Tensor) -> Tensor:
    """Return a random subset of at most ``_POINTS`` points of the cloud."""
    return marginals.draw(cloud, min(len(cloud), _POINTS))
