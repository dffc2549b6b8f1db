"""Logs in the layouts of loggers, historians, scopes and programs."""

import gzip
import io
import json
import sys

import h5py
import numpy as np
import openpyxl
import pytest
from exports import LAYOUTS, Export, Sample, export, labview, mat, mat_hdf5, zipped
from hypothesis import given, settings
from hypothesis import strategies as st

from ccast.logs import limits, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_is(log, sample):
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == (sample.level, sample.pump)
    assert (log.dt, log.starts) == (pytest.approx(sample.dt), (0,))


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, hold = draw(st.integers(12, 60)), draw(st.integers(1, 9))
    level = rng.normal(0, draw(st.sampled_from([1, 300])), rows).round(2)
    pump = rng.integers(0, 400, rows).repeat(hold)[:rows] / 4
    return Sample(level.tolist(), pump.tolist(), draw(st.sampled_from([0.01, 0.25, 1.0, 5.0, 60.0, 900.0])))


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(sample=samples())
def test_any_log_comes_back_with_its_values_and_tick(tmp_path_factory, layout, sample):
    assert_is(LAYOUTS[layout](sample).read(tmp_path_factory.getbasetemp(), shift=False), sample)


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ("scope", ("level time", "level", "pump time", "pump")),
        ("four_header_lines", ("TIMESTAMP", "RECORD", "level", "pump", "Batt_Min")),
        ("labelled_lines", ("time", "value", "pump time", "pump")),
        ("plotter", ("level", "pump")),
        ("monitor", ("time", "Level", "Pump")),
        ("json_lines", ("time", "tank.level", "pump")),
    ],
)
def test_the_columns_have_the_files_own_names_and_no_row_is_added(tmp_path, layout, names):
    table = read_table(LAYOUTS[layout](Sample.of()).save(tmp_path)[0])
    assert (table.names, len(table)) == (names, 40)


@pytest.mark.parametrize(("layout", "line"), [("scope", 4), ("four_header_lines", 2), ("labview", 12)])
def test_a_given_header_line_may_have_more_header_below_it(tmp_path, layout, line):
    log = LAYOUTS[layout](Sample.of()).read(tmp_path, header_line=line)
    assert_is(log, Sample.of())
    assert log.rows == 40


def test_segments_without_times_are_runs_and_their_settings_are_not_rows(tmp_path):
    log = labview(Sample.of(), times="No", segment=20).read(tmp_path)
    assert (log.x[:, 0].tolist(), log.starts, log.dt) == (Sample.of().level, (0, 20), 2)


def test_short_rows_that_begin_far_down_are_padded_too(tmp_path):
    rows = [f"{t},{t % 7}" + ",5" * (t < 1100) for t in range(1150)]
    assert export("t,level,pump", *rows).read(tmp_path).x[:, 0].tolist() == [t % 7 for t in range(1150)]


def test_a_printers_pairs_keep_their_targets_and_words(tmp_path):
    lines = [f"ok T:{200 + t}.5 /210.0 B:60.0 /60.0 @:{t} state=HEAT" for t in range(6)]
    log = export(*lines).read(tmp_path, outputs="B", inputs=["@", "B target"], signal="state")
    assert (log.u[-1].tolist(), log.sig[0], log.dt) == ([5, 60], "HEAT", None)


def test_a_table_with_pairs_in_a_column_stays_a_table(tmp_path):
    path = export("time,level,note", *(f"{t},{t / 2},code={t}" for t in range(9))).save(tmp_path)[0]
    assert read_table(path).names == ("time", "level", "note")


def test_json_numbers_never_mark_thousands(tmp_path):
    log = export('{"level": 980, "pump": true}', '{"level": 1.125, "pump": false}').read(tmp_path)
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist()) == ([980, 1.125], [1, 0])


def formulas(*row):
    """A workbook as a program writes it: `row` has {} for the line's number."""
    book = openpyxl.Workbook()
    for cells in [["time", "level", "pump"], *([cell.format(line) for cell in row] for line in range(2, 9))]:
        book.active.append(cells)
    book.save(held := io.BytesIO())
    return held.getvalue()


def test_a_formula_with_no_value_does_no_harm_in_a_column_that_is_not_used(tmp_path):
    log = Export({"log.xlsx": formulas("{}", "{}", "=B{}")}).read(tmp_path, inputs=None)
    assert log.x[:, 0].tolist() == list(range(2, 9))


TWO_LISTS = json.dumps({"first": [{"level": 1, "pump": 2}] * 3, "second": [{"level": 3, "pump": 4}] * 2})


def test_of_several_lists_in_json_one_is_chosen_by_its_key(tmp_path):
    log = export(TWO_LISTS).read(tmp_path, outputs="second.level", inputs="second.pump")
    assert (log.x.tolist(), log.u.tolist()) == ([[3], [3]], [[4], [4]])


def test_a_mat_file_of_version_7_3_gives_the_columns_of_version_7(tmp_path):
    matrix, vector = np.arange(12.0).reshape(6, 2), np.arange(6.0) ** 2
    content = mat_hdf5({"run": {"data": matrix, "Ts": 0.5, "note": "a test"}, "parts": (vector, -vector)})
    table = read_table(Export({"log.mat": content}).save(tmp_path)[0])
    columns = {"parts 1": vector, "parts 2": -vector, "run.data 1": matrix[:, 0], "run.data 2": matrix[:, 1]}
    np.testing.assert_equal({name: table.numbers(name) for name in table.names}, columns)
    assert Export({"log.mat": content}).read(tmp_path, outputs="data 1", inputs=None).dt == 0.5


def test_a_mat_file_of_version_7_3_reads_no_other_file(tmp_path):
    (tmp_path / "other.bin").write_bytes(np.ones(9).tobytes())
    with h5py.File(held := io.BytesIO(mat_hdf5({"level": np.ones(9)})), "r+") as file:
        outside = file.create_dataset("pump", (1, 9), "f8", external=[(str(tmp_path / "other.bin"), 0, 72)])
        outside.attrs["MATLAB_class"] = np.bytes_("double")
    assert read_table(Export({"log.mat": held.getvalue()}).save(tmp_path)[0]).names == ("level",)


def test_without_h5py_version_7_3_names_the_extra(tmp_path, monkeypatch):
    saved = Export({"log.mat": mat_hdf5({"level": np.ones(9)})})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"version 7\.3, which needs h5py.*\[mat\].*'-v7'"):
        saved.read(tmp_path)


VECTORS = mat({"level": np.ones(9), "pump": np.ones(9)})
TWO_RATES = labview(Sample.of(), "No").files["log.lvm"].replace("\t2.000000", "\t0.5", 1)
REFUSED = {
    "line 2, column 'level' has a formula with no stored value": formulas("{}", "=A{}*2", "1"),
    "line 2, column 'time' has a formula with no stored value": formulas("=C{}", "{}", "1"),
    "line 2 has a formula with no stored value": formulas("=1", "=A{}", "=B{}"),
    "the sample time is 0.5 s for 'level' in log and 2 s for 'pump'": TWO_RATES,
    "is packed, and damaged or cut short": gzip.compress(b"level,pump\n1,2\n")[:-9],
    "line 1 is not valid JSON": '{"level": 1, "pump": }\n' * 5,
    "is JSON, but holds no list of samples": '{\n"level": 1,\n"pump": 3\n}',
    "is not valid JSON": '{"samples": [{"level": 1, "pump": 3}, {"level": 2, "pump": 3}',
    "'pump' has 2 samples and the other columns 3": '{"level": [1, 2, 3], "pump": [3, 4]}',
    "'level' could be any of .'first.level', 'second.level'.": TWO_LISTS,
    "damaged MAT-file .Unable": mat_hdf5({"level": np.ones(9)})[:-50],
    "damaged MAT-file .it ends inside": VECTORS[:-20],
    "damaged MAT-file .an element of type 14": VECTORS.replace(b"\x09\0\0\0\x48", b"\x0e\0\0\0\x48"),
    "'pump' has 5 samples and the other columns 9": mat({"level": np.ones(9), "pump": np.ones(5)}),
    "no vector or matrix of real numbers, only level": mat({"level": 1j * np.ones(9)}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(ValueError, match=cause):
        Export({"log": REFUSED[cause]}).read(tmp_path)


LARGE = {
    "gzip": gzip.compress(b"1\n" * 9000),
    "zip": zipped({"log.csv": "1\n" * 9000}),
    "mat": mat({"a": np.ones(2000)}, do_compression=True),
    "mat 7.3": mat_hdf5({"a": np.ones(2000)}),
}


@pytest.mark.parametrize("kind", LARGE)
def test_the_size_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match=r"unpacked, has .* bytes and the limit is 10,000"):
        Export({"log": LARGE[kind]}).read(tmp_path)
