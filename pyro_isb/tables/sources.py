"""From a table or AnnData to a model, in one call."""

import inspect
import os
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import require_choice
from pyro_isb._support.memory import require_memory
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.tables import cells
from pyro_isb.tables.annotated import InMemory, basis_of, dense_columns, opened
from pyro_isb.tables.columns import (
    coordinates,
    is_named_like_design,
    locate,
    note_design,
    positions_of,
)
from pyro_isb.tables.files import is_parquet_folder, read_file
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.places import Axes, flagged_rows, from_geometry
from pyro_isb.tables.roles import Roles, read_roles
from pyro_isb.tables.text import key, tidy
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.tables.times import Spelling, date_beside, joined, read_times

_BYTES_PER_VALUE = 40  # float64, and the copies that building a model makes
_BYTES_PER_COUNT = 24  # float32, likewise
_MOVEBANK = re.compile(r"location[\s_-]*long", re.IGNORECASE)
_PLAIN, _NO_ROLES = Instrument(), Roles()


def read_table(
    table: Any,
    time: str | Sequence[str] = "time",
    columns: Any = None,
    *,
    bins: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    places: bool = True,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
    _format_1: bool = False,
    **spelled: Any,
) -> TimeCourse:
    """Read a data frame, a dictionary of columns, or a file. ``spelled`` is a :class:`Spelling`.

    Checkpoints of format 1 were begun on flat maps, with no tracks and with the flagged rows, and
    knew only Movebank's own spelling of the location. ``_format_1`` reads in that way.
    """
    notes: list[str] = []
    spelling, parts = Spelling(**spelled), _as_list(time, "time") or ["time"]
    if decimal is not None:
        require_choice(decimal, "decimal", (".", ","))
    rows, delimiter = table, None
    if isinstance(table, str | os.PathLike):
        rows, delimiter = read_file(Path(table), parts[0], encoding, sheet, notes)
    frame = _as_frame(rows, parts[0])
    require_memory(_BYTES_PER_VALUE * frame.size, "The table", "Keep fewer rows or `columns`.")
    if not _format_1 and (flagged := flagged_rows(frame, notes)).any():
        frame = frame[~flagged]
    stamps, others = _split_off_times(frame, parts, roles.of_labels, notes)
    decimal = decimal or cells.find_decimal([cells.clean(stamps[0]), *others], delimiter)
    clock = read_times(joined(stamps), spelling, decimal, notes)
    others += [cells.to_numbers(column, ".") for column in from_geometry(others)]
    names = [column.name for column in others]
    axes = None if instrument.decodes else Axes.among(names)
    if axes is not None and _format_1 and not _MOVEBANK.fullmatch(str(names[axes.east])):
        axes = None
    exported = axes is not None and axes.exported
    found = _role_columns(names, instrument, roles, notes, movebank=exported and not _format_1)
    extras = read_roles({role: others[k] for role, k in found.items()}, decimal, frame.index, notes)
    if not roles.conditions:
        note_design((item for k, item in enumerate(others) if k not in found.values()), notes)
    values = coordinates(
        others,
        _as_list(columns),
        decimal,
        notes,
        axes=axes if places or exported else None,
        taken=found.values(),
        genes=instrument.decodes,
    )
    if instrument.exposure is True:
        extras["exposure"] = values.sum(axis=1)
    source: dict[str, Any] = {"time": time, "encoding": encoding, "sheet": sheet, **vars(spelling)}
    course = TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)
    if _format_1:
        return course
    if axes is not None:
        again = partial(read_table, table, columns=columns, bins=bins, decimal=decimal, roles=roles)
        course = replace(course, as_in_format_1=partial(again, _format_1=True, **source))
    return course.on_the_globe() if places else course


def _split_off_times(
    frame: pd.DataFrame, parts: list[Any], labels: Collection[str], notes: list[str]
) -> tuple[list[pd.Series], list[pd.Series]]:
    """Return the columns that make up the time, as they stand, and all others, cleaned."""
    raw = [frame.iloc[:, k].rename(tidy(name)) for k, name in enumerate(frame.columns)]
    taken = [locate(list(frame.columns), name, "time") for name in parts]
    stamps = [raw[k] for k in taken]
    others = [column for k, column in enumerate(raw) if k not in taken]
    others = [cells.clean(item, labels=key(item.name) in map(key, labels)) for item in others]
    if len(stamps) == 1 and (beside := date_beside(stamps[0], others, notes)) is not None:
        stamps.insert(0, others.pop(beside))
    return stamps, others


def _role_columns(
    names: list[Any], instrument: Instrument, roles: Roles, notes: list[str], *, movebank: bool
) -> dict[str, int]:
    found = roles.columns(names, movebank=movebank, notes=notes)
    if isinstance(instrument.exposure, str):
        found["exposure"] = locate(names, instrument.exposure, "exposure")
    return found


def read_anndata(
    adata: Any,
    time: str | Sequence[str] = "time",
    basis: str | None = "X_pca",
    *,
    columns: Any = None,
    bins: int | None = None,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
    **spelled: Any,
) -> TimeCourse:
    """Read ``adata.obs[time]`` and ``adata.obsm[basis]``; ``"X"`` or a layer gives the genes."""
    notes: list[str] = []
    spelling, parts = Spelling(**spelled), _as_list(time, "time") or ["time"]
    with opened(adata) as view:
        stamps = [view.column(locate(view.columns, name, "time")) for name in parts]
        clock = read_times(joined(stamps), spelling, ".", notes)
        if instrument.decodes and basis == "X_pca":  # the default, which holds no counts
            basis = "counts" if "counts" in view.layers else "X"
            notes.append(f"The counts were read from {basis!r}; `basis` names another layer.")
        values, totals = _read_basis(view, basis, _as_list(columns), instrument.decodes, notes)
        names = view.cells() if roles.label is not None else None
        positions = _role_columns(view.columns, instrument, roles, notes, movebank=False)
        found = {role: view.column(position) for role, position in positions.items()}
        others = [k for k in range(len(view.columns)) if k not in positions.values()]
        if not roles.conditions:
            note_design(
                (view.column(k) for k in others if is_named_like_design(view.columns[k])), notes
            )
    found = {
        role: column
        if role == "label"
        else cells.clean(column, labels=column.name in roles.of_labels)
        for role, column in found.items()
    }
    extras = read_roles(found, ".", values.index, notes)
    if names is not None:
        extras["name"] = names
    if instrument.exposure is True or (instrument.exposure is None and instrument.decodes):
        extras["exposure"] = totals
        notes.append("Each cell's total count is its exposure; exposure=False turns that off.")
    source = {"time": time, "basis": basis, **vars(spelling)}
    return TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)


def _read_basis(
    view: InMemory, basis: str | None, columns: list[Any] | None, counts: bool, notes: list[str]
) -> tuple[pd.DataFrame, Any]:
    """Return the coordinates, and each row's total over all the columns."""
    matrix, names = basis_of(view, basis)
    positions = list(range(len(names))) if columns is None else positions_of(names, columns)
    if isinstance(matrix, pd.DataFrame):
        if any(dtype.kind not in "biuf" for dtype in matrix.dtypes):
            parts = [
                matrix.iloc[:, k].reset_index(drop=True).rename(n) for k, n in enumerate(names)
            ]
            wanted = columns and [names[k] for k in positions]
            values = coordinates(list(map(cells.clean, parts)), wanted, ".", notes, genes=counts)
            return values, values.sum(axis=1)
        matrix = matrix.to_numpy(np.float64, na_value=np.nan)
    size, dtype = (_BYTES_PER_COUNT, np.float32) if counts else (_BYTES_PER_VALUE, np.float64)
    require_memory(
        size * matrix.shape[0] * len(positions),
        f"{matrix.shape[0]:,} cells x {len(positions):,} coordinates",
        "Use a `basis` such as X_pca, or fewer `columns`.",
    )
    if len(positions) < len(names):
        notes.append(f"Left out {len(names) - len(positions)} columns that were not asked for.")
    dense, totals = dense_columns(matrix, positions, dtype)
    return pd.DataFrame(dense, columns=[names[k] for k in positions], copy=False), totals


def read_any(data: Any, **options: Any) -> TimeCourse:
    """Read AnnData or a table, whichever it is, with the options that apply to it."""
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    stored = path is not None and (
        path.suffix.casefold() in (".h5ad", ".zarr")
        or (path.is_dir() and not is_parquet_folder(path))
    )
    annotated = hasattr(data, "obsm") or stored
    for name in ("decimal", "encoding", "sheet", "places") if annotated else ("basis",):
        options.pop(name, None)
    return read_anndata(data, **options) if annotated else read_table(data, **options)


def build(reader: Callable[..., TimeCourse], *source: Any, **options: Any) -> BridgeModel:
    """Read with the options that ``reader`` takes, warn of its notes, and pass on the others."""
    if options.keys() & {"condition", "replicate", "shared_start"}:
        raise ValueError("`condition` and `replicate` make arms; read them with isb.Experiment.")
    course, options = read_with(reader, source, options)
    if course.notes:
        warnings.warn(" ".join(course.notes), stacklevel=3)
    return course.to_model(**options)


def read_with(
    reader: Callable[..., TimeCourse], source: Sequence[Any], options: dict[str, Any]
) -> tuple[TimeCourse, dict[str, Any]]:
    """Read with the options that ``reader`` takes, and return the others too."""
    for name, kind in (("instrument", Instrument), ("roles", Roles)):
        named = options.keys() & {item.name for item in fields(kind)}
        options[name] = kind(**{argument: options.pop(argument) for argument in named})
    own = options.keys() & {*inspect.signature(reader).parameters, *vars(Spelling())}
    return reader(*source, **{name: options.pop(name) for name in own}), options


def _as_list(columns: Any, argument: str = "columns") -> list[Any] | None:
    if columns is None:
        return None
    columns = [columns] if isinstance(columns, str | Integral) else list(columns)
    if not columns:
        raise ValueError(f"`{argument}` is empty; name at least one column.")
    return columns


def _as_frame(table: Any, time: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | Mapping):
        raise TypeError(f"`table` must be a data frame or a path, not a {type(table).__name__}.")
    frame = pd.DataFrame(table)
    if key(time) not in map(key, frame.columns) and key(time) in map(key, frame.index.names):
        frame = frame.reset_index([name for name in frame.index.names if key(name) == key(time)])
    return (
        frame
        if frame.index.is_unique and frame.index.nlevels == 1
        else frame.reset_index(drop=True)
    )
