"""Reading delimited text as people save it: with any delimiter, title or blank rows."""

import csv
import io
import re
import statistics
import unicodedata
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_isb.errors import FormatError

_DELIMITERS = ",;\t| "
_HEAD_LINES = 300
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # which drops this option
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def tidy(name: Any) -> str:
    """Return a header without stray spaces and invisible marks."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub("[\ufeff\u200b]", "", text).split())


def key(name: Any) -> str:
    """Return a form of a header in which case, spaces, dots, hyphens and underscores go."""
    return re.sub(r"[\s._-]+", "", tidy(name).casefold())


def parse_text(text: str, time: str, path: Path | str) -> tuple[pd.DataFrame, str]:
    """Return the table under the header that names ``time``, and its delimiter.

    The index holds the rows' numbers as a spreadsheet shows them. Cells stay text wherever a comma
    might be a decimal mark. ``path`` is for messages.
    """
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text[: 2**24].split("\n", _HEAD_LINES)[:_HEAD_LINES]
    delimiter, position, header, width = _find_header(lines, time, path)
    data = text[sum(len(line) + 1 for line in lines[: position + 1]) :].encode()
    if not data.strip():
        raise FormatError(f"{path} has a header but no rows.")
    del text

    def parse(as_text: bool) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            index_col=False,
            dtype=str if as_text else None,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan"],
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
    return _without_filler(table, time), delimiter


def _has_decimal_commas(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    return bool(column.dropna().astype(str).str.fullmatch(r"\W*[\d.]*,[\d.,eE+-]+\s*").any())


def _without_filler(table: pd.DataFrame, time: str) -> pd.DataFrame:
    """Drop comment lines, and copies of the header such as joining files leaves."""
    first = table.iloc[:, 0]
    filler = pd.Series(False, table.index)
    if not pd.api.types.is_numeric_dtype(first):
        filler |= (
            first.astype(str).str.startswith("#")
            & ~first.isin(["#N/A", "#NA"])
            & (table.iloc[:, -1].isna())
        )
    column = table.iloc[:, [key(name) for name in table].index(key(time))]
    if not pd.api.types.is_numeric_dtype(column):
        filler |= column.str.strip(" \ufeff").str.casefold() == str(column.name).casefold()
    return table[~filler] if filler.any() else table


def _find_header(lines: list[str], time: str, path: Path | str) -> tuple[str, int, list[str], int]:
    """Return the delimiter, the header's line, its names, and the most cells in a nearby row."""
    found, widest = [], [""]
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        filled = [sum(map(bool, row)) for row in rows]
        for position, row in enumerate(rows):
            below = [count for count in filled[position + 1 :] if count] or [filled[position]]
            if filled[position] < max(2, statistics.median(below) - 1) or max(below) < 2:
                continue  # a title, or the wrong delimiter
            if key(time) in map(key, row):
                found.append((delimiter, position, row, max(map(len, rows[position:]))))
                break
            if delimiter != " " and position < 20 and len(row) > len(widest):
                widest = row
        if found:
            return found[0]
    seen = f"Its columns seem to be {widest[:20]}" if len(widest) > 1 else "It seems to be no table"
    raise FormatError(f"{path} has no column {time!r}. {seen}; name the time column with `time`.")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [tidy(cell) for cell in cells]
