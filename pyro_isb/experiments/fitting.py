"""Fitting an experiment: first what the arms share, and then each arm, on any free rank."""

import math
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from pyro_isb._support import deadline, files
from pyro_isb._support.parallel import World
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.experiments.borrowing import borrowed
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.prior import grid_with
from pyro_isb.learning.decoder import decoder_of, learn_decoder
from pyro_isb.learning.judge import PosteriorRun
from pyro_isb.learning.target import Target
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.joint import JointPrior
from pyro_isb.model.observations import Observations
from pyro_isb.model.snapshot import by_index
from pyro_isb.tables.arms import as_text
from pyro_isb.training import constants, stages
from pyro_isb.training.evidence import Data
from pyro_isb.training.options import Options
from pyro_isb.training.plan import Plan, Task, make_plan
from pyro_isb.training.progress import Progress
from pyro_isb.training.run import RIVAL_SUFFIX, prepare, run_plan

_KIND = "checkpoint of an experiment"


def fit_arms(
    models: Mapping[Any, BridgeModel],
    options: Options,
    seed: int | None,
    progress: bool,
    path: Path | None,
) -> dict[Any, Fitted]:
    """Fit an experiment's ``models``. Arm ``k`` has the checkpoint ``path.k``."""
    if options.learn_likelihood:
        raise ValueError(
            "`learn_likelihood` does not work with an Experiment, as each arm would overwrite the "
            "others' values. Give those numbers priors, which the arms then share."
        )
    plans = {label: make_plan(model, options) for label, model in models.items()}
    world = World.join(next(iter(models.values())).device)
    seed, progress = _begin(list(models), seed, path, world), progress and world.rank == 0
    extra = borrowed(models)
    for label, rows in extra.items():
        plans[label] = plans[label].revised(model=_with_rows(models[label], rows))
    with _one_decoder(list(plans.values()), seed), tempfile.TemporaryDirectory() as scratch:
        paths = {}
        for number, label in enumerate(plans):
            is_kept = path is not None and number % world.size == world.rank
            own = Path(f"{path}.{number}") if is_kept else Path(scratch, str(number))
            paths[label] = own if path is not None or world.size > 1 else None
        plans = {label: replace(plan, decoder=None) for label, plan in plans.items()}
        if not all(own and own.exists() for own in paths.values()):
            plans |= _without_idle_searches(plans, seed, progress)
        found = _run(plans, paths, seed, world, progress)
    for label in extra.keys() & found.keys():
        fitted, times = found[label], extra[label].times.unique().tolist()
        model = redeclare(fitted.model, observations=models[label].observations)
        found[label] = replace(
            fitted, model=model, settings=fitted.settings | {"borrowed_times": times}
        )
    return found


def _with_rows(model: BridgeModel, rows: Observations) -> BridgeModel:
    layout = replace(model.layout, grid=grid_with(model, [rows]))
    return redeclare(model, observations=[*model.observations, rows], layout=layout)


def _begin(labels: list[Any], seed: int | None, path: Path | None, world: World) -> int:
    """Return the seed, and start the checkpoint or check it against the arms."""
    names = list(map(as_text, labels))
    saved = files.read(path, _KIND).content if path is not None and path.exists() else None
    if saved is not None and saved["arms"] != names:
        raise ValueError(
            f"The checkpoint {path} has the arms {saved['arms']}, not {names}. Resume with the "
            "same data, or start again without resuming."
        )
    seed = world.agree(saved["seed"] if saved and seed is None else resolve_seed(seed))
    if path is not None and saved is None and world.rank == 0:
        for number in range(len(labels)):  # of an earlier fit whose first file was deleted
            Path(f"{path}.{number}").unlink(missing_ok=True)
        files.write(path, _KIND, {"seed": torch.tensor(seed)}, {"arms": names, "seed": seed})
    return world.agree(seed)


def _run(
    plans: Mapping[Any, Plan],
    paths: Mapping[Any, Path | None],
    seed: int,
    world: World,
    progress: bool,
) -> dict[Any, Fitted]:
    """Fit this rank's arms. It builds the others from the last checkpoints of their own ranks."""
    found, shared = {}, _shared_posterior(plans, seed, progress)
    own = list(plans)[world.rank :: world.size]
    with world.apart():
        for number, label in enumerate(own):
            if progress:
                print(f"arm {as_text(label)}", file=sys.stderr)
            # The first arm also finds any posterior that they all share.
            with deadline.share(max(1 / (len(own) - number), 0.7 * bool(shared) * (number == 0))):
                found[label] = run_plan(
                    plans[label], seed, progress, paths[label], World(), shared.get(label)
                )
            if found[label].history.stopped == "interrupted" and world.size == 1:
                warnings.warn(f"Only the arms {list(found)} were fitted.", ConvergenceWarning, 4)
                return found
    for number, (label, plan) in enumerate(plans.items() if world.size > 1 else ()):
        owner = number % world.size
        for suffix in ("", RIVAL_SUFFIX):
            _copy_file(Path(f"{paths[label]}{suffix}"), owner, world)
        if owner != world.rank:
            # With no time at all, this stops at the same iteration as the owner did.
            with deadline.within(math.inf if plan.options.max_seconds is None else 0):
                found[label] = run_plan(plan, seed, False, paths[label], World())
    return {label: found[label] for label in plans}


def _copy_file(path: Path, owner: int, world: World) -> None:
    """Give every rank the owner's file at its own ``path``, if the owner has one."""
    if world.agree(path.exists(), owner):
        content = world.copy_bytes(path.read_bytes() if owner == world.rank else b"", owner)
        if owner != world.rank:
            path.write_bytes(content)


def _data(plan: Plan, seed: int, progress: Progress) -> Data:
    """Run an arm's stages up to the one that learns its constants."""
    with seeded(seed):
        prepared = stages.hold_back(plan)[0]
        return Data.of(prepare(prepared, stages.Context(progress), before=Task.CONSTANTS))


def _without_idle_searches(plans: Mapping[Any, Plan], seed: int, progress: bool) -> dict[Any, Plan]:
    """Return new plans for the arms that would try ready families, if none fits the richest one."""
    searching = {
        label: plan
        for label, plan in plans.items()
        if plan.search
        and plan.search.candidates
        and not (plan.search.family or plan.search.on_tracks or plan.search.centred)
    }
    if len(searching) < 2:
        return {}
    richest, bar = (
        max(searching.values(), key=lambda p: len(p.model.snapshots)),
        Progress(progress, 0),
    )
    data = _data(richest, seed, bar)
    with seeded(seed, 6):
        if constants.choose(data, bar).target is not None:
            return {}
    return {label: plan.revised(families=()) for label, plan in searching.items()}


def _joint(targets: list[Target]) -> Target:
    """Return the target of all the arms, in which one name is one constant."""
    unknowns = Unknowns(JointPrior([target.unknowns.prior for target in targets]))
    return Target(unknowns, [part for target in targets for part in target.parts], unknowns.start)


def _shared_posterior(
    plans: Mapping[Any, Plan], seed: int, progress: bool
) -> dict[Any, stages.Shared]:
    """Return what gives each arm with declared constants its part of their one posterior.

    That is found from all those arms' data, when the first of them needs it.
    """
    sharing = {k: plan for k, plan in plans.items() if plan.search and plan.model.prior is not None}

    @cache
    def sampled() -> tuple[list[constants.ChosenDynamics], PosteriorRun, list[str]]:
        bar = Progress(progress, 0)
        arms = [_data(plan, seed, bar) for plan in sharing.values()]
        with seeded(seed, 7), deadline.recording() as cut_short:
            chosen = [constants.choose(data, bar, number) for number, data in enumerate(arms)]
            targets = [item.target for item in chosen if item.target is not None]
            run = constants.sample(arms[-1], _joint(targets), None, bar)
            others = [constants.synthetic_fallback(data, run, k) for k, data in enumerate(arms)]
            if any(others):
                targets = [new or old for new, old in zip(others, targets, strict=True)]
                run = constants.sample(arms[-1], _joint(targets), None, bar)
            return chosen, run, cut_short

    def part(number: int, data: Data) -> constants.LearnedConstants:
        chosen, run, cut_short = sampled()
        deadline.record(cut_short)
        return constants.conclude(data, chosen[number], run, number)

    return {label: partial(part, number) for number, label in enumerate(sharing)}


@contextmanager
def _one_decoder(plans: Sequence[Plan], seed: int) -> Iterator[None]:
    """Learn any map from states to counts on all the arms' rows, and keep it within a block."""
    snapshots = by_index(item for plan in plans for item in plan.model.all_snapshots)
    pooled = replace(plans[0].model.problem(), snapshots=snapshots)
    if (counts := decoder_of(pooled)) is None:
        yield
        return
    with seeded(seed, 8):
        learn_decoder(counts, pooled)
    counts.learn = False
    try:
        yield
    finally:
        counts.learn = True
