"""From a log to a saved model, and from that to a plant."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plant_logs import GAIN, anticipating_log, controller_log, regulated_log, settle, step_test
from scipy.signal import lfilter

import sim
from ccast import CCast, Model, make_model
from ccast.logs import read_log
from mpc import PID, Gains
from sim.learned.disturbance import Residuals
from sim.scenarios.learned import setpoint_steps


def fitted(frame, model="arx", **roles):
    return sim.fit_log(read_log(frame, **{"outputs": "x", "inputs": "u"} | roles), model)


def scenario_of(fit, folder):
    fit.save(folder / "plant.ccast")
    return sim.learned_scenario(folder / "plant.ccast")


def hold(plant, u, ticks=150, sig=None):
    return np.array([plant.step(np.array(u, float), sig)[0] for _ in range(ticks)])


@pytest.fixture(scope="module")
def fit():
    return fitted(step_test(), CCast(adjoint=False))


def test_a_step_test_is_informative_and_is_scored_on_rows_held_back(fit):
    assert fit.informative and fit.excitation[0] > 3
    assert fit.check.start == 280 and fit.check.errors.rmse < 0.2 * fit.check.persistence_errors.rmse
    assert fit.origin.response == pytest.approx(10, abs=1)


def test_the_saved_file_opens_as_an_ordinary_model(fit, tmp_path):
    fit.save(tmp_path / "m.ccast")
    forecasts = [model.forecast(np.ones(9)).mean for model in (fit.model, CCast.load(tmp_path / "m.ccast"))]
    np.testing.assert_array_equal(*forecasts)


def test_each_lack_of_information_is_named():
    frame, unrelated = step_test(), step_test(seed=1).u
    assert "v never changes" in fitted(frame.assign(v=1), inputs=["u", "v"]).origin.doubts[0]
    assert "u and v move together" in fitted(frame.assign(v=-2 * frame.u), inputs=["u", "v"]).origin.doubts[-1]
    assert "No input was chosen" in fitted(frame, inputs=None).origin.doubts[0]
    assert "u has no effect" in fitted(frame, "persistence").origin.doubts[0]
    [doubt] = fitted(frame.assign(v=unrelated), CCast(adjoint=False), inputs=["u", "v"]).origin.doubts
    assert doubt.startswith("The effect of v") and "its sign is a guess" in doubt


def test_the_verdict_names_feedback_and_an_output_that_moves_first_for_any_model():
    assert fitted(regulated_log(setpoint_size=0)).origin.doubts[0].startswith("u only answers the outputs")
    assert fitted(regulated_log(setpoint_size=0.5)).informative
    assert re.match(r"x moves about (2[6-9]|3[0-4]) ticks before u does", fitted(anticipating_log()).origin.doubts[0])


def test_a_clear_effect_whose_steady_gain_may_be_zero_is_not_informative():
    frame = step_test()
    frame["x"] = frame.u - settle(frame.u) / GAIN + 0.01 * np.random.default_rng(1).normal(size=len(frame))
    fit = fitted(frame, CCast(adjoint=False))
    assert fit.excitation[0] > 3 and "includes zero" in fit.origin.doubts[0]


def test_the_simulation_sees_none_of_the_held_back_readings(fit):
    frame = step_test()
    assert np.isnan(fit.simulation.mean[:280]).all()
    np.testing.assert_allclose(fit.simulation.mean[280:, 0], settle(frame.u)[280:], atol=0.03)
    frame.loc[280:, "x"] += 1
    np.testing.assert_array_equal(fitted(frame, CCast(adjoint=False)).simulation.mean, fit.simulation.mean)


def test_a_slow_plant_gets_phases_in_which_it_can_be_steered(tmp_path):
    ticks = np.arange(3000)
    frame = pd.DataFrame({"x": -np.expm1(-np.maximum(ticks - 1700, 0) / 200).round(3), "u": 1.0 * (ticks >= 100)})
    fit = fitted(frame, CCast(adjoint=False))
    assert fit.origin.response == pytest.approx(1800, rel=0.02)
    assert scenario_of(fit, tmp_path).commissioning.settle > 3000


def test_a_doubt_about_the_order_within_a_row_reaches_the_comparison(tmp_path):
    with pytest.warns(UserWarning):
        fit = fitted(controller_log("pi"))
    assert not fit.informative and "inverse of the controller" in scenario_of(fit, tmp_path).note
    assert "moved one row later" in scenario_of(fitted(controller_log("steps")), tmp_path).note


def step_response(scenario, seed):
    return hold(scenario.plant(seed), [0.5]) - hold(scenario.plant(seed), [-0.5])  # twins share their disturbance


def test_the_seeds_plants_scatter_about_the_logged_one_as_far_as_the_log_leaves_open(fit, tmp_path):
    def gains(fit):
        scenario = scenario_of(fit, tmp_path)
        return np.array([step_response(scenario, seed)[-1] for seed in range(16)])

    clear, noisy = gains(fit), gains(fitted(step_test(noise=0.2), CCast(adjoint=False)))
    assert clear == pytest.approx(GAIN, rel=0.03) and abs(noisy.mean() - GAIN) < 3 * noisy.std()
    assert noisy.std() > 3 * clear.std() > 0


def test_a_model_with_no_posterior_gets_other_gains_and_delays(tmp_path):
    scenario, drawn = scenario_of(fitted(step_test()), tmp_path), set()
    for seed in range(5):
        plant = scenario.plant(seed).response
        expected = plant.gain * settle(np.arange(150) >= plant.delay)
        np.testing.assert_allclose(step_response(scenario, seed), expected, atol=0.03 * GAIN)
        drawn.add((plant.gain[0], plant.delay[0]))
    assert len(drawn) == 5 and {delay for _, delay in drawn} == {0, 1} and "no posterior" in scenario.note


def test_the_plant_has_the_logs_cycle_and_the_seeds_vary_its_size(tmp_path):
    frame = step_test(800)
    frame["x"] += 0.5 * np.sin(2 * np.pi * np.arange(800) / 37)
    scenario, turns = scenario_of(fitted(frame, CCast(adjoint=False)), tmp_path), np.arange(1480) / 37
    left_alone = [hold(scenario.plant(seed), scenario.rest, len(turns)) for seed in range(5)]
    sizes = np.array([2 * abs(np.mean((x - x.mean()) * np.exp(2j * np.pi * turns))) for x in left_alone])
    assert sizes[0] == pytest.approx(0.5, rel=0.05) and np.ptp(sizes) > 0.1
    assert np.sqrt(np.mean(sizes**2)) == pytest.approx(0.5, rel=0.05)


def test_a_replayed_disturbance_keeps_a_late_upset_and_leaves_out_the_noise_and_a_wild_reading():
    upset = np.interp(np.arange(1000), [850, 852, 900, 902], [0, 1, 1, 0])
    readings = upset + 0.02 * np.random.default_rng(0).normal(size=1000)
    readings[300], readings[400:410] = 50, np.nan
    record = Residuals.of([readings[:, None]])
    values = record.values[:, 0] - np.median(record.values)
    np.testing.assert_allclose(values, upset[1 : 1 + len(values)], atol=0.15)
    assert len(values) > 900 and record.noise[0] == pytest.approx(0.02, rel=0.3)


def test_the_least_spread_is_that_of_predicting_across_the_dead_time():
    wander = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=(4000, 1)), axis=0)
    record = Residuals(wander, np.zeros(1), np.ones(1, int))
    assert record.least_spread(np.array([4]))[0] == pytest.approx(np.linalg.norm(0.95 ** np.arange(5)), rel=0.05)


def test_the_scenario_stays_within_the_log_and_says_that_it_is_an_estimate(fit, tmp_path):
    scenario, frame = scenario_of(fit, tmp_path), step_test()
    problem, setpoints = scenario.problem, scenario.program().setpoint
    assert (problem.dt, problem.u_min[0], problem.u_max[0]) == (0.5, frame.u.min(), frame.u.max())
    assert np.unique(setpoints) == pytest.approx([GAIN * frame.u.mean()], abs=0.05)
    assert scenario.noise[0] == pytest.approx(0.01, rel=0.4)
    assert scenario.note.startswith("This is an estimate") and not scenario.preview


def test_an_integrating_plant_gets_different_setpoints_within_its_log(tmp_path):
    frame = step_test()
    frame["x"] = frame.u.cumsum() + 0.01 * np.random.default_rng(0).normal(size=len(frame))
    setpoints = np.unique([phase.setpoint for phase in setpoint_steps(scenario_of(fitted(frame), tmp_path).plant, 50)])
    assert len(setpoints) == 6 and frame.x.min() < setpoints[0] < setpoints[-1] < frame.x.max()


def test_a_disturbance_is_fed_to_the_plant_and_not_manipulated(tmp_path):
    frame, weather = step_test(), step_test(seed=1).u
    frame = frame.assign(x=frame.x - settle(weather), weather=weather, shift=np.repeat(["day", "night"], 200))
    scenario = scenario_of(fitted(frame, CCast(adjoint=False), disturbances="weather", signal="shift"), tmp_path)
    assert (scenario.inputs, scenario.problem.disturbances) == (("u",), 1)
    program, rig = scenario.program(), sim.Rig(scenario)
    assert program.signal == frame["shift"].tolist() and program.measured[:, 0].tolist() == weather.tolist()
    run = sim.closed_loop(rig, PID(scenario.problem, Gains([1e-9]), u0=rig.u))
    np.testing.assert_allclose(run.x[100:, 0], settle(rig.u - weather)[100:], atol=0.1)


def test_a_model_that_cannot_be_a_plant_is_refused(tmp_path):
    frame = step_test().assign(v=1)
    with pytest.raises(ValueError, match="fitted without inputs"):
        scenario_of(fitted(frame, inputs=None), tmp_path)
    with pytest.raises(ValueError, match="'v' never changes"):
        scenario_of(fitted(frame, inputs=["u", "v"]), tmp_path)
    make_model("arx").fit(frame.x, frame.u).save(tmp_path / "bare.ccast")
    with pytest.raises(ValueError, match="make it with `ccast fit`"):
        sim.learned_scenario(tmp_path / "bare.ccast")


def test_a_version_1_file_from_ccast_fit_still_opens():
    path = Path(__file__).parents[1] / "formats" / "fitted_v1.ccast"
    assert Model.load(path).forecast(np.ones(100)).mean[-1, 0] == pytest.approx(GAIN, rel=0.05)
    plant = sim.learned_scenario(path).plant(0)
    assert hold(plant, [1])[-1] == pytest.approx(GAIN, rel=0.25)
