"""`ccast init`: write a commented scenario file to start from."""

from pathlib import Path
from typing import Annotated

import typer

from sim.cli.fit import Equations
from sim.cli.replay_output import say
from sim.cli.shell import command_line


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml"),
    base: Annotated[
        str | None,
        typer.Option(metavar="SCENARIO", help="Start from edm, furnace, another file, or a model from `ccast fit`."),
    ] = None,
    equations: Equations = None,
) -> None:
    """Write a commented scenario file, for your own plant, limits and setpoints."""
    from ccast.files import atomic
    from sim.scenarios.writing import starter

    if file.exists():
        raise ValueError(f"{file} exists already; name another file")
    text = starter(file, base, equations)
    with atomic(file) as scratch:
        scratch.write_text(text, encoding="utf-8")
    say(f"Wrote {file}. Edit it, then: {command_line('compare', file)}")
