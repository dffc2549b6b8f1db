"""One small log, saved in the ways that people, loggers and spreadsheets save it."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from exports import zipped
from hypothesis import given, settings
from hypothesis import strategies as st

from ccast.logs import limits, read_log, read_table

LEVEL = [1480.25, 1490.5, -3.75, 0.125, 1502.0, 998.5]
VALVE = [10, 10, 35, 35, 0, 100]
MODE = ["Rough cut"] * 3 + ["Finish"] * 3
FRAME = pd.DataFrame({"Time (s)": np.arange(6) * 2, "Level (°C)": LEVEL, "Valve": VALVE, "Mode": MODE})
CSV = FRAME.to_csv(index=False, lineterminator="\n")
NAMES, *ROWS = CSV.splitlines()
ROLES = {"outputs": "level", "inputs": "VALVE", "signal": " mode "}


def lines(*parts):
    return "\n".join(parts) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def workbook(**sheets):
    with pd.ExcelWriter(held := io.BytesIO()) as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False, startrow=2)
    return held.getvalue()


def assert_is_the_sample(log):
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist(), log.sig.tolist()) == (LEVEL, VALVE, MODE)
    assert (log.dt, log.rows, log.starts) == (2, 6, (0,))


SAVED_AS = {
    "plain": CSV,
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "shift_jis")},
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "no last newline": CSV.rstrip(),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, float_format="{:,}".format),
    "exponents": FRAME.to_csv(index=False, float_format="%.6E"),
    "typographic minus": CSV.replace("-", "−"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "index column": FRAME.to_csv(),
    "declared separator": "sep=;\n" + CSV.replace(",", ";"),
    "stray spaces": CSV.replace(",", " ,  "),
    "label case": CSV.replace("Finish", " FINISH", 1),
    "trailing commas": CSV.replace("\n", ",\n"),
    "rows end in semicolons": lines(NAMES, *(f"{row};" for row in ROWS)),
    "all lines end in semicolons": CSV.replace("\n", ";;\n"),
    "tabs, and rows end in commas": lines(NAMES, *ROWS).replace(",", "\t").replace("\n", ",\n"),
    "rows end in semicolons and a blank cell": lines(NAMES, *(f"{row};," for row in ROWS)),
    "rows end in tabs": CSV.replace("\n", "\t\n"),
    "indented names and units": lines(",Time,Level,Valve,Mode", ",s,°C,%,-", *ROWS),
    "names lined up with tabs": lines(NAMES.replace(",", ",,"), *ROWS).replace(",", "\t"),
    "indented names, saved by a spreadsheet": lines(f",,{NAMES}", *(f"{row},," for row in ROWS)),
    **{f"json {way}": FRAME.to_json(orient=way) for way in ("columns", "index", "split", "table", "records")},
    "json of some rows": FRAME.set_axis([3, 4, 9, 10, 11, 20]).to_json(indent=1),
    "json lists": json.dumps({"unit": "C", "results": [{"log": FRAME.to_dict("list")}]}),
    "json rows under names": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
    "zipped xlsx": zipped({"log.xlsx": workbook(data=FRAME)}),
    "title lines": lines("Line 3, shift report", "Rate,2", "", NAMES, *ROWS),
    "unit row": lines("Time,Level,Valve,Mode", "s,°C,%,", *ROWS),
    "footer": lines(NAMES, *ROWS, "", "Total,5469.6,190,", "Exported by the historian"),
    "blank and comment lines": lines(NAMES, *ROWS[:2], "", "# operator change", ",,,", *ROWS[2:]),
    "newest first": lines(NAMES, *ROWS[::-1]),
    "xlsx": workbook(notes=pd.DataFrame({"About": ["A step test"]}), data=FRAME),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_gives_the_same_log(saved, way):
    assert_is_the_sample(read_log(saved(SAVED_AS[way]), **ROLES))


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("Time (s)"), FRAME.convert_dtypes(), FRAME.astype(str)])
def test_a_dataframe_is_read_and_left_unchanged(frame):
    before = frame.copy()
    assert_is_the_sample(read_log(frame, **ROLES))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp932", "溶銑温度"), ("gbk", "热风温度"), ("cp949", "온도"), ("cp1251", "Температура")]
)
def test_the_wanted_name_settles_the_code_page(saved, encoding, name):
    log = read_log(saved(CSV.replace("Level (°C)", name).encode(encoding)), outputs=name)
    assert (log.outputs, log.x[:, 0].tolist()) == ((name,), LEVEL)


def test_without_names_columns_count_from_one(saved):
    path = saved(
        lines(
            "Column data (u1, y), sampled every 2 s", "", *(f"  {u}   {x}" for u, x in zip(VALVE, LEVEL, strict=True))
        )
    )
    log = read_log(path, outputs="2", inputs=1)
    assert (log.x[:, 0].tolist(), log.u[:, 0].tolist(), log.dt) == (LEVEL, VALVE, None)


def test_a_loggers_export_has_its_names_on_the_last_of_many_header_lines(saved):
    header = [
        "#BeginHeader,6",
        "タイトル,",
        "サンプリング周期,1s",
        "単位,,℃,℃",
        "レンジ,,100,100",
        "#EndHeader,日時(μs),CH1,CH2",
    ]
    rows = [f"2021/03/04 10:00:0{t},0,{20 + t},7.5" for t in range(8)]
    log = read_log(saved(lines(*header, *rows, "#BeginMark,3", "番号,1", "#EndMark").encode("cp932")), outputs="ch1")
    assert (log.x[:, 0].tolist(), log.dt) == (list(range(20, 28)), 1)
    assert "Left out 3 lines of footer, from line 15." in log.notes


@pytest.mark.parametrize("word", ["", "Bad", "I/O Timeout", "#N/A", "NaN", "inf", "---", "9.9E37", "-99999"])
def test_a_missing_reading_costs_only_its_own_cell_and_is_reported(saved, word):
    log = read_log(saved(CSV.replace("-3.75", word).replace(",0,Finish", ",Bad,")), **ROLES)
    np.testing.assert_equal(log.x[:, 0], [*LEVEL[:2], np.nan, *LEVEL[3:]])
    assert (log.u[:, 0].tolist(), log.sig.tolist()) == ([10, 10, 35, 35, 35, 100], MODE)
    assert any(note.startswith("Level") and "line 4" in note for note in log.notes)


def test_a_value_marked_bad_beside_it_is_missing(saved):
    log = read_log(saved(lines("a,a Quality,b", "20,Good,1", "0,Bad (comm),2", "21,Good,3")), outputs=["a", "b"])
    np.testing.assert_equal(log.x.T, [[20, np.nan, 21], [1, 2, 3]])


def test_columns_that_are_not_used_may_hold_anything():
    frame = FRAME.assign(blob=b"\xff", tags=[[1]] * 6)
    assert_is_the_sample(read_log(frame, outputs=np.int64(2), inputs=np.array([3]), signal="mode"))


def test_a_row_cut_short_is_missing_and_not_misaligned(saved):
    table = read_table(saved(lines("a,b,c", "1,2,3", "4,5,6", "8,9", "10,11,12", "13,14,15")))
    np.testing.assert_equal(table.numbers("b"), [2, 5, np.nan, 11, 14])
    assert "line 4" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (lines("level;", "1,5;", "2,25;", "3,5;"), {"level": [1.5, 2.25, 3.5]}),
        (lines("a,b", "1,5;", "2,25;", "3,5;"), {"a": [1, 2, 3], "b": [5, 25, 5]}),
        (lines("%Rig", "%a,b", "1,5;", "2,25;"), {"a": [1, 2], "b": [5, 25]}),
        (lines("%Load,b", "1,5", "2,25"), {"%Load": [1, 2], "b": [5, 25]}),
        (lines(",a,b,c", "0,5,1,", "1,25,2,"), {"1": [0, 1], "a": [5, 25], "b": [1, 2], "c": [np.nan] * 2}),
        (lines(",a,b,Note", "0,5,1", "1,25,2"), {"1": [0, 1], "a": [5, 25], "b": [1, 2], "Note": [np.nan] * 2}),
        (pd.DataFrame([[1, 5], [2, 25], [3, 5]]).to_json(), {"1": [1, 2, 3], "2": [5, 25, 5]}),
        ('{"TIC.PV": [1, 2], "TIC.OP": [5, null]}', {"TIC.PV": [1, 2], "TIC.OP": [5, np.nan]}),
    ],
)
def test_layouts_that_look_alike_each_keep_their_names_over_their_values(saved, content, columns):
    table = read_table(saved(content))
    np.testing.assert_equal({name: table.numbers(name) for name in table.names}, columns)


def test_one_of_several_files_in_an_archive_is_chosen_as_a_sheet_is(saved):
    archive = saved(zipped({"README": "A step test", "data/log.csv": CSV}))
    assert_is_the_sample(read_log(archive, **ROLES, sheet="log.csv"))


def test_a_point_that_may_mark_thousands_is_reported_and_can_be_overruled(saved):
    path = saved(lines("a;b", "1;1.720", "2;1.702", "3;1.707"))
    assert "if that marks thousands" in read_log(path, outputs="b").notes[1]
    assert read_log(path, outputs="b", decimal=",").x[:, 0].tolist() == [1720, 1702, 1707]


REFUSED = [
    ("", "no rows of numbers"),
    ("a,b\n", "no rows of numbers"),
    (lines("a;b", "1;1,720", "2;1,702"), "line 2, column 'b': '1,720' may hold a decimal mark or a mark for thousands"),
    (lines("a;b", "1;980", "2;1.020"), "line 3, column 'b': '1.020' may hold"),
    (lines("a,b", "1,5,2,25", "2,5,3,75", "3,5,4,5"), "line 2 has 4 cells under 2 names"),
    (lines("a,b", "1,1.5", "2,about 3", "3,2.5"), "line 3, column 'b': 'about 3' is not a number"),
    (lines("a,b", "1,5 bar", "2,70 psi", "3,6 bar"), "has a unit or mark that other cells lack"),
    (lines("a,b", "1,low", "2,high", "3,4"), "a column of labels is a signal"),
    (lines("a,b", "1,", "2,"), "column 'b' holds no number"),
    (lines("a,b,B ,b", "1,2,3,4", "2,3,4,5"), r"could be any of the columns \[2, 4\]"),
    (lines("a,b", "1,2", '2,"3', "3,4", "4,5"), "line 3: a quotation mark is opened and not closed"),
    (lines("a,b", "1,2", "2,3", "3,4", "4,5", "5,6", "6,7", "", "c,d", "7,8"), "line 9 starts a second table"),
    (lines("time,tag,b", *(f"{t // 2},{'PT'[t % 2]}I,{t}" for t in range(20))), "one row per time and 'tag'.*pivot"),
    (workbook(one=pd.DataFrame({"b": [1, 2]}), two=pd.DataFrame({"b": [3, 4]})), "give the sheet"),
    (lines('"a" "b"', '"1" 0.5 2', '"2" 1.5 3'), "no line holds a name for each column"),
    (zipped({"mimetype": "a spreadsheet", "content.xml": ""}), "not an xlsx workbook"),
    (zipped({"a.csv": CSV, "b.csv": CSV}), r"holds the files \['a.csv', 'b.csv'\]; name one with --sheet"),
    (zipped({"a.csv": CSV})[:-30], "damaged zip archive"),
    (FRAME.to_parquet()[:200], "damaged Parquet"),
    (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls workbook"),
    (bytes(range(256)) * 4, "not a text table"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(saved, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_log(saved(content), outputs="b")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outputs": "Valv"}, r"no column 'Valv' \(did you mean 'Valve'\?\).*3 'Valve', 4 'Mode'"),
        ({"outputs": 0}, "no column 0"),
        ({"signal": "step"}, "no column 'step'"),
        ({"inputs": 2}, "chosen twice"),
        ({"outputs": []}, "one output column"),
        ({"dt": 0}, "dt is 0"),
        ({"encoding": "ascii"}, "cannot be read as ascii"),
        ({"time_unit": "weeks"}, "choose one of ns"),
        ({"separator": ", "}, "give one character"),
    ],
)
def test_a_wrong_option_is_named(saved, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_log(saved(CSV), **ROLES | options)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="bytes and the limit is"):
        read_table(path)


def test_too_many_rows_columns_or_ticks_are_refused(saved):
    with pytest.raises(ValueError, match="rows and the limit is"):
        read_table(saved(b"1\n" * (limits.MAX_ROWS + 1)))
    with pytest.raises(ValueError, match="columns and the limit is"):
        read_table(saved(lines(*["1," * limits.MAX_COLUMNS + "1"] * 2)))
    with pytest.raises(ValueError, match="at ticks of 1e-07 s"):
        read_log(FRAME, outputs="level", dt=1e-7)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(-900, 900)] * 3), min_size=3, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    header=st.booleans(),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, header):
    frame, path = pd.DataFrame([(0.5,) * 3, *rows], columns=["a", "b", "c"]), tmp_path_factory.getbasetemp() / "any.txt"
    frame.to_csv(path, index=False, header=header, sep=marks[0], decimal=marks[1])
    np.testing.assert_array_equal(read_log(path, outputs=[1, 2, 3]).x, frame)
