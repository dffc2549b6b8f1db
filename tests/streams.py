"""Streams from known systems, for testing C-CAST."""

import numpy as np
from scipy import signal

MODES = {"a": (0.9, 2.0, 0.0), "b": (0.6, -1.0, 1.0), "c": (0.8, 4.0, -1.5)}  # pole, gain, bias


def steps(rows, inputs=1, seed=0, longest=15):
    """Random levels in [-1, 1], each held for a random time."""
    rng = np.random.default_rng(seed)
    columns = [np.repeat(rng.uniform(-1, 1, rows), rng.integers(2, longest, rows))[:rows] for _ in range(inputs)]
    return np.column_stack(columns)


def noisy(x, size, seed=0):
    return x + size * np.random.default_rng(seed + 1000).standard_normal(np.shape(x))


def two_lags(u, gain=3.0, slow=12.0, fast=3.0, dead=4):
    """gain·e^(-dead·s) / ((slow·s + 1)(fast·s + 1)), sampled exactly at the end of each tick."""
    numerator, denominator, _ = signal.cont2discrete(([gain], np.polymul([slow, 1], [fast, 1])), 1.0)
    return signal.lfilter(np.r_[np.zeros(dead), numerator[0, 1:]], denominator, u, axis=0)


def switching(u, modes, table=MODES):
    """A first-order lag whose pole, gain and bias follow the mode of each row."""
    x, level = np.empty_like(u), 0.0
    for t, mode in enumerate(modes):
        pole, gain, bias = table[mode]
        x[t] = level = pole * level + (1 - pole) * (gain * u[t] + bias)
    return x


def feed(model, x, u, sig=None):
    """Give the model the rows. Returns its one-step errors, and the regime that it expected for each row."""
    errors, regimes = np.empty(np.shape(x)), np.empty(len(x), int)
    for t in range(len(x)):
        forecast = model.forecast(u[t : t + 1], None if sig is None else sig[t])
        errors[t], regimes[t] = forecast.mean[0] - x[t], forecast.regime[0]
        model.update(x[t], u[t], None if sig is None else sig[t])
    return errors, regimes


def step_response(model, ticks, inputs=1, sig=None):
    """What raising the inputs by 0.5 adds to the model's forecast, per unit."""
    held = np.zeros((ticks, inputs))
    return 2 * (model.forecast(held + 0.5, sig).mean - model.forecast(held, sig).mean)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))
