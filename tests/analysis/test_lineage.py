"""Growth against conversion, controls, and clones, on cells whose truth is known."""

import anndata
import numpy as np
import pandas as pd
import populations
import pytest
import torch
from scipy.sparse import csr_matrix
from scipy.stats import norm

import pyro_isb as isb
from tests.support import QUICK, close

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 400, "dynamics_steps": 150}
pytestmark = pytest.mark.filterwarnings("ignore:.*(Left out|replicates)")


def fit(rows, **options):
    return isb.fit(isb.BridgeModel.from_table(rows, label="type", num_steps=24, **options), **SHORT)


def shares(bridge, rows):
    return bridge.transitions(rows, label="type", intervals=True).set_index(["from", "to"])


@pytest.mark.parametrize("growth", [None, "learn"])
def test_changing_shares_get_an_interval_that_spans_both_explanations(growth, tmp_path):
    rows = populations.two_types(0, gap=6.0)
    fit(rows, growth=growth).save(tmp_path / "bridge")
    bridge = isb.load(tmp_path / "bridge")
    found, summary = shares(bridge, rows).loc["A", "B"], bridge.summary(num_samples=600)
    assert found.low < 0.1 < 0.5 < found.high
    assert found.share < 0.1 if growth else found.share > 0.5
    (text,) = [text for text in (summary.notes if growth else summary.warnings) if "gains" in text]
    assert text.index("'B'") < text.index("gains") < text.index("'A'")


@pytest.mark.parametrize("growth", [None, "learn"])
def test_conversion_with_cells_on_the_way_is_found(growth):
    rows, truth = populations.conversion(0, days=3)
    bridge = fit(rows, growth=growth, dynamics="brownian")
    found = shares(bridge, rows).loc["A", "B"]
    assert truth - 0.2 < found.low < truth < found.high
    assert "growth" not in " ".join(bridge.summary(num_samples=600).warnings)


def test_two_types_that_move_along_their_line_grow_only_by_their_chance_shares():
    rows = populations.two_types(0, 2, 8.0, (0.5, 0.5), 1000, speed=6.0)
    by_chance = np.log(pd.crosstab(rows.time, rows.type)).diff().iloc[1].to_numpy()
    close(fit(rows, growth="learn").growth([[3.0, 0.0], [11.0, 0.0]], 0.5), by_chance, 0.04)


def test_prior_rates_hold_where_the_snapshots_agree():
    rows = populations.renewing(0)
    bridge = fit(rows, growth="rate")
    rates = bridge.growth([[0.7], [2.5], [4.5]], 1.5)
    close(rates - rates[1], [0.8, 0, -0.8], 0.15)
    assert shares(bridge, rows).high["transit", "mature"] > 0.8


def test_a_type_that_appears_from_nowhere_gets_a_note():
    summary = fit(populations.two_types(0, 2, 10.0, (0, 0.4))).summary(num_samples=600)
    assert any("'B' has appeared" in note for note in summary.notes)


@pytest.mark.parametrize("seed", range(8))
def test_a_population_at_rest_gets_no_dynamics(seed):
    model = isb.BridgeModel.from_table(populations.unchanging(seed), num_steps=12)
    assert list(isb.fit(model, **SHORT | {"warm_start_steps": 1}).posterior) == ["memory"]


def test_one_cell_of_a_label_is_no_difference_between_arms():
    rows = populations.placebo(0).assign(type="common")
    rows.loc[rows[(rows.time == 1) & (rows.arm == "a")].x0.abs().idxmin(), "type"] = "rare"
    arms = isb.fit(isb.Experiment.from_table(rows, condition="arm", num_steps=12), **SHORT)
    found = arms.contrast(rows, "a", "b", label="type")
    assert (found.difference != 0).all()
    assert (found.low * found.high < 0).all()


@pytest.mark.parametrize(("correlation", "growth"), [(0.15, None), (0.85, "learn")])
def test_clones_narrow_the_memory_and_score_the_fates(correlation, growth, tmp_path):
    rows = populations.sisters(0, correlation, days=2)
    fit(rows, clone="clone", growth=growth).save(tmp_path / "bridge")
    bridge = isb.load(tmp_path / "bridge")
    close(bridge.sample(4000, times=[0, 1], seed=0)[..., 0].corrcoef()[0, 1], correlation, 0.1)
    (note,) = [text for text in bridge.summary(num_samples=200).notes if "Brier" in text]
    ours = float(note.split("score of ")[1][:4])
    chances = norm.cdf(np.random.default_rng(0).normal(size=10**5) * np.tan(np.arcsin(correlation)))
    close(ours, 2 * np.mean(chances * (1 - chances)), 0.12)


def test_a_matrix_of_clones_is_read_as_their_column_is_also_in_arms():
    rows = populations.sisters(0, 0.5, count=60, days=2)
    rows["clone"], rows["arm"] = rows.clone.where(rows.clone < 50), rows.index % 2
    matrix = csr_matrix(pd.get_dummies(rows.clone).to_numpy(int))
    obsm = {"X_pca": rows.filter(like="x").to_numpy(), "barcodes": matrix}
    adata, found = anndata.AnnData(obs=rows.rename(str), obsm=obsm), []
    for clone in ("clone", "barcodes"):
        experiment = isb.Experiment.from_anndata(adata, condition="arm", clone=clone, num_steps=6)
        found.append(isb.fit(experiment, **QUICK)[1].posterior["memory"])
    assert torch.equal(*found)
    assert found[0].log().std() < 1


@pytest.mark.parametrize(
    ("barcodes", "cause"),
    [
        (range(40), "no two cells"),
        ([7] * 40, "all the barcodes"),
        ("a" * 20 + "b" * 20, "two times"),
    ],
)
def test_useless_barcodes_get_a_note_and_change_nothing(barcodes, cause):
    rows = populations.unchanging(0, count=20, days=2).drop(columns="type")
    with pytest.warns(UserWarning, match=cause):
        model = isb.BridgeModel.from_table(rows.assign(tag=list(barcodes)), clone="tag")
    models = model, isb.BridgeModel.from_table(rows)
    assert torch.equal(*(isb.fit(item, **QUICK).sample(5, seed=0) for item in models))


def test_the_fates_of_many_cells_are_normal_probabilities():
    times = np.repeat(np.arange(6) / 5, 1000)
    x = np.random.default_rng(0).normal(size=len(times)) * np.sqrt(1 + times)
    obs = pd.DataFrame({"time": times, "type": np.where(x > 0, "up", "down")}).rename(str)
    adata = anndata.AnnData(obs=obs, obsm={"X_pca": x[:, None]})
    bridge = isb.fit(isb.BridgeModel.from_anndata(adata, diffusion=1.0, num_steps=20), **SHORT)
    bridge.annotate(adata, label="type")
    assert np.abs(adata.obs.fate_up - norm.cdf(x / np.sqrt(1 + 1e-9 - times))).mean() < 0.03
