"""`ccast fit`: save a model of a log, and say whether the log is enough to control from."""

import warnings
import zipfile
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ccast.catalogue import MODELS
from ccast.files import write_each
from sim.cli import replay_output as show
from sim.cli.log_options import reads_log
from sim.cli.progress import LENGTHY_ROWS, fitting_progress, stage
from sim.cli.shell import command_line

if TYPE_CHECKING:
    from ccast.logs import Log
    from sim.logs.fitting import Fit

SLOW_RESPONSE = 300  # ticks
MAX_LISTED = 20  # stretches that were left out

Equations = Annotated[
    str | None, typer.Option(metavar="FILE.py:NAME", help="The plant's equations, as a torch module. The file is run.")
]


def _setting(text: str, metavar: str | None = None) -> Any:
    panel = "Settings of the model ccast (each switch is on by default)"
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel=panel)


@reads_log
def fit(
    log: "Log",
    save: Annotated[Path, typer.Option("-o", "--save", metavar="MODEL", help="The file to save the model in.")] = Path(
        "model.ccast"
    ),
    model: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(MODELS)}.")] = "ccast",
    equations: Equations = None,
    known: Annotated[Path | None, _setting("What you know of gains and times.", metavar="FILE.toml")] = None,
    clean: Annotated[bool | None, _setting("Leave out shutdowns, stopped sensors and stuck valves.")] = None,
    nonlinear: Annotated[bool | None, _setting("Train a network where it forecasts better.")] = None,
    adjoint: Annotated[bool | None, _setting("Take gradients by the adjoint method.")] = None,
    transitions: Annotated[bool | None, _setting("Predict changes of regime.")] = None,
    max_regimes: Annotated[int | None, _setting("The most regimes; 32 by default.", metavar="N")] = None,
    horizon: Annotated[int, typer.Option(help="Ticks ahead at which forecasts are scored.")] = 5,
    train: Annotated[float, typer.Option(help="The share of the log before the held-back rows.")] = 0.7,
    out: Annotated[Path, typer.Option(help="The folder for the plot of what was learned.")] = Path("ccast-out"),
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Learn a model from a log, draw it, and save it for `ccast compare MODEL`."""
    with stage("Loading"):
        from sim.logs.equations import model_for_log
        from sim.logs.fitting import fit_log
        from sim.logs.known import read_known
        from sim.report.fit_plot import plot_fit

    _refuse_to_overwrite(save)
    switches = {"clean": clean, "nonlinear": nonlinear, "adjoint": adjoint, "transitions": transitions}
    statements = known and read_known(known, log.outputs, log.inputs)
    forecaster = model_for_log(model, equations, log.dt, known=statements, max_regimes=max_regimes, **switches)
    plot = out / "fit.png"
    out.mkdir(parents=True, exist_ok=True)  # fail before the work, not after it
    with fitting_progress(len(log)) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The log contradicts")  # it is printed below, with the columns' names
        result = fit_log(log, forecaster, horizon=horizon, train=train, progress=progress)
    with stage("Saving and drawing", len(log) > LENGTHY_ROWS):
        title = show.printable(f"{model} on {log.name}")
        write_each(partial(result.save, save), partial(plot_fit, result, title, plot))
    if as_json:
        excitation = None if result.excitation is None else result.excitation.tolist()
        verdict = {"informative": result.informative, "doubts": result.origin.doubts, "excitation": excitation}
        files = {"files": [str(save), str(plot)]}
        show.print_json(
            show.replay_fields(result.check, result.model, model) | verdict | _findings(result, log) | files
        )
        return
    if hasattr(result.model, "summary"):
        show.say(f"What was learned, with times in {'seconds' if log.dt else 'ticks'}:")
        summary = result.model.summary(outputs=log.outputs, inputs=log.inputs, dt=log.dt or 1.0)
        show.say(f"{replace(summary, left_out=())}\n")
    _print_left_out(result, log)
    show.print_errors(result.check, model)
    _print_verdict(result, log)
    used = len(result.check.log)
    share = f"all {used:,}" if used == len(log) else f"{used:,} of {len(log):,}"
    show.say(f"\nSaved {save}, fitted on {share} ticks, and drew it in {plot}.")
    if len(log.inputs) > log.disturbances:
        options = ["--equations", equations] if equations else []
        show.say(f"Next: {command_line('compare', save, *options)}")


def _refuse_to_overwrite(path: Path) -> None:
    """A slip of the hand after -o must not cost the user a log."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "header.json" in archive.namelist():
                return
    raise ValueError(f"{path} exists and is not a saved model; give another file after -o")


def _findings(result: "Fit", log: "Log") -> dict[str, Any]:
    from sim.logs.left_out import when

    contradictions = result.model.summary().contradictions if hasattr(result.model, "summary") else ()
    return {
        "left_out": [asdict(each) | {"when": when(each, log)} for each in result.left_out],
        "contradictions": [each.describe(log.outputs, log.inputs) for each in contradictions],
        "steps": [asdict(each) for each in result.steps],
    }


def _print_left_out(result: "Fit", log: "Log") -> None:
    from sim.logs.left_out import when

    if result.left_out:
        lines = [f"  {when(each, log)}: {each.describe(log.outputs, log.inputs)}" for each in result.left_out]
        more = [f"  and {len(lines) - MAX_LISTED} more, which --json lists"] * (len(lines) > MAX_LISTED)
        show.say("\n".join(["Left out (--no-clean keeps them):", *lines[:MAX_LISTED], *more, ""]))


def _print_verdict(result: "Fit", log: "Log") -> None:
    show.say(f"\nInformative enough to control from: {'yes' if result.informative else 'no'}.")
    for doubt in result.origin.doubts:
        show.say(f"  {doubt}")
    if result.excitation is not None:
        clarity = ", ".join(f"{name} {value:.1f}" for name, value in zip(log.inputs, result.excitation, strict=False))
        show.say(f"  Each input's effect in standard errors (3 is enough): {clarity}.")
    elif log.inputs:
        show.say("  This model gives no standard errors, so only the log itself and the errors were checked.")
    if result.steps:
        show.say("  These pairs are unclear. To settle them, with the loop in manual and the other inputs held:")
        show.say("\n".join(f"    {each.describe(log.dt)}" for each in result.steps))
    response = result.origin.response
    if log.inputs and not log.shifted and not log.caution:
        show.say("  Each row's inputs are taken to act before its outputs are read. If they came after, give --shift.")
    if len(log) < 4 * response and not hasattr(result.model, "summary"):
        show.say(f"  The plant responds over {response} ticks and the log has {len(log)}, so steady gains are rough.")
    if response > SLOW_RESPONSE and log.time is not None and log.dt:
        show.say(f"  The ticks are far shorter than the response; try --dt {log.dt * round(response / 50):g}.")
