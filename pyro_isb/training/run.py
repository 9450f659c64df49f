"""Carrying out a plan. :func:`_fit` is the way through a fit, from top to bottom."""

from dataclasses import replace
from pathlib import Path

from pyro_isb._support import deadline
from pyro_isb._support.files import section
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.learned_sde import LearnedSDE
from pyro_isb.history import History
from pyro_isb.model.bridge_model import redeclare
from pyro_isb.nn.drift import Drifts
from pyro_isb.training import stages
from pyro_isb.training.checkpoint import Checkpoint, open_checkpoint
from pyro_isb.training.growth import levelled
from pyro_isb.training.memory import Increments, narrowed, stray_share
from pyro_isb.training.plan import Plan
from pyro_isb.training.prepared import Prepared
from pyro_isb.training.progress import Progress

RIVAL_SUFFIX = ".memory"  # of the checkpoint of a plan's rival
_ASTRAY = 0.025  # the share of the paths that may lie where no individual was


def carry_out(
    plan: Plan,
    seed: int | None,
    show_progress: bool,
    path: Path | None,
    world: World,
    shared: stages.Shared | None = None,
) -> Fitted:
    """Fit, or go on from the checkpoint at ``path``. Tracks or clones then narrow the memory."""
    rival_path = path and Path(f"{path}{RIVAL_SUFFIX}")
    if path and rival_path and not path.exists() and world.rank == 0:
        rival_path.unlink(missing_ok=True)  # which an earlier fit has left
    rival = plan.rival
    plan, checkpoint = open_checkpoint(plan, path, seed, world)
    progress = Progress(show_progress and world.rank == 0, plan.settings.num_particles)
    with deadline.share(0.6 if rival else 1.0), deadline.recording() as cut_short:
        deadline.record(checkpoint.cut_short)
        fitted = _fit(plan, checkpoint, world, progress, shared)
    fitted.settings["cut_short"] = cut_short

    increments = Increments.of_clones(fitted) if plan.has_clones else Increments.of(plan.model)
    if not increments.groups or fitted.history.stopped == "interrupted":
        return fitted
    if rival is None or fitted.problem.assumed:
        return narrowed(fitted, increments)[0] if fitted.forgets else fitted
    astray = stray_share(fitted)
    is_astray = world.agree(astray > _ASTRAY)
    if not (is_astray or plan.shows_a_population):
        return fitted
    other = carry_out(rival, checkpoint.seed, show_progress, rival_path, world)
    other = replace(other, model=redeclare(other.model, observations=plan.model.observations))
    other, score = narrowed(other, increments)
    is_better = is_astray and stray_share(other) < astray / 2
    if plan.shows_a_population and not is_better:
        is_better = score > narrowed(fitted, increments)[1]
    return other if world.agree(is_better) else fitted


def _fit(
    plan: Plan,
    checkpoint: Checkpoint,
    world: World,
    progress: Progress,
    shared: stages.Shared | None,
) -> Fitted:
    with seeded(checkpoint.seed):
        found, held_back = stages.hold_back(plan)
        drifts = stages.new_drifts(found, world)
        if checkpoint.tensors:
            found = found.restored(section("prepared", checkpoint.tensors))
        else:
            with deadline.share(0.25):
                found = stages.relate_rows_to_states(found, progress)
            if plan.search is not None:
                with deadline.share(0.7 if plan.stores_paths else 0.5):
                    found = stages.learn_constants(found, progress, shared, world)
            found = stages.store_paths(found) if plan.stores_paths else stages.learn_ends(found)
            found = stages.find_closed_form(found, progress)
            if plan.learns_growth and not found.grows_in_closed_form:
                with deadline.share(0.3):
                    found = stages.learn_growth(found, progress)
            found = stages.agree(found, world)
        with deadline.share(0.85):
            history = stages.train_drifts(found, held_back, drifts, checkpoint, world, progress)
    with seeded(checkpoint.seed, 3):
        return _result(found, drifts, history, checkpoint)


def _result(found: Prepared, drifts: Drifts, history: History, checkpoint: Checkpoint) -> Fitted:
    """Level the growth, work out what the constants' uncertainty adds, and gather everything."""
    plan, problem, model = found.plan, found.complete, found.completed_model()
    forward = LearnedSDE(problem, found.mixtures, drifts).at_the_mode(True)
    rate = levelled(problem, forward)
    follows_drifts = problem.posterior.paths is None
    is_displaced = follows_drifts and "displacement" not in checkpoint.omitted
    settings = found.settings.describe(model, problem) | {
        "seed": checkpoint.seed,
        "given": plan.options.given(),
        "processes": plan.processes,
        "unexplained": found.unexplained,
    }
    return Fitted(
        model=model,
        posterior=problem.posterior,
        mixtures=found.mixtures,
        drifts=drifts if follows_drifts or history.scores else None,
        rate=rate,
        memory=plan.memory(assumed=problem.assumed and "memory" not in checkpoint.omitted),
        displacement=Displacement.of(problem, forward) if is_displaced else Displacement(),
        history=history,
        settings=settings,
    )
