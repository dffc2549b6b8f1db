"""The neural regimes' parameters and running state, as the plain arrays that the kernels work on.

Sizes: p outputs, c channels (outputs, inputs, numeric signal), n states, k taps, R regimes. The filter's state has
N = n + 2k + p entries: the ODE's state, and its adaptation, which is a load and a gain on each tap and an offset on
each output. The ODE then sees the taps (1 + gain)·v + load, and the reading is e + offset.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.compiled.compiling import part
from ccast.filtering.gate import GATE
from ccast.neural.dynamics import Network
from ccast.rows import Array, Codes

BAND_TICKS = np.array([1, 4, 16, 64, 256, 1024])  # the distances ahead at which forecasts are checked


class Ode(NamedTuple):
    drift: Network  # ds/dt
    output: Network  # e
    channel: Codes  # (k,) each tap's column among the inputs and the numeric signal
    delay: Codes  # (k,) its dead time
    centre: Array  # (c,) plant units
    scale: Array  # (c,) plant units
    regime_of: Codes  # (MAX_LABELS,) by label; −1 for one not met yet
    visited: Array  # (·, n + k) points spread over the log, among which a run's start is looked for


class Noise(NamedTuple):
    measurement: Array  # (p,) variances
    process: Array  # (N,) variances per tick
    band_factor: Array  # (len(BAND_TICKS), p) measured over computed spread


OUTPUT = np.dtype(
    [
        ("last", "f8"),  # the last reading that was used
        ("cusum_up", "f8"),  # of `sign_test`
        ("cusum_down", "f8"),
        ("load_threshold", "f8"),  # setting: the threshold of that test
        *GATE,
    ],
    align=True,
)

CLOCK = np.dtype(
    [
        ("regime", "i8"),
        ("label", "i8"),
        ("age", "i8"),  # ticks since the label changed
        ("quiet", "i8"),  # ticks since an input or the label changed
        ("fresh", "i8"),  # 1 if the next row starts a run
        ("starting", "i8"),  # rows for which the state is found afresh, since the taps reach back before the run
        ("follows_labels", "i8"),  # setting: 0 if a forecast stays in its regime
    ]
)


class Belief(NamedTuple):
    """Where the stream stands."""

    mean: Array  # (N,)
    cov: Array  # (N, N)
    signature: Array  # (N, N) the covariance that recent loads of unit size would have left
    lasting: Array  # (N,) the slow average of `mean`
    parked: Array  # (R, 2, N) `mean` and its variances as each regime was last left
    past: Array  # (longest delay + 1, c − p) scaled inputs and signal, newest first
    last_move: Array  # (c − p,) their values when each last moved
    output: NDArray[Any]  # (p,) of OUTPUT
    clock: NDArray[Any]  # (1,) of CLOCK

    @classmethod
    def empty(cls, ode: Ode) -> "Belief":
        size, p = parts(ode).size, len(ode.output.skip)
        belief = cls(
            mean=np.zeros(size),
            cov=np.zeros((size, size)),
            signature=np.zeros((size, size)),
            lasting=np.zeros(size),
            parked=np.zeros((len(ode.drift.linear), 2, size)),
            past=np.zeros((ode.delay.max(initial=0) + 1, len(ode.scale) - p)),
            last_move=np.zeros(len(ode.scale) - p),
            output=np.zeros(p, OUTPUT),
            clock=np.zeros(1, CLOCK),
        )
        belief.output["load_threshold"] = np.inf
        belief.clock["fresh"] = belief.clock["follows_labels"] = 1
        belief.clock["label"] = -1
        return belief


class NeuralTables(NamedTuple):
    ode: Ode
    noise: Noise
    belief: Belief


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


DRAW_SHARE = 0.01
"""Of its distance from the trained weights, that each draw from their posterior is kept at, to stay first-order."""


class Fitted(NamedTuple):
    """The tables, and what else is known from identifying them."""

    tables: NeuralTables
    speed: Array  # (n,) each state's usual |ds/dt|, which scales the prior
    drift_draws: Network  # every array has one more axis in front, of the draws
    output_draws: Network
    excitation: Array  # (m,) see `Plannable.excitation`
    piece_length: int  # ticks, in training
    searched_rows: int  # rows on which the order and the width were chosen
