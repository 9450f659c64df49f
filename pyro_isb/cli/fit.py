"""``pyro-isb fit``."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyro_isb._support import parallel
from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.cli import with_flags
from pyro_isb.cli.likelihoods import as_dynamics, as_instrument, as_roles, with_scale
from pyro_isb.cli.lineage import LINEAGE_FILES, check_labels, write_lineage
from pyro_isb.errors import LikelihoodError
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.sources import read_any
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.training.fit import fit

_CHECKPOINT = "checkpoint.safetensors"
_FIGURES = ("paths", "marginals", "drift", "ess", "predictive_check")
_RESULTS = ("bridge.safetensors", "summary.txt", "arviz.nc", *(f"{name}.png" for name in _FIGURES))


def run(arguments: Namespace) -> None:
    """Read, fit and write. Everything that can be checked is checked before the fit."""
    folder, leads = arguments.out, parallel.rank() == 0
    if not arguments.dry_run and leads:
        _check_folder(folder, arguments.resume, arguments.overwrite)
    course = with_scale(_read(arguments))
    for note in course.notes if leads else ():
        print(f"pyro-isb: note: {with_flags(note)}", file=sys.stderr)
    if arguments.label is not None:
        check_labels(course)
    model = _model(course, arguments)
    if leads and (arguments.dry_run or not arguments.quiet):
        print(course.describe(), flush=True)
    if arguments.dry_run:
        return
    if arguments.overwrite and leads:
        (folder / _CHECKPOINT).unlink(missing_ok=True)
    bridge = fit(
        model,
        seed=arguments.seed,
        iterations=arguments.iterations,
        num_particles=arguments.particles,
        progress=not arguments.quiet,
        checkpoint=folder / _CHECKPOINT,
        resume=arguments.resume,
    )
    if not leads:
        return
    for name in (*_RESULTS[1:], *LINEAGE_FILES):  # none may outlive the bridge that it describes
        (folder / name).unlink(missing_ok=True)
    bridge.save(folder / _RESULTS[0])
    if bridge.history.stopped == "interrupted":
        print(f"The best result so far is in {folder}; --resume goes on.", file=sys.stderr)
        raise KeyboardInterrupt
    _write_reports(bridge, folder)
    if arguments.label is not None:
        write_lineage(bridge, arguments, folder)
    if bridge.history.stopped.startswith("diverged"):
        raise RuntimeError(f"The fit diverged; {folder} holds its last good result.")


def _check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    if folder is None:
        raise ValueError("--out FOLDER is required, except with --dry-run.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file; name a folder.")
    can_resume = (folder / _CHECKPOINT).exists()
    found = [name for name in (*_RESULTS, _CHECKPOINT) if (folder / name).exists()]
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
    shared["places"] = not arguments.flat
    for name in ("basis", "decimal", "encoding", "sheet", "time_format"):
        shared[name] = getattr(arguments, name)
    return read_any(arguments.table, roles=as_roles(arguments), **shared)


def _model(course: TimeCourse, arguments: Namespace) -> BridgeModel:
    options: dict[str, Any] = {"diffusion": arguments.diffusion}
    if arguments.num_steps is not None:
        options["num_steps"] = arguments.num_steps
    model = course.to_model(dynamics=as_dynamics(arguments.dynamics), **options)
    if course.instrument.ends == "free":  # checkpoints of format 1 have given ends for counts
        given = replace(course, instrument=Instrument(course.instrument.likelihood))
        model.as_in_format_1 = partial(
            given.to_model, to_state=lambda y: np.log(y + 0.5), **options
        )
    return model


def _time_values(pairs: list[str] | None) -> dict[str, float] | None:
    try:
        return (
            pairs and {label: float(time) for label, time in (p.rsplit("=", 1) for p in pairs)}
        ) or None
    except ValueError:
        raise ValueError(
            f"--time-values takes LABEL=TIME pairs, such as early=0, not {pairs}."
        ) from None


def _write_reports(bridge: Bridge, folder: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from pyro_isb import plot
    from pyro_isb.diagnostics.export import write_netcdf

    summary = str(bridge.summary())
    with replacing(folder / "summary.txt") as scratch:
        scratch.write_text(summary + "\n", encoding="utf-8")
    with replacing(folder / "arviz.nc") as scratch:
        write_netcdf(bridge, scratch)
    for name in _FIGURES if bridge.model.snapshots else _FIGURES[:3]:
        try:
            figure = np.ravel(getattr(plot, name)(bridge))[0].figure
        except LikelihoodError as error:
            print(f"pyro-isb: note: there is no {name}.png. {error}", file=sys.stderr)
            continue
        with replacing(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=130)
    print(f"\n{summary}\n\nThe results are in {folder}.")
