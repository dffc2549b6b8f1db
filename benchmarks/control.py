"""MPC against tuned PID on the built-in plants: python benchmarks/control.py [compare] [blind] [cold] [limit]

compare: every controller on each plant. blind: the same with no preview of the program. cold: MPC with no log.
limit: an output limit held at 95%.
It exits with 1 if a bar is missed.
"""

import argparse
from dataclasses import replace

import numpy as np

from sim import Comparison, Scenario, compare, load_scenario, sweep

MPCS = ("sampling", "convex")
PLANTS = ("edm", "furnace")
MOST_BROKEN = 0.07  # of the ticks, for a limit held at 95%


def against_pid(name: str, result: Comparison, *, clearly: bool = True) -> bool:
    """Print a row per controller, and say whether every MPC is the cheaper: `clearly`, or else on average."""
    base, won = result.score("pid").cost.mean, not result.failures
    for controller in result.runs:
        score, change = result.score(controller), result.difference(controller)
        relative = f"{change.mean / base:+.0%} ({change.low / base:+.0%} to {change.high / base:+.0%})"
        cells = f"{score.cost.mean:.3f}", "" if controller == "pid" else relative, f"{score.violations:.1%}"
        print(f"| {name} | {controller} | {' | '.join(cells)} | {score.fallbacks:.1%} |", flush=True)
        won &= controller not in MPCS or (change.high if clearly else change.mean) < 0
    print(*result.failures, sep="\n", end="\n" * bool(result.failures))
    return won


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def commissioned(**options: object) -> bool:
    header("After commissioning", "Plant", "Controller", "Cost", "Against PID (95%)", "Past a limit", "On fallback")
    won = [against_pid(name, compare(name, **options)) for name in PLANTS]
    against_pid("furnace-taps", compare("furnace-taps", ["pid", "scheduled", "sampling"], **options))  # it has no bar
    return all(won)


def blind(**options: object) -> bool:
    """How much of the gain is left when MPC, like PID, learns of a change only as it comes. It has no bar."""
    header("No preview", "Plant", "Controller", "Cost", "Against PID (95%)", "Past a limit", "On fallback")
    for scenario in map(load_scenario, PLANTS):
        against_pid(scenario.name, compare(scenario.replace(preview=False), ["pid", "sampling"], **options))
    return True


def cold(**options: object) -> bool:
    """The program is run three times over, so that the last third is the whole program."""
    header("Cold start, last third", "Plant", "Controller", "Cost", "Against PID (95%)", "Past a limit", "On fallback")
    won = True
    for scenario in map(load_scenario, PLANTS):
        gains = compare(scenario, ["pid"], seeds=1, workers=1).settings["controllers"]["pid"]
        controllers = {"pid": gains, "sampling": {"cold": True, "fallback": "pid"}}
        result = compare(scenario.replace(phases=3 * list(scenario.phases)), controllers, **options)
        last = slice(-len(scenario.program()), None)
        columns = ("x", "reading", "setpoint", "du", "cost", "status", "expected", "spread")
        runs = {
            name: [replace(run, **{column: getattr(run, column)[last] for column in columns}) for run in each]
            for name, each in result.runs.items()
        }
        won &= against_pid(scenario.name, replace(result, runs=runs), clearly=False)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    missed = [name for name in args.parts or parts if not parts[name](seeds=args.seeds, workers=args.workers)]
    print(f"\nBars missed: {', '.join(missed) or 'none'}")
    raise SystemExit(bool(missed))
