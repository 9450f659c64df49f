"""Reading delimited text as people save it: with any delimiter, title or blank rows."""

import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Collection
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_isb.errors import FormatError

_DELIMITERS = ",;\t| "
_HEAD_LINES = 300
_EMPTY = {"", "NA", "NaN", "nan"}
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # which drops this option
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class MissingColumnError(FormatError):
    """No header names the column that the table must have."""


def tidy(name: Any) -> str:
    """Return a header without stray spaces and invisible marks."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub("[\ufeff\u200b]", "", text).split())


def key(name: Any) -> str:
    """Return a form of a header in which case, spaces, dots, hyphens and underscores go."""
    return re.sub(r"[\s._-]+", "", tidy(name).casefold())


def parse_text(
    text: str, column: str | None, path: Path | str, notes: list[str], texts: Collection[str] = ()
) -> tuple[pd.DataFrame, str]:
    """Return the table, and its delimiter. Its header names ``column``, if one is given.

    The index holds the rows' numbers as a spreadsheet shows them. Cells stay text in the columns
    ``texts``, and wherever a comma might be a decimal mark. ``path`` is for messages.
    """
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text[: 2**24].split("\n", _HEAD_LINES)[:_HEAD_LINES]
    try:
        found = _header_with(column, lines, path) if column else _header_above_numbers(lines, path)
        if column and _is_row_of_times(found[2], column):
            raise MissingColumnError(f"{path} has {column!r} as a row; transpose it.")
    except MissingColumnError:
        if (turned := _transposed(text, str(column))) is None:
            raise
        notes.append(transposed_note(str(column)))
        return parse_text(turned, column, path, notes, texts)
    delimiter, position, header = found
    below = [line for line in lines[position + 1 : -1] or lines[position + 1 :] if line.strip()]
    rows = [_split(line, delimiter) for line in below]
    if _have_row_names(rows, len(header)) and (delimiter != "," or below[0].startswith('"')):
        header = ["", *header]
    width = max(map(len, [header, *rows]))
    data = text[sum(len(line) + 1 for line in lines[: position + 1]) :].rstrip("\n").encode()
    if not data.strip():
        raise FormatError(f"{path} has a header but no rows.")
    del text
    labelled = [k for k, name in enumerate(header) if key(name) in map(key, texts)]

    def parse(as_text: bool) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            index_col=False,
            dtype=str if as_text else dict.fromkeys(labelled, str),
            keep_default_na=False,
            na_values=sorted(_EMPTY),
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=as_text,
            **_EXACT_FLOATS,
        )

    try:
        table = parse(as_text=delimiter == ";")
        if delimiter != ";" and any(_has_decimal_commas(table[k]) for k in table):
            table = parse(as_text=True)
    except pd.errors.ParserError as error:
        detail = re.sub(
            r"(line|row) (\d+)", lambda m: f"row {int(m[2]) + position + 1}", str(error)
        )
        raise FormatError(
            f"{path} is not a regular table ({detail.split('error: ')[-1].strip()}). Check that "
            "row for a stray delimiter or quotation mark."
        ) from None
    table.index += position + 2
    for extra in range(len(header), width):
        if (row := table[extra].first_valid_index()) is not None:
            raise FormatError(
                f"Row {row!s} of {path} has more cells than the header's {len(header)}. Check it "
                "for a stray delimiter, or decimal commas without quotation marks."
            )
    table = table.iloc[:, : len(header)].set_axis(header, axis=1)
    return _without_filler(table, column or header[-1]), delimiter


def transposed_note(column: str) -> str:
    """Return the note for a table that has its cells as columns, and its genes as rows."""
    return f"{column!r} is a row, so the table was transposed: each column is one individual."


def _is_row_of_times(row: list[str], column: str) -> bool:
    """Whether a row begins with ``column``, and goes on with numbered values that repeat."""
    values = [cell for cell in row[1:] if re.search(r"\d", cell)]
    return key(row[0]) == key(column) and 1 < len(set(values)) <= len(values) / 2


def _transposed(text: str, column: str) -> str | None:
    """Return the table turned over, if ``column`` is the name of a row."""
    letters = "[ ._-]*".join(map(re.escape, key(column)))
    found = re.search(rf'^"?{letters}"?([{_DELIMITERS}]).*', text, re.IGNORECASE | re.MULTILINE)
    if found is None or not _is_row_of_times(_split(found[0], delimiter := found[1]), column):
        return None
    rows = [_split(line, delimiter) for line in text.split("\n")]
    rows = [row for row in rows if sum(map(bool, row)) > 1]  # no titles
    rows[0] = [""] * (len(rows[0]) == len(rows[-1]) - 1) + rows[0]  # R gives row names no header
    turned = io.StringIO()
    writer = csv.writer(turned, delimiter=delimiter.replace(" ", "\t"), lineterminator="\n")
    writer.writerows(zip_longest(*rows, fillvalue=""))
    return turned.getvalue()


def _have_row_names(rows: list[list[str]], named: int) -> bool:
    """Whether each row begins with a name of its own that has no header, as R writes them."""
    longer = all(len(row) == named + 1 for row in rows) and any(row[-1] for row in rows)
    return longer and len({row[0] for row in rows}) == len(rows) > 1


def _has_decimal_commas(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    return bool(column.dropna().astype(str).str.fullmatch(r"\W*[\d.]*,[\d.,eE+-]+\s*").any())


def _without_filler(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Drop empty rows, comment lines, and copies of the header such as joining files leaves."""
    first = table.iloc[:, 0]
    filler = table.isna().all(axis=1)
    if not pd.api.types.is_numeric_dtype(first):
        filler |= (
            first.astype(str).str.startswith("#")
            & ~first.isin(["#N/A", "#NA"])
            & (table.iloc[:, -1].isna())
        )
    column = table.iloc[:, list(map(key, table)).index(key(name))]
    if not pd.api.types.is_numeric_dtype(column):
        filler |= column.str.strip(" \ufeff").str.casefold() == str(column.name).casefold()
    return table[~filler] if filler.any() else table


def _header_with(column: str, lines: list[str], path: Path | str) -> tuple[str, int, list[str]]:
    """Return the delimiter, and the line and the names of the header that has ``column``."""
    widest = [""]
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        filled = [sum(map(bool, row)) for row in rows]
        for position, row in enumerate(rows):
            below = [count for count in filled[position + 1 :] if count] or [filled[position]]
            if filled[position] < max(2, statistics.median(below) - 1) or max(below) < 2:
                continue  # a title, or the wrong delimiter
            if key(column) in map(key, row):
                return delimiter, position, row
            if delimiter != " " and position < 20 and len(row) > len(widest):
                widest = row
    seen = f"Its columns seem to be {widest[:20]}" if len(widest) > 1 else "It seems to be no table"
    raise MissingColumnError(
        f"{path} has no column {column!r}. {seen}; name the time column with `time`."
    )


def _header_above_numbers(lines: list[str], path: Path | str) -> tuple[str, int, list[str]]:
    """Like :func:`_header_with`, for the line of names just above the first rows of numbers."""
    for delimiter, fewest in [*((mark, 2) for mark in "\t;|, "), (";", 1)]:  # then a lone column
        rows = [
            (k, row) for k, line in enumerate(lines) if {*(row := _split(line, delimiter))} - _EMPTY
        ]
        width = statistics.median_low(len(row) for _, row in rows) if rows else 0
        full = [(k, row) for k, row in rows if len(row) >= max(fewest, width - 1)]
        for (position, row), (_, after) in pairwise(full if width >= fewest else ()):
            cells = zip(row[::-1], after[::-1], strict=False)  # R's row names have no header
            is_named = any(
                name not in _EMPTY and not _NUMBER.fullmatch(name) and _NUMBER.fullmatch(cell)
                for name, cell in cells
            )
            is_first = position == full[0][0] or not any(map(_NUMBER.fullmatch, row))
            if is_named and is_first and sum(map(bool, row)) >= max(1, width - 1):
                return delimiter, position, row
    raise FormatError(
        f"{path} has no header above rows of numbers. Name its columns in a first row."
    )


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [tidy(cell) for cell in cells]
