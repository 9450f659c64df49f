"""From a table or AnnData to a model, in one call."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import require_choice
from pyro_isb._support.memory import require_memory
from pyro_isb.errors import FormatError
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.tables import cells
from pyro_isb.tables.columns import coordinates, is_movebank, locate
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles, read_roles
from pyro_isb.tables.text import key, read_delimited, tidy
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.tables.times import read_times

_BYTES_PER_VALUE = 40  # float64, and the copies that building a model makes
_BYTES_PER_COUNT = 24  # float32, likewise
_PLAIN, _NO_ROLES = Instrument(), Roles()


def read_table(
    table: Any,
    time: str = "time",
    columns: Any = None,
    *,
    bins: int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_values: Mapping[Any, float] | None = None,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
) -> TimeCourse:
    """Read a data frame, a dictionary of columns, or the path of a delimited text file."""
    notes: list[str] = []
    if decimal is not None:
        require_choice(decimal, "decimal", (".", ","))
    if isinstance(table, str | os.PathLike):
        frame, delimiter = read_delimited(Path(table), time, encoding, notes)
    else:
        frame, delimiter = _as_frame(table, time), None
    require_memory(_BYTES_PER_VALUE * frame.size, "The table", "Keep fewer rows or `columns`.")
    raw = [frame.iloc[:, k].rename(tidy(name)) for k, name in enumerate(frame.columns)]
    stamps = raw.pop(locate(list(frame.columns), time, "time"))
    others = [cells.clean(column) for column in raw]
    decimal = decimal or cells.find_decimal([cells.clean(stamps), *others], delimiter)
    clock = read_times(stamps, notes, decimal=decimal, dayfirst=dayfirst, time_values=time_values)
    names = [column.name for column in others]
    places = _places(names, instrument, roles, notes, movebank=is_movebank(names))
    extras = read_roles({role: others[k] for role, k in places.items()}, decimal, frame.index)
    asked = list(map(key, _as_list(columns) or ()))
    others = [c for k, c in enumerate(others) if k not in places.values() or key(c.name) in asked]
    values = coordinates(others, _as_list(columns), decimal, notes, genes=instrument.decodes)
    if instrument.exposure is True:
        extras["exposure"] = values.sum(axis=1)
    source = {"time": time, "dayfirst": dayfirst, "time_values": time_values, "encoding": encoding}
    return TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)


def _places(
    names: list[Any], instrument: Instrument, roles: Roles, notes: list[str], *, movebank: bool
) -> dict[str, int]:
    places = roles.columns(names, movebank=movebank, notes=notes)
    if isinstance(instrument.exposure, str):
        places["exposure"] = locate(names, instrument.exposure, "exposure")
    return places


def read_anndata(
    adata: Any,
    time: str = "time",
    basis: str | None = "X_pca",
    *,
    columns: Any = None,
    bins: int | None = None,
    dayfirst: bool | None = None,
    time_values: Mapping[Any, float] | None = None,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
) -> TimeCourse:
    """Read ``adata.obs[time]`` and ``adata.obsm[basis]``; ``"X"`` or a layer gives the genes."""
    if isinstance(adata, str | os.PathLike):
        opened = _open_h5ad(Path(adata))
        try:
            options: Any = {"bins": bins, "dayfirst": dayfirst, "time_values": time_values}
            return read_anndata(
                opened, time, basis, columns=columns, instrument=instrument, roles=roles, **options
            )
        finally:
            opened.file.close()
    if not hasattr(adata, "obsm"):
        raise TypeError(f"`adata` must be AnnData or a path, not a {type(adata).__name__}.")
    notes: list[str] = []
    stamps = adata.obs.iloc[:, locate(list(adata.obs.columns), time, "time")].reset_index(drop=True)
    clock = read_times(stamps, notes, dayfirst=dayfirst, time_values=time_values)
    if instrument.decodes and basis == "X_pca":  # the default, which holds no counts
        basis = "counts" if "counts" in adata.layers else "X"
        notes.append(f"The counts were read from {basis!r}; `basis` names another layer.")
    matrix, names = _basis(adata, basis)
    wanted = _as_list(columns) or range(len(names))
    exact = {name: k for k, name in enumerate(names)} if len(set(names)) == len(names) else {}
    positions = [
        k if isinstance(k, int) else exact[k] if k in exact else locate(names, k, "columns")
        for k in wanted
    ]
    if not all(0 <= position < len(names) for position in positions):
        raise ValueError(f"`columns` holds a position outside the {len(names)} of `basis`.")
    request = f"{len(stamps):,} cells x {len(positions):,} coordinates"
    mend = "Use a `basis` such as X_pca, or fewer `columns`."
    size, dtype = (
        (_BYTES_PER_COUNT, np.float32) if instrument.decodes else (_BYTES_PER_VALUE, np.float64)
    )
    require_memory(size * len(stamps) * len(positions), request, mend)
    if len(positions) < len(names):
        notes.append(f"Left out {len(names) - len(positions)} columns that were not asked for.")
    dense, totals = np.empty((len(stamps), len(positions)), dtype), np.empty(len(stamps))
    for start in range(0, len(stamps), 1024):
        block, rows = matrix[start : start + 1024], slice(start, start + 1024)
        totals[rows], block = np.ravel(block.sum(1)), block[:, positions]
        dense[rows] = block.toarray() if hasattr(block, "toarray") else block
    values = pd.DataFrame(dense, columns=[names[k] for k in positions], copy=False)
    places = _places(list(adata.obs.columns), instrument, roles, notes, movebank=False)
    found = {role: adata.obs.iloc[:, k].reset_index(drop=True) for role, k in places.items()}
    found = {k: column if k == "label" else cells.clean(column) for k, column in found.items()}
    extras = read_roles(found, ".", values.index)
    if instrument.exposure is True or (instrument.exposure is None and instrument.decodes):
        extras["exposure"] = totals
        notes.append("Each cell's total count is its exposure; exposure=False turns that off.")
    source = {"time": time, "basis": basis, "dayfirst": dayfirst, "time_values": time_values}
    return TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)


def read_any(data: Any, **options: Any) -> TimeCourse:
    """Read AnnData or a table, whichever it is, with the options that apply to it."""
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    annotated = hasattr(data, "obsm") or (path is not None and path.suffix.casefold() == ".h5ad")
    for name in ("decimal", "encoding") if annotated else ("basis",):
        options.pop(name, None)
    return read_anndata(data, **options) if annotated else read_table(data, **options)


def build(reader: Callable[..., TimeCourse], *source: Any, **options: Any) -> BridgeModel:
    """Read with the options that ``reader`` takes, warn of its notes, and pass on the others."""
    for name, kind in (("instrument", Instrument), ("roles", Roles)):
        named = options.keys() & {item.name for item in fields(kind)}
        options[name] = kind(**{argument: options.pop(argument) for argument in named})
    own = options.keys() & inspect.signature(reader).parameters.keys()
    course = reader(*source, **{name: options.pop(name) for name in own})
    if course.notes:
        warnings.warn(" ".join(course.notes), stacklevel=3)
    return course.to_model(**options)


def _as_list(columns: Any) -> list[Any] | None:
    if columns is None:
        return None
    columns = [columns] if isinstance(columns, str) else list(columns)
    if not columns:
        raise ValueError("`columns` is empty; name at least one column, or pass None.")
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


def _basis(adata: Any, basis: str | None) -> tuple[Any, list[str]]:
    if basis in adata.obsm:
        matrix = adata.obsm[basis]
        if isinstance(matrix, pd.DataFrame):
            return matrix.to_numpy(), list(map(str, matrix.columns))
        stem = "pc" if basis == "X_pca" else str(basis).removeprefix("X_")
        return matrix, [f"{stem}{k + 1}" for k in range(matrix.shape[1])]
    if basis in (None, "X") or basis in adata.layers:
        return adata.X if basis in (None, "X") else adata.layers[basis], list(
            map(str, adata.var_names)
        )
    known = [*adata.obsm, "X", *adata.layers]
    raise FormatError(f"`basis` is {basis!r}, but the AnnData has only {known}.")


def _open_h5ad(path: Path) -> Any:
    try:
        import anndata
    except ImportError:
        raise ImportError("Reading .h5ad files needs anndata: pip install anndata") from None
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}; check the path of the AnnData.")
    try:
        return anndata.read_h5ad(path, backed="r")
    except (OSError, KeyError) as error:
        raise FormatError(f"{path} is not a readable .h5ad file ({error}).") from None
