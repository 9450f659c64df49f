"""Choosing which estimate of the likelihood proposes the constants, for each kind of rows.

The choice rests on the kind of rows and on a numerical probe of the model. A wrong probe costs
time but no accuracy, since every posterior ends with importance weights under particles.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum

import torch

from pyro_isb._support.arrays import flatten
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

PARTICLES_UP_TO = 4  # coordinates, in which particles can cover a distribution
WEIGHTED_UP_TO = 12  # constants, for which importance sampling adapts from the priors
_PROBED_ROWS = 16


class Estimator(Enum):
    """An estimate of the likelihood of some rows. The value is how a plan prints it."""

    TRANSITIONS = "the transition densities between tracked states"
    FILTER = "a filter of each individual's readings"
    LONE_ROWS = "a filter that takes each row as an individual"
    POPULATION = "particles that all the rows share"
    SYNTHETIC = "a synthetic likelihood of the snapshots"
    SYNTHETIC_THEN_PARTICLES = "a synthetic likelihood, and then particles that all the rows share"


@dataclass(frozen=True)
class Probes:
    """What the model does at the centres of its priors, on a few states.

    Attributes:
        is_deterministic: Whether the diffusion is zero.
        kalman_is_exact: Whether the drift is affine, and the start and the likelihoods are Gaussian
            or nothing is random. It is ``None`` if no rows lie behind a likelihood to be probed.
    """

    is_deterministic: bool
    kalman_is_exact: bool | None

    @classmethod
    def of(cls, model: BridgeModel) -> "Probes":
        """Run the probes, which leave the random state as it was."""
        with seeded(0):
            is_deterministic = model.kernel().is_deterministic(model.grid, model.states)
            return cls(is_deterministic, _kalman_is_exact(model))

    def describe(self) -> str:
        """Return what was found, as a sentence."""
        noise = "no noise" if self.is_deterministic else "noise"
        if self.kalman_is_exact is None:
            return f"The dynamics have {noise}."
        verdict = "exact" if self.kalman_is_exact else "only an approximation"
        return f"The dynamics have {noise}, and a Kalman filter seems to be {verdict}."


def anonymous_part(model: BridgeModel, problem: Problem) -> Problem | None:
    """Return the problem without its tracked rows, unless too few others are left to count."""
    if not problem.tracks:
        return problem
    tracked = {tracks.readings.name: tracks.row_numbers for tracks in problem.tracks}
    rest = [
        item[~torch.isin(item.row_numbers, tracked.get(item.name, item.row_numbers[:0]))]
        for item in in_windows(problem).all_snapshots
    ]
    rest = [item for item in rest if item.is_distribution or (len(item) and model.covariates)]
    return replace(problem, snapshots=by_index(rest), tracks=()) if rest else None


def of_anonymous_rows(model: BridgeModel, probes: Probes) -> Estimator | None:
    """Return the estimator for the rows that belong to no track, if there are any."""
    problem = anonymous_part(model, model.problem())
    if problem is None:
        return None
    windows, declares_start = in_windows(problem), model.at_centres.initial is not None
    learns_growth = model.growth is not None and model.growth.known is None
    # A cloud's states would not reveal their effects, so those need paths from the start.
    by_clouds = (windows.sees_states or learns_growth) and not model.has_effects
    if by_clouds and can_compare_clouds(model, windows):
        has_density = _last_steps_have_density(model, problem)
        return Estimator.SYNTHETIC_THEN_PARTICLES if has_density else Estimator.SYNTHETIC
    if model.is_series:
        return Estimator.FILTER
    if model.covariates:  # which particles that all the rows share would not respect
        return Estimator.LONE_ROWS
    has_start = declares_start or problem.starts_tracks
    is_plain = model.program is not None and problem.growth is None
    has_given_end = problem.grid.num_steps not in problem.free_ends
    are_readings = not has_given_end and not any(
        item.holds_states or item.pooling.one_individual for item in problem.all_snapshots
    )
    if probes.kalman_is_exact and has_start and is_plain and are_readings:
        return Estimator.LONE_ROWS
    return Estimator.POPULATION


def can_compare_clouds(model: BridgeModel, windows: Problem) -> bool:
    """Whether there are two clouds, or a cloud and a declared start, for a synthetic likelihood."""
    return len(windows.known_indices) + (model.at_centres.initial is not None) > 1


def _last_steps_have_density(model: BridgeModel, problem: Problem) -> bool:
    """Whether particles can estimate the density of rows that are states (Pedersen, 1995).

    That takes declared dynamics, a known start, noise in every coordinate, no growth, no bound that
    paths reach, and few coordinates and constants.
    """
    if model.program is None or model.prior is None or model.prior.parameters:
        return False
    has_noise = model.kernel().diffusions(problem.grid, model.states).all()
    constants = sum(centre.numel() for centre in model.prior.centres.values())
    is_small = problem.example.numel() <= PARTICLES_UP_TO and constants <= WEIGHTED_UP_TO
    if not (has_noise and is_small) or problem.space.has_walls or problem.growth is not None:
        return False
    if model.at_centres.initial is not None or not isinstance(problem.initial, marginals.Free):
        return True
    first = (flatten(item.rows.tensors[0]) for item in problem.snapshots.get(0, ()))
    return sum(int((~rows.isnan().any(1)).sum()) for rows in first) >= PLENTIFUL


def _kalman_is_exact(model: BridgeModel) -> bool | None:
    """Probe the drift for linearity, and the likelihoods of a few rows for a quadratic shape."""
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
        own = [item for item in snapshots if item.name == name]
        own = own[:: math.ceil(len(own) / _PROBED_ROWS)]
        rows += [item[: _PROBED_ROWS // len(own)] for item in own]
    has_start = model.at_centres.initial is not None or not marginals.is_open(problem.initial)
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
