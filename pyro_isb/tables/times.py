"""Reading a time column (numbers, dates or labels such as "Day 3"), and binning time stamps."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times
from pyro_isb.errors import FormatError
from pyro_isb.tables import cells

_DAY = pd.Timedelta(days=1)
_NUMERIC_DATE = r"^(\d{1,2})([./-])\s?(\d{1,2})\2\s?(\d{4}|\d{2})(?!\d),?(.*)$"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"\d{{1,4}}[./-]\s?\d{{1,2}}[./-]\s?\d{{2,4}}|^\d{{4}}-\d\d$|^\d{{8}}t|\b{_MONTH}\b.*\d\d"
_DATE_CODES = (  # the range of plausible values, the seconds in one unit, and the origin
    (20_000, 80_000, 86_400.0, "1899-12-30"),
    (3e8, 4e9, 1.0, "1970-01-01"),
    (3e11, 4e12, 0.001, "1970-01-01"),
)
_NUMBER = r"\d+(?:[.,]\d+)?"
_LABEL = re.compile(rf"(\D*?)((?<!\S)-)?({_NUMBER})(?:\s*(?:-|\u2013|to)\s*({_NUMBER}))?(\D*)")
_UNITS_IN_DAYS = {
    **dict.fromkeys(("s", "sec", "second"), 1 / 86400),
    **dict.fromkeys(("min", "minute"), 1 / 1440),
    **dict.fromkeys(("h", "hr", "hour", "hpf"), 1 / 24),
    **dict.fromkeys(("d", "day", "dpf"), 1.0),
    **dict.fromkeys(("w", "wk", "week"), 7.0),
}


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time as a number; what to call it; and, for dates, the date of zero."""

    values: pd.Series
    name: str
    origin: str | None = None


def read_times(
    column: pd.Series,
    notes: list[str],
    *,
    decimal: str = ".",
    dayfirst: bool | None = None,
    time_values: Mapping[Any, float] | None = None,
) -> Clock:
    """Return the times of a column. Dates become days since the first of them."""
    name, original, column = str(column.name), column, cells.clean(column)
    if column.isna().all():
        raise FormatError(f"The column {name!r} is empty; name the time column with `time`.")
    if time_values is not None:
        lookup = {str(label): value for label, value in time_values.items()}
        values = column.astype(str).map(lookup).astype(np.float64)
        cells.refuse_bad_cells(column, values, "among `time_values`")
        return Clock(values, name)
    if column.dtype.kind == "m":
        return Clock(pd.to_timedelta(column) / _DAY, f"{name} (days)")
    if column.dtype.kind == "M":
        return _days_since_first(pd.to_datetime(column, utc=True), notes)
    numbers, present = cells.to_numbers(column, decimal), column.dropna()
    if numbers.count() > len(present) / 2:
        cells.refuse_bad_cells(column, numbers, "a number like the other times")
        dates = _coded_dates(numbers, name)
        return Clock(numbers, name) if dates is None else _days_since_first(dates, notes)
    sample = present.iloc[:: max(1, len(present) // 500)].astype(str).str.casefold()
    if sample.str.contains(_DATE).mean() > 0.5:
        return _days_since_first(_read_dates(column, dayfirst), notes)
    if sample.str.fullmatch(r"\d+:\d\d(:\d\d(\.\d+)?)?").mean() > 0.5:
        spans = column.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        hours = pd.to_timedelta(spans, errors="coerce") / pd.Timedelta(hours=1)
        cells.refuse_bad_cells(column, hours, "hours:minutes like the other times")
        return Clock(hours, f"{name} (hours)")
    if getattr(original.dtype, "ordered", False) and not sample.str.contains(r"\d").all():
        notes.append(f"The ordered categories of {name!r} were taken as the times 0, 1, 2, ...")
        return Clock(original.cat.codes.astype(np.float64).where(column.notna()), name)
    return Clock(_read_labels(column, notes), name)


def _coded_dates(numbers: pd.Series, name: str) -> pd.Series | None:
    """Recognise 20180730; and, in a column named like a date, spreadsheet and Unix times."""
    present = numbers.dropna()
    if ((present % 1 == 0) & present.between(19000101, 21001231)).all():
        digits = numbers.map("{:.0f}".format)
        dates = pd.to_datetime(digits, format="%Y%m%d", errors="coerce", utc=True)
        return dates if dates.count() == len(present) else None
    if re.search("date|timestamp", name.casefold()):
        for low, high, unit, origin in _DATE_CODES:
            if present.between(low, high).all():
                offsets = pd.to_timedelta(numbers * unit, unit="s").dt.round("ms")
                return offsets + pd.Timestamp(origin, tz="UTC")
    return None


def _days_since_first(dates: pd.Series, notes: list[str]) -> Clock:
    first = dates.min()
    notes.append(f"Times are days since {first:%Y-%m-%d %H:%M:%S} UTC.")
    return Clock((dates - first) / _DAY, "day", first.isoformat())


def _read_dates(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    text = column.dropna().drop_duplicates()
    spelled, parts = text.copy(), text.str.extract(_NUMERIC_DATE).dropna()
    if len(parts):
        first, second = parts[0].astype(int), parts[2].astype(int)
        if dayfirst is None:
            dayfirst = _day_comes_first(text[parts.index], first, second)
        day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
        year = parts[3].astype(int)
        year += np.select([year < 69, year < 100], [2000, 1900])
        spelled[parts.index] = (
            year.astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
        )
    dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
    # The lenient parser swaps a month that is too large with the day, so it never sees one.
    swapped = spelled.str.match(r"\d{4}[./-](?:1[3-9]|[2-9]\d)[./-]")
    rest = dates.isna() & ~swapped & spelled.str.casefold().str.contains(_DATE)
    if rest.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates[rest] = pd.to_datetime(spelled[rest], format="mixed", errors="coerce", utc=True)
    parsed = column.map(pd.Series(dates.array, text.to_numpy()))
    cells.refuse_bad_cells(column, parsed, "a date")
    return parsed


def _day_comes_first(text: pd.Series, first: pd.Series, second: pd.Series) -> bool:
    by_day, by_month, unclear = text[first > 12], text[second > 12], text[first != second]
    if len(by_day) and len(by_month):
        raise FormatError(
            f"Column {text.name!r} has the day first in row {by_day.index[0]} ({by_day.iloc[0]!r}) "
            f"and the month first in row {by_month.index[0]} ({by_month.iloc[0]!r}). Use one order."
        )
    if len(unclear) and not len(by_day) and not len(by_month):
        raise FormatError(
            f"Row {unclear.index[0]}, column {text.name!r}: {unclear.iloc[0]!r} is ambiguous, as "
            "the day or the month may come first. Pass `dayfirst=True` or `dayfirst=False`."
        )
    return len(by_day) > 0


def _read_labels(column: pd.Series, notes: list[str]) -> pd.Series:
    """Read the one number in each label; a range counts as its middle."""
    read: dict[str, tuple[float, str]] = {}
    labels = column.dropna().astype(str).drop_duplicates()
    for row, label in labels.items():
        if (match := _LABEL.fullmatch(label.casefold())) is None:
            raise FormatError(
                f"Row {row}, column {column.name!r}: {label[:60]!r} is not a number, a date, or a "
                "label with one number. Correct it, or give each label's time in `time_values`."
            )
        ends = [float(part.replace(",", ".")) for part in (match[3], match[4]) if part]
        ends[0] *= -1 if match[2] else 1
        word = re.sub(r"[\W_]", "", match[1] + match[5])
        unit = word[:-1] if len(word) > 2 and word.endswith("s") else word
        read[label] = (sum(ends) / len(ends), unit)
    units = {unit for value, unit in read.values() if value != 0 or unit in _UNITS_IN_DAYS or unit}
    if len(units) > 1 and not units <= _UNITS_IN_DAYS.keys():
        examples = list({unit: label for label, (_, unit) in read.items()}.values())
        raise FormatError(
            f"Column {column.name!r} mixes labels such as {examples[:4]}, whose order is unclear. "
            "Give each label's time in `time_values`."
        )
    in_days = len({_UNITS_IN_DAYS.get(unit) for unit in units}) > 1
    times = {
        k: v * (_UNITS_IN_DAYS.get(unit, 1) if in_days else 1) for k, (v, unit) in read.items()
    }
    listing = ", ".join(f"{k} = {v:g}" for k, v in sorted(times.items(), key=lambda p: p[1])[:12])
    notes.append(f"Labels were read as times{' in days' * in_days}: {listing}.")
    return column.map(times).astype(np.float64)


def bin_times(times: Times, bins: int | None, notes: list[str]) -> Times:
    """Move each time to the nearest of ``bins`` evenly spaced ones, from the first to the last.

    By default only time stamps are binned: more than 200 distinct times, or more than 12 of which
    the first or the last has under five rows. They get one bin per 100 rows, from 5 to 17.
    """
    counts = np.unique(times, return_counts=True)[1]
    if bins is None:
        if len(counts) <= 12 or (len(counts) <= 200 and min(counts[0], counts[-1]) >= 5):
            return times
        bins = int(np.clip(len(times) // 100, 5, 17))
    if bins == 0 or len(counts) < 2:
        return times
    centres = np.linspace(times.min(), times.max(), bins)
    width = centres[1] - centres[0]
    notes.append(
        f"{len(counts)} distinct times were moved to the nearest of {bins} evenly spaced ones, "
        f"{width:.4g} apart; `bins` changes that."
    )
    return centres[np.rint((times - centres[0]) / width).astype(int)]
