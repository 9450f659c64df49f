"""``pyro-isb fit``."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from pyro_isb._support import parallel
from pyro_isb.cli import results, with_flags
from pyro_isb.cli.likelihoods import as_dynamics, as_instrument, as_roles, with_scale
from pyro_isb.cli.lineage import check_labels
from pyro_isb.experiments.experiment import Experiment, of_courses
from pyro_isb.fitting import fit
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.tables.arms import Design, as_text
from pyro_isb.tables.sources import read_any
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.training.options import Options
from pyro_isb.training.plan import make_plan

_CHECKPOINT = "checkpoint.safetensors"


def run(arguments: Namespace) -> None:
    """Read, fit and write. Everything that can be checked is checked before the fit."""
    folder, leads = arguments.out, parallel.rank() == 0
    if not arguments.dry_run and leads:
        _check_folder(folder, arguments.resume, arguments.overwrite)
    model, description = _declared(arguments, leads)
    if leads and (arguments.dry_run or not arguments.quiet):
        print(description, flush=True)
    if arguments.dry_run:
        if leads:
            print(f"\n{_planned(model, arguments)}")
        return
    if leads:
        results.check_writable(folder)
    if arguments.overwrite and leads:
        (folder / _CHECKPOINT).unlink(missing_ok=True)
    fitted = fit(
        model,
        seed=arguments.seed,
        recipe=arguments.recipe,
        iterations=arguments.iterations,
        max_seconds=arguments.max_seconds,
        num_particles=arguments.particles,
        progress=not arguments.quiet,
        checkpoint=folder / _CHECKPOINT,
        resume=arguments.resume,
    )
    if leads:
        results.write(fitted, arguments)


def _planned(model: BridgeModel | Experiment, arguments: Namespace) -> str:
    """Return the plan of the fit, or that of each arm."""
    options = Options.of(
        arguments.recipe, iterations=arguments.iterations, num_particles=arguments.particles
    )
    if isinstance(model, BridgeModel):
        return f"Plan:\n{make_plan(model, options).describe()}"
    plans = ((as_text(label), make_plan(arm, options)) for label, arm in model.items())
    return "\n\n".join(f"Plan of arm {name}:\n{plan.describe()}" for name, plan in plans)


def _declared(arguments: Namespace, show_notes: bool) -> tuple[Any, str]:
    """Return the model or the experiment, and a description of the rows that were read."""
    if arguments.condition is None and (arguments.replicate or arguments.shared_start):
        raise ValueError("--replicate and --shared-start are about arms; name --condition too.")
    course = with_scale(_read(arguments))
    course.note_scale(vars(arguments))
    design = Design(arguments.condition, arguments.replicate, arguments.shared_start)
    arms = design.arms(course) if arguments.condition else {}
    for note in course.notes if show_notes else ():
        print(f"pyro-isb: note: {with_flags(note)}", file=sys.stderr)
    make = partial(_model, arguments=arguments, dynamics=as_dynamics(arguments.dynamics))
    if not arms:
        return make(course), course.describe()
    parts = (f"Arm {as_text(label)}: {arm.describe()}" for label, arm in arms.items())
    return of_courses(design, arms, make), "\n\n".join(parts)


def _check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    if folder is None:
        raise ValueError("--out FOLDER is required, except with --dry-run.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file; name a folder.")
    can_resume = (folder / _CHECKPOINT).exists()
    found = [name for name in (*results.FILES, _CHECKPOINT) if (folder / name).exists()]
    if found and not overwrite and not (resume and can_resume):
        ways = "--resume to go on, --overwrite" if can_resume else "--overwrite"
        raise FileExistsError(
            f"{folder} already holds {found[0]}. Pass {ways} to replace it, or another --out."
        )


def _read(arguments: Namespace) -> TimeCourse:
    columns = arguments.columns
    if columns is not None and len(columns) == 1:
        columns = columns[0].split(",")
    shared: dict[str, Any] = {
        "columns": columns,
        "instrument": as_instrument(arguments.likelihood),
        "bins": arguments.bins,
        "dayfirst": arguments.dayfirst,
        "time_values": _time_values(arguments.time_values),
    }
    shared["time"] = (
        arguments.time if arguments.clock is None else [arguments.time, arguments.clock]
    )
    shared["compensate"] = not arguments.no_compensation
    shared["places"] = not arguments.flat
    shared["basis"] = arguments.basis or DEFAULT_BASIS
    for name in ("files", "decimal", "encoding", "sheet", "time_format"):
        shared[name] = getattr(arguments, name)
    return read_any(arguments.table, roles=as_roles(arguments), **shared)


def _model(course: TimeCourse, arguments: Namespace, dynamics: Any) -> BridgeModel:
    if arguments.label is not None:
        check_labels(course)
    options: dict[str, Any] = {"diffusion": arguments.diffusion, "transform": arguments.transform}
    if arguments.num_steps is not None:
        options["num_steps"] = arguments.num_steps
    return course.to_model(dynamics=dynamics, **options)


def _time_values(pairs: list[str] | None) -> dict[str, float] | None:
    try:
        return (
            pairs and {label: float(time) for label, time in (p.rsplit("=", 1) for p in pairs)}
        ) or None
    except ValueError:
        raise ValueError(
            f"--time-values takes LABEL=TIME pairs, such as early=0, not {pairs}."
        ) from None
