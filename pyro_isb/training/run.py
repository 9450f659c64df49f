"""Running the stages of a plan: the preparations, the drifts, and then the memory."""

from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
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
from pyro_isb.training.plan import Plan, Task
from pyro_isb.training.prepared import Prepared
from pyro_isb.training.progress import Progress
from pyro_isb.training.stages import Context

RIVAL_SUFFIX = ".memory"  # of the checkpoint of a plan's rival
_OUT_OF_RANGE = 0.025  # the share of the paths that may lie where no individual was

# The stages before the drifts. A checkpoint holds what they have learned.
PREPARATIONS: dict[Task, Callable[[Prepared, Context], Prepared]] = {
    Task.DECODER: stages.learn_map_to_counts,
    Task.GUESS_STATES: stages.guess_states,
    Task.LIKELIHOODS: stages.learn_likelihoods,
    Task.CONSTANTS: stages.learn_constants,
    Task.STORE_PATHS: stages.store_paths,
    Task.FREE_ENDS: stages.learn_ends,
    Task.MIXTURES: stages.find_closed_form,
    Task.GROWTH: stages.learn_growth,
}


def carry_out(
    plan: Plan,
    seed: int | None,
    show_progress: bool,
    path: Path | None,
    world: World,
    shared: stages.Shared | None = None,
) -> Fitted:
    """Run all the plan's stages, or go on from the checkpoint at ``path``."""
    rival_path = path and Path(f"{path}{RIVAL_SUFFIX}")
    if path and rival_path and not path.exists() and world.rank == 0:
        rival_path.unlink(missing_ok=True)  # which an earlier fit has left
    with deadline.share(0.6 if plan.rival else 1.0):
        fitted = _fit_drifts(plan, seed, show_progress, path, world, shared)
    if fitted.history.stopped == "interrupted":
        return fitted
    for stage in plan.stages:
        if stage.task is Task.MEMORY:
            fitted = narrow_memory(plan, fitted)
        elif stage.task is Task.RIVAL:
            fitted = compare_with_rival(plan, fitted, show_progress, rival_path, world)
    return fitted


def prepare(prepared: Prepared, context: Context, before: Task = Task.DRIFTS) -> Prepared:
    """Run the plan's stages that come ``before`` a task, each within its share of the time."""
    for stage in takewhile(lambda stage: stage.task is not before, prepared.plan.stages):
        with deadline.share(stage.time_share):
            prepared = PREPARATIONS[stage.task](prepared, context)
    return prepared


def narrow_memory(plan: Plan, fitted: Fitted) -> Fitted:
    """Replace the prior of a finite memory by its posterior, given the tracks or the clones."""
    if not fitted.forgets:
        return fitted
    increments = _increments(plan, fitted)
    return narrowed(fitted, increments)[0] if increments.groups else fitted


def compare_with_rival(
    plan: Plan, fitted: Fitted, show_progress: bool, path: Path | None, world: World
) -> Fitted:
    """Return a fit under a ready family, or else the plan's rival, which is a bridge with memory.

    The rival wins if it keeps far more of its paths within the data's range; or, given enough
    individuals, if their increments have a higher marginal likelihood under it.
    """
    assert plan.rival is not None
    if fitted.problem.assumed:  # no family was taken, so the two are one model
        return fitted
    increments = _increments(plan, fitted)
    if not increments.groups:
        return fitted
    outside = stray_share(fitted)
    strays = world.agree(outside > _OUT_OF_RANGE)
    if not (strays or plan.shows_a_population):
        return fitted
    rival = _fit_drifts(plan.rival, fitted.settings["seed"], show_progress, path, world, None)
    rival = replace(rival, model=redeclare(rival.model, observations=plan.model.observations))
    rival, log_evidence = narrowed(rival, increments)
    is_better = strays and stray_share(rival) < outside / 2
    if plan.shows_a_population and not is_better:
        is_better = log_evidence > narrowed(fitted, increments)[1]
    return rival if world.agree(is_better) else fitted


def _increments(plan: Plan, fitted: Fitted) -> Increments:
    return Increments.of_clones(fitted) if plan.has_clones else Increments.of(plan.model)


def _fit_drifts(
    plan: Plan,
    seed: int | None,
    show_progress: bool,
    path: Path | None,
    world: World,
    shared: stages.Shared | None,
) -> Fitted:
    """Run the stages up to and including the drifts. A checkpoint replaces the earlier ones."""
    plan, checkpoint = open_checkpoint(plan, path, seed, world)
    progress = Progress(show_progress and world.rank == 0, plan.settings.num_particles)
    context = Context(progress, world, shared)
    (training,) = (stage for stage in plan.stages if stage.task is Task.DRIFTS)
    with deadline.recording() as cut_short:
        deadline.record(checkpoint.cut_short)
        with seeded(checkpoint.seed):
            prepared, held_back = stages.hold_back(plan)
            drifts = stages.new_drifts(prepared, world)
            if checkpoint.tensors:
                prepared = prepared.restored(section("prepared", checkpoint.tensors))
            else:
                prepared = stages.agree(prepare(prepared, context), world)
            with deadline.share(training.time_share):
                history = stages.train_drifts(prepared, held_back, drifts, checkpoint, context)
        with seeded(checkpoint.seed, 3):
            fitted = _result(prepared, drifts, history, checkpoint)
    fitted.settings["cut_short"] = cut_short
    return fitted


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
