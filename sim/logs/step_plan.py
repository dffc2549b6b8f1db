"""The pairs whose gain a log leaves unclear, and the steps that would settle them.

A step of size d that is held until the output settles gives the gain to within σ / d, where σ is the spread of a
forecast that far ahead. n steps give it to within σ / (d √n).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccast.logs import Log
from sim.logs.responses import MAX_HORIZON, usual_range
from sim.logs.verdict import INTERVAL

TOLERANCE = 0.5  # of a gain: one whose 95% interval reaches no further is clear
MIN_EFFECT = 0.25  # of an output's usual range, over an input's: a gain that cannot be larger does not matter
ALLOWANCE = 2.0  # on the size, since the same steps must also show the pair's times
SETTLING_LAGS = 4
MIN_STEPS, MAX_STEPS = 2, 12  # where more would be needed, they are made larger


@dataclass(frozen=True)
class StepPlan:
    """A test of one input, with its loop in manual and the other inputs held. The steps go up and down by turns."""

    input: str
    outputs: tuple[str, ...]  # on which its effect is unclear
    size: float
    hold: int  # ticks
    count: int

    def describe(self, dt: float | None) -> str:
        hold = f"{self.hold * dt:.3g} s" if dt else f"{self.hold} ticks"
        return (
            f"{self.input} -> {', '.join(self.outputs)}: make {self.count} steps of {self.size:.2g} in {self.input},"
            f" up and down by turns, and hold each for {hold}."
        )


def steps_to_settle(model: Any, log: Log, response: int) -> tuple[StepPlan, ...]:
    """In the commonest regime. `response` is the ticks that stand in for the lag of an output with no clear pair."""
    if not hasattr(model, "summary") or not log.inputs:
        return ()
    regime = max(model.summary(dt=1.0).regimes, key=lambda each: each.share)
    gain, margin = np.abs(regime.gain), INTERVAL * regime.gain_error
    u_range = np.ptp(usual_range(log.u), axis=0)
    x_range = np.ptp(np.nanpercentile(log.x, [2, 98], axis=0), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        least = MIN_EFFECT * x_range[:, None] / u_range
        unclear = np.isfinite(gain) & (margin > TOLERANCE * gain) & (gain + margin > least) & (least > 0)
        wanted = np.fmax(least / (1 + 1 / TOLERANCE), TOLERANCE * (gain - margin)) / INTERVAL
    times = np.where(gain > margin, regime.dead_time + SETTLING_LAGS * regime.time_constant, np.nan)
    holds = np.nan_to_num(np.fmax.reduce(times, axis=1), nan=SETTLING_LAGS * response).clip(1, MAX_HORIZON)
    plans = []
    for j in np.flatnonzero(unclear[:, : len(log.inputs) - log.disturbances].any(axis=0)):
        outputs = np.flatnonzero(unclear[:, j])
        hold = math.ceil(holds[outputs].max())
        spread = model.forecast(np.tile(log.u[-1], (hold, 1))).std[-1]
        single_step = ALLOWANCE * float((spread / wanted[:, j])[outputs].max())  # the size at which one would do
        count = int(np.clip(np.ceil((single_step / u_range[j]) ** 2), MIN_STEPS, MAX_STEPS))
        names = tuple(log.outputs[i] for i in outputs)
        plans.append(StepPlan(log.inputs[j], names, single_step / math.sqrt(count), hold, count))
    return tuple(plans)
