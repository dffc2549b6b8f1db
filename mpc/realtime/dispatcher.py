"""Where the planner's part of a tick runs: in place, or under a deadline on a thread of its own."""

from functools import partial

from mpc.planning.messages import Proposal, Request
from mpc.planning.planner import Planner
from mpc.realtime.deadline import RealTime

_LATE = Proposal("late", "no plan was ready by the deadline")


class Dispatcher:
    """`live` is None outside real-time mode. Times are from `clock.now`."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self.live: RealTime | None = None
        self._closed: RealTime | None = None  # the last one, whose solve may have hung

    def open(self, deadline: float) -> None:
        self.live = RealTime(deadline)
        self._planner.learner.employ(self.live.worker)

    def close(self) -> None:
        if self.live is not None:
            self.live.close()
            self._planner.learner.dismiss()
            if self.live.busy:
                self._closed = self.live
            self.live = None

    @property
    def busy(self) -> bool:
        """Whether a solve is running on another thread."""
        return (self.live is not None and self.live.busy) or (self._closed is not None and self._closed.busy)

    def lost_ticks(self, began: float, dt: float) -> int:
        """How many ticks passed without a step, before the one that `began`."""
        return 0 if self.live is None else self.live.lost_ticks(began, dt)

    def think(self, request: Request, began: float) -> Proposal:
        if self._closed is not None and self._closed.busy:
            return _LATE
        if self.live is None:
            return self._planner.think(request)
        return self.live.run(partial(self._planner.think, request), began) or _LATE

    def finish(self, consequence: str) -> None:
        """Wait for any solve, and give the planner the rows that it has missed."""
        if self.live is not None:
            self.live.finish()
        if self.busy:
            raise TimeoutError(f"a solve has hung and may yet change the model, so {consequence} now")
        self._planner.catch_up()
