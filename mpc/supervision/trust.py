"""The check on the model: does it forecast better than repeating the last reading?"""

import math
from dataclasses import dataclass

from ccast.storage import State
from mpc.supervision.tolerances import GROSS_RATIO, LONG_MEMORY, MAX_DEVIATIONS, NEGLIGIBLE_ERROR, SHORT_MEMORY

MISTRUST_SCORE, TRUST_SCORE = 1.0, 0.2  # levels of `Trust.score`
VOTE, LOAD_VOTE = 2.8, 1.1  # the most that one reading counts, and one that is wrong by as much as the one before
GROSS_VOTE = 6.0  # the most for an error that is gross beside both x_scale and the naive one
ENDLESS_TICKS = 10**9  # ticks


@dataclass
class Trust:
    """Compares the model's one-step errors with the naive ones, of repeating the last reading.

    `score` is each output's running mean of the log ratio of their squares. The logarithm is capped, so a spike or a
    load step cannot decide alone: the model has to be the worse of the two for many ticks.
    """

    status: str  # "ok", "learning" or "mistrusted"
    score: list[float]  # (p,)
    last_reading: list[float]  # (p,)
    last_error: list[float]  # (p,) of its forecast
    usual_error: list[float]  # (p,) the running mean size of that error
    trial: int = 0  # ticks since the status changed
    calm: int = ENDLESS_TICKS  # ticks since an error stood out

    @classmethod
    def initial(cls, status: str, outputs: int) -> "Trust":
        return cls(status, [0.0] * outputs, [math.nan] * outputs, [0.0] * outputs, [0.0] * outputs)

    def observe(self, x: list[float], expected: list[float], scale: list[float]) -> None:
        """`scale` is NaN for an output that has neither setpoint nor limits."""
        for i, now in enumerate(x):
            if math.isnan(now):
                continue
            error = now - expected[i]
            vote = _vote(error, self.last_error[i], now - self.last_reading[i], scale[i])
            self.score[i] = min(self.score[i] + (vote - self.score[i]) / SHORT_MEMORY, LOAD_VOTE)
            deviation = math.sqrt(math.pi / 2) * self.usual_error[i]  # of normal errors with that mean size
            if abs(error) > MAX_DEVIATIONS * deviation + NEGLIGIBLE_ERROR * scale[i]:
                self.calm = 0
            if abs(error) < math.inf:
                self.usual_error[i] += (abs(error) - self.usual_error[i]) / LONG_MEMORY
            self.last_reading[i] = now
            self.last_error[i] = error
        self.trial += 1
        self.calm += 1
        if self.status == "ok" and max(self.score) > MISTRUST_SCORE:
            self.become("mistrusted")

    def become(self, status: str) -> None:
        self.status = status
        self.trial = 0

    @property
    def earned(self) -> bool:
        return self.trial >= SHORT_MEMORY and max(self.score) < TRUST_SCORE

    def state(self) -> State:
        return {
            "status": self.status,
            "score": self.score,
            "last": self.last_reading,
            "missed": self.last_error,
            "usual": self.usual_error,
            "trial": self.trial,
            "calm": self.calm,
        }

    @classmethod
    def from_state(cls, state: State) -> "Trust":
        return cls(
            status=state["status"],
            score=state["score"],
            last_reading=state["last"],
            last_error=state["missed"],
            usual_error=state["usual"],
            trial=state["trial"],
            calm=state["calm"],
        )


def _vote(error: float, last_error: float, change: float, scale: float) -> float:
    """The capped log ratio of the squared error to the squared change in the reading."""
    floor = NEGLIGIBLE_ERROR * scale
    naive = math.hypot(change, floor)
    vote = 0.0 if math.isnan(naive) else 2 * math.log(math.hypot(error, floor) / naive)
    most = LOAD_VOTE if abs(error - last_error) < abs(error) / 2 else VOTE
    if not abs(error) < GROSS_RATIO * max(naive, scale):  # a forecast that is not finite too
        most = GROSS_VOTE
    return max(vote, -VOTE) if vote < most else most
