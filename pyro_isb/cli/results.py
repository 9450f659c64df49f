"""What ``pyro-isb fit`` writes: first the bridge and its summary, and then the other results."""

import re
import shlex
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.cli import with_flags
from pyro_isb.cli.output import write_csv
from pyro_isb.diagnostics import left_out
from pyro_isb.diagnostics.summary import Summary

if TYPE_CHECKING:  # Matplotlib is slow to import, and a dry run needs none of it
    from pyro_isb.report.figures import Figure
    from pyro_isb.report.findings import Arm

_FIGURES = (
    "paths marginals drift ess predictive_check residuals tracks readings forecast arms "
    "dose_response validation flows fates streams drivers trends"
)
_TABLES = "fates transitions transition_intervals contrasts drivers trends validation"
BRIDGE = "bridge.safetensors"
FILES = (
    BRIDGE,
    "summary.txt",
    "arviz.nc",
    "report.html",
    *(f"{name}.png" for name in _FIGURES.split()),
    *(f"{name}.csv" for name in _TABLES.split()),
)


def check_writable(folder: Path) -> None:
    """Make the folder, and refuse one in which the results could not be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"--out {folder} cannot be written ({error}). Name another.") from None
    for name in FILES:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder. Move it, or name another --out.")


def save(fit: Bridge | Bridges, folder: Path) -> Summary:
    """Write the bridge and its summary, and raise if the fit was interrupted."""
    fit.save(folder / BRIDGE)
    _remove_earlier_results(folder)
    if "interrupted" in _reasons(fit):
        print(f"The best result so far is in {folder}; --resume goes on.", file=sys.stderr)
        raise KeyboardInterrupt
    summary = fit.summary()
    with replacing(folder / "summary.txt") as scratch:
        scratch.write_text(with_flags(str(summary)) + "\n", encoding="utf-8")
    return summary


def write_report(
    fit: Bridge | Bridges,
    summary: Summary,
    validation: pd.DataFrame | None,
    notes: Sequence[str],
    arguments: Namespace,
) -> None:
    """Write the page, and its tables and figures as files. Raise if the fit has diverged."""
    import matplotlib

    matplotlib.use("Agg")
    from pyro_isb.report.findings import Findings
    from pyro_isb.report.page import write_page

    folder: Path = arguments.out
    with replacing(folder / "arviz.nc") as scratch:
        fit.to_arviz(path=scratch)
    findings = Findings.of(
        fit,
        arguments.table,
        arguments.label,
        validation,
        end_time=arguments.end_time,
        layer=arguments.layer,
        seed=arguments.seed or 0,
        readings={key: {} for key in (fit if isinstance(fit, Bridges) else [None])},
        summary=summary,
    )
    words = ["pyro-isb", *(word for word in arguments.words if word != "--resume")]
    if arguments.seed is None:
        words += ["--seed", str(findings.arms[0].bridge.settings["seed"])]
    findings = replace(findings, source=arguments.table.name, read=notes, command=shlex.join(words))

    for number, arm in enumerate(findings.arms, 1):
        name = re.sub(r"[^\w.]+", "_", arm.name or "")[:50].strip("_.")  # safe on any system
        _write_arm(arm, folder if arm.name is None else folder / "arms" / f"{number}_{name}")
    _write_figures(findings.figures.values(), folder)
    for name, table in {"contrasts": findings.contrasts, "validation": validation}.items():
        if table is not None:
            write_csv(table, folder / f"{name}.csv")
    write_page(findings, folder / "report.html", with_flags)

    verdict = [] if validation is None else left_out.verdict(validation)
    print("", with_flags(str(summary)), *verdict, sep="\n")
    print(f"\nThe results are in {folder}; open {folder / 'report.html'}.")
    if any(reason.startswith("diverged") for reason in _reasons(fit)):
        raise RuntimeError(f"The fit diverged; {folder} holds its last good result.")


def _reasons(fit: Bridge | Bridges) -> list[str]:
    """Return why each arm's training ended."""
    return [
        bridge.history.stopped for bridge in ([fit] if isinstance(fit, Bridge) else fit.values())
    ]


def _remove_earlier_results(folder: Path) -> None:
    """No result may outlive the bridge that it describes. Other files are left alone."""
    for place in (folder, *folder.glob("arms/[0-9]*_*/")):
        for name in FILES[1:]:
            (place / name).unlink(missing_ok=True)
        if place != folder and not any(place.iterdir()):
            place.rmdir()


def _write_arm(arm: "Arm", folder: Path) -> None:
    if (lineage := arm.lineage) is not None:
        cells = lineage.cells
        rows = {"row": cells.index, "time": cells.times, "label": cells.labels}
        for role, name in {"row": "row", "name": "cell", "file": "file"}.items():
            rows |= {name: cells.extras[role].to_numpy()} if role in cells.extras else {}
        fates = lineage.fates.add_prefix("fate_").reset_index(drop=True)
        write_csv(pd.concat([pd.DataFrame(rows), fates], axis=1), folder / "fates.csv")
        shares = lineage.transitions.rename(columns=str)
        shares = shares.reset_index(names="from", allow_duplicates=True)
        write_csv(shares, folder / "transitions.csv")
        write_csv(next(iter(lineage.intervals.values())), folder / "transition_intervals.csv")
        if arm.without_genes:
            _note(f"there is no drivers.csv. {arm.without_genes}")
        else:
            write_csv(lineage.genes[0], folder / "drivers.csv")
            write_csv(lineage.genes[1], folder / "trends.csv")
    _write_figures(arm.figures.values(), folder)


def _write_figures(figures: Iterable["Figure"], folder: Path) -> None:
    for figure in figures:
        if isinstance(figure.image, str):
            _note(f"there is no {figure.name}.png. {figure.image}")
            continue
        with replacing(folder / f"{figure.name}.png") as scratch:
            scratch.write_bytes(figure.png())


def _note(text: str) -> None:
    print(f"pyro-isb: note: {with_flags(text)}", file=sys.stderr)
