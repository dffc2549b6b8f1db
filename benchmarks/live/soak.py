"""`auto` through a plant's bad days: python -m benchmarks.live.soak [--ticks 20000] [--seed 0] [--link modbus]

The simulated PLC meets one or two faults at a time, drawn at random. When they are over, an operator starts a run if
there is none, and switches enable off and on if the run asks for that. It exits 1 if a write is outside the limits or
the rate or is made without control, if an input jumps, if control does not resume, or if the model is spoiled.
"""

import argparse
import errno
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.live.bench import plant_time
from ccast.catalogue import make_model
from mpc import Problem
from sim import Commissioning, Phase, Rig, Scenario, lag_plant
from sim.live import Sample, Tag
from sim.live.links.address import MODBUS, OPCUA, Address
from sim.live.links.modbus import ModbusLink
from sim.live.links.opcua import OpcUaLink
from sim.live.pacing import Pacer
from sim.live.records.journal import Entry
from sim.live.runner import run_live
from sim.live.servers.base import Server, make_server
from sim.live.servers.plc import PLC, base_pid
from sim.live.settings import Live
from sim.live.tag_list import tags_of

DT, SPEED = 120.0, 2.0
LONGEST_FAULT = 14  # ticks; more than the watchdog's, and than blind_ticks
LONGEST_CALM = 30  # ticks between faults
RESUME_TICKS = 15  # after the faults, by which the run must have control
SETTLE_TICKS = 60  # at the end, on one setpoint
MAX_ERROR = 0.15  # of an output then; the sensors' noise is 0.02
ROUNDING = 1e-9
LINKS = {MODBUS: ModbusLink, OPCUA: OpcUaLink}
FAULTS = (
    *("cut", "idle", "restart", "disabled", "manual", "wild setpoint", "bad reading", "late write", "refused write"),
    *("kill", "ctrl-c", "full disk", "refused login", "second run"),
)


class Killed(BaseException):
    """Every later call of the link raises it too, so the run can neither hand back nor go on to save."""


class Over(BaseException):
    """The soak has had its ticks."""


def kiln(model: str) -> Scenario:
    scenario = Scenario(
        name="kiln",
        plant=lag_plant([[2.0, 0.5], [0.4, 1.5]], 6 * DT, DT, dt=DT),
        problem=Problem(DT, [0, 0], [10, 10], [0.5, 0.5], du_max=0.7, x_max=[20, 16]),
        noise=0.02,
        commissioning=Commissioning(ticks=300, hold=12),
        phases=[Phase(37, [16.0, 7.0]), Phase(41, [9.0, 12.0])],
        controllers={"pid": {"kp": [0.2, 0.2], "ti": 6 * DT}, "qp": {}},
        live=Live(timeout=DT / SPEED / 2, checkpoint_ticks=50, journal_mb=0.2),
    )
    with Rig(scenario) as rig:
        return scenario.replace(model=make_model(model).fit(*rig.log))


class Soak:
    """The plant, its operator and the witness. It is also the run's link, with the faults laid over a sound one."""

    def __init__(self, scenario: Scenario, server: Server, link: ModbusLink | OpcUaLink, seed: int) -> None:
        self._server, self._link = server, link
        self._tags = tags_of(scenario, server.address.scheme)
        self._scenario = scenario.replace(live=replace(scenario.live, tags=self._tags, link=lambda url: self))
        self._problem = scenario.problem
        self._rng = np.random.default_rng(seed)
        self._rig = Rig(scenario, seed, commission=False)
        self._stop = threading.Event()
        self._plc = PLC(self._rig, base_pid(scenario), server, self._tags, Pacer(scenario, SPEED, self._stop))
        self._faults: dict[str, int] = {}  # those in force, and their lengths in ticks
        self._connected = self._dead = self._stalled = False
        self._status = ""  # the run's
        self._script: Iterator[None] = iter(())
        self.ticks = 0
        self.counts: Counter[str] = Counter()
        self.breaches: list[str] = []

    def run(self, ticks: int, calm: int, folder: Path) -> None:
        self._script = self._days(ticks, calm)
        with plant_time(lambda: self.ticks * DT / SPEED, self._tick), patch("os.fsync", self._sync), suppress(Over):
            while True:
                self._dead = False
                self._stop.clear()
                with suppress(Killed):
                    self._run_once(folder)
                self._status = "ended"
                while self._faults:
                    self._tick()

    def _run_once(self, folder: Path) -> None:
        self.counts["runs"] += 1
        try:
            run_live(self._scenario, "soak://plc", "auto", folder, speed=SPEED, stop=self._stop, show=self._see)
        except (OSError, ValueError):
            if not self._faults:  # else it could not start, and rightly said so
                raise

    def _see(self, entry: Entry) -> None:
        self._status = entry.status

    def _days(self, ticks: int, calm: int) -> Iterator[None]:
        """It goes on after each of the plant's ticks. The faults come in rounds, in which each leads once."""
        while self.ticks < ticks:
            for first in self._rng.permutation(FAULTS).tolist():
                names = [first, *self._rng.choice(FAULTS, self._rng.integers(2)).tolist()]
                yield from self._suffer(list(dict.fromkeys(names)))
                yield from self._recover(names)
                yield from _wait(self._rng.integers(calm))
        setpoint = self._scenario.phases[0].setpoint
        for _ in range(SETTLE_TICKS):
            self._server.put(dict(zip(self._tags.setpoints, setpoint, strict=True)))
            yield
        self._expect(np.abs(self._rig.reading - setpoint).max() < MAX_ERROR, f"the outputs end at {self._rig.reading}")
        self._expect(self._status == "ok", f"the run ends {self._status}")

    def _suffer(self, names: list[str]) -> Iterator[None]:
        tags = self._tags
        self._faults = {name: int(self._rng.integers(1, LONGEST_FAULT + 1)) for name in names}
        self.counts.update(names)
        held = int(self._rng.integers(len(tags.inputs)))
        if "restart" in names:
            self._server.put(dict.fromkeys([*tags.inputs, tags.enable, tags.active, tags.heartbeat], 0.0))
        if "disabled" in names:
            self._server.put({tags.enable: 0.0})
        if "manual" in names:
            self._server.put({tags.manual[held]: 1.0})
        if "idle" in names or "refused login" in names:
            self._connected = False
        if "ctrl-c" in names:
            self._stop.set()
        for tick in range(max(self._faults.values())):
            if "manual" in names:
                self._rig.u = np.where(np.arange(len(tags.inputs)) == held, self._rng.uniform(2, 8), self._rig.u)
                self._server.put({tags.readbacks[held]: self._rig.u[held]})
            if "second run" in names:
                self._server.put({tags.heartbeat: 30_000.0 + tick})
            yield
        while self._stalled:
            yield
        self._faults = {}
        self._server.put({tags.enable: 1.0, tags.manual[held]: 0.0})

    def _recover(self, names: list[str]) -> Iterator[None]:
        for _ in range(RESUME_TICKS):
            yield
            if self._plc.state == "the run has control" and self._status == "ok":
                return
            if self._status == "handed_back":
                self._server.put({self._tags.enable: 0.0})
                yield
                self._server.put({self._tags.enable: 1.0})
        self._expect(False, f"control did not resume after {names}")

    def _tick(self) -> None:
        before = self._rig.u
        self.ticks += 1
        self._plc.tick()
        if self._plc.state == "the run has control":
            self.counts["ticks in control"] += 1
            self._expect(self._within_a_move(self._rig.u, before), f"the inputs jumped from {before} to {self._rig.u}")
        if next(self._script, Over) is Over:
            raise Over

    def _within_a_move(self, u: Any, start: Any) -> bool:
        return bool(np.all(np.abs(u - start) <= self._problem.du_max.max() + ROUNDING))

    def _expect(self, holds: bool, breach: str) -> None:
        if not holds:
            self.breaches.append(f"tick {self.ticks}, {self._faults}: {breach}")

    def _sync(self, descriptor: int) -> None:
        if "full disk" in self._faults:
            raise OSError(errno.ENOSPC, "No space left on device")

    def _reach(self) -> None:
        """Each call of the link may be the one at which the run is killed."""
        self._dead = self._dead or ("kill" in self._faults and self._rng.random() < 1 / 4)
        if self._dead:
            raise Killed
        if "cut" in self._faults or not self._connected:
            self._connected = False
            raise ConnectionError("the connection is closed")

    def connect(self) -> None:
        if "refused login" in self._faults:
            raise ValueError("the login was refused")
        self._connected = True
        self._reach()
        self._link.connect()

    def close(self) -> None:
        self._link.close()

    def check(self, tag: Tag, written: bool) -> Tag:
        return self._link.check(tag, written)

    def read(self, tags: Sequence[Tag]) -> list[Sample]:
        self._reach()
        shown: dict[str, Sample] = {}
        if "wild setpoint" in self._faults:
            shown["setpoints[0]"] = Sample(6553.5)
        if "bad reading" in self._faults:
            shown["outputs[1]"] = Sample(None)
        if "restart" in self._faults:
            shown |= {tag.key: Sample(0.0) for tag in (*self._tags.outputs, *self._tags.readbacks)}
        return [shown.get(tag.key, sample) for tag, sample in zip(tags, self._link.read(tags), strict=True)]

    def write(self, values: Mapping[Tag, float]) -> None:
        self._witness(values)
        for tag, value in values.items():
            self._reach()
            if "refused write" in self._faults and tag.key == "inputs[1]":
                raise PermissionError(f"the write to {tag} was refused")
            if "late write" in self._faults and self._rng.random() < 1 / 2:
                self._stalled = True
                for _ in range(self._faults.pop("late write")):
                    self._tick()
                self._stalled = False
            self._link.write({tag: value})

    def _witness(self, values: Mapping[Tag, float]) -> None:
        """Judge a write as it is sent."""
        by_key = {tag.key: value for tag, value in values.items()}
        (enable,) = self._server.get([self._tags.enable])
        for j, tag in enumerate(self._tags.inputs):
            if (value := by_key.get(tag.key)) is not None:
                self.counts["inputs written"] += 1
                self._expect(self._problem.u_min[j] <= value <= self._problem.u_max[j], f"{tag} was given {value}")
                self._expect(self._within_a_move(value, self._rig.u[j]), f"{tag} went from {self._rig.u[j]} to {value}")
                self._expect(enable and "second run" not in self._faults, f"{tag} was written without control")


def _wait(ticks: Any) -> Iterator[None]:
    for _ in range(ticks):
        yield


def soak(ticks: int, seed: int, link: str, model: str = "ccast", calm: int = LONGEST_CALM) -> Soak:
    """It ends with the round of faults in which `ticks` are reached."""
    scenario = kiln(model)
    server = make_server(Address.of(f"{link}://127.0.0.1:0"), scenario.live, tags_of(scenario, link))
    with closing(server), tempfile.TemporaryDirectory() as folder:
        server.listen()
        done = Soak(scenario, server, LINKS[link](server.address, scenario.live), seed)
        done.run(ticks, calm, Path(folder))
    return done


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ticks", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--link", choices=LINKS, default=MODBUS)
    arguments = parser.parse_args()
    done = soak(arguments.ticks, arguments.seed, arguments.link)
    print(f"{done.ticks:,} ticks: " + ", ".join(f"{name} {count:,}" for name, count in sorted(done.counts.items())))
    print("\n".join(done.breaches) or "No breach.")
    raise SystemExit(bool(done.breaches))


if __name__ == "__main__":
    main()
