"""What laboratories save: sample sheets, FCS, and files from R, Seurat and spreadsheets."""

import bz2
import warnings
import zipfile

import anndata
import flowio
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.errors import FormatError, TooLargeError
from pyro_isb.tables import guards
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_anndata, read_table
from tests.support import QUICK, close, write_fcs

RANDOM = np.random.default_rng(0)
X, DAYS = RANDOM.normal(size=(60, 2)).round(4), np.repeat([0, 3, 14], 20)
CLEAN = pd.DataFrame({"day": DAYS, "a": X[:, 0], "b": X[:, 1]})


def is_clean(course):
    close(course.values.to_numpy(), X, 1e-3)
    return course.times.tolist() == DAYS.tolist()


def said(course):
    return " ".join(course.notes)


WRITERS = {
    "plain.csv": lambda rows, path: rows.to_csv(path, index=False),
    "german.csv": lambda rows, path: rows.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "r.tsv": lambda rows, path: rows.rename("c{}".format).to_csv(path, sep="\t", index_label=False),
    "titled.csv": lambda rows, path: path.write_text("Run 3, 2024\n\n" + rows.to_csv(index=False)),
    "swapped.csv.gz": lambda rows, path: rows[["b", "a"]].to_csv(path),
    "book.xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "table.parquet": lambda rows, path: rows.to_parquet(path),
    "tube.fcs": lambda rows, path: write_fcs(path, rows),
    "cells.h5ad": lambda rows, path: anndata.AnnData(rows.rename(str)).write_h5ad(path),
}


@given(st.lists(st.sampled_from(list(WRITERS)), min_size=3, max_size=3), st.sampled_from(",;\t"))
def test_a_sheet_of_any_files_gives_the_rows_of_one_table(tmp_path_factory, kinds, delimiter):
    folder = tmp_path_factory.mktemp("sheet")
    (folder / "raw").mkdir()
    for kind, (day, rows) in zip(kinds, CLEAN.groupby("day"), strict=True):
        WRITERS[kind](rows[["a", "b"]], folder / "raw" / f"{day} {kind}")
    names = [f"raw\\{day} {kind}" for day, kind in zip((0, 3, 14), kinds, strict=True)]
    sheet = pd.DataFrame({"File": names, "time": ["D0", "D3", "D14"], "volume": [0.5, 0.7, 0.2]})
    sheet.to_csv(folder / "sheet.csv", sep=delimiter)
    course = read_table(folder / "sheet.csv", files="file", columns=["a", "b"])
    assert is_clean(course)
    assert set(read_table(folder / "sheet.csv", files="file").values) == {"a", "b"}


@pytest.mark.parametrize(
    ("second", "day", "message"),
    [
        ("a,c\n1,2\n", 1, r"0.csv lacks the columns \['c'\], which 1.csv has"),
        ("a,b\n1,2\n2,x\n3,4\n", 1, "file '1.csv': Row 3, column 'b'"),
        ("1,2\n3,4\n", 1, "has no header"),
        ("a,b\n1,2\n", "soon", "Row 3, column 'day'"),
        (None, 1, "Row 3 of the sheet, column 'file': there is no file"),
    ],
)
def test_a_fault_names_its_file_and_its_row(tmp_path, second, day, message):
    (tmp_path / "0.csv").write_text("a,b\n1.5,2\n2,3.5\n")
    if second is not None:
        (tmp_path / "1.csv").write_text(second)
    (tmp_path / "sheet.csv").write_text(f"file,day\n0.csv,0\n1.csv,{day}\n0.csv,2\n")
    with pytest.raises((FormatError, FileNotFoundError), match=message):
        read_table(tmp_path / "sheet.csv", "day", files="file")
    with pytest.raises(FormatError, match="column of paths with `files`"):
        read_table(tmp_path / "sheet.csv", "day", files="path")


def test_fcs_is_compensated_and_named_by_its_markers_and_its_clock_is_no_coordinate(tmp_path):
    spillover = np.array([[1, 0.2], [0.05, 1]])
    for day, rows in CLEAN.groupby("day"):
        events = np.c_[rows[["a", "b"]] @ spillover, np.arange(20) * 3.3]
        with (tmp_path / f"{day}.fcs").open("wb") as file:
            keywords = {"spillover": "2,PE-A,FITC-A,1,0.05,0.2,1"}  # in an order of its own
            channels, markers = ["FITC-A", "PE-A", "Time"], ["CD4", "CD8", ""]
            flowio.create_fcs(file, events.ravel().tolist(), channels, markers, keywords)
    sheet = pd.DataFrame({"f": [tmp_path / f"{day}.fcs" for day in (0, 3, 14)], "day": [0, 3, 14]})
    course = read_table(sheet, "day", files="f")
    assert is_clean(course)
    assert list(course.values) == ["CD4", "CD8"]
    for words in ("FITC-A is CD4", "compensated", "'Time' (a clock)"):
        assert said(course).count(words) == 1
    assert read_table(tmp_path / "0.fcs", bins=2).values.shape == (20, 2)
    (tmp_path / "0.fcs").write_bytes((tmp_path / "0.fcs").read_bytes()[:-40])
    with pytest.raises(FormatError, match="damaged FCS"):
        read_table(sheet, "day", files="f")


def test_a_sheet_of_anndata_brings_counts_exposures_and_labels(tmp_path):
    counts = RANDOM.poisson(3.0, (2, 10, 4)).astype("f4")
    for day in (0, 1):
        obs = pd.DataFrame({"type": ["t", "b"] * 5}).rename(str)
        anndata.AnnData(counts[day], obs).write_h5ad(tmp_path / f"{day}.h5ad")
    (tmp_path / "sheet.csv").write_text("file,time\n0.h5ad,0\n1.h5ad,1\n")
    options = {"instrument": Instrument("counts"), "roles": Roles(label="type"), "columns": [0, 2]}
    course = read_anndata(tmp_path / "sheet.csv", files="file", **options)
    close(course.values.to_numpy(), counts.reshape(20, 4)[:, [0, 2]], 0)
    close(course.extras.exposure.to_numpy(), counts.sum(2).ravel(), 0)
    assert course.source["exposure"] is True  # so that whole AnnData is later read alike
    assert course.extras.label.tolist() == ["t", "b"] * 10


@given(st.integers(0, 2), st.sampled_from(",;\t"), st.booleans())
def test_genes_as_rows_are_turned_over(tmp_path_factory, place, delimiter, as_frame):
    rows = ["a", "b"]
    rows.insert(place, "day")
    table, path = CLEAN[rows].rename("c{}".format).T, tmp_path_factory.mktemp("genes") / "t.csv"
    table.to_csv(path, sep=delimiter)
    course = read_table(table if as_frame else path, "day")
    assert is_clean(course)
    assert "transposed" in said(course)


def test_measures_of_quality_are_left_out_only_beside_components():
    names = ["nCount_RNA", "percent.mt", "S.Score", "pct_counts_mt", "UMAP_1", "doublet_score"]
    rows = CLEAN.assign(**{name: RANDOM.random(60) for name in names})
    rows["RNA_snn_res.0.5"] = rows["seurat_clusters"] = np.arange(60) % 4
    assert is_clean(read_table(rows.rename(columns={"a": "PC_1", "b": "PC_2"}), "day"))
    assert list(read_table(rows, "day").values) == ["a", "b", *names]


def test_the_factors_of_r_get_their_labels_back(tmp_path):
    with h5py.File(tmp_path / "r.h5ad", "w") as file:
        file["X"], file["obsm/X_pca"] = X, X
        for name, size, columns in (("obs", 60, ["day"]), ("var", 2, [])):
            file[f"{name}/_index"] = np.arange(size).astype(str).astype(object)
            old = {"encoding-type": "dataframe", "encoding-version": "0.1.0"}
            file[name].attrs.update({"_index": "_index", "column-order": columns} | old)
        file["obs/day"], file["obs/__categories/day"] = (
            np.repeat([0, 2, 1], 20),
            ["D0", "D14", "D3"],
        )
    assert is_clean(read_anndata(tmp_path / "r.h5ad", "day"))


@pytest.mark.parametrize("stored", [False, True])
def test_counts_are_found_in_raw_and_other_embeddings_are_named(tmp_path, stored):
    counts = RANDOM.poisson(2.0, (60, 5)).astype("f4")
    adata = anndata.AnnData(scipy.sparse.csr_matrix(counts), CLEAN[["day"]].rename(str))
    adata.obsm.update({"X_pca": X, "X_pca_harmony": -X})
    adata.raw = adata.copy()
    adata = adata[:, :3].copy()
    adata.X = adata.X.log1p()
    adata.write_h5ad(tmp_path / "cells.h5ad")
    source = tmp_path / "cells.h5ad" if stored else adata
    course = read_anndata(source, "day", instrument=Instrument("counts"))
    close(course.values.to_numpy(), counts, 0)
    assert "from 'raw'" in said(course)
    assert "X_pca_harmony" in said(read_anndata(source, "day"))
    assert "X_pca_harmony" not in said(read_anndata(source, "day", "X_pca"))


def test_heavy_tails_are_noted_and_a_transform_serves_them():
    rows = pd.DataFrame({"time": np.repeat([0, 1, 2], 200)})
    rows["cd4"] = np.exp(2 * rows.time + RANDOM.normal(size=600) / 2)
    with pytest.warns(UserWarning, match="heavy tails.*`transform`.*'log'"):
        isb.BridgeModel.from_table(rows)
    with warnings.catch_warnings(action="error"):
        model = isb.BridgeModel.from_table(rows, transform="log", num_steps=20)
    bridge = isb.fit(model, **QUICK | {"iterations": 0, "warm_start_steps": 150})
    logs = bridge.sample(2000, times=[1, 2], seed=0).log()[..., 0]
    close(logs.mean(1), [2, 4], 0.12)
    close(logs.std(1), 0.5, 0.1)
    assert isb.plot.paths(bridge).get_yscale() == "log"


def test_values_at_a_limit_get_a_note_and_a_warning():
    rows = pd.DataFrame({"time": np.repeat([0, 1, 2], 100), "ct": 18 + RANDOM.normal(size=300)})
    rows.loc[::2, "ct"] = 25
    with pytest.warns(UserWarning, match="50% of 'ct' is exactly 25.*upper="):
        model = isb.BridgeModel.from_table(rows, num_steps=6)
    summary = isb.fit(model, **QUICK | {"iterations": 0}).summary(num_samples=200)
    assert summary.causes["values at a limit"] == ["'ct' (50% at 25)"]
    with warnings.catch_warnings(action="error"):  # zeros are how genes are off
        isb.BridgeModel.from_table(rows.assign(ct=25 - rows.ct))


def test_fixes_of_a_tag_on_no_animal_are_dropped():
    rows = CLEAN.set_axis(["day", "location-long", "location-lat"], axis=1)
    rows["individual-local-identifier"] = [f"bird {k}" for k in range(20)] * 3
    tests = pd.DataFrame({"day": [-30], "location-long": -100.0, "location-lat": 40.0})
    course = read_table(pd.concat([tests, rows]), "day")
    assert is_clean(course)
    assert "1 rows with no animal ID" in said(course)


def test_merged_cells_are_filled_down_and_a_far_format_adds_no_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(CLEAN), *CLEAN.to_numpy().tolist()]:
        book.active.append(row)
    for first in (2, 22, 42):
        book.active.merge_cells(f"A{first}:A{first + 19}")
    book.active.cell(1_048_576, 16_384).number_format = "0.00"
    book.save(tmp_path / "book.xlsx")
    assert is_clean(course := read_table(tmp_path / "book.xlsx", "day"))
    assert course.notes == []


def test_parquet_may_have_nested_columns_a_null_partition_and_no_suffix(tmp_path):
    rows = CLEAN.assign(tags=[[1, 2]] * 60, record=[{"k": 1}] * 60, image=[b"\xff\xfe"] * 60)
    rows.assign(plate=["p"] * 30 + [None] * 30).to_parquet(tmp_path / "t", partition_cols="plate")
    for source in (rows, tmp_path / "t"):
        course = read_table(source, "day")
        close(np.sort(course.values.to_numpy(), 0), np.sort(X, 0), 0)
        assert "['tags', 'record', 'image'], which hold lists" in said(course)


def test_files_that_expand_beyond_the_limit_are_refused_before_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(guards, "_ALWAYS_ALLOWED", 1e6)
    (tmp_path / "t.bz2").write_bytes(bz2.compress(b"time,x\n" + b"0,0\n" * 2_000_000))
    zeros = pyarrow.table({"time": np.zeros(2_000_000), "x": np.zeros(2_000_000)})
    pyarrow.parquet.write_table(zeros, tmp_path / "t.parquet")
    CLEAN.to_excel(tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 5_000_000)
    for name in ("t.bz2", "t.parquet", "t.xlsx"):
        with pytest.raises(TooLargeError, match="which is the limit"):
            read_table(tmp_path / name)
    pd.concat([CLEAN.assign(a=RANDOM.random(60)) for _ in range(600)]).to_csv(tmp_path / "real.gz")
    assert len(read_table(tmp_path / "real.gz", "day").times) == 36_000
