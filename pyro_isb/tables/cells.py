"""Reading cells as numbers: missing values, decimal commas, grouped thousands."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError

_NO_LABEL = {"", "na", "n/a", "nan", "<na>", "nat", "#n/a", "#na"}
_MISSING = _NO_LABEL | {"n.a.", "null", "none", "nil", "missing", "-", "--", "\u2013", "\u2014"}
_MISSING |= {".", "?", "\\n"}


def _pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)".replace(r"\u2019", "\u2019")
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


def is_text(column: pd.Series) -> bool:
    """Whether a column may hold strings."""
    return column.dtype.kind in "OSU"


def clean(column: pd.Series, *, labels: bool = False) -> pd.Series:
    """Trim a column of text, and turn the usual spellings of a missing value into NaN.

    Among ``labels``, words such as ``none`` are labels like any other.
    """
    if not is_text(column):
        return column
    codes, distinct = pd.factorize(column)  # times and labels repeat, so tidy each only once
    text = pd.Series(np.asarray(distinct, dtype=object)).astype(str)
    text = text.str.replace("[\xa0\u202f\u2009]", " ", regex=True).str.replace("\u2212", "-")
    text = text.str.strip(" \t\n\u200b\ufeff").str.removeprefix("'")
    missing = text.str.casefold().isin(_NO_LABEL if labels else _MISSING)
    values = np.append(text.mask(missing).to_numpy(object), np.nan)
    return pd.Series(values[codes], column.index, object, column.name)


def find_decimal(columns: Iterable[pd.Series], delimiter: str | None) -> str | None:
    """Return the decimal mark that the cells of text show, if any; raise if it is ambiguous."""
    votes, doubtful = {".": 0, ",": 0}, None
    for column in filter(is_text, columns):
        cells = column.dropna()
        cells = cells[cells.str.contains("[.,]")]
        cells = cells.iloc[:: max(1, len(cells) // 5000)]
        fits = {mark: cells.str.fullmatch(_pattern(mark)) for mark in votes}
        votes["."] += int((fits["."] & ~fits[","]).sum())
        votes[","] += int((fits[","] & ~fits["."]).sum())
        either = cells[fits["."] & fits[","]]
        either = either if delimiter == ";" else either[either.str.contains(",")]
        if doubtful is None and len(either):
            doubtful = f"{either.iloc[0]!r} in row {either.index[0]}, column {column.name!r},"
    if doubtful and not any(votes.values()):
        raise FormatError(
            f"{doubtful} is ambiguous: its mark may be a decimal mark or group thousands. Pass "
            "`decimal` as '.' or ','."
        )
    return "," if votes[","] > votes["."] else "." if votes["."] else None


def to_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Return a cleaned column as floats, with NaN for each cell that is not a finite number."""
    if column.dtype.kind in "iuf":
        numbers = pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index)
    elif not is_text(column) or column.isna().all():
        numbers = pd.Series(np.nan, column.index)
    else:
        text = column.where(column.str.fullmatch(_pattern(decimal), na=False))
        groups = "[, '\u2019]" if decimal == "." else "[. '\u2019]"
        if text.notna().any():
            text = text.str.replace(groups, "", regex=True).str.replace(",", ".")
        numbers = text.astype(np.float64)
    return pd.Series(numbers.where(np.isfinite(numbers)), name=column.name)


def refuse_bad_cells(column: pd.Series, parsed: pd.Series, expected: str) -> None:
    """Raise for the first cell that holds something, but not what ``parsed`` could read."""
    bad = column[column.notna() & parsed.isna()]
    if len(bad):
        more = f" ({len(bad) - 1} more cells like it)" if len(bad) > 1 else ""
        raise FormatError(
            f"Row {bad.index[0]}, column {column.name!r}: {str(bad.iloc[0])[:60]!r} is not "
            f"{expected}{more}. Correct the cell, or empty it."
        )
