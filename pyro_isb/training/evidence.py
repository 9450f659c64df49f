"""Which likelihood of the whole model each kind of rows gives to the learning of constants."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import new_seed
from pyro_isb.equation.solver import Euler
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.evidence import FEWEST_PARTICLES, Evidence
from pyro_isb.learning.populations import MOST_ROWS, PopulationEvidence, rows_to_score
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.snapshots import Interval, SnapshotEvidence
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.model import marginals
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.readings import Readings
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.windows import in_windows
from pyro_isb.training import estimators
from pyro_isb.training.estimators import PARTICLES_UP_TO, Estimator
from pyro_isb.training.plan import Plan
from pyro_isb.training.prepared import Prepared
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.clouds import given_clouds, has_gradient
from pyro_isb.warm_start.segments import Segment

_EFFECT_DRAWS = 16  # for each individual, at first
_LAGS = 8  # the fewest into which tracks are cut, over the span


@dataclass(frozen=True, eq=False)
class Data:
    """All the rows of one model, with what is known of their states.

    Attributes:
        find_clouds: Returns clouds under the default dynamics, for rows that are not states.
        guesses: First guesses of the clouds, if an end is free.
    """

    plan: Plan
    problem: Problem
    find_clouds: Callable[[], Clouds]
    guesses: Clouds

    @classmethod
    def of(cls, found: Prepared) -> "Data":
        """Return the data with no row held back, on the scale that has been found."""
        whole = found.plan.model.problem()
        rows: Any = {name: getattr(whole, name) for name in ("terminal", "snapshots", "tracks")}
        return cls(found.plan, replace(found.problem, **rows), found.find_clouds, found.guesses)

    @cached_property
    def windows(self) -> Problem:
        """The problem with its small snapshots at close times joined."""
        return in_windows(self.problem)

    @cached_property
    def states(self) -> Tensor:
        """States from all the times at which any are known or guessed."""
        known, example = {**self.guesses, **given_clouds(self.windows)}, self.problem.example
        return _pooled(known) if known else example.expand(32, *example.shape)

    @property
    def interval(self) -> float:
        """The typical time between snapshots, or a tenth of the span if they lie closer."""
        return self.problem.grid.duration / min(max(1, len(self.windows.known_indices) - 1), 10)


def of_all_rows(data: Data, *, declared: bool) -> list[Evidence]:
    """Return the evidence of each set of tracks, and then that of the anonymous rows.

    Dynamics that are not ``declared`` are a ready family, which is fitted on a coarser scale.
    """
    problem = data.problem
    parts = [of_tracks(data, t if declared else spaced(data, t)) for t in problem.tracks]
    if data.plan.model.has_effects:
        parts = [
            _over_effects(data, part, _first_rows(tracks))
            for part, tracks in zip(parts, problem.tracks, strict=True)
        ]
    if (anonymous := estimators.anonymous_part(data.plan.model, problem)) is not None:
        rest = data if anonymous is problem else replace(data, problem=anonymous)
        parts += _of_anonymous_rows(rest, declared)
    return parts


def of_tracks(data: Data, tracks: Tracks) -> Evidence:
    """Return the evidence of one set of tracks, given any effects of their individuals."""
    if tracks.are_states:
        states = marginals.draw(tracks.readings.rows.tensors[0], 256)
        return TransitionEvidence.of(tracks, problem=data.problem, states=states)
    start = (
        data.problem.grid.span[0]
        if data.plan.declares_start or data.problem.starts_tracks
        else None
    )
    return _of_readings(
        data, Readings.of_tracks(tracks, start), data.states if start is None else None
    )


def _of_readings(
    data: Data, readings: Readings, population: Tensor | None = None
) -> ReadingsEvidence:
    fields: Any = {"problem": data.problem, "states": data.states, "seed": new_seed()}
    return ReadingsEvidence(readings=readings, population=population, **fields)


def spaced(data: Data, tracks: Tracks) -> Tracks:
    """Pass over close readings, for a ready family.

    Real movement persists, so they would imply too small a diffusion on the snapshots' scale.
    """
    intervals = max(len(data.windows.known_indices) - 1, _LAGS)
    return tracks.spaced(0.75 * data.problem.grid.duration / intervals)


def between_clouds(data: Data, *, centred: bool = False) -> SnapshotEvidence:
    """Return the evidence of clouds that have no more points than their times have rows."""
    problem, times, learns_growth = data.windows, data.problem.grid.times, data.plan.learns_growth
    found, clouds = given_clouds(problem) if problem.sees_states else data.find_clouds(), {}
    for index in problem.known_indices:
        rows = sum(map(len, problem.snapshots.get(index, ()))) or len(found[index])
        most = min(rows, len(found[index]), 1000 if learns_growth else rows)
        cloud = marginals.draw(found[index], most)
        clouds[index] = cloud - cloud.mean(0) if centred else cloud
    first = min(clouds)
    intervals = [Interval((times[0], times[first]), None, clouds[first])] * data.plan.declares_start
    for a, b in pairwise(clouds):
        masses = None
        if learns_growth:
            every = (torch.arange(len(clouds[k]), device=clouds[k].device) for k in (a, b))
            segment = Segment(problem, a, b, clouds[a], clouds[b])
            masses = segment.masses(clouds[a], segment.lineages(clouds[a]))(*every)
        intervals.append(Interval((times[a], times[b]), clouds[a], clouds[b], masses))
    return SnapshotEvidence(
        problem=problem, states=_pooled(clouds), intervals=intervals, seed=new_seed()
    )


def _of_anonymous_rows(data: Data, declared: bool) -> list[Evidence]:
    """Return the evidence of the rows that belong to no track, by the plan's estimator."""
    plan, problem = data.plan, data.problem
    if plan.estimator is Estimator.SYNTHETIC_THEN_PARTICLES:
        exact = _of_exact_states(data)
        return [replace(between_clouds(data), exact=exact)]
    if plan.estimator is Estimator.SYNTHETIC or not (declared or _can_descend(data)):
        return [between_clouds(data)]
    rows = rows_to_score(problem if declared else data.windows)
    parts: list[Evidence] = []
    if series := [item for item in rows if plan.is_series or item.pooling.one_individual]:
        readings = Readings.of_snapshots(series, problem.grid.span[0], series=True)
        parts.append(_of_readings(data, readings))
    others = [item for item in rows if item not in series]
    lone = [item for item in others if item.name in plan.model.observation_names]
    if lone and plan.estimator is Estimator.LONE_ROWS:
        parts.append(_of_lone_rows(data, lone))
        others = [item for item in others if item not in lone]
    if others:
        seed = new_seed()
        parts.append(
            PopulationEvidence(problem=problem, states=data.states, snapshots=others, seed=seed)
        )
    return parts


def _can_descend(data: Data) -> bool:
    """Whether gradient descent on the rows' likelihood can fit a ready family.

    It cannot if a likelihood has no gradient in the state. Clouds are then compared instead.
    """
    snapshots = data.windows.all_snapshots
    if not all(item.is_distribution for item in snapshots):
        return True
    sloped = {s.name for s in snapshots if has_gradient(s, data.guesses.get(s.index, data.states))}
    all_sloped = all(item.name in sloped for item in snapshots)
    return all_sloped or not estimators.can_compare_clouds(data.plan.model, data.windows)


def _of_exact_states(data: Data) -> PopulationEvidence:
    """Return the particle estimate for snapshots of states, from the density of the last steps."""
    problem, model = data.problem, data.plan.model
    rows = [
        s[~flatten(s.rows.tensors[0]).isnan().any(1)]
        for s in rows_to_score(problem, are_exact=True)
    ]
    first = [item.rows.tensors[0] for item in rows if item.index == 0]
    if not isinstance(model.at_centres.initial, Distribution):  # so rows there have no density
        rows = [item for item in rows if item.index > 0]
    if not data.plan.declares_start and isinstance(problem.initial, marginals.Free):
        problem = replace(problem, initial=torch.cat(first))
    fields: Any = {"problem": problem, "states": data.states, "seed": new_seed()}
    return PopulationEvidence(
        snapshots=[s for s in rows if len(s)], are_exact=True, most_rows=2 * MOST_ROWS, **fields
    )


def with_particles(part: Evidence, draw: Draw) -> Evidence:
    """Let the particle filter propose for a nonlinear model whose noise mixes its particles.

    That is so if in each coordinate the noise over the span exceeds a cloud's spread. With less
    noise, or in more coordinates, the Gaussian approximation is the better proposal.
    """
    problem = part.problem
    if not isinstance(part, ReadingsEvidence) or problem.example.numel() > PARTICLES_UP_TO:
        return part
    g = part.equation(draw, Euler())[0].diffusions(problem.grid, part.states).mean(0)
    spread, start = problem.spread, draw.dynamics.initial
    if isinstance(start, Distribution):  # which is known, where the rows' spread is a guess
        spread = spread.minimum(marginals.typical_points(start, 256).std(0))
    mixes = (g * problem.grid.duration**0.5 > spread / 2).all()
    return replace(part, particles=FEWEST_PARTICLES) if mixes else part


def _of_lone_rows(data: Data, snapshots: list[Snapshot]) -> Any:
    """Take each row as an individual with one reading."""
    thinned = [item[:MOST_ROWS] for item in snapshots]
    readings = Readings.of_snapshots(thinned, data.problem.grid.span[0], series=False)
    evidence = _of_readings(data, readings)
    if not data.plan.model.has_effects:
        return evidence
    return _over_effects(data, evidence, list(zip(readings.sets, readings.owners, strict=True)))


def _first_rows(tracks: Tracks) -> list[tuple[Snapshot, Any]]:
    """Return one row of each tracked individual, with the individuals' positions."""
    rows = tracks.readings[tracks.table()[0][0]]
    return [(rows, np.arange(len(rows)))]


def _over_effects(data: Data, given: Any, rows: list[tuple[Snapshot, Any]]) -> Evidence:
    """Return the evidence of individuals, with their effects integrated out.

    Args:
        given: Their evidence given those effects.
        rows: A row of each, from which its covariates are read, with the individuals' positions.
    """
    model = data.plan.model
    known = data.states.new_zeros(given.individuals, int(bool(model.covariates)))
    for item, positions in rows if model.covariates else ():
        observations = model.observations[model.observation_names.index(item.name)]
        known[positions, 0] = model.covariates.noise_of(observations, item.row_numbers).to(known)
    return EffectsEvidence(
        problem=data.problem,
        states=given.states,
        given_effects=given,
        known=known,
        particles=_EFFECT_DRAWS,
        seed=new_seed(),
    )


def _pooled(clouds: Clouds) -> Tensor:
    return marginals.draw(torch.cat([marginals.draw(c, 256) for c in clouds.values()]), 256)
