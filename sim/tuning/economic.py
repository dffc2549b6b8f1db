"""Tune a PID's setpoints, its spare inputs, its gains and its feed-forward for the cost that it will be scored by."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccast.rows import Array
from mpc import Gains, Problem
from mpc.rivals import Compensation, EconomicPID, OperatingPoint
from mpc.rivals.economic_pid import base_setpoint
from mpc.schedules import held
from sim.loop import Rig
from sim.scenarios.scenario import Phase, Scenario
from sim.tuning.compass import TRIES, compass_search
from sim.tuning.feedforward import tune_feedforward
from sim.tuning.freedoms import Design
from sim.tuning.pid import active_loops, scheduled_labels, single_loops, starting_gains, tune_schedule
from sim.tuning.trial import TUNING_SEED, Candidate, tuning_trials

GAIN_RANGE = 2.0  # kp and ti are searched within this many factors of e
OFFSET_RANGE = 4.0  # x_scale: how far a setpoint may move from the program's, or from a single limit
BOOST_RANGE = 2.0  # of an offset's range, since only a share of the boost is ever added
LABEL_RANGE = 0.25  # of a setting's range: how far a label's own may depart from the common one
SCREENING = 48  # tries for each pairing, of which only the best is searched in full
RETUNING = 64  # tries for the operating point once the loops have changed


@dataclass(frozen=True)
class EconomicDesign:
    """Everything that an `EconomicPID` is made from."""

    loops: Design
    point: OperatingPoint

    def candidate(self, problem: Problem) -> Candidate:
        loops = self.loops
        compensation = loops.compensation if loops.compensation.present else None
        return partial(EconomicPID, problem, loops.gains, self.point, compensation, schedule=loops.schedule)


class _Range(NamedTuple):
    """One setting's start and bounds. Where the bounds meet it is not searched."""

    start: Array
    low: Array
    high: Array

    def for_labels(self, count: int) -> "_Range":
        """A narrower copy for each label."""
        reach = LABEL_RANGE * (self.high - self.low)
        ends = np.maximum(self.start - reach, self.low), np.minimum(self.start + reach, self.high)
        return _Range(*(np.tile(each, count) for each in (self.start, *ends)))


def tune_economic(scenario: Scenario, loops: Design | None = None) -> EconomicDesign:
    """With `loops` given, only the operating point is tuned."""
    search = _EconomicSearch(scenario)
    if loops is not None:
        return search.label(search.operate(search.centred(loops), TRIES, gain_range=0), gain_range=0)
    starts = [*starting_gains(scenario), *single_loops(scenario)]
    starts += [scenario.commissioning.loop] if scenario.commissioning.loop else []
    screened = [search.operate(search.centred(Design(gains, {}, Compensation())), SCREENING) for gains in starts]
    plain = search.operate(search.cheapest(screened), TRIES)
    return search.label(search.cheapest([plain, search.operate(search.compensate(plain), RETUNING, gain_range=0)]))


class _EconomicSearch:
    """Each step returns the design, among its start and its finalists, that costs least on the further seeds."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._problem = scenario.problem
        self._trial, self._further = tuning_trials(scenario)
        self._low, self._high = _offset_bounds(scenario)

    def cheapest(self, designs: list[EconomicDesign]) -> EconomicDesign:
        return min(designs, key=lambda design: self._further.cost(design.candidate(self._problem)))

    def centred(self, loops: Design) -> EconomicDesign:
        """In the middle of each band, with the spare inputs at rest."""
        loops = loops.with_gains(lambda own: own.replace(pairing=np.where(own.kp == 0, -1, own.pairing)))
        offset = (self._low + self._high) / 2 * self._controlled(loops)
        return EconomicDesign(loops, OperatingPoint(offset, parked=self._scenario.rest, boost=0 * offset))

    def operate(self, start: EconomicDesign, tries: int, gain_range: float = GAIN_RANGE) -> EconomicDesign:
        """Search the common operating point, and each loop's kp and ti."""

        def design(values: dict[str, Array]) -> EconomicDesign:
            loops = start.loops.with_gains(lambda own: _scaled(own, values["gain"], values["reset"]))
            point = OperatingPoint(
                values["offset"],
                parked=values["parked"],
                notice=values["notice"].item(),
                boost=values["boost"],
                boost_lead=values["boost_lead"].item(),
            )
            return EconomicDesign(loops, point)

        return self._search(start, design, self._point_ranges(start) | _gain_ranges(start.loops, gain_range), tries)

    def label(self, start: EconomicDesign, gain_range: float = GAIN_RANGE) -> EconomicDesign:
        """Search each label's own offsets, parked inputs, kp and ti."""
        if not (labels := scheduled_labels(self._scenario)):
            return start
        loops, common = start.loops, self._point_ranges(start) | _gain_ranges(start.loops, gain_range)

        def design(values: dict[str, Array]) -> EconomicDesign:
            own = {name: dict(zip(labels, np.split(each, len(labels)), strict=True)) for name, each in values.items()}
            schedule = {
                label: _scaled(loops.schedule.get(label, loops.gains), own["gain"][label], own["reset"][label])
                for label in labels
            }
            point = start.point.replace(offsets=own["offset"], parkings=own["parked"])
            return EconomicDesign(replace(loops, schedule=schedule) if gain_range else loops, point)

        ranges = {name: common[name].for_labels(len(labels)) for name in ("offset", "parked", "gain", "reset")}
        return self._search(start, design, ranges, TRIES)

    def compensate(self, start: EconomicDesign) -> EconomicDesign:
        """Tune the loops to hold their setpoints closely, which lets those move nearer to the limits."""
        if not active_loops(start.loops.gains).size:
            return start
        tracking, gains = self._as_tracking(start), start.loops.gains
        return replace(start, loops=tune_feedforward(tracking, gains, tune_schedule(tracking, gains)))

    def _as_tracking(self, design: EconomicDesign) -> Scenario:
        """The scenario with no prices or limits, and with setpoints where the design first holds its outputs."""
        scenario, point, controlled = self._scenario, design.point, self._controlled(design.loops)
        ahead = scenario.schedules()
        base = base_setpoint(ahead.x_min[0], ahead.x_max[0])

        def tracked(phase: Phase) -> Phase:
            given = np.array(phase.setpoint, float)
            setpoint = np.where(controlled, np.where(np.isnan(given), base, given) + point.offset, given)
            return Phase(phase.ticks, setpoint, phase.signal, phase.load, phase.measured, manual=phase.manual)

        return scenario.replace(
            problem=self._problem.replace(u_price=None, x_price=None, x_min=None, x_max=None),
            phases=[tracked(phase) for phase in scenario.phases],
            rest=point.parked,
            commissioning=replace(scenario.commissioning, ticks=scenario.commissioning.settle),
        )

    def _controlled(self, loops: Design) -> Array:
        """(p,) 1 for an output that has a loop, else 0."""
        return np.isin(np.arange(self._problem.outputs), loops.gains.pairing).astype(float)

    def _point_ranges(self, design: EconomicDesign) -> dict[str, _Range]:
        scenario, problem, point = self._scenario, self._problem, design.point
        controlled, spare = self._controlled(design.loops), design.loops.gains.pairing < 0
        ahead = scenario.schedules()
        foresight = scenario.preview * scenario.commissioning.settle * problem.dt
        limits_move = _changes(ahead.x_min) or _changes(ahead.x_max)
        boost = BOOST_RANGE * (self._high - self._low) * controlled * _changes(ahead.u_price) * scenario.preview
        parked = [np.where(spare, limit, point.parked) for limit in (problem.u_min, problem.u_max)]
        return {
            "offset": _Range(point.offset, self._low * controlled, self._high * controlled),
            "parked": _Range(point.parked, *parked),
            "notice": _Range(*np.array([[point.notice], [0], [foresight * limits_move]])),
            "boost": _Range(point.boost, -boost, boost),
            "boost_lead": _Range(*np.array([[point.boost_lead], [0], [foresight * boost.any()]])),
        }

    def _search(
        self,
        start: EconomicDesign,
        design: Callable[[dict[str, Array]], EconomicDesign],
        ranges: dict[str, _Range],
        tries: int,
    ) -> EconomicDesign:
        ends = np.cumsum([len(each.start) for each in ranges.values()])

        def at(theta: Array) -> EconomicDesign:
            return design(dict(zip(ranges, np.split(theta, ends[:-1]), strict=True)))

        first, low, high = map(np.concatenate, zip(*ranges.values(), strict=True))
        found = compass_search(
            lambda theta: self._trial.cost(at(theta).candidate(self._problem)), first, low, high, tries
        )
        return self.cheapest([start, *map(at, found)])


def _gain_ranges(loops: Design, reach: float) -> dict[str, _Range]:
    """The logarithms of the factors on kp and on ti."""
    free = np.where(loops.gains.pairing >= 0, reach, 0.0)
    return dict.fromkeys(("gain", "reset"), _Range(0 * free, -free, free))


def _scaled(gains: Gains, gain: Array, reset: Array) -> Gains:
    return gains.replace(kp=gains.kp * np.exp(gain), ti=gains.ti * np.exp(reset))


def _changes(schedule: Array) -> bool:
    return bool((schedule != schedule[0]).any())


def _offset_bounds(scenario: Scenario) -> tuple[Array, Array]:
    """(p,) twice: around a setpoint, across a band, or from beyond a single limit to the far end of the log."""
    problem, program, ahead = scenario.problem, scenario.program(), scenario.schedules()
    with Rig(scenario, TUNING_SEED) as rig:
        logged = np.array([np.nanmin(rig.log.x, axis=0), np.nanmax(rig.log.x, axis=0)])
    x_min, x_max = held(ahead.x_min, len(program)), held(ahead.x_max, len(program))
    width = (x_max - x_min).min(axis=0)
    near = np.outer([-OFFSET_RANGE, OFFSET_RANGE], problem.x_scale)
    tracked = np.isfinite(program.setpoint).any(axis=0)
    seen = logged - base_setpoint(x_min.max(axis=0), x_max.min(axis=0))
    inward = np.array([np.minimum(near[0], seen[0]), np.maximum(near[1], seen[1])])
    cases = [tracked, np.isfinite(width), np.isfinite([x_min, x_max]).any(axis=(0, 1))]
    low, high = np.select(cases, [near, np.array([np.zeros_like(width), width]), inward], logged)
    return low, high
