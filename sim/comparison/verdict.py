"""A comparison's result in words."""

import math
from typing import TYPE_CHECKING

from sim.comparison import findings
from sim.comparison.intervals import in_words

if TYPE_CHECKING:
    from sim.records import Comparison


def lines(comparison: "Comparison") -> list[str]:
    best, baseline = comparison.best_rival(), comparison.baseline
    leading = [name for name in comparison.mpcs() if name != baseline] if best in comparison.runs else []
    first = [_line(comparison, name, best, ", the best rival" * (best != baseline)) for name in leading]
    if baseline not in comparison.runs:
        return [*first, f"No run of {baseline} finished, so nothing is measured against it."]
    others = [name for name in comparison.rivals() if best != baseline or name not in leading]
    return first + [_line(comparison, name, baseline) for name in others] + findings.lines(comparison)


def _line(comparison: "Comparison", name: str, other: str, remark: str = "") -> str:
    if lost := [each for each in (name, other) if not math.isfinite(comparison.score(each).cost.mean)]:
        return f"{name} against {other}{remark}: the plant's outputs ran away under {' and '.join(lost)}."
    cost = _on_cost(comparison, name, other, remark)
    return f"{cost} {_on_objective(comparison, name, other)}" if comparison.objective else cost


def _on_cost(comparison: "Comparison", name: str, other: str, remark: str) -> str:
    difference, change = comparison.difference(name, other), comparison.change(name, other)
    share = "+.1%" if comparison.objective else "+.0%"  # most of a bill is beyond any controller's reach
    shown, form = (difference, "+.3g") if math.isnan(change.mean) else (change, share)
    if math.isnan(difference.low):
        return f"{name} against {other}{remark}: cost {shown.mean:{form}}; an interval needs two seeds."
    judged = shown if comparison.drawn else difference
    outcome = "beats" if judged.high < 0 else "loses to" if judged.low > 0 else "is not clearly different from"
    return f"{name} {outcome} {other}{remark}: cost {in_words(shown, form)}."


def _on_objective(comparison: "Comparison", name: str, other: str) -> str:
    """With the share of ticks past a limit, since breaking limits is the easy way to a better figure."""
    what, ours, theirs = comparison.objective, comparison.score(name), comparison.score(other)
    change = comparison.objective_change(name, other)
    amounts = f"{ours.totals[what]:,.5g} against {theirs.totals[what]:,.5g}"
    share = "" if math.isnan(change.mean) else f", {in_words(change, '+.1%')}"
    broken = f"past a limit on {ours.violations:.1%} of the ticks against {theirs.violations:.1%}"
    return f"Per run, {what}: {amounts}{share}; {broken}."
