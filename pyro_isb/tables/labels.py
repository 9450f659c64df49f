"""Reading labels such as ``Day 3``, ``E10.5``, ``d-1`` and ``48h`` as times."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.text import tidy

_NUMBER, _DASH = r"\d+(?:[.,]\d+)?|(?<![^\W\d_])\.\d+", "[-\u2013]"
_LABEL = re.compile(rf"(\D*?)({_DASH})?({_NUMBER})(?:\s*(?:{_DASH}|to)\s*({_NUMBER}))?(\D*)")
_UNITS_IN_DAYS = {
    **dict.fromkeys(("s", "sec", "second"), 1 / 86400),
    **dict.fromkeys(("min", "minute"), 1 / 1440),
    **dict.fromkeys(("h", "hr", "hour", "hpf", "hpi"), 1 / 24),
    **dict.fromkeys(("d", "day", "dpf", "dpi"), 1.0),
    **dict.fromkeys(("w", "wk", "week"), 7.0),
}


def given_times(column: pd.Series, time_values: Mapping[Any, Any]) -> tuple[pd.Series, pd.Series]:
    """Return which rows have a label that is among ``time_values``, and their times."""
    try:
        times = {key: np.nan if time is None else float(time) for key, time in time_values.items()}
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"`time_values` must map labels to numbers, or to NaN, not {time_values!r:.80}."
        ) from None
    if np.isinf(list(times.values())).any():
        raise ValueError("`time_values` holds an infinite time; NaN drops a label's rows.")
    lookup = {_form(key): time for key, time in times.items()} | {
        str(k): t for k, t in times.items()
    }
    labels = column.dropna().unique().tolist()
    keys = {label: str(label) if str(label) in lookup else _form(label) for label in labels}
    found = {label: lookup[key] for label, key in keys.items() if key in lookup}
    return column.isin(list(found)), column.map(found).astype(np.float64)


def _form(label: Any) -> Any:
    try:
        return float(label)
    except (TypeError, ValueError):
        return tidy(label).casefold()


def read_labels(column: pd.Series, categories: list[str] | None, notes: list[str]) -> pd.Series:
    """Read the one number in each label; a range counts as its middle.

    Ordered ``categories`` settle the order where the numbers cannot.
    """
    labels = column.dropna().astype(str).drop_duplicates()
    matches = {label: _LABEL.fullmatch(label.casefold()) for label in labels}
    numbered = {label: match for label, match in matches.items() if match is not None}
    if len(numbered) < len(labels):
        if categories is not None and len(numbered) < max(2, len(labels) / 2):
            return _ranks(column, categories, notes)
        odd = labels[~labels.isin(list(numbered))]
        raise FormatError(
            f"Row {odd.index[0]}, column {column.name!r}: {odd.iloc[0][:60]!r} is not a number, a "
            "date, or a label with one number. Correct it, or give its time in `time_values`, "
            "where NaN drops its rows. For dates of another form, give `time_format`."
        )
    signed = _dashes_are_signs(numbered, notes)
    read = {label: _value(match, signed) for label, match in numbered.items()}
    units = {unit for value, unit in read.values() if value != 0 or unit}
    if len(units) > 1 and not units <= _UNITS_IN_DAYS.keys():
        if categories is not None:
            return _ranks(column, categories, notes)
        examples = list({unit: label for label, (_, unit) in read.items()}.values())
        raise FormatError(
            f"Column {column.name!r} mixes labels such as {examples[:4]}, whose order is unclear. "
            "Give each label's time in `time_values`."
        )
    in_days = len({_UNITS_IN_DAYS.get(unit) for unit in units}) > 1
    times = {k: v * (_UNITS_IN_DAYS.get(u, 1) if in_days else 1) for k, (v, u) in read.items()}
    listing = ", ".join(f"{k} = {v:g}" for k, v in sorted(times.items(), key=lambda p: p[1])[:12])
    notes.append(f"Labels were read as times{' in days' * in_days}: {listing}.")
    return column.map(times).astype(np.float64)


def read_like(column: pd.Series, known: Mapping[str, float]) -> pd.Series:
    """Give labels the times that a fit gave them. A new one is read on the scale of those."""
    given, times = given_times(column, known)
    if not (new := column[~given].dropna().astype(str).drop_duplicates().tolist()):
        return times
    try:
        found = read_labels(pd.Series([*known, *new], name=column.name), None, []).tolist()
    except FormatError:
        found = []
    if found[: len(known)] != list(known.values()):
        raise FormatError(
            f"Column {column.name!r} has the label {new[0]!r}, which has no place among the fit's "
            f"labels {list(known)[:8]}. Give its time in `time_values`."
        )
    return times.fillna(column.astype(str).map(dict(zip(new, found[len(known) :], strict=True))))


def note_shared_times(column: pd.Series, times: pd.Series, notes: list[str]) -> None:
    """Name labels that have become one time."""
    pairs = pd.DataFrame({"label": column, "time": times}).dropna().drop_duplicates("label")
    shared = pairs[pairs.duplicated("time", keep=False)]
    for time, group in list(shared.groupby("time")["label"])[:3]:
        notes.append(
            f"The labels {group.tolist()[:4]} share the time {time:g}; `time_values` parts them."
        )


def _dashes_are_signs(matches: Mapping[str, re.Match[str]], notes: list[str]) -> bool:
    """A dash straight after a word is a sign, unless every label has one: ``day-1``, ``day-2``."""
    joined = [m for m in matches.values() if m[2] and m[1][-1:].isalnum()]
    if not any(float(match[3].replace(",", ".")) == 0 for match in joined):
        if len(joined) < len(matches):
            return True
        notes.append("Every label has a dash before its number, so it was not taken as a minus.")
    return not joined


def _value(match: re.Match[str], signed: bool) -> tuple[float, str]:
    ends = [float(part.replace(",", ".")) for part in (match[3], match[4]) if part]
    ends[0] *= -1 if match[2] and (signed or not match[1][-1:].isalnum()) else 1
    word = re.sub(r"[\W_]", "", match[1] + match[5])
    return sum(ends) / len(ends) + 0.0, word[:-1] if len(word) > 2 and word.endswith("s") else word


def _ranks(column: pd.Series, categories: list[str], notes: list[str]) -> pd.Series:
    notes.append(
        f"The ordered categories of {column.name!r} were taken as the times 0, 1, 2, ...; "
        "`time_values` gives others."
    )
    return column.map({label: rank for rank, label in enumerate(categories)}).astype(np.float64)
