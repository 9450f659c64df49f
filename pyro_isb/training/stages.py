"""The stages of a fit.

Each stage before the training of the drifts maps a :class:`Prepared` and a :class:`Context` to a
new :class:`Prepared`. A *cloud* is a sample of the latent states at one time. The *closed form* is
the ensemble of Schrödinger bridges between Gaussian mixtures fitted to the clouds.
"""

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
from pyro_isb.learning.likelihoods import m_step
from pyro_isb.likelihoods import Counts
from pyro_isb.model import defaults, marginals
from pyro_isb.model.marginals import is_unlearned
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
from pyro_isb.warm_start.stored_paths import StoredPaths, simulate_if_consistent
from pyro_isb.warm_start.tracked import tracked_segments, whole_tracks

Shared = Callable[[Data], constants.LearnedConstants]
"""Maps the data of one arm of an experiment to that arm's view of the joint posterior."""

_MAX_EM_ROUNDS = 8
_EM_TOLERANCE = 0.002  # EM stops at a smaller gain in log-likelihood per row
_IMITATED_PATHS = 4096  # drawn from an earlier closed form, when networks have to learn its drift
_SERIES_TIMES = 8  # at most this many of a series' states are estimated to set the scale


@dataclass(frozen=True)
class Context:
    """The services that every stage may use.

    Attributes:
        progress: The progress bar.
        world: The processes that share this fit.
        shared: For one arm of an experiment, supplies the posterior that was sampled jointly over
            all the arms. ``None`` for a single model.
    """

    progress: Progress
    world: World = field(default_factory=World)
    shared: Shared | None = None


def hold_back(plan: Plan) -> tuple[Prepared, scoring.HeldBack]:
    """Split off the validation rows, and return the fit's initial state and those rows.

    That state is a :class:`Prepared` with the training rows and nothing learned yet.
    """
    settings = plan.settings
    problem, held_back = scoring.hold_back(plan.model.problem(), settings.held_back)
    problem = replace(problem, growth_penalty=settings.growth_penalty, effort=settings.effort)
    return Prepared(plan, problem, plan.known), held_back


def new_drifts(prepared: Prepared, world: World) -> Drifts:
    """Return the forward and backward drifts before training, with equal weights on every rank.

    A particle filter is also built and discarded, so that invalid filter settings raise before any
    long stage, as an invalid ``network`` does.
    """
    problem, settings = prepared.declared, prepared.plan.settings
    drifts = build_drifts(problem.inner(), settings)
    world.copy_from_first(value for drift in drifts for value in drift.parameters())
    particle_filter(problem.process(problem.reference), settings, 1)
    return drifts


def learn_map_to_counts(prepared: Prepared, context: Context) -> Prepared:
    """Fit the parameters of a ``Counts`` likelihood, which maps states to counts, in place.

    If the fit starts from an earlier bridge with loadings of the same shape, they are copied
    instead.
    """
    context.progress.note("learning the map from states to counts")
    decoder = prepared.plan.decoder
    assert decoder is not None
    earlier = prepared.plan.options.earlier
    observations = () if earlier is None else earlier.model.observations
    earlier_decoders = [
        item.likelihood for item in observations if isinstance(item.likelihood, Counts)
    ]
    if earlier_decoders and earlier_decoders[0].loadings.shape == decoder.loadings.shape:
        decoder.assign(*(getattr(earlier_decoders[0], name).clone() for name in DECODER))
    else:
        learn_decoder(decoder, prepared.declared)
    return replace(prepared, decoder={name: getattr(decoder, name) for name in DECODER})


def guess_states(prepared: Prepared, context: Context) -> Prepared:
    """Add rough samples of the states behind the rows, their spread, and a default diffusion.

    This sets the scale of the states in a model with a free end. A series is thinned to at most
    ``_SERIES_TIMES`` times.
    """
    context.progress.note("finding the states")
    problem = in_windows(prepared.declared)
    if prepared.plan.is_series:
        snapshots = prepared.plan.model.snapshots
        indices = list(snapshots)[:: math.ceil(len(snapshots) / _SERIES_TIMES)]
        problem = replace(problem, snapshots={index: snapshots[index] for index in indices})
    guesses, spread, diffusion = rough_clouds(problem)
    return replace(prepared, guesses=guesses, spread=spread, diffusion=diffusion)


def learn_likelihoods(prepared: Prepared, context: Context) -> Prepared:
    """Fit the likelihoods' parameters in place by Monte Carlo EM.

    The E-step samples the latent states at each observed time, and the M-step raises the
    log-likelihood of the rows given those samples.
    """
    for _ in range(math.ceil(_MAX_EM_ROUNDS * prepared.declared.effort)):
        gain = m_step(
            prepared.plan.parameters, in_windows(prepared.problem), prepared.find_clouds()
        )
        prepared = replace(prepared, clouds={})
        if gain < _EM_TOLERANCE or is_late("the likelihoods' parameters"):
            break
    return prepared


def learn_constants(prepared: Prepared, context: Context) -> Prepared:
    """Add the posterior of the dynamics' and likelihoods' constants, given all the rows.

    Held-back rows are included. Rank 0 samples while the other ranks wait, and then broadcasts the
    result. No posterior is added if no family of dynamics explains the data. Where the learned
    dynamics predict samples of the states, later stages start from those.
    """
    progress, world, shared = context.progress, context.world, context.shared
    data = Data.of(prepared)
    result = constants.LearnedConstants(None, {})
    with world.apart(), seeded(0, _stream()):
        if world.rank == 0:
            result = constants.learn(data, progress) if shared is None else shared(data)
    if world.size > 1:
        received = world.copy_named(result.tensors(), prepared.plan.model.device)
        result = result if world.rank == 0 else constants.LearnedConstants.of(received)
        world.copy_from_first(prepared.plan.parameters)
    prepared = replace(prepared, unexplained=result.unexplained)
    if result.estimate is None:
        return prepared
    prepared = prepared.with_estimate(result.estimate)
    if prepared.plan.stores_paths:
        return replace(prepared, guesses={**prepared.guesses, **result.predicted})
    if not result.predicted:
        return prepared
    problem = in_windows(prepared.problem)
    if prepared.plan.declares_start:
        problem = replace(problem, initial=result.predicted[0])
    indices = (0, problem.grid.num_steps, *problem.snapshots)
    predicted = {index: x for index, x in result.predicted.items() if index in indices}
    return replace(prepared, clouds=dict(find_clouds(problem, predicted, predicted=True)))


def store_paths(prepared: Prepared, context: Context) -> Prepared:
    """Add one path for each posterior draw, and take the states' spread and free ends from them.

    This is for a fit whose result is those paths, and not a trained drift. A single time series
    already has its smoothed paths; otherwise each draw simulates one new individual.
    """
    problem, estimate = prepared.problem, prepared.posterior.estimate
    if "paths" not in estimate.states:
        origin = prepared.guesses.get(0) if is_unlearned(problem.initial) else problem.initial
        with seeded(0, _stream(), 1):
            paths = new_individuals(
                problem, None if prepared.plan.declares_start else origin, problem.grid.times
            )
        prepared = prepared.with_estimate(replace(estimate, states=estimate.states | paths))
    stored = prepared.posterior.estimate.states["paths"]
    spread = defaults.spread([stored[:, :32].flatten(0, 1)])
    return replace(
        prepared, spread=spread, ends={index: stored[index] for index in problem.free_ends}
    )


def learn_ends(prepared: Prepared, context: Context) -> Prepared:
    """Add samples of the states at each free end of the time span.

    If the warm start is to regress on whole paths (smoothed tracks, or simulations of dynamics that
    already match the snapshots), those are kept for it and give the ends. Otherwise the ends are
    inferred together with the states at the other observed times.
    """
    problem, plan = prepared.problem, prepared.plan
    paths = None
    if plan.imitates_tracks:
        guesses = [marginals.draw(x, 32) for x in prepared.guesses.values()] or [plan.model.states]
        paths = torch.cat([whole_tracks(problem, t, torch.cat(guesses)) for t in problem.tracks], 1)
    elif plan.may_imitate_dynamics:
        paths = simulate_if_consistent(problem)
    if paths is not None:
        ends = {0: paths[0], len(paths) - 1: paths[-1]}
        return replace(prepared, ends=ends, bridges=StoredPaths(problem, paths))
    clouds = prepared.find_clouds()
    if problem.tracks:
        segments = tracked_segments(problem, clouds)
        clouds = {0: segments[0].cloud(0), segments[-1].end: segments[-1].cloud(1)}
    return replace(prepared, ends={index: clouds[index] for index in problem.free_ends})


def find_closed_form(prepared: Prepared, context: Context) -> Prepared:
    """Add the closed-form bridge between Gaussian mixtures, if the reference allows one.

    It needs a linear drift, and positive noise that does not depend on the state. An earlier fit's
    closed form is reused if its noise is the same. Where all the rows are states, the mixtures are
    fitted to the held-back rows too, since in a small sample the random split would change the
    clusters' proportions.
    """
    plan, earlier = prepared.plan, prepared.plan.options.earlier
    if earlier is not None and earlier.mixtures is not None:
        if _has_same_noise(earlier.problem, prepared.problem):
            return replace(prepared, mixtures=earlier.mixtures.to(plan.model.device))
        return prepared
    reference = prepared.problem.reference
    is_gaussian = not reference.noise_varies and reference.diffusions(prepared.problem.grid).all()
    if not is_gaussian or prepared.bridges is not None:
        return prepared
    context.progress.note("fitting the mixtures")
    problem = in_windows(prepared.problem)
    if problem.sees_states:
        whole = in_windows(scoring.without_fixed_ends(plan.model.problem()))
        problem = replace(problem, snapshots=whole.snapshots)
        clouds = {**prepared.ends, **given_clouds(whole)}
    else:
        clouds = dict(prepared.find_clouds())
    with seeded(0, _stream(), 2):
        result = closed_form(problem, clouds, prepared.settings.smooth_mean)
    if result is None:
        return prepared
    mixtures, losses = result
    return replace(prepared, mixtures=mixtures, losses=losses.tolist())


def learn_growth(prepared: Prepared, context: Context) -> Prepared:
    """Add a network for the growth rate, unless the closed-form bridge already gives the rate.

    It is regressed on the changes of mass in an unbalanced coupling of the states at neighbouring
    observed times. The coupling's bridges are kept for the warm start.
    """
    if prepared.grows_in_closed_form:
        return prepared
    context.progress.note("learning the growth")
    problem = in_windows(prepared.problem)
    bridges = reference_bridges(problem, prepared.find_clouds(), False, 1)
    rate = learn_rate(problem, bridges, prepared.plan.settings.dynamics_steps)
    return replace(prepared, rate=rate.tensors(), bridges=bridges)


def agree(prepared: Prepared, world: World) -> Prepared:
    """Return rank 0's results of the stages so far on every rank.

    Its learned likelihood parameters are also copied to the other ranks, in place.
    """
    if world.size == 1:
        return prepared
    prepared = prepared.restored(world.copy_named(prepared.tensors(), prepared.plan.model.device))
    world.copy_from_first(prepared.plan.parameters)
    return prepared


def train_drifts(
    prepared: Prepared,
    held_back: scoring.HeldBack,
    drifts: Drifts,
    checkpoint: Checkpoint,
    context: Context,
) -> History:
    """Train ``drifts`` in place by the warm start and the ISB's iterations, and return the history.

    Training resumes from ``checkpoint`` if it has saved tensors, and writes to it after each stage.
    Nothing is trained if the result is stored paths of the dynamics and no iteration is asked for.
    """
    plan, whole = prepared.plan, prepared.complete
    problem = whole.inner()
    settings, bridges = prepared.settings, prepared.bridges
    observed = problem.grid.times[list(problem.snapshots)].tolist()
    history = History(observation_times=observed, warm_start_loss=prepared.losses)
    state = State(drifts, plan.parameters, history, Tempering(problem, settings))
    if checkpoint.tensors:
        state.resume(checkpoint.tensors, checkpoint.history)
    elif isinstance(settings.initial_drift, Fitted):
        state.best = state.weights()

    def write() -> None:
        """Save the training state and the prepared results, if this rank writes a checkpoint."""
        if checkpoint.path is not None:
            checkpoint.write(
                state.tensors() | prefixed("prepared", prepared.tensors()), state.history
            )

    if not (plan.trains_drifts or state.history.scores):
        write()
        return replace(history, stopped="the paths follow the dynamics, so no drift was trained")
    if (stored := prepared.posterior.paths) is not None:
        bridges = StoredPaths(whole, stored)
    earlier = plan.options.earlier
    if earlier is not None and earlier.mixtures is not None and prepared.mixtures is None:
        paths = earlier.paths(_IMITATED_PATHS, problem.grid.times, memory=math.inf, seed=0).states
        bridges = StoredPaths(whole, paths.to(problem.example))
    Loop(
        whole=whole,
        held_back=held_back.completed(problem),
        settings=settings,
        state=state,
        seed=checkpoint.seed,
        world=context.world,
        progress=context.progress,
        checkpoint=write,
        clouds=prepared.clouds,
        bridges=bridges,
        mixtures=prepared.mixtures,
    ).train()
    for drift in drifts:
        drift.requires_grad_(False)
    return state.history


def _has_same_noise(old: Problem, new: Problem) -> bool:
    """Whether two problems have the same noise, so that ``new`` can reuse a bridge of ``old``.

    Either both use the default diffusion, or their diffusions and correlations agree within 1%. It
    is false if a given diffusion of ``new`` depends on the state.
    """
    if new.assumed or new.reference.noise_varies:
        return new.assumed and old.assumed
    first, second = old.reference, new.reference
    noise = torch.ones_like(new.example).cumsum(-1)  # a test vector for the correlation factors
    pairs = [
        (first.diffusions(new.grid), second.diffusions(new.grid)),
        (first.correlated(noise.to(old.example)), second.correlated(noise)),
    ]
    return not old.assumed and all(torch.allclose(a.to(b), b, rtol=0.01) for a, b in pairs)


def _stream() -> int:
    """Return a stream number for ``seeded`` from torch's current seed, without drawing a number."""
    return int(torch.initial_seed() % 2**31)
