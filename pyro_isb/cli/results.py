"""What ``pyro-isb fit`` writes: first the bridge and its summary, and then the other reports."""

import re
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.cli.lineage import LINEAGE_FILES, write_contrasts, write_lineage
from pyro_isb.cli.output import write_figure
from pyro_isb.errors import LikelihoodError
from pyro_isb.experiments.interpolation import are_numbers
from pyro_isb.tables.arms import as_text

_FIGURES = ("paths", "marginals", "drift", "ess", "predictive_check")
_PICTURES = tuple(
    f"{name}.png" for name in (*_FIGURES, "residuals", "tracks", "arms", "dose_response")
)
_MOST_PANELS = 3  # coordinates of the arms, and times of the response
FILES = ("bridge.safetensors", "summary.txt", "arviz.nc", *_PICTURES)


def check_writable(folder: Path) -> None:
    """Make the folder, and refuse one in which the results could not be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"--out {folder} cannot be written ({error}). Name another.") from None
    for name in (*FILES, *LINEAGE_FILES):
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder. Move it, or name another --out.")


def write(fitted: Bridge | Bridges, arguments: Namespace) -> None:
    """Write everything to ``--out``, and raise if the fit was interrupted or has diverged."""
    folder: Path = arguments.out
    bridges = [fitted] if isinstance(fitted, Bridge) else list(fitted.values())
    reasons = [bridge.history.stopped for bridge in bridges]
    _remove_earlier_reports(folder)
    fitted.save(folder / FILES[0])
    if "interrupted" in reasons:
        print(f"The best result so far is in {folder}; --resume goes on.", file=sys.stderr)
        raise KeyboardInterrupt
    summary = str(fitted.summary())
    with replacing(folder / "summary.txt") as scratch:
        scratch.write_text(summary + "\n", encoding="utf-8")
    if isinstance(fitted, Bridge):
        with replacing(folder / "arviz.nc") as scratch:
            fitted.to_arviz(path=scratch)
        _write_arm(fitted, arguments, folder)
    else:
        _write_experiment(fitted, arguments, folder)
    print(f"\n{summary}\n\nThe results are in {folder}.")
    if any(reason.startswith("diverged") for reason in reasons):
        raise RuntimeError(f"The fit diverged; {folder} holds its last good result.")


def _remove_earlier_reports(folder: Path) -> None:
    """No report may outlive the bridge that it describes. Other files are left alone."""
    for place in (folder, *folder.glob("arms/[0-9]*_*/")):
        for name in (*FILES[1:], *LINEAGE_FILES):
            (place / name).unlink(missing_ok=True)
        if place != folder and not any(place.iterdir()):
            place.rmdir()


def _write_experiment(arms: Bridges, arguments: Namespace, folder: Path) -> None:
    with replacing(folder / "arviz.nc") as scratch:
        arms.to_arviz(path=scratch)
    plots = _plots()
    dims, times = plots.experiment.most_different(arms, _MOST_PANELS)
    write_figure(plots.arms(arms, dim=dims), folder / "arms.png")
    if len(arms) > 1 and are_numbers(arms):
        axes = plots.canvas.row_of_axes(None, len(times), shared=True, width=3.6)
        for ax, time in zip(axes, sorted(times), strict=True):
            plots.dose_response(arms, time, dim=dims[0], ax=ax)
        write_figure(axes, folder / "dose_response.png")
    for number, (label, bridge) in enumerate(arms.items(), 1):
        name = re.sub(r"[^\w.]+", "_", as_text(label))[:50].strip("_.")  # safe on any system
        _write_arm(bridge, arguments, folder / "arms" / f"{number}_{name}")
    if arguments.label is not None and len(arms) > 1:
        write_contrasts(arms, arguments, folder)


def _write_arm(bridge: Bridge, arguments: Namespace, folder: Path) -> None:
    names = list(_FIGURES if bridge.model.snapshots else _FIGURES[:3])
    names += ["residuals"] * bool(bridge.fitted.posterior.estimate.residuals)
    for name in names + ["tracks"] * bool(bridge.individuals):
        try:
            write_figure(getattr(_plots(), name)(bridge), folder / f"{name}.png")
        except LikelihoodError as error:
            print(f"pyro-isb: note: there is no {name}.png. {error}", file=sys.stderr)
    if arguments.label is not None:
        write_lineage(bridge, arguments, folder)


def _plots() -> Any:
    """Return the module of plots, which is slow to import, set to draw with no screen."""
    import matplotlib

    matplotlib.use("Agg")
    from pyro_isb import plot

    return plot
