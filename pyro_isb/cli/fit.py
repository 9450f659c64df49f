"""``pyro-isb fit``."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.distributions import constraints

from pyro_isb import pooling
from pyro_isb._support import parallel
from pyro_isb.cli import results, with_flags
from pyro_isb.cli.likelihoods import as_dynamics, as_instrument, as_roles, with_scale
from pyro_isb.experiments.experiment import Experiment, of_courses
from pyro_isb.fitting import fit
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.tables.arms import Design, as_text
from pyro_isb.tables.sources import read_any
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.training.options import Options
from pyro_isb.training.plan import make_plan
from pyro_isb.validation import folds, validate

_CHECKPOINT = "checkpoint.safetensors"


def run(arguments: Namespace) -> None:
    """Read, fit and write. Everything that can be checked is checked before the fit."""
    folder, leads = arguments.out, parallel.rank() == 0
    if not arguments.dry_run and leads:
        _check_folder(folder, arguments.resume, arguments.overwrite)
    model, description, notes = _declared(arguments, leads)
    if arguments.validate:
        folds(model)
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
    options = {"recipe": arguments.recipe, "progress": not arguments.quiet, **_options(arguments)}
    checkpoint = folder / _CHECKPOINT
    fitted = fit(
        model, seed=arguments.seed, checkpoint=checkpoint, resume=arguments.resume, **options
    )
    summary = results.save(fitted, folder) if leads else None
    validation = None
    if arguments.validate:
        first = next(iter(fitted.values())) if isinstance(model, Experiment) else fitted
        validation = validate(model, seed=first.settings["seed"], **options)
    if summary is not None:
        results.write_report(fitted, summary, validation, notes, arguments)


def _options(arguments: Namespace) -> dict[str, Any]:
    """Return the budgets and the like that were given, as :func:`fit` takes them."""
    names = "iterations max_seconds steps warm_start_steps dynamics_steps growth_penalty"
    options = {name: getattr(arguments, name) for name in names.split()}
    options["num_particles"] = arguments.particles
    return {name: value for name, value in options.items() if value is not None}


def _planned(model: BridgeModel | Experiment, arguments: Namespace) -> str:
    """Return the plan of the fit, or that of each arm."""
    options = Options.of(arguments.recipe, **_options(arguments))
    if isinstance(model, BridgeModel):
        return f"Plan:\n{make_plan(model, options).describe()}"
    plans = ((as_text(label), make_plan(arm, options)) for label, arm in model.items())
    return "\n\n".join(f"Plan of arm {name}:\n{plan.describe()}" for name, plan in plans)


def _declared(arguments: Namespace, show_notes: bool) -> tuple[Any, str, list[str]]:
    """Return the model or the experiment, a description of its rows, and the reader's notes."""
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
        return make(course), course.describe(), course.notes
    parts = (f"Arm {as_text(label)}: {arm.describe()}" for label, arm in arms.items())
    return of_courses(design, arms, make), "\n\n".join(parts), course.notes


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
        "instrument": as_instrument(arguments),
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
    _check_fates(course, arguments)
    options = {name: getattr(arguments, name) for name in ("diffusion", "transform", "memory")}
    if arguments.num_steps is not None:
        options["num_steps"] = arguments.num_steps
    if arguments.support is not None:
        options["support"] = getattr(constraints, arguments.support)
    if arguments.pooling is not None:
        options["pooling"] = getattr(pooling, arguments.pooling)()
    return course.to_model(dynamics=dynamics, **options)


def _check_fates(course: TimeCourse, arguments: Namespace) -> None:
    """Refuse, before the fit, flags with which no fates could be found."""
    if arguments.label is None:
        if arguments.end_time is not None or arguments.layer is not None:
            raise ValueError("--end-time and --layer are about fates; name --label too.")
        return
    later = np.unique(course.times)[1:]
    end = course.times.max() if arguments.end_time is None else arguments.end_time
    if arguments.end_time is not None and not np.isclose(later, end).any():
        raise ValueError(f"--end-time is {end:g}; choose among the times {later[:20].tolist()}.")
    if course.extras["label"][np.isclose(course.times, end)].isna().all():
        which = "the last time" if arguments.end_time is None else f"time {end:g}"
        raise ValueError(
            f"`label` is missing in every row of {which}, so nothing tells what cells become. "
            "Label some of them, or drop it."
        )


def _time_values(pairs: list[str] | None) -> dict[str, float] | None:
    try:
        return (
            pairs and {label: float(time) for label, time in (p.rsplit("=", 1) for p in pairs)}
        ) or None
    except ValueError:
        raise ValueError(
            f"--time-values takes LABEL=TIME pairs, such as early=0, not {pairs}."
        ) from None
