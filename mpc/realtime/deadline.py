"""The thread that learns and plans in real time, which a tick stops waiting for at its deadline."""

import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from mpc.realtime.clock import done_by
from mpc.realtime.worker import Worker

T = TypeVar("T")

PATIENCE = 0.75  # the share of the deadline spent waiting for a plan; the rest is for the fallback
GRACE = 3.0  # seconds past its deadline after which a call counts as hung
MOST_LOST = 1000  # ticks made up for after one pause; catching up must not take long itself


class RealTime:
    """Runs one call at a time on a thread of its own, and keeps a worker.

    It freezes the objects that exist so far (`gc.freeze`): with torch loaded, a full collection takes several ticks.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self.worker = Worker()
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="mpc-planner", daemon=True)  # it may never return
        self._thread.start()
        self._running = self._submit(lambda: None)
        self._began: float | None = None  # the last tick
        gc.collect()
        gc.freeze()

    def _serve(self) -> None:
        while (job := self._calls.get()) is not None:
            call, future = job
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)

    def _submit(self, call: Callable[[], Any]) -> Future:
        future: Future = Future()
        self._calls.put((call, future))
        return future

    def lost_ticks(self, began: float, dt: float) -> int:
        """How many ticks passed without a step, before the one that `began` (`clock.now`)."""
        before, self._began = self._began, began
        return 0 if before is None else min(max(round((began - before) / dt) - 1, 0), MOST_LOST)

    def run(self, call: Callable[[], T], began: float) -> T | None:
        """The call's result, or None if it or the one before it is too late for a tick that `began` (`clock.now`)."""
        until = began + PATIENCE * self.deadline
        if not done_by(self._running, until):
            return None
        self._running = self._submit(call)
        return self._running.result() if done_by(self._running, until) else None

    @property
    def busy(self) -> bool:
        return not self._running.done()

    def finish(self) -> bool:
        """Wait for the call that is running. Returns False if it has hung."""
        return not wait([self._running], self.deadline + GRACE).not_done

    def close(self) -> None:
        """A call that has hung is left running, and `busy` stays true until it returns."""
        self._calls.put(None)
        if self.finish():
            self._thread.join()
        self.worker.close()
        gc.unfreeze()
