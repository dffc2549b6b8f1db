"""Prices, moving limits and on/off inputs: python benchmarks/economics.py [plants] [room] [switched]

plants: the two economic scenarios against the best rival. room: each optimizer's share of the saving on offer.
switched: an on/off heater against a tuned thermostat.
It exits with 1 if a bar is missed.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.linalg import toeplitz
from support.command import run_parts

from ccast.rows import Array
from mpc import OPTIMIZERS, Action
from sim import Comparison, Phase, Rig, Scenario, closed_loop, compare, load_scenario

ROOM = Path(__file__).parents[1] / "examples/heated_room.toml"
LEAST_SHARE = 0.9  # of the saving
HOLD = 3  # ticks


def show(result: Comparison) -> None:
    print(f"\n{result.scenario}\n\n| Controller | Cost | {result.objective or 'RMS error'} | Past a limit | Moves |")
    print("|---|---|---|---|---|")
    for name in result.runs:
        score = result.score(name)
        figure = score.totals[result.objective] if result.objective else score.tracking
        print(f"| {name} | {score.cost.mean:.4g} | {figure:.5g} | {score.violations:.1%} | {score.movement:.1%} |")
    best = result.best_rival()
    print(f"\nThe best rival is {best}: {result.labels[best]}", *result.verdict(), *result.failures, sep="\n")


def plants(**options: object) -> bool:
    """No bar is set against the best rival: that figure is reported as it comes."""
    finished = True
    for name in ("edm-removal", "furnace-fuel"):
        result = compare(name, ["economic", "sampling"], **options)
        show(result)
        finished &= not result.failures
    return finished


class Playing:
    """Plays inputs (T,) that were chosen beforehand."""

    def __init__(self, inputs: Array) -> None:
        self._inputs = iter(inputs)

    def step(self, *_: object, **__: object) -> Action:
        return Action(np.array([next(self._inputs)]), "pid")


def optimum(scenario: Scenario, seed: int, prices: Array) -> float:
    """The scored cost of the inputs that are best for these prices (T,), planned at once on the true linear plant."""
    problem, ticks, ahead = scenario.problem, len(prices), scenario.schedules()
    cold, pulsed = (closed_loop(Rig(scenario, seed), Playing(u)).x[:, 0] for u in (np.zeros(ticks), np.eye(ticks)[0]))
    rig, u = Rig(scenario, seed), cp.Variable(ticks)
    x = cold + np.tril(toeplitz(pulsed - cold)) @ u
    excess = cp.hstack([cp.pos(ahead.x_min[:, 0] - x), cp.pos(x - ahead.x_max[:, 0])]) / problem.x_scale[0]
    moves = cp.diff(cp.hstack([rig.u, u])) / problem.u_range[0]
    cost = prices @ u + problem.limit_weight * cp.sum_squares(excess) + problem.move_weight * cp.sum_squares(moves)
    cp.Problem(cp.Minimize(cost), [u >= problem.u_min[0], u <= problem.u_max[0]]).solve(cp.CLARABEL)
    return float(closed_loop(rig, Playing(u.value.clip(problem.u_min[0], problem.u_max[0]))).cost.mean())


def room(**options: object) -> bool:
    """The saving is counted from a controller that is perfect but for knowing only the mean price."""
    scenario = load_scenario(ROOM)
    result, tariff = compare(scenario, ["economic", *OPTIMIZERS], **options), scenario.schedules().u_price[:, 0]
    show(result)
    best, blind = (
        {seed: optimum(scenario, seed, prices) for seed in result.settings["seeds"]}
        for prices in (tariff, np.full_like(tariff, tariff.mean()))
    )
    print(f"\nThe optimum costs {np.mean([*best.values()]):.4g}, and {np.mean([*blind.values()]):.4g} with no tariff")
    held = not result.failures
    for name, runs in result.runs.items():
        shares = [(blind[run.seed] - run.cost.mean()) / (blind[run.seed] - best[run.seed]) for run in runs]
        print(f"{name} gets {np.mean(shares):.1%} of that saving, and {min(shares):.1%} on its worst seed")
        held &= name not in OPTIMIZERS or np.mean(shares) >= LEAST_SHARE
    return held


def switched(**options: object) -> bool:
    """The same room follows setpoints with its heater on or off. A run that breaks a level or a hold fails."""
    base = load_scenario(ROOM)
    scenario = base.replace(
        name="on/off heater",
        problem=base.problem.replace(u_levels=[[0, 6]], min_hold=HOLD, move_weight=0, x_max=None),
        phases=[Phase(phase.ticks, phase.x_min + 1, measured=phase.measured) for phase in base.phases],
    )
    result = compare(scenario, ["pid", "thermostat", "sampling"], **options)
    show(result)
    return not result.failures and result.difference("sampling", "thermostat").mean <= 0


if __name__ == "__main__":
    parts = {"plants": plants, "room": room, "switched": switched}
    run_parts(parts, __doc__)
