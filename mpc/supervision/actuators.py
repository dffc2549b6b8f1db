"""The checks on the inputs: one that does not follow its command, and one that sits on a limit to no avail."""

from dataclasses import dataclass

from ccast.storage import State
from mpc.supervision.tolerances import INPUT_RESOLUTION, LARGE_ERROR, SPIKE_TICKS

OVERLOAD_MEMORY = 10  # horizons off the limit, in which the memory of an overload fades


@dataclass
class Actuators:
    """Counts the ticks on which each actuator was told to move and did not."""

    refusals: list[int]  # (m,)

    def observe(self, commanded: list[float], applied: list[float], before: list[float], span: list[float]) -> None:
        for j, unit in enumerate(span):
            if abs(applied[j] - before[j]) > INPUT_RESOLUTION * unit:
                self.refusals[j] = 0
            elif abs(commanded[j] - applied[j]) > 2 * INPUT_RESOLUTION * unit:  # each may be off by as much
                self.refusals[j] += 1

    @property
    def stuck(self) -> list[bool]:
        return [count > SPIKE_TICKS for count in self.refusals]


@dataclass
class Deadlock:
    """Notices an input that has sat on a limit for a horizon while the error grew and the model was surprised.

    To the model, one move under a gain that has changed sign looks like a load, and an input that stays on its limit
    teaches it nothing more. So the input is probed for a horizon, and again for as long as that surprises the model. A
    setpoint that is merely out of reach brings no surprise, and no probing. An error that goes on growing is
    probed at ever longer intervals. An overload that comes again, as a sunny afternoon does, is not probed again.
    """

    pinned: int = 0  # ticks on a limit
    least_error: float = 0.0  # in that time, in x_scale
    checked_error: float = 0.0  # at the end of the last horizon
    probing: bool = False
    overload: float = 0.0  # the largest error under which a probe has left the input on its limit

    def observe(self, error: float, calm: int, horizon: int) -> bool:
        """Whether to probe the inputs that are on a limit. `error` is 0 if there are none."""
        if not error:
            self.overload *= 1 - 1 / (OVERLOAD_MEMORY * horizon)
            self.pinned = 0
            self.probing = False
            return False
        self.least_error = min(error, self.least_error) if self.pinned else error
        self.pinned += 1
        if self.pinned % horizon == 0:
            checks = self.pinned // horizon
            runaway = checks > 1 and checks.bit_count() == 1 and error > self.checked_error + LARGE_ERROR
            if self.probing:
                self.overload = max(self.overload, error)
            surprised = calm < horizon * (2 if checks == 1 else 1) and (self.probing or error > self.overload)
            self.probing = error > self.least_error + LARGE_ERROR and (surprised or runaway)
            self.checked_error = error
        return self.probing

    def overloaded(self, horizon: int) -> bool:
        """Whether the input is still on its limit, or back on it, after probing has been in vain."""
        return self.pinned > horizon and min(self.overload, self.checked_error) > LARGE_ERROR

    def state(self) -> State:
        return {
            "pinned": self.pinned,
            "least": self.least_error,
            "checked": self.checked_error,
            "probing": self.probing,
            "overload": self.overload,
        }

    @classmethod
    def from_state(cls, state: State) -> "Deadlock":
        return cls(
            pinned=state["pinned"],
            least_error=state["least"],
            checked_error=state["checked"],
            probing=state["probing"],
            overload=state["overload"],
        )
