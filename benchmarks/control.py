"""MPC against tuned PIDs on the built-in plants: python benchmarks/control.py [compare] [blind] [cold] [limit]

compare: every controller on each plant. blind: the same with no preview of the program. cold: MPC with no log.
limit: an output limit held at 95%.
It exits with 1 if a bar is missed.
"""

from dataclasses import replace

import numpy as np
from support.command import run_parts

from sim import Comparison, Scenario, compare, load_scenario, sweep
from sim.records import Interval

MPCS = ("sampling", "convex")
PLANTS = ("edm", "furnace")
RIVALS = ("pid", "scheduled", "feedforward")
COLUMNS = ("Plant", "Controller", "Cost", "Against the best rival (95%)", "Against PID", "Past a limit", "On fallback")
MOST_BROKEN = 0.07  # of the ticks, for a limit held at 95%


def against_rivals(name: str, result: Comparison, *, clearly: bool = True) -> bool:
    """Print a row per controller, and say whether every MPC is cheaper than PID: `clearly`, or else on average.

    No bar is set against the best rival: that figure is reported as it comes.
    """
    won, best = not result.failures, result.best_rival()
    for controller in result.runs:
        score, difference = result.score(controller), result.difference(controller)
        changes = ["" if controller == other else share(result.change(controller, other)) for other in (best, "pid")]
        cells = f"{score.cost.mean:.3f}", *changes, f"{score.violations:.1%}", f"{score.fallbacks:.1%}"
        print(f"| {name} | {controller} | {' | '.join(cells)} |", flush=True)
        won &= controller not in MPCS or (difference.high if clearly else difference.mean) < 0
    print(f"The best rival is {best}: {result.labels[best]}", *result.failures, sep="\n")
    return won


def share(change: Interval) -> str:
    return f"{change.mean:+.0%} ({change.low:+.0%} to {change.high:+.0%})"


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def commissioned(**options: object) -> bool:
    header("After commissioning", *COLUMNS)
    won = [against_rivals(name, compare(name, **options)) for name in PLANTS]
    against_rivals("furnace-taps", compare("furnace-taps", [*RIVALS, "sampling"], **options))  # it has no bar
    return all(won)


def blind(**options: object) -> bool:
    """How much of the gain is left when every controller learns of a change only as it comes. It has no bar."""
    header("No preview", *COLUMNS)
    for scenario in map(load_scenario, PLANTS):
        against_rivals(scenario.name, compare(scenario.replace(preview=False), [*RIVALS, "sampling"], **options))
    return True


def cold(**options: object) -> bool:
    """The program is run three times over, so that the last third is the whole program."""
    header("Cold start, last third", *COLUMNS)
    won = True
    for scenario in map(load_scenario, PLANTS):
        gains = compare(scenario, ["pid"], seeds=1, workers=1).settings["controllers"]["pid"]
        controllers = {"pid": gains, "sampling": {"cold": True, "fallback": "pid"}}
        result = compare(scenario.replace(phases=3 * list(scenario.phases)), controllers, **options)
        last = slice(-len(scenario.program()), None)
        columns = ("x", "reading", "setpoint", "du", "cost", "source", "status", "expected", "spread")
        runs = {
            name: [replace(run, **{column: getattr(run, column)[last] for column in columns}) for run in each]
            for name, each in result.runs.items()
        }
        won &= against_rivals(scenario.name, replace(result, runs=runs), clearly=False)
    return won


def pressing() -> dict[str, Scenario]:
    """Setpoints that can be met only by breaking a limit."""
    edm, furnace = map(load_scenario, PLANTS)
    lower = [replace(phase, setpoint=[phase.setpoint[0] - 8, None]) for phase in edm.phases]
    cool = [replace(phase, setpoint=[1495, None]) for phase in furnace.phases]
    return {
        "edm, 8 V lower, arcs and shorts up to 5%": edm.replace(
            phases=lower, problem=edm.problem.replace(x_max=[None, 5])
        ),
        "furnace, aiming at 1495 °C, at least 1497 °C": furnace.replace(
            phases=cool, problem=furnace.problem.replace(x_min=[1497, None], x_max=None)
        ),
    }


def limit(**options: object) -> bool:
    header("Share of ticks past the limit", "Scenario", "Limit held", "True output", "Reading")
    controllers = {"for the mean": {"kind": "sampling"}, "at 95%": {"kind": "sampling", "confidence": 0.95}}
    held = True
    for name, result in sweep(pressing(), controllers, **options).items():
        for controller, runs in result.runs.items():
            readings, problem = np.concatenate([run.reading for run in runs]), result.problem
            read = ((readings < problem.x_min) | (readings > problem.x_max)).any(axis=1).mean()
            print(f"| {name} | {controller} | {result.score(controller).violations:.1%} | {read:.1%} |", flush=True)
        held &= not result.failures and result.score("at 95%").violations <= MOST_BROKEN
    return held


if __name__ == "__main__":
    parts = {"compare": commissioned, "blind": blind, "cold": cold, "limit": limit}
    run_parts(parts, __doc__)
