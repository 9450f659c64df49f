"""Opening a table by what its file holds: delimited text, an Excel workbook, Parquet or FCS."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.tables.encoded import packed_alone, read_text
from pyro_isb.tables.fcs import is_fcs, read_fcs
from pyro_isb.tables.parquet import is_parquet, nested_note, read_parquet
from pyro_isb.tables.text import key, parse_text, transposed_note
from pyro_isb.tables.workbook import read_workbook


def read_frame(
    table: Any,
    column: str | None,
    encoding: str | None,
    sheet: str | None,
    notes: list[str],
    **options: Any,
) -> tuple[pd.DataFrame, str | None]:
    """Like :func:`read_file`, for a path, a data frame or a dictionary of columns."""
    delimiter = None
    if isinstance(table, str | os.PathLike):
        table, delimiter = read_file(Path(table), column, encoding, sheet, notes, **options)
    if not isinstance(table, pd.DataFrame | Mapping):
        raise TypeError(f"`table` must be a data frame or a path, not a {type(table).__name__}.")
    frame = pd.DataFrame(table)
    if column is not None and key(column) not in map(key, frame.columns):
        if levels := [name for name in frame.index.names if key(name) == key(column)]:
            frame = frame.reset_index(levels)
        elif frame.index.dtype.kind == "O" and key(column) in map(key, frame.index):
            notes.append(transposed_note(column))
            frame = frame.T.infer_objects()
    nested = [_is_nested(frame.iloc[:, position]) for position in range(frame.shape[1])]
    if any(nested):
        notes.append(nested_note(list(frame.columns[nested])))
        frame = frame.loc[:, np.logical_not(nested)]
    is_usable = frame.index.is_unique and frame.index.nlevels == 1
    return frame if is_usable else frame.reset_index(drop=True), delimiter


def _is_nested(column: pd.Series) -> bool:
    first = column.dropna().iloc[:1] if column.dtype == object else ()
    return any(isinstance(cell, list | dict | set | bytes | np.ndarray) for cell in first)


def read_file(
    path: Path,
    column: str | None,
    encoding: str | None,
    sheet: str | None,
    notes: list[str],
    *,
    texts: Collection[str] = (),
    compensate: bool = True,
) -> tuple[pd.DataFrame, str | None]:
    """Return the table, and its delimiter if it was text. Its header names ``column``, if given.

    The columns ``texts`` of a text file stay text. ``compensate`` is for an FCS file.
    """
    if is_parquet(path):
        return read_parquet(path, notes), None
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}; check the path of the table.")
    if is_fcs(path):
        return read_fcs(path, notes, compensate=compensate), None
    with path.open("rb") as handle:
        is_zip = handle.read(4) == b"PK\x03\x04"
    member = packed_alone(path) if is_zip else None
    if member or not is_zip:
        return parse_text(read_text(path, member, encoding, notes), column, path, notes, texts)
    name, text = read_workbook(path, column, sheet)
    return parse_text(text, column, f"Sheet {name!r} of {path}", notes, texts)
