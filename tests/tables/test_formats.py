"""Workbooks, Parquet, and AnnData as it is stored."""

import zipfile

import anndata
import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from pyro_isb.errors import FormatError
from pyro_isb.tables.files import read_file
from pyro_isb.tables.sources import read_anndata, read_any, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = pd.DataFrame(
    {"time": pd.to_datetime(["2024-01-02 12:00", "2024-01-04 00:00"]), "x": [0.125, 1e-7]}
)
GENES = np.arange(18, dtype=np.float32).reshape(6, 3)


@pytest.fixture
def adata():
    obs = pd.DataFrame({"day": pd.Categorical(["D0", "D2"] * 3), "other": 1.0}, list("abcdef"))
    obsm = {
        "X_pca": -GENES,
        "frame": pd.DataFrame({"u": GENES[:, 0] + 0.5, "kind": "a"}, obs.index),
    }
    return anndata.AnnData(
        scipy.sparse.csr_matrix(GENES),
        obs,
        pd.DataFrame(index=list("ABC")),
        obsm=obsm,
        layers={"big": GENES},
        uns={"extra": 1},
    )


def test_a_workbook_and_parquet_give_the_frames_result(tmp_path):
    TABLE.set_index("time").to_parquet(tmp_path / "table.parquet")
    with pd.ExcelWriter(tmp_path / "table.xlsx") as book:
        pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2)
    for name in ("table.parquet", "table.xlsx"):
        course = read_any(tmp_path / name)
        assert (course.times.tolist(), course.values.x.tolist()) == ([0, 1.5], [0.125, 1e-7])


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_a_compressed_table_is_read_or_called_damaged(suffix, tmp_path):
    TABLE.to_csv(path := tmp_path / f"table.csv.{suffix}", index=False)
    course = read_any(path)
    assert (course.times.tolist(), course.values.x.tolist()) == ([0, 1.5], [0.125, 1e-7])
    data = path.read_bytes()
    path.write_bytes(data[:45] + bytes(10) + data[55:])
    with pytest.raises(FormatError, match="damaged"):
        read_any(path)


@pytest.mark.parametrize("name", ["table.csv.zip", "table.xlsx", "table.parquet"])
def test_no_spoiled_byte_gives_a_librarys_own_error(name, tmp_path):
    path = tmp_path / name
    {".zip": TABLE.to_csv, ".xlsx": TABLE.to_excel, ".parquet": TABLE.to_parquet}[path.suffix](path)
    data, refused = path.read_bytes(), 0
    for position in range(len(data) - 1, 0, -max(1, len(data) // 150)):
        path.write_bytes(data[:position] + b"\xff" + data[position + 1 :])
        try:
            read_file(path, "time", None, None, [])
        except FormatError:
            refused += 1
    assert refused > 20


def test_an_archive_must_hold_one_table(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "tables.zip", "w") as archive:
        archive.mkdir("export")
        archive.writestr("export/a.csv", TABLE.to_csv(index=False))
        archive.writestr("__MACOSX/export/._a.csv", "attributes")
    assert read_table(path).values.x.tolist() == [0.125, 1e-7]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("export/b.csv", TABLE.to_csv(index=False))
    with pytest.raises(FormatError, match="Unpack it"):
        read_table(path)


def test_parquet_may_be_a_folder_of_parts(tmp_path):
    table = pd.DataFrame({"time": [2.5, 10], "x": [0.25, 0.75]})
    table.to_parquet(tmp_path / "table.parquet", partition_cols=["time"])
    course = read_any(tmp_path / "table.parquet")
    assert sorted(zip(course.times, course.values.x, strict=True)) == [(2.5, 0.25), (10, 0.75)]


def test_a_sheet_has_to_be_named_if_several_would_do(tmp_path):
    with pd.ExcelWriter(tmp_path / "table.xlsx") as book:
        TABLE.to_excel(book, sheet_name="a", index=False)
        TABLE.assign(x=[2.5, 3.5]).to_excel(book, sheet_name="b", index=False)
    with pytest.raises(FormatError, match="'a', 'b'.*`sheet`"):
        read_table(tmp_path / "table.xlsx")
    assert read_table(tmp_path / "table.xlsx", sheet="b").values.x.tolist() == [2.5, 3.5]


def test_elements_that_are_not_needed_are_not_read(adata, tmp_path):
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "a") as file:
        for name in ("uns/extra", "obs/other", "layers/big", "X"):
            file[name].attrs["encoding-type"] = "from the future"
    np.testing.assert_array_equal(read_anndata(path, "day").values, -GENES)
    with pytest.raises(FormatError, match="obs/other.*upgrade anndata"):
        read_anndata(path, "other")


@pytest.mark.parametrize("form", ["zarr", "lazy", "backed", "dask"])
def test_every_form_gives_the_same_genes(adata, tmp_path, form):
    adata.write_zarr(source := tmp_path / "cells.zarr")
    if form == "lazy":
        source = anndata.experimental.read_lazy(source)
    elif form == "backed":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        source = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif form == "dask":
        adata.X = dask.array.from_array(GENES, (2, 3)).map_blocks(scipy.sparse.csr_matrix)
        source = adata
    course = read_any(source, time="day", basis="X")
    assert (course.times.tolist(), list(course.values)) == ([0, 2] * 3, list("ABC"))
    np.testing.assert_array_equal(course.values, GENES)
    assert list(read_any(source, time="day", basis="frame").values) == ["u"]


@pytest.mark.parametrize(
    "columns", [np.array([True, False, True]), np.array([0, 2]), pd.Index(["A", "C"])]
)
def test_columns_may_be_a_mask_or_positions(adata, columns):
    np.testing.assert_array_equal(
        read_anndata(adata, "day", "X", columns=columns).values, GENES[:, ::2]
    )


def test_what_cannot_be_read_is_refused_with_the_cause(adata, tmp_path):
    with pytest.raises(FormatError, match="column 'kind': 'a' is not a finite number"):
        read_anndata(adata, "day", "frame", columns=["u", "kind"])
    with pytest.raises(ValueError, match="mask of 2"):
        read_anndata(adata, "day", columns=[True, False])
    with pytest.raises(FormatError, match="not a readable AnnData store"):
        read_any(tmp_path)
