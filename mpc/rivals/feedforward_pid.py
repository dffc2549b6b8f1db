"""PID with setpoint lead, feed-forward, decoupling and dead-time compensation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc import signals
from mpc.action import Action
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.rivals.feedforward import FeedForward, FeedForwardFilter
from mpc.rivals.settings import split_ticks, spread
from mpc.rivals.smith import DeadTime, SmithPredictor
from mpc.schedules import Schedules

SOURCES = ("signal", "measured", "setpoint", "decoupling")  # of feed-forward
HEADROOM = 2  # ranges by which a loop's own output may pass the input's limits, to offset the feed-forward


@dataclass(frozen=True, eq=False)
class Compensation:
    """What is added to the loops. Each part may be left out.

    lead (m,): seconds by which each loop reads its setpoint ahead.
    signal, measured, setpoint: feed-forward from these.
    decoupling: feed-forward from the inputs of the last tick, which is known as inverted decoupling.
    dead_time: the model for a Smith predictor.
    """

    lead: Any = 0.0
    signal: FeedForward | None = None
    measured: FeedForward | None = None
    setpoint: FeedForward | None = None
    decoupling: FeedForward | None = None
    dead_time: DeadTime | None = None

    def replace(self, **changes: Any) -> "Compensation":
        return replace(self, **changes)

    @property
    def present(self) -> bool:
        """Whether there is any part."""
        return bool(np.any(self.lead)) or any(getattr(self, name) for name in (*SOURCES, "dead_time"))

    def state(self) -> State:
        """The lead and the parts that are present, as plain data."""
        parts = {name: part.state() for name in (*SOURCES, "dead_time") if (part := getattr(self, name))}
        return {"lead": np.asarray(self.lead, float).tolist()} | parts


class FeedForwardPID:
    """u = PID(x + Smith predictor, setpoint ahead) + feed-forward. It looks as far ahead as `step` is shown.

    Each loop's reset follows its own share of the input really applied, so the sum winds nothing up.
    `gains`, `schedule` and `u0` are as in `PID`.

        FeedForwardPID(problem, Gains(0.5, ti=8.0), Compensation(lead=3.0, measured=FeedForward([[-0.4]])))
    """

    def __init__(
        self,
        problem: Problem,
        gains: Gains,
        compensation: Compensation,
        *,
        schedule: Mapping[Any, Gains] | None = None,
        u0: Any = None,
    ) -> None:
        if problem.stepped:
            raise ValueError("this PID cannot keep inputs on their u_levels; use the thermostat")
        _check_shapes(problem, compensation)
        self.problem = problem
        self._u = signals.starting_input(problem, u0)
        self._limit = signals.Limiter(problem)
        self._pid = _separate_loops(PID(problem, gains, schedule=schedule, u0=u0))
        self._outputs = gains.pairing.clip(0).tolist()
        leads = spread("lead", compensation.lead, (problem.inputs,), least=0)
        self._leads = [split_ticks("lead", lead, problem.dt) for lead in leads.tolist()]
        feeds = {name: feed for name in SOURCES if (feed := getattr(compensation, name))}
        self._filters = {name: FeedForwardFilter(feed, problem.dt) for name, feed in feeds.items()}
        self._reach = max([ahead + 2 for ahead, _ in self._leads] + [each.reach for each in self._filters.values()])
        self._signal = compensation.signal and _SignalRows(compensation.signal)
        self._predictors = {
            j: SmithPredictor(model, j, self._u[j], problem.dt)
            for j in np.flatnonzero(gains.pairing >= 0).tolist()
            if (model := compensation.dead_time)
        }
        self._offsets = [0.0] * problem.inputs  # the feed-forward in the last action

    def step(
        self,
        x: Any,
        setpoint: Any,
        sig: Any = None,
        *,
        applied: Any = None,
        measured: Any = None,
        manual: Any = None,
        **scheduled: Any,
    ) -> Action:
        """The inputs for the coming tick, from the reading x (p,) and values or schedules for the rest."""
        problem, at = self.problem, self._u
        predicted = signals.reading("x", x, problem.outputs)
        targets = signals.schedule("setpoint", setpoint, problem.outputs)[: self._reach].tolist()
        labels = signals.labels(sig)[: self._reach]
        extras = self._bands(scheduled) if scheduled else {}
        manual = None if manual is None else signals.manual(manual, problem)
        known = {"setpoint": targets}
        if applied is not None:
            at = signals.filled(signals.reading("applied", applied, problem.inputs), at)
        known["decoupling"] = [at]
        if self._signal:
            known["signal"] = self._signal.rows(labels)
        if "measured" in self._filters:
            given = [math.nan] * problem.disturbances if measured is None else measured
            known["measured"] = signals.schedule("measured", given, problem.disturbances)[: self._reach].tolist()

        feedback = [u - offset for u, offset in zip(at, self._offsets, strict=True)]
        for j, predictor in self._predictors.items():
            predicted[self._outputs[j]] += predictor.advance(feedback[j])
        led = [_ahead(targets, i, *lead) for i, lead in zip(self._outputs, self._leads, strict=True)]
        self._offsets = [0.0] * problem.inputs
        for name, each in self._filters.items():
            each.add(known[name], self._offsets)
        if manual is not None:
            extras["manual"] = np.clip(
                np.subtract(manual, self._offsets), self._pid.problem.u_min, self._pid.problem.u_max
            )
        readings = [predicted[i] for i in self._outputs]
        loops = self._pid.step(readings, led, labels[:1], applied=feedback, **extras).u.tolist()

        wanted = [u + offset for u, offset in zip(loops, self._offsets, strict=True)]
        self._u = self._limit(wanted, self._u, at)
        if manual is not None:
            self._u = signals.filled(manual, self._u)
        return Action(np.array(self._u), "pid")

    def _bands(self, scheduled: dict[str, Any]) -> dict[str, Array]:
        """The coming tick's limits on each loop's output."""
        ahead = Schedules.of(self.problem, **scheduled)
        return {"x_min": ahead.x_min[0, self._outputs], "x_max": ahead.x_max[0, self._outputs]}


class _SignalRows:
    """The signal as the channels of its feed-forward."""

    def __init__(self, feed: FeedForward) -> None:
        self._channels = len(feed.gain)
        self._missing = [math.nan] * self._channels
        self._other = [0.0] * self._channels
        self._by_label = dict(zip(feed.labels, np.eye(self._channels).tolist(), strict=False))

    def rows(self, signal: list[Any]) -> list[list[float]]:
        if not signal:
            return [self._missing]
        if not self._by_label:
            return signals.schedule("sig", signal, self._channels).tolist()
        return [self._missing if label is None else self._by_label.get(label, self._other) for label in signal]


def _ahead(rows: list[list[float]], i: int, ticks: int, share: float) -> float:
    """Output i's setpoint so many ticks ahead, and a share of one more."""
    last = len(rows) - 1
    value, following = rows[min(ticks, last)][i], rows[min(ticks + 1, last)][i]
    return value if math.isnan(following) else value + share * (following - value)


def _separate_loops(pid: PID) -> PID:
    """The same loops, each with its own copy of its output, so that two on one output can differ in their lead."""
    problem, pairing = pid.problem, pid.gains.pairing
    if any((own.pairing != pairing).any() for own in pid.schedule.values()):
        raise ValueError("the schedule changes the pairing; with feed-forward, give every label the same one")
    outputs = pairing.clip(0)
    room: Array = HEADROOM * problem.u_range
    loops = Problem(
        problem.dt,
        problem.u_min - room,
        problem.u_max + room,
        problem.x_scale[outputs],
        x_min=problem.x_min[outputs],
        x_max=problem.x_max[outputs],
    )
    direct = np.where(pairing < 0, -1, np.arange(problem.inputs))
    schedule = {label: own.replace(pairing=direct) for label, own in pid.schedule.items()}
    return PID(loops, pid.gains.replace(pairing=direct), schedule=schedule, u0=pid.u)


def _check_shapes(problem: Problem, compensation: Compensation) -> None:
    m = problem.inputs
    channels = {"measured": problem.disturbances, "setpoint": problem.outputs, "decoupling": m}
    for name in SOURCES:
        if feed := getattr(compensation, name):
            shape = (channels.get(name, len(feed.gain)), m)
            if feed.gain.shape != shape:
                raise ValueError(f"{name}.gain has shape {feed.gain.shape}; this problem takes {shape}, inputs last")
    if (model := compensation.dead_time) and len(model.gain) != m:
        raise ValueError(f"dead_time.gain has {len(model.gain)} values; give one for each of {m} inputs")
