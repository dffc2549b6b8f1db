"""From one tick's samples to what a controller needs, with an account of what is missing and for how long."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.rows import MAX_MAGNITUDE, Array
from mpc import Problem
from sim.live.links.base import Sample
from sim.live.tag_list import labels_of
from sim.live.tags import Channels, Tag, Tags
from sim.loop import PREVIEW
from sim.scenarios.scenario import Scenario

CALIBRATION = 0.02  # of the range: the error of a readback that is in order
NARROWER = {"u_min": np.fmax, "u_max": np.fmin, "x_min": np.fmax, "x_max": np.fmin}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Outputs are NaN where missing. Everything else keeps its last good value."""

    x: Array  # (p,)
    u: Array  # (m,) the inputs in force
    measured: Array  # (d,)
    setpoint: Array  # (n, p) a schedule from the coming tick, within the output limits
    signal: list[Any] | None  # (n,) likewise
    limits: dict[str, Array]  # u_min, u_max, x_min and x_max of the coming tick, narrowed by their tags
    schedules: dict[str, Array]  # (n, ·) the output limits and prices that the phases or the tags set
    manual: NDArray[np.bool_]  # (m,) true where the operator holds the input
    enable: bool
    zeroed: bool  # whether every output and input in force is stored as 0, as in a PLC that is starting
    stopped: str = ""  # that the plant is not in operation, by its own tag
    notice: str = ""  # a setpoint that is held at a limit
    outage: str = ""  # why there were no samples at all
    doubt: str = ""  # why no input may be written on this tick
    blind: str = ""  # what has been missing for too long

    @property
    def signal_now(self) -> Any:
        return None if self.signal is None else self.signal[0]


def readback_tolerance(problem: Problem) -> Array:
    """(m,) by which a readback may differ from where its input stands."""
    return np.minimum(CALIBRATION * problem.u_range, problem.du_max)


class Reader:
    def __init__(self, scenario: Scenario, tags: Tags) -> None:
        self._scenario = scenario
        self._tags = tags
        self._program = scenario.program()
        self._labels = labels_of(scenario)
        self._in_force = tuple(back or command for back, command in zip(tags.readbacks, tags.inputs, strict=True))
        self._used = [tag for tag in tags if tag not in tags.inputs or tag in self._in_force]
        self._vital = {*self._in_force, *tags.manual, tags.enable, tags.running, tags.active} - {None}
        self.volatile = [tag for tag in tags if tag in (*self._vital, *tags.inputs, tags.heartbeat)]  # for `refresh`
        banded = [np.isnan(column).any() for column in self._program.setpoint.T]
        self._may_be_blank = {tag for tag, band in zip(tags.setpoints, banded, strict=True) if band}
        self._usual_gap = dict(zip(tags.outputs, scenario.gap_max - 1, strict=True))
        self._good: dict[Tag, float] = {}  # the last good values
        self._samples: dict[Tag, Sample] = {}
        self._unchanged: Counter[Tag] = Counter()  # ticks
        self._missing: Counter[Tag] = Counter()  # ticks in a row
        self._doubted = 0  # ticks in a row

    def check(self, tick: int, samples: Mapping[Tag, Sample], controls: bool) -> None:
        """Raise ValueError unless a run can start from these samples. Only outputs may be missing."""
        for tag, fault in self._note(samples).items():
            if tag not in self._tags.outputs:
                raise ValueError(f"{tag} has no good value ({fault}); check its address, type and scale, and the PLC")
        if doubt := self._crossed(self._limits(tick)) or (controls and self._outside()):
            raise ValueError(f"{doubt}; check its type, scale and word_order, and the scenario's limits")

    def read(self, tick: int, samples: Mapping[Tag, Sample], outage: str = "") -> Reading:
        """`tick` is the place in the scenario's phases. In an `outage` there are no samples."""
        tags = self._tags
        faults = self._note(samples or dict.fromkeys(self._used, Sample(None, fault=outage)))
        words = {tag: f"{tag} has no good value ({fault})" for tag, fault in faults.items()}
        unknown = [text for tag, text in words.items() if tag in self._vital or tag not in self._good]
        limits = self._limits(tick)
        doubt = outage or next(iter(unknown), "") or self._crossed(limits) or self._outside()
        self._doubted = self._doubted + 1 if doubt else 0
        allowed = self._scenario.live.blind_ticks
        overdue = [text for tag, text in words.items() if self._missing[tag] >= allowed + self._usual_gap.get(tag, 0)]
        waiting = self._doubted >= allowed and (outage or all(tag in self._good for tag in tags.outputs))

        coming = self._coming(tick)
        setpoint, notice = self._setpoints(coming)
        process = [self._samples.get(tag) for tag in (*tags.outputs, *self._in_force) if tag]
        return Reading(
            x=np.where([tag in faults for tag in tags.outputs], np.nan, self._values(tags.outputs)),
            u=self._values(self._in_force),
            measured=self._values(tags.measured),
            setpoint=setpoint,
            signal=[self._signal()] if any(tags.signal) else self._program.signal and self._program.signal[coming],
            limits=limits,
            schedules=self._schedules(coming),
            manual=self._manual(),
            enable=self._is_on(tags.enable),
            zeroed=all(sample and sample.value == 0 for sample in process),
            stopped=self._stopped(),
            notice=notice,
            outage=outage,
            doubt=doubt,
            blind=doubt if waiting else next(iter(overdue), ""),
        )

    def refresh(self, reading: Reading, samples: Mapping[Tag, Sample]) -> Reading:
        """The tick's reading, with who holds the inputs and where they stand taken from later samples."""
        for tag in filter(self._vital.__contains__, self.volatile):
            if fault := self._take(tag, samples[tag]):
                return replace(reading, doubt=f"{tag} has no good value ({fault})")
        return replace(
            reading,
            u=self._values(self._in_force),
            manual=reading.manual | self._manual(),
            enable=self._is_on(self._tags.enable),
            stopped=self._stopped(),
            doubt=self._outside(),
        )

    def _note(self, samples: Mapping[Tag, Sample]) -> dict[Tag, str]:
        """Keep the good values, and return why each of the others is missing."""
        faults = {}
        for tag in self._used:
            sample = samples[tag]
            if sample.value is not None:
                self._unchanged[tag] = self._unchanged[tag] + 1 if sample == self._samples.get(tag) else 0
                self._samples[tag] = sample
            if fault := self._take(tag, sample):
                faults[tag] = fault
                self._missing[tag] += 1
            else:
                self._missing[tag] = 0
        return faults

    def _take(self, tag: Tag, sample: Sample) -> str:
        """Keep the value if it is good, and else return why it is not."""
        if sample.value is None:
            return sample.fault
        value = tag.value(sample.value)
        if not (fault := self._fault(tag, value)):
            self._good[tag] = value
        return fault

    def _fault(self, tag: Tag, value: float) -> str:
        if not abs(value) <= MAX_MAGNITUDE:
            return "" if math.isnan(value) and tag in self._may_be_blank else f"it reads {value:g}"
        if not tag.valid[0] <= value <= tag.valid[1]:
            return f"{value:g} is not in its valid range"
        if tag.stale_ticks and self._unchanged[tag] >= tag.stale_ticks:
            return "stale"
        if tag in (self._tags.enable, self._tags.running, self._tags.active) and value not in (0, 1):
            return f'{value:g} is neither 0 nor 1; in a Modbus register, name the bit, as in "holding:7.0"'
        if self._labels and tag in self._tags.signal and value not in range(len(self._labels)):
            return f"{value:g} stands for no label"
        return ""

    def _values(self, channels: Channels) -> Array:
        return np.array([self._good.get(tag, math.nan) if tag else math.nan for tag in channels])

    def _is_on(self, switch: Tag | None) -> bool:
        return switch is None or bool(self._good[switch])

    def _stopped(self) -> str:
        return "" if self._is_on(self._tags.running) else f"{self._tags.running} is off"

    def _manual(self) -> NDArray[np.bool_]:
        return np.nan_to_num(self._values(self._tags.manual)) != 0

    def _setpoints(self, coming: slice) -> tuple[Array, str]:
        """(n, p) held at the output limits, which are soft and would lose to a far one; and a notice if that is now."""
        tagged = [tag is not None for tag in self._tags.setpoints]
        asked = self._program.setpoint[coming].copy()
        asked[:, tagged] = self._values(self._tags.setpoints)[tagged]
        held = asked.clip(self._narrowed("x_min", coming), self._narrowed("x_max", coming))
        notice = "; ".join(
            f"the setpoint of {self._scenario.outputs[i]} is {asked[0, i]:g}, and is held at its limit, {held[0, i]:g}"
            for i in np.flatnonzero(np.abs(asked[0] - held[0]) > 0).tolist()
        )
        return (held[:1] if all(tagged) and (held == held[0]).all() else held), notice

    def _signal(self) -> Any:
        values = self._values(self._tags.signal).tolist()
        if self._labels:
            return self._labels[int(values[0])]
        if np.ndim(self._scenario.phases[0].signal):
            return values
        return int(values[0]) if values[0].is_integer() else values[0]

    def _coming(self, tick: int) -> slice:
        """The rows of the program that a controller is shown. The last one holds."""
        first = min(tick, len(self._program) - 1)
        return slice(first, first + (PREVIEW if self._scenario.preview else 1))

    def _narrowed(self, name: str, coming: slice) -> Array:
        """(n, ·) a limit of the phases, or else of the problem, narrowed by its tags."""
        scheduled = self._program.schedules.get(name)
        given = getattr(self._scenario.problem, name)[None] if scheduled is None else scheduled[coming]
        return NARROWER[name](given, self._values(getattr(self._tags, name)))

    def _limits(self, tick: int) -> dict[str, Array]:
        return {name: self._narrowed(name, self._coming(tick))[0] for name in NARROWER}

    def _schedules(self, coming: slice) -> dict[str, Array]:
        """The limits end before the first tick on which their tags would cross them."""
        schedules = {name: rows[coming] for name, rows in self._program.schedules.items()}
        if any(self._tags.x_min + self._tags.x_max):
            low, high = np.broadcast_arrays(self._narrowed("x_min", coming), self._narrowed("x_max", coming))
            room = np.logical_and.accumulate((low < high).all(axis=1))
            if room.any():
                schedules |= {"x_min": low[room], "x_max": high[room]}
        return schedules

    def _crossed(self, limits: dict[str, Array]) -> str:
        for low, high in (("u_min", "u_max"), ("x_min", "x_max")):
            for k in np.flatnonzero(limits[low] >= limits[high]):
                tags = filter(None, (getattr(self._tags, low)[k], getattr(self._tags, high)[k]))
                return f"{' with '.join(map(str, tags))} leaves no room: {limits[low][k]:g} to {limits[high][k]:g}"
        return ""

    def _outside(self) -> str:
        """From there, no write could keep both the limit and the rate limit."""
        problem = self._scenario.problem
        u = self._values(self._in_force)
        excess = np.maximum(problem.u_min - u, u - problem.u_max)
        for j in np.flatnonzero((excess > readback_tolerance(problem)) & ~self._manual()):
            return f"{self._in_force[j]} reads {u[j]:g}, outside {problem.u_min[j]:g} to {problem.u_max[j]:g}"
        return ""
