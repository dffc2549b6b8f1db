"""The ticks of `run` and `serve`, and the request to stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpc.problem import amount
from mpc.realtime.clock import now
from sim.scenarios.scenario import Scenario

NAP = 0.05  # seconds; on Windows a signal cannot end a longer wait on a lock
POLL = 0.001  # seconds between looks at the other side, at the least
POLLS_PER_TICK = 50
BLIND_TICK = 0.5  # seconds
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # those of them that the system has


class Pacer:
    """A scenario's times on the wall clock."""

    def __init__(self, scenario: Scenario, speed: float, stop: threading.Event) -> None:
        self.period = scenario.problem.dt / amount("speed", speed, positive=True)
        self.rehearsal = speed != 1
        self.stop = stop
        # Speed shortens the tick and not the computer's pauses, of which retraining is the longest.
        self.longest_tick = max(self.period, scenario.live.timeout) if self.rehearsal else self.period
        self.watchdog_ticks = scenario.live.watchdog_ticks
        self.watchdog = self.watchdog_ticks * self.longest_tick
        # What a write is given to arrive. The tick itself keeps half of the time that the watchdog has to spare.
        self.transit = min(scenario.live.timeout, (self.watchdog - self.longest_tick) / 2)

    def ticks(self) -> Iterator[int]:
        """Wait for each tick until told to stop, and yield how many were lost before it."""
        grace = self.watchdog if self.rehearsal else 0.0  # for which a rehearsal's plant waits
        due = now()
        while not self.stop.is_set():
            if (early := due - now()) > 0:
                time.sleep(min(early, NAP))
                continue
            due += (1 + int(-early / self.period)) * self.period
            yield int(max(-early - grace, 0.0) / self.period)

    def sit_out(self) -> None:
        """A rehearsal's tick with no link is slowed, or the least hiccup would count as a long outage."""
        if self.rehearsal:
            self.wait(lambda: False, BLIND_TICK - self.period)

    def wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Whether the condition came true within that time, and before a request to stop."""
        until = now() + seconds
        while not condition():
            if now() > until or self.stop.is_set():
                return False
            time.sleep(min(max(self.period / POLLS_PER_TICK, POLL), NAP))
        return True


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C and its kin set the event and interrupt nothing, so no write and no hand-back is left half done."""
    known = [getattr(signal, name) for name in STOP_SIGNALS if hasattr(signal, name)]
    heard = [each for each in known if each.name != "SIGHUP" or signal.getsignal(each) != signal.SIG_IGN]  # nohup
    before = {each: signal.signal(each, lambda *_: stop.set()) for each in heard}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
