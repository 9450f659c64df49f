"""Longitude and latitude in a table: their columns, flagged rows, and the date line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_isb._support.arrays import Times
from pyro_isb.equation.places import Places, aspect_at
from pyro_isb.errors import FormatError
from pyro_isb.tables import cells
from pyro_isb.tables.text import key

_EXPORTS = (  # of Movebank, of R's move, and of move2 through MoveApps
    ("locationlong", "locationlat"),
    ("coordsx1", "coordsx2"),
    ("coordsx", "coordsy"),
)
_PLAIN = r"(?:decimal|gps)?(?:{})(?:dd|deg|degrees|decimal|wgs84|e|n|east|north|[(\[].*[)\]])?"
_POINT = r"^(?:POINT(?: Z)? ?|c)?\(? *([-+.\deE]+)[ ,|]+([-+.\deE]+)[-+.\deE ,|]*\)?$"
_TAG_READING = re.compile(
    r"(eobs|gps|argos|tag)(?!alt|height|elev|depth).*"
    r"|.*(checksum|satellite|battery|voltage|accuracy).*"
    r"|(lc|loc(ation)?(class|quality)|smaj|smin|eor|(error)?(radius|ellipse.*))"
    r"|(error)?(semi(maj|min)or.*|orientation)"
    r"|([hvp]?dop|heading|bearing|course|(ground)?speed|visible)([(\[].*)?"
)
_TRUE = {"true", "t", "1", "1.0", "yes", "wahr", "vrai", "verdadero", "vero", "waar"}
_FALSE = {"false", "f", "0", "0.0", "no", "falsch", "faux", "falso", "onwaar"}
_FLAGS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier")
_ANIMAL = "individuallocalidentifier"
_GAPS = 16  # the widest of one time's longitudes, at which the circle may be cut


@dataclass(frozen=True)
class Axes:
    """The positions of the longitude and the latitude, and whether a tracking tool wrote them."""

    east: int
    north: int
    exported: bool

    @classmethod
    def among(cls, names: Sequence[Any]) -> "Axes | None":
        """Find them by name."""
        keys = list(map(key, names))
        for east, north in _EXPORTS:
            if east in keys and north in keys:
                return cls(keys.index(east), keys.index(north), exported=True)
        found = [
            [k for k, name in enumerate(keys) if re.fullmatch(_PLAIN.format(words), name)]
            for words in ("lon|long|lng|longitude", "lat|latitude")
        ]
        if all(len(positions) == 1 for positions in found):
            tracked = _ANIMAL in keys or "geometry" in keys
            return cls(found[0][0], found[1][0], exported=tracked)
        return None


def is_tag_reading(name: Any) -> bool:
    """Whether a column says how a fix was taken or how fast it moved, and not where it is."""
    return bool(_TAG_READING.fullmatch(key(name)))


def from_geometry(columns: list[pd.Series]) -> list[pd.Series]:
    """Return the longitude and the latitude of move2's ``geometry``, if no column has them."""
    names = [column.name for column in columns]
    for column in columns if Axes.among(names) is None else ():
        if key(column.name) == "geometry" and cells.is_text(column) and column.notna().any():
            parts = column.str.extract(_POINT)
            if parts[0].notna().any():
                empty = column.str.contains("EMPTY|NA|NaN", na=True)
                cells.refuse_bad_cells(column[~empty], parts[0][~empty], "a point")
                return [parts[k].astype(object).rename(n) for k, n in enumerate(("lon", "lat"))]
    return []


def flagged_rows(frame: pd.DataFrame, notes: list[str]) -> NDArray[np.bool_]:
    """Return the rows that Movebank marks as outliers, and note them."""
    keys, flagged = list(map(key, frame.columns)), np.zeros(len(frame), bool)

    def says(name: str, words: set[str]) -> NDArray[np.bool_]:
        if name not in keys:
            return np.zeros(len(frame), bool)
        column = cells.clean(frame.iloc[:, keys.index(name)].astype(object))
        return column.astype(str).str.casefold().isin(words).to_numpy()

    if Axes.among(frame.columns.tolist()) is not None or "geometry" in keys:
        marked = np.any([says(name, _TRUE) for name in _FLAGS], 0)
        flagged = says("visible", _FALSE) | (marked & ~says("manuallymarkedvalid", _TRUE))
    if flagged.any():
        notes.append(
            f"Dropped {flagged.sum()} rows that are flagged as outliers, or as not visible (the "
            f"first is row {frame.index[flagged][0]})."
        )
    return flagged


def undeployed_rows(frame: pd.DataFrame, notes: list[str]) -> NDArray[np.bool_]:
    """Return the rows of a Movebank export whose tag was on no animal, and note them."""
    keys, found = list(map(key, frame.columns)), np.zeros(len(frame), bool)
    if _ANIMAL in keys and (Axes.among(keys) is not None or "geometry" in keys):
        found = cells.clean(frame.iloc[:, keys.index(_ANIMAL)], labels=True).isna().to_numpy()
    if found.all() or not found.any():
        return np.zeros(len(frame), bool)
    notes.append(
        f"Dropped {found.sum()} rows with no animal ID, whose tag was not deployed (the first is "
        f"row {frame.index[found][0]}). Name that column in `individual` to keep them."
    )
    return found


def find_places(values: pd.DataFrame, times: Times, notes: list[str]) -> Places | None:
    """Return how to hold the longitudes so that no group jumps, if the coordinates are degrees."""
    if (axes := Axes.among(values.columns.tolist())) is None:
        return None
    east, north = (values.iloc[:, k].astype(np.float64) for k in (axes.east, axes.north))
    outside = (north.abs() > 90) | (east < -180) | (east > 360)
    if outside.mean() > 0.5 or east.isna().all() or north.isna().all():
        notes.append(f"{east.name!r} and {north.name!r} are not degrees, so their map is flat.")
        return None
    if outside.any():
        row = int(outside.to_numpy().argmax())
        raise FormatError(
            f"Row {values.index[row]}: {east.name!r} {east.iloc[row]:g} and {north.name!r} "
            f"{north.iloc[row]:g} are not a place on the globe. Correct the row, or pass "
            "`places=False` if these are not degrees."
        )
    groups = east.dropna().groupby(times[east.notna().to_numpy()])
    centres, before = [], None
    for _, longitudes in groups:
        centre, before = _cut(np.asarray(longitudes, np.float64), before)
        centres.append(centre)
    west = 0.0 if (east > 180).any() else -180.0
    known = np.unique(times[east.notna().to_numpy()]).tolist()
    if (np.abs(east - np.interp(times, known, centres)) > 180).any():
        notes.append(f"The rows cross longitude {west % 360:g}; paths take the short way round.")
    return Places(axes.east, axes.north, west, known, centres, aspect_at(north))


def _cut(longitudes: Times, before: Times | None) -> tuple[float, Times]:
    """Cut the circle in a gap, so that the least movement leads here from the cloud before.

    Return the longitude opposite the cut, and the sorted cloud around it.
    """
    ring = np.sort(longitudes % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    widest = np.argsort(-gaps)[: 1 if before is None else _GAPS]
    if before is not None:
        before = before[((np.arange(len(ring)) + 0.5) * len(before) / len(ring)).astype(int)]
    options = []
    for gap in widest[gaps[widest] > 0]:
        cloud = np.concatenate([ring[gap + 1 :], ring[: gap + 1] + 360])
        goal = np.median(longitudes) if before is None else before.mean()
        shift = 360 * np.round((goal - cloud.mean()) / 360)
        cost = 0 if before is None else np.abs(cloud + shift - before).mean()
        options.append((cost, float(ring[gap] + gaps[gap] / 2 + 180 + shift), cloud + shift))
    return min(options, key=lambda option: option[0])[1:]
