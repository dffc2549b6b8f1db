"""The Smith predictor, which shows a loop the part of its own moves that the dead time still hides."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from ccast.rows import Array, numbers
from ccast.storage import State
from mpc.rivals.settings import decay, split_ticks, spread


@dataclass(frozen=True, eq=False, init=False)
class DeadTime:
    """Each input's effect on the output that it controls, as gain · exp(−delay·s) / (1 + lag·s).

    gain (m,): output units per input unit; 0 leaves that input out. lag, delay (m,): seconds.
    """

    gain: Array
    lag: Array
    delay: Array

    def __init__(self, gain: Any, lag: Any, delay: Any) -> None:
        shape = (numbers("gain", gain).size,)
        vars(self).update(
            gain=spread("gain", gain, shape),
            lag=spread("lag", lag, shape, least=0),
            delay=spread("delay", delay, shape, least=0),
        )

    def state(self) -> State:
        """As plain lists: `DeadTime(**model.state())` is the same."""
        return {"gain": self.gain.tolist(), "lag": self.lag.tolist(), "delay": self.delay.tolist()}


class SmithPredictor:
    """The model of input j, at rest under the input `start`."""

    def __init__(self, model: DeadTime, j: int, start: float, dt: float) -> None:
        self._gain = float(model.gain[j])
        self._decay = decay(float(model.lag[j]), dt)
        self._start = start
        ticks, self._share = split_ticks("delay", float(model.delay[j]), dt)
        self._outputs = deque([0.0] * (ticks + 2), maxlen=ticks + 2)  # of the model with no dead time, oldest first

    def advance(self, u: float) -> float:
        """Take the input of the tick that has ended. Returns the output without the dead time minus that with it."""
        outputs = self._outputs
        outputs.append(self._decay * outputs[-1] + (1 - self._decay) * self._gain * (u - self._start))
        delayed = outputs[1] + self._share * (outputs[0] - outputs[1])
        return outputs[-1] - delayed
