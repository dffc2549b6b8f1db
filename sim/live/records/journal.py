"""The journal: one line of CSV for each tick, in two files that take turns, so that their size is bounded."""

import csv
import io
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from ccast.files import atomic
from ccast.logs import Log
from ccast.rows import Array
from mpc.realtime.clock import now
from sim.live.records.folder import writing
from sim.live.tag_list import labels_of, signal_size
from sim.report.sheets import as_text
from sim.scenarios.scenario import Scenario

FORMAT_VERSION = 2
SYNC_SECONDS = 1.0  # each line reaches the system at once, and the disk this often
MAX_DETAIL = 300  # characters
UNLEARNED = "plc"  # the source of a tick on which the plant may have been down


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    """x to signal are a row as a model takes it, of the tick that has just ended. The rest is of the coming one."""

    time: datetime  # in UTC: the run's start plus the plant's own time since, which in a rehearsal runs ahead
    x: Array  # (p,) NaN where there was no reading
    u: Array  # (m,) in force
    measured: Array  # (d,)
    signal: Any  # None, a label or (q,) numbers
    setpoint: Array  # (p,)
    command: Array  # (m,) written, or else advised; NaN where neither
    expected: Array  # (p,) the forecast of the next reading
    written: bool
    mode: str
    source: str  # who chose the command
    status: str
    detail: str
    run: int  # counts the runs in the folder, from 1
    tick: int  # the place in the scenario's phases
    url: str


class Journal:
    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self.path = folder / "journal.csv"
        self.older = folder / "journal.old.csv"
        self._scenario = scenario
        self._most = scenario.live.journal_mb * 1e6 / 2  # bytes of each file
        self._labels = {_cell(label): label for label in labels_of(scenario)}
        self.columns = _columns(scenario)
        self._header = [_cell(name) for names in self.columns.values() for name in names]
        if repeated := [name for name, count in Counter(self._header).items() if count > 1]:
            raise ValueError(f"the journal would have two columns called {repeated[0]!r}; rename that channel")
        self._file: Any = None
        self._synced = -math.inf

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.older, self.path) if path.exists()]

    def entries(self) -> Iterator[Entry]:
        """From the oldest, without a last line that a kill or a power cut left unfinished."""
        for path in self.paths:
            text = _whole_lines(path).decode("utf-8-sig", errors="replace")
            rows = csv.reader(io.StringIO(text, newline=""))
            try:
                for found, wanted in zip_longest(next(rows, []), self._header):
                    if found != wanted:
                        raise ValueError(
                            f"its columns are not those of this scenario: {found!r} is in place of {wanted!r}"
                        )
                yield from map(self._entry, rows)
            except (ValueError, csv.Error) as error:
                raise ValueError(
                    f"{path}, line {rows.line_num}: {error}; move it away, or give another --out"
                ) from None

    def open(self) -> None:
        if not self.path.exists():
            with writing(self.path), atomic(self.path) as scratch:
                scratch.write_bytes(_line(self._header).encode("utf-8-sig"))
        os.truncate(self.path, len(_whole_lines(self.path)))
        self._file = self.path.open("ab")

    def add(self, entry: Entry) -> None:
        cells = [cell for field, names in self.columns.items() if names for cell in _cells(entry, field)]
        line = _line(cells).encode(errors="replace")
        if self._file.tell() + len(line) > self._most:
            self._turn()
        with writing(self.path):
            self._file.write(line)
            self._file.flush()
            if now() - self._synced > SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = now()

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # it tries again to write a line on which `add` has failed
                self._file.close()

    def _turn(self) -> None:
        self.close()
        try:
            os.replace(self.path, self.older)
        except PermissionError:  # on Windows, while another program has either open; the next tick tries again
            if self.path.stat().st_size > 2 * self._most:
                raise PermissionError(
                    f"{self.path} is full, and it or {self.older} is open in another program"
                ) from None
        self.open()

    def _entry(self, row: list[str]) -> Entry:
        if len(row) != len(self._header):
            raise ValueError(f"it has {len(row)} cells, and the header {len(self._header)}")
        rest = iter(row)
        cells = {field: list(islice(rest, len(names))) for field, names in self.columns.items()}
        if (version := int(cells["format"][0])) > FORMAT_VERSION:
            raise ValueError(f"its format is {version} and this release reads {FORMAT_VERSION}")
        vectors = ("x", "u", "measured", "setpoint", "command", "expected")
        fields: dict[str, Any] = {field: np.array([float(cell or "nan") for cell in cells[field]]) for field in vectors}
        fields |= {field: cells[field][0] for field in ("mode", "source", "status", "detail", "url")}
        fields |= {field: int(cells[field][0]) for field in ("run", "tick")}
        signal = self._signal(cells["signal"])
        time = datetime.fromisoformat(cells["time"][0])
        return Entry(**fields, time=time, written=cells["written"] == ["1"], signal=signal)

    def _signal(self, cells: list[str]) -> Any:
        if not cells:
            return None
        if self._labels:
            return self._labels.get(cells[0], cells[0])
        values = [float(cell) for cell in cells]
        if np.ndim(self._scenario.phases[0].signal):
            return values
        return int(values[0]) if values[0].is_integer() else values[0]


def as_log(entries: list[Entry], scenario: Scenario) -> Log:
    """A new run of the log begins with each run of the journal, and after lost ticks."""
    joined = [new.run == old.run and new.tick == old.tick + 1 for old, new in pairwise(entries)]
    signals = [entry.signal for entry in entries]
    columns = _columns(scenario)
    return Log(
        x=np.array([entry.x for entry in entries]),
        u=np.array([np.append(entry.u, entry.measured) for entry in entries]),
        sig=None if signals[0] is None else np.array(signals, dtype=float if np.ndim(signals[0]) else object),
        outputs=tuple(scenario.outputs),
        inputs=(*scenario.inputs, *columns["measured"]),
        disturbances=scenario.problem.disturbances,
        signals=tuple(columns["signal"]),
        starts=(0, *(t + 1 for t, follows in enumerate(joined) if not follows)),
        dt=scenario.problem.dt,
        name=scenario.name,
        rows=len(entries),
    )


def _columns(scenario: Scenario) -> dict[str, list[str]]:
    """The names of the columns that each field fills."""
    signals = signal_size(scenario)
    return {
        "time": ["time"],
        "x": list(scenario.outputs),
        "u": list(scenario.inputs),
        "measured": [f"measured {k + 1}" for k in range(scenario.problem.disturbances)],
        "signal": ["signal"] if signals == 1 else [f"signal {k + 1}" for k in range(signals)],
        "setpoint": [f"setpoint of {name}" for name in scenario.outputs],
        "command": [f"command of {name}" for name in scenario.inputs],
        "expected": [f"forecast of {name}" for name in scenario.outputs],
        **{field: [field] for field in ("written", "mode", "source", "status", "detail", "run", "tick", "url")},
        "format": ["format"],
    }


def _cells(entry: Entry, field: str) -> list[str]:
    value: Any = FORMAT_VERSION if field == "format" else getattr(entry, field)
    if field == "detail":
        value = value[:MAX_DETAIL]
    return [_cell(each) for each in (value if isinstance(value, list | np.ndarray) else [value])]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(" ".join(value.splitlines()))
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, int):
        return str(int(value))
    return "" if math.isnan(value) else repr(float(value))


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _whole_lines(path: Path) -> bytes:
    data = path.read_bytes()
    return data[: data.rfind(b"\n") + 1]
