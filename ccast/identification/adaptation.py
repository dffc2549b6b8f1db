"""How fast a running model follows its plant: chosen by replaying the latest rows, which it has not been fitted to."""

import copy

import numpy as np

from ccast.filtering.change_tests import INNOVATION_THRESHOLD
from ccast.identification.linear import DISTANCES, Linear
from ccast.identification.replay import replay
from ccast.identification.selection import Validation
from ccast.regimes.criteria import SWAP_PRICE
from ccast.regimes.tables import Tables
from ccast.regimes.window import NEWEST_ROWS
from ccast.rows import Array, Codes, Mask

TRIALS = {"jump_threshold": (40.0,), "forgetting": (0.01, 0.05)}
"""Runs of large errors may be ordinary and no sign of a load, and a plant may drift. Each value must beat the last."""
MAX_THRESHOLD = 600.0  # of the CUSUM of the innovations
HEADROOM = 1.5  # of that threshold over the highest sum in the replay


def adapt(tables: Tables, model: Linear) -> None:
    """Write the settings into the stream of `tables`, which are the model's."""
    held_back = _latest(model)
    first = max(2 * int(held_back.argmax()) - len(held_back), 0)  # as many rows again bring the filter up to date
    rows = np.arange(first, len(held_back))
    samples, regime = model.samples.take(rows), model.regime[rows]
    validation = Validation(samples, held_back[rows], int(tables.stream.output["dead_time"].max()), DISTANCES)
    trial = model.tables(held_back)
    trial.stream.clock["threshold"] = MAX_THRESHOLD
    choose_settings(trial, validation, regime, SWAP_PRICE)
    for name in TRIALS:
        tables.stream.output[name] = trial.stream.output[name]
    peak = replay(trial, samples.rows(regime), learn=True).peak
    tables.stream.clock["threshold"] = np.clip(HEADROOM * peak, INNOVATION_THRESHOLD, MAX_THRESHOLD)


def choose_settings(tables: Tables, validation: Validation, regime: Codes, price: float) -> Array:
    """Give tables that stand before a first row each of TRIALS that pays the price. Returns their `log_errors` then."""
    output = tables.stream.output

    def log_errors() -> Array:
        return validation.log_errors(validation.errors(copy.deepcopy(tables), regime, learn=True))

    least = log_errors()
    for name, values in TRIALS.items():
        for value in values:
            kept = output[name].copy()
            output[name] = value
            errors = log_errors()
            better = [validation.beats(errors[:, [i]], least[:, [i]], price) for i in range(len(output))]
            output[name] = np.where(better, value, kept)
            least = np.where(better, errors, least)
            if not any(better):
                break
    return least


def _latest(model: Linear) -> Mask:
    """(T,) the last rows, but never more than half of a regime's."""
    held_back = np.zeros(len(model.regime), bool)
    for r in range(model.regimes):
        own = np.flatnonzero(model.regime == r)
        held_back[own[len(own) // 2 :]] = True
    held_back[: max(len(held_back) - NEWEST_ROWS, 0)] = False
    return held_back
