"""How often the reader notices that a log's inputs were computed from the same row's outputs.

python benchmarks/row_order.py [LOGS PER ROW]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ccast.logs import read_log

ROWS, LAGS = 1500, 6
KINDS = ("PID", "PID, setpoint steps", "PID with test steps", "PID, logged every 5th tick", "on-off", "open loop")


def record(kind, rng):
    """A random plant of gain 1 with two lags, a dead time and a load. u[t] is chosen after x[t] is read."""
    every = 5 if "5th" in kind else 1
    ticks, slow, delay = ROWS * every, np.exp(rng.uniform(1, 4)), rng.choice([0, 0, 1, 3])
    fast = slow * rng.choice([0.001, 0.1, 0.4])
    kp = rng.uniform(0.2, 0.6) * slow / (delay + 1 + fast + 0.1 * slow)
    kd = kp * rng.choice([0, 0.5]) * min(fast, 3)

    def steps(size, hold):
        return np.repeat(rng.uniform(-size, size, ticks), rng.integers(hold // 4, hold, ticks))[:ticks]

    setpoint = steps(1, 200) * ("setpoint" in kind or (kind in KINDS[3:5] and rng.random() < 0.5))
    test = steps(1, rng.choice([4, 40])) * ("test" in kind or kind == "open loop")
    load = lfilter([0.03], [1, -0.98], rng.normal(size=ticks)) * rng.choice([0.2, 1])
    noise = rng.normal(size=ticks) * rng.choice([0.003, 0.02, 0.08])
    x, u, first, second, total = np.zeros(ticks), np.zeros(ticks), 0.0, 0.0, 0.0
    for t in range(1, ticks):
        first += (1 - np.exp(-1 / slow)) * (u[max(t - 1 - delay, 0)] + load[t] - first)
        second += (1 - np.exp(-1 / fast)) * (first - second)
        x[t] = round(second + noise[t], 3)
        error = setpoint[t] - x[t]
        total += error / slow
        if kind == "on-off":
            u[t] = 1.5 * np.sign(error) if abs(error) > 0.05 else u[t - 1]
        else:
            u[t] = test[t] + (kind != "open loop") * (kp * (error + total) - kd * (x[t] - x[t - 1]))
    return x[::every], u.clip(-8, 8).round(3)[::every], max(3, round((slow + fast + delay) / every))


def response(x, u, ticks):
    """The mean step response over `ticks`, by least squares, with u[t] taken to act on x[t]."""
    t = np.arange(LAGS, len(x))[:, None] - np.arange(LAGS + 1)
    weights = np.linalg.lstsq(np.column_stack([x[t[:, 1:]], u[t], np.ones(len(t))]), x[t[:, 0]])[0]
    return lfilter(weights[LAGS:-1], [1, *-weights[:LAGS]], np.ones(ticks)).mean()


def outcome(x, u):
    with warnings.catch_warnings(action="ignore"):
        log = read_log(pd.DataFrame({"x": x, "u": u}), outputs="x", inputs="u")
    return "shifted" if log.shifted else "warned" if log.caution else "silent"


def main(logs=200):
    print("| Log | Needs the shift: shifted | warned | silent | silent and wrong | In order: shifted | warned |")
    print("|---|---|---|---|---|---|---|")
    for number, kind in enumerate(KINDS):
        rng, late, ordered = np.random.default_rng([1, number]), Counter(), Counter()
        for _ in range(logs):
            x, u, ticks = record(kind, rng)
            late[found := outcome(x[1:], u[1:])] += 1
            ordered[outcome(x[1:], u[:-1])] += 1
            if found == "silent" and np.ptp(u[1:]):
                late["wrong"] += not 0.5 < response(x[1:], u[1:], ticks) / response(x[1:], u[:-1], ticks) < 2
        cells = [late[key] for key in ("shifted", "warned", "silent", "wrong")] + [
            ordered["shifted"],
            ordered["warned"],
        ]
        print(f"| {kind} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
