"""Logs in which each tag has rows, a clock or a file of its own."""

import numpy as np
import pandas as pd
import pytest
from exports import LAYOUTS, Export, Sample, export, stamp

from ccast.logs import read_log

NAN = np.nan
LEVEL = {10 * t: t for t in range(8)}


def long(**tags):
    """Each tag is a dict from seconds to values."""
    rows = [(t, tag, value) for tag, readings in tags.items() for t, value in readings.items()]
    return pd.DataFrame(rows, columns=["time (s)", "tag", "value"])


def read(frame, **options):
    return read_log(frame, **{"outputs": "level", "inputs": "pump"} | options)


def test_an_input_counts_for_the_share_of_each_tick_that_it_held():
    log = read(long(level=LEVEL, pump={-500: 0, 12: 100, 41: 0, 44: 100, 45: 0}))
    assert log.u[:, 0] == pytest.approx([0, 0, 80, 100, 100, 20, 0, 0])
    assert (log.x[:, 0].tolist(), log.dt, log.time[-1]) == (list(range(8)), 10, 70)


def test_a_switch_that_answers_a_reading_acts_only_after_it():
    log = read(long(level=LEVEL, pump={-9: "off", 20.01: "on", 50.01: "off"}))
    assert log.u[:, 0] == pytest.approx([0, 0, 0, 1, 1, 1, 0, 0], abs=0.002)


def test_an_input_that_is_read_faster_than_the_output_is_averaged():
    log = read(long(level=LEVEL, pump={t: t % 2 for t in range(-10, 71)}))
    assert (log.dt, log.u[:, 0].tolist()) == (10, pytest.approx([0.5] * 8))


@pytest.mark.parametrize("dt", [None, 6])
def test_a_log_of_changes_gives_the_ticks_of_the_whole_table(tmp_path, dt):
    sample = Sample.of()
    ours, whole = LAYOUTS["home_automation"](sample).read(tmp_path, dt=dt), read(sample.frame, dt=dt)
    np.testing.assert_allclose([ours.x, ours.u], [whole.x, whole.u], atol=1e-4)


def test_an_input_holds_across_a_pause_and_follows_changes_while_the_output_is_silent():
    level = dict.fromkeys((0, 10, 20, 50, 60, 1000, 1010, 1020), 1)
    log = read(long(level=level, pump={-5: 1, 35: 3, 500: 7, 1015: 9}))
    assert (log.starts, log.u[:, 0].tolist()) == ((0, 7), [1, 1, 1, 1, 2, 3, 3, 7, 7, 8])
    assert np.isnan(log.x[:, 0]).nonzero()[0].tolist() == [3, 4]


def test_readings_from_before_an_inputs_first_value_are_left_out():
    log = read(long(level=LEVEL, pump={30: 5, 60: 6}))
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == ([3, 4, 5, 6, 7], [5, 5, 5, 6, 6])


def test_a_slower_output_a_signal_and_a_lost_sensor_keep_their_places():
    level = LEVEL | {20: "unavailable"}
    frame = long(level=level, lab={5: 1.5, 48: 2.5, 900: 9}, pump={0: 1}, mode={0: "fill", 33: "drain"})
    log = read(frame, outputs=["lab", "level"], signal="mode")
    np.testing.assert_equal(log.x.T, [[NAN, 1.5, NAN, NAN, NAN, 2.5, NAN, NAN], [0, 1, NAN, 3, 4, 5, 6, 7]])
    assert log.sig.tolist() == ["fill"] * 4 + ["drain"] * 4


def test_rows_in_any_order_and_exports_that_overlap_read_alike():
    frame = long(level=LEVEL, pump={0: 1, 30: 2})
    for source in frame.sample(frac=1, random_state=0), pd.concat([frame, frame]), [frame[:6], frame[2:]]:
        log = read(source, time=1)
        assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == (list(range(8)), [1, 1, 1, 2, 2, 2, 2, 2])


def test_a_clock_that_restarts_needs_the_run_column():
    frame = pd.concat(
        [long(level={t: x + lot for t, x in LEVEL.items()}, pump={0: lot}).assign(lot=lot) for lot in (1, 2)]
    )
    with pytest.raises(ValueError, match=r"two series of readings for the same time.*run column"):
        read(frame)
    log = read(frame, run="lot")
    assert (log.starts, log.u[:, 0].tolist()) == ((0, 8), [1] * 8 + [2] * 8)


def test_a_second_column_of_tags_is_named_after_a_comma():
    frame = pd.concat([long(level=LEVEL, pump={0: k}).assign(host=host) for k, host in enumerate(["east", "west"])])
    with pytest.raises(ValueError, match="as in --output 'level,east'"):
        read(frame.sort_values("time (s)"))
    assert read(frame, outputs="level,west", inputs="pump,west").u[0] == 1


def test_a_column_of_one_device_is_named_after_a_comma():
    frame = pd.concat([Sample.of().frame.assign(device=name, pump=k) for k, name in enumerate("AB")])
    with pytest.raises(ValueError, match="as in --output 'A,level'"):
        read(frame.sort_values("time", kind="stable"))
    log = read(frame, outputs="A,level", inputs="B,pump")
    assert (log.x[:, 0].tolist(), set(log.u[:, 0])) == (Sample.of().level, {1})


@pytest.mark.parametrize(
    ("layout", "column", "tags"),
    [("home_automation", "state", "entity_id"), ("influx", "_value", "_field"), ("historian", "Value", "TagName")],
)
def test_the_column_of_values_is_never_read_as_one_series(tmp_path, layout, column, tags):
    with pytest.raises(ValueError, match=f"one row per time and '{tags}'.*level.*name a tag"):
        LAYOUTS[layout](Sample.of()).read(tmp_path, outputs=column, inputs=None)


def test_tags_in_blocks_are_noticed_without_any_names(tmp_path):
    rows = [f"{tag},{stamp(t)},{t}" for tag in ("level", "pump") for t in range(9)]
    with pytest.raises(ValueError, match="mixes 'level', 'pump'"):
        export(*rows).read(tmp_path, outputs=3, inputs=None)


def test_modes_and_batches_are_not_taken_for_tags():
    frame = pd.DataFrame({"time": np.arange(24) % 12, "value": 1.0, "lot": np.repeat(["a", "b"], 12)})
    assert read_log(frame, outputs="value").starts == (0, 12)
    frame = pd.DataFrame({"time": np.arange(24), "level": 1.0, "mode": np.tile(np.repeat(["pump", "rest"], 6), 2)})
    with pytest.raises(ValueError, match="no column 'pump'"):
        read(frame)


def test_files_for_each_tag_that_are_read_as_runs_give_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="files cover the same time"):
        LAYOUTS["a_file_for_each_tag"](Sample.of()).read(tmp_path, outputs="value", inputs=None)


def test_an_input_whose_rows_stop_early_gives_a_warning():
    with pytest.warns(UserWarning, match="pump: its rows end long before"):
        read(long(level=dict.fromkeys(range(60), 1), pump=dict.fromkeys(range(9), 2)))


def test_the_same_time_in_two_zones_is_one_clock():
    frame = pd.DataFrame({"Local": map(stamp, range(9)), "level": range(9), "UTC": map(stamp, range(7200, 7209))})
    assert read(frame.assign(pump=range(9))).u[:, 0].tolist() == list(range(9))


def test_a_channel_with_a_slower_clock_may_end_higher_up(tmp_path):
    rows = [f"{t},{t}" + (f",{4 * t},{t}" if t < 3 else "") for t in range(12)]
    log = export("t,level,t,pump", *rows).read(tmp_path)
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == (list(range(12)), [0] * 4 + [1] * 4 + [2] * 4)


def test_a_run_that_lacks_a_column_is_not_joined_to_the_others(tmp_path):
    with pytest.raises(ValueError, match=r"b\.csv has no column 'pump'"):
        Export({"a.csv": "t,level,pump\n0,1,2\n1,2,3", "b.csv": "t,level\n2,1\n3,2"}).read(tmp_path)


@pytest.mark.parametrize(
    ("tags", "options", "cause"),
    [
        ({"pumps": {0: 1}}, {}, r"no column or tag 'pump' \(did you mean 'pumps'\?\).*are 'level', 'pumps'"),
        ({"a.pump": {0: 1}, "b.pump": {0: 1}}, {}, "could be any of the tags"),
        ({"pump": {900: 1}}, {}, "no time in common"),
        ({"pump": {0: "off", 5: "heat"}}, {}, "'heat' is neither on nor off"),
        ({"pump": {0: 1}}, {"time": "none"}, "only their times can match"),
        ({"pump": {0: 1}}, {"inputs": "LEVEL"}, "chosen twice"),
    ],
)
def test_a_doubtful_choice_of_tags_is_refused_with_its_cause(tags, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(long(level=LEVEL, **tags), **options)


def test_two_columns_that_could_hold_the_values_need_a_choice():
    frame = long(level=LEVEL, pump={0: 1}).rename(columns={"value": "mean"}).assign(max=99)
    with pytest.raises(ValueError, match="give --value"):
        read(frame)
    assert read(frame, value="mean").x[-1] == 7


def test_a_column_of_the_moments_of_maxima_is_not_a_clock():
    frame = pd.DataFrame({"Time": map(stamp, range(0, 90, 10)), "level": 1, "peak": 2})
    frame = frame.assign(peak_at=[stamp(10 * t - t % 4) for t in range(9)], pump=range(9), fan=0)
    assert read(frame).u[:, 0].tolist() == list(range(9))
