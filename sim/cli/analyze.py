"""`ccast analyze`: diagnose one column of a log."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sim.cli.log_options import printable, reads_log
from sim.cli.progress import LENGTHY_ROWS, stage
from sim.cli.replay_output import print_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ccast.analysis import Diagnosis, Line
    from ccast.logs import Log


@reads_log
def analyze(
    log: "Log",
    library: Annotated[
        str, typer.Option(help="Predict each point from all but a 'window' around it, or use the paper's 'halves'.")
    ] = "window",
    delay: Annotated[int | None, typer.Option(help="Ticks between the embedding's coordinates.")] = None,
    tolerance: Annotated[float, typer.Option(help="The largest usable error, in standard deviations.")] = 0.5,
    out: Annotated[Path, typer.Option(help="The folder for the plot.")] = Path("ccast-out"),
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Say how predictable one column is, whether it is chaotic or self-similar noise, and which model to try."""
    with stage("Loading"):
        from ccast.analysis import diagnose
        from sim.report.figures import save_figure

    if len(log.outputs) != 1:
        raise ValueError(f"analyze takes one --output, and got {len(log.outputs)}; run it once for each")
    if log.inputs or log.sig is not None:
        typer.echo("warning: the diagnosis looks at the output alone; --input and --signal are not used", err=True)
    with stage("Diagnosing", len(log) > LENGTHY_ROWS):
        found = diagnose([log.x[run] for run in log.runs], library=library, delay=delay, tolerance=tolerance)
    name, plot = printable(log.outputs[0]), out / "analysis.png"
    save_figure(lambda: _draw(found, name, tolerance), plot)
    if as_json:
        print_json(_plain(asdict(found)) | {"dt": log.dt, "files": [str(plot)]})
    else:
        typer.echo(f"{_describe(found, name, log.dt, tolerance)}\n\nWrote {plot}.")


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value.tolist() if hasattr(value, "tolist") else value for key, value in fields.items()}


def _describe(found: "Diagnosis", name: str, dt: float | None, tolerance: float) -> str:
    def fit(line: "Line") -> str:
        return f"slope {line.slope:.3f}, r = {line.r:.3f}, from {line.first} to {line.last} ticks ahead"

    horizon = f"{'at least ' * (found.horizon == len(found.error))}{found.horizon} tick{'s' * (found.horizon != 1)}"
    horizon += f" ({found.horizon * dt:g} s)" if dt else ""
    rows = {
        "Embedding dimension": f"{found.dimension}, with a delay of {found.delay}",
        "One-step error": f"{found.error[0]:.3g} standard deviations",
        "Usable horizon": f"{horizon}, for an error within {tolerance:g}",
        "Lyapunov exponent": found.lyapunov and f"{found.lyapunov:.3g} per tick",
        "Hurst exponent": found.hurst and f"{found.hurst:.3f}",
        "Semi-log fit (chaos)": fit(found.semilog),
        "Log-log fit (self-similar)": fit(found.loglog),
        "Error / linear model's": f"{found.linear_ratio:.2g}",
        "Try first": f"ccast forecast --model {found.model}",
    }
    lines = [f"  {label:28}{text}" for label, text in rows.items() if text]
    return "\n".join([f"{name} is {found.kind}: {found.reason}.", *lines])


def _draw(found: "Diagnosis", name: str, tolerance: float) -> "Figure":
    """Figures 3, 4 and 5 of Miyano et al."""
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    figure = Figure(figsize=(13, 4), layout="constrained")
    figure.suptitle(f"{name}: {found.kind}, usable horizon {found.horizon} (E ≤ {tolerance:g})")
    skill, semilog, loglog = figure.subplots(1, 3)
    skill.plot(np.arange(1, len(found.correlation) + 1), found.correlation, "o-")
    skill.axvline(found.dimension, color="C3", label=f"chosen: D = {found.dimension}")
    skill.set(title="Embedding", xlabel="dimension D", ylabel="correlation γ(1) of forecast and measurement")
    skill.ticklabel_format(axis="y", useOffset=False)

    shown = max(2 * found.semilog.last, found.loglog.last)
    lead = np.arange(1, len(found.error) + 1)[:shown]
    error = np.maximum(found.error[:shown], 1e-9)
    for axes, line, against, symbol in ((semilog, found.semilog, np.asarray, "λ"), (loglog, found.loglog, np.log, "H")):
        fitted = np.arange(line.first, line.last + 1)
        axes.plot(lead, error / error[0], ".", color="0.65", label="root mean square E(τ)")
        axes.plot(lead, found.growth[:shown], "o", markersize=4, label="typical miss")
        label = f"slope {symbol} = {line.slope:.3f}, r = {line.r:.3f}"
        axes.plot(fitted, np.exp(line.intercept + line.slope * against(fitted)), "C3", label=label)
        axes.set(xlabel="ticks ahead τ", ylabel="error / error at τ = 1", yscale="log")
        axes.set_ylim(top=max(axes.get_ylim()[1], 2.1))
    semilog.set(title="Straight if chaotic")
    loglog.set(title="Straight if self-similar", xscale="log")
    for axis in (semilog.yaxis, loglog.yaxis, loglog.xaxis):
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    for axes in (skill, semilog):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    return figure
