"""What the equations, the network and the adjoint each contribute: python benchmarks/equations.py

Each model is fitted, simulates a fresh log from its inputs alone, and controls its plant with no further learning.
"""

import time
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import torchdiffeq
from support.speed_plants import EXAMPLE, Loop, Pendulum, Reactor, ours

from ccast import CCast
from ccast.identification.neural import identify, training

TICKS, SEEDS = 500, 3
SOLVE = torchdiffeq.odeint_adjoint


def zero_gradient():
    def solve(*arguments, **options):
        path = SOLVE(*arguments, **options)
        return path.detach() + 0 * path

    return patch.object(torchdiffeq, "odeint_adjoint", solve)


def sensitivities_only():
    return patch.object(identify, "train", lambda *arguments, adjoint: training.train(*arguments, adjoint=False))


def row(name, kind, logs, change=nullcontext, **settings):
    seconds, costs, errors, misses = [], [], [], []
    x, u = kind().log(TICKS)
    for log in logs:
        began = time.process_time()
        with change():
            model = CCast(**settings).fit(*log)
        seconds.append(time.process_time() - began)
        errors.append(np.sqrt(np.mean((model.forecast(u).mean - x) ** 2)) / kind.noise)
        if model.equations is not None:
            misses += [abs(getattr(model.equations, key).item() / true - 1) for key, true in EXAMPLE["TRUE"].items()]
        loop = Loop(kind(), ours(model, kind().problem(), optimizer="qp", learn=False))
        loop.advance(TICKS)
        costs.append(np.mean(loop.costs))
    worst = f"{max(misses):.0%}" if misses else ""
    cells = kind.__name__, name, worst, f"{np.mean(errors):.2f}", f"{np.mean(costs):.3f}", f"{np.median(seconds):.1f}"
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print("| Plant | Model | Worst constant | Free run / noise | Cost | Fit, s |\n|---|---|---|---|---|---|")
    logs, given = [Reactor().log(300, seed) for seed in range(SEEDS)], {"equations": EXAMPLE["Reactor"](), "dt": 4.0}
    row("equations", Reactor, logs, **given)
    row("equations, by finite differences", Reactor, logs, **given, adjoint=False)
    row("equations, with the adjoint's gradient zeroed", Reactor, logs, zero_gradient, **given)
    row("no equations", Reactor, logs)
    logs = [Pendulum().log(2000)]
    CCast().fit(*logs[0])  # loads the kernels
    row("a network", Pendulum, logs)
    row("a network, by forward sensitivities", Pendulum, logs, sensitivities_only)
    row("no network", Pendulum, logs, nonlinear=False)
