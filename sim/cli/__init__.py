"""The `ccast` command. Each subcommand is one function in one module, which imports nothing heavy at the top."""

import io
import sys

import typer

from sim.cli.analyze import analyze
from sim.cli.compare import compare
from sim.cli.fit import fit
from sim.cli.forecast import forecast
from sim.cli.init import init
from sim.cli.report import report
from sim.cli.run import run
from sim.cli.serve import serve
from sim.cli.tune import tune

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def about() -> None:
    """Learn a machine from its data, control it with MPC, and see whether that beats PID."""


app.command()(compare)
app.command()(tune)
app.command()(init)
app.command()(forecast)
app.command()(fit)
app.command()(analyze)
app.command()(serve)
app.command()(run)
app.command()(report)


def main() -> None:
    """Run the command line. Bad input exits with code 2 and a failed file operation with 1, each with one line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # redirected on Windows, it has only a code page's letters
    try:
        app(prog_name="ccast")
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ValueError) else 1)
