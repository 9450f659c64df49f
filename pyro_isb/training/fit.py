"""``fit``: checks its arguments, runs the loop, and returns the best bridge whatever happens."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from pyro_isb._support.parallel import World
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.bridge import Bridge, with_model
from pyro_isb.errors import ConvergenceWarning, DivergenceError
from pyro_isb.history import History
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model import derived
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.memory import as_memory, can_mix, default_memory
from pyro_isb.schedules import Schedule
from pyro_isb.training.growth import levelled
from pyro_isb.training.identity import differences, identify
from pyro_isb.training.joinable import require_joinable
from pyro_isb.training.ledger import Ledger
from pyro_isb.training.loop import Loop, particle_filter
from pyro_isb.training.memory import Moves, narrowed
from pyro_isb.training.networks import build_drifts
from pyro_isb.training.options import Options
from pyro_isb.training.preparation import Preparation
from pyro_isb.training.progress import Progress
from pyro_isb.training.scoring import hold_back
from pyro_isb.training.settings import resolve
from pyro_isb.training.state import Checkpoint, State

_EARLIER_READING = (
    "The checkpoint was begun when tables were read without tracks, places, outlier flags or free "
    "ends for counts, and the fit goes on in that way. Start again to use them."
)
_EARLIER_GRID = (
    "The checkpoint was begun when so many readings were moved to evenly spaced times, and the fit "
    "goes on in that way. Start again to keep each at its own time."
)


@torch.no_grad()
def fit(
    model: BridgeModel,
    *,
    seed: int | None = None,
    iterations: int | None = None,
    progress: bool = True,
    warm_start: bool | None = None,
    initial_drift: str | Bridge | None = None,
    smooth_mean: bool | None = None,
    network: nn.Module | None = None,
    schedule: Schedule | None = None,
    resampler: Callable[[Tensor, Tensor], Tensor] | None = None,
    num_particles: int | None = None,
    steps: int | None = None,
    warm_start_steps: int | None = None,
    dynamics_steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    refresh_every: int = 500,
    loss: str = "exact",
    min_ess: float = 0.05,
    held_back: float = 0.1,
    keep: str = "best",
    patience: int | None = None,
    learn_likelihood: bool = False,
    posterior: str | None = None,
    growth_penalty: float = 1.0,
    cache_megabytes: float = 512,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: torch.device | str | None = None,
) -> Bridge:
    """Learn the SDE that joins the model's ends and passes by its observations.

    Each iteration filters forward and fits the backward drift, then the reverse. With no
    observations that is iterative proportional fitting for the Schrödinger bridge. ``None`` means
    chosen from the problem; ``Bridge.settings`` holds the choices. A diverging loss or Ctrl-C ends
    the fit with a warning and the best result so far.

    Args:
        model: What to fit. It needs a ``terminal`` end.
        seed: Fixes the result.
        iterations: How many to run. By default up to 12, stopping when the score stops improving;
            for a series, none.
        progress: Show a bar, and the score and ESS of each iteration.
        warm_start: Begin with bridge matching. On unless ``initial_drift`` is given.
        initial_drift: Begin from ``"zero"``, the ``"reference"`` drift, or an earlier bridge.
        smooth_mean: Let the warm start's mean follow a spline through plentiful snapshots, rather
            than straight lines. On if no drift is given or learned, and no diffusion is given.
        network: A module ``network(x, t)`` from standardised states ``[B, *event]`` and times
            ``[B]`` in [0, 1] to ``[B, *event]``. It is copied for each direction.
        schedule: The factor on the observation noise by iteration; see ``schedules``.
        resampler: The filter's resampler; by default OT.
        num_particles: The filter's particles, on each process.
        steps: Gradient steps per half-iteration.
        warm_start_steps: Gradient steps of the warm start.
        dynamics_steps: Gradient steps for neural dynamics; smaller ones take a share of them.
            The sampler's particles grow and shrink with it.
        batch_size: Rows per gradient step, over all processes.
        learning_rate: The warm start's peak rate. Half-iterations use a share of it.
        refresh_every: Gradient steps between filter passes, within a half-iteration.
        loss: Mean matching on the ``"exact"`` reversal of each step, or with the ``"paper"``'s two
            losses, one between observations and one at them.
        min_ess: The share of the particles below which the filter flattens its weights.
        held_back: The share of each large snapshot, up to 500 rows, that only the score sees.
        keep: Return the ``"best"`` iteration or the ``"last"``.
        patience: Stop after this many iterations without a better score.
        learn_likelihood: Also learn the likelihoods' parameters, in place.
        posterior: How to find that of the constants: ``"smc"``, or the ``"laplace"``
            approximation. By default SMC, unless it would be slow, as with over 32 constants.
        growth_penalty: The price of growth against movement, where either could explain a change.
        cache_megabytes: The most memory for cached trajectories.
        checkpoint: A file to write after every half-iteration.
        resume: Go on from ``checkpoint`` if it exists.
        device: Where to compute; by default where the model is.
    """
    _check_model(model)
    model = model if device is None else model.to(device)
    options = Options(
        iterations=iterations,
        warm_start=warm_start,
        initial_drift=initial_drift,
        smooth_mean=smooth_mean,
        network=network,
        schedule=schedule,
        resampler=resampler,
        num_particles=num_particles,
        steps=steps,
        warm_start_steps=warm_start_steps,
        dynamics_steps=dynamics_steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
        refresh_every=refresh_every,
        loss=loss,
        min_ess=min_ess,
        held_back=held_back,
        keep=keep,
        patience=patience,
        learn_likelihood=learn_likelihood,
        posterior=posterior,
        growth_penalty=growth_penalty,
        cache_megabytes=cache_megabytes,
    )
    path = _checkpoint_path(checkpoint, resume)
    with seeded(0):  # every stage has its own stream, and nothing between them sees an autocast
        bridge = _fit(model, options, seed, progress, path)
        return _with_memory(bridge, model, options, progress)


def _with_memory(bridge: Bridge, model: BridgeModel, options: Options, progress: bool) -> Bridge:
    """Let tracks narrow the memory, and choose between a learned family and a memory."""
    moves, memory = Moves.of(bridge.model), bridge.model.memory
    if not moves.groups or bridge.history.stopped == "interrupted":
        return bridge
    has_choice = model.reference_is_open and model.dynamics is None and model.memory is None
    has_choice &= options.starts_warm and memory is None and model.prior is None
    if not has_choice:
        return bridge if memory is None or memory.isinf().all() else narrowed(bridge, moves)[0]
    seed, unnamed = bridge.settings["seed"], derived.anonymous(model)
    rival = _fit(unnamed, replace(options, iterations=0), seed, progress, None, assume=True)
    rival = with_model(rival, derived.observing(rival.model, model.observations))
    (_, score), (rival, rivals) = (narrowed(item, moves) for item in (bridge, rival))
    return rival if World.join(model.device).agree(rivals > score) else bridge


def _fit(
    model: BridgeModel,
    options: Options,
    seed: int | None,
    progress: bool,
    path: Path | None,
    *,
    assume: bool = False,
) -> Bridge:
    """With ``assume``, no ready family is tried."""
    world = World.join(model.device)
    saved = Checkpoint.read(path) if path is not None and path.exists() else None
    settings = resolve(saved.completing(options) if saved else options, model, world.size)
    seed = int(saved.identity["seed"]) if saved and seed is None else resolve_seed(seed)
    seed = world.agree(seed) if world.size > 1 else seed
    run = {"seed": seed, "processes": world.size}
    identity = identify(model, settings, run) if path else {}
    if saved and model.as_in_format_1 and "data" in differences(saved.identity, identity):
        earlier = model.as_in_format_1().to(model.device)
        if identify(earlier, settings, run)["data"] == saved.identity["data"]:
            warnings.warn(_EARLIER_READING, stacklevel=4)
            return _fit(earlier, options, seed, progress, path)
    if saved and "times" in differences(saved.identity, identity):
        earlier = derived.on_even_grid(model)
        if identify(earlier, settings, run)["data"] == saved.identity["data"]:
            warnings.warn(_EARLIER_GRID, stacklevel=4)
            return _fit(earlier, options, seed, progress, path)
    if saved:
        saved.require_same(identity)
        identity = {k: v for k, v in identity.items() if k != "memory" or k in saved.identity}
    bar = Progress(progress and world.rank == 0, settings.num_particles)

    with seeded(seed):
        declared, held = hold_back(model.problem(), settings.held_back)
        declared = replace(declared, growth_penalty=settings.growth_penalty, effort=settings.effort)
        drifts = build_drifts(declared.inner(), settings)
        world.copy_from_first(value for drift in drifts for value in drift.parameters())
        particle_filter(declared.process(declared.reference), settings, 1)  # checks its memory
        preparation = Preparation(model, declared, settings, tries_families=not assume)
        if saved:
            preparation.learned = saved.prepared(model.device)
        else:
            preparation.learn(world, bar)
        prepared = preparation.apply()
        problem = prepared.inner()
        if options.smooth_mean is None and problem.reference.drift is not None:
            settings = replace(settings, smooth_mean=False)
        history = History(observation_times=problem.grid.times[list(problem.snapshots)].tolist())
        ledger = Ledger(problem, settings)
        state = State(*drifts, preparation.parameters, history, ledger, preparation.learned)
        if saved:
            state.resume(saved)
        elif isinstance(settings.initial_drift, Bridge):
            state.best = state.weights()

        def write() -> None:
            if path is not None and world.rank == 0:
                state.save(path, identity)

        held = held.completed(problem)
        found = preparation.clouds, preparation.bridges
        _train(Loop(prepared, held, settings, state, seed, world, bar, write, *found))
    with seeded(seed, 3):
        model = preparation.fitted(levelled(prepared, drifts[0].kernel(problem.reference)))
    if model.memory is None and saved and "memory" not in saved.identity:
        model = derived.remembering(model, as_memory(math.inf))  # as when it was begun
    elif model.memory is None and prepared.assumed and can_mix(model.example):
        model = derived.remembering(model, default_memory(model.grid.duration))
    for drift in drifts:
        drift.requires_grad_(False)
    chosen = settings.describe(model) | run | {"unexplained": preparation.unexplained}
    return Bridge(model, *drifts, state.history, chosen)


def _train(loop: Loop) -> None:
    """Run the loop, and leave the best drifts in its state."""
    state = loop.state
    try:
        state.history.stopped = loop.run()
    except (DivergenceError, KeyboardInterrupt) as error:
        if not state.best:
            raise
        interrupted, best = isinstance(error, KeyboardInterrupt), state.history.best_iteration
        state.history.stopped = "interrupted" if interrupted else f"diverged: {error}"
        if interrupted and best is None:
            state.best = state.weights()
        kept = {None: "an unfinished first stage", 0: "the warm start"}.get(
            best, f"iteration {best}"
        )
        warnings.warn(
            f"{'The fit was interrupted.' if interrupted else error} The result is {kept}.",
            ConvergenceWarning,
            stacklevel=4,
        )
    finally:
        loop.progress.close()
    state.restore(state.best)


def _check_model(model: BridgeModel) -> None:
    if not isinstance(model, BridgeModel):
        raise TypeError(f"`model` must be a BridgeModel, not a {type(model).__name__}.")
    problem = model.problem()
    known = None if problem.growth is None else problem.growth.known
    for item in (
        model.given.drift,
        problem.reference.drift,
        known,
        *(item.likelihood for item in model.observations),
    ):
        if isinstance(item, Unsaved):
            item()
    require_joinable(model)
    tracked = {tracks.readings.name for tracks in problem.tracks}
    observed = {item.index for item in model.all_snapshots if item.name not in tracked}
    if observed & {0, model.grid.num_steps} - set(problem.free_ends) and not model.is_series:
        warnings.warn(
            "The bridge does not use observations at the two ends of `time_span`, where `initial` "
            "and `terminal` fix the distribution. Pass isb.Free(...) to learn an end from them.",
            stacklevel=4,
        )


def _checkpoint_path(checkpoint: str | os.PathLike[str] | None, resume: bool) -> Path | None:
    if checkpoint is None:
        if resume:
            raise ValueError("`resume=True` needs `checkpoint`, the file to resume from.")
        return None
    path = Path(checkpoint)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"`checkpoint` {path} cannot be written; name a file in a writable folder."
        )
    if path.exists() and not resume:
        raise FileExistsError(f"`checkpoint` {path} exists. Pass resume=True, or delete it.")
    return path
