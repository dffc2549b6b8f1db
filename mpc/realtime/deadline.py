"""The thread that learns and plans in real time, which a tick stops waiting for at its deadline."""

import gc
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from mpc.realtime.clock import done_by
from mpc.realtime.worker import Worker

T = TypeVar("T")

PATIENCE = 0.75  # the share of the deadline spent waiting for a plan; the rest is for the fallback


class RealTime:
    """Runs one call at a time on a thread of its own, and keeps a worker.

    It freezes the objects that exist so far (`gc.freeze`): with torch loaded, a full collection takes several ticks.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self.worker = Worker()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mpc-planner")
        self._running: Future = self._thread.submit(lambda: None)  # starts the thread before the first tick
        gc.collect()
        gc.freeze()

    def run(self, call: Callable[[], T], began: float) -> T | None:
        """The call's result, or None if it or the one before it is too late for a tick that `began` (`clock.now`)."""
        until = began + PATIENCE * self.deadline
        if not done_by(self._running, until):
            return None
        self._running = self._thread.submit(call)
        return self._running.result() if done_by(self._running, until) else None

    @property
    def busy(self) -> bool:
        return not self._running.done()

    def finish(self) -> None:
        """Wait for the call that is running."""
        wait([self._running])

    def close(self) -> None:
        self._thread.shutdown()
        self.worker.close()
        gc.unfreeze()
