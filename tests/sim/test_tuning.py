"""`tune`: budgets, seeds, the study and the file that it writes."""

import math
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import optuna
import pytest
from small_scenarios import FILE, GAINS, dryer

from mpc import Gains
from sim import Phase, compare, lag_plant, load_scenario, tune
from sim.tuning import search
from sim.tuning.pid import _detuned
from sim.tuning.trial import TUNING_SEED

POOR = {"pid": {"kp": 0.1, "ti": 20.0}, "qp": {"horizon": 5, "move_weight": 500.0}}
QUICK = {"seeds": 1, "fresh_seeds": 2, "workers": 1}


def stored(path, name):
    with closing(sqlite3.connect(path)) as database:
        query = """SELECT trial_id, value, datetime_complete FROM trials
            JOIN trial_values USING (trial_id) JOIN studies USING (study_id) WHERE study_name = ?"""
        return database.execute(query, (name,)).fetchall()


def test_budgets_are_equal_the_winners_improve_and_the_file_repeats_them(tmp_path):
    (tmp_path / "dryer.toml").write_text(FILE)
    result = tune(tmp_path / "dryer.toml", POOR, trials=6, **QUICK)
    assert [len(costs) for costs in result.costs.values()] == [6, 6]
    assert result.comparison.settings["seeds"] == [0, 1]
    for name in POOR:
        assert result.comparison.difference(name, f"{name}-start").mean < 0
    result.save(tmp_path / "out" / "tuned.toml")
    again = compare(tmp_path / "out" / "tuned.toml", list(POOR), seeds=2, workers=1)
    assert [again.score(name).cost for name in POOR] == [result.comparison.score(name).cost for name in POOR]
    for kept in ("dryer.toml", "notes.txt"):
        (tmp_path / kept).write_text(FILE)
        with pytest.raises(ValueError, match="name another file"):
            result.save(tmp_path / kept)


def test_trials_never_meet_the_fresh_seeds():
    met, plant = [], dryer().plant
    scenario = dryer(plant=lambda seed: met.append(seed) or plant(seed))
    tune(scenario, {"pid": GAINS}, trials=3, progress=lambda stage, *_: met.append(stage), **QUICK)
    searching = met[: met.index("Running the controllers")]
    assert searching.count("Trials") == 3 and {seed for seed in searching if not isinstance(seed, str)} == {TUNING_SEED}


def test_a_killed_search_resumes_with_every_finished_trial(tmp_path):
    (tmp_path / "dryer.toml").write_text(FILE)
    script = f"""
import os, signal, sim
def die(stage, done, total):
    if stage == "Trials" and done == 10:
        os.kill(os.getpid(), signal.SIGKILL)
sim.tune("dryer.toml", ["pid"], trials=16, study="a study?.db", progress=die, **{QUICK})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == -9
    study, ran = tmp_path / "a study?.db", []
    before = stored(study, "pid")
    resumed = tune(tmp_path / "dryer.toml", ["pid"], trials=16, study=study, progress=lambda *a: ran.append(a), **QUICK)
    assert len(before) == 10 and stored(study, "pid")[:10] == before
    assert [done for stage, done, _ in ran if stage == "Trials"] == list(range(11, 17))
    unbroken = tune(tmp_path / "dryer.toml", ["pid"], trials=16, **QUICK)
    assert (resumed.costs, resumed.best) == (unbroken.costs, unbroken.best)


def test_a_study_extends_opens_in_optuna_and_refuses_another_scenario(tmp_path):
    options = QUICK | {"study": tmp_path / "study.db", "controllers": {"pid": GAINS}}
    short, longer = (tune(dryer(), trials=trials, **options).costs["pid"] for trials in (3, 6))
    assert longer[:3] == short and len(set(longer)) == 6
    assert optuna.load_study(study_name="pid", storage=f"sqlite:///{tmp_path}/study.db").best_value == min(longer)
    for changed in (dryer(phases=[Phase(60, 11.0)]), dryer(plant=lag_plant(2.2, 6.0, 3.0, dt=1.0))):
        with pytest.raises(ValueError, match="another scenario or settings"):
            tune(changed, trials=6, **options)


def test_a_file_that_is_no_study_is_left_alone(tmp_path):
    (tmp_path / "log.csv").write_text("time,x\n" * 100)
    with pytest.raises(ValueError, match="cannot be opened as a study"):
        tune(dryer(), study=tmp_path / "log.csv", workers=1)
    assert (tmp_path / "log.csv").read_text() == "time,x\n" * 100


def test_a_given_space_is_searched_and_a_failed_trial_loses_no_other():
    space = {"pid": {"kp[0]": (0.2, 0.4), "ti[0]": [-1.0, 6.0]}}
    result = tune(dryer(), {"pid": POOR["pid"]}, trials=8, space=space, **QUICK)
    assert 0 < sum(map(math.isnan, result.costs["pid"])) < 7
    assert 0.2 <= result.best["pid"]["kp"][0] <= 0.4 and result.best["pid"]["ti"] == [6.0]
    with pytest.raises(ValueError, match="came from no file"):
        result.save("unwritten.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controllers": ["reference"]}, "only PID and MPC can be tuned"),
        ({"trials": 0}, "trials is 0"),
        ({"space": {"mpc": {}}}, "unknown key space.mpc"),
        ({"space": {"qp": {"horizn": (5, 9)}}}, "did you mean horizon"),
        ({"space": {"qp": {"horizon": (9, 5)}}}, r"space.qp.horizon is \(9, 5\)"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        tune(dryer(), **{"controllers": ["qp"]} | QUICK | options)


def test_a_study_of_an_older_release_goes_on_unless_a_newer_field_is_used():
    scenario = load_scenario("ph")
    assert not set(search.LATER_FIELDS) & set(search._fingerprint(scenario)[0])
    middle = (scenario.problem.u_min + scenario.problem.u_max) / 2
    assert "u_target" in search._fingerprint(scenario.replace(problem=scenario.problem.replace(u_target=middle)))[0]


def test_each_loops_gain_is_lowered_for_as_long_as_that_pays():
    candidates = [Gains([3.0, -9.0], ti=10.0), Gains([1.0, -8.0], ti=10.0)]
    best = _detuned(candidates, lambda gains: float(np.sum(np.log(gains.kp / [1.0, -2.8]) ** 2)))
    assert best.kp == pytest.approx([1.0, -2.8], rel=0.05)
