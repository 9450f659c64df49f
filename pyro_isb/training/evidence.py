"""Building the estimators of the marginal likelihood ``p(rows | constants)`` for each kind of rows.

Each estimator is an :class:`Evidence`. Rows are either *tracked*, as repeated readings of labelled
individuals, or *anonymous*. The log-likelihoods of the parts are added.
"""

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
from pyro_isb._support.dimensions import PARTICLES_UP_TO
from pyro_isb._support.random import new_seed
from pyro_isb.equation.solver import Euler
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.evidence import MIN_PARTICLES, Evidence
from pyro_isb.learning.populations import MAX_ROWS, PopulationEvidence, rows_to_score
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
from pyro_isb.training.estimators import Estimator
from pyro_isb.training.plan import Plan
from pyro_isb.training.prepared import Prepared
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.clouds import given_clouds, has_gradient
from pyro_isb.warm_start.segments import Segment

_EFFECT_DRAWS = 16  # importance samples of each individual's random effects, at first
_MIN_INTERVALS = 8  # tracks are thinned to a lag of about the span over this, or a shorter one


@dataclass(frozen=True, eq=False)
class Data:
    """The input to the learning of constants: all of a model's rows, and estimates of their states.

    Attributes:
        plan: The plan of the fit.
        problem: The problem with no row held back.
        find_clouds: Returns samples of the latent states by grid index, inferred under the default
            dynamics.
        guesses: Rough samples of the states by grid index, if an end is free.
    """

    plan: Plan
    problem: Problem
    find_clouds: Callable[[], Clouds]
    guesses: Clouds

    @classmethod
    def of(cls, prepared: Prepared) -> "Data":
        """Return the data of ``prepared``'s problem, with the held-back rows put back."""
        whole = prepared.plan.model.problem()
        rows: Any = {name: getattr(whole, name) for name in ("terminal", "snapshots", "tracks")}
        return cls(
            prepared.plan, replace(prepared.problem, **rows), prepared.find_clouds, prepared.guesses
        )

    @cached_property
    def windows(self) -> Problem:
        """The problem with its small snapshots at close times joined."""
        return in_windows(self.problem)

    @cached_property
    def states(self) -> Tensor:
        """256 typical states ``[256, *event]``, pooled over the observed and guessed samples.

        With no such samples, they are 32 copies of the problem's example state.
        """
        known = {**self.guesses, **given_clouds(self.windows)}
        example = self.problem.example
        return _pooled(known) if known else example.expand(32, *example.shape)

    @property
    def interval(self) -> float:
        """The typical time between snapshots, or a tenth of the span if they lie closer."""
        return self.problem.grid.duration / min(max(1, len(self.windows.known_indices) - 1), 10)


def of_all_rows(data: Data, *, declared: bool) -> list[Evidence]:
    """Return a likelihood estimator for each set of tracks, and then those of the untracked rows.

    ``declared`` says that the dynamics are the user's program. Otherwise they are a built-in
    family, for which tracks are thinned and snapshots at close times are joined. Any random effects
    are integrated out.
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
    """Return the likelihood estimator of one set of tracks, conditional on any random effects.

    It uses transition densities if the rows are exact states, and a filter of each track otherwise.
    """
    if tracks.are_states:
        states = marginals.draw(tracks.readings.rows.tensors[0], 256)
        return TransitionEvidence.of(tracks, problem=data.problem, states=states)
    start = (
        data.problem.grid.span[0]
        if data.plan.declares_start or data.problem.initial_is_track_prior
        else None
    )
    return _of_readings(
        data, Readings.of_tracks(tracks, start), data.states if start is None else None
    )


def _of_readings(
    data: Data, readings: Readings, population: Tensor | None = None
) -> ReadingsEvidence:
    """Return the estimator that filters each individual's ``readings``.

    The moments of the states ``population`` are the prior at an individual's first reading. With
    ``None``, the filter starts from the initial distribution.
    """
    return ReadingsEvidence(
        problem=data.problem,
        states=data.states,
        seed=new_seed(),
        readings=readings,
        population=population,
    )


def spaced(data: Data, tracks: Tracks) -> Tracks:
    """Thin ``tracks`` to a minimum lag between readings, for fitting a built-in family of dynamics.

    The lag is ``0.75 × time span / max(number of intervals between snapshots, 8)``. Real velocities
    are autocorrelated, so shorter lags would imply too small a diffusion on the snapshots' time
    scale.
    """
    intervals = max(len(data.windows.known_indices) - 1, _MIN_INTERVALS)
    return tracks.spaced(0.75 * data.problem.grid.duration / intervals)


def between_clouds(data: Data, *, centred: bool = False) -> SnapshotEvidence:
    """Return the synthetic likelihood (Wood, 2010) of the changes between consecutive clouds.

    A cloud is a sample of the observed or inferred states at one time. Each is subsampled to at
    most the number of rows there (and 1000 if growth is learned), so that it does not overstate the
    sample size. A declared initial distribution adds an interval up to the first cloud. With
    ``centred``, each cloud's mean is subtracted.
    """
    problem, times = data.windows, data.problem.grid.times
    learns_growth = data.plan.learns_growth
    full_clouds = given_clouds(problem) if problem.sees_states else data.find_clouds()
    clouds = {}
    for index in problem.known_indices:
        rows = sum(map(len, problem.snapshots.get(index, ()))) or len(full_clouds[index])
        size = min(rows, len(full_clouds[index]), 1000 if learns_growth else rows)
        cloud = marginals.draw(full_clouds[index], size)
        clouds[index] = cloud - cloud.mean(0) if centred else cloud
    first = min(clouds)
    intervals = [Interval((times[0], times[first]), None, clouds[first])] * data.plan.declares_start
    for a, b in pairwise(clouds):
        masses = None
        if learns_growth:
            all_points = (torch.arange(len(clouds[k]), device=clouds[k].device) for k in (a, b))
            segment = Segment(problem, a, b, clouds[a], clouds[b])
            masses = segment.masses(clouds[a], segment.lineages(clouds[a]))(*all_points)
        intervals.append(Interval((times[a], times[b]), clouds[a], clouds[b], masses))
    return SnapshotEvidence(
        problem=problem, states=_pooled(clouds), intervals=intervals, seed=new_seed()
    )


def _of_anonymous_rows(data: Data, declared: bool) -> list[Evidence]:
    """Return the likelihood estimators of the rows in no track, as ``plan.estimator`` chooses.

    ``declared`` says that the dynamics are the user's program and not a built-in family. A family
    is fitted by gradient descent, so it gets a synthetic likelihood if the observation likelihood
    is not differentiable and the snapshots are large enough.
    """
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
    """Whether to fit a built-in family by gradient descent on the rows' own likelihood.

    It is false only if some likelihood has no gradient in the state, and the snapshots are large
    and numerous enough for a synthetic likelihood to take its place.
    """
    snapshots = data.windows.all_snapshots
    if not all(item.is_large_sample for item in snapshots):
        return True
    with_gradient = {
        s.name for s in snapshots if has_gradient(s, data.guesses.get(s.index, data.states))
    }
    all_have_gradient = all(item.name in with_gradient for item in snapshots)
    return all_have_gradient or not estimators.can_compare_clouds(data.plan.model, data.windows)


def _of_exact_states(data: Data) -> PopulationEvidence:
    """Return the simulated likelihood of snapshots whose rows are exact states (Pedersen, 1995).

    A row ``y`` has the density ``mean_i p(y | x_i)``, where the particles ``x_i`` stop one step
    before its time and ``p`` is that step's Gaussian transition density. Incomplete rows are
    dropped. So are those at the start time, unless the dynamics declare an initial density.
    """
    problem, model = data.problem, data.plan.model
    rows = [
        s[~flatten(s.rows.tensors[0]).isnan().any(1)]
        for s in rows_to_score(problem, are_exact=True)
    ]
    first = [item.rows.tensors[0] for item in rows if item.index == 0]
    if not isinstance(model.at_centres.initial, Distribution):  # no density at the first time
        rows = [item for item in rows if item.index > 0]
    if not data.plan.declares_start and isinstance(problem.initial, marginals.Free):
        problem = replace(problem, initial=torch.cat(first))
    fields: Any = {"problem": problem, "states": data.states, "seed": new_seed()}
    return PopulationEvidence(
        snapshots=[s for s in rows if len(s)], are_exact=True, most_rows=2 * MAX_ROWS, **fields
    )


def with_particles(part: Evidence, draw: Draw) -> Evidence:
    """Switch the likelihood estimator ``part`` from a Gaussian to a particle filter, if that suits.

    It suits individuals' readings of states in at most ``PARTICLES_UP_TO`` dimensions, if
    :func:`noise_mixes` under the constants ``draw``. Any other estimator is returned unchanged.
    """
    if not isinstance(part, ReadingsEvidence) or part.problem.example.numel() > PARTICLES_UP_TO:
        return part
    return replace(part, particles=MIN_PARTICLES) if noise_mixes(part, draw) else part


def noise_mixes(part: Evidence, draw: Draw) -> bool:
    """Whether the noise of the SDE is large enough to keep a filter's particles diverse.

    That is ``g √T > s / 2`` in every coordinate, for the diffusion ``g`` under the constants
    ``draw``, and the time span ``T`` and states' standard deviation ``s`` of the estimator
    ``part``.
    """
    problem = part.problem
    g = part.equation(draw, Euler())[0].diffusions(problem.grid, part.states).mean(0)
    spread, start = problem.spread, draw.dynamics.initial
    if isinstance(start, Distribution):  # its spread is known, and the problem's only estimated
        spread = spread.minimum(marginals.typical_points(start, 256).std(0))
    return bool((g * problem.grid.duration**0.5 > spread / 2).all())


def _of_lone_rows(data: Data, snapshots: list[Snapshot]) -> Any:
    """Return the estimator that filters each row as a separate individual with one reading.

    At most ``MAX_ROWS`` rows of each snapshot are used. Any random effects are integrated out.
    """
    thinned = [item[:MAX_ROWS] for item in snapshots]
    readings = Readings.of_snapshots(thinned, data.problem.grid.span[0], series=False)
    evidence = _of_readings(data, readings)
    if not data.plan.model.has_effects:
        return evidence
    return _over_effects(data, evidence, list(zip(readings.sets, readings.owners, strict=True)))


def _first_rows(tracks: Tracks) -> list[tuple[Snapshot, Any]]:
    """Return ``[(each track's first row, the tracks' indices)]``, for :func:`_over_effects`."""
    rows = tracks.readings[tracks.table()[0][0]]
    return [(rows, np.arange(len(rows)))]


def _over_effects(data: Data, conditional: Any, rows: list[tuple[Snapshot, Any]]) -> Evidence:
    """Return the estimator of the individuals' likelihood with their random effects integrated out.

    Args:
        conditional: The estimator of their likelihood given the effects.
        rows: Pairs of a snapshot and the index of the individual that owns each of its rows. Each
            individual's covariates are read from these rows.
    """
    model = data.plan.model
    covariate_noise = data.states.new_zeros(conditional.individuals, int(bool(model.covariates)))
    for item, positions in rows if model.covariates else ():
        observations = model.observations[model.observation_names.index(item.name)]
        covariate_noise[positions, 0] = model.covariates.noise_of(
            observations, item.row_numbers
        ).to(covariate_noise)
    return EffectsEvidence(
        problem=data.problem,
        states=conditional.states,
        given_effects=conditional,
        known=covariate_noise,
        particles=_EFFECT_DRAWS,
        seed=new_seed(),
    )


def _pooled(clouds: Clouds) -> Tensor:
    """Return 256 states drawn from the equally weighted mixture of ``clouds``."""
    return marginals.draw(torch.cat([marginals.draw(c, 256) for c in clouds.values()]), 256)
