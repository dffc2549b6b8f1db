"""Every example runs to its end and says something."""

import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from sim import load_scenario
from sim.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
BRIEFLY = {"swing_up": ["1", "2"]}  # arguments


def test_the_examples_are_found():
    assert {"closed_loop", "pid_against_mpc", "tuning"} <= {path.stem for path in EXAMPLES}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *BRIEFLY.get(path.stem, [])])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.strip() and "nan" not in printed.split()


def test_the_log_that_ships_is_what_its_script_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/two_heaters.py"))
    shipped = pd.read_csv(ROOT / "examples/two_heaters.csv")
    pd.testing.assert_frame_equal(pd.read_csv("two_heaters.csv"), shipped, atol=0.011)


def test_the_readme_fits_a_log_that_ships_and_compares_on_the_result(tmp_path, monkeypatch, capsys):
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    fit, compare = (shlex.split(line) for line in lines if line.startswith("    ccast "))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", fit)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert "Informative enough to control from: yes" in capsys.readouterr().out
    assert load_scenario(compare[-1]).problem.inputs == 2
