"""Real-time mode on the EDM, paced by the clock: python benchmarks/realtime.py [--ticks 3800] [--period 0.05]

The model is fitted on two machining steps, and the run includes the third. The default period is half the EDM's 100 ms,
which halves the wait and gives the training worker half the time per tick. Exits 1 if under 99.9% of the ticks return
within the deadline.
"""

import argparse
import sys
from collections import Counter

import numpy as np
from numba.core import event

from ccast import CCast
from mpc import MPC, OPTIMIZERS, pace
from sim import Rig, closed_loop, load_scenario
from sim.scenarios.scenario import Program

DEADLINE = 0.05


class Paced:
    """A plant that gives its outputs only when the tick is over."""

    def __init__(self, plant: object, period: float) -> None:
        self._plant, self._clock = plant, pace(period)
        next(self._clock)

    def step(self, u: np.ndarray, sig: str) -> np.ndarray:
        next(self._clock)
        return self._plant.step(u, sig)


class Counted(CCast):
    adopted = 0

    def adopt(self, result: object) -> None:
        super().adopt(result)
        self.adopted += 1


def main(optimizer: str, ticks: int, period: float) -> bool:
    scenario = load_scenario("edm")
    rig = Rig(scenario)
    model, program = Counted().fit(*rig.log), Program.of(scenario.phases, scenario.problem, ticks)
    with MPC(model, scenario.problem, optimizer, deadline=DEADLINE) as controller:
        rig.plant = Paced(rig.plant, period)
        with event.install_recorder("numba:compiler_lock") as compiled:
            run = closed_loop(rig, controller, program)
    milliseconds, share = 1000 * run.seconds, np.mean(run.seconds <= DEADLINE)
    median, high = np.quantile(milliseconds, [0.5, 0.999])
    unseen = sum(label not in set(rig.log.sig) for label in program.signal)
    print(f"{optimizer}: {ticks:,} ticks, {unseen:,} of them in the unseen step, cost {run.cost.mean():.2f}")
    print(f"within {1000 * DEADLINE:g} ms: {share:.2%} (bar 99.9%)")
    print(f"step: median {median:.2f} ms, 99.9% {high:.1f} ms, longest {milliseconds.max():.1f} ms")
    print(f"status: {dict(Counter(run.status))}")
    print(f"trainings on the worker: {model.adopted}; kernels compiled or loaded in ticks: {len(compiled.buffer) // 2}")
    return share >= 0.999


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="sampling")
    parser.add_argument("--ticks", type=int, default=3800)
    parser.add_argument("--period", type=float, default=0.05, help="seconds between ticks")
    sys.exit(not main(**vars(parser.parse_args())))
