"""Time zones as stamps name them."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_isb.errors import FormatError

_NAMES_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "PDT MST",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "ADT",
    0: "Z UT UTC GMT WET",
    1: "CET MEZ WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST EAT MSK",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
_SETTLED_BY = {"CST": ("CDT", -6), "BST": ("GMT", 1), "AST": ("ADT", -4)}  # the other season's name


def hours_ahead(
    zones: Sequence[float | str | None],
    local: NDArray[np.float64],
    text: pd.Series,
    notes: list[str],
) -> NDArray[np.float64]:
    """Return each stamp's offset from UTC. ``local`` is its own clock, in seconds since 1970."""
    used = set(zones)
    known = _HOURS | {name: hours for name, (other, hours) in _SETTLED_BY.items() if other in used}

    def offset(position: int, zone: float | str | None) -> float:
        if not isinstance(zone, str):
            return zone or 0.0
        if zone in known:
            return known[zone]
        place = f"Row {text.index[position]}, column {text.name!r}: {text.iloc[position]!r}"
        try:
            region = ZoneInfo(zone if "/" in zone else "")
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise FormatError(
                f"{place} has the zone {zone!r}, which is unknown, or ambiguous between countries. "
                "Write it as an offset, such as +05:30."
            ) from None
        clock = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=local[position])
        first, second = (clock.replace(tzinfo=region, fold=fold).utcoffset() for fold in (0, 1))
        if first is None or first != second:
            raise FormatError(f"{place} is ambiguous, as the clocks change then. Add its offset.")
        return first / timedelta(hours=1)

    offsets = np.array([offset(position, zone) for position, zone in enumerate(zones)], np.float64)
    if None in used and offsets.any():
        bare = text.iloc[zones.index(None)]
        notes.append(f"Stamps with no zone, such as {bare!r}, count as UTC.")
    return offsets
