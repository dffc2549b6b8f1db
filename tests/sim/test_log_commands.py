"""`ccast forecast` and `ccast fit`, run as a user runs them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plant_logs import controller_log, step_test

ROLES = "log.csv --output x --input u"


@pytest.fixture
def ccast(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    step_test().assign(mode="run").to_csv("log.csv", index=False)
    return command


def test_forecast_prints_only_json_which_agrees_with_its_file(ccast):
    fields = json.loads(ccast(f"forecast {ROLES} --signal mode --horizon 5 --train 0.3 --json").out)
    table = pd.read_csv("ccast-out/forecasts.csv")
    miss = (table.x - table["x forecast"]).dropna() / step_test().x.std(ddof=0)
    assert (fields["rows"], fields["regimes"], len(miss)) == (400, 1, 276)
    assert (fields["rmse"], fields["mae"]) == pytest.approx((np.sqrt((miss**2).mean()), miss.abs().mean()))
    assert fields["rmse"] < 0.2 * fields["persistence"]["rmse"]
    assert Path("ccast-out/forecasts.png").read_bytes().startswith(b"\x89PNG")


def test_forecast_says_what_the_reader_did_and_counts_the_files_rows(ccast):
    step_test().drop([50, 51]).to_csv("log.csv", index=False, sep=";", decimal=",")
    printed = ccast("forecast log.csv --output 2 --model persistence")
    assert "398 rows, as 400 ticks of 0.5 s" in printed.err and "decimal commas" in printed.err
    assert "1.00 times that of persistence" in printed.out


def test_names_that_look_like_markup_or_formulas_stay_text(ccast):
    step_test().rename(columns={"x": "=1+1", "u": r"[/b] $\x$"}).to_csv("log.csv", index=False)
    assert "=1+1" in ccast("forecast log.csv --output 2 --input 3 --model arx").out
    assert pd.read_csv("ccast-out/forecasts.csv").columns[3] == "'=1+1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("forecast log.csv --output y", "log.csv has no column 'y'"),
        ("forecast log.csv --output x --input valve", "no column 'valve'"),
        ("fit log.csv --output x --signal mod", "did you mean 'mode'?"),
        ("forecast log.csv", "name at least one --output. The columns of log.csv are 1 'time (s)', 2 'x'"),
        ("forecast absent.csv --output x", "absent.csv does not exist"),
        ("forecast log.csv --output mode", "a column of labels is a signal"),
        (f"forecast {ROLES} --model lstm", "unknown model 'lstm'; choose one of ccast"),
        (f"forecast {ROLES} --train 30", "between 0 and 1"),
        (f"fit {ROLES} -o log.csv", "log.csv exists and is not a saved model"),
    ],
)
def test_a_mistake_gets_one_line_with_its_cause_and_costs_nothing(ccast, arguments, cause):
    before = Path("log.csv").read_bytes()
    printed = ccast(arguments, code=2)
    assert cause in printed.err.splitlines()[-1] and not printed.out
    assert Path("log.csv").read_bytes() == before


def test_fit_shows_a_doubt_about_the_order_within_a_row(ccast):
    controller_log("pi").to_csv("log.csv", index=False)
    printed = ccast(f"fit {ROLES} --model arx --json")
    fields = json.loads(printed.out)
    assert "warning: u may have been computed" in printed.err
    assert not fields["informative"] and "--shift" in fields["doubts"][-1]
    assert json.loads(ccast(f"fit {ROLES} --model arx --json --shift").out)["shifted"]


def test_two_commands_lead_from_a_log_to_a_report(ccast):
    printed = ccast(f"fit {ROLES} -o tank.ccast").out
    assert "Regime 0" in printed and "Informative enough to control from: yes" in printed
    assert Path("ccast-out/fit.png").read_bytes().startswith(b"\x89PNG")
    command = printed.splitlines()[-1].removeprefix("Next: ccast ")
    assert "This is an estimate" in ccast(f"{command} --seeds 2 --workers 1 --controller pid --controller qp").out
    assert "This is an estimate" in Path("ccast-out/report.html").read_text("utf-8")
    summary = pd.read_csv("ccast-out/summary.csv", index_col="controller")
    assert summary.cost["qp"] < 1.3 * summary.cost["pid"] < 0.3


def test_tags_are_listed_and_chosen_and_an_assumed_unit_is_a_warning(ccast):
    wide = step_test()[["x", "u"]].assign(time=lambda frame: 250 * frame.index)
    wide.melt("time", var_name="what", value_name="y").to_csv("long.csv", index=False)
    assert "The tags in 'what' are 'x', 'u'" in ccast("fit long.csv --tag what", code=2).err
    said = ccast("forecast long.csv --output x --input u --tag what --value y --model persistence --json").err
    assert "800 rows, as 400 ticks of 250 s" in said and "\nwarning: time: used as the time, in s (assumed)" in said
