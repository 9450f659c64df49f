"""FCS files as cytometers write them, byte by byte."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.cli import main
from pyro_isb.errors import FormatError
from pyro_isb.tables.fcs import read_fcs

EVENTS = np.array([[100, 60], [7, 250], [31, 2], [0, 128]])
SPILL = {"SPILL": "2,FL1,FL2,1,0.5,0,1"}


def write(
    path,
    kind="F",
    bits=32,
    order="1,2,3,4",
    keywords=(),
    *,
    version="3.0",
    mark="|",
    shift=0,
    beyond=0,
):
    """`shift` spoils the keywords' offsets, and `beyond` counts the end too far."""
    code = {"I": "u", "F": "f", "D": "f"}[kind] + str(bits // 8 if bits in (8, 16, 64) else 4)
    data = EVENTS.astype("<>"[order[0] != "1"] + code).tobytes()
    text = {
        "$BYTEORD": order,
        "$DATATYPE": kind,
        "$MODE": "L",
        "$PAR": 2,
        "$TOT": 4,
        **dict(keywords),
    }
    for k in (1, 2):
        own = {f"$P{k}N": f"FL{k}", f"$P{k}B": bits, f"$P{k}R": 256, f"$P{k}E": "0,0"}
        text |= {key: value for key, value in own.items() if key not in text}
    start, end = 1000, 1000 + len(data) - 1 + beyond
    text |= {} if version == "2.0" else {"$BEGINDATA": start + shift, "$ENDDATA": end + shift}
    words = [str(word).replace(mark, 2 * mark) for pair in text.items() for word in pair]
    segment = (mark + mark.join(words) + mark).encode()
    offsets = "".join(f"{k:8d}" for k in (58, 57 + len(segment), start, end, 0, 0))
    path.write_bytes((f"FCS{version}    {offsets}".encode() + segment).ljust(start) + data)
    return path


@settings(max_examples=150)
@given(
    version=st.sampled_from(["2.0", "3.0", "3.1", "3.2"]),
    storage=st.sampled_from(
        [("F", 32), ("D", 64), ("I", 8), ("I", 16), ("I", 32), ("I", 24), ("I", 10)]
    ),
    order=st.sampled_from(["1,2,3,4", "4,3,2,1", "4,3,2,1 ", "2,1", "1, 2", "3,4,1,2"]),
    decades=st.sampled_from([0, 4]),
    gain=st.sampled_from(["", "1", "2.5"]),
    marker=st.sampled_from(["", " ", "CD4", "CD4|CD8/x\\y"]),
    mark=st.sampled_from("|/\\\x0c*"),
    shift=st.sampled_from([0, -16]),
    beyond=st.sampled_from([0, 1]),
)
def test_a_file_gives_its_values_or_names_what_is_unsupported(
    tmp_path_factory, storage, order, decades, gain, marker, **options
):
    keywords = {"$P1S": marker, "$P1E": f"{decades},0", "$P1G": gain, "$COM": "", "$P2G": 2}
    path = write(tmp_path_factory.getbasetemp() / "a.fcs", *storage, order, keywords, **options)
    if order == "3,4,1,2" or storage[1] in (10, 24):
        with pytest.raises(FormatError, match=r"\$(BYTEORD|P1B) .* unsupported"):
            read_fcs(path, [])
        return
    first = EVENTS[:, 0] / (1 if decades else float(gain or 1))
    first = 10 ** (4 * first / 256) if decades and storage[0] == "I" else first
    table = read_fcs(path, [])
    assert list(table) == [marker.strip() or "FL1", "FL2"]
    np.testing.assert_allclose(table, np.c_[first, EVENTS[:, 1] / 2])


@pytest.mark.parametrize(
    ("options", "first", "note"),
    [
        ({"keywords": {"$P2S": "", **SPILL}}, [100, 10], "were compensated"),
        ({"keywords": {"$SPILLOVER": "2,FL1,FL2"}}, [100, 60], "no compensation"),
        ({"keywords": {"$COMP": "2,1,0.5,0,1"}}, [100, 60], "$COMP was not applied"),
        ({"shift": -16}, [100, 60], "the header's"),
    ],
)
def test_a_note_says_what_was_done(tmp_path, options, first, note):
    table = read_fcs(write(tmp_path / "a.fcs", **options), notes := [])
    assert table.iloc[0].tolist() == first
    assert note in " ".join(notes)


def test_mixed_types_are_refused_by_name(tmp_path):
    with pytest.raises(FormatError, match=r"\$P2DATATYPE I"):
        read_fcs(write(tmp_path / "a.fcs", keywords={"$P2DATATYPE": "I"}, version="3.2"), [])


def sheet(folder, keywords):
    for name in "ab":
        write(folder / name, keywords=keywords)
    pd.DataFrame({"file": ["a", "b"], "day": [0, 1]}).to_csv(folder / "sheet.csv", index=False)
    return folder / "sheet.csv"


@pytest.mark.filterwarnings("ignore:.*FCS")
def test_a_clock_with_a_label_is_left_out(tmp_path):
    path = sheet(tmp_path, {"$P2N": "Time", "$P2S": "Elapsed (51.20 sec.)"})
    assert isb.BridgeModel.from_table(path, "day", files="file").state_names == ("FL1",)


def test_compensation_can_be_turned_off(tmp_path, capsys):
    model = isb.BridgeModel.from_table(
        sheet(tmp_path, SPILL), "day", files="file", compensate=False
    )
    assert model.initial.tolist() == EVENTS.tolist()
    assert model.declaration.source["compensate"] is False
    flags = ["--files", "file", "--time", "day", "--dry-run", "--no-compensation"]
    assert main(["fit", str(tmp_path / "sheet.csv"), *flags]) == 0
    assert " 110" in capsys.readouterr().out
