"""What `ccast compare` and `ccast tune` share: their options, the progress bar and the table."""

import math
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sim.cli.log_options import printable
from sim.cli.replay_output import say

if TYPE_CHECKING:
    from sim.comparison.appraisal import Appraisal
    from sim.records import Comparison

Source = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="edm, edm-removal, furnace, furnace-fuel, furnace-taps, ph, a TOML file or a model from `ccast fit`.",
    ),
]
Names = Annotated[
    list[str] | None,
    typer.Option(
        "--controller",
        "-c",
        metavar="NAME",
        help="A kind, such as pid, feedforward, sampling or qp, or a name from the file. Repeat for several.",
    ),
]
Where = Annotated[
    str | None,
    typer.Option(metavar="N|ADDRESS", help="Local processes (one per core by default), or a Dask scheduler's address."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON.")]


def where(workers: str | None) -> int | str | None:
    return int(workers) if workers and workers.lstrip("-").isdecimal() else workers


def check_writable(folder: Path) -> None:
    """Find out before the runs, and not after them."""
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()


def print_comparison(comparison: "Comparison") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    scores, seeds = {name: comparison.score(name) for name in comparison.runs}, len(comparison.settings["seeds"])
    say(f"{comparison.scenario}, {seeds} seed{'s' * (seeds > 1)}")
    table = Table(box=None, pad_edge=False)
    table.add_column("controller", overflow="fold")
    for heading in (
        "cost per tick\n± 95%",
        "tracking\nerror",
        "input\nmoves",
        "past a\nlimit",
        "on\nfallback",
        "tick\n(ms)",
    ):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, score in scores.items():
        half = score.cost.high - score.cost.mean
        cost = f"{score.cost.mean:#.4g}" + (f" ± {half:#.2g}" if math.isfinite(half) else "")
        tracking = "-" if math.isnan(score.tracking) else f"{score.tracking:#.3g}"
        shares = (f"{share:.1%}" for share in (score.movement, score.violations, score.fallbacks))
        table.add_row(Text(printable(name)), cost, tracking, *shares, f"{score.tick_ms:.2f}")
    Console().print(table)
    say("Tracking error is the RMS in x_scale, input moves the RMS share of the range.\n")
    for name, score in scores.items():
        totals = "".join(f"; {what}: {value:.4g}" for what, value in score.totals.items())
        say(f"{name}: {comparison.labels[name]}{totals}")
    for paragraph in (comparison.verdict(), [f"Failed: {line}" for line in comparison.failures], [comparison.note]):
        if any(paragraph):
            say("\n" + "\n".join(paragraph))


def _plain_appraisal(appraisal: "Appraisal") -> Any:
    from sim.comparison.lineups import plain

    return plain({key: value for key, value in appraisal.state().items() if key != "responses"})


def comparison_fields(comparison: "Comparison") -> dict[str, Any]:
    rival = comparison.best_rival()

    def fields(name: str) -> dict[str, Any]:
        score, difference = comparison.score(name), comparison.difference(name)
        change = comparison.change(name, rival)
        return asdict(score) | {
            "cost": score.cost.mean,
            "cost_interval": [score.cost.low, score.cost.high],
            "difference": difference.mean,
            "difference_interval": [difference.low, difference.high],
            "change": change.mean,
            "change_interval": [change.low, change.high],
            "costs": {run.seed: float(run.cost.mean()) for run in comparison.runs[name]},
            "label": comparison.labels[name],
        }

    shared = ("scenario", "baseline", "objective", "failures", "note", "settings", "versions")
    controllers = {"controllers": {name: fields(name) for name in comparison.runs}, "verdict": comparison.verdict()}
    appraisal = comparison.appraisal and _plain_appraisal(comparison.appraisal)
    return (
        controllers | {"best_rival": rival, "appraisal": appraisal} | {key: getattr(comparison, key) for key in shared}
    )
