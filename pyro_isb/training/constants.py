"""The stage that learns the constants: choose the dynamics, sample, and find the states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from pyro_isb._support.files import prefixed, section
from pyro_isb.equation.dynamics import DynamicsProgram
from pyro_isb.learning import choice, estimation, smoothing
from pyro_isb.learning.descent import descend
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.evidence import Evidence
from pyro_isb.learning.judge import UNTRUSTED_SHIFT, PosteriorRun
from pyro_isb.learning.laplace import laplace
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.sampler import LEAST_ESS
from pyro_isb.learning.snapshots import SnapshotEvidence
from pyro_isb.learning.starts import Start
from pyro_isb.learning.target import Target
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import Estimate, Tensors
from pyro_isb.model.prior import Prior
from pyro_isb.training import evidence
from pyro_isb.training.estimators import WEIGHTED_UP_TO, can_compare_clouds
from pyro_isb.training.evidence import Data
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import DYNAMICS_STEPS
from pyro_isb.warm_start.bridges import Clouds

# Constants, above which the default is the Laplace approximation. There are fewer for plentiful
# rows behind a likelihood, where each draw has to weigh every row against every particle.
_SAMPLED_UP_TO = {False: 32, True: WEIGHTED_UP_TO}
_SHORT = 0.25  # of the budget, for descent on a few numbers


@dataclass(frozen=True, eq=False)
class ChosenDynamics:
    """The dynamics whose posterior is to be found.

    Attributes:
        target: The unnormalised posterior; ``None`` if no family explains the data.
        trial: The same family after the short descent on which it was chosen.
        unexplained: The share of the change between snapshots that each family tried has left.
    """

    target: Target | None
    trial: Target | None = None
    unexplained: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LearnedConstants:
    """The posterior, unless no family explains the data; and any clouds that a filter predicts."""

    estimate: Estimate | None
    unexplained: dict[str, float]
    predicted: Clouds = field(default_factory=dict)

    def tensors(self) -> Tensors:
        """Return what one process sends to the others."""
        shares = {name: torch.tensor(v, device="cpu") for name, v in self.unexplained.items()}
        return (
            prefixed("estimate", {} if self.estimate is None else self.estimate.tensors())
            | prefixed("unexplained", shares)
            | prefixed("predicted", {str(index): x for index, x in self.predicted.items()})
        )

    @classmethod
    def of(cls, tensors: Tensors) -> "LearnedConstants":
        """Invert :meth:`tensors`."""
        estimate = section("estimate", tensors)
        return cls(
            Estimate.of(estimate) if estimate else None,
            {name: float(share) for name, share in section("unexplained", tensors).items()},
            {int(index): x for index, x in section("predicted", tensors).items()},
        )


def learn(data: Data, progress: Progress) -> LearnedConstants:
    """Carry out the plan's search."""
    chosen = choose(data, progress)
    if chosen.target is None:
        return LearnedConstants(None, chosen.unexplained)
    run = sample(data, chosen.target, chosen.trial, progress)
    if (other := synthetic_instead(data, run)) is not None:
        run = sample(data, other, None, progress)
    return conclude(data, chosen, run)


def synthetic_instead(data: Data, run: PosteriorRun, arm: int = 0) -> Target | None:
    """Return the target with a synthetic likelihood, if particles have not served a population.

    They have not if more of them would still move the posterior, or if their weights are poor.
    """
    target = run.target.of_arm(arm)
    last, model = target.parts[-1], data.plan.model
    if not (isinstance(last, PopulationEvidence) and can_compare_clouds(model, data.windows)):
        return None
    is_plain = all(
        s.is_distribution and not s.program.constants for s in data.windows.all_snapshots
    )
    if (
        not is_plain
        or model.program is None
        or model.has_effects
        or len(target.parts) > 1
        or data.plan.parameters
    ):
        return None
    has_failed = run.report.get("simulation_error", 0) > UNTRUSTED_SHIFT
    has_failed |= run.report.get("importance_ess", math.inf) < LEAST_ESS / 2
    return (
        _target(data, arm, model.program, [evidence.between_clouds(data)]) if has_failed else None
    )


def choose(data: Data, progress: Progress, arm: int = 0) -> ChosenDynamics:
    """Try the plan's candidates, and return the target of the dynamics that are taken."""
    search, budget = data.plan.search, data.plan.settings.dynamics_steps
    assert search is not None
    target_of, descent = partial(_target, data, arm), partial(_trial, data, progress)
    if not (search.candidates or search.family):
        return ChosenDynamics(target_of(search.program, evidence.of_all_rows(data, declared=True)))
    progress.stage("dynamics", sum(choice.steps_for(name, budget) for name in search.candidates))
    if search.on_tracks:
        tracks = evidence.spaced(data, max(data.problem.tracks, key=len))
        trial = choice.try_on_tracks(tracks, partial(evidence.of_tracks, data), descent, budget)
        return ChosenDynamics(
            target_of(trial.unknowns.prior.program, [evidence.of_tracks(data, tracks)]), trial
        )

    unexplained = {}
    if search.candidates:
        clouds = evidence.between_clouds(data, centred=search.centred)
        trials = choice.try_families(search.candidates, clouds, descent, budget)
        unexplained = {item.name: item.unexplained for item in trials}
        if (best := choice.choose(trials)) is not None:
            is_final = search.centred or data.windows.sees_states
            parts = [clouds] if is_final else evidence.of_all_rows(data, declared=False)
            return ChosenDynamics(
                target_of(best.target.unknowns.prior.program, parts), best.target, unexplained
            )
    if search.family is None:
        return ChosenDynamics(None, None, unexplained)
    parts = evidence.of_all_rows(data, declared=False)
    family = choice.new_family(search.family, parts[0], data.interval)
    return ChosenDynamics(target_of(family, parts), None, unexplained)


def sample(data: Data, target: Target, trial: Target | None, progress: Progress) -> PosteriorRun:
    """Find the posterior. Descent comes first where SMC from the priors cannot do it all."""
    unknowns, settings = target.unknowns, data.plan.settings
    program, budget, root = unknowns.prior.program, settings.dynamics_steps, None
    plentiful = any(item.is_distribution for item in data.windows.all_snapshots)
    costly = plentiful and isinstance(target.parts[-1], PopulationEvidence)
    many = unknowns.sampled > _SAMPLED_UP_TO[costly] or unknowns.has_network
    ready = isinstance(program, Family) and not data.plan.is_series
    if ready or unknowns.prior.parameters or unknowns.sampled > _SAMPLED_UP_TO[False]:
        share, rate = 1.5 if unknowns.has_network else _SHORT, 1.0
        if trial is not None and isinstance(program, Family):
            point = unknowns.carried_over(trial.unknowns, trial.point)
            target, share, rate = replace(target, point=point), choice.STEPS[program.size], 0.7
        units = unknowns.units(target.parts[0].states, data.problem, data.interval)
        progress.stage("dynamics", math.ceil(share * budget))
        target = descend(target, units, math.ceil(share * budget), progress.advance, rate)
        target, root, _ = laplace(target, target.point[None, : len(unknowns.widths)], units)
    progress.stage("posterior", 100)
    method = settings.posterior or ("laplace" if many else "smc")
    effort = budget / DYNAMICS_STEPS
    run = estimation.find_posterior(target, root, method, plentiful, effort, progress.reach)
    synthetic = [part for part in run.target.parts if isinstance(part, SnapshotEvidence)]
    if synthetic:
        run.record(dispersion=max(part.misfit for part in synthetic))
    progress.close()
    unknowns.prior.parameters.assign(unknowns.split(target.point)[1])
    return run


def conclude(
    data: Data, chosen: ChosenDynamics, run: PosteriorRun, arm: int = 0
) -> LearnedConstants:
    """Return the estimate, with the states that these data have under it."""
    estimate, vectors, best = estimation.estimate_of(run, arm)
    target, predicted = run.target.of_arm(arm), {}
    effects = smoothing.effects_of_tracks(target, vectors, data.problem.tracks)
    estimate = replace(estimate, covariates=dict(data.plan.model.covariates.columns), **effects)
    if data.plan.is_series or not estimate.family:  # a family is not meant to follow every fix
        estimate = replace(estimate, residuals=smoothing.residuals(target, best))
    if data.plan.is_series:
        estimate.states["paths"] = smoothing.smoothed_paths(target, vectors, best)
    elif isinstance(last := target.parts[-1], PopulationEvidence) and not (
        data.problem.tracks or last.are_exact
    ):
        predicted = smoothing.predicted_clouds(target, best, data.windows.known_indices)
    return LearnedConstants(estimate, chosen.unexplained, predicted)


def _trial(
    data: Data, progress: Progress, family: Family, part: Evidence, interval: float, steps: int
) -> Target:
    """Return a new family after a short descent."""
    target = _target(data, 0, family, [part])
    units = target.unknowns.units(part.states, data.problem, interval)
    return descend(target, units, steps, progress.advance)


def _target(
    data: Data, arm: int, program: DynamicsProgram | None, parts: Sequence[Evidence]
) -> Target:
    problem, last = data.problem, parts[-1]
    is_exact = data.plan.probes.kalman_is_exact
    learned = (
        () if isinstance(last, SnapshotEvidence | TransitionEvidence) else data.plan.parameters
    )
    guesses = [data.guesses[index] for index in sorted(data.guesses)]

    def prior(start: Start | None) -> Prior:
        states = parts[0].states[:32]
        column = data.plan.model.covariates.columns.__getitem__
        snapshots = problem.all_snapshots
        return Prior(
            program, snapshots, states, problem.grid, problem.space, column, start, learned
        )

    rows = last.given_effects if isinstance(last, EffectsEvidence) else last
    are_lone = (
        isinstance(rows, ReadingsEvidence) and len(rows.readings) == 1 and not data.plan.is_series
    )
    if isinstance(last, SnapshotEvidence) and last.exact is not None:
        last = last.exact
    if isinstance(last, PopulationEvidence) or are_lone:
        found = prior(Start(last.problem, guesses, None, arm, is_constant=False))
    elif isinstance(last, ReadingsEvidence) and last.individuals == 1 and not problem.tracks:
        start = partial(Start, problem, guesses, last.readings.by_stage[0], arm)
        found = prior(start(is_constant=False))
        draw = found.at(found.centres)
        # Particles can find the first state, unless it is read before any noise has spread them.
        is_filtered = (
            evidence.with_particles(last, draw).particles and not last.readings.by_stage[0].rests
        )
        if not (is_filtered or is_exact):
            found = prior(start(is_constant=True))
    else:
        found = prior(None)
    unknowns = Unknowns(found)
    if unknowns.sampled <= WEIGHTED_UP_TO and not (found.parameters or is_exact):
        parts = [evidence.with_particles(part, found.at(found.centres)) for part in parts]
    return Target(unknowns, [replace(part, arm=arm) for part in parts], unknowns.start)
