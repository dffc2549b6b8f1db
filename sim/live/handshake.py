"""Who has control: the request for it, the writes that keep it, and handing it back."""

import math
from collections.abc import Mapping
from contextlib import suppress

from mpc.realtime.clock import now
from sim.live.connection import Connection
from sim.live.heartbeat import Heartbeat
from sim.live.links.base import Sample
from sim.live.pacing import Pacer
from sim.live.readings import Reading
from sim.live.tags import Tag


class Handshake:
    """The PLC follows the inputs while enable and active are true and the heartbeat changes.

    Each tick writes inputs, active and heartbeat in that order, and stops at the first that fails or is late. So no
    heartbeat ever vouches for inputs that did not arrive, or that the watchdog may have shed since.
    """

    def __init__(self, connection: Connection, pace: Pacer) -> None:
        self._connection = connection
        self._tags = connection.tags
        self._pace = pace
        self._heartbeat = Heartbeat(self._tags.heartbeat, connection, pace) if self._tags.heartbeat else None
        self._in_control = False
        self.tripped = ""  # why control was given up; it stays so until the operator drops enable
        self._beaten = -math.inf  # when the last heartbeat was sent

    @property
    def displaced(self) -> bool:
        """Whether another run has taken the plant."""
        return self._heartbeat is not None and self._heartbeat.rival

    def refuse_a_second_run(self) -> None:
        if self._heartbeat:
            self._heartbeat.refuse_a_second_run()

    def listen(self, samples: Mapping[Tag, Sample]) -> str:
        """Call it once on each tick with samples. Returns what is wrong if the heartbeat is not this run's."""
        if self._heartbeat and self._heartbeat.listen(samples):
            return f"{self._heartbeat.tag} was overwritten, by a restart of the PLC or by another run"
        return ""

    def obstacle(self, reading: Reading, samples: Mapping[Tag, Sample]) -> str:
        """Why no input may be written now; empty if they may."""
        active = samples.get(self._tags.active) if self._tags.active else None
        if not reading.enable:
            self.tripped = ""
            return reading.doubt or "enable is off"
        if reading.blind:
            self.trip(f"blind for too long: {reading.blind}")
        elif self._in_control and active and active.value == 0:
            self.trip(f"the PLC cleared {self._tags.active}")
        return self.tripped or reading.stopped or reading.doubt or self._overwritten(samples) or self._lapse()

    def trip(self, reason: str) -> None:
        self.tripped = self.tripped or reason

    def lead(self, inputs: Mapping[Tag, float], samples: Mapping[Tag, Sample]) -> str:
        """Write the inputs and ask for control. If that takes too long, give control up, and return why."""
        active = self._tags.active
        assert active is not None
        request = {} if samples[active].value else {active: 1.0}
        sheds_at = self._beaten + self._pace.watchdog
        latest = sheds_at - self._pace.transit
        if request:  # the PLC's own loop is still moving the inputs
            latest = min(latest, now() + self._pace.longest_tick)
        self._in_control = False
        self._connection.write(inputs)
        if now() <= latest:
            self._connection.write(request)
        if now() <= latest:
            self._beat(samples)
            self._in_control = now() < sheds_at
        if self._in_control:
            return ""
        self._connection.write({active: 0.0})
        self.lose()
        return "a write came late"

    def follow(self, samples: Mapping[Tag, Sample]) -> None:
        """Give control up, then change the heartbeat."""
        self._in_control = False
        if self._is_contested(samples):
            return
        if (active := self._tags.active) and samples[active].value != 0:
            self._connection.write({active: 0.0})
        self._beat(samples)

    def lose(self) -> None:
        """The link failed, so what the PLC has is unknown. Control is asked for afresh."""
        self._in_control = False
        self._beaten = -math.inf

    def hand_back(self) -> bool:
        """Whether the PLC was told. If not, its watchdog takes control, unless another run has."""
        if (active := self._tags.active) is None:
            return True
        tags = [tag for tag in (active, self._tags.heartbeat) if tag]
        with suppress(OSError, ValueError):
            if not self._is_contested(dict(zip(tags, self._connection.read(tags), strict=True))):
                self._connection.write({active: 0.0})
                return True
        return False

    def leave(self) -> bool:
        """Hand back for good."""
        told = self.hand_back()
        if told and self._heartbeat:
            with suppress(OSError):
                self._heartbeat.leave()
        return told

    def _beat(self, samples: Mapping[Tag, Sample]) -> None:
        if self._heartbeat:
            sent = now()
            self._heartbeat.beat(samples)
            self._beaten = sent

    def _is_contested(self, samples: Mapping[Tag, Sample]) -> bool:
        return self._heartbeat is not None and self._heartbeat.is_contested(samples)

    def _overwritten(self, samples: Mapping[Tag, Sample]) -> str:
        assert self._heartbeat is not None
        foreign = self._heartbeat.is_foreign(samples) or self._is_contested(samples)
        return "the heartbeat is not this run's" if foreign else ""

    def _lapse(self) -> str:
        """A write that is sent after so long might arrive once the PLC has shed, and revive an old command."""
        late = now() - self._beaten > self._pace.watchdog - self._pace.transit
        return "the heartbeat lapsed" if late else ""
