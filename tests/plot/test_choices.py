"""What figures choose to show, where the first column or the last time would show nothing."""

import numpy as np
import pandas as pd
import populations
import pytest

import pyro_isb as isb
from tests.support import QUICK, close

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 200}


def test_a_middle_time_has_one_bar_for_each_label_with_its_name_beside_it():
    first = pd.DataFrame([[0.2, 0.8]], ["stem"], ["b", "a"])
    second = pd.DataFrame([[0.7], [0.1], [0.2]], ["a", "rare", "b"], ["a"])
    ax = isb.plot.flows([first, second])
    bars = [bar for bar in ax.patches if abs(bar.get_center()[0] - 1) < 0.1]
    names = {
        text.get_text(): text.get_position()[1]
        for text in ax.texts
        if 1 < text.get_position()[0] < 2
    }
    assert len(bars) == len(names) == 3
    close(max(bars, key=lambda bar: bar.get_height()).get_center()[1], names["a"], 1e-9)


def test_arms_are_shown_where_and_when_they_differ():
    random, time, dose = np.random.default_rng(0), np.repeat([0, 1, 2], 200), np.tile([1, 3], 300)
    rows = {"time": time, "dose": dose, "scatter": random.normal(size=600)}
    rows["marker"] = random.normal(dose * (time == 1))
    arms = isb.fit(isb.Experiment.from_table(rows, condition="dose", num_steps=12), **SHORT)
    assert isb.plot.arms(arms)[0].get_ylabel() == "marker"
    assert len(isb.plot.arms(arms, dim=[1, 0])) == 4
    assert isb.plot.dose_response(arms).get_title() == "time = 1"


def test_paths_under_growth_show_the_population_by_its_fates():
    rows = populations.two_types(0, 2, 10.0)
    model = isb.BridgeModel.from_table(rows, growth="learn", label="type", num_steps=12)
    ax = isb.plot.paths(isb.fit(model, **SHORT | {"dynamics_steps": 100}))
    ends = pd.DataFrame(
        (point[0] > 5, tuple(dots.get_facecolor()[0, :3]))
        for dots in ax.collections
        for point in dots.get_offsets()
    )
    close(ends[0].mean(), (rows.type[300:] == "B").mean(), 0.08)
    assert len(ends.drop_duplicates()) == 2


@pytest.mark.parametrize("transform", ["log1p", "asinh:5"])
def test_ticks_keep_their_distance_and_counts_their_support(transform):
    counts = np.random.default_rng(0).negative_binomial(0.5, 0.01, (2, 200, 1)).astype(float)
    bridge = isb.fit(isb.BridgeModel(*counts, transform=transform, num_steps=8), **QUICK)
    ax = isb.plot.paths(bridge)
    places = ax.transLimits.transform(ax.transScale.transform([(0, y) for y in ax.get_yticks()]))
    assert len(places) >= 3
    assert np.diff(places[:, 1]).min() > 0.15
    assert transform != "log1p" or ax.get_ylim()[0] > -0.3
