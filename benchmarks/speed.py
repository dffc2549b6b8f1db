"""Speed beside the peers, and on larger problems: python benchmarks/speed.py [SECTION ...]

Needs the peers extra. All sides run in this process, in turn, on one thread, and are timed in CPU seconds. Our side is
always the whole public call, learning included. Beside a peer, a controller's time is its mean over 10,000 ticks with
all retraining and a new setpoint every 50. The peer runs the first 1,000 of them, and costs are compared on those.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from support import speed_peers as peers
from support.speed_plants import (
    EXAMPLE,
    HOLD,
    HORIZON,
    Decide,
    Linear,
    Loop,
    Pendulum,
    Plant,
    Reactor,
    Unit,
    in_turn,
    ours,
)
from threadpoolctl import threadpool_limits

from ccast import CCast

LOG, UNIT_LOG, REACTOR_LOG = 2000, 4000, 300  # rows
TICKS, PEER_TICKS, UNIT_TICKS = 10_000, 1000, 500

Make = Callable[[], Plant]


@cache
def fitted(make: Make) -> CCast:
    if make is Reactor:
        return CCast(equations=EXAMPLE["Reactor"](), dt=Reactor.dt).fit(*make().log(REACTOR_LOG))
    return CCast().fit(*make().log(LOG))


def ms(loop: Loop) -> float:
    return 1000 * float(np.mean(loop.seconds))


def our_loop(make: Make, horizon: int = HORIZON, **options: object) -> Loop:
    """A first loop loads the kernels, which a process does once however many runs it makes."""
    first, loop = (Loop(make(), ours(fitted(make), make().problem(horizon), **options)) for _ in range(2))
    first.advance(2 * HOLD)
    return loop


def race(title: str, make: Make, pairs: list[tuple[str, str]], rivals: dict[str, Decide]) -> None:
    """The peers' ticks are spread among ours, so that a change in the machine's speed meets all."""
    mine = {name: our_loop(make, optimizer=name) for name in dict(pairs)}
    theirs = {name: Loop(make(), decide) for name, decide in rivals.items()}
    turns = PEER_TICKS // HOLD
    for _ in range(turns):
        in_turn(list(theirs.values()), HOLD)
        in_turn(list(mine.values()), TICKS // turns)
    for loop in theirs.values():
        del loop.seconds[0]  # which may load a library
    for optimizer, peer in pairs:
        a, b = ms(mine[optimizer]), ms(theirs[peer])
        costs = np.mean(mine[optimizer].costs[:PEER_TICKS]), np.mean(theirs[peer].costs)
        print(f"| {title} | {optimizer} | {peer} | {a:.3f} | {b:.3f} | {b / a:.1f} | {costs[0]:.4f}, {costs[1]:.4f} |")


def linear() -> None:
    rivals = {"pytorch_mppi": peers.tuned_mppi(Linear), "OSQP": peers.osqp(Linear()), "do-mpc": peers.do_mpc(Linear())}
    race(
        "linear", Linear, [("sampling", "pytorch_mppi"), ("qp", "OSQP"), ("qp", "do-mpc"), ("convex", "do-mpc")], rivals
    )


def switching() -> None:
    make = partial(Linear, switching=True)
    race("four regimes", make, [("sampling", "pytorch_mppi")], {"pytorch_mppi": peers.tuned_mppi(make)})


def pendulum() -> None:
    plant = Pendulum()
    rivals = {"pytorch_mppi": peers.tuned_mppi(Pendulum), "do-mpc": peers.do_mpc(plant), "fatrop": peers.fatrop(plant)}
    race("pendulum", Pendulum, [("sampling", "pytorch_mppi"), ("qp", "do-mpc"), ("qp", "fatrop")], rivals)


def reactor() -> None:
    rivals = {"pytorch_mppi": peers.tuned_mppi(Reactor), "do-mpc": peers.do_mpc(Reactor())}
    race("reactor, with equations", Reactor, [("sampling", "pytorch_mppi"), ("qp", "do-mpc")], rivals)


def forecast() -> None:
    """Ours runs through all 100,000 rows. After each 5,000 a peer runs a stretch of its own, from the first row on."""
    rows, turns = 100_000, 20
    x, u = Linear(1).log(LOG + rows + 5)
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
    for name, theirs in (("river's SNARIMAX", river), ("statsmodels' SARIMAX", statsmodels)):
        a, b = 1000 * mine[:, 0].mean(), 1000 * theirs[:, 0].mean()
        errors = [np.sqrt(np.mean(side[: len(theirs), 1] ** 2)) for side in (mine, theirs)]
        print(f"| {name} | {a:.3f} | {b:.3f} | {b / a:.1f} | {errors[0]:.4f}, {errors[1]:.4f} |")


def timed_fit(x: np.ndarray, u: np.ndarray) -> tuple[CCast, float]:
    began = time.process_time()
    model = CCast().fit(x, u)
    return model, time.process_time() - began


def scaling() -> None:
    make = partial(Linear, switching=True)  # which is rolled out on every tick
    usual, *larger = in_turn([our_loop(make), our_loop(make, samples=10_240), our_loop(make, 10 * HORIZON)], 500)
    for name, loop in zip(("rollouts", "horizon"), larger, strict=True):
        print(f"| 10 x the {name} | {ms(loop) / ms(usual):.1f} x |")
    short, long = (timed_fit(*Linear().log(rows))[1] for rows in (LOG, 10 * LOG))
    print(f"| 10 x the log, fit | {long / short:.1f} x |")


def units() -> None:
    """Each row has the fit's seconds, the mean and the worst error of the gains, and each step's milliseconds."""
    sizes, names = (10, 20, 40), ("qp", "sampling")
    CCast().fit(*Unit(sizes[0]).log(600))  # loads the kernels
    fits = [timed_fit(*Unit(size).log(UNIT_LOG)) for size in sizes]
    loops = [
        [Loop(Unit(size), ours(model, Unit(size).problem(), optimizer=name)) for name in names]
        for size, (model, _) in zip(sizes, fits, strict=True)
    ]
    for name in names:
        Loop(Unit(sizes[0]), ours(fits[0][0], Unit(sizes[0]).problem(), optimizer=name)).advance(HOLD)
    in_turn([loop for pair in loops for loop in pair], UNIT_TICKS)
    for size, (model, seconds), pair in zip(sizes, fits, loops, strict=True):
        true = Unit(size).gains()
        ends = [model.forecast(np.tile(u, (400, 1))).mean[-1] for u in np.eye(1 + size, size, k=-1)]
        misses = np.abs(np.transpose(ends[1:] - ends[0]) - true)
        errors = misses[true != 0] / np.abs(true[true != 0])
        steps = " | ".join(f"{ms(loop):.2f} (cost {np.mean(loop.costs):.3f})" for loop in pair)
        gains = f"{errors.mean():.1%}, {errors.max():.1%} | {misses[true == 0].max():.3f}"
        print(f"| {size} | {seconds:.1f} | {gains} | {steps} |")


SECTIONS = {section.__name__: section for section in (linear, switching, pendulum, reactor, forecast, scaling, units)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    torch.set_num_threads(1)
    fitted(Linear)  # loads the libraries, so that the limit below reaches them and no fit is timed with its imports
    with threadpool_limits(1):
        for section in chosen:
            SECTIONS[section]()
