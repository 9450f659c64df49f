"""Reading a cytometer's FCS file with FlowIO: linear, compensated, and named by its markers."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.guards import as_format_error, require, require_room
from pyro_isb.tables.text import tidy

_BYTES_PER_BYTE = 12  # of memory while reading, per byte of the file


def is_fcs(path: Path) -> bool:
    """Whether a file begins as the Flow Cytometry Standard has it."""
    with path.open("rb") as handle:
        return bool(re.match(rb"FCS\d\.\d    ", handle.read(10)))


def read_fcs(path: Path, notes: list[str]) -> pd.DataFrame:
    """Return one row for each event. Gains and log amplifiers are undone, as the file says."""
    flowio = require("flowio", "fcs", path)
    require_room(_BYTES_PER_BYTE * path.stat().st_size, path)
    fault = f"{path} is a damaged FCS file"
    with as_format_error(fault, "Export it again."), warnings.catch_warnings(action="ignore"):
        # Many cytometers count the end of the data one byte too far.
        data = flowio.FlowData(path, ignore_offset_error=True, nextdata_offset=0)
        events = data.as_array()
    if len(events) != data.event_count or not len(events):
        raise FormatError(
            f"{path} has {len(events)} of {data.event_count} events. Export it again."
        )
    if data.text.get("nextdata", "0").strip(" 0"):
        notes.append(f"{path.name} holds several data sets, and only the first was read.")
    channels = list(map(tidy, data.pnn_labels))
    names = _names(channels, list(map(tidy, data.pns_labels)), notes)
    spillover = data.text.get("spillover") or data.text.get("spill") or ""
    _compensate(events, channels, spillover, path, notes)
    return pd.DataFrame(events, pd.RangeIndex(1, len(events) + 1), names, copy=False)


def _names(channels: list[str], markers: list[str], notes: list[str]) -> list[str]:
    """Return each channel's marker, if it has one. Two with one marker add their own names."""
    pairs = list(zip(channels, markers, strict=True))
    names = [marker or channel for channel, marker in pairs]
    names = [
        f"{marker} ({channel})" if marker and names.count(marker) > 1 else marker or channel
        for channel, marker in pairs
    ]
    if renamed := [f"{a} is {b}" for a, b in zip(channels, names, strict=True) if a != b]:
        more = ", ..." * (len(renamed) > 8)
        notes.append(f"Channels are named by their markers: {', '.join(renamed[:8])}{more}.")
    return names


def _compensate(events: Any, channels: list[str], text: str, path: Path, notes: list[str]) -> None:
    """Undo, in place, the spillover that the file states: a count, the channels, and a matrix."""
    if not text.strip(" 0,"):
        notes.append("The FCS data have no spillover matrix, so no compensation was applied.")
        return
    with as_format_error(f"{path} has a spillover matrix that cannot be used", "Export it again."):
        count, *words = text.strip(" ,").split(",")
        names, numbers = list(map(tidy, words[: int(count)])), words[int(count) :]
        inverse = np.linalg.inv(np.array(numbers, float).reshape(len(names), len(names)))
    known = {str(k + 1): k for k in range(len(channels))} | {c: k for k, c in enumerate(channels)}
    if absent := [name for name in names if name not in known]:
        notes.append(
            f"The spillover matrix names channels that the FCS data lack, such as {absent[0]!r}, "
            "so no compensation was applied. An export may have applied it already."
        )
        return
    columns = [known[name] for name in names]
    events[:, columns] = events[:, columns] @ inverse
    notes.append(f"The FCS data were compensated by their own spillover matrix, in {names}.")
