"""Labels, barcodes and paths stay text; and tables as other programs save them."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import pyro_isb as isb
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_table
from tests.support import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rows(labels):
    x = np.random.default_rng(0).normal(size=12 * len(labels))
    return pd.DataFrame({"time": np.repeat([0, 1], len(x) // 2), "x": x, "name": labels * 12})


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize(
    ("labels", "arms"),
    [
        (["2.1", "2.10"], ["2.1", "2.10"]),
        (["1E2", "10E1"], ["10E1", "1E2"]),
        (["07", "007"], ["007", "07"]),
        (["9007199254740992", "9007199254740993"], ["9007199254740992", "9007199254740993"]),
        (["1", "1.0", "0.5"], [0.5, 1.0]),
        (["10 \xb5M", "10 \u03bcM"], ["10 \xb5M"]),
        (["caf\xe9", "cafe\u0301"], ["caf\xe9"]),
    ],
)
def test_labels_are_as_many_as_were_meant(tmp_path, form, labels, arms):
    table = frame = rows(labels)
    if form != "frame":
        table = tmp_path / f"rows.{form}"
        (frame.to_csv if form == "csv" else frame.to_excel)(table, index=False)
    assert list(isb.Experiment.from_table(table, condition="name")) == arms
    for role in ("label", "clone") if form != "frame" or isinstance(arms[0], str) else ():
        assert read_table(table, roles=Roles(**{role: "name"})).extras[role].nunique() == len(arms)


def test_an_arm_finds_its_rows_in_a_part_of_the_table():
    table = rows(["2.1", "2.10"]).assign(type="a")
    arms = isb.fit(isb.Experiment.from_table(table, condition="name", num_steps=4), **QUICK)
    own = table[table.name == "2.10"]
    assert arms["2.10"].transitions(own, label="type", intervals=True).cells.tolist() == [6]


def test_labels_that_differ_in_case_get_a_note():
    with pytest.warns(UserWarning, match="differ only in case"):
        assert len(isb.Experiment.from_table(rows(["vehicle", "Vehicle"]), condition="name")) == 2


def test_a_sheet_keeps_paths_and_labels_as_text_and_names_a_file_with_no_time(tmp_path):
    for name, kind in (("240301.010", "2.1"), ("240301.020", "2.10"), ("240301.030", "3")):
        (tmp_path / name).write_text(f"FSC,530,type\n1.5,2.5,{kind}\n3.5,0.5,{kind}\n")
    (tmp_path / "sheet.csv").write_text("file,time\n240301.010,0\n240301.020,1\n240301.030,\n")
    course = read_table(tmp_path / "sheet.csv", files="file", roles=Roles(label="type"))
    assert course.values.columns.tolist() == ["FSC", "530"]
    assert course.extras.label.tolist() == ["2.1", "2.1", "2.10", "2.10"]
    assert "240301.030" in " ".join(course.notes)


def test_a_subset_of_dense_counts_is_read():
    adata = anndata.AnnData(np.arange(48.0).reshape(12, 4), rows(["a"]).rename(str))
    model = isb.BridgeModel.from_anndata(adata[adata.obs.x > -1], likelihood="counts")
    assert model.observations[0].values.tolist() == adata.X[adata.obs.x > -1].tolist()


def test_names_of_a_fixed_length_are_text(tmp_path):
    table = rows(["a"]).rename(str)
    anndata.AnnData(obs=table, obsm={"X_pca": table[["x"]].to_numpy()}).write_h5ad(
        tmp_path / "a.h5ad"
    )
    with h5py.File(tmp_path / "a.h5ad", "r+") as file:
        file["obs"].attrs["column-order"] = np.array(list(table), "S8")
    assert isb.BridgeModel.from_anndata(tmp_path / "a.h5ad").time_span == (0, 1)


@pytest.mark.parametrize("codes", ["lc", "grade"])
def test_codes_and_error_ellipses_are_left_out(codes):
    table = rows(["3", "2", "1", "0", "A", "B"]).rename(columns={"name": codes, "x": "lon"})
    table = table.assign(lat=table.lon[::-1].to_numpy(), smaj=table.lon**2, eor=table.lon + 90)
    with pytest.warns(UserWarning, match=f"'{codes}'.*'smaj'"):
        assert isb.BridgeModel.from_table(table).state_names == ("lon", "lat")


def test_an_option_that_the_readers_lack_is_refused_by_name():
    with pytest.raises(TypeError, match=r"reader.*colums"):
        isb.BridgeModel.from_table(rows(["a"]), colums=["x"])


def test_parquet_parts_may_differ_in_their_types_and_columns(tmp_path):
    first = pd.DataFrame({"time": 0, "x": [1, 5]}, [10, 30])
    second = pd.DataFrame({"time": 1, "x": [0.5, 2.5], "type": ["a", "b"]}, [20, 70])
    for number, part in enumerate((first, second)):
        part.assign(tags=[[1], [2, 3]]).to_parquet(tmp_path / f"{number}.parquet")
    course = read_table(tmp_path, roles=Roles(label="type"))
    assert course.values.to_dict("list") == {"x": [1, 5, 0.5, 2.5]}
    assert course.extras.label.dropna().tolist() == ["a", "b"]
