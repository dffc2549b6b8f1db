"""Reasons not to control from a log: what its inputs did, what the model could tell, and how it forecast."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ccast.forecaster import Model
from ccast.identification import causality
from ccast.identification.samples import Samples
from ccast.identification.screening import screened
from ccast.logs import Log
from ccast.planning import MIN_T_RATIO
from ccast.regimes.window import excerpt, tabulate
from ccast.rows import Array, Layout
from sim.logs.replay import Replay

INTERVAL = 1.96  # standard errors either side that hold 95%
NO_EFFECT = 0.01  # of an output's standard deviation
ROUNDING_VALUES = 3  # a reading, and one step of its sensor either way
MAX_ERROR_RATIO = 1.1  # times the error of persistence
SMALL_ERROR = 0.02  # of the outputs' standard deviations: on a settled plant, persistence is as good as can be


def doubts(log: Log, model: Model, steps: Array, excitation: Array | None, check: Replay) -> list[str]:
    """`steps` (ticks, p, m) are the model's responses to the manipulated inputs, in standard deviations."""
    m = steps.shape[2]
    found: list[str | None]
    if not m:
        found = ["No input was chosen, so the model has nothing to control with."]
    else:
        rows, p = tabulate(Layout.of(*log.by_run())[1]), len(log.outputs)
        whole = Samples.of(rows, p)
        kept = screened(whole.take(excerpt(rows, p)))
        causes = _cause_doubts(
            log, causality.lead_times(replace(whole, relevant=kept.relevant)), causality.independence(kept)
        )
        gains = _gain_doubts(log, model)
        stated = _stated_inputs(model, p)
        each = [
            None if j in stated else causes[j] or _effect_doubt(log, j, steps, excitation) or gains[j] for j in range(m)
        ]
        found = [*each, _tied_doubt(log, m)]
    return [doubt for doubt in [*found, _rounding_doubt(log, check), _forecast_doubt(check), log.caution] if doubt]


def _stated_inputs(model: Model, outputs: int) -> set[int]:
    """Those whose gain on every output is known, so that the log need not show it."""
    counts = Counter(each.input for each in getattr(model, "known", ()) if each.fixes_gain)
    return {j for j, count in counts.items() if count == outputs}


def _cause_doubts(log: Log, leads: Array, shares: Array) -> list[str | None]:
    """For each input, a sign in the log itself that it is not what moves the outputs."""
    found: list[str | None] = []
    for name, lead, share in zip(log.inputs, leads.T, shares, strict=False):
        if lead.any():
            when = f"{lead.max() * log.dt:g} s" if log.dt else f"{lead.max():g} ticks"
            found.append(
                f"{log.outputs[lead.argmax()]} moves about {when} before {name} does, so {name} is not what drives it: "
                "log the actuator itself, and check the columns' clocks."
            )
        elif share < causality.MIN_OWN_SHARE:
            found.append(
                f"{name} only answers the outputs, as under a controller at one setpoint: {share:.0%} of its movement "
                "is its own. Such a log shows the controller and not the plant: log setpoint changes or a test signal."
            )
        else:
            found.append(None)
    return found


def _effect_doubt(log: Log, j: int, steps: Array, excitation: Array | None) -> str | None:
    name = log.inputs[j]
    if not np.ptp(log.u[:, j]):
        return f"{name} never changes, so its effect is unknown: step it, or leave it out."
    if excitation is not None and not excitation[j] >= MIN_T_RATIO:
        return (
            f"The effect of {name} is {excitation[j]:.1f} standard errors, so even its sign is a guess: log larger "
            "or longer steps of it."
        )
    if np.abs(steps[:, :, j]).max() < NO_EFFECT:
        return f"In this model {name} has no effect on any output."
    return None


def _gain_doubts(log: Log, model: Model) -> list[str | None]:
    """For each input, whether all its steady gains may be zero. A response that never settles is not in doubt."""
    if not hasattr(model, "summary"):
        return [None] * len(log.inputs)
    clear = [np.abs(regime.gain) > INTERVAL * regime.gain_error for regime in model.summary().regimes]
    text = "The 95% interval of every steady gain of {} includes zero: hold its steps until the outputs settle."
    return [None if shown else text.format(name) for name, shown in zip(log.inputs, np.any(clear, (0, 1)), strict=True)]


def _tied_doubt(log: Log, m: int) -> str | None:
    moving = np.flatnonzero(np.ptp(log.u, axis=0))
    if len(moving) < 2:
        return None
    sizes, directions = np.linalg.eigh(np.corrcoef(log.u[:, moving].T))
    together = moving[np.abs(directions[:, sizes < 0.01]).max(axis=1, initial=0) > 0.2]
    if not (together < m).any():
        return None
    tied = " and ".join(log.inputs[j] for j in together)
    return f"{tied} move together, so their effects cannot be told apart: step them separately."


def _rounding_doubt(log: Log, check: Replay) -> str | None:
    """Outputs that stay within a step of their sensors show its rounding, unless they follow the inputs exactly."""
    values = [len(np.unique(x[~np.isnan(x)])) for x in log.x.T]
    if max(values) > ROUNDING_VALUES or check.errors.rmse <= SMALL_ERROR:
        return None
    return (
        f"{log.outputs[int(np.argmax(values))]} takes only {max(values)} values, so the log shows its sensor's "
        "rounding and not a response: log steps that move it further."
    )


def _forecast_doubt(check: Replay) -> str | None:
    """A model may tie with persistence where little happens; one that loses clearly has learned something false."""
    if check.errors.rmse <= max(MAX_ERROR_RATIO * check.persistence_errors.rmse, SMALL_ERROR):
        return None
    return "On the held-back rows the model forecasts worse than repeating the last reading does."
