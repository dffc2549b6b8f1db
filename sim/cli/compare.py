"""`ccast compare`: PID against MPC on one scenario, as a table, a plot and a report."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ccast.catalogue import MODELS
from sim.cli import comparison_output as show
from sim.cli.replay_output import print_json, say


def compare(
    scenario: show.Source,
    controller: show.Names = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"What MPC learns with: {', '.join(MODELS)}.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="Runs of each controller.")] = 5,
    workers: show.Where = None,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the results go.")] = Path("ccast-out"),
    as_json: show.AsJson = False,
) -> None:
    """Learn a plant, tune PID, run PID and MPC on the same seeds, and say which costs less."""
    from sim.comparison import running
    from sim.report import write_report
    from sim.scenarios.reading import load_scenario, with_model

    loaded = load_scenario(scenario)
    loaded = loaded if model is None else with_model(loaded, model)
    show.check_writable(out)
    with show.progress_bar() as progress:
        result = running.compare(
            loaded, controller or None, seeds=seeds, workers=show.where(workers), progress=progress
        )
    options = [word for name in controller or () for word in ("--controller", name)] + ["--model", model or ""] * bool(
        model
    )
    result.settings["command"] = shlex.join(["ccast", "compare", scenario, *options, "--seeds", str(seeds)])
    if not as_json:
        show.print_comparison(result)
    from sim.report.comparison_plot import plot_comparison

    runs, plot = out / "runs.ccast", out / "compare.png"
    result.save(runs)
    plot_comparison(result, plot)
    files = [str(path) for path in (*write_report(result, out), plot, runs)]
    if as_json:
        print_json(show.comparison_fields(result) | {"files": files})
    else:
        say(f"\nWrote {', '.join(files)}")
    if result.failures:
        raise typer.Exit(1)
