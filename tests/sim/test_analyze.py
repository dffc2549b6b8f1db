"""`ccast analyze`, run as a user runs it."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from benchmarks.support import known_series as known
from sim.cli import app


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = {"chaos": known.logistic(3000, 0), r"$\wall$": known.fractional(3000, 0), "flat": 1.0}
    pd.DataFrame({"time (s)": 600 * np.arange(3000)} | columns).to_csv("log.csv", index=False)
    return lambda *options: CliRunner().invoke(app, ["analyze", "log.csv", *options], catch_exceptions=False).stdout


def test_json_holds_the_diagnosis_and_names_the_plot(analyze):
    found = json.loads(analyze("--output", "chaos", "--json"))
    assert (found["kind"], found["dimension"], found["hurst"]) == ("chaotic", 1, None)
    assert found["lyapunov"] == pytest.approx(np.log(2), abs=0.07)
    assert found["error"][found["horizon"] - 1] <= 0.5 < found["error"][found["horizon"]]
    assert imread(found["files"][0]).std() > 0


def test_words_give_the_verdict_and_a_model_whatever_the_columns_name(analyze):
    said = analyze("--output", r"$\wall$")
    assert said.startswith(r"$\wall$ is self-similar")
    assert "Hurst exponent" in said and "Lyapunov" not in said and "--model arx" in said


@pytest.mark.parametrize(("outputs", "cause"), [(["flat"], "constant"), (["chaos", "flat"], "one --output")])
def test_refusals_name_their_cause(analyze, outputs, cause):
    with pytest.raises(ValueError, match=cause):
        analyze(*(f"--output={name}" for name in outputs))
