"""A network's parameters, as the plain arrays that the kernels work on.

Sizes: p outputs, c channels (outputs, inputs, numeric signal), n states, k delayed inputs, R regimes. The filter's
state has N = n + 2k + p entries: the ODE's state, and its adaptation, which is a load and a gain on each delayed input
and a level on each output. The ODE then sees (1 + gain)·v + load, and the reading is e + level.
"""

from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import part
from ccast.regimes.network import Network
from ccast.rows import Array, Codes


class Ode(NamedTuple):
    drift: Network  # ds/dt
    output: Network  # e
    channel: Codes  # (k,) each delayed input's column among the inputs and the numeric signal
    delay: Codes  # (k,) its dead time
    centre: Array  # (c,) plant units
    scale: Array  # (c,) plant units
    visited: Array  # (·, n + k) points spread over the log, among which a run's start is looked for
    parked: Array  # (R, 2, N) the filter's mean and variances as each regime was last left


class Parts(NamedTuple):
    """Where each part of the filter's state begins. The ODE's state comes first, so `load` is also n."""

    load: int
    gain: int
    offset: int
    size: int


@part
def parts(ode: Ode) -> Parts:
    n, k, p = len(ode.drift.skip), len(ode.channel), len(ode.output.skip)
    return Parts(n, n + k, n + 2 * k, n + 2 * k + p)


NEW_VARIANCE = 0.25  # of a new regime's gains and levels


def with_regime(ode: Ode, relative: int, mean: Array | None) -> Ode:
    """With one more regime, like its relative, whose gains and levels the filter is free to change.

    `mean` is the filter's, if the relative is in force.
    """
    drift, output = (net._replace(linear=np.concatenate([net.linear, net.linear[[relative]]])) for net in ode[:2])
    parked = [ode.parked[relative, 0] if mean is None else mean, np.full(parts(ode).size, NEW_VARIANCE)]
    return ode._replace(drift=drift, output=output, parked=np.concatenate([ode.parked, [parked]]))


DRAW_SHARE = 0.01
"""Of its distance from the trained weights, that each draw from their posterior is kept at, to stay first-order."""


class Training(NamedTuple):
    """What else is known from training a network."""

    speed: Array  # (n,) each state's usual |ds/dt|, which scales the prior
    drift_draws: Network  # every array has one more axis in front, of the draws
    output_draws: Network
    excitation: Array  # (m,) see `Plannable.excitation`
    piece_length: int  # ticks, in training
    searched_rows: int  # rows on which the order and the width were chosen
