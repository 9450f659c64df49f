"""A sample sheet: each row names a file, and its other cells hold for all of that file's rows."""

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.tables import cells
from pyro_isb.tables.annotated import is_anndata, opened
from pyro_isb.tables.basis import chosen_basis, read_basis
from pyro_isb.tables.columns import locate
from pyro_isb.tables.files import read_frame
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.text import MissingColumnError, key, tidy
from pyro_isb.tables.times import Spelling, read_times

_TOTAL = "total count of the cell"  # the column in which AnnData's rows bring their exposure


@dataclass
class SampleSheet:
    """How to read the files of a sheet. The first AnnData settles ``basis`` and ``columns``.

    Attributes:
        files: The sheet's column of paths, which are relative to the sheet.
        time: The names of the columns that make up the time, in the sheet or in each file.
    """

    files: str
    time: list[Any]
    columns: list[Any] | None
    roles: Roles
    instrument: Instrument
    basis: str | None
    encoding: str | None
    decimal: str | None
    compensate: bool

    def read(
        self, table: Any, worksheet: str | None, spelling: Spelling, notes: list[str]
    ) -> tuple[pd.DataFrame, list[str], dict[str, pd.Series]]:
        """Return all the files' rows, the names of the sheet's columns, and further columns.

        Those hold each row's ``file``, its ``row`` there, and from AnnData its ``exposure``.
        """
        sheet, listed = self._sheet(table, worksheet, spelling, notes)
        folder = Path(table).parent if isinstance(table, str | os.PathLike) else Path()
        paths = [_found(name, row, self.files, folder) for row, name in listed.items()]
        if twice := [path.name for number, path in enumerate(paths) if path in paths[:number]]:
            notes.append(f"The sheet names {twice[0]!r} more than once, and it counts each time.")
        parts = self._parts(paths, set(map(key, sheet.columns)), notes)
        owners = np.repeat(np.arange(len(sheet)), list(map(len, parts)))
        rows = pd.concat(parts)
        beside = {"file": pd.Series(listed.to_numpy()[owners]), "row": pd.Series(rows.index)}
        if _TOTAL in rows:
            beside["exposure"] = rows.pop(_TOTAL).reset_index(drop=True)
        both = [part.reset_index(drop=True) for part in (sheet.iloc[owners], rows)]
        return pd.concat(both, axis=1), list(sheet.columns), beside

    def _sheet(
        self, table: Any, worksheet: str | None, spelling: Spelling, notes: list[str]
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Return the sheet's rows that are not empty, and their paths. Its times are checked."""
        try:
            sheet, delimiter = read_frame(
                table,
                self.files,
                self.encoding,
                worksheet,
                notes,
                texts=[self.files, *self.roles.of_text],
            )
        except MissingColumnError as error:
            message = str(error).replace("time column with `time`", "column of paths with `files`")
            raise FormatError(message) from None
        position = locate(list(sheet.columns), self.files, "files")
        sheet = sheet[sheet.apply(cells.clean, labels=True).notna().any(axis=1)]
        if sheet.empty:
            raise FormatError("The sample sheet has no rows. Give it one for each file.")
        texts = set(map(key, [self.files, *self.roles.of_text]))
        numbers = [(name, column) for name, column in sheet.items() if key(name) not in texts]
        shown = self.decimal or cells.find_decimal((cells.clean(c) for _, c in numbers), delimiter)
        if key(self.time[0]) not in map(key, sheet.columns):
            notes.append(
                f"The sheet has no column {self.time[0]!r}, so each file's own is the time."
            )
        elif len(self.time) == 1:  # while a fault can still be reported by the sheet's own row
            times = sheet.iloc[:, locate(list(sheet.columns), self.time[0], "time")]
            is_timed = read_times(times, spelling, shown or ".", []).values.notna().to_numpy()
            if not is_timed.all() and is_timed.any():
                names = sheet.iloc[~is_timed, position].tolist()
                notes.append(
                    f"Dropped the files {names[:8]}, whose rows of the sheet have no time."
                )
                sheet = sheet[is_timed]
        return sheet.rename(columns=tidy), cells.clean(sheet.iloc[:, position], labels=True)

    def _parts(self, paths: list[Path], in_sheet: set[str], notes: list[str]) -> list[pd.DataFrame]:
        """Return each file's table. A note that holds for all the files is made once."""
        named = [*self.time, *self.roles.names, self.instrument.exposure]
        wanted = [name for name in named if isinstance(name, str) and key(name) not in in_sheet]
        anchor = self.time[0] if self.time[0] in wanted else None
        parts, said = [], []
        for path in paths:
            own: list[str] = []
            try:
                is_table = not is_anndata(path)
                table = (
                    self._table(path, anchor, own) if is_table else self._cells(path, wanted, own)
                )
            except FormatError as error:
                raise FormatError(f"In the sheet's file {path.name!r}: {error}") from None
            table = _checked(table.rename(columns=tidy), path)
            if shadowed := [name for name in table.columns if key(name) in in_sheet]:
                own.append(f"Left out the files' columns {shadowed}, as the sheet has its own.")
            parts.append(table.drop(columns=shadowed))
            said.append(own)
        for note in dict.fromkeys(note for own in said for note in own):
            names = [path.name for path, own in zip(paths, said, strict=True) if note in own]
            notes.append(note if len(names) == len(paths) else f"In {names[:4]}: {note}")
        _require_same_columns(parts, paths, self.columns)
        return parts

    def _table(self, path: Path, anchor: str | None, notes: list[str]) -> pd.DataFrame:
        """Return a table whose numbers are read by its own decimal mark."""
        table, delimiter = read_frame(
            path,
            anchor,
            self.encoding,
            None,
            notes,
            texts=self.roles.of_text,
            compensate=self.compensate,
        )
        kept = set(map(key, self.roles.of_text))
        texts = {
            position: cells.clean(column)
            for position, (name, column) in enumerate(table.items())
            if cells.is_text(column) and key(name) not in kept
        }
        decimal = self.decimal or cells.find_decimal(texts.values(), delimiter) or "."
        for position, column in texts.items():
            numbers = cells.to_numbers(column, decimal)
            if numbers.count() > column.count() / 2 or not column.count():
                cells.refuse_bad_cells(column, numbers, "a finite number")
                table.isetitem(position, numbers.to_numpy())
        return table

    def _cells(self, path: Path, wanted: list[str], notes: list[str]) -> pd.DataFrame:
        """Return AnnData's coordinates, beside the ``wanted`` columns of its ``obs``."""
        counts, exposure = self.instrument.decodes, self.instrument.exposure
        with opened(path) as view:
            if self.basis is DEFAULT_BASIS and not counts and self.basis not in view.obsm:
                self.basis = "X"
            self.basis = chosen_basis(view, self.basis, counts, notes)
            if self.basis in view.obsm:
                notes.append(f"The files' {self.basis!r} must come from one joint embedding.")
            table, totals = read_basis(view, self.basis, self.columns, counts, notes)
            self.columns = self.columns and list(table.columns)
            for name in wanted:
                table[name] = view.column(_position(view.columns, name))
            if exposure is True or (exposure is None and counts):
                table[_TOTAL] = totals
            return table.set_axis(view.cells())


def _found(name: Any, row: Any, files: str, folder: Path) -> Path:
    """Return a row's file. The sheet may have been written on another system."""
    if pd.isna(name):
        raise FormatError(f"Row {row} of the sheet names no file in {files!r}. Add it, or drop it.")
    portable = str(name).replace("\\", "/")
    spellings = [str(name), *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))]
    for spelling in spellings:
        if (path := folder / Path(spelling).expanduser()).exists():
            return path
    raise FileNotFoundError(
        f"Row {row} of the sheet, column {files!r}: there is no file at {folder / portable}. Paths "
        "are relative to the sheet."
    )


def _checked(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    table = table.loc[:, table.columns != ""]  # an index
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise FormatError(f"{path} has two columns called {twice!r}; rename one.")
    return table


def _require_same_columns(
    parts: list[pd.DataFrame], paths: list[Path], columns: list[Any] | None
) -> None:
    """Refuse a file that lacks a coordinate: one of ``columns``, or else any column of numbers."""
    owners = {
        str(name): path
        for part, path in zip(parts, paths, strict=True)
        for name in part.select_dtypes("number").dropna(axis=1, how="all")
        if columns is None or key(name) in map(key, columns)
    }
    for part, path in zip(parts, paths, strict=True):
        if absent := [name for name in owners if name not in part.columns]:
            raise FormatError(
                f"{path} lacks the columns {absent[:8]}, which {owners[absent[0]].name} has. Give "
                "all the files the same columns, or name those that they share in `columns`."
            )


def _position(names: list[Any], wanted: str) -> int:
    if key(wanted) not in map(key, names):
        raise FormatError(f"{wanted!r} is a column of neither the sheet nor this `obs`; add it.")
    return list(map(key, names)).index(key(wanted))
