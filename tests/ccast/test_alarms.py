import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ccast.alarms import alarm_series

TIMES = ["2022/04/04 00:00", "2022/04/01 23:59", "2022/04/01 08:30"]
LEVELS = ["ERROR", " halt", "comment"]


@pytest.mark.parametrize(("empty", "gap"), [("missing", np.nan), ("zero", 0), ("previous", 1.5)])
def test_daily_means_and_the_rule_for_empty_days(empty, gap):
    series = alarm_series(TIMES, LEVELS, empty=empty)
    assert_array_equal(series.time, np.arange("2022-04-01", "2022-04-05", dtype="datetime64[D]"))
    assert_array_equal(series.severity, [1.5, gap, gap, 3])
    assert_array_equal(series.count, [2, 0, 0, 1])


def test_equals_pandas_resampling():
    rng = np.random.default_rng(0)
    log = pd.Series(rng.integers(1, 4, 200), pd.Timestamp("2022-04-01 17:00") + pd.to_timedelta(rng.random(200), "W"))
    series, expected = alarm_series(log.index, log, every="2h"), log.resample("2h").mean()
    assert_allclose(series.severity, expected)
    assert_array_equal(series.time, expected.index)


def test_days_are_local_across_a_change_of_clocks():
    times = pd.to_datetime(["2022-03-26 23:30", "2022-03-27 23:30", "2022-03-28 00:30"]).tz_localize("Europe/Berlin")
    assert_array_equal(alarm_series(times, [1, 2, 3]).severity, [1, 2, 3])


def test_numeric_times_and_own_scores():
    series = alarm_series([0.3, 0.35, 0.5], ["1", "trip", 1], every=0.1, scores={1: 10, "Trip": 50})
    assert_allclose(series.time, [0.3, 0.4, 0.5])
    assert_array_equal(series.severity, [30, np.nan, 10])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"levels": ["halt"]}, "one of each per alarm"),
        ({"times": [], "levels": []}, "one of each per alarm"),
        ({"levels": ["halt", "warning", "error"]}, r"levels\[1\] is 'warning'"),
        ({"levels": [1, np.nan, 2]}, r"levels\[1\]"),
        ({"levels": [1, 2, 9], "scores": {1: 1, 2: 5}}, r"levels\[2\]"),
        ({"times": [*TIMES[:2], "04/01/2022"]}, r"times\[2\] is '04/01/2022'"),
        ({"times": [1, 2, 3]}, "in their unit"),
        ({"times": [1, np.nan, 3], "every": 1}, r"times\[1\] is missing"),
        ({"times": [0, 1.6e9, 1.7e9], "every": 1}, "wrong time"),
        ({"every": 1}, "a duration"),
        ({"every": "soon"}, "a duration"),
        ({"empty": "skip"}, "missing, zero, previous"),
    ],
)
def test_errors_name_their_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        alarm_series(**{"times": TIMES, "levels": LEVELS} | change)
