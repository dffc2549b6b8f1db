"""The status of a run, on stderr: a table that redraws itself on a terminal, and else a line for each change."""

import math
import threading
from collections import deque
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sim.live.records.journal import Entry
from sim.scenarios.scenario import Scenario

REFRESH = 0.25  # seconds
BACKLOG = 100  # lines that may wait for a terminal
WAITING = "Checking the tags and preparing the model. The first run after installing also compiles."


class Status:
    """A thread does the printing. On Windows, selecting text in a console stops its output, and must not stop ticks."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._console = Console(stderr=True)
        self._entry: Entry | None = None
        self._lines: deque[str] = deque(maxlen=BACKLOG)
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._print, daemon=True)

    def show(self, entry: Entry) -> None:
        if self._entry is None or _state(entry) != _state(self._entry):
            self._lines.append(f"tick {entry.tick}: {_state(entry)}")
        self._entry = entry

    def warn(self, text: str) -> None:
        self._lines.append(f"Warning: {text}")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def _print(self) -> None:
        with Live(console=self._console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False) as live:
            over = False
            while not over:
                over = self._over.wait(REFRESH)
                while self._lines:
                    self._console.print(_plain(self._lines.popleft()), soft_wrap=True)
                if self._entry is not None:
                    live.update(self._tables(self._entry), refresh=True)
                elif self._console.is_terminal:
                    live.update("" if over else WAITING, refresh=True)
        if self._entry is not None and not self._console.is_terminal:
            self._console.line()

    def _tables(self, entry: Entry) -> Group:
        outputs = _table("Output", "Reading", "Setpoint", "Forecast")
        for name, *values in zip(self._scenario.outputs, entry.x, entry.setpoint, entry.expected, strict=True):
            outputs.add_row(_plain(name), *map(_number, values))
        inputs = _table("Input", "In force", "Written" if entry.written else "Advice")
        for name, *values in zip(self._scenario.inputs, entry.u, entry.command, strict=True):
            inputs.add_row(_plain(name), *map(_number, values))
        return Group(_plain(f"\n{entry.mode}, tick {entry.tick}: {_state(entry)}"), outputs, inputs)


def _state(entry: Entry) -> str:
    who = f"{entry.source} has control" if entry.written else "the PLC has control"
    status = "" if entry.status == "ok" else f", {entry.status.replace('_', ' ')}"
    again = ". Switch enable off and on to go on" if entry.status == "handed_back" and entry.mode == "auto" else ""
    return f"{who}{status}{f' ({entry.detail})' if entry.detail else ''}{again}"


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=None, pad_edge=False)
    for name in others:
        table.add_column(name, justify="right", min_width=10)
    return table


def _number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def _plain(text: str) -> Text:
    """Neither rich's markup nor a terminal's."""
    return Text("".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text))
