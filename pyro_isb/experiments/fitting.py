"""Fitting an experiment: first what the arms share, and then each arm, on any free rank."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from pyro_isb._support import files
from pyro_isb._support.parallel import World
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.bridge import Bridge, with_model
from pyro_isb.equation.dynamics import FAMILIES
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.experiments.borrowing import borrowed
from pyro_isb.experiments.bridges import Bridges
from pyro_isb.experiments.experiment import Experiment
from pyro_isb.learning.decoder import decoder_of, learn_decoder
from pyro_isb.learning.target import Target
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model import derived
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.joint import JointPrior
from pyro_isb.model.learned import Estimate
from pyro_isb.model.snapshot import by_index
from pyro_isb.tables.arms import as_text
from pyro_isb.training.dynamics import Learner
from pyro_isb.training.job import Job
from pyro_isb.training.options import Options

_KIND = "checkpoint of an experiment"


def fit_arms(
    models: Mapping[Any, BridgeModel],
    experiment: Experiment,
    options: Options,
    seed: int | None,
    progress: bool,
    path: Path | None,
) -> Bridges:
    """Fit the experiment's ``models``. Arm ``k`` has the checkpoint ``path.k``."""
    if options.learn_likelihood:
        raise ValueError(
            "`learn_likelihood` does not work with an Experiment, as each arm would overwrite the "
            "others' values. Give those numbers priors, which the arms then share."
        )
    world = World.join(next(iter(models.values())).device)
    seed, progress = _begin(list(models), seed, path, world), progress and world.rank == 0
    extra = borrowed(models)
    with _one_decoder(list(models.values()), seed), tempfile.TemporaryDirectory() as scratch:
        jobs = {}
        for number, (label, model) in enumerate(models.items()):
            if label in extra:
                model = derived.observing(model, [*model.observations, extra[label]])
            own = path is not None and number % world.size == world.rank
            place = Path(f"{path}.{number}") if own else Path(scratch, str(number))
            wanted = path is not None or world.size > 1
            jobs[label] = Job(model, options, seed, progress, place if wanted else None, World())
        bridges = _run(_sharing(jobs), world, progress)
    for label in extra.keys() & bridges.keys():
        model, times = bridges[label].model, extra[label].times.unique().tolist()
        bridges[label] = with_model(
            bridges[label], derived.observing(model, model.observations[:-1])
        )
        bridges[label].settings["borrowed_times"] = times
    return Bridges(bridges, experiment.dynamics)


def _begin(labels: list[Any], seed: int | None, path: Path | None, world: World) -> int:
    """Return the seed, and start the checkpoint or check it against the arms."""
    names = list(map(as_text, labels))
    saved = files.read(path, _KIND)[1] if path is not None and path.exists() else None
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


def _run(jobs: Mapping[Any, Job], world: World, progress: bool) -> dict[Any, Bridge]:
    """Fit this rank's arms. It builds the others from the last checkpoints of their own ranks."""
    bridges = {}
    for label, job in list(jobs.items())[world.rank :: world.size]:
        if progress:
            print(f"arm {as_text(label)}", file=sys.stderr)
        bridges[label] = job.run()
        if bridges[label].history.stopped == "interrupted" and world.size == 1:
            warnings.warn(f"Only the arms {list(bridges)} were fitted.", ConvergenceWarning, 4)
            return bridges
    for number, (label, job) in enumerate(jobs.items() if world.size > 1 else ()):
        assert job.path is not None
        owner = number % world.size
        content = world.copy_bytes(job.path.read_bytes() if owner == world.rank else b"", owner)
        if owner != world.rank:
            job.path.write_bytes(content)
            bridges[label] = replace(job, progress=False).run()
    return {label: bridges[label] for label in jobs}


def _sharing(jobs: dict[Any, Job]) -> dict[Any, Job]:
    """Return the jobs with what they share: one posterior, or one search for a ready family."""
    declared = {label: job for label, job in jobs.items() if job.model.program is not None}
    posterior = cache(partial(_joint_posterior, list(declared.values())))

    def part(number: int, learner: Learner) -> Estimate:
        return posterior()[number](learner)

    for number, (label, job) in enumerate(declared.items()):
        jobs[label] = replace(job, given=partial(part, number))
    undeclared = {
        label: job
        for label, job in jobs.items()
        if job.model.reference_is_open and job.model.dynamics is None and job.model.prior is None
    }
    if len(undeclared) > 1 and not all(job.path and job.path.exists() for job in jobs.values()):
        families = _families(max(undeclared.values(), key=lambda job: len(job.model.snapshots)))
        jobs |= {label: replace(job, families=families) for label, job in undeclared.items()}
    return jobs


def _families(job: Job) -> Sequence[str]:
    """Return the families worth trying in every arm: none, if none fits the richest one."""
    if job.model.tracks or job.model.is_series:
        return FAMILIES
    learner = job.learner()
    with seeded(job.seed, 6):
        return () if learner.learn_family(None, FAMILIES) is None else FAMILIES


def _joint_posterior(jobs: Sequence[Job]) -> list[Callable[[Learner], Estimate]]:
    """Find one posterior from all the arms' data. Return what gives each arm its estimate."""
    learners = [replace(job.learner(), arm=number) for number, job in enumerate(jobs)]
    with seeded(jobs[0].seed, 7):
        targets = [
            learner.declared_target(job.model.program)
            for learner, job in zip(learners, jobs, strict=True)
        ]
        unknowns = Unknowns(JointPrior([target.unknowns.prior for target in targets]))
        joint = Target(unknowns, [part for item in targets for part in item.parts], unknowns.start)
        run = learners[-1].sample(joint)

    def conclude(number: int, learner: Learner) -> Estimate:
        learner.arm = number
        return learner.conclude(run)

    return [partial(conclude, number) for number in range(len(jobs))]


@contextmanager
def _one_decoder(models: Sequence[BridgeModel], seed: int) -> Iterator[None]:
    """Learn any map from states to counts on all the arms' rows, and keep it within a block."""
    snapshots = by_index(item for model in models for item in model.all_snapshots)
    pooled = replace(models[0].problem(), snapshots=snapshots)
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
