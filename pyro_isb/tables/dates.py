"""Reading a column of dates in one format: the one candidate that fits all of its values.

No value is left to pandas' guesses, which change from row to row and from release to release.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables import cells, stamps
from pyro_isb.tables.stamps import Stamp
from pyro_isb.tables.zones import hours_ahead

DAY = 86_400.0
_EPOCH = date(1970, 1, 1).toordinal()
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIALS = (  # the range of plausible values, the seconds in one unit, the origin, and the name
    (20_000, 80_000, DAY, date(1899, 12, 30), "a spreadsheet's serial dates"),
    (3e8, 4e9, 1.0, date(1970, 1, 1), "Unix seconds"),
    (3e11, 4e12, 1e-3, date(1970, 1, 1), "Unix milliseconds"),
)
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

Dates = tuple[pd.Series, str]
"""Seconds since 1970 in UTC, and how they were read."""


def looks_like_dates(sample: pd.Series) -> bool:
    """Whether most of these texts have the form of a date."""
    found = [stamps.split(text) for text in sample]
    return sum(bool(stamp and stamps.layout_of(stamp, "dmy")) for stamp in found) > len(found) / 2


def orders_to_try(dayfirst: bool | None, fitted: str | None) -> list[str]:
    """Return the orders of day, month and year that remain open, given that of an earlier fit."""
    if dayfirst is not None:
        return ["dmy" if dayfirst else "mdy", "ymd"]
    return ["dmy", "mdy", "ymd"] if fitted is None else list(dict.fromkeys([fitted, "ymd"]))


def read_dates(column: pd.Series, orders: list[str], notes: list[str]) -> tuple[Dates, str | None]:
    """Read a cleaned column of text. Also return the order, if the dates do not state it."""
    text = column.dropna().drop_duplicates()
    found = [stamps.split(value) for value in text]
    cells.refuse_bad_cells(text, pd.Series([stamp and 1 for stamp in found], text.index), "a date")
    parts = [stamp for stamp in found if stamp is not None]
    _refuse_months_without_years(parts, text)
    order, days = _choose(parts, text, orders)
    local = DAY * (np.array(days) - _EPOCH) + np.array([stamp.seconds for stamp in parts])
    seconds = local - 3600 * hours_ahead([stamp.zone for stamp in parts], local, text, notes)
    how = f"in the format {stamps.pattern(max(text, key=len), order)!r}"
    is_chosen = any(stamp.month is None and len(stamp.numbers[0]) <= 2 for stamp in parts)
    how += f" ({_WORDS[order]})" * is_chosen
    times = column.map(pd.Series(seconds, text.to_numpy())).astype(np.float64)
    return (times, how), order if is_chosen else None


def read_formatted(column: pd.Series, time_format: str) -> Dates:
    """Read a cleaned column in a format of ``strptime``."""

    def seconds(value: object) -> float:
        whole = isinstance(value, float) and value.is_integer()
        try:
            moment = datetime.strptime(f"{value:.0f}" if whole else str(value), time_format)
        except (ValueError, re.error):
            return np.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    parsed = column.map({value: seconds(value) for value in column.dropna().unique().tolist()})
    return parsed.astype(np.float64), f"in the format {time_format!r}"


def coded_dates(numbers: pd.Series, name: str) -> Dates | None:
    """Recognise 20180730 (with a clock or not) and 2018211; under a date's name, other numbers."""
    present, named = numbers.dropna(), re.search("date|timestamp|month", name.casefold())
    size = len(f"{present.max():.0f}")
    if size in _DIGITS and (named or size > 6) and (present % 1 == 0).all():
        years = present // 10 ** (size - 4)
        if years.between(1900, 2100).all():
            seconds, how = read_formatted(numbers, _DIGITS[size])
            if seconds.count() == len(present):
                return seconds, how
    for low, high, unit, origin, how in _SERIALS if named else ():
        if present.between(low, high).all():
            return (numbers * unit).round(3) + DAY * (origin.toordinal() - _EPOCH), f"as {how}"
    return None


def _choose(parts: Sequence[Stamp], text: pd.Series, orders: list[str]) -> tuple[str, list[int]]:
    """Return the order of the fields, and each stamp's day as an ordinal."""
    keys = [(stamp.numbers, stamp.month, stamp.weekday) for stamp in parts]
    distinct = dict(zip(keys, parts, strict=True))
    tables = {order: {key: _day(s, order) for key, s in distinct.items()} for order in orders}
    read = {order: [table[key] for key in keys] for order, table in tables.items()}
    fitting = [order for order in orders if all(read[order])]
    if not fitting:
        raise _misfit(read, text)
    best = fitting[0]
    if "ymd" in fitting[1:]:  # two-digit years may nearly always come first, but seldom do
        scattered = np.ptp(read[best]) > 10 * np.ptp(read["ymd"]) and "." not in text.iloc[0][:6]
        fitting = fitting if scattered and len(orders) == 3 else fitting[:-1]
    for other in fitting[1:]:
        if differ := np.flatnonzero(np.array(read[best]) != read[other]).tolist():
            raise FormatError(
                f"{_place(text, differ[0])} is ambiguous, as it may be {_WORDS[best]} or "
                f"{_WORDS[other]}. Pass `dayfirst=True` or `dayfirst=False`, or a `time_format`."
            )
    return best, read[best]


def _day(stamp: Stamp, order: str) -> int:
    """Return the day's ordinal, or 0 if there is no such date, or it is not on that weekday."""
    if (found := stamps.fields(stamp, order)) is None:
        return 0
    ordinal = date(found[0], found[1], 1).toordinal() + found[2] - 1
    return ordinal if stamp.weekday in (None, date.fromordinal(ordinal).weekday()) else 0


def _misfit(read: dict[str, list[int]], text: pd.Series) -> FormatError:
    best, *others = sorted(read, key=lambda order: read[order].count(0))
    row = read[best].index(0)
    for other in (order for order in others if read[order][row] and "ymd" not in (order, best)):
        return FormatError(
            f"{_place(text, row)} has the {_WORDS[other]}. {_place(text, read[other].index(0))} "
            f"has the {_WORDS[best]}. Use one order."
        )
    return FormatError(
        f"{_place(text, row)} is not a date like the others ({_WORDS[best]}), or not on that "
        "weekday. Correct the cell, or check `dayfirst`."
    )


def _refuse_months_without_years(parts: Sequence[Stamp], text: pd.Series) -> None:
    """``Nov-23`` is a month if the column runs through months, and ``23-Nov`` lacks its year."""
    short = [k for k, s in enumerate(parts) if s.month and len("-".join(s.numbers)) <= 2]
    if not short:
        return
    numbers, months = {parts[k].numbers[0] for k in short}, {parts[k].month for k in short}
    years = sorted(map(int, numbers))
    in_turn = len(months) >= len(numbers) and years[-1] - years[0] < len(years)
    if not (years[-1] > 31 or (in_turn and text.iloc[short[0]][0].isalpha())):
        raise FormatError(
            f"{_place(text, short[0])} is ambiguous, as its number may be a day or a year. Write "
            "whole dates, or pass a `time_format` such as '%b-%y'."
        )


def _place(text: pd.Series, position: int) -> str:
    return f"Row {text.index[position]}, column {text.name!r}: {text.iloc[position]!r}"
