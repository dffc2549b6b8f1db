"""Run jobs in this process, on local processes, or on a Dask cluster, with the same results."""

import logging
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import psutil

from ccast.rows import whole

Key = TypeVar("Key", bound=Hashable)
ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")} | {
    "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"  # or loky takes the import of torch for a leak, and restarts the worker
}
POLL_SECONDS = 1.0  # between looks at a worker's parent, or at a cluster that has returned nothing
CONNECT_SECONDS = 10.0  # that a Dask scheduler has to answer


@dataclass(frozen=True)
class Failure:
    """What stands in for the result of a job that raised, or whose worker kept dying."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Our own refusals are given as they are, and any other error with its kind and the line that raised it."""
        frames = list(traceback.walk_tb(error.__traceback__))
        ours = frames and frames[-1][0].f_globals.get("__name__", "").partition(".")[0] in ("ccast", "mpc", "sim")
        if ours and isinstance(error, ValueError):
            return cls(str(error))
        place = f" ({os.path.basename(frames[-1][0].f_code.co_filename)}, line {frames[-1][1]})" if frames else ""
        return cls(f"{type(error).__name__}: {error}{place}")


class Workers:
    """A context in which jobs run. `where` is a number of local processes, or a Dask scheduler's address.

    The default is one process per core, and 1 runs jobs in this process. A job whose worker dies is run again.
    """

    def __init__(self, where: int | str | None = None) -> None:
        self._stack = ExitStack()
        self._executor: Executor | None = None
        self._wrap: Callable[[bytes], bytes] = _attempt_packed
        self._cluster: _Cluster | None = None
        if isinstance(where, str):
            self._cluster = self._stack.enter_context(closing(_Cluster(where)))
            self._executor = self._cluster.executor
            return
        from loky import cpu_count

        if (processes := cpu_count() if where is None else whole("workers", where)) > 1:
            self._executor, self._wrap = ThreadPoolExecutor(processes), self._attempt_in_child
            self._children: dict[int, Any] = {}
            self._closed = False
            self._stack.callback(self._stop_children)

    def run(self, jobs: Mapping[Key, Callable[[], Any] | Failure]) -> Iterator[tuple[Key, Any]]:
        """Yield each job's key and its result or `Failure`, as they finish. A job may have failed already."""
        yield from ((key, job) for key, job in jobs.items() if isinstance(job, Failure))
        ready = {key: job for key, job in jobs.items() if not isinstance(job, Failure)}
        if self._executor is None:
            yield from ((key, _attempt(job)) for key, job in ready.items())
            return
        if self._cluster:
            self._cluster.check()
        pending = {self._executor.submit(self._wrap, _packed(job)): key for key, job in ready.items()}
        while pending:
            done = wait(pending, POLL_SECONDS, FIRST_COMPLETED).done
            returned = {future for future in done if not future.cancelled() and future.exception() is None}
            yield from ((pending.pop(future), cloudpickle.loads(future.result())) for future in returned)
            failed = done - returned
            if self._cluster and (failed or not done):
                self._cluster.check()
            yield from ((pending.pop(future), _failure(future)) for future in failed)

    def _attempt_in_child(self, job: bytes) -> bytes:
        """Each thread has a pool of one process, because a death in a shared pool would fail all its jobs."""
        from loky import ProcessPoolExecutor

        slot = threading.get_ident()
        for _ in range(2):
            if self._closed:
                break
            if slot not in self._children:
                self._children[slot] = ProcessPoolExecutor(
                    1, initializer=_adopt, initargs=(os.getpid(),), env=ENVIRONMENT
                )
            try:
                return self._children[slot].submit(_attempt_packed, job).result()
            except BrokenExecutor:
                self._children.pop(slot).shutdown(kill_workers=True)
        raise ValueError("its worker process died twice; it may have run out of memory")

    def _stop_children(self) -> None:
        assert self._executor is not None
        self._closed = True
        self._executor.shutdown(wait=False, cancel_futures=True)
        for child in list(self._children.values()):
            child.shutdown(kill_workers=True)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


class _Cluster:
    """A connection to a Dask scheduler."""

    def __init__(self, address: str) -> None:
        if ":" not in address:
            raise ValueError(
                f"workers is {address!r}; give a number of processes, or an address such as tcp://host:8786"
            )
        from distributed import Client

        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise OSError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from error
        self.executor: Executor = self._client.get_executor(pure=False)
        self._address = address
        self._had_workers = True

    def check(self) -> None:
        """Raise if the scheduler is lost. Without workers only say so: a cluster may start them once it has jobs."""
        try:
            if self._client.status != "running":
                raise ConnectionError(f"the client is {self._client.status}")
            has_workers = bool(self._client.nthreads())
        except (OSError, AttributeError) as error:  # a client that has just lost its scheduler sets it to None
            raise ConnectionError(
                f"the Dask scheduler at {self._address} was lost; start it again, then repeat the command"
            ) from error
        if self._had_workers and not has_workers:
            message = "Waiting: the Dask scheduler at %s has no workers; start one with `dask worker %s`"
            logging.getLogger(__name__).warning(message, self._address, self._address)
        self._had_workers = has_workers

    def close(self) -> None:
        """A client that is closed while it seeks a lost scheduler logs a long traceback, which would bury our error."""
        logger = logging.getLogger("distributed.client")
        was_disabled = logger.disabled
        logger.disabled = True
        try:
            with suppress(OSError):
                self._client.close()
        finally:
            logger.disabled = was_disabled


def _failure(future: Future[bytes]) -> Failure:
    error = None if future.cancelled() else future.exception()
    return Failure("the cluster cancelled it") if error is None else Failure.of(error)


def _attempt(job: Callable[[], Any]) -> Any:
    from threadpoolctl import threadpool_limits

    try:
        with threadpool_limits(1):  # so that jobs neither fight for cores nor round differently from place to place
            return job()
    except Exception as error:
        return Failure.of(error)


def _adopt(parent: int) -> None:
    """Start a local worker: it leaves the parent's stdout alone, and ends if the parent is killed."""
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops it
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(pid: int) -> None:
    """`os.getppid` cannot tell: on Windows it outlives the parent, and in a virtual environment it is a launcher."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    os._exit(1)


def _packed(job: Callable[[], Any]) -> bytes:
    """Jobs and results travel as bytes, so that code from a script or a plant file goes with them."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(f"the scenario cannot be sent to another process ({error}); run it with workers=1") from error


def _attempt_packed(job: bytes) -> bytes:
    return cloudpickle.dumps(_attempt(cloudpickle.loads(job)))
