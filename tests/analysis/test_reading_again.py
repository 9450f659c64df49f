"""Data that are passed to a fitted bridge are read as its own were."""

import anndata
import numpy as np
import pandas as pd
import pytest

import pyro_isb as isb
from pyro_isb.analysis.cells import Cells
from tests.support import QUICK, close

pytestmark = pytest.mark.filterwarnings("ignore:Labels|Times are|The ordered|The columns|Dropped")
X = np.random.default_rng(0).normal(size=(90, 3)) + np.repeat([0, 1, 2], 30)[:, None] * [3, 0, -3]


def fitted(model, folder):
    isb.fit(model, **QUICK | {"iterations": 0}).save(folder / "bridge")
    return isb.load(folder / "bridge")


def cells(labels):
    obs = pd.DataFrame({"day": pd.Index(labels).repeat(30), "fate": "a"}).rename(str)
    return anndata.AnnData(np.zeros((90, 1)), obs, obsm={"X_pca": X})


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["0h", "12h", "14d"], [0, 0.5, 14]),
        (pd.Categorical(*[["naive", "primed", "spent"]] * 2, ordered=True), [0, 1, 2]),
        (["01/02/2024", "02/02/2024", "13/02/2024"], [0, 1, 12]),
    ],
)
def test_a_subset_keeps_the_times_of_the_fit(labels, times, tmp_path):
    adata = cells(labels)
    bridge = fitted(isb.BridgeModel.from_anndata(adata, "day", num_steps=6), tmp_path)
    for rows in (slice(0, 60), slice(30, 90), slice(30, 60)):
        found = Cells.read(bridge, adata[rows].copy(), None).times
        assert found.tolist() == np.repeat(times, 30)[rows].tolist()


def test_a_new_label_is_read_on_the_scale_of_the_fit_or_refused(tmp_path):
    model = isb.BridgeModel.from_anndata(cells(["0h", "12h", "14d"]), "day", num_steps=6)
    bridge = fitted(model, tmp_path)
    assert set(Cells.read(bridge, cells(["6h", "12h", "48h"]), None).times) == {0.25, 0.5, 2}
    with pytest.raises(isb.errors.FormatError, match="'P3', which has no place.*`time_values`"):
        bridge.annotate(cells(["0h", "12h", "P3"]))


def test_a_decimal_mark_and_a_joined_date_are_not_guessed_again(tmp_path):
    rows = [f"2024-01-0{1 + k // 6};1{k % 2}:00;1,{k:03};{k},5" for k in range(12)]
    (tmp_path / "all.csv").write_text("\n".join(["date;time;x;y", *rows]))
    bridge = fitted(isb.BridgeModel.from_table(tmp_path / "all.csv", num_steps=6), tmp_path)
    (tmp_path / "few.csv").write_text("date;time;x;y\n2024-01-02;10:00;1,234;2\n")
    found = Cells.read(bridge, tmp_path / "few.csv", None)
    close(found.states, [[1.234, 2]], 1e-6)
    assert found.times.tolist() == [1]


@pytest.fixture(scope="module")
def shuffled():
    adata = cells(["D2", "D7", "D10"])
    model = isb.BridgeModel.from_anndata(adata, "day", columns=[1, 2, 0], num_steps=8)
    return isb.fit(model, **QUICK | {"iterations": 0}), adata


def test_velocities_line_up_with_their_basis_and_no_label_is_overwritten(shuffled):
    bridge, adata = shuffled[0], shuffled[1].copy()
    bridge.annotate(adata)
    assert np.argsort(adata.obsm["velocity_pca"].mean(0)).tolist() == [2, 1, 0]
    with pytest.raises(ValueError, match="`label` is 'fate'"):
        bridge.annotate(adata, label="fate")
    assert (adata.obs.fate == "a").all()


def test_couplings_sort_by_time_and_say_which_cells_they_hold(shuffled, tmp_path):
    bridge, adata = shuffled[0], shuffled[1].copy()
    adata.write_zarr(tmp_path / "cells.zarr")
    lazy = bridge.couplings(anndata.experimental.read_lazy(tmp_path / "cells.zarr"))
    assert sorted({key for pair in lazy for key in pair}) == ["D2", "D7", "D10"]
    adata.obs.loc["0", "day"] = None
    with pytest.warns(UserWarning, match="1 cells have no time"):
        found = bridge.couplings(adata)
    assert list(adata.obs.day.cat.categories) == ["D2", "D7", "D10"]
    assert list(found["D2", "D7"].obs_names) == list(adata.obs.query("coupled").index[:29])
