"""A live run: on each tick read, decide, write and record. However it ends, control goes back to the PLC."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from ccast.rows import whole
from mpc import Action
from sim.live.commands import Commands, check_inputs
from sim.live.connection import Connection
from sim.live.handshake import Handshake
from sim.live.links.base import Sample
from sim.live.modes.advisor import Advisor
from sim.live.modes.step_test import StepTest
from sim.live.pacing import Pacer, stop_on_signals
from sim.live.readings import Reader, Reading
from sim.live.records.folder import Folder
from sim.live.records.journal import Entry, Journal
from sim.live.records.wiring import Wiring
from sim.live.tags import Tag
from sim.logs.fitting import Fit
from sim.scenarios.scenario import Scenario

MODES = ("test", "advise", "auto")
ZEROED = "every output and input reads zero, as in a PLC that is starting"
Samples = dict[Tag, Sample]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    ticks: int
    writes: int  # ticks on which inputs were written
    resumed: bool  # whether the folder held an earlier run
    fallbacks: float  # the share of the ticks on which MPC had no plan; 0 in a test
    fault: str  # what was wrong when the run ended
    handed_back: bool  # whether the PLC could be told
    displaced: bool  # whether another run has taken the plant
    fit: Fit | None  # of a test

    @property
    def control(self) -> str:
        """Who has it now, as a sentence."""
        if self.displaced:
            return "Another run has this plant."
        return (
            "The PLC has control." if self.handed_back else "The PLC could not be told; its watchdog must take control."
        )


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
    From then on, a file or a server that ends the run is the outcome's `fault`.
    """
    if mode not in MODES:
        raise ValueError(f"mode is {mode!r}; choose from {', '.join(MODES)}")
    if scenario.problem.stepped:
        raise ValueError(
            "problem.u_levels is set, and a live run cannot keep inputs on levels; "
            "make each such input a duty cycle from u_min to u_max, and let the PLC do the switching"
        )
    ticks = None if ticks is None else whole("ticks", ticks)
    pace = Pacer(scenario, speed, stop or threading.Event())
    with ExitStack() as signals, ExitStack() as stack:
        connection = stack.enter_context(closing(Connection(scenario, url, controls=mode != "advise")))
        connection.check()
        folder = stack.enter_context(closing(Folder(out)))
        journal = stack.enter_context(closing(Journal(out, scenario)))
        runner = Runner(scenario, mode, connection, pace, folder, journal)
        stack.callback(runner.chooser.close)
        runner.prepare()
        if isinstance(runner.chooser, Advisor) and runner.chooser.cold:
            warn(f"{out} holds no model, so this is a cold start; a run with --mode test would give one")
        for doubt in folder.doubts:
            warn(f"{folder.model_path} is in doubt. {doubt}")
        if runner.last_url not in (None, url):
            warn(f"{out} was last used with {runner.last_url}; if that is another plant, stop and give another --out")
        signals.enter_context(stop_on_signals(pace.stop))
        try:
            runner.greet()
            for lost in islice(pace.ticks(), ticks):
                if entry := runner.tick(lost):
                    show(entry)
                if runner.done:
                    break
        except (OSError, ValueError) as error:
            return runner.end(_words(error))
        except BaseException as error:
            error.add_note(runner.end().control)
            raise
        return runner.end()


class Runner:
    def __init__(
        self, scenario: Scenario, mode: str, connection: Connection, pace: Pacer, folder: Folder, journal: Journal
    ) -> None:
        self._scenario = scenario
        self._mode = mode
        self._connection = connection
        self._tags = connection.tags
        self._pace = pace
        self._folder = folder
        self._journal = journal
        self._commands = Commands(self._tags, scenario.problem)
        self._reader = Reader(scenario, self._tags)
        self._handshake = Handshake(connection, pace)

        last, tested, any_test = _history(journal)
        self._wiring = Wiring.of(scenario, connection)
        folder.check_wiring(self._wiring, scenario, any_test)
        self._resumed = last is not None or folder.controller_path.exists()
        self.last_url = last.url if last else None
        self._run = last.run + 1 if last else 1
        self._first_tick = last.tick + 1 if last and last.mode == mode else 0
        self.chooser: StepTest | Advisor
        if mode == "test":
            plant_waits = pace.rehearsal and self._tags.clock is not None
            self.chooser = StepTest(scenario, self._tags, folder, tested, pace.watchdog / 2 if plant_waits else 0.0)
        else:
            self.chooser = Advisor(scenario, folder, pace.rehearsal)

        self._began = datetime.now(UTC)
        self._clock: float | None = None  # the PLC's, when it was last read
        self._before: Reading | None = None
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
        if isinstance(self.chooser, Advisor):
            self.chooser.prepare(self._reader.read(self._first_tick, samples))
        self._handshake.refuse_a_second_run()
        self._folder.save_wiring(self._wiring)
        self._journal.open()

    def greet(self) -> None:
        """A heartbeat that asks for nothing. It shows that writes arrive, before any input is written."""
        self._handshake.follow(self._read())
        self._began = datetime.now(UTC)

    def tick(self, lost: int) -> Entry | None:
        """None if the request to stop came before the reading."""
        samples, outage = self._await_samples()
        if self._pace.stop.is_set():
            return None
        if outage:
            self._handshake.lose()
        self._elapsed += lost
        reading = self._reader.read(self._first_tick + self._elapsed, samples, outage)
        obstacle = self._obstacle(reading, samples)
        leads = self._mode != "advise" and not obstacle
        if leads or self._is_in_operation(reading):
            action = self.chooser.step(reading, leads, lost)
        else:
            action = self.chooser.pause(reading)
        failure = outage or self._write(action, reading, samples, leads)
        written = leads and not failure
        if not written:
            self._commands.lapse()
            self.chooser.unwritten()
        self._watch_hold(action, reading, written)
        entry = self._record(reading, action, written, obstacle or failure)
        self.chooser.after_tick(entry)
        return entry

    @property
    def done(self) -> bool:
        tested = isinstance(self.chooser, StepTest) and (self.chooser.done or bool(self._handshake.tripped))
        return tested or self._handshake.displaced

    def end(self, fault: str = "") -> Outcome:
        """Hand back, then save what can be saved. `fault` is what has ended the run, if anything."""
        handed_back = self._handshake.leave()
        self._connection.close()
        unsaved = ""
        try:
            self.chooser.finish()
        except (OSError, ValueError) as error:
            unsaved = _words(error)
        test = self.chooser if isinstance(self.chooser, StepTest) else None
        no_model = f"no model was fitted: {test.failure}" if test and test.failure else ""
        rival = f"another run is writing {self._tags.heartbeat}" if self._handshake.displaced else ""
        blind = self._before.blind if self._before else ""
        fault = fault or rival or self._handshake.tripped or blind or no_model
        return Outcome(
            ticks=self._ticks,
            writes=self._writes,
            resumed=self._resumed,
            fallbacks=self._fallbacks / max(self._ticks, 1),
            fault=". ".join(dict.fromkeys(filter(None, (fault, unsaved)))),
            handed_back=handed_back,
            displaced=self._handshake.displaced,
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
            return {}, _words(error)

    def _clock_moved(self, clock: Tag) -> bool:
        return self._connection.read([clock])[0].value not in (None, self._clock)

    def _obstacle(self, reading: Reading, samples: Samples) -> str:
        """Why no input may be written on this tick; under advise, why there is no advice."""
        overwritten = self._handshake.listen(samples) if samples else ""
        if self._mode == "advise":
            return reading.outage or reading.stopped or (ZEROED if reading.zeroed else "")
        self._handshake.trip(overwritten or self._zeroed_at_once(reading))
        if not isinstance(self.chooser, StepTest):
            return self._handshake.obstacle(reading, samples)
        self._handshake.trip(self.chooser.sensors.fault)
        return self._handshake.obstacle(reading, samples) or self.chooser.obstacle(reading)

    def _zeroed_at_once(self, reading: Reading) -> str:
        """A plant that is idle may also show zeros, but its inputs were there already, or were sent there."""
        before = (self._before or reading).u
        leapt = (reading.u != before) & (reading.u != self._commands.last) & ~reading.manual
        return ZEROED if reading.zeroed and leapt.any() else ""

    def _is_in_operation(self, reading: Reading) -> bool:
        """Whether to learn a row on which the run does not lead. With no tag that says so, enable is the only sign."""
        if reading.stopped or reading.zeroed:
            return False
        if self._mode == "advise" or self._tags.running:
            return True
        return reading.enable and not self._handshake.tripped

    def _write(self, action: Action, reading: Reading, samples: Samples, leads: bool) -> str:
        """Returns why that failed, if it did. The step may have been long, so who has control is read again first."""
        volatile = self._reader.volatile
        try:
            samples = samples | dict(zip(volatile, self._connection.read(volatile), strict=True))
            if leads:
                return self._lead(action, self._reader.refresh(reading, samples), samples)
            self._handshake.follow(samples)
            return ""
        except OSError as error:
            if isinstance(error, PermissionError) and self._mode != "advise":
                self._handshake.trip(str(error))
                self._handshake.hand_back()
            self._handshake.lose()
            return _words(error)

    def _lead(self, action: Action, reading: Reading, samples: Samples) -> str:
        if obstacle := self._handshake.obstacle(reading, samples):
            self._handshake.follow(samples)
            return obstacle
        stored = self._commands.admit(action.u, reading, samples)
        late = self._handshake.lead(stored, samples)
        self._commands.note(stored, reading)
        return late

    def _watch_hold(self, action: Action, reading: Reading, written: bool) -> None:
        """With no model and no PID the inputs are only held, and the PLC's loop does better than that."""
        past = ((reading.x < reading.limits["x_min"]) | (reading.x > reading.limits["x_max"])).any()
        self._unguarded = self._unguarded + 1 if written and past and action.source == "hold" else 0
        if self._unguarded >= self._scenario.live.blind_ticks:
            self._handshake.trip("an output is past its limit, and there is no model or PID to bring it back")

    def _record(self, reading: Reading, action: Action, written: bool, obstacle: str) -> Entry:
        status, detail = self._state(reading, action, obstacle)
        ended = self._before or reading
        advice = action.u if action.source == "mpc" else np.full(len(action.u), np.nan)
        entry = Entry(
            time=self._began + timedelta(seconds=self._elapsed * self._scenario.problem.dt),
            x=reading.x,
            u=reading.u,
            measured=ended.measured,
            signal=ended.signal_now,
            setpoint=reading.setpoint[0],
            command=self._commands.last if written else advice,
            expected=np.full(len(reading.x), np.nan) if action.expected is None else action.expected,
            written=written and not np.isnan(self._commands.last).all(),
            mode=self._mode,
            source=action.source,
            status=status,
            detail=detail,
            run=self._run,
            tick=self._first_tick + self._elapsed,
            url=self._connection.url,
        )
        self._before = reading
        self._elapsed += 1
        self._ticks += 1
        self._writes += entry.written
        self._fallbacks += action.source in ("pid", "hold")
        self._journal.add(entry)
        return entry

    def _state(self, reading: Reading, action: Action, obstacle: str) -> tuple[str, str]:
        """The tick's status and detail."""
        if self._handshake.tripped:
            return "handed_back", self._handshake.tripped
        if obstacle:
            return "waiting", obstacle
        status = "setpoint_limited" if reading.notice and action.status == "ok" else action.status
        return status, "; ".join(filter(None, (action.detail, reading.notice)))


def _words(error: Exception) -> str:
    return str(error) or type(error).__name__


def _history(journal: Journal) -> tuple[Entry | None, list[Entry], bool]:
    """The last entry, those of the tests with which the journal ends, and whether any test has stepped an input."""
    last = None
    stepped = False
    tested: list[Entry] = []
    for entry in journal.entries():
        last = entry
        if entry.mode == "test":
            tested.append(entry)
            stepped = stepped or entry.written
        else:
            tested.clear()
    return last, tested, stepped
