"""Learning the constants: choose the dynamics, sample the posterior, and infer the states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from pyro_isb._support.dimensions import DENSE_UP_TO
from pyro_isb._support.files import prefixed, section
from pyro_isb.equation.dynamics import DynamicsProgram
from pyro_isb.learning import choice, estimation, smoothing
from pyro_isb.learning.descent import descend
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.evidence import Evidence, Method
from pyro_isb.learning.judge import UNTRUSTED_NOISE, UNTRUSTED_SHIFT, PosteriorRun
from pyro_isb.learning.laplace import laplace
from pyro_isb.learning.pace import Pace
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.sampler import MIN_ESS
from pyro_isb.learning.snapshots import SnapshotEvidence
from pyro_isb.learning.starts import Start
from pyro_isb.learning.target import Target
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import Estimate, Tensors
from pyro_isb.model.prior import Draw, Prior
from pyro_isb.training import evidence
from pyro_isb.training.estimators import MAX_WEIGHTED_CONSTANTS, can_compare_clouds
from pyro_isb.training.evidence import Data
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import DYNAMICS_STEPS
from pyro_isb.warm_start.bridges import Clouds

_SAMPLED_UP_TO = 32  # constants; with more, the default is the Laplace approximation
_SHORT_DESCENT = 0.25  # the fraction of `dynamics_steps` for dynamics with no network


@dataclass(frozen=True, eq=False)
class ChosenDynamics:
    """The outcome of choosing the dynamics, before their posterior is sampled.

    Attributes:
        target: The unnormalised posterior; ``None`` if no family explains the data.
        trial: The chosen family's target after the short optimisation that compared the families.
            Its point initialises the full optimisation.
        unexplained: For each family tried, the fraction of the change between snapshots that it
            does not explain.
    """

    target: Target | None
    trial: Target | None = None
    unexplained: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LearnedConstants:
    """The result of learning the constants.

    Attributes:
        estimate: The posterior's draws and mode; ``None`` if no family explains the data.
        unexplained: For each family tried, the fraction of the change between snapshots that it
            does not explain.
        predicted: Particles of the population simulated at the mode, by grid index, if the
            likelihood was estimated from such particles.
    """

    estimate: Estimate | None
    unexplained: dict[str, float]
    predicted: Clouds = field(default_factory=dict)

    def tensors(self) -> Tensors:
        """Return this result as named tensors, to be broadcast to the other ranks."""
        shares = {name: torch.tensor(v, device="cpu") for name, v in self.unexplained.items()}
        return (
            prefixed("estimate", {} if self.estimate is None else self.estimate.tensors())
            | prefixed("unexplained", shares)
            | prefixed("predicted", {str(index): x for index, x in self.predicted.items()})
        )

    @classmethod
    def of(cls, tensors: Tensors) -> "LearnedConstants":
        """Rebuild a result from the output of :meth:`tensors`."""
        estimate = section("estimate", tensors)
        return cls(
            Estimate.of(estimate) if estimate else None,
            {name: float(share) for name, share in section("unexplained", tensors).items()},
            {int(index): x for index, x in section("predicted", tensors).items()},
        )


def learn(data: Data, progress: Progress) -> LearnedConstants:
    """Choose the dynamics among the plan's candidates, and infer the posterior of the constants.

    The constants are the latent variables of the dynamics and of the likelihoods. If the particle
    estimate of a population's likelihood proves unreliable, the posterior is sampled again under a
    synthetic likelihood. The result has no estimate if no built-in family of dynamics explains the
    data.
    """
    chosen = choose(data, progress)
    if chosen.target is None:
        return LearnedConstants(None, chosen.unexplained)
    run = sample(data, chosen.target, chosen.trial, progress)
    if (other := synthetic_fallback(data, run)) is not None:
        run = sample(data, other, None, progress)
    return conclude(data, chosen, run)


def synthetic_fallback(data: Data, run: PosteriorRun, arm: int = 0) -> Target | None:
    """Return a target with a synthetic likelihood, if the particle likelihood in ``run`` failed.

    It failed if its simulation error still shifts or roughens the posterior, or if the importance
    weights have a low ESS. Return ``None`` if it did not, or if a synthetic likelihood cannot
    replace it, as with tracks, random effects or unknowns in the likelihood. ``arm`` indexes an
    experiment's arms.
    """
    target = run.target.of_arm(arm)
    last, model = target.parts[-1], data.plan.model
    if not (isinstance(last, PopulationEvidence) and can_compare_clouds(model, data.windows)):
        return None
    # Its clouds are inferred without the dynamics, so the rows have to show every coordinate.
    size = data.problem.example.numel()
    is_plain = not last.smoothed and all(
        s.is_large_sample and s.rows.width >= size and not s.program.constants
        for s in data.windows.all_snapshots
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
    if last.method is Method.SHARED:
        has_failed |= run.report.get("simulation_noise", 0) > UNTRUSTED_NOISE
    has_failed |= run.report.get("importance_ess", math.inf) < MIN_ESS / 2
    return (
        _target(data, arm, model.program, [evidence.between_clouds(data)]) if has_failed else None
    )


def choose(data: Data, progress: Progress, arm: int = 0) -> ChosenDynamics:
    """Choose the dynamics, and return the unnormalised posterior (the target) of their constants.

    The user's own dynamics are taken with no comparison. Otherwise the plan's candidates among the
    built-in families (Brownian, linear, neural) are briefly optimised and compared. If none
    explains the data, the plan's fallback family is taken; without one, the target is ``None``.
    ``arm`` indexes an experiment's arms.
    """
    search, budget = data.plan.search, data.plan.settings.dynamics_steps
    assert search is not None
    target_of = partial(_target, data, arm)
    descent = partial(_trial, data, progress)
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
    """Sample the posterior ``target`` of the constants, and assign any point-estimated parameters.

    The default method is an SMC sampler, or the Laplace approximation alone for a neural drift or
    many constants. With a built-in family of dynamics, point-estimated parameters or many
    constants, gradient descent first finds the mode, and the Laplace approximation there is the
    proposal. ``trial`` is the same family as optimised while the dynamics were chosen, if it was;
    its optimum starts the descent.
    """
    unknowns, settings = target.unknowns, data.plan.settings
    program = unknowns.prior.program
    budget = settings.dynamics_steps
    covariance_root = None
    plentiful = any(item.is_large_sample for item in data.windows.all_snapshots)
    # Large snapshots behind a likelihood are costly: each draw scores every row at every particle.
    costly = plentiful and isinstance(target.parts[-1], PopulationEvidence)
    max_sampled = MAX_WEIGHTED_CONSTANTS if costly else _SAMPLED_UP_TO
    too_many_to_sample = unknowns.sampled > max_sampled or unknowns.has_network
    is_family = isinstance(program, Family) and not data.plan.is_series
    if is_family or unknowns.prior.parameters or unknowns.sampled > _SAMPLED_UP_TO:
        share = 1.5 if unknowns.has_network else _SHORT_DESCENT
        step_scale = 1.0
        if trial is not None and isinstance(program, Family):
            point = unknowns.carried_over(trial.unknowns, trial.point)
            target = replace(target, point=point)
            share = choice.STEPS[program.size]
            step_scale = 0.7
        units = unknowns.units(target.parts[0].states, data.problem, data.interval)
        progress.stage("dynamics", math.ceil(share * budget))
        target = descend(target, units, math.ceil(share * budget), progress.advance, step_scale)
        target, covariance_root, _ = laplace(
            target, target.point[None, : len(unknowns.widths)], units
        )
    progress.stage("posterior", 100)
    method = settings.posterior or ("laplace" if too_many_to_sample else "smc")
    pace = Pace(budget / DYNAMICS_STEPS, progress.reach)
    run = estimation.find_posterior(target, covariance_root, method, plentiful, pace)
    synthetic = [part for part in run.target.parts if isinstance(part, SnapshotEvidence)]
    if synthetic:
        run.record(dispersion=max(part.misfit for part in synthetic))
    progress.close()
    unknowns.prior.parameters.assign(unknowns.split(target.point)[1])
    return run


def conclude(
    data: Data, chosen: ChosenDynamics, run: PosteriorRun, arm: int = 0
) -> LearnedConstants:
    """Convert the posterior sample ``run`` to the result for one model or an experiment's ``arm``.

    Besides the constants' draws and mode, its estimate holds the tracked individuals' random
    effects, the observations' residuals and, for a single time series, smoothed paths. If the
    likelihood came from simulating a population, the result also has that population's particles at
    the mode. ``chosen`` supplies the scores of the families of dynamics that were compared.
    """
    estimate, vectors, best = estimation.estimate_of(run, arm)
    target = run.target.of_arm(arm)
    predicted = {}
    effects = smoothing.effects_of_tracks(target, vectors, data.problem.tracks)
    estimate = replace(estimate, covariates=dict(data.plan.model.covariates.columns), **effects)
    if data.plan.is_series or not estimate.family:  # a family need not fit every reading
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
    """Optimise a built-in ``family`` of dynamics under the likelihood estimator ``part``.

    Return its unnormalised posterior, whose ``point`` is the result of ``steps`` gradient steps.
    ``interval`` is the typical time between observations, which scales those steps.
    """
    target = _target(data, 0, family, [part])
    units = target.unknowns.units(part.states, data.problem, interval)
    return descend(target, units, steps, progress.advance)


def _target(
    data: Data, arm: int, program: DynamicsProgram | None, parts: Sequence[Evidence]
) -> Target:
    """Return the unnormalised posterior of ``program``'s constants under the likelihoods ``parts``.

    Unknowns of the initial distribution join the constants: the mean and spread of a population's
    start, or a series' first state if no filter can integrate it out. ``arm`` indexes an
    experiment's arms, each of which has its own start.
    """
    problem, last = data.problem, parts[-1]
    kalman_is_exact = data.plan.probes.kalman_is_exact
    likelihood_parameters = (
        () if isinstance(last, SnapshotEvidence | TransitionEvidence) else data.plan.parameters
    )
    guesses = [data.guesses[index] for index in sorted(data.guesses)]

    def prior_with(start: Start | None) -> Prior:
        """Return the joint prior of the constants and the initial distribution's unknowns."""
        states = parts[0].states[:32]
        column = data.plan.model.covariates.columns.__getitem__
        snapshots = problem.all_snapshots
        return Prior(
            program,
            snapshots,
            states,
            problem.grid,
            problem.space,
            column,
            start,
            likelihood_parameters,
        )

    rows = last.given_effects if isinstance(last, EffectsEvidence) else last
    are_lone = (
        isinstance(rows, ReadingsEvidence) and len(rows.readings) == 1 and not data.plan.is_series
    )
    if isinstance(last, SnapshotEvidence) and last.exact is not None:
        last = last.exact
    if isinstance(last, PopulationEvidence) or are_lone:
        prior = prior_with(Start(last.problem, guesses, None, arm, is_constant=False))
    elif isinstance(last, ReadingsEvidence) and last.individuals == 1 and not problem.tracks:
        start = partial(Start, problem, guesses, last.readings.by_stage[0], arm)
        prior = prior_with(start(is_constant=False))
        if not (kalman_is_exact or _filter_draws_start(last, prior.at(prior.centres))):
            prior = prior_with(start(is_constant=True))
    else:
        prior = prior_with(None)
    unknowns = Unknowns(prior)
    if unknowns.sampled <= MAX_WEIGHTED_CONSTANTS and not (prior.parameters or kalman_is_exact):
        parts = [evidence.with_particles(part, prior.at(prior.centres)) for part in parts]
    return Target(unknowns, [replace(part, arm=arm) for part in parts], unknowns.start)


def _filter_draws_start(series: ReadingsEvidence, draw: Draw) -> bool:
    """Whether a particle filter draws a series' first state, which is otherwise a further constant.

    The noise under the constants ``draw`` must keep the particles diverse. Then it does if it is
    the estimator from the outset, unless the first state is read at once; and in too many
    coordinates for the Kalman filter, where so many constants would mix too slowly.
    """
    if series.problem.example.numel() > DENSE_UP_TO:
        return evidence.noise_mixes(series, draw)
    is_read_at_once = series.readings.by_stage[0].has_zero_duration
    return bool(evidence.with_particles(series, draw).particles) and not is_read_at_once
