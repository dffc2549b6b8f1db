"""How much of a step response the data have shown.

A fit may carry a slow pole that nearly cancels, or a regime that has never lasted more than a few ticks. Held for
thousands of ticks, such a model shows dead times and inverse responses that are only noise.
"""

import numpy as np

from ccast.planning import LocalModel
from ccast.rows import MAD_TO_STD, Array

MIN_RISE_T_RATIO = 2.0  # of a response's rise while its age doubles


def credible(steps: Array, local: LocalModel) -> Array:
    """The responses (ticks, p, m), each held from the end of its last rise that stands out of the posterior's draws."""
    ticks, _, m = steps.shape
    doublings = ticks.bit_length()
    with np.errstate(all="ignore"):
        nominal = _rises(local, m, doublings)
        errors = [np.abs(_rises(draw, m, doublings) - nominal) for draw in local.draws]
        clear = np.abs(nominal) > MIN_RISE_T_RATIO * MAD_TO_STD * np.median(np.nan_to_num(errors, nan=np.inf), axis=0)
    ends = local.delays.max(initial=0) + 2 ** np.arange(doublings + 1)
    shown = (clear * ends[:, None, None]).max(axis=0)
    ages = np.minimum(np.arange(1, ticks + 1)[:, None, None], shown)
    return np.take_along_axis(np.insert(steps, 0, 0.0, axis=0), ages, axis=0)


def _rises(local: LocalModel, inputs: int, doublings: int) -> Array:
    """(1 + doublings, p, inputs) the step responses' rises up to the ages 1, 2, 4 and so on, without dead times."""
    state = local.B @ np.equal.outer(local.inputs, range(inputs))
    transition, rises = local.A, [local.C @ state]
    for _ in range(doublings):
        rise = transition @ state
        rises.append(local.C @ rise)
        state = state + rise
        transition = transition @ transition
    return np.array(rises)
