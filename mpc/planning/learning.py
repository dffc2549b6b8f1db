"""When a model is fitted and trained while it controls, and where: between ticks, or on the real-time worker."""

import copy
import logging
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from ccast.forecaster import Forecaster
from ccast.planning import Trainable
from ccast.rows import Array
from mpc.realtime.worker import Worker

FIRST_FIT, LAST_FIT = 50, 1600  # rows; a cold start fits afresh each time that they have doubled

Row = tuple[Array, Array, Any]  # x, u, sig

logger = logging.getLogger("mpc")


class Learner:
    """Keeps the rows of a cold start and fits the model to them. With a worker, slow training goes there too."""

    def __init__(self, model: Any, learns: bool) -> None:
        self.model = model
        self.learns = learns
        self._worker: Worker | None = None
        self.fitted = bool(getattr(model, "fitted", True))
        self.rows: list[Row] | None = None if self.fitted else []
        self.next_fit = FIRST_FIT
        self._job: Future | None = None
        self._fitting = 0  # how many rows the job is fitting; 0 if it is the model's own training job
        self._trains_on_worker = False  # whether the model's own training has been taken out of its `update`

    def employ(self, worker: Worker) -> None:
        self._worker = worker
        self._trains_on_worker = self.learns and isinstance(self.model, Trainable)
        if self._trains_on_worker:
            self.model.trains_inline = False

    def dismiss(self) -> None:
        if self._trains_on_worker:
            self.model.trains_inline = True
        self._worker = None
        self._job = None
        self._trains_on_worker = False

    def note(self, row: Row) -> bool:
        """Follow one row, which a fitted model has been given already. Returns whether the model is a new fit."""
        if self.rows is None and not self._trains_on_worker:
            return False
        if self.rows is not None:
            self.rows.append(row)
        self._job = self._job or self._start()
        if self._job is None or not self._job.done():
            return False
        job, self._job = self._job, None
        try:
            if self._fitting:
                self._install(job.result())
                return True
            if self.model.adopt(job.result()) is False:
                logger.warning("retraining took too long to catch up with the plant, and was dropped")
        except Exception as error:  # the model stays as it was
            logger.warning("training failed: %s: %s", type(error).__name__, error)
            if self.rows is not None and self._fitting >= LAST_FIT:
                del self.rows[: LAST_FIT // 2]
        return False

    def _start(self) -> Future | None:
        if self.rows is not None and len(self.rows) >= self.next_fit:
            self._fitting = len(self.rows)
            self.next_fit = min(2 * self.next_fit, LAST_FIT)
            job: Any = partial(_fit, copy.deepcopy(self.model), list(self.rows))
        elif self._trains_on_worker and self.fitted:
            self._fitting = 0
            job = self.model.take_lesson()
        else:
            return None
        return job and (self._worker.submit(job) if self._worker else _at_once(job))

    def _install(self, fresh: Forecaster) -> None:
        for row in (self.rows or [])[self._fitting :]:
            fresh.update(*row)
        vars(self.model).update(vars(fresh))  # the user's object stays the model
        self.fitted = True
        if self._fitting >= LAST_FIT:
            self.rows = None


def _fit(model: Forecaster, rows: list[Row]) -> Forecaster:
    x, u, sig = zip(*rows, strict=True)
    first = next((value for value in sig if value is not None), None)
    if isinstance(first, np.ndarray):
        model.fit(np.array(x), np.array(u), np.array([first * np.nan if row is None else row for row in sig]))
    else:
        model.fit(np.array(x), np.array(u), None if first is None else list(sig))
    return model


def _at_once(job: Any) -> Future:
    future: Future = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future
