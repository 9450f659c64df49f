"""One fit of one model: it prepares, runs the loop, and gives the best bridge whatever happens."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pyro_isb._support.parallel import World
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.bridge import Bridge, with_model
from pyro_isb.equation.dynamics import FAMILIES
from pyro_isb.errors import ConvergenceWarning, DivergenceError
from pyro_isb.history import History
from pyro_isb.model import derived
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.learned import Estimate
from pyro_isb.model.memory import as_memory, can_mix, default_memory
from pyro_isb.training.dynamics import Learner
from pyro_isb.training.growth import levelled
from pyro_isb.training.identity import differences, identify
from pyro_isb.training.loop import Loop, particle_filter
from pyro_isb.training.memory import Increments, has_many_individuals, narrowed
from pyro_isb.training.networks import build_drifts
from pyro_isb.training.options import Options
from pyro_isb.training.preparation import Preparation
from pyro_isb.training.progress import Progress
from pyro_isb.training.scoring import HeldBack, hold_back
from pyro_isb.training.settings import Settings, resolve
from pyro_isb.training.state import Checkpoint, State
from pyro_isb.training.tempering import Tempering

_EARLIER_READING = (
    "The checkpoint was begun when tables were read without tracks, places, outlier flags or free "
    "ends for counts, and the fit goes on in that way. Start again to use them."
)
_EARLIER_GRID = (
    "The checkpoint was begun when so many readings were moved to evenly spaced times, and the fit "
    "goes on in that way. Start again to keep each at its own time."
)


@dataclass(frozen=True, eq=False)
class Job:
    """What to fit, and how.

    Attributes:
        path: That of the checkpoint, from which the fit goes on if it exists.
        world: The processes that share this fit.
        families: The ready dynamics that are tried, if the model gives none.
        given: Returns the posterior of the constants, if that was found with other data too.
    """

    model: BridgeModel
    options: Options
    seed: int | None
    progress: bool
    path: Path | None
    world: World
    families: Sequence[str] = FAMILIES
    given: Callable[[Learner], Estimate] | None = None

    def run(self) -> Bridge:
        """Fit. Tracks then narrow the memory, and choose between it and a learned family."""
        bridge, model = self.train(), self.model
        moves, memory = Increments.of(bridge.model), bridge.model.memory
        if not moves.groups or bridge.history.stopped == "interrupted":
            return bridge
        has_choice = model.reference_is_open and model.dynamics is None and model.prior is None
        has_choice = has_choice and has_many_individuals(model)
        if not (has_choice and memory is None and self.options.starts_warm):
            return bridge if memory is None or memory.isinf().all() else narrowed(bridge, moves)[0]
        options, seed = replace(self.options, iterations=0), bridge.settings["seed"]
        rival = Job(
            derived.anonymous(model), options, seed, self.progress, None, self.world, ()
        ).run()
        rival = with_model(rival, derived.observing(rival.model, model.observations))
        (_, score), (rival, rivals) = (narrowed(item, moves) for item in (bridge, rival))
        return rival if self.world.agree(rivals > score) else bridge

    def learner(self) -> Learner:
        """Return what would learn this model's constants, so that several can be joined."""
        settings = resolve(self.options, self.model, self.world.size)
        with seeded(self.seed):
            return self._preparation(settings)[0].learner(Progress(self.progress, 0))

    def _preparation(self, settings: Settings) -> tuple[Preparation, HeldBack]:
        declared, held = hold_back(self.model.problem(), settings.held_back)
        declared = replace(declared, growth_penalty=settings.growth_penalty, effort=settings.effort)
        return Preparation(self.model, declared, settings, self.families, self.given), held

    def train(self) -> Bridge:
        """Fit the drifts, from the checkpoint if there is one."""
        model, options, seed = self.model, self.options, self.seed
        path, world = self.path, self.world
        saved = Checkpoint.read(path) if path is not None and path.exists() else None
        settings = resolve(saved.completing(options) if saved else options, model, world.size)
        seed = int(saved.identity["seed"]) if saved and seed is None else resolve_seed(seed)
        seed = world.agree(seed) if world.size > 1 else seed
        run = {"seed": seed, "processes": world.size}
        identity = identify(model, settings, run) if path else {}
        if saved and model.as_in_format_1 and "data" in differences(saved.identity, identity):
            earlier = model.as_in_format_1().to(model.device)
            if identify(earlier, settings, run)["data"] == saved.identity["data"]:
                warnings.warn(_EARLIER_READING, stacklevel=5)
                return replace(self, model=earlier, seed=seed).train()
        if saved and "times" in differences(saved.identity, identity):
            earlier = derived.on_even_grid(model)
            if identify(earlier, settings, run)["data"] == saved.identity["data"]:
                warnings.warn(_EARLIER_GRID, stacklevel=5)
                return replace(self, model=earlier, seed=seed).train()
        if saved:
            saved.require_same(identity)
            identity = {k: v for k, v in identity.items() if k != "memory" or k in saved.identity}
        bar = Progress(self.progress and world.rank == 0, settings.num_particles)

        with seeded(seed):
            preparation, held = self._preparation(settings)
            declared = preparation.problem
            drifts = build_drifts(declared.inner(), settings)
            world.copy_from_first(value for drift in drifts for value in drift.parameters())
            particle_filter(declared.process(declared.reference), settings, 1)  # checks its memory
            if saved:
                preparation.learned = saved.prepared(model.device)
            else:
                preparation.learn(world, bar)
            prepared = preparation.apply()
            problem = prepared.inner()
            if options.smooth_mean is None and problem.reference.drift is not None:
                settings = replace(settings, smooth_mean=False)
            history = History(
                observation_times=problem.grid.times[list(problem.snapshots)].tolist()
            )
            tempering = Tempering(problem, settings)
            state = State(*drifts, preparation.parameters, history, tempering, preparation.learned)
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
            stacklevel=6,
        )
    finally:
        loop.progress.close()
    state.restore(state.best)
