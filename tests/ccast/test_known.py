"""What is known of a pair holds in the fit, in every regime and online."""

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import feed, noisy, steps, switching

from ccast import CCast, Known
from mpc import MPC, Problem


def lagged(u, gain, lag, dead):
    pole = np.exp(-1 / lag)
    return lfilter([0] * dead + [gain * (1 - pole)], [1, -pole], u)


def log(rows=300, gain=2.0, seed=0):
    """One output, that feels the first of two inputs: a lag of 8 ticks after 3."""
    u = steps(rows, inputs=2, seed=seed, longest=25)
    return noisy(lagged(u[:, 0], gain, 8, 3)[:, None], 0.05, seed), u


def pair(model, tick=1, j=0):
    """The gain, and the time constant and dead time of the forecast's own step response by Smith's method."""
    held = np.tile(model.layout.last_u, (2000, 1))
    curve = np.r_[0, (model.forecast(held + 1e-3 * np.eye(held.shape[1])[j]).mean - model.forecast(held).mean)[:, 0]]
    early, late = np.interp([0.283, 0.632], curve / (curve[-1] or 1), tick * np.arange(len(curve)))
    return model.summary().regimes[0].gain[0, j], 1.5 * (late - early), late - 1.5 * (late - early)


def test_true_ranges_leave_the_fit_to_the_log_and_a_zero_is_exact():
    known = [Known(0, 0, gain=(0, None), dead_time=(60, 300)), Known(0, 1, gain=0)]
    model = CCast(dt=60, known=known).fit(*log())
    assert pair(model, 60) == pytest.approx((2, 480, 180), rel=0.05)
    assert pair(model, j=1)[0] == 0 and not model.summary().contradictions


@pytest.mark.parametrize(
    ("statement", "place", "held"),
    [
        ({"gain": 3.0}, 0, 3.0),
        ({"gain": (2.5, 2.7)}, 0, 2.6),
        ({"time_constant": 20}, 1, 20.0),
        ({"dead_time": (8, 12)}, 2, 8.0),
    ],
)
def test_a_statement_that_the_log_contradicts_is_named_and_held_online(statement, place, held):
    x, u = log(600)
    with pytest.warns(UserWarning, match=r"contradicts what is known of u\[0\] -> x\[0\]"):
        model = CCast(dt=2, known=[Known(0, 0, **statement), Known(0, 1, gain=0)]).fit(x[:300], u[:300])
    (found,) = model.summary().contradictions
    assert (found.gain, found.time_constant, found.dead_time) == pytest.approx((2, 16, 6), rel=0.05)
    assert pair(model, 2)[place] == pytest.approx(held, rel=0.1)
    feed(model, x[300:], u[300:])
    assert pair(model, 2)[place] == pytest.approx(held, rel=0.1)


def test_a_time_is_that_of_the_summary_also_where_the_plant_has_two_lags():
    u = steps(400, longest=40)
    x = noisy(lagged(lagged(u[:, 0], 2, 12, 2), 1, 4, 0)[:, None], 0.005)
    _, lag, dead = pair(CCast(nonlinear=False).fit(x, u))
    model = CCast(known=[Known(0, 0, time_constant=(0.9 * lag, 1.1 * lag), dead_time=dead)]).fit(x, u)
    assert pair(model) == pytest.approx((2, lag, dead), rel=0.02) and not model.summary().contradictions


def test_a_false_zero_is_contradicted():
    with pytest.warns(UserWarning, match=r"alone it shows gain (1\.9|2)"):
        model = CCast(known=[Known(0, 0, gain=0)]).fit(*log())
    assert pair(model)[0] == 0


def test_a_sign_holds_on_every_tick_when_the_plant_turns_round():
    x, u = log(200)
    free, informed = CCast().fit(x, u), CCast(known=[Known(0, 0, gain=(0, None))]).fit(x, u)
    least = {free: np.inf, informed: np.inf}
    for row in zip(*log(120, gain=-2.0, seed=1), strict=True):
        for model in least:
            model.update(*row)
            ends = [model.forecast(np.tile([level, 0], (400, 1))).mean[-1, 0] for level in (0, 1e-3)]
            least[model] = min(least[model], (ends[1] - ends[0]) / 1e-3)
    assert least[free] < -1 and least[informed] > -1e-3


def test_regimes_are_still_found_and_each_keeps_the_range():
    u, modes = steps(900), np.repeat(list("acacac"), 150)
    x = noisy(switching(u, modes), 0.02)
    model = CCast(known=[Known(0, 0, gain=(1, 3))]).fit(x, u, modes)
    gains = sorted(regime.gain[0, 0] for regime in model.summary().regimes)
    assert gains == pytest.approx([2, 3], abs=0.15) and gains[-1] <= 3 + 1e-6  # the plant's are 2 and 4


def test_an_integrator_is_one_however_short_the_log():
    u = steps(40)
    x = noisy(0.1 * np.cumsum(u, axis=0), 0.05)
    model = CCast(dt=2, known=[Known(0, 0, integrating=True, gain=0.05)]).fit(x, u)
    ramp = model.forecast(np.ones((300, 1))).mean - model.forecast(np.zeros((300, 1))).mean
    assert np.diff(ramp[-2:, 0]) == pytest.approx(0.1, rel=1e-3)


def test_a_saved_model_keeps_its_statements(tmp_path):
    x, u = log(400)
    with pytest.warns(UserWarning):
        model = CCast(known=[Known(0, 0, gain=(3, None))]).fit(x[:300], u[:300])
    model.save(tmp_path / "model")
    loaded = CCast.load(tmp_path / "model")
    for each in (model, loaded):
        feed(each, x[300:], u[300:])
    assert loaded.known == model.known and str(loaded.summary()) == str(model.summary())


@pytest.mark.parametrize("integrating", [False, True])
def test_a_data_sheet_gives_a_controller(integrating):
    """The plant's gain is a fifth above the sheet's, and a load comes halfway."""
    times = {"integrating": True} if integrating else {"time_constant": 900}
    model = CCast(dt=60, known=[Known(0, 0, gain=2 / 900 if integrating else 2, dead_time=120, **times)])
    controller = MPC(model, Problem(60, [0], [100], [1.0]), "qp", u0=[40])
    rng, state, sent, path = np.random.default_rng(0), 0.0, [40.0, 40.0], []
    for t in range(400):
        action = controller.step([300 + state + 0.05 * rng.normal()], [310])
        sent.append(action.u[0])
        state += (2.4 * (sent[-3] - 40 - 3 * (t > 200)) - state * (not integrating)) / 15
        path.append((state, action.source == "mpc" and action.status == "ok"))
    states, sound = np.transpose(path)
    assert sound.all() and np.abs(np.r_[states[80:200], states[320:]] - 10).max() < 0.5


def test_a_sheet_with_a_gap_makes_a_cold_start():
    model = CCast(known=[Known(0, 0, gain=2, time_constant=9)])
    assert MPC(model, Problem(1, [0, 0], [1, 1], [1])).step([0], [1]).status == "learning"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Known(0, 0), "nothing is stated"),
        (lambda: Known(0, 0, gain=(2, 1)), "the least first"),
        (lambda: Known(0, 0, gain=np.nan), "finite"),
        (lambda: Known(0, 0, gain="2"), "give a number"),
        (lambda: Known(0, 0, dead_time=-1), "none below 0"),
        (lambda: Known(0, 0, gain=0, dead_time=3), "no times"),
        (lambda: CCast(known=[Known(0, 0, gain=1), Known(0, 0, dead_time=1)]), "two statements"),
        (lambda: CCast(known=[Known(1, 0, gain=1)]).fit(*log(50)), "count them from 0"),
    ],
)
def test_bad_statements_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
