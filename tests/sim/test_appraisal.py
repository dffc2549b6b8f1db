"""The verdict and the page from the log of a sluggish PI loop, on a plant with a gain of 2 and a pole at 0.9."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pages import MARKUP, cells, check_layout
from plant_logs import GAIN, POLE
from scipy import stats
from scipy.signal import lfilter

import sim
from ccast import CCast, read_log
from mpc import PID, Gains, Margins, Problem
from sim.comparison.intervals import Interval
from sim.learned.logged_pid import logged_gains
from sim.learned.operation import Operation
from sim.report.page import write_page
from sim.tuning.trial import tuning_trials

DT, DELAY, ROWS = 2.0, 3, 480
PROBLEM = Problem(DT, [-9], [9], [1])
SLUGGISH, RETUNED, RASH = Gains([0.15], 20.0), Gains([0.8], 20.0), Gains([3.0], 20.0)
OUTPUT, INPUT = MARKUP, "<b>" + "W" * 120


def operation(gains):
    rng, pid = np.random.default_rng(0), PID(PROBLEM, gains)
    setpoint = np.repeat([0.0, 1.0, -0.6, 0.5, -1.0, 0.0], ROWS // 6)[:, None]
    load = lfilter([0.02], [1, -0.98], rng.normal(size=ROWS))
    state, x, u = 0.0, [0.0], [0.0] * DELAY
    for t in range(ROWS):
        u.append(pid.step(x[-1], setpoint[t]).u[0])
        state = POLE * state + GAIN * (1 - POLE) * u[t]
        x.append(state + load[t] + 0.005 * rng.normal())
    return Operation(np.c_[x[1:]], np.c_[u[DELAY:]], None, [0], setpoint)


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    logged, path = operation(SLUGGISH), tmp_path_factory.mktemp("fit") / "loop.ccast"
    frame = pd.DataFrame({OUTPUT: logged.x[:, 0], INPUT: logged.u[:, 0], "SP": logged.setpoint[:, 0]})
    log = read_log(frame, outputs=OUTPUT, inputs=INPUT, setpoints="SP", dt=DT, shift=False)
    sim.fit_log(log, CCast(adjoint=False)).save(path)
    return sim.learned_scenario(path)


@pytest.fixture(scope="module")
def comparison(scenario):
    controllers = {"pid": RETUNED.state(), "rash": {"kind": "pid", **RASH.state()}}
    return sim.compare(scenario.replace(controllers=controllers), ["logged", "pid", "rash", "qp"], seeds=3, workers=1)


def test_the_gains_of_the_logs_own_loop_are_read_from_it():
    for gains in SLUGGISH, Gains([0.6], 30.0, 4.0):
        found = logged_gains(logged := operation(gains), PROBLEM)
        assert [*found.kp, *found.ti, *found.td] == pytest.approx([*gains.kp, *gains.ti, *gains.td], rel=0.03)
    assert logged_gains(replace(logged, u=np.random.default_rng(0).normal(size=(ROWS, 1))), PROBLEM) is None


def test_the_program_is_the_logs_and_a_rival_is_tuned_on_others_unless_it_has_preview(scenario):
    scored = operation(SLUGGISH).setpoint
    np.testing.assert_array_equal(scenario.program().setpoint, scored)
    for trial in tuning_trials(scenario):
        for case in trial.cases:
            assert (case.program.setpoint != scored).any() and sorted(case.program.setpoint) == sorted(scored)
    assert (tuning_trials(scenario.replace(preview=True))[0].cases[0].program.setpoint == scored).all()


def test_the_interval_is_for_one_more_plant():
    logs = np.array([-0.5, -0.2, -0.3, -0.6])
    ends = stats.t.interval(0.95, 3, logs.mean(), logs.std(ddof=1) * np.sqrt(1 + 1 / 4))
    change = Interval.relative_of_another(3 * np.exp(logs), [3.0] * 4)
    assert (change.low, change.high) == pytest.approx(np.expm1(ends))


def test_a_pids_margins_are_those_of_its_loop_and_a_rash_one_is_marked(comparison):
    z = np.exp(1j * np.linspace(1e-3, np.pi, 20_000))
    pulse = np.diff(comparison.appraisal.responses[0, :, 0, 0], prepend=0)
    loop = 0.8 * (1 + DT / 20 * z / (z - 1)) * np.polyval(pulse[::-1], 1 / z) / z
    margins = comparison.appraisal.margins["pid"]
    assert margins.peak_sensitivity[0] == pytest.approx(1 / abs(1 + loop).min(), rel=0.01)
    assert margins.gain[0] == pytest.approx(1 / abs(loop[np.argmax(np.unwrap(np.angle(loop)) < -np.pi)]), rel=0.01)
    assert comparison.appraisal.fragile == ["rash"] and not comparison.failures


def test_the_verdict_says_to_retune_and_gives_the_settings(comparison, tmp_path):
    verdict = " ".join(comparison.verdict())
    assert "So retune first" in verdict and "rash is tuned past MPC's bound on sensitivity: it is unstable" in verdict
    assert "standard Kc 0.8, Ti 20, Td 0; parallel Kp 0.8, Ki 0.04, Kd 0; series Kc 0.8, Ti 20, Td 0" in verdict
    assert "On setpoint steps" in verdict and "Seeing those steps coming changes the cost of qp by -" in verdict
    quiet = replace(comparison, appraisal=replace(comparison.appraisal, least_spread=np.array([0.35])))
    assert "least spread" not in verdict and "within 10% of the least spread" in " ".join(quiet.verdict())
    comparison.save(tmp_path / "runs.ccast")
    assert sim.Comparison.load(tmp_path / "runs.ccast").verdict() == comparison.verdict()


def test_the_page_sets_the_loop_as_logged_beside_the_others(comparison, visit, tmp_path):
    page, logged = visit(sim.write_report(comparison, tmp_path)[0]), operation(SLUGGISH)
    assert page.locator("#loops th").all_inner_texts()[2:5] == ["Measured in the log", "logged", "pid"]
    measured, simulated, retuned, *_, least = map(float, cells(page, "#loops tr >> nth=1")[2:])
    assert measured == pytest.approx(np.sqrt(np.mean((logged.x - logged.setpoint) ** 2)), rel=0.01)
    assert simulated == pytest.approx(measured, rel=0.15) and least < retuned < simulated
    costs = comparison.appraisal.mismatch["pid"]
    assert costs[3] > costs[0] and cells(page, "#mismatch tr >> nth=4")[:2] == ["× 1", "2"]
    assert float(page.inner_text(".matrix td").split()[0]) == pytest.approx(GAIN, rel=0.1)
    assert page.locator("img, .name b, .matrix b").count() == 0
    check_layout(page)


def test_the_page_of_a_large_plant_stays_within_its_width(comparison, visit, tmp_path):
    size = 20

    def widened(record, *fields):
        return replace(record, **{field: np.repeat(getattr(record, field), size, axis=-1) for field in fields})

    appraisal = widened(comparison.appraisal, "least_spread", "logged_spread", "logged_travel", "responses")
    margins = {"qp": Margins(*np.ones((4, size)))}
    channels = "x", "reading", "setpoint", "u", "du", "expected", "spread"
    large = replace(
        comparison,
        problem=Problem(DT, [-1] * size, [1] * size, [1] * size),
        outputs=[f"{OUTPUT} {k}" for k in range(size)],
        inputs=[f"{INPUT} {k}" for k in range(size)],
        runs={name: [widened(runs[0], *channels)] for name, runs in comparison.runs.items()},
        appraisal=replace(appraisal, responses=appraisal.responses.repeat(size, axis=2), margins=margins, fragile=[]),
    )
    write_page(large, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert page.locator(".matrix svg").count() == size**2
    check_layout(page)
