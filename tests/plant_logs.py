"""Logs of a plant whose answers are known: x[t] = 0.9 x[t-1] + 0.2 u[t], which has a gain of 2."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

POLE, GAIN = 0.9, 2.0


def settle(u):
    return lfilter([GAIN * (1 - POLE)], [1, -POLE], u)


def step_test(rows=400, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows), 20)[:rows]
    return pd.DataFrame({"time (s)": 0.5 * np.arange(rows), "x": settle(u) + noise * rng.normal(size=rows), "u": u})


def controller_log(law, rows=800, seed=0):
    """Each row's u is computed from that row's x, and acts on the next. `law` is "pi", "steps" or "on-off"."""
    rng = np.random.default_rng(seed)
    setpoint = np.repeat(rng.uniform(-1, 1, rows), 100) * (law == "steps")
    state, total, u, log = 0.0, 0.0, 1.0, []
    for t in range(rows):
        x = state + 0.03 * rng.normal()
        error = setpoint[t] - x
        total += 0.1 * error
        u = (0.2 * np.sign(error) if abs(error) > 0.05 else u) if law == "on-off" else error + total
        log.append((x, u))
        state = POLE * state + GAIN * (1 - POLE) * u + 0.005 * rng.normal()
    return pd.DataFrame(log, columns=["x", "u"])


def regulated_log(setpoint_size, rows=1500, seed=0):
    """Under a PI controller, with a wandering load. Each row's u answers the x of the row before."""
    rng = np.random.default_rng(seed)
    setpoint = np.repeat(setpoint_size * rng.uniform(-1, 1, rows), 100)
    load = lfilter([0.05], [1, -0.98], rng.normal(size=rows))
    state, x, total, log = 0.0, 0.0, 0.0, []
    for t in range(rows):
        total += 0.1 * (setpoint[t] - x)
        u = setpoint[t] - x + total
        state = POLE * state + (1 - POLE) * (GAIN * u + load[t])
        x = state + 0.01 * rng.normal()
        log.append((x, u))
    return pd.DataFrame(log, columns=["x", "u"]).round(3)


def anticipating_log(rows=900, lead=30):
    """The logged u is a schedule that the plant starts on `lead` ticks early."""
    schedule = 1.0 * (np.arange(rows + lead) // 130 % 2)
    return pd.DataFrame({"x": settle(schedule[lead:]).round(1), "u": schedule[:rows]})
