"""What the forecasting benchmarks share: their options, one replay per model and log, and Markdown tables."""

import argparse
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ccast import make_model
from ccast.files import atomic
from sim.logs.replay import replay_log

HORIZON = 5
ABLATIONS = {
    "no-network": {"adjoint": False},
    "no-transitions": {"transitions": False},
    "no-signal": {},
    "one-regime": {"max_regimes": 1},
}


@dataclass(frozen=True)
class Result:
    mean: np.ndarray  # (T, p) row t as forecast HORIZON ticks before it
    rmse: float
    mae: float
    coverage: float
    fit_seconds: float
    tick_seconds: float  # the median of one forecast and one update


def parser_for(description, models):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = {"nargs": "+", "choices": list(models), "metavar": "NAME"}
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="also replay the measured logs in this folder")
    parser.add_argument("--models", default=list(models), help=f"some of {', '.join(models)}", **names)
    parser.add_argument("--reuse", default=[], help="take these models' replays from --out, where it has them", **names)
    parser.add_argument("--out", type=Path, default=Path("ccast-out/benchmarks"), help="for replays and plots")
    return parser


def one_thread():
    import torch

    torch.set_num_threads(1)
    threadpool_limits(1)


def run(name, log, training, options):
    """Replay `log` with a model or an ablation on its defaults, fitted on the first `training` ticks."""
    path = options.out / "replays" / f"{name}, {log.name}.npz"
    if name in options.reuse and path.exists():
        with np.load(path) as saved:
            return Result(**{key: value[()] for key, value in saved.items()})
    print(f"{name} on {log.name}", file=sys.stderr)
    model = make_model("ccast", **ABLATIONS[name]) if name in ABLATIONS else make_model(name)
    log, began, marks = replace(log, sig=None) if name == "no-signal" else log, time.process_time(), []
    done = replay_log(
        model,
        log,
        horizon=HORIZON,
        train=(training + 0.5) / len(log),
        progress=lambda *_: marks.append(time.process_time()),  # first called just after the fit
    )
    errors = done.errors
    result = Result(done.mean, errors.rmse, errors.mae, errors.coverage, marks[0] - began, np.nanmedian(done.seconds))
    with atomic(path) as scratch:
        np.savez(scratch, **vars(result))
    return result


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(title, header, rows):
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
    print(f"{title}\n", lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)
