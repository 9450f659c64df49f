import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.errors import FormatError
from pyro_isb.tables.sources import read_table
from tests.support import QUICK

HOUR = 1 / 24


def course(stamps, time="time", others=None, **options):
    columns = {"time": stamps} | (others or {})
    return read_table(pd.DataFrame(columns).assign(x=lambda t: 1.5 * t.index), time, **options)


def ordered(*labels):
    return pd.Categorical(labels, labels, ordered=True)


DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m-%d-%Y", "%Y-%j"),
    *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a %d/%m/%Y", "%A, %d %B %Y", "%d%b%Y", "%Y%m%d"),
]
CLOCKS = ["{} %H:%M:%S", "%H:%M:%S {}", "{}, %I:%M:%S %p", "{} %H:%M:%S.%f", "{}T%H:%M:%S"]
CLOCKS += ["{} %H.%M.%S", "{}_%H-%M-%S"]
ZONES = {"": 0, "Z": 0, "+05:30": 5.5, " -0800": -8, " GMT+0200": 2, " UTC-03:00": -3, " CEST": 2}


@settings(max_examples=300)
@given(
    st.sampled_from(DATES),
    st.sampled_from(CLOCKS),
    st.sampled_from(list(ZONES)),
    st.integers(0, 15_000),
    st.lists(st.integers(0, 86_400 * 400), min_size=2, max_size=6, unique=True),
)
def test_stamps_come_back_from_any_format_or_are_called_ambiguous(date, clock, zone, day, seconds):
    moments = pd.Timestamp("1990-01-01") + pd.to_timedelta(86_400 * day + np.array(seconds), "s")
    zone = zone if clock.startswith("{") and (zone, clock[-1]) != ("Z", "p") else ""
    stamps = [
        (m + pd.Timedelta(hours=ZONES[zone])).strftime(clock.format(date)) + zone for m in moments
    ]
    try:
        found = course(stamps)
    except FormatError as error:
        found = course(stamps, dayfirst="%m" not in date[:2]) if "ambiguous" in str(error) else None
    np.testing.assert_allclose(found.times * 86_400, seconds - np.min(seconds), atol=1e-3)
    assert pd.Timestamp(found.clock.origin) == moments.min().tz_localize("UTC")


@pytest.mark.parametrize(
    ("stamps", "options", "times"),
    [
        (["Thu 01/02/2024", "Fri 02/02/2024", "Tue 13/02/2024"], {"dayfirst": True}, [0, 1, 12]),
        (["Thu 01/02/2024", "Sat 03/02/2024"], {}, [0, 2]),
        (["-1 days +12:00:00", "0 days 00:00:00", "2 days 06:00:00.000000"], {}, [-0.5, 0, 2.25]),
        (["2024-01-13 0600", "2024-01-14 1800"], {}, [0, 1.5]),
        (["13 Jan 2024 06", "14 Jan 2024 18"], {}, [0, 1.5]),
        (["13/01/2024 6h00", "14/01/2024 18h00"], {}, [0, 1.5]),
        (["13.1.2024 6.00", "14.1.2024 18.00"], {}, [0, 1.5]),
        (["2024年1月13日 6:00", "2024年1月14日 18:00"], {}, [0, 1.5]),
        ([20241231060000, 20250101180000], {}, [0, 1.5]),
        (["2024-01-01 00:00 Etc/GMT-2", "2024-01-01 00:00 Etc/GMT+2"], {}, [0, 4 * HOUR]),
        (["12hpi", "1dpi", "3dpi"], {}, [0.5, 1, 3]),
        (["01JAN2024:10:00", "02JAN2024:22:00"], {"time_format": "%d%b%Y:%H:%M"}, [0, 1.5]),
        (["10:00 01/02/2024", "10:00 02/02/2024", "10:00 13/02/2024"], {}, [0, 1, 12]),
        (
            ["2024-01-01 00:00", "Mon Jan 01 2024 03:00:00 GMT+0200 (Eastern European)"],
            {},
            [0, HOUR],
        ),
        (
            ["2024-01-01 00:00 UTC", "2024-01-01 00:00 PST", "2024-01-01 00:00 EST"],
            {},
            [0, 8 * HOUR, 5 * HOUR],
        ),
        (["2024-07-01 02:00 Europe/Berlin", "2024-07-02 00:00Z"], {}, [0, 1]),
        (["2024-01-01 02:00+02:00", "2024-01-02 00:00"], {}, [0, 1]),
        (["Nov-23", "Dec-23", "Jan-24"], {}, [0, 30, 61]),
        (["11/2023", "2023-12", "January 2024"], {}, [0, 30, 61]),
        (["31 Dec 2024 10:00:00.250", "1 Jan 2025 10:00:00.250"], {}, [0, 1]),
        (["20240101T000000Z", "20240102T120000Z"], {}, [0, 1.5]),
        ([2020061, 2020361, 2021005], {}, [0, 300, 310]),
        (["24-03-01", "24-03-05"], {"time_format": "%y-%m-%d"}, [0, 4]),
        (["d-10", "d-1", "d0", "d1", "d7"], {}, [-10, -1, 0, 1, 7]),
        (["Day\u22122", "Day+2"], {}, [-2, 2]),
        (["day-0", "day-3"], {}, [0, 3]),
        (["-0:30", "1:00 PM"], {}, [-0.5, 13]),
        (["E6.5", "E8.5", "mixed"], {"time_values": {"mixed": np.nan}}, [6.5, 8.5]),
        (["0", "2.5", "iPSC"], {"time_values": {"iPSC": 20}}, [0, 2.5, 20]),
        ([0.0, 1.0], {"time_values": {0: 0, 1: 3}}, [0, 3]),
        (ordered("E18.5", "P0", "P7"), {}, [0, 1, 2]),
        (ordered("naive", "primed", "stage 3"), {}, [0, 1, 2]),
        (ordered("D10", "D2"), {}, [10, 2]),
        (np.float32([0.1, 8.9]), {}, [0.1, 8.9]),
        (pd.Categorical(np.float32([0.1, 8.9])), {}, [0.1, 8.9]),
    ],
)
def test_each_spelling_gives_its_times(stamps, options, times):
    assert course(stamps, **options).times.tolist() == pytest.approx(times, rel=1e-12)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (ordered("E6.5", "E7.5", "E8.5", "mixed"), "'mixed'.*`time_values`"),
        (["14:13.0", "42:31.0"], "spreadsheet has lost the dates"),
        (["2024-01-01 10:00 IST", "2024-01-02 10:00 IST"], "'IST'.*ambiguous"),
        (["2024-10-27 02:30 Europe/Berlin", "2024-11-01"], "clocks change"),
        (["24-03-01", "24-03-02", "24-03-09"], "year first.*`time_format`"),
        (["2024-01-13 10-30", "2024-01-14 10-45"], "`time_format`"),
        (["Mar-01", "Mar-15"], "a day or a year"),
        (["Mon 13/02/2024", "Wed 14/02/2024"], "Row 0.*weekday"),
        (["2024-02-28", "2024-02-30"], "Row 1.*not a date"),
    ],
)
def test_doubtful_times_are_refused_with_the_cause(stamps, message):
    with pytest.raises(FormatError, match=message):
        course(stamps)


@pytest.mark.parametrize(
    ("stamps", "words"),
    [
        (["Tue 13/02/2024 10:00", "Wed 14/02/2024 9:00"], "'%a %d/%m/%Y %H:%M' (day first)"),
        (["13JAN2024:10:00", "14JAN2024:09:00"], "'%d%b%Y:%H:%M'"),
        (["2024-01-13_10-00-00", "2024-01-14_09-00-00"], "'%Y-%m-%d_%H-%M-%S'"),
        (["24h", "1d", "2d"], "['24h', '1d'] share the time 1"),
        (["day-1", "day-2"], "not taken as a minus"),
        (["2024-01-01 02:00+02:00", "2024-01-02 00:00"], "count as UTC"),
    ],
)
def test_the_note_states_the_choice(stamps, words):
    assert words in " ".join(course(stamps).notes)


@pytest.mark.parametrize(
    ("time", "others"),
    [
        ("time", {"Date": ["2020-03-01", "2020-03-01", "2020-03-31"]}),
        ("time", {"Date": ["01.03.2020", "01.03.2020", "31.03.2020"]}),
        ("time", {"Date": pd.to_datetime(["2020-03-01", "2020-03-01", "2020-03-31"])}),
        ("time", {"date": [20200301, 20200301, 20200331]}),
        (["year", "month", "day", "time"], {"year": 2020, "month": 3, "day": [1, 1, 31]}),
        (["year", "yday", "time"], {"year": 2020, "yday": [61, 61, 91]}),
    ],
)
def test_a_date_and_a_clock_in_separate_columns_are_joined(time, others):
    found = course(["06:00:00", "18:00:00", "06:00:00"], time, others)
    assert (found.times.tolist(), list(found.values)) == ([0, 0.5, 30], ["x"])
    assert found.clock.origin == "2020-03-01T06:00:00+00:00"


def test_the_last_of_float32_times_can_be_sampled():
    table = pd.DataFrame({"time": np.float32([0, 8.9] * 20), "x": np.linspace(0, 1, 40)})
    bridge = isb.fit(isb.BridgeModel.from_table(table, num_steps=5), **QUICK)
    assert bridge.sample(3, times=[8.9]).shape == (1, 3, 1)
