"""A live run: on each tick read, decide, write and record. However it ends, control goes back to the PLC."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from ccast.rows import Array, whole
from mpc import Action
from sim.live.commands import admit, check_inputs
from sim.live.connection import Connection
from sim.live.handshake import Handshake
from sim.live.links.base import Sample
from sim.live.modes.advisor import Advisor
from sim.live.modes.step_test import StepTest
from sim.live.pacing import Pace, stop_on_signals
from sim.live.readings import Reader, Reading
from sim.live.records.folder import Folder
from sim.live.records.journal import Entry, Journal
from sim.live.tags import Tag
from sim.logs.fitting import Fit
from sim.scenarios.scenario import Scenario

MODES = ("test", "advise", "auto")
Samples = dict[Tag, Sample]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    ticks: int
    writes: int  # ticks on which inputs were written
    resumed: bool  # whether the folder held an earlier run
    fallbacks: float  # the share of the ticks on which MPC had no plan; 0 in a test
    fault: str  # what was wrong when the run ended
    handed_back: bool  # whether the PLC could be told
    fit: Fit | None  # of a test


def run_live(
    scenario: Scenario,
    url: str,
    mode: str,
    out: Path,
    *,
    ticks: int | None = None,
    speed: float = 1.0,
    stop: threading.Event | None = None,
    show: Callable[[Entry], None] = lambda entry: None,
    warn: Callable[[str], None] = lambda text: None,
) -> Outcome:
    """Run until `ticks` have passed, `stop` is set, a signal comes or a test ends. Call it on the main thread.

    All is checked before the first write. Until then there is nothing to hand back, and Ctrl-C interrupts as usual.
    """
    if mode not in MODES:
        raise ValueError(f"mode is {mode!r}; choose from {', '.join(MODES)}")
    if scenario.problem.stepped:
        raise ValueError(
            "problem.u_levels is set, and a live run cannot keep inputs on levels; "
            "make each such input a duty cycle from u_min to u_max, and let the PLC do the switching"
        )
    ticks = None if ticks is None else whole("ticks", ticks)
    pace = Pace(scenario, speed, stop or threading.Event())
    with ExitStack() as stack:
        connection = stack.enter_context(closing(Connection(scenario, url, controls=mode != "advise")))
        connection.check()
        folder = stack.enter_context(closing(Folder(out)))
        journal = stack.enter_context(closing(Journal(out, scenario)))
        runner = Runner(scenario, mode, connection, pace, folder, journal)
        stack.callback(runner.chooser.close)
        runner.prepare()
        if isinstance(runner.chooser, Advisor) and runner.chooser.cold:
            warn(f"{out} holds no model, so this is a cold start; a run with --mode test would give one")
        if runner.last_url not in (None, url):
            warn(f"{out} was last used with {runner.last_url}; if that is another plant, stop and give another --out")
        stack.enter_context(stop_on_signals(pace.stop))
        try:
            runner.greet()
            for lost in islice(pace.ticks(), ticks):
                if entry := runner.tick(lost):
                    show(entry)
                if runner.done:
                    break
        finally:
            handed_back = runner.handshake.hand_back()
        connection.close()
        runner.chooser.finish()
        return runner.outcome(handed_back)


class Runner:
    def __init__(
        self, scenario: Scenario, mode: str, connection: Connection, pace: Pace, folder: Folder, journal: Journal
    ) -> None:
        self._scenario = scenario
        self._mode = mode
        self._connection = connection
        self._tags = connection.tags
        self._pace = pace
        self._journal = journal
        self._reader = Reader(scenario, self._tags)
        self.handshake = Handshake(connection, pace)

        last, tested = _history(journal)
        self._resumed = last is not None or folder.controller_path.exists()
        self.last_url = last.url if last else None
        self._run = last.run + 1 if last else 1
        self._first_tick = last.tick + 1 if last and last.mode == mode else 0
        self.chooser: StepTest | Advisor
        if mode == "test":
            plant_waits = pace.rehearsal and self._tags.clock is not None
            self.chooser = StepTest(scenario, folder, tested, patience=pace.watchdog / 2 if plant_waits else 0.0)
        else:
            self.chooser = Advisor(scenario, folder, pace.rehearsal)

        self._began = datetime.now(UTC)
        self._clock: float | None = None  # the PLC's, when it was last read
        self._before: Reading | None = None
        self._last_written = np.full(scenario.problem.inputs, np.nan)
        self._unguarded = 0  # ticks in a row past an output limit, with the inputs only held
        self._elapsed = 0  # ticks, lost ones included
        self._ticks = self._writes = self._fallbacks = 0

    def prepare(self) -> None:
        """The checks and the slow work that come before the first write."""
        controls = self._mode != "advise"
        if controls:
            check_inputs(self._tags, self._scenario.problem)
        samples = self._read()
        self._reader.check(self._first_tick, samples, controls)
        self.handshake.refuse_a_second_run(samples)
        if isinstance(self.chooser, Advisor):
            self.chooser.prepare(self._reader.read(self._first_tick, samples))
        self._journal.open()

    def greet(self) -> None:
        """A heartbeat that asks for nothing. It shows that writes arrive, before any input is written."""
        samples = self._read()
        self.handshake.beat(samples, control=False)
        self._began = datetime.now(UTC)

    def tick(self, lost: int) -> Entry | None:
        """None if the request to stop came before the reading."""
        samples, outage = self._await_samples()
        if self._pace.stop.is_set():
            return None
        self._elapsed += lost
        reading = self._reader.read(self._first_tick + self._elapsed, samples, outage)
        obstacle = self._obstacle(reading, samples)
        leads = self._mode != "advise" and not obstacle
        action = self.chooser.step(reading, leads, lost)
        written, failure = self._write(action, reading, samples, leads)
        if leads and written is None:
            self.chooser.unwritten()
        self._watch_hold(action, reading, written is not None)
        entry = self._record(reading, action, written, obstacle or failure)
        self.chooser.after_tick()
        return entry

    @property
    def done(self) -> bool:
        return isinstance(self.chooser, StepTest) and (self.chooser.done or bool(self.handshake.tripped))

    def outcome(self, handed_back: bool) -> Outcome:
        test = self.chooser if isinstance(self.chooser, StepTest) else None
        no_model = f"no model was fitted: {test.failure}" if test and test.failure else ""
        return Outcome(
            ticks=self._ticks,
            writes=self._writes,
            resumed=self._resumed,
            fallbacks=self._fallbacks / max(self._ticks, 1),
            fault=self.handshake.tripped or (self._before.blind if self._before else "") or no_model,
            handed_back=handed_back,
            fit=test.fit if test else None,
        )

    def _read(self) -> Samples:
        tags = list(self._tags)
        samples = dict(zip(tags, self._connection.read(tags), strict=True))
        self._clock = samples[self._tags.clock].value if self._tags.clock else None
        return samples

    def _await_samples(self) -> tuple[Samples, str]:
        """This tick's samples, or why there are none. While the PLC's clock stands still, all its tags are stale."""
        clock = self._tags.clock
        patience = max(self._pace.period, self._scenario.live.timeout)
        try:
            if clock and not self._pace.wait(lambda: self._clock_moved(clock), patience):
                return {}, f"{clock} has stopped, so every reading is stale"
            return self._read(), ""
        except OSError as error:
            if not (self._before and self._before.blind):
                self._pace.sit_out()
            return {}, str(error) or type(error).__name__

    def _clock_moved(self, clock: Tag) -> bool:
        return self._connection.read([clock])[0].value not in (None, self._clock)

    def _obstacle(self, reading: Reading, samples: Samples) -> str:
        if self._mode == "advise":
            return reading.outage
        own = self.chooser.obstacle(reading) if isinstance(self.chooser, StepTest) else ""
        return self.handshake.obstacle(reading, samples) or own

    def _write(self, action: Action, reading: Reading, samples: Samples, leads: bool) -> tuple[Array | None, str]:
        """The inputs that were written, with NaN for those in manual; or None, and why if that was a failure."""
        last = self._last_written
        self._last_written = np.full(len(last), np.nan)
        failure = self.handshake.lapse() if leads else ""  # the step itself may have outlasted the watchdog
        if not samples:
            self.handshake.lose()
            return None, ""
        try:
            if not leads or failure:
                self.handshake.beat(samples, control=False)
                return None, failure
            stored = admit(action.u, last, reading, self._tags, self._scenario.problem)
            self._connection.write(stored)
            self.handshake.beat(samples, control=True)
        except OSError as error:
            if isinstance(error, PermissionError) and self._mode != "advise":
                self.handshake.trip(str(error))
                self.handshake.hand_back()
            self.handshake.lose()
            return None, str(error) or type(error).__name__
        self._last_written = np.array(
            [tag.value(stored[tag]) if tag in stored else np.nan for tag in self._tags.inputs]
        )
        return self._last_written, ""

    def _watch_hold(self, action: Action, reading: Reading, written: bool) -> None:
        """With no model and no PID the inputs are only held, and the PLC's loop does better than that."""
        past = ((reading.x < reading.limits["x_min"]) | (reading.x > reading.limits["x_max"])).any()
        self._unguarded = self._unguarded + 1 if written and past and action.source == "hold" else 0
        if self._unguarded >= self._scenario.live.blind_ticks:
            self.handshake.trip("an output is past its limit, and there is no model or PID to bring it back")

    def _record(self, reading: Reading, action: Action, written: Array | None, obstacle: str) -> Entry:
        ended = self._before or reading
        advice = action.u if action.source == "mpc" else np.full(len(action.u), np.nan)
        entry = Entry(
            time=self._began + timedelta(seconds=self._elapsed * self._scenario.problem.dt),
            x=reading.x,
            u=reading.u,
            measured=ended.measured,
            signal=ended.signal_now,
            setpoint=reading.setpoint[0],
            command=advice if written is None else written,
            expected=np.full(len(reading.x), np.nan) if action.expected is None else action.expected,
            written=written is not None and not np.isnan(written).all(),
            mode=self._mode,
            source=action.source,
            status="handed_back" if self.handshake.tripped else "waiting" if obstacle else action.status,
            detail=self.handshake.tripped or obstacle or action.detail,
            run=self._run,
            tick=self._first_tick + self._elapsed,
            url=self._connection.url,
        )
        self._journal.add(entry)
        if isinstance(self.chooser, StepTest):
            self.chooser.entries.append(entry)
        self._before = reading
        self._elapsed += 1
        self._ticks += 1
        self._writes += entry.written
        self._fallbacks += action.source not in ("mpc", "test")
        return entry


def _history(journal: Journal) -> tuple[Entry | None, list[Entry]]:
    """The last entry, and those of the tests with which the journal ends."""
    last = None
    tested: list[Entry] = []
    for entry in journal.entries():
        last = entry
        if entry.mode == "test":
            tested.append(entry)
        else:
            tested.clear()
    return last, tested
