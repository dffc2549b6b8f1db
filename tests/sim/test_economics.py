"""Prices, moving limits, levels and manual inputs in scenarios: their files, rivals, tuning and verdicts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_scenarios import FILE, GAINS, dryer

from mpc import Action, Gains, Problem
from mpc.rivals import EconomicPID, OperatingPoint
from sim import (
    Commissioning,
    Comparison,
    Phase,
    Rig,
    ScenarioEnv,
    closed_loop,
    compare,
    load_scenario,
    tune,
    write_report,
)
from sim.comparison.controllers import choose
from sim.scenarios.writing import starter
from sim.tuning import economic

NAN = np.nan
ROOM = Path(__file__).parents[2] / "examples/heated_room.toml"
SWITCHED = FILE.replace("move_weight = 20.0", "u_levels = [[0, 10]]\nmin_hold = 3")
RIDING = GAINS | {"kind": "economic", "offset": 0.2}


def written(folder, text):
    (folder / "dryer.toml").write_text(text)
    return folder / "dryer.toml"


class Playing:
    def __init__(self, inputs):
        self._inputs = iter(inputs)

    def step(self, *_, **__):
        return Action(np.array(next(self._inputs), float, ndmin=1), "pid")


@pytest.fixture(scope="module")
def room():
    heating = {"kp": 2.0, "ti": 20000.0, "offset": 0.2, "notice": 10800.0}
    return compare(ROOM, {"economic": heating, "qp": {"model": "arx"}}, seeds=2, workers=1)


def test_a_room_is_scored_on_its_tariff_and_its_moving_band(room):
    hour = np.arange(192) / 4 % 24
    day = (hour >= 6) & (hour < 22)
    tariff, x_min = np.select([(hour >= 16) & (hour < 20), day], [0.60, 0.28], 0.16), np.where(day, 20, 16)
    bills = {}
    for name, runs in room.runs.items():
        x, u, du = (np.array([getattr(run, key)[:, 0] for run in runs]) for key in ("x", "u", "du"))
        excess, bills[name] = x - x.clip(x_min, 23), (u @ tariff).mean() / 4
        score = room.score(name)
        assert score.cost.mean == pytest.approx(bills[name] / 192 + np.mean(2 * excess**2 + 0.05 * (du / 6) ** 2))
        assert score.violations == np.mean(excess != 0)
    ours, theirs = bills["qp"], bills["economic"]
    assert room.verdict()[0].startswith("qp beats economic")
    assert f"bill: {ours:.5g} against {theirs:.5g}, {ours / theirs - 1:+.1%} (" in room.verdict()[0]
    assert room.runs["qp"][0].u[tariff == 0.6].mean() < 0.6 * room.runs["economic"][0].u[tariff == 0.6].mean()


def test_schedules_and_named_limits_reach_the_saved_runs_and_the_csv(room, tmp_path):
    room.save(tmp_path / "runs")
    again = Comparison.load(tmp_path / "runs")
    assert again.verdict() == room.verdict()
    table = pd.read_csv(write_report(again, tmp_path)[2]).query("controller == 'qp' and seed == 0")
    assert table[["room (°C) x_min", "heater (kW) u_price"]].iloc[[23, 64]].values.tolist() == [[16, 0.04], [20, 0.15]]
    assert table.binding.str.contains("u_min[0]", regex=False, na=False).tolist() == [
        "u_min[0]" in names for names in room.runs["qp"][0].binding
    ]
    assert table.binding.count() > 100


def test_an_environment_rewards_what_a_run_is_scored_on(room):
    run, env = room.runs["qp"][1], ScenarioEnv(ROOM)
    env.reset(seed=1)
    assert [-env.step(u / 3 - 1)[1] for u in run.u] == pytest.approx(run.cost)


def test_the_economic_scenarios_count_what_their_prices_stand_for():
    edm, furnace = map(load_scenario, ("edm-removal", "furnace-fuel"))
    cut = closed_loop(Rig(edm, commission=False), Playing([[0.1, 60]] * 900))
    assert cut.totals["bill"] == pytest.approx(-0.02 * 600 * cut.totals[edm.objective]) != 0
    rig = Rig(furnace, commission=False)
    week = closed_loop(rig, Playing([rig.u] * 1008))
    assert week.totals[furnace.objective] == pytest.approx(rig.u[0] * 0.3 * 24 * (4 + 2 * 1.1 + 0.9))
    assert week.totals["bill"] == pytest.approx(2 * week.totals[furnace.objective])


@pytest.mark.parametrize("base", ["edm-removal", "switched"])
def test_a_starter_file_repeats_its_base(base, tmp_path):
    base = str(written(tmp_path, SWITCHED + "manual = [10]\nx_max = 14")) if base == "switched" else base
    (tmp_path / "copy.toml").write_text(starter(tmp_path / "copy.toml", base), "utf-8")
    copy, original = load_scenario(tmp_path / "copy.toml"), load_scenario(base)
    np.testing.assert_equal(copy.problem.state(), original.problem.state())
    np.testing.assert_equal(copy.program().manual, original.program().manual)
    for ours, theirs in zip(copy.schedules(), original.schedules(), strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_an_on_off_input_is_commissioned_and_controlled_on_its_levels(tmp_path):
    scenario = load_scenario(written(tmp_path, SWITCHED))
    assert list(choose(scenario)) == ["pid", "thermostat", "sampling"]
    assert set(Rig(scenario).log.u[:, 0]) == {0, 10}
    controllers = {"thermostat": {"sign": 1}, "sampling": {"samples": 128, "horizon": 16}}
    result = compare(scenario, controllers, seeds=1, workers=1)
    assert not result.failures and result.change("sampling", "thermostat").mean < -0.3


@pytest.mark.parametrize("inputs", [[5] * 60, [0, 0, 10] * 20])
def test_a_controller_that_leaves_the_levels_or_switches_early_gets_no_score(inputs, tmp_path):
    with pytest.raises(ValueError, match=r"broke u_levels\[0\] or min_hold"):
        closed_loop(Rig(load_scenario(written(tmp_path, SWITCHED))), Playing(inputs))


def test_every_controller_leaves_a_manual_input_to_the_operator():
    scenario = dryer(phases=[Phase(10, 10.0), Phase(10, 10.0, manual=[4.0]), Phase(40, 10.0)])
    controllers = {"pid": GAINS, "feedforward": GAINS | {"lead": 2.0}, "riding": RIDING | {"offset": 0}, "qp": {}}
    result = compare(scenario, controllers, seeds=1, workers=1)
    for name in controllers:
        (run,) = result.runs[name]
        assert (run.u[10:20] == 4).all() and run.x[-1] == pytest.approx(10, abs=0.2)


def test_the_economic_pid_moves_with_the_label_the_coming_limit_and_the_coming_price():
    problem = Problem(1.0, [-50, 0], [50, 10], [1.0], x_min=0)
    point = OperatingPoint(1.0, {"b": 2.0}, [0, 3], {"b": [0, 7]}, notice=2.0, boost=4.0, boost_lead=2.0)

    def first_action(*args, **scheduled):
        pid = EconomicPID(problem, Gains([1.0, 0.0], pairing=[0, -1]), point, u0=[0, 0])
        rest = pid.step([1.0], NAN, "a").u
        return (pid.step([1.0], NAN, *args, **scheduled).u - [rest[0], 0]).tolist()

    assert first_action("a") == [0, 3] and first_action("b") == [1, 7]
    assert first_action("a", x_min=[0, 0, 5, 9]) == [5, 3]
    assert first_action("a", u_price=[[1, 0], [1, 0], [4, 0], [9, 0]]) == [3, 3]


def test_tuning_puts_the_economic_pid_where_the_price_and_the_penalty_balance(monkeypatch):
    monkeypatch.setattr(economic, "TRIES", 24)
    problem = dryer().problem.replace(x_min=10, u_price=4.0, limit_weight=1.0, move_weight=0)
    scenario = dryer(problem=problem, phases=[Phase(80, NAN)], commissioning=Commissioning(ticks=25, settle=25))
    found = compare(scenario, {"economic": GAINS}, seeds=1, workers=1).settings["controllers"]["economic"]
    assert found["offset"][0] == pytest.approx(-0.25, abs=0.08)  # the least of 4 · x / 2 + (offset / 0.5)²


@pytest.mark.parametrize(
    ("text", "start"),
    [
        (SWITCHED, {"kind": "thermostat", "sign": 1, "offset": 6.0}),
        (FILE.replace("move_weight", "u_price = 0.1\nmove_weight"), RIDING | {"offset": 2.0}),
    ],
    ids=["thermostat", "economic"],
)
def test_tune_improves_the_new_rivals_and_its_file_repeats_the_result(text, start, tmp_path):
    path = written(tmp_path, text + "[controllers.pid]")
    options = {"trials": 6, "seeds": 1, "fresh_seeds": 1, "workers": 1}
    result = tune(path, {"rival": start}, **options)
    assert result.comparison.difference("rival", "rival-start").mean < 0
    searched = tune(path, {"rival": start}, space={"rival": {"offset[0]": [0.0]}}, **options)
    assert searched.comparison.change("rival", "rival-start").mean < -0.2
    result.save(tmp_path / "tuned.toml")
    again = compare(tmp_path / "tuned.toml", ["rival"], seeds=1, workers=1)
    assert again.score("rival").cost.mean == result.comparison.score("rival").cost.mean


def test_a_study_is_refused_once_a_price_has_changed(tmp_path):
    options = {"study": tmp_path / "study.db", "trials": 1, "seeds": 1, "fresh_seeds": 1, "workers": 1}
    tune(dryer(), {"pid": GAINS}, **options)
    priced = [replace(phase, u_price=1.0) for phase in dryer().phases]
    for changed in dryer(phases=priced), dryer(problem=dryer().problem.replace(u_price=1.0)):
        with pytest.raises(ValueError, match="another scenario"):
            tune(changed, {"pid": GAINS}, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE + "x_min = 12\nx_max = 11", r"phases\[1\]: limits are crossed"),
        (FILE + "u_price = [1, 2]", r"phases\[1\]: u_price has shape"),
        (FILE + "manual = [11]", r"phases\[1\].manual .* between u_min and u_max"),
        (SWITCHED + "manual = [5]", r"phases\[1\]: .*one of that input's levels"),
        (SWITCHED.replace("[[0, 10]]", "[[]]"), r"problem: u_levels\[0\] is empty"),
        (SWITCHED + "[controllers.qp]", "controllers.qp: .*use the sampling optimizer"),
        (SWITCHED + "[controllers.economic]", "controllers.economic: .*use the thermostat"),
        (SWITCHED + "[controllers.thermostat]\nband = 1", "controllers.thermostat: sign is missing"),
        (FILE + "[controllers.thermostat]", "controllers.thermostat: .*set problem.u_levels"),
        ('objective = "fuel"' + FILE + "[controllers.qp]", "objective is 'fuel'; name a key of the plant's totals"),
    ],
    ids=range(10),
)
def test_a_mistaken_file_names_its_cause(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(written(tmp_path, text), seeds=1, workers=1)
