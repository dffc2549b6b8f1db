"""The step test: it goes on until its log is informative, and leaves a model."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpc import Action
from sim.live.modes.sensors import Sensors
from sim.live.modes.sound_log import sound_log
from sim.live.modes.steps import Steps
from sim.live.readings import Reading
from sim.live.records.folder import Folder
from sim.live.records.journal import UNLEARNED, Entry
from sim.live.tags import Tags
from sim.logs.fitting import Fit, fit_log
from sim.logs.verdict import INTERVAL
from sim.scenarios.scenario import Scenario

FIRST_VERDICT = 200  # ticks of steps; a shorter log leaves too few rows to hold back
NEXT_VERDICT = 1.5  # times the log's length at the last one
RESPONSES = 4  # a log shorter than so many response times gives only rough steady gains
MIN_STEP_SHARE = 0.1  # of commissioning.size; with smaller steps, the outputs near their limits by themselves
MAX_RESIDUAL = 0.05  # of each output's variance, that a model may miss if its test is to end early


class StepTest:
    """earlier: the ticks of a test that this one goes on from.

    patience: seconds that a tick may wait for a verdict on the log, so that a rehearsal does not race past it.
    """

    def __init__(self, scenario: Scenario, tags: Tags, folder: Folder, earlier: list[Entry], patience: float) -> None:
        self._patience = patience
        self._scenario = scenario
        self._folder = folder
        self._entries = earlier
        self.sensors = Sensors(scenario, tags.outputs)
        self._steps = Steps(scenario, self.sensors, seed=len(earlier))
        self._x = np.full(scenario.problem.outputs, np.nan)  # the latest good outputs
        self._leading = False
        self._pause = 0  # ticks that the PLC has still to keep the outputs within their limits
        self._ticks = 0  # on which it wrote
        self._earlier_ticks = sum(entry.written for entry in earlier)
        self._fitter = ThreadPoolExecutor(1)  # a fit can outlast the watchdog, so the ticks go on beside it
        self._verdict: Future[Fit] | None = None
        self._next_verdict = max(FIRST_VERDICT, 2 * scenario.commissioning.settle)
        self._enough = False
        self._rested = 0  # ticks since then
        self.fit: Fit | None = None  # the one that ended the test, or else that of the whole log
        self.failure = ""  # why there is none

    def obstacle(self, reading: Reading) -> str:
        """Past a limit, the PLC's own loop knows better than the test which way to go."""
        past = (reading.x < reading.limits["x_min"]) | (reading.x > reading.limits["x_max"])
        self._pause = int(np.max(self._scenario.commissioning.hold)) if past.any() else max(self._pause - 1, 0)
        return "an output has passed its limit" if self._pause else ""

    def step(self, reading: Reading, leads: bool, lost: int) -> Action:
        self._rested += self._enough
        self._x = np.where(np.isnan(reading.x), self._x, reading.x)
        if leads and not self._leading:
            self._steps.begin(reading, self._x)
        self._leading = leads
        if not leads:
            return Action(reading.u, "test")
        self.sensors.note(reading.x)
        return self._steps.step(reading, self._x, self._enough)

    def pause(self, reading: Reading) -> Action:
        """In place of `step`, on a tick whose row is not to be learned."""
        return replace(self.step(reading, leads=False, lost=0), source=UNLEARNED)

    def unwritten(self) -> None:
        self._leading = False

    @property
    def done(self) -> bool:
        """After the ticks that the rate limits take to undo the largest step."""
        problem = self._scenario.problem
        return self._rested > np.max(self._scenario.commissioning.size * problem.u_range / problem.du_max)

    def after_tick(self, entry: Entry) -> None:
        self._entries.append(entry)
        self._ticks += entry.written
        if self._verdict is not None and wait([self._verdict], self._patience).done:
            if self._suffices(self._verdict):
                self.fit = self._verdict.result()
            self._verdict = None
        self._enough = self.fit is not None or self._ticks >= self._scenario.commissioning.ticks
        stepped = self._earlier_ticks + self._ticks
        if self._verdict is None and not self._enough and stepped >= self._next_verdict:
            self._next_verdict = int(NEXT_VERDICT * stepped)
            self._verdict = self._fitter.submit(self._fitted, list(self._entries), self._steps.mean_share)

    def finish(self) -> None:
        self.close()
        if not any(entry.written for entry in self._entries):
            self.failure = "no input was stepped"
            return
        try:
            self.fit = self.fit or self._fitted(self._entries, self._steps.mean_share)
        except ValueError as error:
            self.failure = str(error)
        else:
            self._folder.save_model(self.fit)

    def close(self) -> None:
        self._fitter.shutdown()

    def _fitted(self, entries: list[Entry], share: float) -> Fit:
        """`fit_log` asks that each input shows on some output. Control also needs the converse, and enough rows."""
        log = sound_log(entries, self._scenario)
        fit = fit_log(log, self._scenario.model)
        doubts = [
            f"The 95% interval of every steady gain to {self._scenario.outputs[i]} includes zero: test for longer, "
            "with larger steps, or further from the limits."
            for i in np.flatnonzero(self._unclear(fit, drift_counts=True)).tolist()
        ]
        if share < MIN_STEP_SHARE:
            doubts.append(
                f"The output limits kept the steps to {share:.0%} of commissioning.size, so the log may show mostly "
                "disturbances: test further from the limits, or lower the size if such steps are enough."
            )
        stepped, planned = sum(entry.written for entry in entries), self._scenario.commissioning.ticks
        if stepped < planned and not _is_plainly_linear(fit):
            doubts.append(
                f"The test needs longer: it has had {stepped:,} of its {planned:,} ticks, and no single linear model "
                "reproduces the outputs from the inputs."
            )
        return replace(fit, origin=replace(fit.origin, doubts=[*fit.origin.doubts, *doubts]))

    def _suffices(self, verdict: "Future[Fit]") -> bool:
        """In a short log a load looks like a response that never settles. A plant that really drifts has a `loop`."""
        try:
            fit = verdict.result()
        except ValueError:  # too few readings so far
            return False
        unclear = self._unclear(fit, drift_counts=self._scenario.commissioning.loop is not None)
        return fit.informative and fit.origin.ticks >= RESPONSES * _response(fit) and not unclear.any()

    def _unclear(self, fit: Fit, drift_counts: bool) -> NDArray[np.bool_]:
        """(p,) the outputs that have a setpoint and no clear steady gain, as far as the model can tell."""
        problem = self._scenario.problem
        if not hasattr(fit.model, "summary"):
            return np.zeros(problem.outputs, bool)
        clear = [
            (np.abs(regime.gain) > INTERVAL * regime.gain_error) & (drift_counts | np.isfinite(regime.gain))
            for regime in fit.model.summary().regimes
        ]
        tracked = np.isfinite(self._scenario.program().setpoint).any(axis=0)
        steered = np.array(clear)[:, :, : problem.inputs].any(axis=(0, 2))
        return np.asarray(tracked & ~steered)


def _is_plainly_linear(fit: Fit) -> bool:
    """Whether one linear regime simulates the held-back rows. Curves, regimes and loads all take more data to learn."""
    model: Any = fit.model
    if fit.simulation is None or (hasattr(model, "regimes") and (model.is_curved() or len(model.regimes) > 1)):
        return False
    squares = np.ma.masked_invalid((fit.simulation.mean - fit.check.log.x) ** 2).mean(axis=0)
    return bool((squares.filled(np.inf) <= MAX_RESIDUAL * fit.origin.x_std**2).all())


def _response(fit: Fit) -> float:
    """Ticks of the slowest response. The summary also has those that begin too late for `origin.response`."""
    regimes = fit.model.summary(dt=1.0).regimes if hasattr(fit.model, "summary") else []
    times = np.array([regime.dead_time + regime.time_constant for regime in regimes])
    return times[np.isfinite(times)].max(initial=fit.origin.response)
