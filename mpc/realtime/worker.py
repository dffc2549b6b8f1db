"""The process that trains a model while its controller runs in real time."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

NICENESS = 5  # the tick comes first, and training still advances on a busy machine

_PROGRAM = f"""
import os, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the controller's process
if hasattr(os, "nice"):
    os.nice({NICENESS})
from {__name__} import serve
serve()
"""
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "PYTHONIOENCODING": ":backslashreplace",  # a job must not fail on printing what the code page lacks
}


class Worker:
    """Runs jobs in a process of low priority, which shares no interpreter lock with the tick.

    The process runs `serve` and never imports the user's script, so that script needs no `__main__` guard. If it dies,
    its job fails and the next job starts another.
    """

    def __init__(self) -> None:
        self._courier = ThreadPoolExecutor(1, thread_name_prefix="mpc-courier")
        self._process = _launch()

    def submit(self, job: Callable[[], Any]) -> Future:
        return self._courier.submit(self._exchange, job)

    def _exchange(self, job: Callable[[], Any]) -> Any:
        import cloudpickle

        message = cloudpickle.dumps(job)
        if self._process.poll() is not None:
            self._release()
            self._process = _launch()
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


def _launch() -> Any:
    flags = 0
    if sys.platform == "win32":  # it has no `nice`, and a process group of its own is deaf to Ctrl-C
        flags = subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NEW_PROCESS_GROUP
    environment = os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-c", _PROGRAM]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, creationflags=flags
    )


def serve() -> None:
    """The worker's side: answer each job on standard input until that closes."""
    import cloudpickle

    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a job prints must not mix with the answers
    with contextlib.suppress(EOFError, OSError):  # on Windows a closed pipe gives EINVAL, not BrokenPipeError
        while True:
            message = pickle.load(sys.stdin.buffer)
            try:
                answer = cloudpickle.dumps((True, pickle.loads(message)()))
            except Exception as error:
                answer = pickle.dumps((False, f"{type(error).__name__}: {error}"))
            pickle.dump(answer, answers)
            answers.flush()
