"""From a table or AnnData to a model, in one call."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import require_choice
from pyro_isb._support.memory import require_memory
from pyro_isb.errors import FormatError
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.tables import cells
from pyro_isb.tables.columns import coordinates, locate
from pyro_isb.tables.text import key, read_delimited, tidy
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.tables.times import read_times

_BYTES_PER_VALUE = 40  # float64, and the copies that building a model makes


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
    return TimeCourse.of(clock, coordinates(others, _as_list(columns), decimal, notes), bins, notes)


def read_anndata(
    adata: Any,
    time: str = "time",
    basis: str | None = "X_pca",
    *,
    columns: Any = None,
    bins: int | None = None,
    dayfirst: bool | None = None,
    time_values: Mapping[Any, float] | None = None,
) -> TimeCourse:
    """Read ``adata.obs[time]`` and ``adata.obsm[basis]``; ``"X"`` or a layer gives the genes."""
    if isinstance(adata, str | os.PathLike):
        opened = _open_h5ad(Path(adata))
        try:
            options = {"bins": bins, "dayfirst": dayfirst, "time_values": time_values}
            return read_anndata(opened, time, basis, columns=columns, **options)  # type: ignore[arg-type]
        finally:
            opened.file.close()
    if not hasattr(adata, "obsm"):
        raise TypeError(f"`adata` must be AnnData or a path, not a {type(adata).__name__}.")
    notes: list[str] = []
    stamps = adata.obs.iloc[:, locate(list(adata.obs.columns), time, "time")].reset_index(drop=True)
    clock = read_times(stamps, notes, dayfirst=dayfirst, time_values=time_values)
    matrix, names = _basis(adata, basis)
    wanted = _as_list(columns) or range(len(names))
    positions = [k if isinstance(k, int) else locate(names, k, "columns") for k in wanted]
    if not all(0 <= position < len(names) for position in positions):
        raise ValueError(f"`columns` holds a position outside the {len(names)} of `basis`.")
    request = f"{len(stamps):,} cells x {len(positions):,} coordinates"
    mend = "Use a `basis` such as X_pca, or fewer `columns`."
    require_memory(_BYTES_PER_VALUE * len(stamps) * len(positions), request, mend)
    if len(positions) < len(names):
        notes.append(f"Left out {len(names) - len(positions)} columns that were not asked for.")
    blocks = (matrix[start : start + 4096][:, positions] for start in range(0, len(stamps), 4096))
    dense = np.concatenate([b.toarray() if hasattr(b, "toarray") else b for b in blocks])
    values = pd.DataFrame(dense.astype(np.float64), columns=[names[k] for k in positions])
    return TimeCourse.of(clock, values, bins, notes)


def build(reader: Callable[..., TimeCourse], *source: Any, **options: Any) -> BridgeModel:
    """Read with the options that ``reader`` takes, warn of its notes, and pass on the others."""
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
