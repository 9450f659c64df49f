"""Reading one sheet of an Excel workbook as text, so that the rules for text files apply."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from pyro_isb.errors import FormatError, TooLargeError
from pyro_isb.tables.guards import (
    as_format_error,
    require,
    require_memory_for_paths,
    require_modest_expansion,
)
from pyro_isb.tables.text import key

_HEAD_ROWS = 300
_BYTES_PER_BYTE = 4  # of memory while reading, per byte of XML
_SLOWNESS = 5  # a workbook's bytes count so many times against the limit, as they are slow to read
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


def read_workbook(path: Path, column: str | None, sheet: str | None) -> tuple[str, str]:
    """Return the name and the text of the ``sheet``, or else of the one that has ``column``."""
    openpyxl, packed = require("openpyxl", "excel", path), path.stat().st_size
    fault = f"{path} is a zip archive, but neither of one file nor a readable Excel workbook"
    mend = "Unpack it, or save it as .xlsx or CSV."
    with path.open("rb") as handle, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that it skips
        with as_format_error(fault, mend, but=(TooLargeError,)):
            archive = zipfile.ZipFile(handle)
            size = sum(member.file_size for member in archive.infolist())
            require_modest_expansion(size, packed, path, _SLOWNESS)
            require_memory_for_paths(_BYTES_PER_BYTE * size, path)
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            sheets = {item.title: item for item in book.worksheets}
            for item in sheets.values():
                item.reset_dimensions()  # which some programs write wrongly
            fitting = [name for name, item in sheets.items() if _has_column(item, column)]
        if (sheet is None and len(fitting) > 1) or (sheet is not None and sheet not in sheets):
            raise FormatError(f"{path} has the sheets {list(sheets)}. Name one with `sheet`.")
        with as_format_error(fault, mend, but=(TooLargeError,)):
            name, text = sheet or (fitting or list(sheets))[0], io.StringIO()
            source = archive.read(sheets[name]._worksheet_path)  # noqa: SLF001
            ranges = [openpyxl.utils.range_boundaries(r.decode()) for r in _MERGED.findall(source)]
            writer = csv.writer(text, lineterminator="\n")
            for row in _filled_down(sheets[name], ranges):
                writer.writerow(row)
                require_modest_expansion(text.tell(), packed, path, _SLOWNESS)
    return name, text.getvalue().rstrip("\n") + "\n"


def _filled_down(sheet: Any, merged: list[tuple[int, int, int, int]]) -> Iterator[list[str]]:
    """Yield the rows' cells. A cell that is merged over several rows stands in each of them."""
    beginning: dict[int, list[tuple[int, int]]] = {}
    for column, first, _, last in merged:
        beginning.setdefault(first, []).append((column - 1, last))
    held: dict[int, tuple[str, int]] = {}  # by column: a merged cell, and its last row
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if values.count(None) == len(values):
            values = ()
        row = list(map(_spelled, values))
        for column, last in beginning.get(number, ()):
            held[column] = "".join(row[column : column + 1]), last
        for column, (cell, last) in held.items() if row else ():
            if number <= last:
                row += [""] * (column + 1 - len(row))
                row[column] = cell
        while row and not row[-1]:
            row.pop()
        yield row


def _has_column(sheet: Any, name: str | None) -> bool:
    """Whether a sheet has a column of that name; or, with none, any cell."""
    rows = sheet.iter_rows(max_row=_HEAD_ROWS, values_only=True)
    cells = (cell for row in rows for cell in row if cell is not None)
    return any(name is None or key(cell) == key(name) for cell in cells)


def _spelled(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else " ".join(str(cell).splitlines())
