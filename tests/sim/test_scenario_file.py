"""Scenario files, and the commands that write and run them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from small_scenarios import FILE, dryer

from sim import Comparison, Rig, compare, load_scenario
from sim.cli import main

LAGS = "gain = 2.0\nlag = 6.0\ndelay = 3.0"
CODE = """
from dataclasses import dataclass
import control, numpy as np

@dataclass
class Tank:
    dt: float
    gain: float
    seed: int
    x: float = 0.0

    def step(self, u, sig):
        self.x += (self.gain * u[0] - self.x) * (1 - np.exp(-self.dt / 6))
        return self.x

def rhs(t, state, u, sig, gain):
    return (u - state) / 6 * [gain]

def doubled(state):
    return 2 * state

system = control.tf(2, [6, 1])
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("tank.py").write_text(CODE)


def written(text, name="dryer.toml"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.fixture
def ccast(monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["ccast", *words])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_file_is_the_scenario_that_it_describes():
    scenario = load_scenario(written("\ufeff" + FILE))
    np.testing.assert_array_equal(Rig(scenario, 1).log.x, Rig(dryer(), 1).log.x)
    np.testing.assert_equal(vars(scenario.program()), vars(dryer().program()))


@pytest.mark.parametrize(
    "plant",
    [
        'class = "../tank.py:Tank"\nargs = {gain = 2.0}',
        'ode = "../tank.py:rhs"\nx0 = [0]\noutput = "../tank.py:doubled"\nargs = {gain = 1.0}',
        'system = "../tank.py:system"',
    ],
)
def test_python_plants_are_found_from_the_file_and_can_travel(plant):
    import cloudpickle

    scenario = load_scenario(written(FILE.replace(LAGS, plant), "inner/tank.toml"))
    plant = cloudpickle.loads(cloudpickle.dumps(scenario)).plant(0)
    x = [plant.step(np.array([1.0]), None) for _ in range(6)]
    assert np.ravel(x)[-1] == pytest.approx(2 * (1 - np.exp(-1)), rel=1e-5)


def test_a_base_gives_what_the_file_leaves_out():
    scenario = load_scenario(
        written('base = "edm"\n[problem]\nmove_weight = 3\n[plant]\nclass = "sim:EDM"\nargs = {depth = 9}')
    )
    assert (scenario.problem.move_weight, scenario.problem.dt, len(scenario.program())) == (3, 0.1, 900)
    assert scenario.plant(0).state[2] == 9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x_scale", "x_scal", "unknown key problem.x_scal; did you mean x_scale"),
        ("dt = 1.0\n", "", "problem.dt is missing"),
        ("u_max = [10]", "u_max = [-1]", "problem: limits are crossed"),
        ("u_max = [10]", 'u_max = ["high"]', "problem: u_max must be"),
        ("noise = 0.05", "noise = [1, 2]", r"noise has shape \(2,\)"),
        ("noise = 0.05", "rest = 3", "sensors.rest belongs at the top"),
        ("version = 1", "dt = 1", r"dt belongs under \[problem\]"),
        ("version = 1", "version = 2", "upgrade ccast"),
        ("version = 1", "version = ", r"not TOML.*line 2"),
        ("version = 1", "outputs = 3", "outputs is 3; it must be a list"),
        ("version = 1", 'base = "dryer.toml"', "^dryer.toml: .{0,30}its own base"),
        ("version = 1", 'base = "furnace"', r"problem: du_max has shape \(2,\)"),
        ('"arx"', '"lstm"', "model: unknown model 'lstm'"),
        ("ticks = 35", "ticks = 3.5", r"phases\[1\].ticks is 3.5"),
        ("setpoint = 12", "setpoint = [1, 2]", r"phases\[1\].setpoint has shape"),
        ("setpoint = 12", "", r"phases\[1\].setpoint is missing"),
        ("setpoint = 12", "setpoint = 12\nsignal = {a = 1}", r"phases\[1\].signal"),
        ("hold = 12", "hold = 0", "commissioning.hold is 0"),
        ("hold = 12", "loop = {kp = [1, 2]}", "commissioning.loop: the gains are for 2 inputs"),
        ("hold = 12", "phases = [{ticks = 0, setpoint = 1}]", r"commissioning.phases\[0\].ticks"),
        ("lag = 6.0", "", "plant.lag is missing"),
        ("lag = 6.0", 'ode = "tank.py:rhs"', "exactly one of"),
        (LAGS, 'class = "pond.py:Pond"', "plant.class: there is no file pond.py"),
        (LAGS, 'class = "tank.py:Pond"', "plant.class: tank.py defines no 'Pond'"),
        (LAGS, 'class = "tank.py:Tank"', "class cannot be called.*'gain'"),
        (LAGS, 'ode = "tank.py:doubled"\nx0 = 0', r"ode cannot be called with \(t, state, u, sig\)"),
        ("[sensors]", "[controllers.mpc]\n[sensors]", "controllers.mpc: unknown controller"),
        ("[sensors]", "[controllers.pid]\nti = 3\n[sensors]", "controllers.pid: kp is missing"),
        ("[sensors]", "[controllers.qp]\nsamples = 9\n[sensors]", "controllers.qp: samples= belongs to the sampling"),
        ("[sensors]", "[controllers.qp]\nhorizon = 0\n[sensors]", "controllers.qp: horizon is 0"),
        ("dt = 1.0\n", "dt = 1.0\nhorizon = 5000\n", "problem.horizon is 5,000 ticks and the most is 2,000"),
        ("[sensors]", "[controllers.qp]\nhorizon = 2001\n[sensors]", "controllers.qp.horizon is 2,001 ticks"),
        ("[sensors]", "[controllers.qp]\nfallback = 'qp'\n[sensors]", "controllers.qp: fallback is 'qp'"),
        ("[sensors]", "[controllers.scheduled]\nkp = 1\nschedule.x.kp = 2\n[sensors]", "unknown key schedule.x"),
    ],
)
def test_mistakes_are_reported_by_key(old, new, message):
    with pytest.raises(ValueError, match=message) as caught:
        load_scenario(written(FILE.replace(old, new)))
    assert str(caught.value).startswith("dryer.toml: ")


@pytest.mark.parametrize(("name", "kept"), [("cut.ccast", 3000), ("cut", 3000), ("empty.ccast", 0)])
def test_a_model_cut_short_is_called_damaged(ccast, name, kept):
    Path(name).write_bytes((Path(__file__).parents[1] / "formats" / "fitted_v1.ccast").read_bytes()[:kept])
    code, _, error = ccast("compare", name)
    assert code == 2 and f"{name} is damaged" in error


def test_a_version_1_scenario_runs():
    result = compare(Path(__file__).parents[1] / "formats" / "scenario_v1.toml", seeds=1, workers=1)
    assert list(result.runs) == ["pid", "scheduled", "mine"] and not result.failures
    assert [runs[0].x[-1, 0] for runs in result.runs.values()] == pytest.approx([32] * 3, abs=0.2)


def test_init_writes_a_file_that_runs_and_overwrites_none(ccast):
    assert ccast("init")[0] == 0
    result = compare("scenario.toml", {"pid": {"kp": [3, 3], "ti": 120}}, seeds=1, workers=1)
    np.testing.assert_allclose(result.runs["pid"][0].x[-1], [62, 53], atol=1.5)
    code, _, error = ccast("init", "tank.py")
    assert code == 2 and "exists already" in error and Path("tank.py").read_text() == CODE


@pytest.mark.parametrize("base", ["edm", "furnace-taps", "dryer.toml"])
def test_init_writes_out_a_base_unchanged(ccast, base):
    written(FILE)
    assert ccast("init", "inner/mine.toml", "--base", base)[0] == 0
    ours, theirs = load_scenario("inner/mine.toml"), load_scenario(base)
    np.testing.assert_equal(ours.problem.state(), theirs.problem.state())
    np.testing.assert_equal(vars(ours.program()), vars(theirs.program()))
    assert "# hard limits on the inputs" in Path("inner/mine.toml").read_text("utf-8")


def test_compare_prints_only_json_and_writes_its_files(ccast):
    written(CODE.replace("        self.x +=", "        print('chatter')\n        self.x +="), "tank.py")
    name = written(FILE.replace(LAGS, 'class = "tank.py:Tank"\nargs = {gain = 2.0}'))
    code, out, _ = ccast("compare", name, "--json", "--seeds", "2", "--workers", "1", "--model", "ccast")
    printed = json.loads(out)
    assert code == 0 and list(printed["controllers"]) == ["pid", "feedforward", "sampling", "convex"]
    saved = Comparison.load("ccast-out/runs.ccast")
    assert printed["controllers"]["convex"]["cost"] == pytest.approx(np.mean([r.cost for r in saved.runs["convex"]]))
    assert {Path(path).name for path in printed["files"] if Path(path).stat().st_size} >= {"report.html", "compare.png"}


def test_tune_then_compare(ccast):
    options = "--seeds", "1", "--workers", "1"
    name = written(FILE + "[controllers.pid]\nkp = 0.2\nti = 9\n[controllers.qp]")
    code, out, _ = ccast("tune", name, "--trials", "2", "--fresh-seeds", "2", *options)
    assert code == 0 and "qp-start" in out and "Next: ccast compare dryer-tuned.toml" in out
    code, out, _ = ccast("compare", "dryer-tuned.toml", *options)
    assert code == 0 and "an interval needs two seeds" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "lathe"], "unknown scenario 'lathe'; give edm, edm-removal, furnace"),
        (["compare", "edm", "--model", "lstm"], "unknown model 'lstm'"),
        (["compare", "edm", "-c", "lqr"], "unknown controller 'lqr'"),
        (["compare", "edm", "--seeds", "0"], "seeds is 0"),
        (["compare", "tank.py"], "run `ccast fit` on it first"),
        (["tune", "edm", "-o", "tank.py"], "tank.py exists"),
    ],
)
def test_a_bad_command_ends_with_one_line(ccast, words, message):
    code, out, error = ccast(*words)
    assert (code, out, error.count("\n")) == (2, "", 1) and message in error
