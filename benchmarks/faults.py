"""Control through injected faults: python benchmarks/faults.py [--ticks 100000] [--optimizer NAME ...]

Each episode has one fault and then time to recover. A changed gain stays for its whole episode, so the controller has
to learn it; the next episode begins with the old gain back. It exits 1 if any action breaks a limit or any episode
ends without recovery.
"""

import argparse
import logging
import sys
import time
from collections import Counter, defaultdict

import numpy as np

from ccast import CCast
from mpc import MPC, OPTIMIZERS, Problem

EPISODE, ONSET, END, HOLD = 1000, 100, 200, 100  # ticks: an episode, its fault's start and end, and a setpoint
NOISE, RECOVERED = 0.02, 0.1  # in x_scale; the second is the RMS error allowed late in each of the last two setpoints
FAULTS = ("missing", "infinite", "spikes", "exceptions", "late", "gain x3", "impossible limits", "gain x-1")
PROBLEM = Problem(0.1, [-1, -1], [1, 1], [1, 1], du_max=0.3, x_min=-1.5, x_max=1.5)


class Plant:
    """Two coupled outputs, each behind two lags and two ticks of dead time."""

    def __init__(self) -> None:
        self.gain, self.load = 1.0, 0.0
        self._queue, self._inner, self._outer = [np.zeros(2)] * 2, np.zeros(2), np.zeros(2)

    def step(self, u: np.ndarray) -> np.ndarray:
        delayed, *self._queue = *self._queue, u
        self._inner += (self.gain * np.array([[2.0, 0.6], [-0.5, 1.6]]) @ delayed + self.load - self._inner) / 3
        self._outer += (self._inner - self._outer) / np.array([8.0, 5.0])
        return self._outer.copy()


class Unreliable(CCast):
    """Every optimizer starts from `linearise`, so a fault here is a fault of the solve."""

    fault = ""

    def linearise(self, u: np.ndarray, sig: object = None) -> tuple:
        if self.fault == "exceptions":
            raise RuntimeError("injected")
        if self.fault == "late":
            time.sleep(0.05)
        return super().linearise(u, sig)


def corrupt(reading: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    if fault == "missing":
        return np.where(rng.random(2) < 0.7, np.nan, reading)
    if fault == "infinite":
        return np.where(rng.random(2) < 0.5, rng.choice([-np.inf, np.inf], 2), reading)
    if fault == "spikes":
        return reading + (rng.random(2) < 0.1) * rng.choice([-1, 1], 2) * 10 ** rng.uniform(0, 9, 2)
    return reading


def run(optimizer: str, ticks: int, seed: int) -> bool:
    rng, plant = np.random.default_rng(seed), Plant()
    log = np.transpose([np.repeat(rng.uniform(-0.6, 0.6, 1200), rng.integers(2, 30, 1200))[:1200] for _ in range(2)])
    readings = np.array([plant.step(u) for u in log]) + NOISE * rng.standard_normal(log.shape)
    model = Unreliable().fit(readings, log)
    controller, reading, last, broken = MPC(model, PROBLEM, optimizer, seed=seed), readings[-1], log[-1], 0
    errors, statuses = defaultdict(list), defaultdict(Counter)
    for episode in range(ticks // EPISODE):
        kind, squares = FAULTS[episode % len(FAULTS)], []
        for t in range(EPISODE):
            fault = kind if ONSET <= t < END else ""
            if t % HOLD == 0:
                setpoint = rng.uniform(-1, 1, 2)
            if kind == "late" and t in (ONSET, END):
                controller.deadline = 0.01 if fault else None
            model.fault, plant.load = fault, 6.0 if fault == "impossible limits" else 0.0
            plant.gain = {"gain x3": 3.0, "gain x-1": -1.0}.get(kind if t >= ONSET else "", 1.0)
            action = controller.step(corrupt(reading, fault, rng), setpoint)
            broken += not ((abs(action.u) <= 1) & (abs(action.u - last) <= PROBLEM.du_max)).all()
            true, last = plant.step(action.u), action.u
            reading = true + NOISE * rng.standard_normal(2)
            squares.append(np.mean((true - setpoint) ** 2))
            statuses[kind][action.status] += 1
        errors[kind].append(np.sqrt(np.reshape(squares, (-1, HOLD))[:, HOLD // 2 :].mean(axis=1)))
    print(f"{optimizer}: {ticks:,} ticks, {broken} actions not finite or past a limit")
    print(f"  {'fault':19}{'recovered':>10}{'final RMS':>11}{'ticks to recover':>18}  fallback ticks")
    lost = 0
    for kind, table in errors.items():
        final, bad = np.max(np.array(table)[:, -2:], axis=1), ~(np.array(table) <= RECOVERED)
        delay = (HOLD * (bad * np.arange(1, bad.shape[1] + 1)).max(axis=1) - ONSET).clip(0)
        lost += int((~(final <= RECOVERED)).sum())
        print(
            f"  {kind:19}{f'{(final <= RECOVERED).sum()}/{len(final)}':>10}{final.max():11.3f}"
            f"{f'{np.median(delay):.0f}, worst {delay.max()}':>18}  {dict(statuses[kind] - Counter(ok=ticks))}"
        )
    return not broken and not lost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=100_000)
    parser.add_argument("--optimizer", nargs="+", choices=OPTIMIZERS, default=["sampling", "qp"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("mpc").setLevel(logging.ERROR)
    results = [run(name, arguments.ticks, arguments.seed) for name in arguments.optimizer]
    sys.exit(not all(results))
