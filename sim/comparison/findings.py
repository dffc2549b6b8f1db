"""What an appraisal adds to the verdict, in words."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ccast.rows import Array
from mpc import Gains
from mpc.pid_forms import FORMS, Form
from sim.comparison.appraisal import LOGGED, ON_STEPS, WITH_PREVIEW, Appraisal
from sim.comparison.intervals import Interval, in_words

if TYPE_CHECKING:
    from sim.records import Comparison

LITTLE_ROOM = 0.1  # of the least spread; it is known to about half of that


def lines(comparison: "Comparison") -> list[str]:
    if (appraisal := comparison.appraisal) is None:
        return []
    return [
        *_on_room(comparison, appraisal),
        *_on_retuning(comparison),
        *_on_fragility(appraisal),
        *_on_steps(appraisal),
    ]


def spread_of(comparison: "Comparison", name: str) -> Array:
    """(p,) the root mean square error of the readings, as a log would show it."""
    errors = np.ma.masked_invalid(np.vstack([run.reading - run.setpoint for run in comparison.runs[name]]))
    return np.sqrt((errors**2).mean(axis=0)).filled(np.nan)


def gains_of(comparison: "Comparison", name: str) -> Gains | None:
    """Those of a plain PID."""
    settings = dict(comparison.settings["controllers"].get(name, {}))
    return Gains(**settings) if settings.pop("kind", "") == "pid" else None


def forms_of(gains: Gains, j: int) -> dict[str, Form | None]:
    """Input j's loop alone, in each form. None where a series PID cannot match it."""
    loop = Gains([gains.kp[j]], gains.ti[j], gains.td[j])
    forms: dict[str, Form | None] = {}
    for form in FORMS:
        try:
            forms[form] = loop.to_form(form)
        except ValueError:
            forms[form] = None
    return forms


def retuning_share(comparison: "Comparison") -> float:
    """What the baseline PID saves over the loop as logged, as a share of MPC's saving. NaN if it saves none."""
    mpcs, retuned = comparison.mpcs(), comparison.baseline
    if not mpcs or LOGGED not in comparison.runs or gains_of(comparison, retuned) is None:
        return math.nan
    by_pid, by_mpc = (-comparison.difference(name, LOGGED).mean for name in (retuned, mpcs[0]))
    return by_pid / max(by_mpc, by_pid) if by_pid > 0 else math.nan


def _on_room(comparison: "Comparison", appraisal: Appraisal) -> list[str]:
    least, name = appraisal.least_spread, comparison.baseline
    if least is None or not (spread_of(comparison, name) <= (1 + LITTLE_ROOM) * least).all():
        return []
    return [
        f"Under {name} the readings are within {LITTLE_ROOM:.0%} of the least spread that the dead time allows. "
        "Its gains suit only disturbances like the log's."
    ]


def _on_retuning(comparison: "Comparison") -> list[str]:
    if math.isnan(share := retuning_share(comparison)):
        return []
    amount = "all" if share == 1 else f"{share:.0%}"
    finding = f"Retuning the PID gets {amount} of what MPC would save over the loop as logged."
    if share <= 1 / 2:
        return [finding]
    gains = gains_of(comparison, comparison.baseline)
    assert gains is not None
    loops = [_settings(comparison, gains, j) for j in np.flatnonzero(gains.pairing >= 0).tolist()]
    return [f"{finding} So retune first, with gains in input units per output unit and times in seconds:", *loops]


def _settings(comparison: "Comparison", gains: Gains, j: int) -> str:
    def written(form: Form | None) -> str:
        return ", ".join(f"{name} {value:.3g}" for name, value, _ in form.settings(0)) if form else "none, as Ti < 4 Td"

    forms = "; ".join(f"{name} {written(form)}" for name, form in forms_of(gains, j).items())
    return f"{comparison.inputs[j]} on {comparison.outputs[gains.pairing[j]]}: {forms}; filter {gains.tf[j]:.2f}."


def _on_fragility(appraisal: Appraisal) -> list[str]:
    def risk(name: str) -> str:
        unstable = np.isinf(appraisal.margins[name].peak_sensitivity).any()
        return "it is unstable around the model" if unstable else "a small error in gain or dead time may make it ring"

    return [f"{name} is tuned past MPC's bound on sensitivity: {risk(name)}." for name in appraisal.fragile]


def _on_steps(appraisal: Appraisal) -> list[str]:
    found, unannounced = [], appraisal.steps.get(ON_STEPS, {})
    for mpc, ahead in appraisal.steps.get(WITH_PREVIEW, {}).items():
        rivals = {name: np.mean(costs) for name, costs in unannounced.items() if name != mpc}
        if mpc in unannounced and rivals:
            rival = min(rivals, key=rivals.__getitem__)
            change = _change(unannounced[mpc], unannounced[rival])
            found.append(f"On setpoint steps, {mpc} against {rival}, the best rival there: cost {change}.")
        if mpc in unannounced:
            found.append(f"Seeing those steps coming changes the cost of {mpc} by {_change(ahead, unannounced[mpc])}.")
    return found


def _change(costs: list[float], bases: list[float]) -> str:
    change = Interval.relative_of_another(costs, bases)
    return (
        in_words(Interval.of_another(np.subtract(costs, bases).tolist()), "+.3g")
        if math.isnan(change.mean)
        else in_words(change, "+.0%")
    )
