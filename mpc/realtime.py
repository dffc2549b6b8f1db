"""Real-time mode: a paced loop, a thread that the tick can stop waiting for, and a process for training."""

import contextlib
import gc
import itertools
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from mpc.problem import amount

T = TypeVar("T")

PATIENCE = 0.75  # the share of the deadline spent waiting for a plan; the rest is for the fallback

_WORKER = """
import os, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the controller's process
if hasattr(os, "nice"):
    os.nice(5)
from mpc.realtime import serve
serve()
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def pace(dt: float, ticks: int | None = None) -> Iterator[int]:
    """Count ticks by the clock, one every `dt` seconds. Small delays are made up; a lost tick is not."""
    dt, due = amount("dt", dt, positive=True), time.monotonic()
    for tick in itertools.count() if ticks is None else range(ticks):
        early = due - time.monotonic()
        if early > 0:
            time.sleep(early)
        due += dt - (early if early < -dt / 2 else 0)
        yield tick


class RealTime:
    """Runs one call at a time on a thread of its own, and keeps a worker.

    It freezes the objects that exist so far (`gc.freeze`): with torch loaded, a full collection takes several ticks.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline, self.worker = deadline, Worker()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mpc-planner")
        self._running: Future = self._thread.submit(int)
        gc.collect()
        gc.freeze()

    def run(self, call: Callable[[], T], began: float) -> T | None:
        """The call's result, or None if it or the one before it is too late for a tick that `began` (monotonic)."""
        until = began + PATIENCE * self.deadline
        if not self.idle(until - time.monotonic()):
            return None
        self._running = self._thread.submit(call)
        return self._running.result() if self.idle(until - time.monotonic()) else None

    def idle(self, seconds: float | None) -> bool:
        return bool(wait([self._running], seconds).done)

    def close(self) -> None:
        self._thread.shutdown()
        self.worker.close()
        gc.unfreeze()


class Worker:
    """Runs jobs in a process of low priority, which shares no interpreter lock with the tick.

    The process runs `serve` and never imports the user's script, so that script needs no `__main__` guard. If it dies,
    its job fails and the next job starts another.
    """

    def __init__(self) -> None:
        self._courier = ThreadPoolExecutor(1, thread_name_prefix="mpc-courier")
        self._process = self._launch()

    @staticmethod
    def _launch() -> Any:
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-P", "-c", _WORKER]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)

    def submit(self, job: Callable[[], Any]) -> Future:
        return self._courier.submit(self._exchange, job)

    def _exchange(self, job: Callable[[], Any]) -> Any:
        import cloudpickle

        message = cloudpickle.dumps(job)
        if self._process.poll() is not None:
            self._release()
            self._process = self._launch()
        try:
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            succeeded, value = pickle.loads(pickle.load(self._process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            self._process.kill()
            self._process.wait()
            raise RuntimeError("the training process has stopped") from None
        if not succeeded:
            raise RuntimeError(value)
        return value

    def _release(self) -> None:
        with contextlib.suppress(OSError), self._process:  # closes the pipes and waits
            self._process.kill()

    def close(self) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        self._release()


def serve() -> None:
    """The worker's side: answer each job on standard input until that closes."""
    import cloudpickle

    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a job prints must not mix with the answers
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            message = pickle.load(sys.stdin.buffer)
            try:
                answer = cloudpickle.dumps((True, pickle.loads(message)()))
            except Exception as error:
                answer = pickle.dumps((False, f"{type(error).__name__}: {error}"))
            pickle.dump(answer, answers)
            answers.flush()
