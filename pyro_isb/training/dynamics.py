"""The part of a fit that learns the dynamics: which law, and from which view of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise

import torch

from pyro_isb.learning import choice
from pyro_isb.learning.dynamics import Learner
from pyro_isb.learning.legs import Leg, Legs
from pyro_isb.learning.motion import Motion
from pyro_isb.learning.objective import Both, Objective
from pyro_isb.learning.pieces import COPIES, Pieces
from pyro_isb.learning.readings import Readings
from pyro_isb.model import marginals
from pyro_isb.model.dynamics import FAMILIES
from pyro_isb.model.families import Family
from pyro_isb.model.law import Law
from pyro_isb.model.learned import Estimate
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import by_index
from pyro_isb.model.tracks import Tracks
from pyro_isb.training.progress import Progress
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.clouds import given_clouds, has_gradient
from pyro_isb.warm_start.individuals import row_states
from pyro_isb.warm_start.segments import Segment

_CHOSEN_UP_TO = 64  # dimensions
_SHORT = 0.25  # of the budget, for a few constants
_RESTARTS = 3
_LAGS = 8  # the fewest into which tracks are cut, over the span


@dataclass(eq=False)
class Study:
    """Learns the dynamics of one problem.

    Attributes:
        find: Returns clouds under the default dynamics, for rows that are not states.
        rough: First guesses of the clouds, if an end is free.
        unexplained: By each family that was tried.
        particles: Clouds under the learned dynamics, if a filter has made them.
    """

    problem: Problem
    budget: int
    find: Callable[[], Clouds]
    rough: Clouds
    progress: Progress
    unexplained: dict[str, float] = field(default_factory=dict)
    particles: Clouds = field(default_factory=dict)

    def learn(self, declared: Law | str | None) -> Estimate | None:
        """Return the estimate, or ``None`` if the dynamics have to be assumed."""
        snapshots = self.problem.all_snapshots
        plentiful = all(item.is_distribution for item in snapshots)
        small = self.problem.example.numel() <= _CHOSEN_UP_TO
        if self.problem.tracks and declared is None and small:
            return self._choose_on_tracks()
        if declared is None:
            legs = len(self._known_times()) - 1 if plentiful and small else 0
            names = [name for name in FAMILIES if legs >= choice.FEWEST_LEGS[name]]
            # Clouds behind a likelihood are smoothed by the reference, which a network would learn.
            return self._choose([name for name in names if self._sees_states or name != "neural"])
        if (
            declared == "brownian"
            and not self.problem.tracks
            and plentiful
            and len(self._known_times()) > 1
        ):
            return self._choose(["brownian"], centred=True)
        objective = self._tracked() if self.problem.tracks else self.on_snapshots()
        if isinstance(declared, str):
            known = objective.legs if isinstance(objective, Legs) else ()
            family = choice.new_family(declared, objective.motion, self._interval, known)
            declared = Law(family, objective.motion.states, self.problem.grid)
        learner = Learner(declared, objective, self._interval)
        few = len(learner.vector) == len(learner.unknowns.widths)
        self._descend(learner, objective, _SHORT if few else 1.5)
        if few and isinstance(objective, Legs):
            self._restart(learner, objective)
        return self._conclude(learner, objective)

    def _restart(self, learner: Learner, legs: Legs) -> None:
        """While much is unexplained, descend again from a promising draw of the prior."""
        compare, starts = choice.Comparison(legs.legs, legs.motion), learner.promising(legs)
        results = []
        while True:
            left = compare.left(learner.unknowns.at(learner.vector)[0])
            results.append((compare.share(left), learner.vector))
            if results[-1][0] <= choice.UNEXPLAINED / 2 or len(results) > _RESTARTS:
                break
            learner.vector = next(starts)
            self._descend(learner, legs, _SHORT)
        learner.vector = min(results, key=lambda result: result[0])[1]

    def _choose(self, names: list[str], *, centred: bool = False) -> Estimate | None:
        """With ``centred``, the mean is left to the bridge, so only the spread has to agree."""
        if not names:
            return None
        legs = self._legs(centred)
        self.progress.stage("dynamics", sum(choice.steps_for(n, self.budget) for n in names))
        trials = choice.try_families(
            names, legs.legs, legs.motion, self.budget, self.progress.advance
        )
        self.unexplained = {trial.family.name: trial.unexplained for trial in trials}
        if (best := choice.choose(trials)) is None:
            return None
        objective = legs if centred or self._sees_states else self.on_snapshots()
        learner = best.learner.on(objective, self._interval)
        self._descend(learner, objective, choice.STEPS[best.family.name], rate=0.7)
        return self._conclude(learner, objective)

    def _choose_on_tracks(self) -> Estimate:
        pieces = self._pieces(max(self.problem.tracks, key=len))
        self.progress.stage("dynamics", sum(choice.steps_for(n, self.budget) for n in FAMILIES))
        best = choice.try_on_tracks(pieces, self.budget, self.progress.advance)
        self._descend(best.learner, pieces, choice.STEPS[best.family.name], rate=0.7)
        return self._conclude(best.learner, pieces)

    def _pieces(self, tracks: Tracks) -> Pieces:
        clouds = given_clouds(self.problem) if tracks.are_states else self.find()
        states = torch.cat(
            [marginals.draw(cloud, 256) for cloud in {**self.rough, **clouds}.values()]
        )
        starts = row_states(tracks, states, 8 if tracks.are_states else COPIES)
        visited = marginals.draw(starts[:, 0], 1024)
        spacing = 0.75 * self.problem.grid.duration / max(len(self._known_times()) - 1, _LAGS)
        return Pieces.of(tracks, starts, Motion(self.problem, visited), spacing)

    def _tracked(self) -> Objective:
        """Return the objective of the tracks, with that of any rows that are anonymous."""
        problem = self.problem
        labelled = {tracks.readings.name: tracks.row_numbers for tracks in problem.tracks}
        rest = [
            item[~torch.isin(item.row_numbers, labelled.get(item.name, item.row_numbers[:0]))]
            for item in problem.all_snapshots
        ]
        parts: list[Objective] = list(map(self._pieces, problem.tracks))
        if rest := [item for item in rest if item.is_distribution]:
            anonymous = replace(problem, snapshots=by_index(rest), tracks=())
            parts.append(replace(self, problem=anonymous).on_snapshots())
        return reduce(Both, parts)

    def _descend(self, learner: Learner, on: Objective, share: float, rate: float = 1.0) -> None:
        steps = math.ceil(share * self.budget)
        self.progress.stage("dynamics", steps)
        learner.descend(on, steps, self.progress.advance, rate)
        self.progress.close()

    def _conclude(self, learner: Learner, objective: Objective) -> Estimate:
        estimate, program = learner.conclude(objective), learner.unknowns.law.program
        if isinstance(objective, Readings):
            self.particles = objective.clouds(*learner.unknowns.at(learner.vector)[:2])
        return replace(estimate, family=program.scales if isinstance(program, Family) else {})

    def on_snapshots(self) -> Objective:
        """Return the objective that takes every row as anonymous."""
        problem = self.problem
        if (self._sees_states or self._learns_growth) and len(self._known_times()) > 1:
            return self._legs(centred=False)
        known = {**self.rough, **given_clouds(problem)}
        motion = Motion(problem, torch.cat([marginals.draw(c, 256) for c in known.values()]))
        blind = {s.name for s in problem.all_snapshots} - {
            s.name
            for s in problem.all_snapshots
            if has_gradient(s, known.get(s.index, motion.states))
        }
        if blind and all(item.is_distribution for item in problem.all_snapshots):
            return self._legs(centred=False)
        if blind:
            raise ValueError(
                f"`dynamics` cannot be learned from {sorted(blind)}: the likelihood has no "
                "gradient, and the rows are too few to stand for a population. Smooth the "
                "likelihood, or give `diffusion` and `reference_drift` instead."
            )
        return Readings(problem, known[0], motion)

    def _legs(self, centred: bool) -> Legs:
        """Return the legs between clouds that have no more points than their times have rows."""
        problem, times = self.problem, self.problem.grid.times
        found = given_clouds(problem) if self._sees_states else self.find()
        clouds, learns_growth = {}, self._learns_growth
        for index in self._known_times():
            rows = sum(map(len, problem.snapshots.get(index, ()))) or len(found[index])
            most = min(rows, len(found[index]), 1000 if learns_growth else rows)
            cloud = marginals.draw(found[index], most)
            clouds[index] = cloud - cloud.mean(0) if centred else cloud
        legs = []
        for a, b in pairwise(clouds):
            leg = Leg((times[a], times[b]), clouds[a], clouds[b])
            if learns_growth:
                every = (torch.arange(len(clouds[k]), device=leg.end.device) for k in (a, b))
                masses = Segment(problem, a, b, clouds[a], clouds[b]).log_masses(*every)
                leg = replace(leg, log_masses=masses)
            legs.append(leg)
        return Legs(
            legs, Motion(problem, torch.cat([marginals.draw(c, 256) for c in clouds.values()]))
        )

    def _known_times(self) -> list[int]:
        ends = {0, self.problem.grid.num_steps} - set(self.problem.free_ends)
        return sorted({*ends, *self.problem.snapshots})

    @property
    def _learns_growth(self) -> bool:
        return self.problem.growth is not None and self.problem.growth.known is None

    @property
    def _sees_states(self) -> bool:
        return all(item.states is not None for item in self.problem.all_snapshots)

    @property
    def _interval(self) -> float:
        return self.problem.grid.duration / min(max(1, len(self._known_times()) - 1), 10)
