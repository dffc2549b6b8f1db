"""The rivals' tuning, their settings, and the verdict against the best of them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats
from small_scenarios import FILE, GAINS, dryer

from mpc import Gains
from mpc.rivals import Compensation, FeedForwardPID
from sim import Commissioning, Phase, compare, lag_plant, tune
from sim.records import Interval
from sim.tuning.feedforward import tune_feedforward
from sim.tuning.trial import TUNING_SEED, Trial

BRIEF = Commissioning(ticks=25, settle=25)
LED = GAINS | {"lead": 5.0}


@pytest.fixture(scope="module")
def result():
    return compare(dryer(), {"pid": GAINS, "feedforward": LED, "qp": {}}, seeds=4, workers=1)


def test_the_verdict_leads_with_mpc_against_the_best_rival_whoever_wins(result):
    costs = {name: np.mean([run.cost for run in runs]) for name, runs in result.runs.items()}
    assert result.best_rival() == "feedforward" and result.baseline == "pid"
    assert f"feedforward, the best rival: cost {costs['qp'] / costs['feedforward'] - 1:+.0%} (" in result.verdict()[0]
    worse = [replace(run, cost=3 * costs["feedforward"] + run.cost) for run in result.runs["qp"]]
    verdict = replace(result, runs=result.runs | {"qp": worse}).verdict()
    assert verdict[0].startswith("qp loses to feedforward") and verdict[1].startswith("feedforward beats pid")
    assert result.labels["feedforward"] == "PID with setpoint lead, with the given gains"


def test_a_negative_cost_is_compared_by_its_difference(result):
    runs = {name: [replace(run, cost=run.cost - 50) for run in each] for name, each in result.runs.items()}
    change = result.difference("qp", "feedforward")
    assert f"cost {change.mean:+.3g} (95% interval {change.low:+.3g} to" in replace(result, runs=runs).verdict()[0]


def test_a_relative_interval_ends_where_the_paired_test_does_and_never_passes_minus_one():
    ours, theirs = np.array([0.03, 0.05, 0.04, 0.06, 0.02]), np.array([0.4, 0.9, 0.5, 0.8, 0.45])
    assert stats.ttest_rel(ours, theirs).confidence_interval().low < -theirs.mean()
    change = Interval.relative(ours, theirs)
    assert -1 < change.low < change.mean < change.high and change.mean == pytest.approx(0.2 / 3.05 - 1)
    for end in (change.low, change.high):
        assert stats.ttest_rel(ours, (1 + end) * theirs).pvalue == pytest.approx(0.05)
    assert Interval.relative([0.0, 0.0, 0.9], [1.0, 1.1, 1.0]).low == -1
    for costs in np.random.default_rng(0).uniform(1, 2, (20, 10)):
        assert Interval.relative(costs, costs) == Interval(0, 0, 0)
    assert math.isnan(Interval.relative([1.0, 2.0], [1.0, 3.0]).high)


def test_one_run_stands_for_every_seed_on_a_linear_plant():
    scenario = dryer(commissioning=BRIEF)
    trial = Trial.on(scenario, range(3))
    anchor, led = (partial(FeedForwardPID, scenario.problem, Gains(**GAINS), Compensation(lead)) for lead in (0, 4))
    np.testing.assert_allclose(trial.superposed(anchor)(led), trial.residuals(led), atol=1e-9)


def test_tuning_finds_the_feedforward_that_cancels_a_disturbance_and_adds_no_lead_without_preview():
    met, plant = set(), lag_plant([[2.0, 1.0]], 6.0, 0.0, dt=1.0)
    scenario = dryer(
        plant=lambda seed: met.add(seed) or plant(seed),
        problem=dryer().problem.replace(disturbances=1, move_weight=0.01),
        phases=[Phase(10, 10.0, measured=[0.0]), Phase(15, 10.0, measured=[3.0]), Phase(15, 10.1, measured=[-1.0])],
        commissioning=BRIEF,
        preview=False,
    )
    parts = tune_feedforward(scenario, Gains(**GAINS), {}).compensation
    assert parts.measured.gain[0, 0] + parts.measured.kick[0, 0] == pytest.approx(-0.5, abs=0.05)
    assert not parts.lead.any() and parts.signal is None and parts.dead_time is None and min(met) >= TUNING_SEED


def test_tune_finds_a_lead_and_its_file_repeats_the_result(tmp_path):
    (tmp_path / "dryer.toml").write_text(FILE.replace("ticks = 200", "ticks = 25") + "[controllers.pid]")
    controllers = {"pid": GAINS, "feedforward": GAINS}
    result = tune(tmp_path / "dryer.toml", controllers, trials=3, seeds=1, fresh_seeds=2, workers=1)
    assert 3 < result.best["feedforward"]["lead"][0] < 12  # past the dead time, and within the response
    assert result.comparison.change("feedforward", "pid").mean < -0.5
    result.save(tmp_path / "tuned.toml")
    again = compare(tmp_path / "tuned.toml", ["feedforward"], seeds=2, workers=1)
    assert again.score("feedforward").cost == result.comparison.score("feedforward").cost


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lead": 3.0}, "kp is missing"),
        (LED | {"setpoint": {"gian": [[1]]}}, "did you mean gain"),
        (LED | {"dead_time": {"gain": 2.0}}, "dead_time.lag is missing"),
        (LED | {"signal": {"gain": [[1]], "labels": ["c"]}}, r"one of \['a', 'b'\]"),
    ],
)
def test_mistakes_name_their_key(settings, message):
    with pytest.raises(ValueError, match=f"controllers.feedforward: .*{message}"):
        compare(dryer(phases=[Phase(9, 10.0, "a"), Phase(9, 10.0, "b")]), {"feedforward": settings})
