"""Who has control: the heartbeat, the request for control, and handing it back."""

import math
from collections.abc import Mapping
from contextlib import suppress

from mpc.realtime.clock import now
from sim.live.connection import Connection
from sim.live.links.base import Sample
from sim.live.pacing import Pace
from sim.live.readings import Reading
from sim.live.tag_list import COUNTS
from sim.live.tags import Tag

LISTEN_TICKS = 2  # for another run's heartbeat
LISTEN_SECONDS = 0.25  # at the least, since a rehearsal's ticks come unevenly


class Handshake:
    """The PLC follows the inputs while enable and active are true and the heartbeat changes.

    Each tick writes inputs, active and heartbeat in that order, and stops at the first that fails. So no heartbeat
    ever vouches for inputs that did not arrive.
    """

    def __init__(self, connection: Connection, pace: Pace) -> None:
        self._connection = connection
        self._tags = connection.tags
        self._pace = pace
        self.in_control = False
        self.tripped = ""  # why control was given up; it stays so until the operator drops enable
        self._beaten = -math.inf  # when the last heartbeat was sent

    def refuse_a_second_run(self, samples: Mapping[Tag, Sample]) -> None:
        active, heartbeat = self._tags.active, self._tags.heartbeat
        if not active or not heartbeat or not samples[active].value:
            return

        def beats() -> bool:
            return self._connection.read([heartbeat])[0].value != samples[heartbeat].value

        if self._pace.wait(beats, max(LISTEN_TICKS * self._pace.period, LISTEN_SECONDS)):
            raise ValueError(f"{heartbeat} is changing, so another run has control of this plant; stop that one first")

    def obstacle(self, reading: Reading, samples: Mapping[Tag, Sample]) -> str:
        """Why no input may be written on this tick; empty if they may."""
        active = samples.get(self._tags.active) if self._tags.active else None
        if not reading.enable:
            self.tripped = ""
            return reading.doubt or "enable is off"
        if reading.blind:
            self.trip(f"blind for too long: {reading.blind}")
        elif self.in_control and active and active.value == 0:
            self.trip(f"the PLC cleared {self._tags.active}")
        return self.tripped or reading.doubt or self.lapse()

    def lapse(self) -> str:
        """After so long the PLC has shed, and its own loop has been moving the inputs."""
        return "the heartbeat lapsed" if now() - self._beaten > self._pace.watchdog else ""

    def trip(self, reason: str) -> None:
        self.tripped = self.tripped or reason

    def beat(self, samples: Mapping[Tag, Sample], control: bool) -> None:
        """Ask for control or give it up, then change the heartbeat."""
        active, heartbeat = self._tags.active, self._tags.heartbeat
        self.in_control = False
        if active and samples[active].value != control:
            self._connection.write({active: float(control)})
        self.in_control = control
        if heartbeat:
            sent = now()
            self._connection.write({heartbeat: self._count(heartbeat, samples)})
            self._beaten = sent

    def lose(self) -> None:
        """The link failed, so what the PLC has is unknown. Control is asked for afresh."""
        self.in_control = False
        self._beaten = -math.inf

    def hand_back(self) -> bool:
        """Whether the PLC was told. If not, its watchdog takes control."""
        if (active := self._tags.active) is None:
            return True
        for _ in range(2):  # the first try may only find that the link is down
            with suppress(OSError, ValueError):
                self._connection.read([active])
                self._connection.write({active: 0.0})
                return True
        return False

    def _count(self, heartbeat: Tag, samples: Mapping[Tag, Sample]) -> float:
        """It echoes the clock if it can, which tells the PLC which of its ticks has been answered."""
        last = _whole(samples[heartbeat])
        span = COUNTS if heartbeat.holds(COUNTS - 1) else 2
        echo = _whole(samples[self._tags.clock]) % span if self._tags.clock else last
        return echo if echo != last else (last + 1) % span


def _whole(sample: Sample) -> int:
    return int(sample.value) if sample.value is not None and math.isfinite(sample.value) else 0
