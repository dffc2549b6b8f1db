"""Series whose nature is known, for the diagnosis and the nonlinear forecasters. The tests use them too."""

import numpy as np
from scipy.integrate import odeint
from scipy.signal import lfilter

SETTLING = 100  # iterations or time units that are thrown away


def white(rows, seed):
    return np.random.default_rng(seed).normal(size=rows)


def red(rows, seed):
    """A first-order autoregression: linear, and not self-similar."""
    return lfilter([1], [1, -0.9], white(rows, seed))


def fractional(rows, seed, hurst=0.577):
    """Fractional Brownian motion, exactly, by Davies and Harte's circulant embedding of its increments."""
    lag = np.arange(rows + 1.0)
    covariance = ((lag + 1) ** (2 * hurst) - 2 * lag ** (2 * hurst) + np.abs(lag - 1) ** (2 * hurst)) / 2
    spectrum = np.fft.fft(np.append(covariance, covariance[-2:0:-1])).real
    normal = white(4 * rows, seed).view(complex)
    return np.fft.fft(np.sqrt(spectrum / (2 * rows)) * normal).real[:rows].cumsum()


def logistic(rows, seed, sensor=0.0):
    """At r = 4, where λ = ln 2. `sensor` is the standard deviation of the readings' noise."""
    x = [np.random.default_rng(seed).uniform(0.1, 0.9)]
    for _ in range(SETTLING + rows):
        x.append(4 * x[-1] * (1 - x[-1]))
    return x[-rows:] + sensor * white(rows, seed)


def henon(rows, seed):
    """At (1.4, 0.3), where λ = 0.419."""
    x = list(np.random.default_rng(seed).uniform(0, 0.1, 2))
    for _ in range(SETTLING + rows):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[-rows:])


def lorenz(rows, seed, interval=0.1):
    """The x coordinate at (10, 28, 8/3), where λ = 0.906 per time unit."""

    def velocity(s, _):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    times = np.append(np.arange(SETTLING), SETTLING + interval * np.arange(rows))
    return odeint(velocity, white(3, seed), times)[-rows:, 0]


def rossler(rows, seed, kick=0.0, sensor=0.0, interval=0.7):
    """The x coordinate at (0.36, 0.4, 4.5). `kick` is the noise added to x each tick, `sensor` that of its readings."""

    def velocity(s, _):
        return -s[1] - s[2], s[0] + 0.36 * s[1], 0.4 * s[0] - 4.5 * s[2] + s[0] * s[2]

    rng = np.random.default_rng(seed)
    state, x = odeint(velocity, rng.uniform(1, 2, 3), np.arange(SETTLING + 1.0))[-1], np.empty(rows)
    for t in range(rows):
        state = odeint(velocity, state, [0, interval])[-1] + [kick * rng.normal(), 0, 0]
        x[t] = state[0]
    return x + sensor * rng.normal(size=rows)
