"""C-CAST on a curved plant: what it learns, how it adapts, and how MPC uses it."""

import copy
import logging
from dataclasses import replace

import numpy as np
import pytest
import torchdiffeq
from numpy.testing import assert_allclose, assert_array_equal
from streams import feed, noisy, rms, steps, two_lags
from typer.testing import CliRunner

from ccast import CCast, storage
from ccast.identification.neural import identify
from ccast.planning import briefly
from mpc import MPC, Problem
from sim.cli import app

NOISE = 0.01
DEAD = 12


class Hill:
    """A dead time and a lag, then a curve with a peak at u = 0.5 and a higher ground beyond its dip."""

    def __init__(self, dead=0):
        self.level, self.line = 0.0, [0.0] * dead

    @staticmethod
    def curve(level):
        return np.sin(3 * level) + 0.3 * level**3

    def step(self, u, gain=1.0):
        self.line.append(u[0])
        self.level += 0.25 * (gain * self.line.pop(0) - self.level)
        return np.array([self.curve(self.level)])


def log(rows, seed, dead=0, gains=None):
    plant, u = Hill(dead), 1.6 * steps(rows, seed=seed, longest=20)
    u[-20:] = 0
    gains = np.ones(rows) if gains is None else gains
    return noisy(np.array([plant.step(*row) for row in zip(u, gains, strict=True)]), NOISE, seed), u


@pytest.fixture(scope="module")
def fit():
    calls, adjoint = [], torchdiffeq.odeint_adjoint
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            torchdiffeq, "odeint_adjoint", lambda f, s, *a, **k: calls.append(len(s)) or adjoint(f, s, *a, **k)
        )
        return CCast().fit(*log(900, 0)), calls


@pytest.fixture
def model(fit):
    return copy.deepcopy(fit[0])


def test_a_curved_plant_gets_one_neural_regime_that_the_adjoint_has_trained(fit):
    model, calls = fit
    assert model.is_curved() and len(model.regimes) == 1 and calls.count(900) >= 5
    x, u = log(3000, 1)
    forecast = model.forecast(u)
    assert rms(forecast.mean - x) < 2 * NOISE
    assert 0.8 < np.mean(np.abs(forecast.mean - x) < 1.645 * forecast.std) < 0.98
    linear = CCast(nonlinear=False).fit(*log(900, 0))
    assert not linear.is_curved() and rms(linear.forecast(u).mean - x) > 10 * NOISE


def test_a_network_that_wins_the_search_and_is_worse_than_linear_once_finished_is_dropped(monkeypatch):
    finished = []

    def spoil(solution, *_, **__):
        finished.append(solution)
        output = solution.parameters.output
        mirrored = output._replace(linear=-output.linear, outer=-output.outer)
        return replace(solution, parameters=solution.parameters._replace(output=mirrored))

    monkeypatch.setattr(identify, "train", spoil)
    assert not CCast().fit(*log(900, 0)).is_curved() and finished


def test_the_command_shows_the_progress_of_training_and_the_range_of_the_gain(tmp_path):
    np.savetxt(tmp_path / "log.csv", np.hstack(log(450, 0)), delimiter=",", header="PV,CV", comments="")
    arguments = ["--output", "PV", "--input", "CV", "-o", tmp_path / "model.ccast", "--out", tmp_path]
    result = CliRunner().invoke(app, ["fit", *map(str, [tmp_path / "log.csv", *arguments])])
    assert "Trained a neural ODE" in result.stderr and "the gain runs from" in result.stdout


def test_a_linear_plant_is_recognised_without_training_any_ode(caplog):
    u = steps(1000, longest=30)
    with caplog.at_level(logging.INFO, "ccast.training"):
        assert not CCast().fit(noisy(two_lags(u), 0.02), u).is_curved()
    assert not caplog.records


def test_labels_dead_time_gaps_and_separate_runs_are_learned_together(caplog):
    sig = np.repeat(list("abab"), 150)
    runs = [log(600, seed, DEAD, np.where(sig == "a", 1.0, 0.6)) for seed in range(3)]
    for x, _ in runs[:2]:
        x[np.random.default_rng(0).random(600) < 0.2] = np.nan
    with caplog.at_level(logging.INFO, "ccast.training"):
        model = CCast().fit(*(list(part) for part in zip(*runs[:2], strict=True)), [sig, sig])
    assert model.is_curved() and "neural ODE" in caplog.text
    x, u = runs[2]
    model.restart()
    feed(model, x[:40], u[:40], sig[:40])
    forecast = model.forecast(u[40:], sig[40:])
    assert_array_equal(forecast.regime, sig[40:] == "b")
    assert rms(forecast.mean - x[40:]) < 6 * NOISE
    assert [regime.when for regime in model.summary().regimes] == [("sig is 'a'",), ("sig is 'b'",)]

    newcomer = copy.deepcopy(model)
    feed(newcomer, *log(150, 4, DEAD), ["a"] * 145 + ["b"] * 5)
    newcomer.update([np.nan], [0.0], "new")
    first, _, copied = newcomer.regimes
    assert_array_equal(copied.B.detach(), first.B.detach())  # the usual regime, and not the one in force

    x, u = log(200, 5, DEAD, np.full(200, 0.3))
    model.restart()
    errors, regimes = feed(model, x, u, ["c"] * 200)
    assert regimes[-1] == 2 and rms(errors[100:]) < 4 * NOISE


def test_the_summary_and_python_control_give_the_gain_at_an_operating_point(model):
    import control

    for u in (-0.2, 0.0, 1.0):
        slope = 3 * np.cos(3 * u) + 0.9 * u**2
        (regime,) = model.summary(at=[u]).regimes
        assert regime.gain[0, 0] == pytest.approx(slope, abs=0.1) and 0 < regime.gain_error[0, 0] < 0.1
        assert regime.time_constant[0, 0] == pytest.approx(-1 / np.log(0.75), rel=0.15)
        assert control.dcgain(model.regimes[0].to_control(at=[u])) == pytest.approx(regime.gain[0, 0], rel=1e-3)
    assert regime.gain_range[0, 0, 0] < -1.5 and regime.gain_range[1, 0, 0] > 2.5
    assert "the gain runs from" in str(model.summary())
    with pytest.raises(ValueError, match="1 finite input values"):
        model.summary(at=[0, 1])


@pytest.mark.parametrize("curved", [True, False])
def test_a_brief_forecast_lacks_only_the_later_spreads_and_bypasses_no_override(model, curved):
    model = model if curved else CCast(nonlinear=False).fit(*log(300, 0))
    u = steps(30)
    (whole, jacobian), (brief, same) = model.linearise(u), briefly(model).linearise(u)
    assert_allclose(same, jacobian)
    for forecast in (brief, briefly(model).forecast(u)):
        assert_allclose(forecast.mean, whole.mean)
        assert_allclose(forecast.std[0], whole.std[0])
    model.linearise = lambda u, sig=None: "the user's own"
    assert briefly(model).linearise(u) == "the user's own"


def test_the_band_widens_outside_the_logged_region(model):
    inside, outside = (model.forecast(np.full((30, 1), u)) for u in (1.0, 4.0))
    assert np.isfinite(outside.mean).all() and outside.std[-1] > 10 * inside.std[-1]


def test_a_load_is_taken_up_and_lasts_and_a_spike_changes_nothing(model):
    plant, rest = Hill(), np.zeros(1)
    model.update([50.0], rest)
    assert abs(model.forecast(horizon=5).mean).max() < 3 * NOISE
    for _ in range(30):
        model.update(plant.step(rest + 0.2), rest)
    mean = model.forecast(horizon=2000).mean[:, 0]
    assert mean[[50, -1]] == pytest.approx(Hill.curve(0.2), abs=5 * NOISE)


def test_a_changed_gain_is_followed_online(model):
    x, u = log(500, 2, gains=np.full(500, 0.6))
    stale = rms(model.forecast(u).mean[400:420] - x[400:420])
    feed(model, x[:400], u[:400])
    assert rms(model.forecast(u[400:420]).mean - x[400:420]) < 0.15 * stale


def test_identification_goes_on_from_the_regimes_in_use(model, caplog):
    x, u = log(1000, 3)
    model._engine.training = model._engine.training._replace(searched_rows=8192)
    with caplog.at_level(logging.INFO, "ccast.training"):
        errors, _ = feed(model, x, u)
    assert len(caplog.records) == 2 and model.is_curved() and rms(errors[-80:]) < 2 * NOISE


def test_a_saved_model_goes_on_exactly_and_a_damaged_one_is_refused(model, tmp_path):
    x, u = log(60, 4)
    model.save(tmp_path / "model")
    assert_array_equal(feed(CCast.load(tmp_path / "model"), x, u)[0], feed(model, x, u)[0])
    state = storage.read(tmp_path / "model", "model")
    state["learned"]["network"]["ode"]["channel"] += 5
    storage.write(tmp_path / "model", "model", state)
    with pytest.raises(ValueError, match="damaged"):
        CCast.load(tmp_path / "model")


def control_hill(model, optimizer, setpoints, load=0.0):
    plant, x, rows = Hill(), np.zeros(1), []
    controller = MPC(model, Problem(1.0, [-1.6], [1.6], [0.2]), optimizer)
    for t, setpoint in enumerate(setpoints):
        action = controller.step(noisy(x, NOISE, t), setpoint)
        x = plant.step(action.u + load * (t > 20))
        rows.append((x[0], action.u[0]))
    return np.array(rows), action


@pytest.mark.parametrize("optimizer", ["sampling", "qp", "convex"])
def test_each_optimizer_comes_to_rest_at_the_setpoint_under_a_load(model, optimizer):
    rows, action = control_hill(model, optimizer, [0.9] * 40 + [-0.7] * 40, load=0.1)
    assert action.status == "ok"
    assert_allclose(rows[-15:, 0], -0.7, atol=3 * NOISE)
    assert np.ptp(rows[-15:, 1]) < 0.05


def test_the_sampler_crosses_a_valley_that_stops_a_local_optimizer(model):
    """At its upper limit the input gives 0.23, and would give more beyond it. The peak lies back across a dip."""
    plant = Hill()
    for _ in range(30):
        model.update(plant.step([1.6]), [1.6])
    ends = {}
    for optimizer in ("sampling", "qp"):
        twin, x = copy.deepcopy(plant), np.array([Hill.curve(plant.level)])
        controller = MPC(copy.deepcopy(model), Problem(1.0, [-1.6], [1.6], [0.2], horizon=30), optimizer)
        for _ in range(25):
            x = twin.step(controller.step(x, 0.9).u)
        ends[optimizer] = x[0]
    assert ends == pytest.approx({"sampling": 0.9, "qp": Hill.curve(1.6)}, abs=0.05)
