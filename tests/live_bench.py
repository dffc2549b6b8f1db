"""A PLC with its plant on a clock that only the test advances, and a cable to it that can be cut."""

import contextlib
import copy
import math
import socket
import threading
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from benchmarks.live.bench import Memory
from ccast import ARX
from mpc import Problem
from sim import Commissioning, Phase, Rig, Scenario, lag_plant
from sim.live import handshake, pacing
from sim.live.runner import run_live
from sim.live.servers import plc
from sim.live.settings import Live
from sim.live.tag_list import tags_of
from sim.live.tags import ROLES, SINGLE

DT = 120.0
SPEED = 2.0
PATIENCE = 30.0  # real seconds for an answer; less than a tick, so the watchdog is five ticks
GAIN = [[2.0, 0.5], [0.4, 1.5]]
RATE = 0.7
MOST_TICKS = 2000  # a script that waits for longer has failed
TAGS = {role: [f"{role} 1", f"{role} 2"] for role in ("outputs", "inputs", "readbacks", "setpoints", "manual")}
TAGS |= {role: role for role in ("enable", "active", "heartbeat", "clock")}
FILE = """
model = "arx"
outputs = ["level", "=heat <b>"]
inputs = ["valve", "burner"]
[plant]
gain = [[2.0, 0.5], [0.4, 1.5]]
lag = 6.0
[problem]
dt = 1.0
u_min = [0, 0]
u_max = [10, 10]
du_max = 0.7
x_scale = [0.5, 0.5]
[sensors]
noise = 0.02
[commissioning]
hold = 12
settle = 40
[[phases]]
ticks = 1000
setpoint = [14.0, 9.0]
[controllers.pid]
kp = [0.1, 0.1]
ti = 6.0
[controllers.qp]
[live]
timeout = 60
checkpoint_ticks = 5
"""


def kiln(live=None, problem=None, **changes):
    """At rest its outputs are 12.5 and 9.5."""
    usual = {
        "plant": lag_plant(GAIN, 6 * DT, DT, dt=DT),
        "problem": Problem(DT, [0, 0], [10, 10], [0.5, 0.5], du_max=RATE).replace(**problem or {}),
        "model": "arx",
        "commissioning": Commissioning(ticks=300, hold=12, settle=60),
        "phases": [Phase(10_000, [12.5, 9.5])],
        "controllers": {"pid": {"kp": [0.2, 0.2], "ti": 6 * DT}, "qp": {}},
        "live": Live(**{"timeout": PATIENCE} | (live or {})),
    }
    return Scenario(name="kiln", noise=0.02, **usual | changes)


@cache
def _model():
    with Rig(kiln()) as rig:
        return ARX().fit(*rig.log)


def learned():
    return copy.deepcopy(_model())


class Seen(NamedTuple):
    """One tick, as the PLC had it."""

    x: np.ndarray  # at its start
    before: np.ndarray  # the inputs of the tick before
    command: np.ndarray
    u: np.ndarray
    state: str

    @property
    def remote(self):
        return self.state == "the run has control"


class Bench:
    """Each time that the run sleeps, the plant makes one tick."""

    def __init__(self, monkeypatch, out, scenario, server=None, url="memory://plc", speed=SPEED):
        self.server = server or Memory()
        if server is None:
            scenario = scenario.replace(live=Live(**vars(scenario.live) | {"link": lambda url: self.server}))
        self.scenario = scenario
        self.out = out
        self.url = url
        self.speed = speed
        self.tags = tags_of(scenario, url.partition(":")[0])
        self.time = 0.0
        self.seen = []
        self.entries = []
        self.forced = {}  # tags, and the values that they keep whatever the PLC publishes
        self.tracks = True  # whether the PLC sets a command that it does not follow to the input in force
        for module in (pacing, handshake, plc):
            monkeypatch.setattr(module, "now", lambda: self.time)
        monkeypatch.setattr(pacing, "time", SimpleNamespace(sleep=lambda _: self.tick()))
        self.server.put(dict.fromkeys(self.tags, 0.0))
        self.rig = Rig(scenario, commission=False)
        pace = pacing.Pacer(scenario, speed, threading.Event())
        self.plc = plc.PLC(self.rig, plc.base_pid(scenario), self.server, self.tags, pace)

    def tick(self):
        assert len(self.seen) < MOST_TICKS
        x, before, command = self.rig.reading, self.rig.u, self.get(self.tags.inputs)
        self.time += DT / self.speed
        self.plc.tick()
        if not self.tracks:
            self.set("inputs", *command)
        self.server.put(self.forced)
        self.seen.append(Seen(x, before, command, self.rig.u, self.plc.state))

    def get(self, tags):
        return np.array([tag.value(stored) for tag, stored in zip(tags, self.server.get(tags), strict=True)])

    def set(self, role, *values):
        """None leaves a channel as it is."""
        assert role in ROLES
        tags = [getattr(self.tags, role)] if role in SINGLE else getattr(self.tags, role)
        pairs = zip(tags, values, strict=True)
        self.server.put({tag: tag.stored(value) for tag, value in pairs if value is not None})

    def spoil(self, tag, value=math.nan):
        self.forced[tag] = value
        self.server.put(self.forced)

    def run(self, mode, script=None, ticks=None, ends_early=False, **options):
        """A script is a generator, which goes on after each tick. Its end ends the run, unless that `ends_early`."""
        stop = threading.Event()
        ended = []

        def show(entry):
            self.entries.append(entry)
            if script is not None and next(script, stop) is stop:
                ended.append(True)
                stop.set()

        outcome = run_live(
            self.scenario, self.url, mode, self.out, ticks=ticks, speed=self.speed, stop=stop, show=show, **options
        )
        assert script is None or bool(ended) != ends_early
        self.tick()
        self.check_limits()
        return outcome

    def check_limits(self):
        problem = self.scenario.problem
        for tick in self.seen:
            if tick.remote:
                assert ((problem.u_min <= tick.command) & (tick.command <= problem.u_max)).all()
                assert (abs(tick.command - tick.before) <= problem.du_max + self._resolution()).all()

    def _resolution(self):
        """The first move counts from a readback, which its tag has rounded."""
        return np.array([abs(tag.scale) / 2 if tag and tag.is_whole else 1e-6 for tag in self.tags.readbacks])

    def until(self, condition):
        while not condition(self.entries[-1]):
            yield


def wait(ticks):
    for _ in range(ticks):
        yield


class Cable:
    """A TCP relay on the loopback. `tap(request)` may answer in the server's place, or swallow it with b""."""

    def __init__(self, port):
        self.tap = lambda request: None
        self.plugged = True
        self._far = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._ends = []
        self._open = True
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def cut(self):
        self.plugged = False
        while self._ends:
            _hang_up(self._ends.pop())

    def close(self):
        self._open = False
        socket.create_connection(("127.0.0.1", self.port)).close()
        self._thread.join()
        self._listener.close()
        self.cut()

    def _accept(self):
        while True:
            near, _ = self._listener.accept()
            if not self._open:
                return near.close()
            far = socket.create_connection(self._far)
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._ends += [near, far]
            for source, sink in ((near, far), (far, near)):
                threading.Thread(target=self._relay, args=(source, sink, source is near), daemon=True).start()

    def _relay(self, source, sink, tapped):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and self.plugged:
                answer = self.tap(data) if tapped else None
                if answer is None:
                    sink.sendall(data)
                else:
                    source.sendall(answer)
        _hang_up(source)
        _hang_up(sink)


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
