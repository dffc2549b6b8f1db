"""Lead-lag feed-forward from channels whose values are known, now or ahead."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, numbers
from ccast.storage import State
from mpc.rivals.settings import decay, split_ticks, spread


@dataclass(frozen=True, eq=False, init=False)
class FeedForward:
    """From each channel z to each input: Δu = (gain + kick · lag·s / (1 + lag·s)) · z(t + lead).

    gain (channels, m): the lasting change of the input per unit of the channel.
    kick: a further change that dies away with the time constant `lag`. With kick = −gain the path is a plain lag.
    lag, lead: seconds. A negative lead delays. These and `kick` are one value, one per input, or (channels, m).
    labels: for a labelled signal, the label of each channel, which is 1 while that label holds and 0 otherwise.
    """

    gain: Array
    kick: Array
    lag: Array
    lead: Array
    labels: tuple[Any, ...]

    def __init__(self, gain: Any, kick: Any = 0.0, lag: Any = 0.0, lead: Any = 0.0, labels: Sequence[Any] = ()) -> None:
        shape = numbers("gain", gain).shape
        if len(shape) != 2:
            raise ValueError(f"gain has shape {shape}; pass a row for each channel, with a value for each input")
        if not isinstance(labels, list | tuple) or len(labels) not in (0, shape[0]):
            raise ValueError(f"labels is {labels!r}; pass a list of {shape[0]}, one for each row of gain")
        vars(self).update(
            gain=spread("gain", gain, shape),
            kick=spread("kick", kick, shape),
            lag=spread("lag", lag, shape, least=0),
            lead=spread("lead", lead, shape),
            labels=tuple(labels),
        )

    def replace(self, **changes: Any) -> "FeedForward":
        return replace(self, **changes)

    def state(self) -> State:
        """As plain lists: `FeedForward(**feed.state())` is the same."""
        state = {key: getattr(self, key).tolist() for key in ("gain", "kick", "lag", "lead")}
        return state | ({"labels": list(self.labels)} if self.labels else {})


@dataclass(slots=True)
class _Path:
    """From one channel to one input."""

    channel: int
    input: int
    gain: float
    kick: float
    decay: float
    ahead: int  # the lead is so many ticks,
    share: float  # and this share of one more
    origin: float = math.nan  # the channel's first value, at which the path adds nothing
    value: float = math.nan
    transient: float = 0.0


class FeedForwardFilter:
    """A `FeedForward` with its memory. A value that is missing repeats the one before it."""

    def __init__(self, feed: FeedForward, dt: float) -> None:
        self._paths = [
            _Path(
                channel,
                j,
                float(feed.gain[channel, j]),
                float(feed.kick[channel, j]),
                decay(float(feed.lag[channel, j]), dt),
                *split_ticks("lead", float(feed.lead[channel, j]), dt),
            )
            for channel, j in np.argwhere((feed.gain != 0) | (feed.kick != 0)).tolist()
        ]
        shifts = [0, *(path.ahead for path in self._paths)]
        self.reach = max(shifts) + 2  # the rows of a schedule that count
        self._memory = -min(shifts)
        self._past: deque[list[float]] = deque(maxlen=self._memory)

    def add(self, rows: list[list[float]], offsets: list[float]) -> None:
        """Advance one tick and add to `offsets` (m,). `rows` start with the coming tick, and the last one holds."""
        if not self._past:
            self._past.extend(rows[:1] * self._memory)
        window = [*self._past, *rows, *rows[-1:] * (self.reach - len(rows))]
        self._past.append(rows[0])
        for path in self._paths:
            at = self._memory + path.ahead
            value = window[at][path.channel]
            if path.share:
                value += path.share * (window[at + 1][path.channel] - value)
            if math.isnan(path.origin):
                if not abs(rows[0][path.channel]) <= MAX_MAGNITUDE:
                    continue
                path.origin = path.value = rows[0][path.channel]
            if not abs(value) <= MAX_MAGNITUDE:
                value = path.value
            path.transient = path.decay * path.transient + value - path.value
            path.value = value
            offsets[path.input] += path.gain * (value - path.origin) + path.kick * path.transient
