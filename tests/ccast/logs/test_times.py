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
        "%Y-%m-%d %I:%M:%S %p",
        "%B %d, %Y %I:%M:%S %p",
        "%H:%M:%S CET",
        "%d/%m/%Y %H:%M:%S BRT",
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


@pytest.mark.parametrize("name", ["T", "T1", "t2"])
def test_a_temperature_called_t_is_not_taken_for_the_time(name):
    assert read([20, 21.5, 22.4, 22.9, 23.1, 23.2], name=name).dt is None


def test_a_date_column_and_a_clock_column_are_joined():
    frame = pd.DataFrame({"Date": ["2024-03-01"] * 2 + ["2024-03-02"], "Time": ["23:58", "23:59", "00:00"], "x": 1})
    log = read_log(frame, outputs="x")
    assert (log.dt, log.time[-1]) == (60, pd.Timestamp("2024-03-02").timestamp())


def test_summer_time_with_offsets_leaves_no_gap():
    times = pd.date_range("2024-03-31 01:40", periods=6, freq="10min", tz="Europe/Berlin").astype(str)
    assert (len(log := read(times)), log.dt) == (6, 600)


AUTUMN = pd.date_range("2021-11-07 00:20", periods=12, freq="20min", tz="America/Chicago")


@pytest.mark.parametrize(
    ("form", "given"),
    [
        ("%d-%b-%y %I:%M:%S %p %Z", False),
        ("%Y-%m-%d %H:%M %Z", False),
        ("%b %d, %Y %I:%M:%S %p GMT%z", False),
        ("%a %b %d %H:%M:%S %Z %Y", True),
        ("%Y%m%dT%H%M%S%z", True),
    ],
)
def test_a_zone_gives_the_true_moment_in_summer_and_in_winter(form, given):
    log = read(AUTUMN.strftime(form), date_format=form if given else None)
    assert log.time.tolist() == [moment.timestamp() for moment in AUTUMN]


def test_a_name_that_stays_the_same_when_the_clocks_go_back_merges_no_rows():
    assert read(AUTUMN.strftime("%Y-%m-%d %H:%M CDT")).time.tolist() == [moment.timestamp() for moment in AUTUMN]


def test_a_date_format_may_spell_the_zone_out():
    assert read(AUTUMN[:4].strftime("%d-%b-%y %H:%M %Z"), date_format="%d-%b-%y %H:%M CDT").dt == 1200


@pytest.mark.parametrize(("zone", "note"), [(None, "were taken as CDT/CST"), ("UTC", "Took CDT as UTC-5 and CST")])
@pytest.mark.filterwarnings("ignore:Some times carry no time zone")
def test_dates_with_a_zones_name_are_joined_with_those_of_the_same_place_or_of_utc(zone, note):
    level = pd.DataFrame({"time": AUTUMN.strftime("%d-%b-%y %I:%M:%S %p %Z"), "x": np.arange(12)})
    others = AUTUMN.tz_convert(zone) if zone else AUTUMN.tz_localize(None)
    log = read_log([level, pd.DataFrame({"time": others.astype(str), "u": np.arange(12)})], outputs="x", inputs="u")
    assert log.x[:, 0].tolist() == log.u[:, 0].tolist() == list(range(12))
    assert note in " ".join(log.notes)


@pytest.mark.parametrize(
    ("first", "dt"),
    [(1.7e9 + 5 * np.arange(9), 5), (1.7e12 + 250 * np.arange(9), 0.25), (1.7e9 + np.arange(9) % 2, None)],
)
def test_a_first_column_of_unix_times_is_the_time_whatever_its_name(first, dt):
    assert read(first, name="logged").dt == dt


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


@pytest.mark.parametrize(
    "steps",
    [
        [60] * 14 + [1, 59],  # an extra row just after a tick
        [1, 59],  # after every tick
        [60, 1, 59],
        [60] * 9 + [30, 30],
        [60] * 20 + [18, 18, 24],
        [60] * 9 + [1],  # the timer starts again at an event
    ],
)
def test_rows_for_events_change_neither_the_tick_nor_the_number_of_ticks(steps):
    times = np.cumsum([0, *steps * 8, 60])
    log = read(times, name="Time (s)")
    assert (log.dt, len(log)) == (60, 1 + round(times[-1] / 60))
    assert not np.isnan(log.x).any()


def test_a_step_that_ends_early_leaves_the_tick_alone():
    assert read(np.cumsum([30] * 9 + [24] + [30] * 12 + [21, 0] + [30] * 9), name="Time (s)").dt == 30


@pytest.mark.parametrize(("step", "resolution"), [(9.8, 1), (10.2, 1), (0.06, 1 / 64), (0.03, 1 / 64)])
def test_a_coarse_clock_gives_the_mean_step(step, resolution):
    assert read(np.arange(500) * step // resolution * resolution, name="Time (s)").dt == pytest.approx(step, rel=0.005)


def two_parts(counts):
    return [f"{count // 60:02}:{count % 60:02}" for count in counts]


def test_a_time_in_two_parts_that_starts_at_zero_names_both_readings():
    times = two_parts(range(0, 700, 5))
    with pytest.raises(ValueError, match=r"\(mm:ss\) or hours and minutes \(hh:mm\); give --time-unit"):
        read(times)
    assert [read(times, time_unit=unit).dt for unit in ("s", "min")] == [5, 300]
    assert [read(times, name=f"Time ({form})").dt for form in ("mm:ss", "hh:mm")] == [5, 300]
    assert read(times, date_format="%M:%S").dt == 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (two_parts(np.arange(3500, 3700, 5) % 3600), 5),
        (two_parts(np.arange(1400, 1500, 5) % 1440), 300),
        (two_parts(range(0, 1440, 15)), 900),
        (["59:50", "59:55", "1:00:00", "1:00:05"], 5),
    ],
)
def test_where_a_time_in_two_parts_goes_round_settles_it(times, dt):
    log = read(times)
    assert (log.dt, len(log), log.starts) == (dt, len(times), (0,))


@pytest.mark.parametrize(("counts", "dt"), [(range(480, 600), 60), (range(0, 1800, 10), 10)])
def test_a_likely_reading_of_a_time_in_two_parts_comes_with_a_warning(counts, dt):
    with pytest.warns(UserWarning, match="give --time-unit"):
        assert read(two_parts(counts)).dt == dt


@pytest.mark.parametrize(("first", "step", "unit", "dt"), [(300, 250, "ms", 0.25), (6e8, 10_000, "us", 0.01)])
def test_a_counter_with_no_unit_gives_a_warning_that_names_the_option(first, step, unit, dt):
    times = first + step * np.arange(20)
    with pytest.warns(UserWarning, match=r"in s \(assumed\).*--time-unit"):
        assert read(times, name="timestamp").dt == step
    assert read(times, name="timestamp", time_unit=unit).dt == dt


@pytest.mark.parametrize(("noon", "step"), [(45_091.5, 1 / 1440), (739_051.5, 1 / 1440), (133_312_176e9, 6e8)])
def test_day_numbers_and_file_times_are_dates(noon, step):
    log = read(noon + step * np.arange(9), name="Timestamp")
    assert (log.time[0], log.dt) == (pd.Timestamp("2023-06-14 12:00").timestamp(), 60)


def test_a_counter_in_another_unit_does_not_displace_coarse_dates():
    frame = pd.DataFrame({"Date": pd.date_range("2024-01-09", periods=80, freq="250ms").floor("s"), "x": 1.0})
    assert read_log(frame.assign(Time=250 * np.arange(80)), outputs="x").dt == 0.25


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [1, 15, 30, 60])
@pytest.mark.parametrize(
    ("zone", "start"),
    [("Europe/Paris", "2023-10-28"), ("America/Denver", "2022-11-05"), ("Europe/Paris", "2023-03-25")],
)
def test_a_change_of_summer_time_neither_merges_nor_adds_ticks(zone, start, minutes, order):
    times = pd.date_range(f"{start} 22:00", periods=480 // minutes, freq=f"{minutes}min", tz=zone).tz_localize(None)
    log = read(times.astype(str)[::order])
    assert (log.dt, log.starts, log.x[::order, 0].tolist()) == (60 * minutes, (0,), list(range(len(times))))


def test_a_change_of_summer_time_also_moves_a_tag_that_was_silent_then():
    times = pd.date_range("2023-10-29", periods=30, freq="15min", tz="Europe/Paris").tz_localize(None)
    level = pd.DataFrame({"time": times, "x": np.arange(30)})
    log = read_log([level, pd.DataFrame({"time": times[[0, 25]], "u": [0, 1]})], outputs="x", inputs="u")
    assert log.u[:, 0].tolist() == [0] * 25 + [1] * 5


def test_an_hours_gap_or_two_swapped_rows_on_another_night_are_not_summer_time():
    times = pd.date_range("2023-03-19", periods=12, freq="30min")
    assert len(read(times.delete([4, 5]))) == 12
    assert read(times[[0, 1, 2, 3, 5, 4, 6, 7]]).x[:, 0].tolist() == [0, 1, 2, 3, 5, 4, 6, 7]


def test_a_repeated_hour_that_was_sorted_gives_a_warning():
    times = pd.date_range("2023-10-29", periods=30, freq="15min", tz="Europe/Paris").tz_localize(None)
    with pytest.warns(UserWarning, match="The hour from 2023-10-29 02:00 came twice"):
        read(times.sort_values())
