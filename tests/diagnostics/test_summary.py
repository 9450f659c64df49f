from dataclasses import replace
from xml.etree import ElementTree

import pytest
import torch
from scipy import stats

import pyro_isb as isb
from pyro_isb.diagnostics.advice import advise
from pyro_isb.diagnostics.discrepancy import measure
from pyro_isb.likelihoods import Gaussian, Poisson, StudentT
from pyro_isb.nn.drift import Affine, Drifts
from tests.support import QUICK, close, clouds, normal, small_model

pytestmark = pytest.mark.filterwarnings("ignore::pyro_isb.errors.WeightCollapseWarning")
COLD = QUICK | {"initial_drift": "zero", "steps": 100, "num_particles": 300}


def causes(observations=(), end=0.0, diffusion=1.0, **options):
    model = isb.BridgeModel(
        normal([0.0, 0.0]), normal([end, 0.0]), observations, diffusion=diffusion, num_steps=30
    )
    return isb.fit(model, **options).summary(num_samples=1000).causes


def test_a_sound_fit_is_quiet(bridge):
    summary = bridge.summary()
    assert summary.warnings == []
    assert summary.table.data.tolist() == ["initial", "obs", "obs", "terminal"]
    assert (summary.table.divergence < 2 * summary.table.floor).all()
    assert "No problems found" in str(summary)


def test_a_missed_end_is_named():
    assert list(causes(end=6.0, diffusion=0.3, **COLD)) == ["end missed"]


def test_observations_out_of_reach_are_named():
    seen = isb.Observations([0.5] * 100, torch.randn(100, 2) + 12)
    assert "observations out of reach" in causes(seen, diffusion=0.3, **COLD)


def test_collapsed_weights_are_named():
    seen = isb.Observations([0.5], [[0.3, 0.0]], likelihood=Gaussian(0.02))
    assert "weights collapsed" in causes(seen, **COLD | {"resampler": lambda x, log_weights: x})


def test_a_lost_mode_is_named():
    values = 0.5 * torch.randn(200, 2)
    values[100:, 1] += 9
    seen = isb.Observations(
        [0.5] * 200, values, likelihood=Gaussian(0.3), pooling=isb.pooling.NearestKernel(1)
    )
    found = causes(seen, **COLD | {"iterations": 2, "keep": "last"})
    assert "time 0.5" in found["mode lost"][0]
    assert "observations out of reach" not in found


def test_comparison_prefers_heavy_tails_on_heavy_tailed_data():
    options = QUICK | {"warm_start_steps": 30}
    fits = {"gaussian": Gaussian(0.2), "student": StudentT(3, 0.2)}
    fits = {name: isb.fit(small_model(likelihood), **options) for name, likelihood in fits.items()}
    values = clouds(200, seed=1)[1] + 0.3 * torch.distributions.StudentT(2).sample((200, 2))
    held_out = isb.Observations([1.0] * 200, values)
    table = isb.compare(fits, held_out, num_samples=500)
    assert table.index.tolist() == ["student", "gaussian"]
    assert table.difference["gaussian"] < -table.difference_se["gaussian"] < 0

    x = fits["student"].fitted.marginals(500, [1.0], seed=0)[0]
    pointwise = torch.tensor(stats.t.logpdf(values, 3, x[:, None], 0.2)).sum(-1).exp().mean(0).log()
    close(table.elpd["student"], pointwise.sum(), 0.01)
    close(table.se["student"], 200**0.5 * pointwise.std(), 0.01)


def test_comparison_refuses_counts_against_densities(bridge):
    seen = isb.Observations([1.0] * 3, torch.ones(3, 2), likelihood=Poisson())
    counts = isb.fit(isb.BridgeModel(*clouds()[:2], seen, time_span=(0, 3), num_steps=9), **QUICK)
    with pytest.raises(ValueError, match="like with like"):
        isb.compare({"counts": counts, "reals": bridge}, seen)


def two_groups(share, count=1000):
    x = torch.randn(count, 2)
    x[: round(share * count), 0] += 10
    return x


def test_wrong_shares_are_named_and_right_ones_are_not():
    paths = two_groups(0.5, 2000)[torch.randperm(2000)]
    cause, evidence = measure(paths, two_groups(0.4), 0.5).fault("the end", "end missed")
    assert (cause, "10%" in evidence) == ("wrong shares", True)
    assert measure(paths, two_groups(0.5), 0.5).fault("the end", "end missed") is None


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (0.86**0.5, "paths too narrow"),
        (1.1, "paths too wide"),
        ([0.4] + [1.0] * 49, "paths too narrow"),
    ],
)
def test_a_wrong_spread_is_named(factor, cause):
    paths = torch.tensor(factor) * torch.randn(2000, 50)
    assert measure(paths, torch.randn(1000, 50), 0.5).fault("", "")[0] == cause


def test_paths_that_stray_between_the_snapshots_are_named(network_bridge):
    bridge = network_bridge
    drift = bridge.forward_drift.on_grid(bridge.model.grid)
    maps = [Affine(torch.zeros(2), torch.ones(2), torch.full((2,), s)) for s in (0.0, 20.0, 0.0)]
    drift.conjugate(3, *maps[:2])
    drift.conjugate(4, *maps[1:])
    spoiled = isb.Bridge(replace(bridge.fitted, drifts=Drifts(drift, bridge.backward_drift)))
    assert spoiled.summary(num_samples=400).causes == {"stray paths": ["time 0.4 (100.0% of them)"]}


def test_a_column_that_dwarfs_the_others_is_named():
    first, last = torch.randn(2, 200, 2) * torch.tensor([1.0, 1e9])
    model = isb.BridgeModel(first, last, num_steps=10, state_names=["east", "checksum"])
    summary = isb.fit(model, **QUICK).summary(num_samples=400)
    assert "checksum" in summary.causes["one column dwarfs the others"][0]


def test_advice_is_only_what_would_change_something(bridge):
    cold = isb.fit(small_model(pooling=isb.pooling.NearestKernel(1)), **COLD | {"steps": 2})
    for words in ("Population", "warm start on"):
        assert words not in advise(bridge.fitted, "mode lost")
        assert words in advise(cold.fitted, "mode lost")


def test_shares_of_a_few_tracked_individuals_are_left_to_chance():
    paths = two_groups(0.5, 2000)[torch.randperm(2000)]
    assert measure(paths, two_groups(0.4), 0.5, worth=0.02).misplaced is None


def test_a_notebook_shows_a_table_in_which_users_text_stays_text(bridge):
    summary = bridge.summary(num_samples=100)
    summary.table.loc[1, "data"] = "<script>1</script>"
    summary.causes["end missed"], summary.notes[:] = ["<img src=x>"], ["a & <b>"]
    page = ElementTree.fromstring(summary._repr_html_())
    assert len(page.findall(".//tbody/tr")) == len(summary.table)
    for text in ("<script>1</script>", "<img src=x>", "a & <b>"):
        assert text in "".join(page.itertext())


def test_one_broad_cloud_does_not_pass_for_two_groups_with_its_mean_and_variance():
    def fork(count):
        return 0.3 * torch.randn(count, 2) + torch.tensor([[0, 2.0], [0, -2]]).repeat(count // 2, 1)

    data, right = fork(600), fork(2000)[torch.randperm(2000)]
    assert measure(data.std(0) * torch.randn(2000, 2), data, 0.1).fault("", "missed")[0] == "missed"
    assert measure(right, data, 0.1).fault("", "missed") is None


def test_samples_of_one_heavy_tailed_law_are_not_told_apart():
    """The floor of a single split varies several-fold here, and convicts three of these forty."""

    def cloud(count):
        return torch.randn(count, 10) + 25 * (torch.rand(count, 10) < 0.01)

    for _ in range(40):
        data = cloud(200)
        assert not measure(cloud(1000), data, 0.5).far
