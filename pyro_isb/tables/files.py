"""Opening a table by what its file holds: delimited text, an Excel workbook, or Parquet."""

import csv
import io
import warnings
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.encoded import packed_alone, read_text
from pyro_isb.tables.guards import as_format_error, require_room
from pyro_isb.tables.text import key, parse_text

_BYTES_PER_BYTE = 40  # of memory while reading, per byte of a compressed file
_HEAD_ROWS = 300


def read_file(
    path: Path, time: str, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return the table, and its delimiter if it was text."""
    if is_parquet_folder(path):
        files, magic = list(path.rglob("*")), b"PAR1"
    elif path.is_file():
        with path.open("rb") as handle:
            files, magic = [path], handle.read(4)
    else:
        raise FileNotFoundError(f"There is no file at {path}; check the path of the table.")
    member = packed_alone(path) if magic == b"PK\x03\x04" else None
    if member or magic not in (b"PK\x03\x04", b"PAR1"):
        return parse_text(read_text(path, member, encoding, notes), time, path)
    require_room(_BYTES_PER_BYTE * sum(file.stat().st_size for file in files), path)
    if magic == b"PAR1":
        return _read_parquet(path), None
    name, text = _read_sheet(path, time, sheet)
    return parse_text(text, time, f"Sheet {name!r} of {path}")


def is_parquet_folder(path: Path) -> bool:
    """Whether ``path`` is a table in parts, as Spark and ``partition_cols`` write it."""
    return path.is_dir() and path.suffix.casefold() in (".parquet", ".pq")


def require(module: str, extra: str, path: Path) -> Any:
    """Import a package that only some files need."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs {module}: pip install 'pyro-isb[{extra}]'"
        ) from None


def _read_parquet(path: Path) -> pd.DataFrame:
    arrow = require("pyarrow", "parquet", path)
    try:
        return pd.read_parquet(path, engine="pyarrow")
    except (arrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise FormatError(f"{path} is a damaged Parquet file ({error}). Save it again.") from None


def _read_sheet(path: Path, time: str, sheet: str | None) -> tuple[str, str]:
    """Return a sheet's name, and its cells as text, so that the rules for text files apply."""
    openpyxl = require("openpyxl", "excel", path)
    fault = f"{path} is a zip archive, but neither of one file nor a readable Excel workbook"
    mend = "Unpack it, or save it as .xlsx or CSV."
    with path.open("rb") as handle, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that it skips
        with as_format_error(fault, mend):
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            sheets = {item.title: item for item in book.worksheets}
            for item in sheets.values():
                item.reset_dimensions()  # which some programs write wrongly
            timed = [name for name, item in sheets.items() if _has_column(item, time)]
        if (sheet is None and len(timed) > 1) or (sheet is not None and sheet not in sheets):
            raise FormatError(f"{path} has the sheets {list(sheets)}. Name one with `sheet`.")
        with as_format_error(fault, mend):
            name, text = sheet or (timed or list(sheets))[0], io.StringIO()
            rows = sheets[name].iter_rows(values_only=True)
            csv.writer(text, lineterminator="\n").writerows(map(_spelled, row) for row in rows)
    return name, text.getvalue()


def _has_column(sheet: Any, name: str) -> bool:
    rows = sheet.iter_rows(max_row=_HEAD_ROWS, values_only=True)
    return any(key(cell) == key(name) for row in rows for cell in row if cell is not None)


def _spelled(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else " ".join(str(cell).splitlines())
