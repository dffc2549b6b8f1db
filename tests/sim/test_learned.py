"""From a log to a saved model, and from that to a plant."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plant_logs import GAIN, anticipating_log, controller_log, regulated_log, settle, step_test

import sim
from ccast import CCast, Model, make_model
from ccast.logs import read_log
from mpc import PID, Gains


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
    assert scenario_of(fit, tmp_path).phases[0].ticks > 3000


def test_a_doubt_about_the_order_within_a_row_reaches_the_comparison(tmp_path):
    with pytest.warns(UserWarning):
        fit = fitted(controller_log("pi"))
    assert not fit.informative and "inverse of the controller" in scenario_of(fit, tmp_path).note
    assert "moved one row later" in scenario_of(fitted(controller_log("steps")), tmp_path).note


def test_the_plant_is_the_logged_one_with_the_seeds_gain_and_delay(fit, tmp_path):
    scenario, drawn = scenario_of(fit, tmp_path), set()
    for seed in range(5):
        plant = scenario.plant(seed)
        response = hold(plant, [0.5]) - hold(scenario.plant(seed), [-0.5])  # twins share their drift
        np.testing.assert_allclose(response, plant.gain * settle(np.arange(150) >= plant.delay), atol=0.03 * GAIN)
        assert 0.8 <= plant.gain[0] <= 1.25
        drawn.add((plant.gain[0], plant.delay[0]))
    assert len(drawn) == 5 and {delay for _, delay in drawn} == {0, 1}


def test_the_scenario_stays_within_the_log_and_says_that_it_is_an_estimate(fit, tmp_path):
    scenario, frame = scenario_of(fit, tmp_path), step_test()
    problem, setpoints = scenario.problem, scenario.program().setpoint
    assert (problem.dt, problem.u_min[0], problem.u_max[0]) == (0.5, frame.u.min(), frame.u.max())
    assert frame.x.min() < setpoints.min() < setpoints.max() < frame.x.max()
    assert scenario.noise[0] == pytest.approx(0.01, rel=0.4)
    assert scenario.note.startswith("This is an estimate") and not scenario.preview


def test_an_integrating_plant_gets_different_setpoints_within_its_log(tmp_path):
    frame = step_test()
    frame["x"] = frame.u.cumsum() + 0.01 * np.random.default_rng(0).normal(size=len(frame))
    setpoints = np.unique(scenario_of(fitted(frame), tmp_path).program().setpoint)
    assert len(setpoints) == 6 and frame.x.min() < setpoints[0] < setpoints[-1] < frame.x.max()


def test_a_disturbance_is_fed_to_the_plant_and_not_manipulated(tmp_path):
    frame, weather = step_test(), step_test(seed=1).u
    frame = frame.assign(x=frame.x - settle(weather), weather=weather, shift=np.repeat(["day", "night"], 200))
    scenario = scenario_of(fitted(frame, disturbances="weather", signal="shift"), tmp_path)
    assert (scenario.inputs, scenario.problem.disturbances) == (("u",), 1)
    assert set(scenario.program().signal) == {"day", "night"} and np.ptp(scenario.program().measured) > 0.5
    rig = sim.Rig(scenario)
    run = sim.closed_loop(rig, PID(scenario.problem, Gains([1.5], ti=4.0), u0=rig.u))
    ends = np.cumsum([phase.ticks for phase in scenario.phases]) - 1
    np.testing.assert_allclose(run.x[ends], run.setpoint[ends], atol=0.1)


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
    assert hold(plant, [1])[-1] == pytest.approx(plant.gain[0] * GAIN, abs=0.2)
