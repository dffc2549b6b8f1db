"""From a raw export, with what is known, to a fit that says what it left out and what it still needs."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plant_logs import GAIN, settle, step_test

from ccast import CCast, Known, read_log
from sim import fit_log, load_scenario
from sim.logs.known import read_known

ROOT = Path(__file__).parents[2]


def test_the_manuals_week_is_cleaned_and_gives_the_columns_gains(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    column = runpy.run_path(str(ROOT / "examples/column_week.py"))
    capsys.readouterr()
    (line,) = [each for each in (ROOT / "docs/history.md").read_text("utf-8").splitlines() if "  ccast fit" in each]
    result = json.loads(command(line.strip().removeprefix("ccast") + " --json").out)
    assert result["informative"] and not result["contradictions"]
    assert [each["reason"] for each in result["left_out"]] == ["shutdown", "frozen", "stuck"]
    for found, name in zip(result["left_out"], ("SHUTDOWN", "FROZEN", "STUCK"), strict=True):
        assert abs(found["start"] - column[name].start) < 60 and 0 <= found["end"] - column[name].stop < 1000
    assert result["left_out"][1]["when"] == "2024-03-07 03:01:00..2024-03-07 07:59:00"
    model = CCast.load("column.ccast")
    np.testing.assert_allclose(model.summary().regimes[0].gain, column["GAIN"], rtol=0.1)
    assert len(model.known) == 2


def test_fit_takes_the_settings_and_names_a_contradiction(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    step_test().to_csv("log.csv", index=False)
    Path("k.toml").write_text('[[known]]\noutput = "x"\ninput = 0\ntime_constant = 20')
    printed = command("fit log.csv --output x --input u --known k.toml --no-clean --max-regimes 1").out
    assert "contradicts what is known of u -> x: alone it shows gain 2, time constant 4.7" in printed
    settings = CCast.load("model.ccast").state()["learned"]["settings"]
    assert (settings["clean"], settings["max_regimes"], settings["dt"]) == (False, 1, 0.5)


def test_the_steps_that_a_fit_asks_for_settle_the_pair():
    rng = np.random.default_rng(0)

    def fitted(u):
        x = settle(u[:, 0] + 0.5 * u[:, 1]) + np.cumsum(0.1 * rng.normal(size=len(u)))
        table = pd.DataFrame({"x": x, "a": u[:, 0], "b": u[:, 1]})
        return fit_log(read_log(table, outputs="x", inputs=["a", "b"], shift=False), CCast(nonlinear=False))

    u = np.column_stack([np.repeat(rng.uniform(-1, 1, 15), 20), np.tile([0.5, -0.5], 150) * (np.arange(300) < 20)])
    u[-20:, 1] = 0.01
    (asked,) = fitted(u).steps
    assert (asked.input, asked.outputs) == ("b", ("x",))
    test = np.repeat(asked.size * (np.arange(1, asked.count + 1) % 2), asked.hold)
    after = fitted(np.vstack([u, np.column_stack([np.full(len(test), u[-1, 0]), test])]))
    assert not after.steps and after.model.summary().regimes[0].gain[0, 1] == pytest.approx(GAIN / 2, rel=0.5)


def test_a_scenario_file_carries_what_is_known_and_the_angles(tmp_path):
    known = "[[known]]\noutput = 0\ninput = 0\ngain = [0, nan]\ndead_time = 30"
    (tmp_path / "s.toml").write_text(f'base = "ph"\n[problem]\nx_period = [360]\n{known}')
    scenario = load_scenario(tmp_path / "s.toml")
    assert scenario.model.known == (Known(0, 0, gain=(0, None), dead_time=30),)
    assert scenario.problem.x_period == [360]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[known]]\noutput = "y"\ninput = "u"\ngain = 1', "output is 'y'; give one of"),
        ('[[known]]\noutput = "x"\ninput = "u"\nlag = 1', "'lag' is no key"),
        ('[known]\noutput = "x"', "double brackets"),
        ("gain = = 1", "not TOML"),
    ],
)
def test_a_bad_file_of_statements_is_refused_with_its_name(tmp_path, text, message):
    (tmp_path / "k.toml").write_text(text)
    with pytest.raises(ValueError, match=f"k.toml.*{message}"):
        read_known(tmp_path / "k.toml", ["x"], ["u"])
