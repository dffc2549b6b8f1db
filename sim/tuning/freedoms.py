"""The parameters of a PID with compensation, in groups that a descent can move. Each is scaled to be of order one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccast.rows import Array
from mpc import Gains, Problem
from mpc.rivals import Compensation, DeadTime, FeedForward, FeedForwardPID
from sim.tuning.pid import Schedule, active_loops
from sim.tuning.trial import Candidate

MAX_MOVE = 5.0  # the most by which one descent moves a parameter
EFFORT = 0.2  # of an input's range: the feed-forward that one unit gives for a channel's whole swing


@dataclass(frozen=True)
class Design:
    """Everything that a `FeedForwardPID` is made from."""

    gains: Gains
    schedule: Schedule
    compensation: Compensation

    def candidate(self, problem: Problem) -> Candidate:
        return partial(FeedForwardPID, problem, self.gains, self.compensation, schedule=self.schedule)

    def with_parts(self, **parts: Any) -> "Design":
        return replace(self, compensation=self.compensation.replace(**parts))

    def with_gains(self, change: Callable[[Gains], Gains]) -> "Design":
        """The same change to the common gains and to each label's."""
        schedule = {label: change(own) for label, own in self.schedule.items()}
        return replace(self, gains=change(self.gains), schedule=schedule)

    def scaled(self, factors: Array) -> "Design":
        """With each loop's kp times its factor (m,)."""
        return self.with_gains(lambda own: own.replace(kp=factors * own.kp))


class Freedom(NamedTuple):
    """`move(design, theta)` changes a design, and leaves it alone at theta = 0."""

    move: Callable[[Design, Array], Design]
    low: Array  # (n,) the least theta; the greatest is MAX_MOVE


def together(*freedoms: Freedom) -> Freedom:
    ends = np.cumsum([len(each.low) for each in freedoms])

    def move(design: Design, theta: Array) -> Design:
        for each, own in zip(freedoms, np.split(theta, ends[:-1]), strict=True):
            design = each.move(design, own)
        return design

    return Freedom(move, np.concatenate([each.low for each in freedoms]))


def loop_gains(start: Design, times: Array) -> Freedom:
    """Each loop's kp, ti, td, tf and weight. times (m,): seconds in which each input takes effect."""
    loops = active_loops(start.gains)
    every = [start.gains, *start.schedule.values()]
    td, tf, weight = (np.max([getattr(own, key) for own in every], axis=0) for key in ("td", "tf", "weight"))
    low = np.vstack([np.full((2, len(times)), -MAX_MOVE), -td / times, -tf / times, -weight])[:, loops]

    def move(design: Design, theta: Array) -> Design:
        changes = np.zeros((len(low), len(times)))
        changes[:, loops] = theta.reshape(low.shape)
        gain, reset, rate, smoothing, share = changes
        return design.with_gains(
            lambda own: own.replace(
                kp=own.kp * np.exp(gain),
                ti=own.ti * np.exp(-reset),
                td=(own.td + rate * times).clip(0),
                tf=(own.tf + smoothing * times).clip(0),
                weight=(own.weight + share).clip(0),
            )
        )

    return Freedom(move, low.ravel())


def label_gains(start: Design) -> Freedom:
    """Each loop's kp under each label."""
    loops = active_loops(start.gains)

    def move(design: Design, theta: Array) -> Design:
        changes = np.zeros((len(design.schedule), len(design.gains.kp)))
        changes[:, loops] = theta.reshape(len(changes), len(loops))
        rows = zip(design.schedule.items(), np.exp(changes), strict=True)
        return replace(design, schedule={label: own.replace(kp=factor * own.kp) for (label, own), factor in rows})

    return Freedom(move, np.full(len(start.schedule) * len(loops), -MAX_MOVE))


def setpoint_lead(start: Design, times: Array) -> Freedom:
    loops = active_loops(start.gains)

    def move(design: Design, theta: Array) -> Design:
        lead = np.array(design.compensation.lead)
        lead[loops] += theta * times[loops]
        return design.with_parts(lead=lead.clip(0))

    return Freedom(move, -(start.compensation.lead / times)[loops])


def feed_sizes(source: str, units: Array) -> Freedom:
    """The gain and the kick of each path. units (channels, m): a fair size for each, or 0 to leave the path out."""
    paths = units != 0

    def move(design: Design, theta: Array) -> Design:
        feed: FeedForward = getattr(design.compensation, source)
        changes = np.zeros((2, *units.shape))
        changes[:, paths] = theta.reshape(2, -1)
        gain, kick = changes * units
        return design.with_parts(**{source: feed.replace(gain=feed.gain + gain, kick=feed.kick + kick)})

    return Freedom(move, np.full(2 * paths.sum(), -MAX_MOVE))


def feed_timing(source: str, units: Array, times: Array) -> Freedom:
    """The lag and the lead of the paths to each input."""
    inputs = units.any(axis=0)

    def move(design: Design, theta: Array) -> Design:
        feed: FeedForward = getattr(design.compensation, source)
        changes = np.zeros((2, len(times)))
        changes[:, inputs] = theta.reshape(2, -1)
        lag, lead = changes
        return design.with_parts(**{source: feed.replace(lag=feed.lag * np.exp(lag), lead=feed.lead + lead * times)})

    return Freedom(move, np.full(2 * inputs.sum(), -MAX_MOVE))


def predictor_model(model: DeadTime) -> Freedom:
    """The gain and the dead time that the Smith predictor assumes."""
    inputs = model.gain != 0

    def move(design: Design, theta: Array) -> Design:
        changes = np.zeros((2, len(inputs)))
        changes[:, inputs] = theta.reshape(2, -1)
        gain, delay = np.exp(changes)
        return design.with_parts(dead_time=DeadTime(model.gain * gain, model.lag, model.delay * delay))

    return Freedom(move, np.full(2 * inputs.sum(), -MAX_MOVE))
