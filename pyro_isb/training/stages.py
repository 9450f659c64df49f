"""The stages of a fit. Each is a function of the plan and of what has been learned so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from pyro_isb._support.deadline import is_late
from pyro_isb._support.files import prefixed
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.forecast import new_individuals
from pyro_isb.history import History
from pyro_isb.learning.decoder import learn_decoder
from pyro_isb.learning.likelihoods import ascend
from pyro_isb.likelihoods import Counts
from pyro_isb.model import defaults, marginals
from pyro_isb.model.marginals import is_open
from pyro_isb.model.problem import Problem
from pyro_isb.model.windows import in_windows
from pyro_isb.nn.drift import Drifts
from pyro_isb.training import constants, scoring
from pyro_isb.training.checkpoint import Checkpoint
from pyro_isb.training.evidence import Data
from pyro_isb.training.growth import learn_rate
from pyro_isb.training.loop import Loop, particle_filter
from pyro_isb.training.networks import build_drifts
from pyro_isb.training.plan import Plan
from pyro_isb.training.prepared import DECODER, Prepared
from pyro_isb.training.progress import Progress
from pyro_isb.training.state import State
from pyro_isb.training.tempering import Tempering
from pyro_isb.warm_start.closed_form import closed_form
from pyro_isb.warm_start.clouds import find_clouds, given_clouds
from pyro_isb.warm_start.free_ends import rough_clouds
from pyro_isb.warm_start.matching import reference_bridges
from pyro_isb.warm_start.stored_paths import StoredPaths, paths_that_meet
from pyro_isb.warm_start.tracked import tracked_segments, whole_tracks

Shared = Callable[[Data], constants.LearnedConstants]
"""Gives one arm its part of a posterior that is found from the data of a whole experiment."""

_MOST_ROUNDS = 8  # of EM
_SETTLED = 0.002  # gain in log-likelihood per row
_IMITATED = 4096  # paths of an earlier closed form, whose noise does not suit the new model
_GUESSED = 8  # times of a series, at which its states are guessed to find their scale


@dataclass(frozen=True)
class Context:
    """What the stages work with, apart from the plan and its results.

    Attributes:
        shared: In an experiment, where this arm gets the posterior that the arms share.
    """

    progress: Progress
    world: World = field(default_factory=World)
    shared: Shared | None = None


def hold_back(plan: Plan) -> tuple[Prepared, scoring.HeldBack]:
    """Split off the rows that only the score sees."""
    settings = plan.settings
    problem, held_back = scoring.hold_back(plan.model.problem(), settings.held_back)
    problem = replace(problem, growth_penalty=settings.growth_penalty, effort=settings.effort)
    return Prepared(plan, problem, plan.known), held_back


def new_drifts(found: Prepared, world: World) -> Drifts:
    """Build the drifts and the filter now, so that a bad `network` or budget is refused at once."""
    problem, settings = found.declared, found.plan.settings
    drifts = build_drifts(problem.inner(), settings)
    world.copy_from_first(value for drift in drifts for value in drift.parameters())
    particle_filter(problem.process(problem.reference), settings, 1)
    return drifts


def learn_map_to_counts(found: Prepared, context: Context) -> Prepared:
    """Learn the map from states to counts, or take that of an earlier bridge."""
    context.progress.note("learning the map from states to counts")
    decoder = found.plan.decoder
    assert decoder is not None
    earlier = found.plan.options.earlier
    sets = () if earlier is None else earlier.model.observations
    known = [item.likelihood for item in sets if isinstance(item.likelihood, Counts)]
    if known and known[0].loadings.shape == decoder.loadings.shape:
        decoder.assign(*(getattr(known[0], name).clone() for name in DECODER))
    else:
        learn_decoder(decoder, found.declared)
    return replace(found, decoder={name: getattr(decoder, name) for name in DECODER})


def guess_states(found: Prepared, context: Context) -> Prepared:
    """Find rough clouds, and set the scale by them. A series needs them at only a few times."""
    context.progress.note("finding the states")
    problem = in_windows(found.declared)
    if found.plan.is_series:
        every = found.plan.model.snapshots
        some = list(every)[:: math.ceil(len(every) / _GUESSED)]
        problem = replace(problem, snapshots={index: every[index] for index in some})
    guesses, spread, diffusion = rough_clouds(problem)
    return replace(found, guesses=guesses, spread=spread, diffusion=diffusion)


def learn_likelihoods(found: Prepared, context: Context) -> Prepared:
    """Alternate between finding the clouds and fitting the parameters to them, which is EM."""
    for _ in range(math.ceil(_MOST_ROUNDS * found.declared.effort)):
        gain = ascend(found.plan.parameters, in_windows(found.problem), found.find_clouds())
        found = replace(found, clouds={})
        if gain < _SETTLED or is_late("the likelihoods' parameters"):
            break
    return found


def learn_constants(found: Prepared, context: Context) -> Prepared:
    """Learn the dynamics and all the constants, from every row.

    Of several processes the first does so, and the others leave it the processor meanwhile.
    """
    progress, world, shared = context.progress, context.world, context.shared
    data, result = Data.of(found), constants.LearnedConstants(None, {})
    with world.apart(), seeded(0, _stream()):
        if world.rank == 0:
            result = constants.learn(data, progress) if shared is None else shared(data)
    if world.size > 1:
        sent = world.copy_named(result.tensors(), found.plan.model.device)
        result = result if world.rank == 0 else constants.LearnedConstants.of(sent)
        world.copy_from_first(found.plan.parameters)
    found = replace(found, unexplained=result.unexplained)
    if result.estimate is None:
        return found
    found = found.with_estimate(result.estimate)
    if found.plan.stores_paths:
        return replace(found, guesses={**found.guesses, **result.predicted})
    if not result.predicted:
        return found
    problem = in_windows(found.problem)
    if found.plan.declares_start:
        problem = replace(problem, initial=result.predicted[0])
    wanted = (0, problem.grid.num_steps, *problem.snapshots)
    known = {index: x for index, x in result.predicted.items() if index in wanted}
    return replace(found, clouds=dict(find_clouds(problem, known, predicted=True)))


def store_paths(found: Prepared, context: Context) -> Prepared:
    """Draw a new individual under each draw, unless a series has been smoothed already."""
    problem, estimate = found.problem, found.posterior.estimate
    if "paths" not in estimate.states:
        origin = found.guesses.get(0) if is_open(problem.initial) else problem.initial
        with seeded(0, _stream(), 1):
            paths = new_individuals(
                problem, None if found.plan.declares_start else origin, problem.grid.times
            )
        found = found.with_estimate(replace(estimate, states=estimate.states | paths))
    stored = found.posterior.estimate.states["paths"]
    spread = defaults.spread([stored[:, :32].flatten(0, 1)])
    return replace(found, spread=spread, ends={index: stored[index] for index in problem.free_ends})


def learn_ends(found: Prepared, context: Context) -> Prepared:
    """Find the states of any free end, and any whole paths for the drifts to imitate."""
    problem, plan, paths = found.problem, found.plan, None
    if plan.imitates_tracks:
        guesses = [marginals.draw(x, 32) for x in found.guesses.values()] or [plan.model.states]
        paths = torch.cat([whole_tracks(problem, t, torch.cat(guesses)) for t in problem.tracks], 1)
    elif plan.may_imitate_dynamics:
        paths = paths_that_meet(problem)
    if paths is not None:
        ends = {0: paths[0], len(paths) - 1: paths[-1]}
        return replace(found, ends=ends, bridges=StoredPaths(problem, paths))
    clouds = found.find_clouds()
    if problem.tracks:
        segments = tracked_segments(problem, clouds)
        clouds = {0: segments[0].cloud(0), segments[-1].end: segments[-1].cloud(1)}
    return replace(found, ends={index: clouds[index] for index in problem.free_ends})


def find_closed_form(found: Prepared, context: Context) -> Prepared:
    """Fit the ensemble of bridges between mixtures, or take that of an earlier bridge.

    Where all the rows are states, the mixtures see the held-back ones too. Otherwise the chance of
    which were held back would change the fates of small samples.
    """
    plan, earlier = found.plan, found.plan.options.earlier
    if earlier is not None and earlier.mixtures is not None:
        if _has_same_noise(earlier.problem, found.problem):
            return replace(found, mixtures=earlier.mixtures.to(plan.model.device))
        return found
    reference = found.problem.reference
    is_gaussian = not reference.noise_varies and reference.diffusions(found.problem.grid).all()
    if not is_gaussian or found.bridges is not None:
        return found
    context.progress.note("fitting the mixtures")
    problem = in_windows(found.problem)
    if problem.sees_states:
        whole = in_windows(scoring.without_fixed_ends(plan.model.problem()))
        problem = replace(problem, snapshots=whole.snapshots)
        clouds = {**found.ends, **given_clouds(whole)}
    else:
        clouds = dict(found.find_clouds())
    with seeded(0, _stream(), 2):
        result = closed_form(problem, clouds, found.settings.smooth_mean)
    if result is None:
        return found
    return replace(found, mixtures=result[0], losses=result[1].tolist())


def learn_growth(found: Prepared, context: Context) -> Prepared:
    """Regress the rate of growth on the marginals of unbalanced optimal transport."""
    if found.grows_in_closed_form:
        return found
    context.progress.note("learning the growth")
    problem = in_windows(found.problem)
    bridges = reference_bridges(problem, found.find_clouds(), False, 1)
    rate = learn_rate(problem, bridges, found.plan.settings.dynamics_steps)
    return replace(found, rate=rate.tensors(), bridges=bridges)


def agree(found: Prepared, world: World) -> Prepared:
    """Give every process the first one's result of the stages so far."""
    if world.size == 1:
        return found
    found = found.restored(world.copy_named(found.tensors(), found.plan.model.device))
    world.copy_from_first(found.plan.parameters)
    return found


def train_drifts(
    found: Prepared,
    held_back: scoring.HeldBack,
    drifts: Drifts,
    checkpoint: Checkpoint,
    context: Context,
) -> History:
    """Train the drifts in place, by the warm start and then by the iterations of the ISB."""
    plan, whole = found.plan, found.complete
    world, progress = context.world, context.progress
    problem, settings, bridges = whole.inner(), found.settings, found.bridges
    observed = problem.grid.times[list(problem.snapshots)].tolist()
    history = History(observation_times=observed, warm_start_loss=found.losses)
    state = State(drifts, plan.parameters, history, Tempering(problem, settings))
    if checkpoint.tensors:
        state.resume(checkpoint.tensors, checkpoint.history)
    elif isinstance(settings.initial_drift, Fitted):
        state.best = state.weights()

    def write() -> None:
        if checkpoint.path is not None:
            checkpoint.write(state.tensors() | prefixed("prepared", found.tensors()), state.history)

    if not (plan.trains_drifts or state.history.scores):
        write()
        return replace(history, stopped="the paths follow the dynamics, so no drift was trained")
    if (stored := found.posterior.paths) is not None:
        bridges = StoredPaths(whole, stored)
    earlier = plan.options.earlier
    if earlier is not None and earlier.mixtures is not None and found.mixtures is None:
        paths = earlier.paths(_IMITATED, problem.grid.times, memory=math.inf, seed=0).states
        bridges = StoredPaths(whole, paths.to(problem.example))
    held_back = held_back.completed(problem)
    arguments = settings, state, checkpoint.seed, world, progress, write, found.clouds, bridges
    Loop(whole, held_back, *arguments, found.mixtures).train()
    for drift in drifts:
        drift.requires_grad_(False)
    return state.history


def _has_same_noise(old: Problem, new: Problem) -> bool:
    """Whether a closed form of the ``old`` problem has the noise that the ``new`` one declares."""
    if new.assumed or new.reference.noise_varies:
        return new.assumed and old.assumed
    first, second = old.reference, new.reference
    noise = torch.ones_like(new.example).cumsum(-1)  # on which to compare the correlations
    pairs = [
        (first.diffusions(new.grid), second.diffusions(new.grid)),
        (first.correlated(noise.to(old.example)), second.correlated(noise)),
    ]
    return not old.assumed and all(torch.allclose(a.to(b), b, rtol=0.01) for a, b in pairs)


def _stream() -> int:
    """Return a random stream that belongs to this fit, and whose use moves no other stream."""
    return int(torch.initial_seed() % 2**31)
