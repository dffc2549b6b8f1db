"""`ccast forecast`: replay a log through a model and score it beside persistence."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ccast.catalogue import MODELS
from ccast.files import write_each
from sim.cli import replay_output as show
from sim.cli.fit import Equations
from sim.cli.log_options import reads_log
from sim.cli.progress import LENGTHY_ROWS, fitting_progress, stage

if TYPE_CHECKING:
    from ccast.logs import Log


@reads_log
def forecast(
    log: "Log",
    model: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(MODELS)}.")] = "ccast",
    equations: Equations = None,
    horizon: Annotated[int, typer.Option(help="Ticks ahead at which forecasts are scored.")] = 5,
    train: Annotated[float, typer.Option(help="The share of the log to fit on; the rest is replayed.")] = 0.3,
    out: Annotated[Path, typer.Option(help="The folder for the forecasts and the plot.")] = Path("ccast-out"),
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Replay a log row by row, and print a model's forecast errors beside those of persistence."""
    with stage("Loading"):
        from sim.logs.equations import model_for_log
        from sim.logs.replay import replay_log
        from sim.report.forecast_plot import plot_replay
        from sim.report.sheets import write_forecasts

    forecaster = model_for_log(model, equations, log.dt)
    table, plot = out / "forecasts.csv", out / "forecasts.png"
    out.mkdir(parents=True, exist_ok=True)  # fail before the work, not after it
    with fitting_progress(len(log)) as progress:
        result = replay_log(forecaster, log, horizon=horizon, train=train, progress=progress)
    with stage("Writing and drawing", len(log) > LENGTHY_ROWS):
        title = show.printable(f"{model} on {log.name}")
        write_each(partial(write_forecasts, result, table), partial(plot_replay, result, title, plot))
    if as_json:
        show.print_json(show.replay_fields(result, forecaster, model) | {"files": [str(table), str(plot)]})
        return
    show.print_errors(result, model)
    if hasattr(forecaster, "summary"):
        show.say(f"Regimes found: {show.count_regimes(forecaster)}; `ccast fit` describes them.")
    show.say(f"\nWrote {table} and {plot}.")
