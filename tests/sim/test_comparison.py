"""The closed loop, the scores, PID tuning, the reference controller and `compare`."""

import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats
from small_scenarios import GAINS, dryer

from ccast import make_model
from mpc import PID, Action, Gains, Problem
from sim import Commissioning, Comparison, Phase, Rig, closed_loop, compare, lag_plant, load_scenario, plot_comparison
from sim.comparison.reference import Reference
from sim.tuning.pid import tune_pid, tune_schedule
from sim.tuning.trial import TUNING_SEED


class Holder:
    """Keeps one input, and notes what it is shown."""

    def __init__(self, u):
        self.u, self.shown = np.array(u, float), []

    def step(self, x, setpoint, sig=None, **extra):
        self.shown.append((np.array(x), np.array(setpoint), sig, extra))
        return Action(self.u, "hold")


def plant_of(step):
    return lambda seed: SimpleNamespace(step=step)


def pid_cost(scenario, gains, schedule=None, seeds=(0, 1)):
    rigs = [Rig(scenario, seed) for seed in seeds]
    runs = [closed_loop(rig, PID(scenario.problem, gains, schedule=schedule, u0=rig.u)) for rig in rigs]
    return np.mean([run.cost for run in runs])


@pytest.fixture(scope="module")
def result():
    return compare(dryer(), ["pid", "qp"], seeds=4, workers=1)


def test_a_run_costs_what_the_formula_says():
    problem = Problem(1.0, [0], [10], [0.5], 20.0, x_max=[11], limit_weight=3)
    scenario = dryer(plant=plant_of(lambda u, sig: 2 * u), problem=problem)
    run = closed_loop(Rig(scenario), Holder([6.0]))  # from 5 at rest; the load then takes 0.5 off
    np.testing.assert_allclose(run.cost[[0, 1, 25]], [16 + 3 * 4 + 20 * 0.01, 16 + 3 * 4, 4])


def test_controllers_meet_the_same_noise_and_see_only_past_readings():
    first, second = Holder([4.0]), Holder([7.0])
    runs = [closed_loop(Rig(dryer(), 5), controller) for controller in (first, second)]
    np.testing.assert_allclose(runs[0].reading - runs[0].x, runs[1].reading - runs[1].x, atol=1e-12)
    assert np.std(runs[0].reading - runs[0].x) == pytest.approx(0.05, rel=0.3)
    np.testing.assert_array_equal([x for x, *_ in first.shown], [Rig(dryer(), 5).log.x[-1], *runs[0].reading[:-1]])


@pytest.mark.parametrize(("preview", "rows"), [(True, 60), (False, 1)])
def test_preview_and_measured_disturbances_reach_the_controller(preview, rows):
    scenario = dryer(
        plant=plant_of(lambda u, sig: u[0] + 10 * u[1]),
        problem=dryer().problem.replace(disturbances=1),
        phases=[Phase(25, 10.0, measured=[1.0]), Phase(35, 12.0, measured=[2.0])],
        preview=preview,
    )
    rig, controller = Rig(scenario), Holder([5.0])
    assert closed_loop(rig, controller).x[[24, 25], 0].tolist() == [15, 25]
    assert len(controller.shown[0][1]) == len(controller.shown[0][3]["measured"]) == rows
    assert rig.log.u.shape == (200, 2)


def test_taps_come_every_one_to_three_hours():
    rig = Rig(load_scenario("furnace-taps"))
    readings = np.vstack([rig.log.x, closed_loop(rig, Holder(rig.u)).reading])
    gaps = np.diff(np.flatnonzero(np.isfinite(readings[:, 0])))
    assert (gaps.min(), gaps.max()) == (6, 18) and np.isfinite(readings[:, 1]).all()


def test_a_controller_that_breaks_a_hard_limit_is_refused():
    with pytest.raises(ValueError, match="broke the input or rate limits"):
        closed_loop(Rig(dryer()), Holder([11.0]))


def test_the_paired_interval_is_students(result):
    ours, theirs = ([run.cost.mean() for run in result.runs[name]] for name in ("qp", "pid"))
    change = result.difference("qp")
    assert (change.low, change.high) == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert change.high < 0 and result.verdict()[0].startswith("qp beats pid")
    assert replace(result, baseline="qp").verdict()[0].startswith("pid loses to qp")


def test_pid_is_tuned_on_other_seeds_and_as_well_as_by_a_global_search():
    scenario, met = dryer(), set()
    gains = tune_pid(scenario.replace(plant=lambda seed: met.add(seed) or scenario.plant(seed)))
    assert min(met) >= TUNING_SEED
    with pytest.raises(ValueError, match="kept for tuning"):
        compare(scenario, seeds=[TUNING_SEED])
    quick = scenario.replace(commissioning=Commissioning(ticks=25, settle=25))
    best = optimize.differential_evolution(
        lambda v: pid_cost(quick, Gains(v[0], v[1], v[2], weight=v[3]), seeds=[0]),
        [(0.05, 2), (2, 30), (0, 3), (0, 2)],
        popsize=8,
        maxiter=15,
        seed=0,
    )
    assert pid_cost(quick, gains, seeds=[0]) < 1.03 * best.fun


def test_pairing_follows_the_plant():
    scenario = dryer(
        plant=lag_plant([[0.2, 2.0], [-2.0, 0.3]], 6.0, 1.0, dt=1.0),
        problem=Problem(1.0, [0, 0], [10, 10], [0.5, 0.5]),
        phases=[Phase(20, [11, -8.5]), Phase(20, [13, -7])],
        **dict.fromkeys(("outputs", "inputs"), ()) | {"rest": None, "noise": 0.05, "gap_min": 1, "gap_max": 1},
    )
    gains = tune_pid(scenario)
    assert gains.pairing.tolist() == [1, 0] and gains.kp[0] < 0 < gains.kp[1]


class TwoGains:
    def __init__(self, seed):
        self.x, self.late = 10.0, 5.0

    def step(self, u, sig):
        self.x += (10 + {"weak": 1.0, "strong": 6.0}[sig] * (self.late - 5) - self.x) / 5
        self.late = u[0]
        return self.x


def test_scheduling_lowers_the_gain_where_the_plant_is_strong():
    phases = [Phase(15, setpoint, sig) for sig in ("weak", "strong") for setpoint in (11, 9, 10)]
    scenario = dryer(plant=TwoGains, phases=phases)
    gains = tune_pid(scenario)
    schedule = tune_schedule(scenario, gains)
    assert schedule["weak"].kp[0] > 1.5 * schedule["strong"].kp[0]
    assert pid_cost(scenario, gains, schedule) < 0.9 * pid_cost(scenario, gains)


def test_tuning_copes_with_a_plant_that_cannot_be_copied_and_raises_under_wild_gains():
    def closure(seed):
        inner = dryer().plant(seed)
        return SimpleNamespace(step=lambda u, sig: inner.step(u, sig) + 0 * math.sqrt(9 - u[0]))

    assert pid_cost(dryer(), tune_pid(dryer(plant=closure))) < 1.03 * pid_cost(dryer(), tune_pid(dryer()))


class Bent:
    """A nonlinear plant that can be asked what it would do."""

    x = 9.0

    def predict(self, plans, signal):
        x, paths = np.full(len(plans), self.x), np.empty(plans.shape)
        for t in range(plans.shape[1]):
            x = paths[:, t, 0] = 0.8 * x + 0.9 * np.sqrt(plans[:, t, 0])
        return paths

    def step(self, u, sig):
        self.x = self.predict(u[None, None], [sig])[0, 0, 0]
        return self.x


def test_the_reference_reaches_the_optimum_of_the_whole_run():
    problem = Problem(1.0, [1], [10], [0.5], 20.0, du_max=[1.0], x_max=[11.5], limit_weight=5)
    scenario = dryer(plant=lambda seed: Bent(), problem=problem, phases=[Phase(10, 10.0), Phase(20, 12.0)])
    rig, setpoint = Rig(scenario), scenario.program().setpoint

    def cost(u):
        x = rig.plant.predict(u[None, :, None], None)[0]
        return problem.cost(x, setpoint, np.diff(u, prepend=rig.u)[:, None]).mean()

    # The limits are constraints, so the cost is smooth. That distant starts agree shows that the search converged.
    first = np.eye(30)[0] * rig.u
    rates = optimize.LinearConstraint(np.eye(30) - np.eye(30, k=-1), first - 1, first + 1)
    search = {"method": "SLSQP", "bounds": [(1, 10)] * 30, "constraints": rates, "tol": 1e-10}
    best, other = (optimize.minimize(cost, np.full(30, u), options={"maxiter": 500}, **search).fun for u in (2.0, 9.0))
    assert best == pytest.approx(other, rel=1e-5)
    assert 0.999 * best < closed_loop(rig, Reference(rig.plant, problem, rig.u, 15)).cost.mean() < 1.03 * best


def test_the_reference_beats_the_commissioning_loop_on_the_edm_and_takes_no_part_in_the_verdict():
    scenario = load_scenario("edm")
    controllers = {"pid": scenario.commissioning.loop.state(), "reference": {}}
    result = compare(scenario.replace(phases=scenario.phases[:12]), controllers, seeds=1, workers=1)
    assert result.score("reference").cost.mean < 0.2 * result.score("pid").cost.mean
    assert result.score("reference").totals["material removed (mm³)"] > 0
    assert result.verdict() == [] and "true model" in result.labels["reference"]


def test_a_failed_run_loses_no_other():
    def flaky(rig):
        return Holder(rig.u) if rig.seed != 1 else 1 / 0

    result = compare(dryer(), {"mine": flaky, "pid": GAINS}, seeds=3, workers=1)
    assert [run.seed for run in result.runs["mine"]] == [0, 2] and len(result.runs["pid"]) == 3
    (failure,) = result.failures
    assert failure.startswith("mine, seed 1: ZeroDivisionError: division by zero (test_comparison.py, line ")
    pairs = [result.runs["mine"][k].cost.mean() - result.runs["pid"][2 * k].cost.mean() for k in (0, 1)]
    assert result.baseline == "pid" and result.difference("mine").mean == pytest.approx(np.mean(pairs))
    with pytest.raises(ValueError, match=r"no run finished.*ZeroDivisionError"):
        compare(dryer(), {"mine": flaky}, seeds=[1], workers=1)


def test_a_plant_that_runs_away_is_said_to(tmp_path):
    scenario = dryer(plant=plant_of(lambda u, sig: 2 * u if u[0] < 9 else np.nan))
    result = compare(scenario, {"pid": {"kp": 0.1}, "wild": lambda rig: Holder([10.0])}, seeds=2, workers=1)
    assert result.score("wild").cost.mean == np.inf
    assert result.verdict() == ["wild against pid: the plant's outputs ran away under wild."]
    plot_comparison(result, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_planning_weights_change_the_plan_and_not_the_score():
    result = compare(dryer(), {"qp": {}, "calm": {"kind": "qp", "move_weight": 5000}}, seeds=1, workers=1)
    run = result.runs["calm"][0]
    assert result.score("calm").movement < 0.5 * result.score("qp").movement
    np.testing.assert_allclose(run.cost, dryer().problem.cost(run.x, run.setpoint, run.du))


def test_a_cold_start_has_no_log_and_a_given_model_is_left_alone():
    model = make_model("arx").fit(*Rig(dryer(), 9).log)
    before = model.forecast(horizon=5).mean
    controllers = {"pid": GAINS, "qp": {"model": model}, "cold": {"kind": "qp", "cold": True}}
    runs = compare(dryer(), controllers, seeds=1, workers=1).runs
    assert (runs["cold"][0].source[0], runs["cold"][0].status[0], runs["qp"][0].source[0]) == ("pid", "learning", "mpc")
    np.testing.assert_array_equal(model.forecast(horizon=5).mean, before)
    with pytest.raises(ValueError, match="cold start cannot begin with a fitted model"):
        compare(dryer(model=model), {"qp": {"cold": True}})
    with pytest.raises(ValueError, match="no test steps to learn from"):
        compare(dryer(commissioning=Commissioning(ticks=25, settle=25)), ["qp"])


def test_a_saved_comparison_is_the_same(result, tmp_path):
    result.save(tmp_path / "runs.ccast")
    again = Comparison.load(tmp_path / "runs.ccast")
    assert again.verdict() == result.verdict() and again.settings == result.settings
    for name, value in vars(result.runs["qp"][2]).items():
        np.testing.assert_equal(getattr(again.runs["qp"][2], name), value)


def test_a_version_1_comparison_opens():
    saved = Comparison.load(Path(__file__).parents[1] / "formats" / "comparison_v1.ccast")
    run = saved.runs["qp"][1]
    np.testing.assert_allclose(run.cost, saved.problem.cost(run.x, run.setpoint, run.du))
    assert saved.verdict()[0].startswith("qp beats pid") and saved.settings["seeds"] == [0, 1, 2]
