"""Equations on the command line, in scenario files, and as a learned plant."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from equation_plants import DT, TRUE, TruePlant, learned, record, values

from mpc import MPC
from sim import load_scenario
from sim.learned.responses import ModelResponse
from sim.live.records.folder import Folder, saved_models

SCENARIO = f"""
equations = "tank.py:Tank"
plant = {{gain = [[1.0]], lag = 20.0}}
problem = {{dt = {DT}, u_min = [0], u_max = [5], x_scale = [0.2]}}
phases = [{{ticks = 10, setpoint = [2.0]}}]
"""


@pytest.fixture
def ccast(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("tank.py").write_text("from equation_plants import Tank\n")
    Path("tank.toml").write_text(SCENARIO)
    x, u = record(TruePlant(), 120)
    pd.DataFrame({"Time (s)": DT * np.arange(len(x)), "level": x[:, 0], "pump": u[:, 0]}).to_csv("log.csv", index=False)
    return command


def test_a_fit_becomes_a_scenario_only_when_its_equations_are_named_again(ccast):
    printed = ccast("fit log.csv --output level --input pump --equations tank.py:Tank").out
    assert "outflow = " in printed and "Next: ccast compare model.ccast --equations tank.py:Tank" in printed
    assert "--equations FILE.py:Tank" in ccast("compare model.ccast", code=2).err
    ccast("init mine/tank.toml --base model.ccast --equations tank.py:Tank")
    assert tomllib.loads(Path("mine/tank.toml").read_text("utf-8"))["equations"] == "../tank.py:Tank"
    scenario = load_scenario("mine/tank.toml")
    assert values(scenario.model.equations) == pytest.approx(TRUE, rel=0.02) and scenario.plant.replays


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit log.csv --output level --equations tank.py:Tank --model arx", "not for arx"),
        ("forecast log.csv --output level --equations math:pi", "name a torch.nn.Module"),
        ("compare edm --equations tank.py:Tank --model arx", "leave out --model"),
        ("tune edm --equations tank.py:Tub", "defines no 'Tub'"),
    ],
)
def test_a_mistake_in_the_option_is_named(ccast, arguments, message):
    assert message in ccast(arguments, code=2).err


def test_a_scenario_learns_at_its_own_tick_and_a_live_folder_reopens_the_result(ccast):
    scenario = load_scenario("tank.toml")
    model = scenario.model.fit(*record(TruePlant(), 60))
    assert values(model.equations) == pytest.approx(TRUE, rel=0.03)
    folder, scenario = Folder(Path("live")), load_scenario("tank.toml")
    folder.save_controller(MPC(model, scenario.problem, "qp"), run=1, tick=5)
    for reopened in (folder.model(scenario), saved_models(Path("live"), scenario)[-1].model):
        assert values(reopened.equations) == values(model.equations)
    folder.close()


def test_a_learned_plant_follows_the_true_one():
    plant, model = TruePlant(), learned()[1]
    x = [plant.step([1.5]) for _ in range(200)][-1]
    response = ModelResponse(model, x, np.array([1.5]), None)
    for _ in range(200):
        response.step(np.array([1.5]), None)
    for u in np.repeat([[3.0], [0.5]], 20, axis=0):
        assert response.step(u, None) == pytest.approx(plant.step(u), abs=0.03)
