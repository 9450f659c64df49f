"""Choosing the likelihood estimator with which the constants are proposed, for each kind of rows.

The choice rests on the kind of rows and on numerical probes of the model. A wrong probe costs time
but no accuracy, since the proposed draws are finally importance-weighted by a particle estimate of
the likelihood.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum

import torch

from pyro_isb._support.arrays import flatten
from pyro_isb._support.dimensions import PARTICLES_UP_TO
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.learning.decoder import decoder_of
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.readings import Readings
from pyro_isb.model.snapshot import by_index
from pyro_isb.model.windows import in_windows

MAX_WEIGHTED_CONSTANTS = 12  # the most constants for adaptive importance sampling from the priors
_PROBED_ROWS = 16  # of each set of observations


class Estimator(Enum):
    """A way to estimate ``p(rows | constants)``. The value is its description in a printed plan."""

    TRANSITIONS = "the transition densities between tracked states"
    FILTER = "a filter of each individual's readings"
    LONE_ROWS = "a filter that takes each row as an individual"
    POPULATION = "particles that all the rows share"
    SYNTHETIC = "a synthetic likelihood of the snapshots"
    SYNTHETIC_THEN_PARTICLES = "a synthetic likelihood, and then particles that all the rows share"


@dataclass(frozen=True)
class Probes:
    """Properties of the model, tested numerically on a few states at the centres of its priors.

    Attributes:
        is_deterministic: Whether the diffusion is zero.
        kalman_is_exact: Whether the drift is affine, and either the start and the likelihoods are
            Gaussian or the paths are not random. ``None`` if there is no likelihood to probe.
    """

    is_deterministic: bool
    kalman_is_exact: bool | None

    @classmethod
    def of(cls, model: BridgeModel) -> "Probes":
        """Test numerically whether ``model`` is noise-free, and whether a Kalman filter is exact.

        The tests use a fixed seed, and leave the global random state unchanged.
        """
        with seeded(0):
            is_deterministic = model.kernel().is_deterministic(model.grid, model.states)
            return cls(is_deterministic, _kalman_is_exact(model))

    def describe(self) -> str:
        """Return the probes' results as one sentence, for the printed plan."""
        noise = "no noise" if self.is_deterministic else "noise"
        if self.kalman_is_exact is None:
            return f"The dynamics have {noise}."
        verdict = "exact" if self.kalman_is_exact else "only an approximation"
        return f"The dynamics have {noise}, and a Kalman filter seems to be {verdict}."


def anonymous_part(model: BridgeModel, problem: Problem) -> Problem | None:
    """Return ``problem`` with only the rows that belong to no track, or ``None`` if none remain.

    A problem with no tracks is returned unchanged. Otherwise snapshots at close times are merged,
    and a snapshot is kept only if 20 or more independent rows remain, or the model has covariates.
    """
    if not problem.tracks:
        return problem
    tracked = {tracks.readings.name: tracks.row_numbers for tracks in problem.tracks}
    rest = [
        item[~torch.isin(item.row_numbers, tracked.get(item.name, item.row_numbers[:0]))]
        for item in in_windows(problem).all_snapshots
    ]
    rest = [item for item in rest if item.is_large_sample or (len(item) and model.covariates)]
    return replace(problem, snapshots=by_index(rest), tracks=()) if rest else None


def of_anonymous_rows(model: BridgeModel, probes: Probes) -> Estimator | None:
    """Choose the likelihood estimator for the rows in no track; ``None`` if there are none."""
    problem = anonymous_part(model, model.problem())
    if problem is None:
        return None
    windows = in_windows(problem)
    declares_start = model.at_centres.initial is not None
    learns_growth = model.growth is not None and model.growth.known is None
    # Restarting from a cloud would lose each state's random effects, so those need whole paths.
    by_clouds = (windows.sees_states or learns_growth) and not model.has_effects
    if by_clouds and can_compare_clouds(model, windows):
        has_density = _last_steps_have_density(model, problem)
        return Estimator.SYNTHETIC_THEN_PARTICLES if has_density else Estimator.SYNTHETIC
    if model.is_series:
        return Estimator.FILTER
    if model.covariates:  # shared particles could not be conditioned on each row's covariates
        return Estimator.LONE_ROWS
    has_start = declares_start or problem.initial_is_track_prior
    is_plain = model.program is not None and problem.growth is None
    has_given_end = problem.grid.num_steps not in problem.free_ends
    are_readings = not has_given_end and not any(
        item.holds_states or item.pooling.one_individual for item in problem.all_snapshots
    )
    if probes.kalman_is_exact and has_start and is_plain and are_readings:
        return Estimator.LONE_ROWS
    return Estimator.POPULATION


def can_compare_clouds(model: BridgeModel, windows: Problem) -> bool:
    """Whether there are at least two marginals, which a synthetic likelihood needs to compare.

    Each given end, observed time and initial distribution in the dynamics counts as one marginal.
    ``windows`` is the problem with its snapshots at close times merged.
    """
    return len(windows.known_indices) + (model.at_centres.initial is not None) > 1


def _last_steps_have_density(model: BridgeModel, problem: Problem) -> bool:
    """Whether exact states can be scored by the last step's transition density (Pedersen, 1995).

    That takes declared dynamics with no point-estimated parameters, a known start, noise in every
    coordinate, no growth, no boundary that paths reach, and few coordinates and constants.
    """
    if model.program is None or model.prior is None or model.prior.parameters:
        return False
    has_noise = model.kernel().diffusions(problem.grid, model.states).all()
    constants = sum(centre.numel() for centre in model.prior.centres.values())
    is_small = problem.example.numel() <= PARTICLES_UP_TO and constants <= MAX_WEIGHTED_CONSTANTS
    if not (has_noise and is_small) or problem.space.has_walls or problem.growth is not None:
        return False
    if model.at_centres.initial is not None or not isinstance(problem.initial, marginals.Free):
        return True
    first = (flatten(item.rows.tensors[0]) for item in problem.snapshots.get(0, ()))
    return sum(int((~rows.isnan().any(1)).sum()) for rows in first) >= PLENTIFUL


def _kalman_is_exact(model: BridgeModel) -> bool | None:
    """Whether a Kalman filter seems exact: a linear drift, and quadratic log-likelihoods.

    Paths that are not random need only the linear drift. A few rows of each set are probed at the
    centres of the priors. Return ``None`` if no row needs a filter, or if a ``Counts`` likelihood
    is still to be learned.
    """
    problem = model.problem()
    tracked = {item.readings.name for item in problem.tracks if not item.are_states}
    snapshots = [
        item
        for item in problem.all_snapshots
        if item.name in tracked or item.pooling.one_individual or not item.holds_states
    ]
    if not snapshots or decoder_of(problem) is not None:
        return None
    rows = []
    for name in dict.fromkeys(item.name for item in snapshots):
        of_set = [item for item in snapshots if item.name == name]
        of_set = of_set[:: math.ceil(len(of_set) / _PROBED_ROWS)]
        rows += [item[: _PROBED_ROWS // len(of_set)] for item in of_set]
    has_start = model.at_centres.initial is not None or not marginals.is_unlearned(problem.initial)
    evidence = ReadingsEvidence(
        readings=Readings.of_snapshots(rows, problem.grid.span[0], series=False),
        population=None if has_start else model.states,
        problem=problem,
        states=model.states,
        seed=0,
    )
    prior = model.prior
    draw = Draw(Dynamics(), {}, {}) if prior is None else prior.at(prior.centres)
    draw = draw.given(problem.example.new_zeros(1, draw.num_effects), problem.example)
    dynamics = replace(draw.dynamics, drift=draw.dynamics.drift or problem.reference.drift)
    solver = choose_solver([dynamics], model.states, problem.spread, problem.grid)
    if not (evidence.can_approximate and solver.is_linear):
        return False
    return replace(evidence, share=1.0).adapted(draw, solver).is_exact
