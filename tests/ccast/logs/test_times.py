"""From a log's own clock to even ticks and separate runs."""

import numpy as np
import pandas as pd
import pytest

from ccast.logs import read_log

NAN = np.nan


def read(times, name="Time", **options):
    """The output is the row's number, and the input ten times that."""
    rows = np.arange(len(times))
    return read_log(pd.DataFrame({name: times, "x": rows, "u": 10 * rows}), outputs="x", inputs="u", **options)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%Y年%m月%d日 %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_times_are_read_across_midnight_however_they_are_spelled(form):
    log = read(pd.date_range("2024-03-01 23:58:30", periods=8, freq="30s").strftime(form), name="when")
    assert (log.dt, log.starts, log.x[:, 0].tolist()) == (30, (0,), list(range(8)))


@pytest.mark.parametrize(
    ("name", "first", "step", "dt"),
    [
        ("Time (ms)", 0, 100, 0.1),
        ("time_min", 0, 0.5, 30),
        ("timestamp", 1.7e12, 250, 0.25),
        ("Date", 45_000, 1 / 1440, 60),
        ("T", 0, 2, 2),
    ],
)
def test_the_unit_of_a_numeric_time_comes_from_its_name_or_size(name, first, step, dt):
    assert read(first + step * np.arange(9), name=name).dt == dt


def test_a_temperature_called_t_is_not_taken_for_the_time():
    assert read([20, 21.5, 22.4, 22.9, 23.1, 23.2], name="T").dt is None


def test_a_date_column_and_a_clock_column_are_joined():
    frame = pd.DataFrame({"Date": ["2024-03-01"] * 2 + ["2024-03-02"], "Time": ["23:58", "23:59", "00:00"], "x": 1})
    log = read_log(frame, outputs="x")
    assert (log.dt, log.time[-1]) == (60, pd.Timestamp("2024-03-02").timestamp())


def test_summer_time_with_offsets_leaves_no_gap():
    times = pd.date_range("2024-03-31 01:40", periods=6, freq="10min", tz="Europe/Berlin").astype(str)
    assert (len(log := read(times)), log.dt) == (6, 600)


def test_dates_that_could_have_the_day_or_the_month_first_need_a_format():
    dates = ["01/02/2024", "02/03/2024", "03/04/2024", "04/05/2024"]
    with pytest.raises(ValueError, match="day or the month first"):
        read(dates)
    assert read(dates, date_format="%d/%m/%Y").time[0] == pd.Timestamp("2024-02-01").timestamp()


def test_jitter_and_a_slow_clock_add_no_ticks():
    times = 1.003 * np.arange(1000) + np.random.default_rng(0).uniform(-0.1, 0.1, 1000)
    log = read(times)
    assert (log.dt, log.x[:, 0].tolist()) == (1, list(range(1000)))


def test_a_gap_becomes_ticks_with_no_reading_and_the_input_held():
    log = read([0, 1, 2, 5, 6, 7])
    np.testing.assert_equal(log.x[:, 0], [0, 1, 2, NAN, NAN, 3, 4, 5])
    assert log.u[:, 0].tolist() == [0, 10, 20, 20, 20, 30, 40, 50]
    assert "Added 2 ticks where the log has no row, with the outputs missing." in log.notes


def test_a_repeated_time_keeps_the_last_reading_and_the_input_that_was_in_force():
    log = read([0, 1, 1, 2, 3, 4])
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist(), log.rows) == ([0, 2, 3, 4, 5], [0, 10, 30, 40, 50], 6)


def test_rows_that_come_faster_than_the_clock_counts_are_all_kept():
    log = read(np.arange(3, 103) // 10)
    assert (log.dt, log.x[:, 0].tolist()) == (0.1, list(range(100)))


def test_a_longer_tick_takes_the_last_reading_and_the_mean_input():
    log = read(np.arange(7), dt=3)
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == ([0, 3, 6], [0, 20, 50])


def test_resampling_never_moves_a_reading_to_an_earlier_tick():
    times = np.cumsum(np.random.default_rng(1).uniform(0.2, 3, 300))
    log = read(times)
    ticks = np.flatnonzero(~np.isnan(log.x[:, 0]))
    lateness = times[0] + ticks * log.dt - times[log.x[ticks, 0].astype(int)]
    assert lateness.min() >= -0.35 * log.dt and lateness.max() < log.dt
    assert any(note.startswith("Resampled") for note in log.notes)


@pytest.mark.parametrize("second", [0, 500])
def test_a_restart_or_a_long_pause_begins_a_run(second):
    log = read([*range(10), *range(second, second + 6)])
    assert (log.starts, len(log)) == ((0, 10), 16)
    assert [len(run) for run in log.by_run()[0]] == [10, 6]


def test_files_a_run_column_and_repeated_names_each_begin_a_run(tmp_path):
    frame = pd.DataFrame({"x": np.arange(8.0), "u": 1, "lot": list("aaabbbbb")})
    assert read_log([frame, frame[["u", "x"]]], outputs="x").starts == (0, 8)
    assert read_log(frame, outputs="x", run="lot").starts == (0, 3)
    (tmp_path / "joined.csv").write_text(2 * frame.to_csv(index=False))
    assert read_log(tmp_path / "joined.csv", outputs="x").starts == (0, 8)


def test_time_none_takes_the_rows_as_they_stand():
    log = read([0, 1, 1, 9, 2], time="none", dt=0.5)
    assert (len(log), log.dt, log.time) == (5, 0.5, None)


def test_a_signal_is_a_label_unless_it_takes_many_numbers():
    frame = pd.DataFrame(
        {"x": np.arange(40.0), "step": [4.0] * 20 + [5.0] * 20, "speed": np.arange(40) / 2, "tool": "A"}
    )
    assert read_log(frame, outputs="x", signal="step").sig[[0, -1]].tolist() == ["4", "5"]
    assert read_log(frame, outputs="x", signal=["step", "tool"]).sig[0] == "4 / A"
    np.testing.assert_equal(read_log(frame, outputs="x", signal="speed").sig, frame[["speed"]].to_numpy())
