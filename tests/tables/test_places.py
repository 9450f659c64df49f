import numpy as np
import pandas as pd
import pytest
import torch

import pyro_isb as isb
from pyro_isb.errors import FormatError
from pyro_isb.tables.sources import read_table
from tests.support import QUICK, close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def flock(longitudes, latitude=-45.0, names=("lon", "lat"), rows=60):
    """Round clouds, half a degree north in spread, at the times 0, 1, ..."""
    random = np.random.default_rng(0)
    east = np.repeat(longitudes, rows)
    east = east + random.normal(0, 0.5 / np.cos(np.radians(latitude)), len(east))
    north = random.normal(latitude, 0.5, len(east))
    times = np.repeat(np.arange(len(longitudes)), rows)
    return pd.DataFrame({"time": times, names[0]: (east + 180) % 360 - 180, names[1]: north})


def off(longitudes, goal):
    return (torch.as_tensor(longitudes) - goal + 180) % 360 - 180


@pytest.fixture(scope="module")
def crossing():
    model = isb.BridgeModel.from_table(flock([170, 180, 190]), num_steps=20, dynamics="brownian")
    return isb.fit(model, **QUICK | {"warm_start_steps": 100})


@pytest.mark.parametrize(
    "names",
    [
        *(("location-long", "location-lat"), ("location.long", "location.lat")),
        *(("Longitude_E", "Latitude_N"), ("lon_wgs84", "lat_wgs84")),
        *(("location_long", "location_lat"), ("coords.x1", "coords.x2"), ("coords_x", "coords_y")),
        *(("lon", "lat"), ("Longitude (deg)", "Latitude (deg)")),
    ],
)
def test_the_location_alone_is_the_state(names):
    table = flock([10, 12], names=names).assign(checksum=np.arange(120) * 1e7 + 0.5, heading=1.5)
    course = read_table(table)
    assert (tuple(course.values), course.places.east) == (names, 0)


def test_other_numbers_beside_a_plain_location_stay_coordinates():
    table = flock([170, 180, 190]).assign(speed=np.linspace(0, 1, 180))
    table.insert(0, "depth", np.random.default_rng(1).normal(300, 50, 180))
    with pytest.warns(UserWarning, match="'speed' .a tag's reading.*'depth'. are coordinates too"):
        model = isb.BridgeModel.from_table(table, num_steps=10, dynamics="brownian")
    assert model.state_names == ("depth", "lon", "lat")
    assert "gps_altitude" in read_table(table.rename(columns={"depth": "gps_altitude"})).values
    middle = isb.fit(model, **QUICK).sample(500, times=[1], seed=0)[0]
    close(middle[:, 0].mean(), 300, 20)
    close(off(middle[:, 1], 180).mean(), 0, 0.5)


@pytest.mark.parametrize("point", ["POINT ({} {})", "c({}, {})"])
def test_the_geometry_of_move2_is_a_location(point):
    table = flock([10, 12])
    shapes = [point.format(*row) for row in table[["lon", "lat"]].to_numpy()]
    course = read_table(table[["time"]].assign(geometry=shapes, speed=np.linspace(0, 1, 120)))
    np.testing.assert_array_equal(course.values, table[["lon", "lat"]])


def test_paths_cross_the_date_line_and_come_back_in_the_users_range(crossing, tmp_path):
    crossing.save(tmp_path / "bridge")
    for bridge in (crossing, isb.load(tmp_path / "bridge")):
        paths = bridge.sample(300, times=[0.5, 1, 2], seed=0)[..., 0]
        assert paths.abs().max() <= 180
        close(off(paths, torch.tensor([[175], [180], [-170]])).mean(1), 0, 0.3)
    assert crossing.unwrapped().sample(50, seed=0)[..., 0].diff(dim=0).abs().max() < 3
    assert crossing.summary(num_samples=400).warnings == []


def test_longitudes_go_in_as_the_user_writes_them(crossing):
    start = torch.tensor([[-179.5, -45.0]])
    moved = crossing.sample(100, start=start, start_time=1, times=[2], seed=0)
    close(off(moved[0, :, 0], -169.5).mean(), 0, 0.7)
    close(crossing.drift(start, 1.0), crossing.drift(start + torch.tensor([360, 0]), 1.0), 1e-3)
    close(crossing.forecast(200, times=[2.1], seed=0)[0, :, 0].mean(), -170, 0.5)
    close(crossing.states_of(isb.Observations([1.0], start)), start, 0.3)
    labelled = {"states": [[-171.0, -45], [-169.0, -45]], "labels": ["west", "east"]}
    assert crossing.fates([[-179.0, -45]], 1, **labelled).east[0] > 0.8


def test_plots_have_no_seam(crossing):
    ax = isb.plot.paths(crossing)
    assert np.ptp(ax.get_xlim()) < 40
    assert ax.xaxis.get_major_formatter()(190, 0) == "-170"


def test_bins_hold_circular_means_and_a_flock_may_circle_the_globe():
    course = read_table(flock(np.arange(0, 721, 90)))
    close(course.seamless.groupby(course.times).lon.mean().to_numpy(), np.arange(0, 721, 90), 0.4)
    assert "-89." in course.describe() or "-90." in course.describe()
    flat = read_table(flock([170, 190]), places=False)
    assert flat.seamless.lon.min() < 0


def test_two_groups_that_part_are_not_sent_round_the_back():
    table = pd.concat([flock([80, 100]), flock([-80, -100])], ignore_index=True)
    np.testing.assert_array_equal(read_table(table).seamless, table[["lon", "lat"]])


def test_a_degree_east_counts_as_its_true_length():
    model = isb.BridgeModel.from_table(flock([0, 5], latitude=70, rows=400))
    close(model.spread, [0.5 / np.cos(np.radians(70)), 0.5], 0.06)
    close(model.diffusion[1] / model.diffusion[0], np.cos(np.radians(70)), 0.01)


@pytest.mark.parametrize(
    "flags",
    [
        {"visible": ["false", "TRUE"]},
        {"visible": [False, True]},
        {"algorithm.marked.outlier": ["true", ""]},
    ],
)
def test_flagged_rows_are_dropped_with_a_note(flags):
    table = flock([10, 12], names=("location-long", "location-lat"))
    table = table.assign(**{name: [bad] + [good] * 119 for name, (bad, good) in flags.items()})
    table.loc[0, "location-lat"] = 0.0
    course = read_table(table)
    assert (len(course.times), course.values.iloc[:, 1].max() < -40) == (119, True)
    assert "Dropped 1 rows that are flagged" in course.notes[0]


def test_numbers_that_are_not_degrees_are_flat_or_refused():
    table = flock([10, 12])
    assert read_table(table.assign(lon=1000 * table.lon)).places is None
    table.loc[5, "lat"] = 999
    with pytest.raises(FormatError, match="Row 5.*not a place"):
        read_table(table)


@pytest.mark.parametrize(
    ("names", "more"),
    [
        (("location-long", "location-lat"), []),
        (("location.long", "location.lat"), ["heading"]),
        (("lon", "lat"), ["heading"]),
    ],
)
def test_a_checkpoint_of_the_table_as_format_1_read_it_resumes(names, more, tmp_path):
    table = flock([10, 11, 12], names=names).assign(heading=np.linspace(0, 90, 180))
    plain = table[["time", *names, *more]]
    table["visible"] = ["false"] + ["true"] * 179
    table["individual-local-identifier"] = [f"bird {k % 60}" for k in range(180)]
    options = QUICK | {"checkpoint": tmp_path / "checkpoint", "resume": True}
    columns = {"columns": [*names, *more], "places": False}
    first = isb.fit(isb.BridgeModel.from_table(plain, num_steps=8, **columns), **options)
    with pytest.warns(UserWarning, match="goes on in that way"):
        second = isb.fit(isb.BridgeModel.from_table(table, num_steps=8), **options)
    assert torch.equal(first.sample(9, seed=0), second.sample(9, seed=0))
