import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb._support import memory
from pyro_isb.errors import FormatError, TooLargeError
from pyro_isb.tables.sources import read_table
from tests.support import close

CLEAN = "time,größe,y\n0,1.5,-2.25\n0,2.5,0.5\n2,1200.5,1.75\n2,4.5,\n10,5.5,3.5\n10,6.5,4.25\n"
VALUES = [[1.5, -2.25], [2.5, 0.5], [1200.5, 1.75], [4.5, np.nan], [5.5, 3.5], [6.5, 4.25]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def from_content(content, *arguments, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *arguments, **options)

    return from_content


def with_times(*stamps):
    return "time;x\n" + "".join(f"{stamp};{k * 1.5}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace(";", "\t"),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1200.5", '"1,200.5"').replace("-", "\u2212"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        "Cells over time,,\ntime,,\n\n" + CLEAN.replace("\n2,4", "\n\n,,\n2,4") + "\n\n",
        CLEAN.replace("time", " TIME "),
        CLEAN.replace("\n10,5", "\ntime,größe,y\n# a remark\n10,5"),
        *(CLEAN.replace("4.5,", f"4.5,{gap}") for gap in ("NA", "n/a", "#N/A", "NULL", "-", " ")),
    ],
    ids=lambda content: "file",
)
def test_files_as_people_save_them_give_the_clean_result(read, content):
    course = read(content)
    assert course.times.tolist() == [0, 0, 2, 2, 10, 10]
    assert list(course.values.columns) == ["größe", "y"]
    np.testing.assert_array_equal(course.values, VALUES)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=8, unique=True), st.sampled_from(";\t")
)
def test_numbers_survive_decimal_commas(tmp_path_factory, numbers, delimiter):
    path = tmp_path_factory.mktemp("numbers") / "table.csv"
    pd.DataFrame({"time": np.arange(len(numbers)) / 2, "x": numbers}).to_csv(
        path, sep=delimiter, decimal=",", index=False
    )
    assert read_table(path, columns="x").values.x.tolist() == numbers


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["Day 10", "Day 2", "day 0"], [10, 2, 0]),
        (["E8.5", "E10.5", "E7"], [8.5, 10.5, 7]),
        (["12h", "2 days", "1 week"], [0.5, 2, 7]),
        (["Day 00-03", "Day 06-09", "Day -1"], [1.5, 7.5, -1]),
        (["2018-07-30", "2018-08-01T12:00:00Z", "2018-08-02 02:00+02:00"], [0, 2.5, 3]),
        (["30.07.2018", "1.8.2018 12:00", "02.08.18"], [0, 2.5, 3]),
        (["7/30/2018", "8/1/2018 12:00 PM", "08/02/2018"], [0, 2.5, 3]),
        (["30 Jul 2018", "August 1, 2018 12:00", "02-Aug-18"], [0, 2.5, 3]),
        (["20180730", "20180801", "20180802"], [0, 2, 3]),
        (["0:30", "10:00", "2:15:00"], [0.5, 10, 2.25]),
    ],
)
def test_times_are_read_by_value(read, stamps, times):
    assert read(with_times(*stamps)).times.tolist() == times


@pytest.mark.parametrize(
    ("content", "message", "option", "times"),
    [
        (
            with_times("01/02/2024", "01/03/2024"),
            "ambiguous.*dayfirst",
            {"dayfirst": True},
            [0, 29],
        ),
        (
            with_times("early", "late"),
            "time_values",
            {"time_values": {"early": 1, "late": 4}},
            [1, 4],
        ),
        ("time;x\n0;1,500\n1;2,250\n", "ambiguous.*`decimal`", {"decimal": ","}, [0, 1]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, option, times):
    with pytest.raises(FormatError, match=message):
        read(content).to_model()
    assert read(content, **option).times.tolist() == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A title\n\n" + CLEAN.replace("5.5", "5.5x"), "Row 8, column 'größe': '5.5x'"),
        (CLEAN.replace("3.5", "inf"), "Row 6, column 'y'"),
        (CLEAN + "Total,1,2\n", "Row 8, column 'time'"),
        (CLEAN.replace("2.5", "2,5"), "Row 3 .* more cells"),
        (with_times("2018-07-30", "2018-13-01", "2018-08-02"), "Row 3, column 'time'"),
        (with_times("30/07/2018", "07/31/2018"), "one order"),
        (with_times("E16", "P2"), "mixes labels"),
        (CLEAN.replace("time", "day"), r"no column 'time'.*'day', 'größe', 'y'"),
        (CLEAN.replace("größe", "y"), "Two coordinates"),
        (with_times(1, 1), "two times or more"),
        ("time,x\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "Excel"),
        (b"ARROW1", "Feather"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "RDS"),
    ],
)
def test_faults_are_reported_by_row_and_column(read, content, message):
    with pytest.raises(FormatError, match=message):
        read(content).to_model()


@pytest.mark.parametrize("stamps", [[43311, 43313.5], [1532908800, 1533124800]])
def test_spreadsheet_and_unix_times_are_dates_in_a_column_named_so(stamps):
    course = read_table({"timestamp": stamps, "x": [0.5, 1.5]}, "timestamp")
    assert (course.times.tolist(), course.clock.origin[:10]) == ([0, 2.5], "2018-07-30")
    assert read_table({"time": stamps, "x": [0.5, 1.5]}).times.tolist() == stamps


def test_identifiers_are_left_out_by_name(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"time": np.repeat([3, 1, 2], 10), "a": rng.random(30), "cellID": rng.integers(99, size=30)}
    )
    table.assign(k=np.arange(30) + 100, kind="b", b=rng.random(30)).to_csv(tmp_path / "table.csv")
    with pytest.warns(UserWarning, match="no name.*'cellID'.*'k'.*'kind'"):
        model = isb.BridgeModel.from_table(tmp_path / "table.csv", diffusion=2.0)
    assert (model.state_names, model.time_span, model.diffusion) == (("a", "b"), (1, 3), 2)
    close(model.initial[:, 0], table.a[10:20].to_numpy(), 1e-6)
    close(model.observations[0].values[:, 0], table.a[20:].to_numpy(), 1e-6)


def test_time_stamps_go_to_the_nearest_bin():
    days = np.linspace(0, 40, 600)
    table = pd.DataFrame(
        {"when": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), "x": days}
    )
    course = read_table(table, "when")
    assert np.unique(course.times).tolist() == [0, 8, 16, 24, 32, 40]
    close(course.times, days, 4)
    assert len(np.unique(read_table(table, "when", bins=0).times)) == 600


def test_a_table_too_large_for_memory_is_refused_before_reading(read, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 100)
    with pytest.raises(TooLargeError, match="Reading.*fewer rows"):
        read(CLEAN)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata_gives_its_basis_or_its_sparse_genes(tmp_path, on_disk, sparse):
    matrix = np.random.default_rng(0).poisson(2, (9, 3)).astype(np.float32)
    obs = pd.DataFrame({"day": pd.Categorical(["D10", "D2", "D4"] * 3)}, list("abcdefghi"))
    adata = anndata.AnnData(
        sparse(matrix), obs, pd.DataFrame(index=list("ABC")), obsm={"X_pca": -matrix}
    )
    adata.write_h5ad(tmp_path / "cells.h5ad")
    source = tmp_path / "cells.h5ad" if on_disk else adata
    model = isb.BridgeModel.from_anndata(source, time="day")
    assert (model.state_names, model.time_span) == (("pc1", "pc2", "pc3"), (2, 10))
    close(model.terminal, -matrix[::3], 0)
    genes = isb.BridgeModel.from_anndata(source, "day", "X", columns=["C", "A"])
    close(genes.initial, matrix[1::3][:, [2, 0]], 0)
    with pytest.raises(FormatError, match="X_pca"):
        isb.BridgeModel.from_anndata(source, "day", "X_umap")
