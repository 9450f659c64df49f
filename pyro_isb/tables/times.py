"""Reading a time column (numbers, dates or labels such as "Day 3"), and binning time stamps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times
from pyro_isb.errors import FormatError
from pyro_isb.tables import cells, dates, labels
from pyro_isb.tables.text import key

_DURATION = r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([AaPp])\.?[Mm]\.?)?"
_ELAPSED = r"(-?\d+) days?,? \+?(\d+:\d\d:\d\d(?:\.\d+)?)"  # a timedelta, as pandas saves it
_LOST_DATE = r"\d\d:\d\d[.,]\d|#{4,}"  # what a spreadsheet saves of a stamp that it showed so


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time as a number; what to call it; and, for dates, the date of zero.

    ``choices`` holds what was decided from the rows: the ``labels``' times, the ``order`` of a
    date's fields, or that they are plain ``numbers``. Fewer rows might suggest something else.
    """

    values: pd.Series
    name: str
    origin: str | None = None
    choices: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Spelling:
    """The readers' options that say how times are written, and any ``choices`` of a fit's clock."""

    dayfirst: bool | None = None
    time_values: Mapping[Any, float] | None = None
    time_format: str | None = None
    choices: Mapping[str, Any] = field(default_factory=dict)


def read_times(column: pd.Series, spelling: Spelling, decimal: str, notes: list[str]) -> Clock:
    """Return the times of a column. Dates become days since the first of them."""
    name, categories = str(column.name), None
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = column.dtype.categories
        categories = cells.clean(pd.Series(known)).tolist() if column.dtype.ordered else None
        column = column.astype(np.float64 if known.dtype.kind in "iu" else known.dtype)
    if str(column.dtype).casefold() == "float32":  # whose 8.9 was meant as 8.9
        column = pd.Series(column.to_numpy(np.float32, na_value=np.nan).astype(str), column.index)
        column = column.astype(np.float64).rename(name)
    column = cells.clean(column)
    if column.isna().all():
        raise FormatError(f"The column {name!r} is empty; name the time column with `time`.")
    if spelling.time_values is None:
        return _read(column, categories, spelling, decimal, notes)
    given, times = labels.given_times(column, spelling.time_values)
    if (rest := column.mask(given)).isna().all():
        return Clock(times, name)
    if times.notna().any():
        example = rest.dropna().iloc[0]
        notes.append(f"Labels that `time_values` lacks, such as {example}, keep their own times.")
        categories = None  # whose ranks would not be on the scale of the times that are given
    clock = _read(rest, categories, spelling, decimal, notes)
    clash = times.isin(clock.values.dropna()) | clock.values.isin(times.dropna())
    times = times.fillna(clock.values)
    labels.note_shared_times(column[clash], times[clash], notes)
    return replace(clock, values=times)


def _read(
    column: pd.Series,
    categories: list[str] | None,
    spelling: Spelling,
    decimal: str,
    notes: list[str],
) -> Clock:
    name, present = str(column.name), column.dropna()
    if column.dtype.kind == "m":
        return Clock(pd.to_timedelta(column) / pd.Timedelta(days=1), f"{name} (days)")
    if column.dtype.kind == "M":
        elapsed = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        return _days_since_first((elapsed.dt.total_seconds(), ""), notes)
    if spelling.time_format is not None:
        found = dates.read_formatted(column, spelling.time_format)
        cells.refuse_bad_cells(column, found[0], f"in the `time_format` {spelling.time_format!r}")
        return _days_since_first(found, notes)
    numbers = cells.to_numbers(column, decimal)
    if numbers.count() > len(present) / 2:
        expected = "a number like the other times, nor among `time_values`"
        cells.refuse_bad_cells(column, numbers, expected)
        if spelling.choices.get("numbers") or (coded := dates.coded_dates(numbers, name)) is None:
            return Clock(numbers, name, choices={"numbers": True})
        return _days_since_first(coded, notes)
    if "labels" in spelling.choices:
        return Clock(labels.read_like(column, spelling.choices["labels"]), name)
    sample = _sample(column)
    if sample.str.fullmatch(_LOST_DATE).mean() > 0.5:
        raise FormatError(
            f"Column {name!r} holds values such as {sample.iloc[0]!r}: a spreadsheet has lost the "
            "dates, and saved only what it showed. Export the data again, or format that column as "
            "yyyy-mm-dd hh:mm:ss before saving."
        )
    if sample.str.fullmatch(_DURATION).mean() > 0.5:
        return Clock(_hours(column), f"{name} (hours)")
    if sample.str.fullmatch(_ELAPSED).mean() > 0.5:
        return Clock(_elapsed_days(column), f"{name} (days)")
    if dates.looks_like_dates(sample):
        orders = dates.orders_to_try(spelling.dayfirst, spelling.choices.get("order"))
        found, order = dates.read_dates(column, orders, notes)
        return replace(_days_since_first(found, notes), choices={"order": order})
    times = labels.read_labels(column, categories, notes)
    labels.note_shared_times(column, times, notes)
    known = times.groupby(column.astype(object)).first()
    return Clock(times, name, choices={"labels": known.rename(str).to_dict()})


def _sample(column: pd.Series) -> pd.Series:
    present = column.dropna()
    return present.iloc[:: max(1, len(present) // 500)].astype(str)


def _hours(column: pd.Series) -> pd.Series:
    parts = column.astype(object).str.extract(f"^{_DURATION}$")
    hour, minute = parts[1].astype(np.float64), parts[2].astype(np.float64)
    second = parts[3].map(lambda text: float(text.replace(",", ".")), "ignore").astype(np.float64)
    hour = hour.where(parts[4].isna(), hour % 12 + 12 * parts[4].isin(["p", "P"]))
    hours: pd.Series = hour + minute / 60 + second.fillna(0) / 3600
    hours = hours.where(parts[0] != "-", -hours)
    cells.refuse_bad_cells(column, hours, "hours:minutes like the other times")
    return hours


def _elapsed_days(column: pd.Series) -> pd.Series:
    parts = column.astype(object).str.extract(f"^{_ELAPSED}$")
    days = parts[0].astype(np.float64) + pd.to_timedelta(parts[1]) / pd.Timedelta(days=1)
    cells.refuse_bad_cells(column, days, "days and hours:minutes:seconds like the other times")
    return days


def _days_since_first(found: dates.Dates, notes: list[str]) -> Clock:
    seconds, how = found
    first = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(seconds.min()))
    notes.append(f"Times are days since {first:%Y-%m-%d %H:%M:%S} UTC{how and f', read {how}'}.")
    return Clock((seconds - seconds.min()).round(6) / dates.DAY, "day", first.isoformat())


def date_beside(clock: pd.Series, others: Sequence[pd.Series], notes: list[str]) -> int | None:
    """Return the position of the dates that belong to a column of clock times, if there are any."""
    shown = _sample(cells.clean(clock))
    if not len(shown) or shown.str.fullmatch(r"(?:[01]?\d|2[0-4]):\d\d(?::.*|\D.*)?").mean() <= 0.5:
        return None
    found = [k for k, column in enumerate(others) if column.nunique() > 1 and _holds_days(column)]
    named = [k for k in found if key(others[k].name) in ("date", "day")]
    found = named if len(named) == 1 else found
    if len(found) > 1:
        raise FormatError(
            f"{clock.name!r} holds clock times, and {[others[k].name for k in found]} hold dates. "
            "Name the date and the clock together in `time`."
        )
    if found:
        notes.append(f"The columns {others[found[0]].name!r} and {clock.name!r} were joined.")
    return found[0] if found else None


def _holds_days(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return True
    numbers, name = cells.to_numbers(column, "."), key(column.name)
    if numbers.count() and (numbers.dropna() % 1 == 0).all():
        return name == "day" or ("date" in name and dates.coded_dates(numbers, name) is not None)
    return cells.is_text(column) and dates.looks_like_dates(_sample(column))


def joined(columns: Sequence[pd.Series]) -> pd.Series:
    """Return one time column from several: a date, or its year, month and day; and a clock."""
    first, *rest = map(cells.clean, columns)
    if not rest:
        return columns[0]
    numbers, name = cells.to_numbers(first, "."), " ".join(str(item.name) for item in columns)
    has_clock = _sample(rest[-1]).str.contains(":").any()
    if numbers.count() and len(rest) == 1 and has_clock:
        if (coded := dates.coded_dates(numbers, "date")) is None:
            return (numbers + _hours(rest[0]) / 24).rename(str(first.name))
        first = pd.to_datetime(coded[0], unit="s")
    parts = [_as_text(column) for column in (first, *rest)]
    if has_clock:  # a date that a spreadsheet wrote has a midnight of its own
        parts[0] = parts[0].str.replace(r"[ T]00:00(:00)?(\+00:00)?$", "", regex=True)
    if len(parts) - has_clock == 2 and "mon" not in key(parts[1].name):  # a day of the year
        parts[1] = parts[1].str.zfill(3)
    return parts[0].str.cat(pd.concat(parts[1:], axis=1), sep=" ").rename(name)


def _as_text(column: pd.Series) -> pd.Series:
    spell = "{:.0f}".format if column.dtype.kind in "iuf" else str
    return column.astype(object).map(spell, "ignore").astype(object)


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
