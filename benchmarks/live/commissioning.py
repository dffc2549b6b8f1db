"""`auto` after the runner's own step test, against the PLC's PID: python -m benchmarks.live.commissioning [SCENARIO...]

Each seed is step-tested through the simulated PLC. The same plant then follows the scenario's phases once under `auto`
and once under the PID, which is tuned as `compare` tunes it. It exits 1 if, over the seeds of a scenario on which the
test said yes, `auto` costs more than the PID.
"""

import argparse
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live.bench import Memory, plant_time
from ccast.rows import Array
from mpc import PID
from sim import Rig, Scenario, closed_loop, load_scenario
from sim.comparison import controllers
from sim.live.pacing import Pacer
from sim.live.runner import Outcome, run_live
from sim.live.servers.plc import PLC, base_pid
from sim.live.settings import Live
from sim.live.tag_list import tags_of

SPEED = 2.0  # any but 1 makes it a rehearsal, whose plant waits for the model
TIMEOUT = 600.0  # seconds for which it waits


class Trial(NamedTuple):
    test: Outcome
    auto: float  # cost per tick
    pid: float


class RecordingRig(Rig):
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.rows: list[tuple[Array, Array]] = []  # the true outputs and the inputs of each tick
        super().__init__(scenario, seed, commission=False)

    def advance(self, u: Array, *tick: object) -> Array:
        x = super().advance(u, *tick)
        self.rows.append((x, u))
        return x


def served_run(rig: Rig, pid: PID, mode: str, folder: Path, ticks: int | None = None) -> Outcome:
    """With the default tags, as in a rehearsal: setpoints and signals come from the PLC, so there is no preview."""
    memory, time = Memory(), 0.0
    scenario = rig.scenario.replace(live=Live(link=lambda url: memory, timeout=TIMEOUT))
    pace = Pacer(scenario, SPEED, threading.Event())

    def tick() -> None:
        nonlocal time
        time += pace.period * (1 + 1e-9)  # so that rounding never leaves a tick not quite due
        plc.tick()

    with plant_time(lambda: time, tick):
        plc = PLC(rig, pid, memory, tags_of(scenario, ""), pace)
        return run_live(scenario, "memory://plc", mode, folder, ticks=ticks, speed=SPEED)


def trial(scenario: Scenario, seed: int) -> Trial:
    program = scenario.program()
    with tempfile.TemporaryDirectory() as folder:
        with Rig(scenario, seed, commission=False) as rig:
            test = served_run(rig, base_pid(scenario), "test", Path(folder))
        with RecordingRig(scenario, seed) as rig:
            settled = len(rig.rows)
            served_run(rig, base_pid(scenario), "auto", Path(folder), len(program))
    x, u = map(np.array, zip(*rig.rows[settled - 1 : settled + len(program)], strict=True))
    auto = scenario.problem.cost(x[1:], program.setpoint, np.diff(u, axis=0), u[1:], **program.schedules)
    with Rig(scenario, seed, commission=False) as rig:
        pid = closed_loop(rig, base_pid(scenario)).cost
    return Trial(test, float(auto.mean()), float(pid.mean()))


def holds(name: str, seeds: int) -> bool:
    scenario = load_scenario(name)
    scenario = scenario.replace(controllers=controllers.tuned(scenario, controllers.choose(scenario, "pid")))
    passed = []
    for seed in range(seeds):
        each = trial(scenario, seed)
        informative = each.test.fit is not None and each.test.fit.informative
        verdict = "yes" if informative else "no"
        print(f"| {name} | {seed} | {each.test.ticks} | {verdict} | {each.auto:.3f} | {each.pid:.3f} |", flush=True)
        if informative:
            passed.append(each)
    return sum(each.auto for each in passed) <= sum(each.pid for each in passed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=["edm", "furnace", "ph"], metavar="SCENARIO")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| Plant | Seed | Ticks of test | Informative | auto | PID |\n|---|---|---|---|---|---|")
    missed = [name for name in arguments.scenarios if not holds(name, arguments.seeds)]
    print(f"\nBars missed: {', '.join(missed) or 'none'}")
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
