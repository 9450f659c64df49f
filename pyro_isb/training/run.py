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
from pyro_isb.training.growth import normalised_rate
from pyro_isb.training.memory import Increments, out_of_range_share, with_memory_posterior
from pyro_isb.training.plan import Plan, Task
from pyro_isb.training.prepared import Prepared
from pyro_isb.training.progress import Progress
from pyro_isb.training.stages import Context

RIVAL_SUFFIX = ".memory"  # appended to the checkpoint's path for the fit of `Plan.rival`
_OUT_OF_RANGE = 0.025  # the fraction of simulated states that may lie outside the tracks' range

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


def run_plan(
    plan: Plan,
    seed: int | None,
    show_progress: bool,
    path: Path | None,
    world: World,
    shared: stages.Shared | None = None,
) -> Fitted:
    """Run all the plan's stages and return the fit, resuming from a checkpoint if there is one.

    Args:
        plan: What to fit, and how.
        seed: ``None`` takes the checkpoint's seed, or else a new one.
        show_progress: Whether rank 0 reports on standard error.
        path: The checkpoint to resume from and to write, if any.
        world: The processes that share the fit.
        shared: For one arm of an experiment, supplies the posterior that the arms share.
    """
    rival_path = path and Path(f"{path}{RIVAL_SUFFIX}")
    if path and rival_path and not path.exists() and world.rank == 0:
        rival_path.unlink(missing_ok=True)  # a stale file from an earlier fit
    plan, checkpoint = open_checkpoint(plan, path, seed, world)
    with deadline.share(0.6 if plan.rival else 1.0):
        fitted = _fit_drifts(plan, checkpoint, show_progress, world, shared)
    if fitted.history.stopped == "interrupted":
        return fitted
    for stage in plan.stages:
        if stage.task is Task.MEMORY:
            fitted = narrow_memory(plan, fitted)
        elif stage.task is Task.RIVAL:
            fitted = compare_with_rival(plan, fitted, show_progress, rival_path, world)
    return fitted


def prepare(prepared: Prepared, context: Context, before: Task = Task.DRIFTS) -> Prepared:
    """Run the plan's stages that precede the task ``before``, each within its share of the time."""
    for stage in takewhile(lambda stage: stage.task is not before, prepared.plan.stages):
        with deadline.share(stage.time_share):
            prepared = PREPARATIONS[stage.task](prepared, context)
    return prepared


def narrow_memory(plan: Plan, fitted: Fitted) -> Fitted:
    """Replace the prior of a finite memory by its posterior, given the tracks or the clones.

    The memory is the relaxation time of a path's position within its cluster of states. ``fitted``
    is returned unchanged if that is infinite, or if no transition is observed.
    """
    if not fitted.has_finite_memory:
        return fitted
    increments = _increments(plan, fitted)
    return with_memory_posterior(fitted, increments)[0] if increments.groups else fitted


def compare_with_rival(
    plan: Plan, fitted: Fitted, show_progress: bool, path: Path | None, world: World
) -> Fitted:
    """Fit the alternative model ``plan.rival``, and return the better of it and ``fitted``.

    ``fitted`` has the dynamics of a built-in family. The rival has the default Brownian reference
    and a finite memory: Langevin moves mix its paths within each cluster of states. It wins if over
    2.5% of ``fitted``'s states leave the tracks' range and under half as many of its own do; or,
    given enough individuals, if the observed transitions of the tracks or clones have a higher
    marginal likelihood under it. It is not fitted if it could not win. ``path`` is the rival's
    checkpoint.
    """
    assert plan.rival is not None
    if fitted.problem.assumed:  # no family was taken, so the two are one model
        return fitted
    increments = _increments(plan, fitted)
    if not increments.groups:
        return fitted
    outside = out_of_range_share(fitted)
    leaves_range = world.agree(outside > _OUT_OF_RANGE)
    if not (leaves_range or plan.has_enough_individuals):
        return fitted
    rival_plan, checkpoint = open_checkpoint(plan.rival, path, fitted.settings["seed"], world)
    rival = _fit_drifts(rival_plan, checkpoint, show_progress, world, None)
    rival = replace(rival, model=redeclare(rival.model, observations=plan.model.observations))
    rival, log_evidence = with_memory_posterior(rival, increments)
    is_better = leaves_range and out_of_range_share(rival) < outside / 2
    if plan.has_enough_individuals and not is_better:
        is_better = log_evidence > with_memory_posterior(fitted, increments)[1]
    return rival if world.agree(is_better) else fitted


def _increments(plan: Plan, fitted: Fitted) -> Increments:
    """Return observed pairs of an earlier and a later state: of the clones, or else the tracks."""
    return Increments.of_clones(fitted) if plan.has_clones else Increments.of(plan.model)


def _fit_drifts(
    plan: Plan,
    checkpoint: Checkpoint,
    show_progress: bool,
    world: World,
    shared: stages.Shared | None,
) -> Fitted:
    """Run the stages up to and including drift training, and return the fit.

    Its ``memory`` still holds prior draws. If the ``checkpoint`` has saved tensors, the results of
    the stages before the training are loaded from them. The other arguments are those of
    :func:`run_plan`.
    """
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


def _result(prepared: Prepared, drifts: Drifts, history: History, checkpoint: Checkpoint) -> Fitted:
    """Assemble the :class:`Fitted` from the prepared results and the trained drifts.

    This also normalises the growth rate, and computes how each posterior draw of the constants
    displaces the paths from those at the mode.
    """
    plan, problem = prepared.plan, prepared.complete
    model = prepared.completed_model()
    forward = LearnedSDE(problem, prepared.mixtures, drifts).at_the_mode(True)
    rate = normalised_rate(problem, forward)
    follows_drifts = problem.posterior.paths is None
    is_displaced = follows_drifts and "displacement" not in checkpoint.omitted
    settings = prepared.settings.describe(model, problem) | {
        "seed": checkpoint.seed,
        "given": plan.options.given(),
        "processes": plan.processes,
        "unexplained": prepared.unexplained,
    }
    return Fitted(
        model=model,
        posterior=problem.posterior,
        mixtures=prepared.mixtures,
        drifts=drifts if follows_drifts or history.scores else None,
        rate=rate,
        memory=plan.memory(assumed=problem.assumed and "memory" not in checkpoint.omitted),
        displacement=Displacement.of(problem, forward) if is_displaced else Displacement(),
        history=history,
        settings=settings,
    )
