"""`exclude`, `where` and `periods`: what the user knows about a log."""

import numpy as np
import pandas as pd
import pytest

from ccast.logs import read_log
from sim.cli.log_options import _read

pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.arange(12)
DATES = pd.date_range("2024-03-01 23:56", periods=12, freq="min")
ZONED = DATES.tz_localize("America/Chicago")
UNIX = (DATES - pd.Timestamp(0)).total_seconds()
FRAME = pd.DataFrame({"x": ROWS, "u": 10 * ROWS})
TIMED = FRAME.assign(t=60 * ROWS).rename(columns={"t": "time (s)"})
WITHOUT_3_TO_5 = [[0, 1, 2], [6, 7, 8, 9, 10, 11]]


def read(source, **options):
    return read_log(source, **{"outputs": "x", "inputs": "u"} | options)


def runs(log):
    return [x[:, 0].tolist() for x in log.by_run()[0]]


@pytest.mark.parametrize(
    ("name", "times", "stretch"),
    [
        ("time (s)", 60 * ROWS, (180, 300)),
        ("time (h)", ROWS / 10, ("0.3", "0.5")),
        ("time (h)", ROWS / 10, (1080, 1800)),
        ("time", DATES, ("2024-03-01 23:59", "2024-03-02 00:01")),
        ("time", DATES, (DATES[3], DATES[5].to_datetime64())),
        ("time", DATES, (UNIX[3], UNIX[5])),
        ("time", DATES, ("180", 300)),
        ("time", DATES.strftime("%m/%d/%Y %I:%M %p"), ("03/01/2024 11:59 PM", "03/02/2024 00:01")),
        ("time", DATES.strftime("%d/%m/%Y %H:%M"), ("01/03/2024 23:59", "2024-03-02 00:01")),
        ("time", DATES.strftime("%H:%M:%S"), ("23:59", "00:01:00")),
        ("time (mm:ss)", [f"{row:02}:00" for row in ROWS], ("02:30", "05:30")),
        ("time", ZONED.astype(str), ("2024-03-01 23:59", "2024-03-02T06:01Z")),
        ("time", ZONED, ("2024-03-01 23:59", ZONED[5].tz_convert("Asia/Tokyo"))),
        ("time", ZONED.strftime("%d-%b-%y %H:%M %Z"), ("01-Mar-24 23:59 CST", "02-Mar-24 00:01")),
        ("time", 1000 * UNIX, (f"{1000 * UNIX[3]:.0f}", "2024-03-02 00:01")),
        ("row", ROWS, (3, 5)),
    ],
)
def test_an_excluded_stretch_parts_two_runs_however_its_times_are_written(name, times, stretch):
    log = read(FRAME.assign(**{name: times}), exclude=[stretch])
    assert (runs(log), log.u.tolist(), log.rows) == (WITHOUT_3_TO_5, (10 * log.x).tolist(), 12)
    assert "Left out 3 ticks in the excluded stretches." in log.notes


def test_stretches_may_be_open_and_the_newest_row_may_come_first():
    log = read(TIMED[::-1], exclude=[(None, 0), (240, 240), (600, None)])
    assert (runs(log), log.time.tolist()) == ([[1, 2, 3], [5, 6, 7, 8, 9]], [60, 120, 180, 300, 360, 420, 480, 540])


def test_after_summer_time_a_stretch_is_still_named_by_the_wall_clock():
    times = pd.date_range("2023-03-26 01:00", periods=12, freq="30min", tz="Europe/Paris").tz_localize(None)
    assert runs(read(FRAME.assign(time=times), exclude=[("2023-03-26 03:30", "2023-03-26 04:30")])) == WITHOUT_3_TO_5


@pytest.mark.parametrize(
    ("stretch", "doubt"), [((3, 5), "as seconds.*give them as text"), (("30", "50"), "No row lies in the excluded")]
)
def test_a_stretch_that_may_not_be_the_one_meant_gives_a_warning(stretch, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert len(read(FRAME.assign(minutes=ROWS), exclude=[stretch])) == 12


@pytest.mark.parametrize(
    ("cells", "condition"),
    [
        ((1.0, 0.0, 1.0), 1),
        (("ON", "OFF", "on"), True),
        ((True, False, True), "1"),
        (("1", "stopped", "1"), 1),
        (("Auto", "Shutdown", "Cascade"), {"auto", "CASCADE"}),
        ((20, 19.5, 80), (20, None)),
        ((20, 81, 80), [20, 80]),
    ],
)
@pytest.mark.parametrize("layout", ["every row", "changes only", "a file of its own"])
def test_rows_are_kept_by_a_value_or_a_range(cells, condition, layout):
    changes = pd.Series(cells, [0, 3, 6])
    source = {
        "every row": TIMED.assign(state=changes.reindex(ROWS, method="ffill")),
        "changes only": TIMED.assign(state=changes),
        "a file of its own": [TIMED, pd.DataFrame({"time (s)": 60 * changes.index, "state": changes})],
    }
    assert runs(read(source[layout], where={"state": condition})) == WITHOUT_3_TO_5


def test_a_condition_may_be_on_a_column_that_has_a_role_and_all_conditions_must_hold():
    log = read(TIMED, where={"u": (20, None), "x": (None, 9)}, exclude=[(300, 300), (420, 420)])
    assert (runs(log), log.dt) == ([[2, 3, 4], [8, 9]], 60)
    assert "Left out 1 tick alone between two cuts." in log.notes


def test_a_tick_goes_if_any_part_of_it_does():
    assert runs(read(TIMED, dt=120, exclude=[(300, 300)])) == [[0, 2, 4], [8, 10, 11]]
    trip = pd.DataFrame({"time (s)": [0, 265, 270], "running": [1, 0, 1]})
    assert runs(read([TIMED, trip], where={"running": 1})) == [[0, 1, 2, 3, 4], [6, 7, 8, 9, 10, 11]]
    polled = pd.DataFrame({"time (s)": [*TIMED["time (s)"], 245, 250], "running": [1] * 12 + [0, 1]})
    log = read([TIMED, polled.sort_values("time (s)")], where={"running": 1})
    assert runs(log) == [[0, 1, 2, 3], [5, 6, 7, 8, 9, 10, 11]]


def test_a_stretch_is_cut_from_tags_with_times_of_their_own():
    log = read([TIMED.drop(columns="u"), pd.DataFrame({"time (s)": [-9, 250], "u": [1, 2]})], exclude=[(170, 300)])
    assert (runs(log), log.u[:, 0].tolist()) == (WITHOUT_3_TO_5, [1] * 3 + [2] * 6)


def test_an_input_that_was_set_in_a_gap_holds_after_it_and_a_shift_does_not_cross_it():
    log = read(TIMED.assign(u=pd.Series({0: 1, 4: 2, 9: 3})), exclude=[(180, 300)])
    assert log.u[:, 0].tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert read(TIMED, exclude=[(180, 300)], shift=True).u[:, 0].tolist() == [0, 0, 10, 60, 60, 70, 80, 90, 100]


@pytest.mark.parametrize("order", [1, -1])
def test_angles_are_unwrapped_before_they_are_averaged(order):
    heading, wind = 300.0 + 80 * ROWS, 5.0 - 10 * ROWS
    frame = TIMED.assign(x=np.where(ROWS == 3, np.nan, heading % 360), u=wind % 360)[::order]
    log = read(frame, periods={"X": 360, 2: 360}, dt=120)
    assert log.x[:, 0].tolist() == heading[[0, 2, 4, 6, 8, 10, 11]].tolist()
    assert (log.u[:, 0].tolist(), log.periods) == ([5, -10, -30, -50, -70, -90, -105], {"x": 360, "u": 360})


def test_turns_in_a_gap_do_not_count():
    frame = TIMED.assign(x=[350, 355, 0, 90, 180, 270, 358, 2, 6, 10, 14, 18])
    log = read(frame, periods={"x": 360}, exclude=[(180, 300)])
    assert runs(log) == [[350, 355, 360], [358, 362, 366, 370, 374, 378]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exclude": (0, 60)}, "give a list of pairs"),
        ({"exclude": [(60, 0)]}, "ends before it starts"),
        ({"exclude": [("noon", None)]}, "cannot place 'noon'"),
        ({"exclude": [("23:59", None)]}, "cannot place '23:59'.*a date such as"),
        ({"exclude": [("01/03/2024", None)]}, "cannot place '01/03/2024'"),
        ({"exclude": [(60, None)]}, "no two ticks in a row are left"),
        ({"where": {"feed": 1}}, "no column 'feed'"),
        ({"where": {"u": (5, 1)}}, "the condition on 'u' is"),
        ({"where": {"u": (200, None)}}, "no row meets.*runs from 0 to 110"),
        ({"where": {"u": "auto"}}, "no row meets.*holds 0, 10, 20"),
        ({"periods": {"x": 0}}, "the period of 'x' is 0"),
        ({"periods": {"time": 360}}, "is not an output, input or disturbance"),
    ],
)
def test_a_wrong_choice_is_refused_with_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        read(FRAME.assign(time=DATES), **options)


def test_the_command_lines_spelling_gives_the_same_log(tmp_path):
    FRAME.assign(time=DATES, x=(358 + ROWS) % 360, mode=list("aaaabbbbcbbb")).to_csv(path := tmp_path / "log.csv")
    flags = {"exclude": ["..2024-03-01 23:56"], "where": ["mode=a", "mode=b", "u=..100"], "periods": ["x=360"]}
    assert runs(_read([path], ["x"], **flags)) == [list(range(359, 366)), [367, 368]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"exclude": ["10-20"]}, "give START..END"),
        ({"where": ["feed>=20"]}, "such as running=1 or feed=20..80"),
        ({"where": ["feed=low..9"]}, "'low' where a number belongs"),
        ({"where": ["feed=1..", "feed=..9"]}, "names 'feed' twice"),
        ({"periods": ["360"]}, "such as heading=360"),
    ],
)
def test_a_misspelled_flag_is_refused_with_its_form(flags, cause):
    with pytest.raises(ValueError, match=cause):
        _read([], ["x"], **flags)
