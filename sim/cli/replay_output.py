"""What `ccast forecast` and `ccast fit` both show: the errors of a replay."""

import json
from typing import TYPE_CHECKING, Any

import typer

from sim.cli.log_options import printable

if TYPE_CHECKING:
    from ccast.forecaster import Model
    from sim.logs.replay import Replay


def say(text: str = "") -> None:
    typer.echo(printable(text))


def print_errors(result: "Replay", model: str) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    ours, held, log = result.errors, result.persistence_errors, result.log
    say(
        f"Errors {result.horizon} ticks ahead, on the {len(log) - result.start:,} ticks that {model} was not fitted on:"
    )
    table = Table(box=None, pad_edge=False)
    table.add_column("output", overflow="fold")
    for heading in "RMSE", "persistence", "MAE", "persistence":
        table.add_column(heading, justify="right", no_wrap=True)
    rows = [*zip(log.outputs, ours.rmse_each, held.rmse_each, ours.mae_each, held.mae_each, strict=True)]
    for name, *errors in [*rows, ("all, in standard deviations", ours.rmse, held.rmse, ours.mae, held.mae)]:
        table.add_row(Text(printable(name)), *(f"{error:.4g}" for error in errors))
    Console().print(table)
    ratio = f"The RMSE is {ours.rmse / held.rmse:.2f} times that of persistence. " if held.rmse else ""
    say(f"{ratio}The 90% band holds {ours.coverage:.0%} of the readings.")


def count_regimes(model: "Model") -> int:
    return len(model.regimes) if hasattr(model, "regimes") else 1


def replay_fields(result: "Replay", model: "Model", name: str) -> dict[str, Any]:
    log, ours, held = result.log, result.errors, result.persistence_errors
    each = zip(log.outputs, ours.rmse_each, ours.mae_each, held.rmse_each, strict=True)
    return {
        "rows": log.rows,
        "rmse": ours.rmse,
        "mae": ours.mae,
        "regimes": count_regimes(model),
        "coverage": ours.coverage,
        "persistence": {"rmse": held.rmse, "mae": held.mae},
        "outputs": [dict(zip(("name", "rmse", "mae", "persistence_rmse"), row, strict=True)) for row in each],
        "model": name,
        "horizon": result.horizon,
        "ticks": len(log),
        "runs": len(log.starts),
        "dt": log.dt,
        "shifted": log.shifted,
        "notes": [*log.notes, *[log.caution] * bool(log.caution)],
    }


def print_json(fields: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so they become null."""
    plain = json.loads(json.dumps(fields), parse_constant=lambda _: None)
    typer.echo(json.dumps(plain, indent=2))
