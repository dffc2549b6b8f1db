"""`ccast tune`: search for better PID and MPC settings, and write them as a scenario file."""

from pathlib import Path
from typing import Annotated

import typer

from sim.cli import comparison_output as show
from sim.cli.fit import Equations
from sim.cli.progress import progress_bars, stage
from sim.cli.replay_output import print_json, say
from sim.cli.shell import command_line


def tune(
    scenario: show.Source,
    controller: show.Names = None,
    equations: Equations = None,
    trials: Annotated[int, typer.Option(help="The budget of each controller.")] = 24,
    save: Annotated[
        Path | None, typer.Option("-o", "--save", metavar="FILE", help="The result; by default NAME-tuned.toml.")
    ] = None,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The SQLite study; by default ccast-out/NAME-study.db.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="Runs in each trial.")] = 2,
    fresh_seeds: Annotated[int, typer.Option(help="Other seeds, on which the winners are scored.")] = 5,
    batch: Annotated[int, typer.Option(help="Trials of each controller that can run side by side.")] = 4,
    workers: show.Where = None,
    as_json: show.AsJson = False,
) -> None:
    """Tune PID and MPC on equal budgets. The same command again resumes a search that was stopped."""
    with stage("Loading"):
        from sim.tuning import search

    name = Path(scenario.partition(".py:")[0]).stem
    save, study = save or Path(f"{name}-tuned.toml"), study or Path("ccast-out", f"{name}-study.db")
    search.refuse_to_overwrite(save, scenario)
    if save.resolve() == study.resolve():
        raise ValueError(f"{save} is given for both the result and the study; name two files")
    show.check_writable(save.parent)
    with progress_bars() as progress:
        result = search.tune(
            scenario,
            controller or None,
            trials=trials,
            study=study,
            seeds=seeds,
            fresh_seeds=fresh_seeds,
            batch=batch,
            workers=show.where(workers),
            progress=progress,
            equations=equations,
        )
    result.save(save)
    if as_json:
        found = {"best": result.best, "trials": result.costs, "files": [str(save), str(study)]}
        print_json(show.comparison_fields(result.comparison) | found)
    else:
        say("On fresh seeds, which the search never met:")
        show.print_comparison(result.comparison)
        say(f"\nWrote {save} and {study}\nNext: {command_line('compare', save)}")
    if result.comparison.failures:
        raise typer.Exit(1)
