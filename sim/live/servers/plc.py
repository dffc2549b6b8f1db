"""A PLC to rehearse on: the scenario's plant under its PID, which gives way to a run and takes control back."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc import PID
from mpc.realtime.clock import now
from sim.comparison import controllers, rivals
from sim.comparison.controllers import PIDS
from sim.live.pacing import Pacer
from sim.live.servers.base import Server
from sim.live.tag_list import COUNTS, labels_of
from sim.live.tags import Channels, Tag, Tags
from sim.loop import Rig
from sim.scenarios.scenario import Scenario

NO_LIMIT = 1e9  # stands for a limit that the scenario does not have


class PLC:
    """The phases wait for the first heartbeat, and then repeat. What a client writes holds until they change it."""

    def __init__(self, rig: Rig, pid: PID, server: Server, tags: Tags, pace: Pacer) -> None:
        self._rig = rig
        self._pid = pid
        self._server = server
        self._tags = tags
        self._pace = pace
        self._program = rig.scenario.program()
        self._labels = labels_of(rig.scenario)
        free = np.full(self._program.load.shape, np.nan)
        self._held = free if self._program.manual is None else self._program.manual  # (T, m) by the phases' operator
        self._ticks = 0
        self._place = 0  # the coming tick's row of the program
        self._heartbeat = 0.0
        self._beaten = -math.inf  # when it last changed
        self.state = "PID has control"

        problem = rig.scenario.problem
        first = _stored(tags.inputs, rig.u) | _stored((tags.enable, tags.running), [1.0, 1.0])
        ahead = rig.scenario.schedules()
        widest = {"x_min": ahead.x_min.min(axis=0), "x_max": ahead.x_max.max(axis=0)}
        for name, limit in (widest | {"u_min": problem.u_min, "u_max": problem.u_max}).items():
            first |= _stored(getattr(tags, name), np.clip(limit, -NO_LIMIT, NO_LIMIT))
        server.put(first)
        self._publish(tracking=np.zeros(problem.inputs, bool), before=None)

    def run(self, say: Callable[[str], None]) -> None:
        """Until told to stop. `say` hears of each change of control."""
        for _ in self._pace.ticks():
            before = self.state
            if self._pace.rehearsal:
                self._pace.wait(self._answered, self._pace.watchdog)
            self.tick()
            if self.state != before:
                say(f"tick {self._ticks}: {self.state}")

    def tick(self) -> None:
        rig, tags, problem = self._rig, self._tags, self._rig.scenario.problem
        t = self._place
        shed = self._reason_to_shed()
        self.state = f"PID has control: {shed}" if shed else "the run has control"
        setpoint = self._get(tags.setpoints, self._program.setpoint[t])
        setpoint = np.where(np.isinf(setpoint), self._program.setpoint[t], setpoint)
        signal = self._program.signal and self._program.signal[t : t + 1]
        band = {name: rows[t] for name, rows in self._program.schedules.items() if name in ("x_min", "x_max")}
        scripted = ~np.isnan(self._held[t])
        manual = self._get(tags.manual, scripted.astype(float)) != 0
        held = np.where(scripted, self._held[t], rig.u)
        if shed:
            u = self._pid.step(rig.reading, setpoint, signal, manual=np.where(manual, held, np.nan), **band).u
        else:
            u = np.clip(self._get(tags.inputs, rig.u), problem.u_min, problem.u_max)
            u = np.where(manual | np.isnan(u), held, u)
            self._pid.track(u, rig.reading, setpoint, signal, **band)
        rig.advance(u, self._program, t, rig.sensor_errors(1)[0])
        self._ticks += 1
        if math.isfinite(self._beaten):
            self._place = (t + 1) % len(self._program)
        self._publish(
            tracking=manual | bool(shed), before=t
        )  # so that a command is never old when it is followed again

    def _reason_to_shed(self) -> str:
        alive = self._alive()
        enable, active = self._get((self._tags.enable, self._tags.active), np.zeros(2))
        if not enable:
            return "enable is off"
        if not active:
            return "no run asks for it"
        return "" if alive else "the watchdog saw the heartbeat stop"

    def _alive(self) -> bool:
        heartbeat = self._server.get([self._tags.heartbeat])[0] if self._tags.heartbeat else 0.0
        if heartbeat != self._heartbeat and not math.isnan(heartbeat):
            self._heartbeat = heartbeat
            self._beaten = now()
        return now() - self._beaten < self._pace.watchdog

    def _answered(self) -> bool:
        """A rehearsal's plant waits for a run to echo its clock, so that no speed is too high for the computer."""
        clock, heartbeat = self._tags.clock, self._tags.heartbeat
        if not (clock and heartbeat and clock.holds(COUNTS - 1) and heartbeat.holds(COUNTS - 1)):
            return True
        return not self._alive() or self._heartbeat == self._count()

    def _count(self) -> int:
        """It is never 0, the heartbeat before any run."""
        clock = self._tags.clock
        return self._ticks % (COUNTS - 1) + 1 if clock and clock.holds(COUNTS - 1) else self._ticks % 2

    def _publish(self, tracking: Array, before: int | None) -> None:
        """tracking (m,): the commands that are set to the inputs in force. before: the row that was published last."""
        rig, tags, program = self._rig, self._tags, self._program
        t = self._place
        values = _stored(tags.outputs, rig.reading) | _stored(tags.readbacks, rig.u)
        values |= _stored(tags.measured, program.measured[t])
        commands = tuple(tag if tracks else None for tag, tracks in zip(tags.inputs, tracking, strict=True))
        values |= _stored(commands, rig.u)
        if _differ(program.setpoint, before, t):
            values |= _stored(tags.setpoints, program.setpoint[t])
        if _differ(self._held, before, t):
            values |= _stored(tags.manual, np.isfinite(self._held[t]).astype(float))
        if program.signal:
            signal = program.signal[t]
            values |= _stored(tags.signal, np.ravel(self._labels.index(signal) if self._labels else signal))
        self._server.put(values | ({tags.clock: self._count()} if tags.clock else {}))

    def _get(self, channels: Channels, otherwise: Array) -> Array:
        found = otherwise.copy()
        tagged = {k: tag for k, tag in enumerate(channels) if tag}
        for (k, tag), stored in zip(tagged.items(), self._server.get(list(tagged.values())), strict=True):
            found[k] = tag.value(stored)
        return found


def base_pid(scenario: Scenario) -> PID:
    """The scenario's first PID, tuned as `compare` tunes it if it has no gains."""
    name = next((key for key, given in scenario.controllers.items() if given.get("kind", key) in PIDS), "pid")
    settings = controllers.tuned(scenario, controllers.choose(scenario, name))[name]
    return rivals.build_pid(scenario, settings, scenario.rest)


def _differ(rows: Array, before: int | None, t: int) -> bool:
    return before is None or not np.array_equal(rows[before], rows[t], equal_nan=True)


def _stored(channels: Channels, values: Any) -> dict[Tag, float]:
    pairs = zip(channels, values, strict=True)
    return {tag: tag.stored(value) if math.isfinite(value) else math.nan for tag, value in pairs if tag}
