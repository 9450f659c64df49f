"""The part of a fit that learns the constants: of which dynamics, from which view of the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from pyro_isb.equation.dynamics import FAMILIES, DynamicsProgram
from pyro_isb.learning import choice, estimation, smoothing
from pyro_isb.learning.descent import descend
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.evidence import FEWEST_PARTICLES, Evidence, new_seed
from pyro_isb.learning.filtering import FilterEvidence, TrackEvidence, as_readings
from pyro_isb.learning.laplace import laplace
from pyro_isb.learning.snapshots import Interval, SnapshotEvidence
from pyro_isb.learning.starts import Start
from pyro_isb.learning.target import Target
from pyro_isb.learning.tempering import Run
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model import marginals
from pyro_isb.model.families import Family
from pyro_isb.model.learned import Estimate
from pyro_isb.model.prior import Prior
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import by_index
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.stages import stages_by_time
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import DYNAMICS_STEPS, Settings
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.clouds import given_clouds, has_gradient
from pyro_isb.warm_start.segments import Segment

_CHOSEN_UP_TO = 64  # dimensions
# Constants, above which the default is the Laplace approximation. There are fewer for plentiful
# rows behind a likelihood, where each draw has to weigh every row against every particle.
_SAMPLED_UP_TO = {False: 32, True: 12}
_SHORT = 0.25  # of the budget, for descent on a few numbers
_EFFECT_DRAWS = 8  # for each individual, at first
_LAGS = 8  # the fewest into which tracks are cut, over the span


@dataclass(eq=False)
class Learner:
    """Learns the dynamics and the constants of one problem.

    Attributes:
        find: Returns clouds under the default dynamics, for rows that are not states.
        rough: First guesses of the clouds, if an end is free.
        series: Whether the rows are one individual's readings, whose smoothed paths are kept.
        declares_start: Whether the dynamics give the start.
        has_effects: Whether they draw anything for each individual.
        is_deterministic: Whether they have no noise.
        parameters: Those of the likelihoods that are learned too, and changed in place.
        arm: Its number, in an experiment with one posterior.
        unexplained: By each family that was tried.
        clouds: Those that the learned dynamics predict, if a filter has made them.
    """

    problem: Problem
    settings: Settings
    find: Callable[[], Clouds]
    rough: Clouds
    progress: Progress
    series: bool
    declares_start: bool
    has_effects: bool
    is_deterministic: bool
    parameters: Sequence[Tensor]
    arm: int = 0
    unexplained: dict[str, float] = field(default_factory=dict)
    clouds: Clouds = field(default_factory=dict)

    def learn(self, program: DynamicsProgram | None) -> Estimate:
        """Return the posterior under a program of the dynamics, or under the given reference."""
        return self._estimate(self.declared_target(program))

    def declared_target(self, program: DynamicsProgram | None) -> Target:
        """Return the unnormalised posterior under such a program."""
        parts = [replace(part, arm=self.arm) for part in self._evidence(declared=True)]
        return self._target(program, parts)

    def learn_family(self, name: str | None, among: Sequence[str]) -> Estimate | None:
        """Likewise for a ready family, or the best ``among`` some. Return ``None`` if none fits."""
        snapshots = self._windows.all_snapshots
        plentiful = all(item.is_distribution for item in snapshots)
        small = self.problem.example.numel() <= _CHOSEN_UP_TO
        has_constants = any(item.program.constants for item in snapshots)
        if name is None and self.problem.tracks and small:
            return self._choose_on_tracks()
        if name is None and not self.series:
            count = len(self._known_times) - 1 if plentiful and small else 0
            names = [name for name in among if count >= choice.FEWEST_INTERVALS[name]]
            # Clouds behind a likelihood are smoothed by the reference, which a network would learn.
            found = self._choose([name for name in names if self._sees_states or name != "neural"])
            if found is not None or not has_constants:
                return found
        name = name or ("brownian" if self.series else "linear")
        anonymous = plentiful and not self.problem.tracks and len(self._known_times) > 1
        if name == "brownian" and anonymous and not has_constants:
            return self._choose([name], centred=True)
        parts = self._evidence(declared=False)
        return self._estimate(
            self._target(choice.new_family(name, parts[0], self._interval), parts)
        )

    def _choose(self, names: list[str], *, centred: bool = False) -> Estimate | None:
        """With ``centred``, the mean is left to the bridge, so only the spread has to agree."""
        if not names:
            return None
        clouds, budget = self._between_clouds(centred), self.settings.dynamics_steps
        self.progress.stage("dynamics", sum(choice.steps_for(name, budget) for name in names))
        trials = choice.try_families(names, clouds, self._trial)
        self.unexplained = {trial.name: trial.unexplained for trial in trials}
        if (best := choice.choose(trials)) is None:
            return None
        parts = [clouds] if centred or self._sees_states else self._evidence(declared=False)
        return self._estimate(self._target(best.target.unknowns.prior.program, parts), best.target)

    def _choose_on_tracks(self) -> Estimate:
        tracks, budget = (
            self._spaced(max(self.problem.tracks, key=len)),
            self.settings.dynamics_steps,
        )
        self.progress.stage("dynamics", sum(choice.steps_for(name, budget) for name in FAMILIES))
        best = choice.try_on_tracks(tracks, self._of_tracks, self._trial)
        return self._estimate(
            self._target(best.unknowns.prior.program, [self._of_tracks(tracks)]), best
        )

    def _trial(self, family: Family, evidence: Evidence, interval: float) -> Target:
        """Return a new family after a short descent."""
        target = self._target(family, [evidence])
        units = target.unknowns.units(evidence.states, self.problem, interval)
        steps = choice.steps_for(family.size, self.settings.dynamics_steps)
        return descend(target, units, steps, self.progress.advance)

    def _target(self, program: DynamicsProgram | None, parts: Sequence[Evidence]) -> Target:
        start, learned = (
            None,
            self.parameters if isinstance(parts[-1], FilterEvidence | EffectsEvidence) else (),
        )
        if type(parts[-1]) is FilterEvidence:
            guesses = [self.rough[index] for index in sorted(self.rough)]
            start = Start(self.problem, guesses, parts[-1].stages, self.arm)
        states, grid = parts[0].states[:32], self.problem.grid
        unknowns = Unknowns(
            Prior(
                program,
                self.problem.all_snapshots,
                states,
                grid,
                self.problem.space,
                start,
                learned,
            )
        )
        return Target(unknowns, parts, unknowns.start)

    def _estimate(self, target: Target, trial: Target | None = None) -> Estimate:
        return self.conclude(self.sample(target, trial))

    def sample(self, target: Target, trial: Target | None = None) -> Run:
        """Find the posterior. Descent comes first where SMC from the priors cannot do it all."""
        unknowns, budget = target.unknowns, self.settings.dynamics_steps
        program, root = unknowns.prior.program, None
        plentiful = any(item.is_distribution for item in self._windows.all_snapshots)
        costly = plentiful and type(target.parts[-1]) is FilterEvidence
        # Each of many tracks needs a filter of its own, and SMC then takes minutes.
        filtered = [getattr(part, "given_effects", part) for part in target.parts]
        many_tracks = plentiful and any(
            isinstance(part, TrackEvidence) and part.particles > 1 for part in filtered
        )
        many = unknowns.sampled > _SAMPLED_UP_TO[costly] or unknowns.has_network or many_tracks
        ready = isinstance(program, Family) and not self.series
        if ready or unknowns.prior.parameters or unknowns.sampled > _SAMPLED_UP_TO[False]:
            share, rate = 1.5 if unknowns.has_network else _SHORT, 1.0
            if trial is not None and isinstance(program, Family):
                point = unknowns.carried_over(trial.unknowns, trial.point)
                target, share, rate = replace(target, point=point), choice.STEPS[program.size], 0.7
            units = unknowns.units(target.parts[0].states, self.problem, self._interval)
            self.progress.stage("dynamics", math.ceil(share * budget))
            target = descend(target, units, math.ceil(share * budget), self.progress.advance, rate)
            target, root, _ = laplace(target, target.point[None, : len(unknowns.widths)], units)
        self.progress.stage("posterior", None)
        method, effort = (
            self.settings.posterior or ("laplace" if many else "smc"),
            budget / DYNAMICS_STEPS,
        )
        run = estimation.find_posterior(
            target, root, method, plentiful, effort, self.progress.advance
        )
        self.progress.close()
        unknowns.prior.parameters.assign(unknowns.split(target.point)[1])
        return run

    def conclude(self, run: Run) -> Estimate:
        """Return the estimate, with the states that these data have under it."""
        (estimate, vectors, best), target = (
            estimation.estimate_of(run, self.arm),
            run.target.of_arm(self.arm),
        )
        estimate = replace(estimate, **smoothing.effects_of_tracks(target, vectors))
        if self.series:
            estimate.states["paths"] = smoothing.smoothed_paths(target, vectors)
        elif type(target.parts[-1]) is FilterEvidence and not self.problem.tracks:
            self.clouds = smoothing.predicted_clouds(target, best, self._known_times)
        program = target.unknowns.prior.program
        return replace(estimate, family=program.scales if isinstance(program, Family) else {})

    def _evidence(self, *, declared: bool) -> list[Evidence]:
        """Return that of each set of tracks, and then that of the anonymous rows."""
        problem = self.problem
        parts = [self._of_tracks(t if declared else self._spaced(t)) for t in problem.tracks]
        parts = list(map(self._over_effects, parts)) if self.has_effects else parts
        if not parts:
            return [self.of_anonymous(declared)]
        labelled = {tracks.readings.name: tracks.row_numbers for tracks in problem.tracks}
        rest = [
            item[~torch.isin(item.row_numbers, labelled.get(item.name, item.row_numbers[:0]))]
            for item in self._windows.all_snapshots
        ]
        if rest := [item for item in rest if item.is_distribution]:
            anonymous = replace(problem, snapshots=by_index(rest), tracks=())
            parts.append(replace(self, problem=anonymous).of_anonymous(declared))
        return parts

    def _of_tracks(self, tracks: Tracks) -> Evidence:
        if tracks.are_states:
            states = marginals.draw(tracks.readings.rows.tensors[0], 256)
            return TransitionEvidence.of(tracks, problem=self.problem, states=states)
        population = None if self.declares_start else self._states
        fields: Any = {"problem": self.problem, "states": self._states, "seed": new_seed()}
        particles = (
            1 if self.is_deterministic else FEWEST_PARTICLES
        )  # which serves from a known state
        return TrackEvidence.of(tracks, population, particles=particles, **fields)

    def _over_effects(self, tracks: Any) -> Evidence:
        """Return the evidence of tracks, with each individual's effects integrated out."""
        return EffectsEvidence(
            problem=self.problem,
            states=tracks.states,
            given_effects=tracks,
            particles=_EFFECT_DRAWS,
            seed=new_seed(),
        )

    def _spaced(self, tracks: Tracks) -> Tracks:
        """Pass over close readings, for a ready family.

        Real movement persists, so they would imply too small a diffusion on the snapshots' scale.
        """
        intervals = max(len(self._known_times) - 1, _LAGS)
        return tracks.spaced(0.75 * self.problem.grid.duration / intervals)

    def of_anonymous(self, declared: bool) -> Evidence:
        snapshots = self._windows.all_snapshots
        # A cloud's states would not reveal their effects, so those need paths from the start.
        by_clouds = (self._sees_states or self._learns_growth) and not self.has_effects
        if not declared and all(item.is_distribution for item in snapshots):  # descent is to come
            sloped = {
                s.name for s in snapshots if has_gradient(s, self.rough.get(s.index, self._states))
            }
            by_clouds |= any(item.name not in sloped for item in snapshots)
        if by_clouds and len(self._known_times) + self.declares_start > 1:
            return self._between_clouds(centred=False)
        rows = as_readings(self.problem if declared else self._windows)
        stages = stages_by_time(self.problem.grid.span[0], rows, series=self.series)
        return FilterEvidence(
            problem=self.problem, states=self._states, stages=stages, particles=1, seed=new_seed()
        )

    def _between_clouds(self, centred: bool) -> SnapshotEvidence:
        """Return the evidence of clouds that have no more points than their times have rows."""
        problem, times = self._windows, self.problem.grid.times
        found = given_clouds(problem) if self._sees_states else self.find()
        clouds, learns_growth = {}, self._learns_growth
        for index in self._known_times:
            rows = sum(map(len, problem.snapshots.get(index, ()))) or len(found[index])
            most = min(rows, len(found[index]), 1000 if learns_growth else rows)
            cloud = marginals.draw(found[index], most)
            clouds[index] = cloud - cloud.mean(0) if centred else cloud
        first = self._known_times[0]
        intervals = [Interval((times[0], times[first]), None, clouds[first])] * self.declares_start
        for a, b in pairwise(clouds):
            masses = None
            if learns_growth:
                every = (torch.arange(len(clouds[k]), device=clouds[k].device) for k in (a, b))
                masses = Segment(problem, a, b, clouds[a], clouds[b]).log_masses(*every)
            intervals.append(Interval((times[a], times[b]), clouds[a], clouds[b], masses))
        return SnapshotEvidence(
            problem=problem, states=_pooled(clouds), intervals=intervals, seed=new_seed()
        )

    @cached_property
    def _windows(self) -> Problem:
        return in_windows(self.problem)

    @cached_property
    def _states(self) -> Tensor:
        """States from all the times at which any are known or guessed."""
        known = {**self.rough, **given_clouds(self._windows)}
        return (
            _pooled(known)
            if known
            else self.problem.example.expand(32, *self.problem.example.shape)
        )

    @cached_property
    def _known_times(self) -> list[int]:
        ends = {0, self.problem.grid.num_steps} - set(self.problem.free_ends)
        return sorted({*ends, *self._windows.snapshots})

    @property
    def _learns_growth(self) -> bool:
        return self.problem.growth is not None and self.problem.growth.known is None

    @cached_property
    def _sees_states(self) -> bool:
        return all(item.states is not None for item in self._windows.all_snapshots)

    @property
    def _interval(self) -> float:
        return self.problem.grid.duration / min(max(1, len(self._known_times) - 1), 10)


def _pooled(clouds: Clouds) -> Tensor:
    return marginals.draw(torch.cat([marginals.draw(c, 256) for c in clouds.values()]), 256)
