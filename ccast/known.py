"""What an engineer knows of one input's effect on one output, before any log is read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ccast.rows import whole

Range = tuple[float, float]

ANY: Range = (-math.inf, math.inf)


@dataclass(frozen=True, init=False)
class Known:
    """A statement about one pair, by the columns of x and u. Each of its figures is a value, or a (least, most) range
    with None for an open end. Times are in the unit of the model's `dt`.

    gain: in output units per input unit, and per unit of time if the pair integrates. 0 means no effect at all.
    time_constant, dead_time: as `summary` reads them. Either makes the pair one or two lags behind a dead time.
    integrating: True if a step brings a ramp, and False if it settles.

    >>> Known(output=0, input=1, gain=(0, None), dead_time=120)
    Known(output=0, input=1, gain=(0.0, inf), time_constant=None, dead_time=(120.0, 120.0), integrating=None)
    """

    output: int
    input: int
    gain: Range
    time_constant: Range | None
    dead_time: Range | None
    integrating: bool | None

    def __init__(
        self,
        output: int,
        input: int,
        gain: Any = None,
        time_constant: Any = None,
        dead_time: Any = None,
        integrating: bool | None = None,
    ) -> None:
        if integrating not in (None, True, False):
            raise ValueError(f"integrating is {integrating!r}; give True, False, or None if it is not known")
        vars(self).update(
            output=whole("output", output, least=0),
            input=whole("input", input, least=0),
            gain=_range("gain", gain, -math.inf) or ANY,
            time_constant=_range("time_constant", time_constant, 0.0),
            dead_time=_range("dead_time", dead_time, 0.0),
            integrating=None if integrating is None else bool(integrating),
        )
        if self.is_zero and self.states_times:
            raise ValueError(f"{self._pair} has a gain of 0, and so no times; give one or the other")
        if self.gain == ANY and not self.states_times:
            raise ValueError(f"nothing is stated of {self._pair}; give a gain, time_constant, dead_time or integrating")

    @property
    def _pair(self) -> str:
        return f"input {self.input} on output {self.output}"

    @property
    def is_zero(self) -> bool:
        return self.gain == (0.0, 0.0)

    @property
    def states_times(self) -> bool:
        return (self.time_constant, self.dead_time, self.integrating) != (None, None, None)

    @property
    def has_effect(self) -> bool:
        """Whether the gain cannot be zero."""
        return self.gain[0] > 0 or self.gain[1] < 0

    @property
    def fixes_gain(self) -> bool:
        """Whether the gain lies between two numbers of one sign, or is zero."""
        return self.is_zero or (self.has_effect and _is_closed(self.gain))

    @property
    def settles(self) -> bool:
        return self.integrating is False or (
            not self.integrating and (_is_closed(self.gain) or bool(self.time_constant))
        )

    @property
    def is_complete(self) -> bool:
        """Whether it says enough to control from. A dead time that is not stated is then zero."""
        timed = self.integrating or (self.time_constant is not None and _is_closed(self.time_constant))
        return self.is_zero or (self.fixes_gain and bool(timed))

    def rescaled(self, tick: float, gain_unit: float = 1.0) -> "Known":
        """With `tick` as its unit of time, and `gain_unit` as that of its gain."""
        return replace(
            self,
            gain=_divided(self.gain, gain_unit / tick if self.integrating else gain_unit),
            time_constant=self.time_constant and _divided(self.time_constant, tick),
            dead_time=self.dead_time and _divided(self.dead_time, tick),
        )

    def gain_range(self, integrates: bool) -> Range:
        """Of a response that does or does not integrate. Of a steady gain's range, a ramp keeps only the sign."""
        if not integrates or self.integrating:
            return self.gain
        return 0.0 if self.gain[0] >= 0 else -math.inf, 0.0 if self.gain[1] <= 0 else math.inf

    def state(self) -> dict[str, Any]:
        """As plain data: `Known(**known.state())` is the same."""
        ranges = {name: getattr(self, name) for name in ("gain", "time_constant", "dead_time")}
        ends = {name: each and [end if math.isfinite(end) else None for end in each] for name, each in ranges.items()}
        return vars(self) | ends


def checked_known(known: Any) -> tuple[Known, ...]:
    statements = tuple(known) if isinstance(known, Iterable) else (known,)
    pairs = set()
    for each in statements:
        if not isinstance(each, Known):
            raise TypeError(f"known holds {each!r}; pass a list of Known(output, input, ...)")
        if (each.output, each.input) in pairs:
            raise ValueError(f"there are two statements of {each._pair}; put all that is known of it in one")
        pairs.add((each.output, each.input))
    return statements


def check_columns(known: Iterable[Known], outputs: int, inputs: int) -> None:
    for each in known:
        if each.output >= outputs or each.input >= inputs:
            raise ValueError(
                f"known speaks of {each._pair}, and there are {inputs} inputs and {outputs} outputs; count them from 0"
            )


def _range(name: str, value: Any, floor: float) -> Range | None:
    if value is None:
        return None
    ends = [value, value] if isinstance(value, Real | str) or not isinstance(value, Iterable) else list(value)
    if len(ends) != 2 or not all(end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in ends):
        raise ValueError(f"{name} is {value!r}; give a number, or (least, most) with None for an open end")
    least = floor if ends[0] is None else float(ends[0])
    most = math.inf if ends[1] is None else float(ends[1])
    if not floor <= least <= most or least == math.inf or most == -math.inf:
        rule = "the least first" if floor < 0 else "the least first and none below 0"
        raise ValueError(f"{name} is {value!r}; give finite numbers, {rule}")
    return least, most


def _is_closed(ends: Range) -> bool:
    return math.isfinite(ends[1] - ends[0])


def _divided(ends: Range, unit: float) -> Range:
    return ends[0] / unit, ends[1] / unit
