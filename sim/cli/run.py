"""`ccast run`: test, advise or control a plant over OPC UA or Modbus."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sim.cli.comparison_output import AsJson, Source
from sim.cli.fit import Equations
from sim.cli.progress import stage
from sim.cli.replay_output import print_json, say

if TYPE_CHECKING:
    from sim.live.runner import Outcome
    from sim.logs.fitting import Fit

Out = Annotated[Path, typer.Option(metavar="FOLDER", help="Holds the journal, the model and the controller.")]
FOLDER = Path("ccast-live")


class Mode(StrEnum):
    test = "test"
    advise = "advise"
    auto = "auto"


def run(
    scenario: Source,
    url: Annotated[str, typer.Option("--url", metavar="URL", help="opc.tcp://host:port or modbus://host:port.")],
    mode: Annotated[Mode, typer.Option(help="test steps the inputs, advise writes none, and auto controls.")],
    ticks: Annotated[int | None, typer.Option(metavar="N", help="Stop after so many ticks.")] = None,
    speed: Annotated[float, typer.Option(help="For a rehearsal: the speed given to `ccast serve`.")] = 1.0,
    equations: Equations = None,
    out: Out = FOLDER,
    as_json: AsJson = False,
) -> None:
    """Step-test, advise or control a live plant. Ctrl-C hands control back. Interlocks must stay in the PLC."""
    with stage("Loading"):
        from sim.live.records.folder import writing
        from sim.live.records.report import write_live_report
        from sim.live.runner import run_live
        from sim.live.status import Status
        from sim.scenarios.reading import load_scenario

    loaded = load_scenario(scenario, equations=equations)
    with Status(loaded) as status:
        try:
            outcome = run_live(
                loaded, url, mode.value, out, ticks=ticks, speed=speed, show=status.show, warn=status.warn
            )
        except KeyboardInterrupt:
            status.warn("stopped before anything was written, so control is where it was")
            raise
    try:
        if outcome.ticks:
            with writing(out / "report.html"):
                write_live_report(loaded, out)
    except (OSError, ValueError) as error:
        outcome = replace(outcome, fault=". ".join(filter(None, (outcome.fault, str(error)))))
    finally:  # how the run ended matters more than its report
        names = ("journal.csv", "model.ccast", "controller.ccast", "report.html")
        files = [str(out / name) for name in names if (out / name).exists()]
        if as_json:
            print_json(_fields(outcome) | {"mode": mode.value, "files": files})
            typer.echo(outcome.control, err=True)
        else:
            _print(outcome, files)
    if outcome.fault or not outcome.handed_back:
        raise typer.Exit(1)


def _fields(outcome: "Outcome") -> dict[str, object]:
    names = ("ticks", "writes", "resumed", "fallbacks", "fault", "handed_back")
    fields = {name: getattr(outcome, name) for name in names}
    fit = outcome.fit
    return fields | ({"informative": fit.informative, "doubts": fit.origin.doubts} if fit else {})


def _print(outcome: "Outcome", files: list[str]) -> None:
    resumed = ", going on from an earlier run" if outcome.resumed else ""
    say(f"Ran {outcome.ticks:,} ticks{resumed}, and wrote inputs on {outcome.writes:,}.")
    if outcome.fallbacks:
        say(f"MPC had no plan on {outcome.fallbacks:.1%} of them.")
    if outcome.fit:
        _print_fit(outcome.fit)
    say(f"Files: {', '.join(files)}")
    if outcome.fault:
        say(f"Fault: {outcome.fault}")
    say(outcome.control)


def _print_fit(fit: "Fit") -> None:
    origin = fit.origin
    if hasattr(fit.model, "summary"):
        say("What was learned, with times in seconds. Check it against what you know of the plant:")
        say(str(fit.model.summary(outputs=origin.outputs, inputs=origin.inputs, dt=origin.dt)))
    more = "yes." if fit.informative else "no. Run the test again to add to its log."
    say(f"Informative enough to control from: {more}")
    for doubt in origin.doubts:
        say(f"  {doubt}")
