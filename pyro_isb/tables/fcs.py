"""Reading a cytometer's FCS file with FlowIO: linear, compensated, and named by its markers."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.columns import is_clock
from pyro_isb.tables.guards import as_format_error, require, require_memory_for_paths
from pyro_isb.tables.text import tidy

Keywords = dict[str, str]  # in lower case, and without their $

_BYTES_PER_BYTE = 12  # of memory while reading, per byte of the file
_BYTE_ORDERS = ("1,2,3,4", "4,3,2,1", "1,2", "2,1")
_WIDTHS = {"I": (8, 16, 32), "F": (32,), "D": (64,)}  # in bits, by the type of the data


def is_fcs(path: Path) -> bool:
    """Whether a file begins as the Flow Cytometry Standard has it."""
    with path.open("rb") as handle:
        return bool(re.match(rb"FCS\d\.\d    ", handle.read(10)))


def read_fcs(path: Path, notes: list[str], *, compensate: bool = True) -> pd.DataFrame:
    """Return one row for each event. Gains and log amplifiers are undone, as the file says."""

    class FlowData(require("flowio", "fcs", path).FlowData):  # type: ignore[misc]
        _FlowData__parse_pairs = staticmethod(_keywords)  # FlowIO has no option for empty values

    require_memory_for_paths(_BYTES_PER_BYTE * path.stat().st_size, path)
    fault, mend = f"{path} is a damaged FCS file", "Export it again."
    with as_format_error(fault, mend, but=(FormatError,)), warnings.catch_warnings(action="ignore"):
        head = FlowData(path, only_text=True, use_header_offsets=True, nextdata_offset=0)
        text, count = head.text, head.event_count * head.channel_count
        size = head.event_count * _bits_per_event(text, head.channel_count, path) // 8
        by_header = _trusts_header(head.header, text, size, notes)
        if (
            head.header["data_start"] if by_header else int(text["begindata"])
        ) + size > head.file_size:
            raise FormatError(f"{fault}: it ends before its {head.event_count} events do. {mend}")
        data = FlowData(
            io.BytesIO(path.read_bytes() + b"\0"),
            ignore_offset_error=True,  # many cytometers count the end of the data one byte too far
            ignore_offset_discrepancy=True,
            use_header_offsets=by_header,
            nextdata_offset=0,
        )
        if not 0 < count <= len(data.events):
            found = len(data.events) // head.channel_count
            raise FormatError(f"{path} has {found} of {head.event_count} events. {mend}")
        events = np.array(data.events[:count], np.float64).reshape(head.event_count, -1)
        _linearise(events, data)
    if text.get("nextdata", "0").strip("0"):
        notes.append(f"{path.name} holds several data sets, and only the first was read.")
    channels = list(map(tidy, data.pnn_labels))
    names = _names(channels, list(map(tidy, data.pns_labels)), notes)
    if compensate:
        _compensate(events, channels, text, path, notes)
    return pd.DataFrame(events, pd.RangeIndex(1, len(events) + 1), names, copy=False)


def _keywords(text: str) -> Keywords:
    """Parse a TEXT segment, whose first character parts its keywords and values.

    That delimiter is doubled where it stands within a value. The standard allows no empty value,
    but instruments write them, and then the doubled delimiter comes straight after a keyword.
    """
    mark = re.escape(text[0])
    pairs = re.findall(
        f"([^{mark}]+){mark}((?:[^{mark}](?:[^{mark}]|{mark}{mark})*)?)(?:{mark}|$)", text[1:]
    )
    found = {
        key.strip().removeprefix("$").lower(): value.replace(2 * text[0], text[0]).strip()
        for key, value in pairs
    }
    found = {key: value for key, value in found.items() if value}
    return found | ({"byteord": found["byteord"].replace(" ", "")} if "byteord" in found else {})


def _bits_per_event(text: Keywords, channels: int, path: Path) -> int:
    """Refuse, by their keywords, the ways of storing events that FlowIO would misread."""
    kind, numbers = text["datatype"].upper(), range(1, channels + 1)
    allowed = {"mode": ("L",), "datatype": tuple(_WIDTHS), "byteord": _BYTE_ORDERS}
    allowed |= {f"p{k}datatype": (kind,) for k in numbers}
    allowed |= {f"p{k}b": tuple(map(str, _WIDTHS.get(kind, ()))) for k in numbers}
    for key, values in allowed.items():
        if key in text and text[key].upper().lstrip("0") not in values:
            raise FormatError(
                f"{path} has ${key.upper()} {text[key]}, which is unsupported: only "
                f"{' or '.join(values)} can be read here. Export it as FCS 3.1 with floating-point "
                "values, or as CSV."
            )
    return sum(int(text[f"p{k}b"]) for k in numbers)


def _trusts_header(header: dict[str, Any], text: Keywords, size: int, notes: list[str]) -> bool:
    """Whether the header says where the data lie. The keywords do for very large files."""
    own = header["data_start"], header["data_stop"]
    other = int(text.get("begindata", own[0])), int(text.get("enddata", own[1]))
    is_sound = own[0] > header["text_stop"] - 1 and own[1] + 1 - own[0] >= size
    if all(own) and own[0] != other[0] and header["version"] != "2.0":
        whose = "header's" if is_sound else "keywords'"
        notes.append(
            f"The FCS header and keywords disagree on the data's offsets; the {whose} fit."
        )
    return is_sound or "begindata" not in text


def _linearise(events: np.ndarray, data: Any) -> None:
    """Undo, in place, the log amplifiers of integers, and the gains of linear channels."""
    for number, channel in data.channels.items():
        (decades, offset), column = channel["pne"], events[:, number - 1]
        if number - 1 == data.time_index:
            column *= float(data.text.get("timestep", 1))
        elif decades > 0 and data.data_type.upper() == "I":
            column[:] = offset * 10 ** (decades * column / channel["pnr"])
        elif decades == 0:
            column /= channel["png"] or 1.0


def _names(channels: list[str], markers: list[str], notes: list[str]) -> list[str]:
    """Return each channel's marker, if it has one. Two with one marker add their own names."""
    pairs = [
        (name, "" if is_clock(name) else marker)
        for name, marker in zip(channels, markers, strict=True)
    ]
    names = [marker or channel for channel, marker in pairs]
    names = [
        f"{marker} ({channel})" if marker and names.count(marker) > 1 else marker or channel
        for channel, marker in pairs
    ]
    if renamed := [f"{a} is {b}" for a, b in zip(channels, names, strict=True) if a != b]:
        more = ", ..." * (len(renamed) > 8)
        notes.append(f"Channels are named by their markers: {', '.join(renamed[:8])}{more}.")
    return names


def _compensate(
    events: Any, channels: list[str], text: Keywords, path: Path, notes: list[str]
) -> None:
    """Undo, in place, the spillover that the file states: a count, the channels, and a matrix."""
    count, *words = (text.get("spillover") or text.get("spill") or "0").strip(" ,").split(",")
    with as_format_error(
        f"{path} has a spillover matrix that cannot be used", "Pass compensate=False."
    ):
        names, numbers = list(map(tidy, words[: int(count or 0)])), words[int(count or 0) :]
        inverse = (
            np.linalg.inv(np.array(numbers, float).reshape(len(names), -1)) if numbers else None
        )
    known = {str(k + 1): k for k in range(len(channels))} | {c: k for k, c in enumerate(channels)}
    if absent := [name for name in names if name not in known]:
        notes.append(
            f"The spillover matrix names channels that the FCS data lack, such as {absent[0]!r}, "
            "so no compensation was applied. An export may have applied it already."
        )
    elif inverse is None and "comp" in text:
        notes.append(
            "The FCS data's $COMP was not applied, since instruments differ in what it means. "
            "Export compensated values, if they need it."
        )
    elif inverse is None:
        notes.append("The FCS data have no spillover matrix, so no compensation was applied.")
    else:
        columns = [known[name] for name in names]
        events[:, columns] = events[:, columns] @ inverse
        notes.append(
            f"The FCS data were compensated by their own spillover matrix, in {names}. If an "
            "export has done that already, pass compensate=False."
        )
