"""Speed beside the peers, and at ten times the size: python benchmarks/speed.py [SECTION ...]

Needs the peers extra. Each pair runs in this process, in turn, on one thread, and is timed in CPU seconds. Our side is
always the whole public call, learning included. Beside a peer, a controller's time is its mean over 10,000 ticks with
all retraining and a new setpoint every 50. The peer runs the first 1,000 of them, and costs are compared on those.
"""

import argparse
import time
import warnings
from functools import cache, partial

import numpy as np
import speed_peers as peers
import torch
from speed_plants import HOLD, HORIZON, Loop, Plant, in_turn, ours
from threadpoolctl import threadpool_limits

from ccast import CCast

LOG = 2000  # rows
TICKS, PEER_TICKS = 10_000, 1000


@cache
def fitted(size: int = 2, switching: bool = False) -> CCast:
    return CCast().fit(*Plant(size, switching).log(LOG))


def ms(seconds: list[float]) -> float:
    return 1000 * float(np.median(seconds))


def whole_runs(mine: list[Loop], peer: Loop) -> None:
    """The peer's ticks are spread among ours, so that a change in the machine's speed meets both."""
    turns = PEER_TICKS // HOLD
    for _ in range(turns):
        peer.advance(HOLD)
        in_turn(mine, TICKS // turns)


def warm_up(switching: bool, **options: object) -> None:
    """Compile or load the kernels, which a process does once however many runs it makes."""
    Loop(Plant(2, switching), ours(fitted(2, switching), **options)).advance(2 * HOLD)


def beside(name: str, mine: Loop, theirs: Loop) -> None:
    a, b = 1000 * np.mean(mine.seconds), 1000 * np.mean(theirs.seconds[1:])
    print(
        f"{name:42}{a:7.3f} ms against {b:6.3f}: {b / a:5.1f} x (our median {ms(mine.seconds):.3f} ms);"
        f" cost {np.mean(mine.costs[:PEER_TICKS]):.4f} against {np.mean(theirs.costs):.4f}"
    )


def sampling() -> None:
    for switching in (False, True):
        model = fitted(2, switching)
        warm_up(switching)
        mine, peer = (Loop(Plant(2, switching), decide) for decide in (ours(model), peers.tuned_mppi(switching)))
        whole_runs([mine], peer)
        beside(f"sampling, {len(model.regimes)} regime(s) / pytorch_mppi", mine, peer)
        plans, seconds = np.random.default_rng(0).uniform(-1, 1, (HORIZON, 2, 1024)).astype(np.float32), []
        for _ in range(500):
            began = time.process_time()
            model.simulate(plans)
            seconds.append(time.process_time() - began)
        print(f"{'  the bare rollouts, CCast.simulate':42}{ms(seconds):7.3f} ms")


def convex() -> None:
    names = ("qp", "convex")
    for name in names:
        warm_up(False, optimizer=name)
    mine, peer = [Loop(Plant(), ours(fitted(), optimizer=name)) for name in names], Loop(Plant(), peers.do_mpc())
    whole_runs(mine, peer)
    for name, loop in zip(names, mine, strict=True):
        beside(f"{name} / do-mpc", loop, peer)


def forecast() -> None:
    """Ours runs through all 100,000 rows. After each 5,000 a peer runs a stretch of its own, from the first row on."""
    rows, turns = 100_000, 20
    x, u = Plant(1).log(LOG + rows + 5)
    model = CCast().fit(x[:LOG], u[:LOG])

    def step(t: int) -> float:
        model.update(x[t], u[t])
        return model.forecast(u[t + 1 : t + 6]).mean[-1, 0]

    sides = [(step, rows), (peers.snarimax(x[:, 0], u[:, 0], LOG), rows), (peers.sarimax(x[:, 0], u[:, 0], LOG), 2000)]
    results: list[list[tuple[float, float]]] = [[] for _ in sides]
    for turn in range(turns):
        for (call, length), result in zip(sides, results, strict=True):
            for t in range(LOG + turn * length // turns, LOG + (turn + 1) * length // turns):
                began = time.process_time()
                value = call(t)
                result.append((time.process_time() - began, value - x[t + 5, 0]))
    mine, river, statsmodels = map(np.array, results)
    for name, bar, average, theirs in (
        ("update + forecast, median / river", 1.5, np.median, river),
        ("update + forecast, mean / statsmodels", 10, np.mean, statsmodels),
    ):
        a, b = 1000 * average(mine[:, 0]), 1000 * average(theirs[:, 0])
        errors = [np.sqrt(np.mean(side[: len(theirs), 1] ** 2)) for side in (mine, theirs)]
        print(
            f"{name:42}{a:7.3f} ms against {b:6.3f}: {b / a:5.1f} x (bar {bar:g});"
            f" 5-step RMSE {errors[0]:.4f} against {errors[1]:.4f}"
        )


def scaling() -> None:
    make = partial(ours, fitted(), threads=1)
    deciders = make(), make(samples=10_240), make(10 * HORIZON)
    usual, *larger = in_turn([Loop(Plant(), decide) for decide in deciders], 300)
    for name, loop in zip(("10 x the rollouts", "10 x the horizon"), larger, strict=True):
        print(f"{name:42}{ms(loop.seconds):7.3f} ms: {ms(loop.seconds) / ms(usual.seconds):5.1f} x the time (bar 10)")
    seconds = []
    for rows in (LOG, 10 * LOG):
        log, began = Plant().log(rows), time.process_time()
        CCast().fit(*log)
        seconds.append(time.process_time() - began)
    print(f"{'10 x the log, fit':42}{seconds[1]:7.3f} s:  {seconds[1] / seconds[0]:5.1f} x the time (bar 10)")


def large() -> None:
    began = time.process_time()
    model = fitted(10)
    print(f"{'10 inputs and 10 outputs, fit':42}{time.process_time() - began:7.3f} s")
    names = ("sampling", "qp", "convex")
    loops = in_turn([Loop(Plant(10), ours(model, optimizer=name)) for name in names], 100)
    for name, loop in zip(names, loops, strict=True):
        print(f"{'10 inputs and 10 outputs, ' + name:42}{ms(loop.seconds):7.3f} ms; cost {np.mean(loop.costs):.4f}")


SECTIONS = {section.__name__: section for section in (sampling, convex, forecast, scaling, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    torch.set_num_threads(1)
    fitted()  # loads the libraries, so that the limit below reaches them and no fit is timed with its imports
    with threadpool_limits(1):
        for section in chosen:
            SECTIONS[section]()
