"""A neural regime near an operating point: its steady state under held inputs, and its linearisation there."""

from dataclasses import dataclass

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.regimes.criteria import MAX_STEPS
from ccast.regimes.network import STAGES, Network, differentiate, new_trace, read_out, step, step_jacobian
from ccast.regimes.ode import Ode
from ccast.rows import Array

LONGEST_STEP = 0.5  # of the box's width
MIN_RATE = 1e-4  # per tick. A slower mode integrates, so it has no steady state to move to


@dataclass(frozen=True)
class Linearisation:
    """In scaled units."""

    point: Array  # (n + k,) the steady state and the delayed inputs
    estimate: Array  # (p,)
    transition: Array  # (n, n + k) d next state / d point
    observation: Array  # (p, n + k)

    @classmethod
    def of(cls, ode: Ode, regime: int, z: Array) -> "Linearisation":
        """Under the inputs and numeric signal z, in plant units. Of several steady states it finds one near the log."""
        n, p = len(ode.drift.skip), len(ode.output.skip)
        v = ((z - ode.centre[p:]) / ode.scale[p:])[ode.channel]
        starts = np.column_stack([ode.visited[:, :n], np.tile(v, (len(ode.visited), 1))])
        moves = np.array([local_step(ode.drift, ode.output, regime, start)[0] - start for start in starts])[:, :n]
        unrest = ((moves / (moves.std(axis=0) + 1e-12)) ** 2).sum(axis=1)
        unlike = ((ode.visited[:, n:] - v) ** 2).sum(axis=1)
        return cls.near(ode.drift, ode.output, regime, starts[np.argmin(unrest + unlike)])

    @classmethod
    def near(cls, drift: Network, output: Network, regime: int, start: Array) -> "Linearisation":
        """By Newton's method from a point, within the logged region."""
        n = len(drift.skip)
        point = start.copy()
        low, high = drift.low[:n], drift.high[:n]
        for _ in range(MAX_STEPS):
            after, _, transition, _ = local_step(drift, output, regime, point)
            slope = transition[:, :n] - np.eye(n)
            change = np.linalg.solve(slope.T @ slope + MIN_RATE**2 * np.eye(n), slope.T @ (point - after)[:n])
            change /= max(np.abs(change / (high - low + 1e-12)).max() / LONGEST_STEP, 1)
            point[:n] = (point[:n] + change).clip(low, high)
            if np.abs(change).max() < 1e-10:
                break
        return cls(point, *local_step(drift, output, regime, point)[1:])

    def state_space(self, ode: Ode, inputs: int) -> tuple[Array, Array, Array]:
        """(F, G, H) of ξ ← F ξ + G u, x = H ξ in plant units. ξ is the state, then each input's line of dead time."""
        n, p = len(self.transition), len(self.estimate)
        delayed_inputs = np.flatnonzero(ode.channel < inputs)
        ends = n + np.cumsum(ode.delay[delayed_inputs] + 1)
        size = int(ends.max(initial=n))
        after = np.zeros((size, size + inputs))  # columns for (ξ, u)
        reading = np.zeros((p, size))
        after[:n, :n] = self.transition[:, :n]
        reading[:, :n] = self.observation[:, :n]
        for delayed_input, end in zip(delayed_inputs, ends, strict=True):
            line = np.arange(end - ode.delay[delayed_input] - 1, end)
            after[line[0], size + ode.channel[delayed_input]] = 1 / ode.scale[p + ode.channel[delayed_input]]
            after[line[1:], line[:-1]] = 1.0
            after[:n] += np.outer(self.transition[:, n + delayed_input], after[line[-1]])
            reading[:, line[-1]] = self.observation[:, n + delayed_input]
        return after[:, :size], after[:, size:], ode.scale[:p, None] * reading

    def gains(self, ode: Ode, inputs: int) -> Array:
        """(p, m) steady gains in plant units."""
        n, p = len(self.transition), len(self.estimate)
        state = np.linalg.lstsq(np.eye(n) - self.transition[:, :n], self.transition[:, n:], rcond=None)[0]
        by_delayed = self.observation[:, :n] @ state + self.observation[:, n:]
        by_input = by_delayed @ np.equal.outer(ode.channel, np.arange(inputs))
        return ode.scale[:p, None] * by_input / ode.scale[p : p + inputs]


@kernel
def local_step(drift: Network, output: Network, regime: int, point: Array) -> tuple[Array, Array, Array, Array]:
    """The point one tick later, the estimate at this one, and the Jacobians of the step and of the estimate."""
    stages, reading = new_trace(drift, STAGES), new_trace(output, 1)
    after = point.copy()
    transition = np.empty(drift.skip.shape)
    step(drift, regime, after, stages)
    step_jacobian(drift, regime, stages, transition)
    read_out(output, regime, point, reading)
    differentiate(output, regime, reading, 0)
    return after, reading.value[0], transition, reading.jacobian[0]
