"""A fit leaves out the stretches of a log that do not show the plant at work, and no others."""

import numpy as np
import pytest
from streams import noisy, steps, two_lags

from ccast import CCast

ROWS, GAIN = 2500, 2.0


def history(shut=(0, 0), stuck=(0, 0), loads=0.0, seed=0):
    """A lag under PI at about x = 80 and u = 40, with setpoint changes."""
    rng = np.random.default_rng(seed)
    setpoint = 80 + np.repeat(rng.uniform(-2, 2, ROWS), 100)
    load = np.repeat(loads * rng.uniform(-1, 1, ROWS), 600)
    state, reading, total, valve, running, rows = 80.0, 80.0, 40.0, 40.0, 1.0, []
    for t in range(ROWS):
        total = np.clip(total + 0.1 * (setpoint[t] - reading), 0, 100)
        u = np.clip(total + setpoint[t] - reading, 0, 100)
        valve = 38.0 if stuck[0] <= t < stuck[1] else u
        state += (GAIN * (valve + load[t]) - state) / 10
        reading = state + 0.05 * rng.normal()
        off = shut[0] <= t < shut[1]
        running += (1 - off - running) / 4
        rows.append((reading * running, 0.0 if off else u))
    return np.hsplit(np.array(rows), 2)


def found(model):
    return [(each.reason, each.start, each.end) for each in model.summary().left_out]


def gains(model):
    return [regime.gain[0, 0] for regime in model.summary().regimes]


@pytest.mark.parametrize(("fault", "reason"), [("shut", "shutdown"), ("stuck", "stuck")])
def test_a_fault_is_left_out_whole_and_the_gain_is_right(fault, reason):
    x, u = history(**{fault: (1000, 1300)})
    model = CCast().fit(x, u)
    ((kind, start, end),) = found(model)
    assert kind == reason and 980 <= start <= 1005 and 1300 <= end < 1450
    assert gains(model) == pytest.approx([GAIN], rel=0.05)
    assert gains(CCast(clean=False, nonlinear=False).fit(x, u)) != pytest.approx([GAIN], rel=0.05)


def test_a_shutdown_with_its_own_label_is_a_task():
    x, u = history(shut=(1000, 1300))
    assert not found(CCast(nonlinear=False).fit(x, u, np.where(u[:, 0] > 0, "run", "idle")))


def test_a_log_that_ends_in_a_shutdown_goes_on_with_a_new_run():
    x, u = history(shut=(2200, ROWS))
    model = CCast().fit(x, u)
    model.update([70.0], [35.0])
    assert model.forecast(horizon=50).mean[-1, 0] == pytest.approx(70, abs=1)


def test_frozen_and_pinned_readings_are_left_out_and_listed(tmp_path):
    u = steps(900, longest=60)
    x = noisy(two_lags(u[:, 0]).reshape(-1, 1), 0.03)
    ceiling = np.quantile(x, 0.9)
    x = np.minimum(x, ceiling)
    start = 300 + int(np.argmax(np.convolve(x[300:, 0] < ceiling, np.ones(100), "valid") == 100)) + 25
    x[start : start + 50] = x[start - 1]
    CCast(nonlinear=False).fit(x, u).save(tmp_path / "model")
    model = CCast.load(tmp_path / "model")
    assert [each for each in found(model) if each[0] == "frozen"] == [("frozen", start, start + 50)]
    pinned = [x[start:end] for reason, start, end in found(model) if reason == "pinned"]
    assert pinned and (np.concatenate(pinned) == ceiling).all()
    assert f"Left out rows {start} to {start + 49}: the reading of x[0] is frozen" in str(model.summary())


def test_loads_that_a_controller_cancels_and_a_coarse_sensor_are_no_faults():
    assert not found(CCast(nonlinear=False).fit(*history(loads=8.0)))
    u = steps(900, longest=150)
    assert not found(CCast(nonlinear=False).fit(noisy(two_lags(u[:, 0]).reshape(-1, 1), 0.01).round(1), u))
