"""`ccast fit`: save a model of a log, and say whether the log is enough to control from."""

import zipfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ccast.catalogue import MODELS
from ccast.files import write_each
from sim.cli import replay_output as show
from sim.cli.log_options import reads_log
from sim.cli.shell import command_line

if TYPE_CHECKING:
    from ccast.logs import Log
    from sim.logs.fitting import Fit

SLOW_RESPONSE = 300  # ticks

Equations = Annotated[
    str | None, typer.Option(metavar="FILE.py:NAME", help="The plant's equations, as a torch module. The file is run.")
]


@reads_log
def fit(
    log: "Log",
    save: Annotated[Path, typer.Option("-o", "--save", metavar="MODEL", help="The file to save the model in.")] = Path(
        "model.ccast"
    ),
    model: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(MODELS)}.")] = "ccast",
    equations: Equations = None,
    horizon: Annotated[int, typer.Option(help="Ticks ahead at which forecasts are scored.")] = 5,
    train: Annotated[float, typer.Option(help="The share of the log before the held-back rows.")] = 0.7,
    out: Annotated[Path, typer.Option(help="The folder for the plot of what was learned.")] = Path("ccast-out"),
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Learn a model from a log, draw it, and save it for `ccast compare MODEL`."""
    from sim.logs.equations import model_for_log
    from sim.logs.fitting import fit_log
    from sim.report.fit_plot import plot_fit

    _refuse_to_overwrite(save)
    forecaster, plot = model_for_log(model, equations, log.dt), out / "fit.png"
    out.mkdir(parents=True, exist_ok=True)  # fail before the work, not after it
    with show.replay_progress() as progress:
        result = fit_log(log, forecaster, horizon=horizon, train=train, progress=progress)
        title = show.printable(f"{model} on {log.name}")
        write_each(partial(result.save, save), partial(plot_fit, result, title, plot))
    if as_json:
        excitation = None if result.excitation is None else result.excitation.tolist()
        verdict = {"informative": result.informative, "doubts": result.origin.doubts, "excitation": excitation}
        files = {"files": [str(save), str(plot)]}
        show.print_json(show.replay_fields(result.check, result.model, model) | verdict | files)
        return
    if hasattr(result.model, "summary"):
        show.say(f"What was learned, with times in {'seconds' if log.dt else 'ticks'}:")
        show.say(f"{result.model.summary(outputs=log.outputs, inputs=log.inputs, dt=log.dt or 1.0)}\n")
    show.print_errors(result.check, model)
    _print_verdict(result, log)
    show.say(f"\nSaved {save}, fitted on all {len(log):,} ticks, and drew it in {plot}.")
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


def _print_verdict(result: "Fit", log: "Log") -> None:
    show.say(f"\nInformative enough to control from: {'yes' if result.informative else 'no'}.")
    for doubt in result.origin.doubts:
        show.say(f"  {doubt}")
    if result.excitation is not None:
        clarity = ", ".join(f"{name} {value:.1f}" for name, value in zip(log.inputs, result.excitation, strict=False))
        show.say(f"  Each input's effect in standard errors (3 is enough): {clarity}.")
    elif log.inputs:
        show.say("  This model gives no standard errors, so only the log itself and the errors were checked.")
    response = result.origin.response
    if log.inputs and not log.shifted and not log.caution:
        show.say("  Each row's inputs are taken to act before its outputs are read. If they came after, give --shift.")
    if len(log) < 4 * response and not hasattr(result.model, "summary"):
        show.say(f"  The plant responds over {response} ticks and the log has {len(log)}, so steady gains are rough.")
    if response > SLOW_RESPONSE and log.time is not None and log.dt:
        show.say(f"  The ticks are far shorter than the response; try --dt {log.dt * round(response / 50):g}.")
