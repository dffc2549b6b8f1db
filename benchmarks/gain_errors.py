"""How often a stated 95% interval holds the true gain, over random plants and the kinds of log that engineers have.

python benchmarks/gain_errors.py [LOGS_OF_EACH_KIND] [KIND ...]
"""

import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ccast import CCast


@dataclass(frozen=True)
class Plant:
    """Two lags behind a dead time, with a wandering load and sensor noise. Times are in ticks."""

    gain: float
    lag: float
    second_lag: float
    dead_time: int
    load: float  # its standard deviation, as a share of the gain
    noise: float  # the same
    load_time: float = 3.0  # in lags

    @classmethod
    def draw(cls, rng, shortest, longest):
        lag = log_uniform(rng, shortest, longest)
        return cls(
            gain=rng.choice([-1, 1]) * log_uniform(rng, 0.3, 5),
            lag=lag,
            second_lag=lag * rng.choice([0.01, rng.uniform(0.05, 0.6)]),
            dead_time=int(lag * rng.uniform(0, 1.2) * rng.choice([0.2, 1])),
            load=rng.choice([0, log_uniform(rng, 0.005, 0.05)]),
            noise=log_uniform(rng, 0.002, 0.04),
        )

    @property
    def response(self):
        return self.lag + self.second_lag + self.dead_time

    def upsets(self, rng, rows, load):
        wander = lagged(lagged(rng.standard_normal(rows), self.load_time * self.lag), self.lag)
        return self.gain * (
            load * wander * np.sqrt(2 * (1 + self.load_time) * self.lag) + self.noise * rng.standard_normal(rows)
        )

    def open_loop(self, rng, u):
        late = np.r_[np.zeros(self.dead_time), u][: len(u)]
        return self.gain * lagged(lagged(late, self.lag), self.second_lag) + self.upsets(rng, len(u), self.load), u

    def under_pi(self, rng, setpoint):
        """The controller follows Skogestad's rule, and each row's input answers the reading of the row before."""
        delay = self.dead_time + self.second_lag + 1
        proportional = self.lag / (self.gain * (delay + max(delay, self.lag / 3)))
        upsets = self.upsets(rng, len(setpoint), max(self.load, 0.03))
        x, u = np.zeros((2, len(setpoint)))
        first = second = integral = 0.0
        for t in range(1, len(x)):
            error = self.gain * setpoint[t] - x[t - 1]
            integral += error / self.lag
            u[t] = proportional * (error + integral)
            first += -np.expm1(-1 / self.lag) * (u[max(t - self.dead_time, 0)] - first)
            second += -np.expm1(-1 / self.second_lag) * (first - second)
            x[t] = self.gain * second + upsets[t]
        return x.round(3), u.round(3)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def lagged(values, lag):
    return lfilter([-np.expm1(-1 / lag)], [1, -np.exp(-1 / lag)], values)


def levels(rng, rows, hold):
    holds = np.ceil(hold * rng.uniform(0.3, 2, rows)).astype(int)[: int(4 * rows / hold) + 2]
    return np.repeat(np.r_[0, rng.uniform(-1, 1, len(holds) - 1)], holds)[:rows]


def one_step(rng, shortest, longest):
    plant = Plant.draw(rng, shortest, longest)
    rows = max(int(plant.response * rng.uniform(4, 8)), 60)
    return plant, *plant.open_loop(rng, 1.0 * (np.arange(rows) >= rows * rng.uniform(0.02, 0.2)))


def many_steps(rng, shortest, longest, rows):
    plant = Plant.draw(rng, shortest, longest)
    return plant, *plant.open_loop(rng, levels(rng, rows, plant.response))


def feedback(rng, setpoint_size):
    plant = Plant.draw(rng, 4, 40)
    return plant, *plant.under_pi(rng, setpoint_size * levels(rng, 2000, 6 * plant.response))


def coloured(rng, under_pi):
    """3,000 rows under a strong load, with a dead time from none to twenty times the lag."""
    plant = Plant.draw(rng, 2, 30)
    dead_time = min(int(plant.lag * rng.choice([0, log_uniform(rng, 0.2, 20)], p=[0.15, 0.85])), 100)
    plant = replace(plant, dead_time=dead_time, load=log_uniform(rng, 0.02, 0.2), load_time=log_uniform(rng, 1, 50))
    if under_pi:
        return plant, *plant.under_pi(rng, 0.5 * levels(rng, 3000, 3 * plant.response))
    return plant, *plant.open_loop(rng, 0.5 * levels(rng, 3000, plant.response))


KINDS = {
    "fast-step": lambda rng: one_step(rng, 3, 30),
    "slow-step": lambda rng: one_step(rng, 30, 2000),
    "steps": lambda rng: many_steps(rng, 2, 40, 1500),
    "slow-steps": lambda rng: many_steps(rng, 40, 300, 6000),
    "short": lambda rng: many_steps(rng, 2, 10, int(rng.integers(40, 100))),
    "setpoints": lambda rng: feedback(rng, 0.5),
    "one-setpoint": lambda rng: feedback(rng, 0.0),
    "coloured-steps": lambda rng: coloured(rng, under_pi=False),
    "coloured-pi": lambda rng: coloured(rng, under_pi=True),
}


class Trial(NamedTuple):
    """Gains are shares of the true one."""

    gain: float
    error: float  # as stated
    informative: bool  # the effect is clear, and its 95% interval leaves out zero
    simple: bool  # one regime, with no network


def trial(kind, seed):
    plant, x, u = KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
    model = CCast().fit(x, u)
    regime = max(model.summary().regimes, key=lambda regime: regime.share)
    gain, error = regime.gain[0, 0] / plant.gain, regime.gain_error[0, 0] / abs(plant.gain)
    informative = model.excitation()[0] >= 3 and abs(gain) > 1.96 * error
    return Trial(gain, error, informative, len(model.regimes) == 1 and not model.is_curved())


def main(count=100, *kinds):
    columns = "Interval holds the gain", "Median error", "Median stated error", "Informative", "of them, wrong sign"
    print(f"| Log | {' | '.join(columns)} | Further regime or network |")
    print("|---|---|---|---|---|---|---|")
    for kind in kinds or KINDS:
        gain, stated, informative, simple = map(
            np.array, zip(*(trial(kind, seed) for seed in range(int(count))), strict=True)
        )
        error = np.abs(gain - 1)
        held = np.mean(np.isfinite(error) & (error <= 1.96 * stated))
        cells = f"{held:.0%} | {np.median(error):.1%} | {np.median(stated):.1%} | {informative.mean():.0%}"
        print(f"| {kind} | {cells} | {np.sum(informative & (gain < 0))} | {1 - simple.mean():.0%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
