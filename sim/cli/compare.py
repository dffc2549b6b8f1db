"""`ccast compare`: PID against MPC on one scenario, as a table, a plot and a report."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ccast.catalogue import MODELS
from ccast.files import write_each
from sim.cli import comparison_output as show
from sim.cli.fit import Equations
from sim.cli.progress import progress_bars, stage
from sim.cli.replay_output import print_json, say
from sim.cli.shell import command_line


def compare(
    scenario: show.Source,
    controller: show.Names = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"What MPC learns with: {', '.join(MODELS)}.")
    ] = None,
    equations: Equations = None,
    seeds: Annotated[int, typer.Option(help="Runs of each controller.")] = 5,
    workers: show.Where = None,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the results go.")] = Path("ccast-out"),
    as_json: show.AsJson = False,
) -> None:
    """Learn a plant, tune PID, run PID and MPC on the same seeds, and say which costs less."""
    with stage("Loading"):
        from sim.comparison import running
        from sim.report import report_paths, write_report
        from sim.report.comparison_plot import plot_comparison
        from sim.scenarios.reading import load_scenario, with_model

    if model and equations:
        raise ValueError("--equations already says what MPC learns with; leave out --model")
    with progress_bars() as progress:
        loaded = load_scenario(scenario, equations=equations)
        loaded = loaded if model is None else with_model(loaded, model)
        show.check_writable(out)
        result = running.compare(
            loaded, controller or None, seeds=seeds, workers=show.where(workers), progress=progress
        )
    options = [word for name in controller or () for word in ("--controller", name)]
    options += ["--model", model] if model else []
    options += ["--equations", equations] if equations else []
    result.settings["command"] = command_line("compare", scenario, *options, "--seeds", seeds)
    runs, plot = out / "runs.ccast", out / "compare.png"
    try:
        write_each(
            partial(result.save, runs), partial(write_report, result, out), partial(plot_comparison, result, plot)
        )
    finally:  # the table is worth having even if a file could not be written
        if not as_json:
            show.print_comparison(result)
    files = [str(path) for path in (*report_paths(out), plot, runs)]
    if as_json:
        print_json(show.comparison_fields(result) | {"files": files})
    else:
        say(f"\nWrote {', '.join(files)}")
    if result.failures:
        raise typer.Exit(1)
