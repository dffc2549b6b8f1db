"""What a command shows while it works: the stage that it is in, and a bar only where the end is known."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from rich.progress import Progress


LENGTHY_ROWS = 20_000  # of a log, from which its stages are named off a terminal too


def _display(transient: bool) -> "Progress":
    """It draws only on a terminal."""
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn("{task.completed:,}/{task.total:,}"),
        bars.TimeElapsedColumn(),
    )
    return bars.Progress(*columns, console=Console(stderr=True), transient=transient, disable=not sys.stderr.isatty())


@contextmanager
def stage(name: str, lengthy: bool = False) -> Iterator[None]:
    """Work with no measure. Off a terminal, only a `lengthy` stage is named."""
    with _display(transient=True) as display:
        display.add_task(name, total=None)
        if lengthy and display.disable:
            typer.echo(f"{name}...", err=True)
        yield


@contextmanager
def fitting_progress(rows: int) -> Iterator[Callable[[int, int], None]]:
    """Follows the stages that a fit logs, and gives the callback of a replay."""
    with _display(transient=True) as display:

        def begin(name: str, total: int | None = None, lengthy: bool = rows > LENGTHY_ROWS) -> None:
            for task in display.task_ids:
                display.remove_task(task)
            display.add_task(name, total=total)
            if lengthy and display.disable:
                typer.echo(f"{name}...", err=True)

        def replay(done: int, total: int) -> None:
            if display.tasks[0].total is None:
                begin("Replaying the held-back rows", total)
            display.update(display.task_ids[0], completed=done)

        begin("Fitting")
        with _listening("ccast.stages", begin), _listening("ccast.training", lambda name: begin(name, lengthy=True)):
            yield replay


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """A bar for each stage on a terminal, and elsewhere a line as each begins. What plants print goes to stderr."""
    tasks: dict[str, Any] = {}
    with redirect_stdout(sys.stderr), _display(transient=False) as display:
        preparing = display.add_task("Preparing", total=None)

        def advance(name: str, done: int, total: int) -> None:
            if total and name not in tasks:
                display.update(preparing, visible=False)
                tasks[name] = display.add_task(name)
                if display.disable:
                    typer.echo(f"{name}...", err=True)
            if total:
                display.update(tasks[name], completed=done, total=total)

        try:
            yield advance
        finally:
            display.update(preparing, visible=False)


@contextmanager
def _listening(name: str, listener: Callable[[str], None]) -> Iterator[None]:
    """Pass what a logger says to `listener`."""

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            listener(record.getMessage())

    logger, relay = logging.getLogger(name), Relay()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(relay)
    try:
        yield
    finally:
        logger.removeHandler(relay)
        logger.setLevel(level)
