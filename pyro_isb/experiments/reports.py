"""The summary and the ArviZ export of a whole experiment."""

from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_isb.diagnostics import export, summary
from pyro_isb.diagnostics.summary import Summary
from pyro_isb.experiments.interpolation import Interpolator
from pyro_isb.export.groups import assemble, write_groups
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.tables.arms import as_text


def summarise(
    arms: Mapping[Any, Fitted], interpolator: Interpolator | None, num_samples: int, seed: int
) -> Summary:
    """Join the arms' summaries. An ``interpolator`` adds the error of leaving out each arm."""
    parts = {
        as_text(label): summary.summarise(fitted, num_samples=num_samples, seed=seed)
        for label, fitted in arms.items()
    }
    table = pd.concat({k: part.table for k, part in parts.items()}, names=["condition", None])
    causes: dict[str, list[str]] = {}
    owners: dict[str, list[str]] = {}
    for (name, part), fitted in zip(parts.items(), arms.values(), strict=True):
        for cause, places in part.causes.items():
            causes.setdefault(cause, []).extend(f"arm {name}, {place}" for place in places)
        notes = list(part.notes)
        if times := fitted.settings.get("borrowed_times"):
            listed = ", ".join(f"{time:g}" for time in times)
            notes.append(f"The course at the times {listed} is borrowed from the other arms.")
        for note in notes:
            owners.setdefault(note, []).append(name)
    notes = [
        note if len(names) == len(parts) else f"Arm {' and '.join(names)}: {note}"
        for note, names in owners.items()
    ]
    if interpolator is not None:
        errors = ", ".join(f"{as_text(k)}: {interpolator.error(k):.2f}" for k in arms)
        notes.append(
            "Left out, each arm is predicted from the others with this mean W1, in standard "
            f"deviations: {errors}. Expect at() to err about as much as its neighbours do."
        )
    advice = {cause: text for part in parts.values() for cause, text in part.advice.items()}
    return Summary(table.reset_index(0).reset_index(drop=True), causes, notes, advice)


@torch.no_grad()
def to_arviz(
    arms: Mapping[Any, Fitted],
    shared: Container[str],
    *,
    num_samples: int = 1000,
    times: Any = None,
    seed: int = 0,
    path: Path | None = None,
) -> Any:
    """Export the arms side by side; the ``shared`` constants once. A ``path`` gets a small file."""
    parts = []
    for fitted in arms.values():
        (start, end), own = fitted.model.time_span, times
        own = None if own is None else [t for t in np.atleast_1d(own) if start <= t <= end] or [end]
        parts.append(
            export.small_groups(fitted, len(arms))
            if path is not None
            else export.bridge_groups(fitted, num_samples, own, seed, len(arms))
        )
    labels, groups = pd.Index(list(map(as_text, arms)), name="condition", dtype=object), {}
    rows = [dict(part.get("log_likelihood", xr.Dataset()).sizes) for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part):
        sets = [_padded(part.get(name, xr.Dataset())) for part in parts]
        if name not in ("posterior", "sample_stats") and any(sizes != rows[0] for sizes in rows):
            groups[name] = _stacked(sets, labels)  # since az.loo cannot pass over padding
            continue
        once = [k for k in sets[0].data_vars if name == "posterior" and k in shared]
        rest = [data.drop_vars(once, errors="ignore") for data in sets]
        if not all(sets):  # an arm that lacks the group gets missing values
            like = next((data for data in rest if data), xr.Dataset())
            rest = [data or like.where(False) for data in rest]
        joined = xr.concat(
            rest, labels, data_vars="all", coords="different", compat="equals", join="outer"
        )
        groups[name] = joined.merge(sets[0][once])
    return assemble(groups) if path is None else write_groups(groups, path)


def _stacked(sets: list[xr.Dataset], labels: pd.Index) -> xr.Dataset:
    """Put the arms' rows one after another. Each row's arm is in ``row_condition``."""
    found = []
    for row in dict.fromkeys(
        str(k) for data in sets for k in data.dims if f"{k}_time" in data.coords
    ):
        parts = [
            data[[k for k in data if row in data[k].dims]].assign_coords(
                {f"{row}_condition": (row, [label] * data.sizes[row])}
            )
            for data, label in zip(sets, labels, strict=True)
            if row in data.dims
        ]
        joined = xr.concat(parts, row, data_vars="all", coords="minimal", join="outer")
        found.append(joined.assign_coords({row: np.arange(joined.sizes[row])}))
    return xr.merge(found)


def _padded(data: xr.Dataset) -> xr.Dataset:
    """Number the dimensions that have no labels, so that arms of different sizes can be joined."""
    return data.assign_coords(
        {k: np.arange(size) for k, size in data.sizes.items() if k not in data.coords}
    )
