"""PID against its textbook form, and the faults that its users report."""

import time

import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, problem_for, run
from scipy.signal import lfilter

from mpc import PID, Gains, Problem, gains_from_steps, step_responses, suggest_gains

WIDE = Problem(0.5, [-1e3], [1e3], [1])


@pytest.mark.parametrize("tf", [0.0, 1.5])
def test_it_is_the_textbook_controller(tf):
    rng, (kp, ti, td, weight) = np.random.default_rng(0), (1.5, 4.0, 2.0, 0.6)
    x, setpoint = np.r_[0, rng.standard_normal(50)], np.r_[0, rng.standard_normal(50)]
    pid = PID(WIDE, Gains(kp, ti, td, tf=tf, weight=weight))
    keep = np.exp(-0.5 / tf) if tf else 0
    seen, lag = lfilter([1 - keep], [1, -keep], x), td / 10
    slope = lfilter([1, -1], [lag + 0.5, -lag], seen)
    expected = kp * (weight * setpoint - seen + np.cumsum(setpoint - seen) * 0.5 / ti - td * slope)
    assert [pid.step(*row).u[0] for row in zip(x, setpoint, strict=True)] == pytest.approx(expected)


@pytest.mark.parametrize("stuck", [False, True])
def test_it_does_not_wind_up(stuck):
    def ticks_to_let_go(saturated):
        pid, applied = PID(Problem(1, [-1], [1], [1]), Gains(0.5, 5)), [0.3] if stuck else None
        for _ in range(saturated):
            pid.step(0, 2, applied=applied)
        return next(t for t in range(1000) if pid.step(0, -0.2).u[0] < 0.95)

    assert ticks_to_let_go(100) == ticks_to_let_go(5000) == 0


def test_it_never_reads_the_clock(monkeypatch):
    pid = PID(WIDE, Gains(1, 1))
    for name in ("time", "monotonic", "perf_counter"):
        monkeypatch.delattr(time, name)
    inputs = [pid.step(0, 1).u[0] for _ in range(3)]
    monkeypatch.undo()
    assert inputs == [1.5, 2.0, 2.5]


def test_taking_over_adds_only_one_tick_of_integral():
    pid = PID(WIDE, Gains(10, 50, 3))
    pid.track([7], 1, 2)
    assert pid.step(1, 2).u == pytest.approx(7 + 10 * 0.5 / 50)


def test_a_scheduled_change_of_gains_is_bumpless():
    pid = PID(WIDE, Gains(1), schedule={"fast": Gains(5)})
    assert [pid.step(*row).u[0] for row in ((0, 1, "slow"), (0, 1, "fast"), (0.1, 1, "fast"))] == [1, 1, 0.5]


def test_bad_readings_hold_the_input_and_limits_hold_always():
    pid = PID(Problem(1, [-1], [1], [1], du_max=0.1), Gains(0.05, 1))
    assert [pid.step(x, 1).u[0] for x in (np.nan, 0, np.inf, None)] == pytest.approx([0, 0.1, 0.1, 0.1])
    assert [pid.step(-50, 1).u[0] for _ in range(12)] == pytest.approx(np.minimum(0.2 + 0.1 * np.arange(12), 1))


def test_suggested_gains_pair_crossed_loops_and_settle():
    plant = Linear([[0.9, 0], [0, 0.8]], [[0.02, -0.3], [0.4, 0.05]], 2)
    gains = suggest_gains(Exact(plant), problem_for(plant))
    assert gains.pairing.tolist() == [1, 0] and np.sign(gains.kp).tolist() == [1, -1]
    assert run(PID(problem_for(plant), gains), plant, [0.5, -1], 80).x[-1] == pytest.approx([0.5, -1], abs=0.01)


def test_step_responses_are_exact_and_an_integrator_gets_stable_gains():
    plant = PLANTS["two inputs"]()
    expected = (1 - 0.8 ** np.arange(1, 201))[:, None] * [1.5, 1.0]
    assert step_responses(Exact(plant), problem_for(plant))[:, 0] == pytest.approx(expected)
    problem = problem_for(plant := PLANTS["integrator"]())
    pid, plant.load = PID(problem, gains_from_steps(step_responses(Exact(plant), problem), problem)), 0.2
    assert run(pid, plant, 0.5, 200).x[-1] == pytest.approx(0.5, abs=0.01)


def test_the_cost_is_the_stated_sum():
    problem = Problem(1, [0, -2], [10, 2], [2, 0.5], 3, x_max=[None, 1], limit_weight=10)
    terms = problem.terms([[4, 2]], [[1, np.nan]], [[5, 1]])
    assert (terms.tracking[0], terms.movement[0], terms.limits[0]) == pytest.approx((2.25, 3 * (0.25 + 0.0625), 40))
    assert problem.cost([4, 2], [1, np.nan], [5, 1]) == terms.total[0] == pytest.approx(43.1875)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Problem(1, [1], [0], [1]), r"limits are crossed: u_min\[0\] = 1"),
        (lambda: Problem(1, [0], [1], [1], x_min=2, x_max=1), r"limits are crossed: x_min\[0\]"),
        (lambda: Problem(1, [0], [np.inf], [1]), "u_max is .* must be finite"),
        (lambda: Problem(1, [0, 0], [1], [1]), "u_min has 2 values and u_max has 1"),
        (lambda: Problem(0, [0], [1], [1]), "dt is 0"),
        (lambda: Problem(1, [0], [1], [0]), "x_scale is .* above zero"),
        (lambda: Problem(1, [0], [1], [1], confidence=95), "such as 0.95"),
        (lambda: Problem(1, [0], [1], [1], horizon=2.5), "horizon is 2.5"),
        (lambda: Gains(1, 0), "ti must be above 0"),
        (lambda: Gains(1, tf=-1), "tf and weight 0 or more"),
        (lambda: PID(WIDE, Gains([1, 1])), "the gains are for 2 inputs"),
        (lambda: PID(WIDE, Gains(1, pairing=3)), "pairing is"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_three_forms_are_one_transfer_function():
    gains, s = Gains([2.0, -0.5], ti=[40.0, np.inf], td=[5.0, 3.0]), 0.01 + 0.3j
    standard, parallel, series = (gains.to_form(form) for form in ("standard", "parallel", "series"))
    wanted = [2 * (1 + 1 / (40 * s) + 5 * s), -0.5 * (1 + 3 * s)]
    assert standard.proportional * (1 + 1 / standard.integral / s + standard.derivative * s) == pytest.approx(wanted)
    assert parallel.proportional + parallel.integral / s + parallel.derivative * s == pytest.approx(wanted)
    assert series.proportional * (1 + 1 / series.integral / s) * (1 + series.derivative * s) == pytest.approx(wanted)
    assert "Ki = 0.05 input units per output unit per s" in str(parallel)
    with pytest.raises(ValueError, match="no series PID can match"):
        Gains([1.0], ti=10.0, td=3.0).to_form("series")
    with pytest.raises(ValueError, match="choose from standard"):
        gains.to_form("ideal")
