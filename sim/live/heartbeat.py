"""The heartbeat: it tells the PLC that the run is alive, and the run that nobody else is writing."""

import math
import random
from collections import deque
from collections.abc import Mapping

from sim.live.connection import Connection
from sim.live.links.base import Sample
from sim.live.pacing import Pacer
from sim.live.tag_list import COUNTS
from sim.live.tags import Tag

IDLE_COUNT = 0  # the count with no run: a PLC starts with it, and a run leaves it behind
LISTEN_TICKS = 2  # for another run's heartbeat
LISTEN_SECONDS = 0.25  # at the least, since a rehearsal's ticks come unevenly


class Heartbeat:
    """Each run counts from a place of its own, so a value that it did not send shows a restart or another run."""

    def __init__(self, tag: Tag, connection: Connection, pace: Pacer) -> None:
        self.tag = tag
        self._connection = connection
        self._pace = pace
        self._counts = tag.holds(COUNTS - 1)  # else it toggles
        self._count = random.SystemRandom().randrange(COUNTS)
        self._held: float | None = None  # what the tag was last known to hold
        # A gateway may show a count late, and a write that failed may have arrived.
        self._sent: deque[float] = deque(maxlen=pace.watchdog_ticks if self._counts else 1)
        self._listening = 0  # ticks for which nothing is written, to hear whether another run goes on
        self.rival = False  # whether one did

    def refuse_a_second_run(self) -> None:
        self._held = self._read()
        patience = max(LISTEN_TICKS * self._pace.period, LISTEN_SECONDS)
        if not self._is_idle(self._held) and self._pace.wait(lambda: self._read() != self._held, patience):
            raise ValueError(f"{self.tag} is changing, so another run has control of this plant; stop that one first")

    def is_foreign(self, samples: Mapping[Tag, Sample]) -> bool:
        value = samples[self.tag].value
        return value is not None and math.isfinite(value) and value != self._held and value not in self._sent

    def listen(self, samples: Mapping[Tag, Sample]) -> bool:
        """Call it once a tick. Returns whether something else has written the tag."""
        if not self.is_foreign(samples):
            self._listening = max(self._listening - 1, 0)
            return False
        self._held = samples[self.tag].value
        self._sent.clear()
        idle = self._is_idle(self._held)
        self.rival = self._listening > 0 and not idle
        self._listening = 0 if idle else LISTEN_TICKS + 1
        return True

    def is_contested(self, samples: Mapping[Tag, Sample]) -> bool:
        """Whether another run may be writing, so that this one must not."""
        return self._listening > 0 or (self.is_foreign(samples) and not self._is_idle(samples[self.tag].value))

    def beat(self, samples: Mapping[Tag, Sample]) -> None:
        value = self._next(samples)
        self._sent.append(value)
        self._connection.write({self.tag: value})
        self._held = value

    def leave(self) -> None:
        """So that the next run need not listen."""
        if self._counts:
            self._connection.write({self.tag: IDLE_COUNT})

    def _next(self, samples: Mapping[Tag, Sample]) -> int:
        """A rehearsal echoes the clock, which tells the simulated PLC which of its ticks has been answered."""
        if not self._counts:
            return int(not samples[self.tag].value)
        clock = self._connection.tags.clock
        ticks = samples[clock].value if clock and self._pace.rehearsal else None
        self._count = int(ticks) if ticks is not None and math.isfinite(ticks) else self._count + 1
        while self._count % COUNTS in (IDLE_COUNT, self._held):
            self._count += 1
        return self._count % COUNTS

    def _is_idle(self, value: float | None) -> bool:
        return self._counts and value == IDLE_COUNT

    def _read(self) -> float | None:
        return self._connection.read([self.tag])[0].value
