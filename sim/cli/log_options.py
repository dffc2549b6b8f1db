"""The options that choose and read a log, declared once for every command that takes one."""

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sim.cli.progress import stage

if TYPE_CHECKING:
    from ccast.logs import Log

LENGTHY_BYTES = 10**7


def _role(flag: str, text: str) -> Any:
    return typer.Option(
        flag, metavar="COL", help=text, show_default=False, rich_help_panel="Columns (name, tag, or number from 1)"
    )


def _form(text: str, *flags: str, metavar: str | None = None) -> Any:
    panel = "Reading the log (each is worked out from the file if left out)"
    return typer.Option(*flags, metavar=metavar, help=text, show_default=False, rich_help_panel=panel)


def _choice(flag: str, metavar: str, text: str) -> Any:
    panel = "What you know about the log (each repeats)"
    return typer.Option(flag, metavar=metavar, help=text, show_default=False, rich_help_panel=panel)


def _read(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="CSV, text, JSON, xlsx, Parquet or .mat; one per run or tag."),
    ],
    outputs: Annotated[list[str] | None, _role("--output", "A controlled value. Repeat for several.")] = None,
    inputs: Annotated[list[str] | None, _role("--input", "A manipulated value. Repeat for several.")] = None,
    disturbances: Annotated[
        list[str] | None, _role("--disturbance", "A measured value that acts on the plant and cannot be chosen.")
    ] = None,
    signal: Annotated[list[str] | None, _role("--signal", "The operation signal: recipe step, mode, task.")] = None,
    setpoints: Annotated[
        list[str] | None, _role("--setpoint", "The setpoint of each output in turn, for `ccast compare MODEL`.")
    ] = None,
    time: Annotated[str | None, _form("The time column, or 'none' for one tick per row.", metavar="COL")] = None,
    time_unit: Annotated[str | None, _form("ns, us, ms, s, min, h or d.", metavar="UNIT")] = None,
    dt: Annotated[float | None, _form("Seconds per tick; a log with times is resampled.", metavar="SECONDS")] = None,
    run: Annotated[str | None, _form("A column that changes with each run.", metavar="COL")] = None,
    shift: Annotated[
        bool | None, _form("Whether inputs were computed from the same row's outputs.", "--shift/--no-shift")
    ] = None,
    encoding: Annotated[str | None, _form("Such as cp1252 or shift_jis.", metavar="NAME")] = None,
    separator: Annotated[str | None, _form("One character, 'tab' or 'space'.", metavar="CHAR")] = None,
    decimal: Annotated[str | None, _form("The decimal mark, '.' or ','.", metavar="CHAR")] = None,
    date_format: Annotated[str | None, _form("Such as '%d/%m/%Y %H:%M'.", metavar="FORMAT")] = None,
    header_line: Annotated[int | None, _form("The line of the names; 0 for none.", metavar="N")] = None,
    sheet: Annotated[
        str | None, _form("The sheet of a workbook, or the file in a zip archive.", metavar="NAME")
    ] = None,
    tag: Annotated[str | None, _form("The column of tags, where each row holds one.", metavar="COL")] = None,
    value: Annotated[str | None, _form("The column of the tags' values.", metavar="COL")] = None,
    exclude: Annotated[
        list[str] | None, _choice("--exclude", "START..END", "Leave out a stretch, in times as the log writes them.")
    ] = None,
    where: Annotated[
        list[str] | None, _choice("--where", "COL=VALUE", "Keep the rows with a value, or in a range LOW..HIGH.")
    ] = None,
    periods: Annotated[
        list[str] | None, _choice("--period", "COL=TURN", "Unwrap an angle, such as heading=360.")
    ] = None,
) -> "Log":
    options = dict(locals())
    options["exclude"] = [_stretch(text) for text in exclude or []]
    options["where"] = _conditions(where or [])
    options["periods"] = dict(map(_period, periods or []))
    with stage("Loading"):
        from ccast.logs import read_log, read_table
        from ccast.logs.options import ReadOptions
        from ccast.logs.spelling import WARNING, count
        from ccast.logs.tags.channels import ChannelSource

    if not outputs:
        table = read_table(files[0], encoding=encoding, separator=separator, header_line=header_line, sheet=sheet)
        raise ValueError(f"name at least one --output. {ChannelSource(table, (), ReadOptions(tag=tag)).contents()}")
    lengthy = sum(file.stat().st_size for file in files if file.is_file()) > LENGTHY_BYTES
    with stage("Reading the log", lengthy), warnings.catch_warnings(action="ignore", category=UserWarning):
        log = read_log(options.pop("files"), **options)
    ticks = count(len(log), "tick") + (f" of {log.dt:g} s" if log.dt else "")
    lines = [f"{log.name}: {count(log.rows, 'row')}, as {ticks} in {count(len(log.starts), 'run')}."]
    lines += [f"  {note}" for note in log.notes if not note.startswith(WARNING)]
    lines += [note for note in log.notes if note.startswith(WARNING)] + [f"{WARNING}{log.caution}"] * bool(log.caution)
    typer.echo(printable("\n".join(lines)), err=True)
    return log


def _stretch(text: str) -> tuple[str | None, str | None]:
    start, dots, end = text.partition("..")
    if not dots:
        raise ValueError(f"--exclude is {text!r}; give START..END, and leave out an end that is open")
    return start.strip() or None, end.strip() or None


def _conditions(texts: list[str]) -> dict[str, Any]:
    """A column that is given several values may have any of them."""
    conditions: dict[str, Any] = {}
    for text in texts:
        column, value = _assignment("--where", text, "running=1 or feed=20..80")
        if column in conditions and (".." in value or isinstance(conditions[column], tuple)):
            raise ValueError(f"--where names {column!r} twice; give it one range, or several values")
        if ".." in value:
            conditions[column] = tuple(_number("--where", end) if end.strip() else None for end in value.split("..", 1))
        else:
            conditions.setdefault(column, set()).add(value)
    return conditions


def _period(text: str) -> tuple[str, float]:
    column, turn = _assignment("--period", text, "heading=360")
    return column, _number("--period", turn)


def _assignment(flag: str, text: str, example: str) -> tuple[str, str]:
    column, _, value = text.rpartition("=")
    if not column.strip() or not value.strip() or column.endswith(("<", ">", "!", "=")):
        raise ValueError(f"{flag} is {text!r}; give a column, '=' and a value, such as {example}")
    return column.strip(), value.strip()


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} has {text!r} where a number belongs; write one such as 20 or 0.5") from None


def printable(text: str) -> str:
    """Text from a log, without the control characters that a terminal would act on."""
    return "".join(letter if letter.isprintable() or letter.isspace() else "\ufffd" for letter in text)


def reads_log(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter, a `Log`, by the options that read one. What was done goes to stderr."""
    shared = inspect.signature(_read).parameters
    parameters = [*shared.values(), *list(inspect.signature(command).parameters.values())[1:]]

    @functools.wraps(command)
    def read_and_run(**options: Any) -> None:
        log = _read(**{name: options.pop(name) for name in shared})
        command(log, **options)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    read_and_run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    read_and_run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    del read_and_run.__wrapped__
    return read_and_run
