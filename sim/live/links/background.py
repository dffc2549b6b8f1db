"""An event loop on a thread of its own, so that plain code can call an asynchronous library."""

import asyncio
import logging
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")
LAST_WORDS = 1.0  # seconds that cancelled tasks have to finish


class Background:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def call(self, work: Coroutine[Any, Any, Result], timeout: float | None = None) -> Result:
        """Raises TimeoutError, and cancels the work, after `timeout` seconds."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(timeout)
        finally:
            future.cancel()

    def close(self) -> None:
        self.call(_cancel_others())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_others() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    if others:
        await asyncio.wait(others, timeout=LAST_WORDS)


def silence(library: str) -> None:
    """Its faults are reported in our own words, and its log may quote a request with the login in it."""
    logger = logging.getLogger(library)
    logger.handlers = [logging.NullHandler()]
    logger.propagate = False
