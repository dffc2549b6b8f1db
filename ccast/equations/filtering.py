"""The extended Kalman filter around a plant with equations, and the forecast that repeats its prediction step.

Its state is the plant's n states, a load on each of the k channels, and then each output's disturbance. The first two
are in plant units and the last in output scales. Readings go through `filtering.observing`, with its gate and jumps.
"""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccast.equations.noise import EquationNoise, visible_variances
from ccast.equations.plant import EquationPlant, Slopes, side_by_side
from ccast.equations.solver import differentiate
from ccast.filtering.disturbance import LEVEL
from ccast.filtering.least_squares import NOISE_FLOOR, NOISE_MEMORY, next_noise
from ccast.identification.linear import JUMP_THRESHOLD
from ccast.neural.filtering import INPUT_LIKENESS, START_ITERATIONS
from ccast.regimes import observing
from ccast.regimes.assembly import MIN_LEVEL_GAIN, lags_of
from ccast.regimes.tables import OUTPUT
from ccast.rows import Array, Codes

STEP_INTERVAL = 16  # ticks of coasting between checks of the solver's step

_NO_LAGS = lags_of([], 1, np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class Fitted:
    """What a filter runs on. It does not change between identifications."""

    plant: EquationPlant
    noise: EquationNoise
    centre: Array  # (p,) of the outputs
    scale: Array  # (p,)
    hold: Codes  # (p,) the ticks for which each sensor holds a reading
    visited: Array  # (·, n + k) points spread over the log, among which a run's start is looked for


class Matrices(NamedTuple):
    """The filter's model. The plant's rows and columns of `transition` and `observation` change on each tick."""

    transition: Array  # (N, N)
    process: Array  # (N, N)
    observation: Array  # (p, N)
    white: Array  # (p,)
    level: Codes  # (p,) the state that is each output's lasting offset
    load_step: Array  # (N, N) the covariance that a step of one input scale in the loads adds
    restart: Array  # (N, N) the covariance as a run begins

    @classmethod
    def of(cls, fitted: Fitted) -> "Matrices":
        """Each level gets the least noise that it has in a linear regime, which is what removes an offset."""
        plant, noise, n = fitted.plant, fitted.noise, fitted.plant.states
        width = len(plant.scale)
        systems = [own.at_least(LEVEL, MIN_LEVEL_GAIN**2 * own.white).system(None) for own in noise.disturbances]
        sizes = np.array([len(each.observation) for each in systems])
        loads = np.zeros(width + sizes.sum())
        loads[n:width] = plant.scale[n:] ** 2
        start = np.diag(np.append(plant.scale[:n] ** 2, noise.shakes[n:]))
        return cls(
            transition=block_diag(np.eye(width), *(each.transition for each in systems)),
            process=block_diag(np.diag(noise.shakes), *(each.process for each in systems)),
            observation=np.pad(block_diag(*(each.observation for each in systems)), ((0, 0), (width, 0))),
            white=np.array([each.white for each in systems]),
            level=width + sizes.cumsum() - sizes,
            load_step=np.diag(loads),
            restart=block_diag(start, *(each.stationary for each in systems)),
        )

    def visible_loads(self, transition: Array, observation: Array) -> Array:
        """(N,) the variance of a step in each load that would soon show as much as the noise does."""
        return visible_variances(transition, observation, self.white) * (self.load_step.diagonal() > 0)

    def about(self, transition: Array, observation: Array) -> tuple[Array, Array]:
        """Its own two, given the plant's derivatives (n, n + k) and (p, n + k), the latter in output scales."""
        n, width = transition.shape
        whole, seen = self.transition.copy(), self.observation.copy()
        whole[:n, :width], seen[:, :width] = transition, observation
        return whole, seen


class StatePath(NamedTuple):
    """H ticks ahead, in N lanes."""

    mean: Array  # (H, p, N) in plant units
    states: Array  # (H + 1, n, N)
    v: Array  # (H, k, N) with the loads
    substeps: int


class Filter:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.matrices = fitted, Matrices.of(fitted)
        size = len(self.matrices.process)
        self.mean = np.zeros(size)
        self.mean[: fitted.plant.states] = fitted.visited[-1, : fitted.plant.states]
        self.cov, self.signature = self.matrices.restart.copy(), np.zeros((size, size))
        self.past = np.tile(fitted.visited[-1, fitted.plant.states :], (1 + fitted.plant.delay.max(initial=0), 1))
        self.output = np.zeros(len(fitted.scale), OUTPUT)
        self.output["jump_threshold"] = JUMP_THRESHOLD
        self.size = np.ones(len(fitted.scale))  # of each output's noise now, as a factor on the fitted variances
        self.age = -1  # ticks since the run began; −1 if the next row starts one
        self.regime = 0
        self.substeps = fitted.plant.substeps

    @property
    def point(self) -> tuple[Array, Array]:
        """The state (n, 1), and v (k, 1) with the loads, in the last tick."""
        plant, n = self.fitted.plant, self.fitted.plant.states
        v = self.past[plant.delay, np.arange(len(plant.delay))] + self.mean[n : len(plant.scale)]
        return self.mean[:n, None], v[:, None]

    def take(self, x: Array, z: Array, regime: int, gated: bool, learn: bool) -> Array:
        """Filter a row whose channels are z (k,). Returns the innovations (p,) in output scales, or NaN.

        Only a `gated` reading can be an outlier or a jump, and only with `learn` does the noise's size follow it. If
        the equations fail, the next row starts a run.
        """
        age, self.age, self.regime = self.age + 1, -1, regime
        self.past = np.vstack([z, self.past[:-1]]) if age else np.tile(z, (len(self.past), 1))
        readings = self._new_readings(x, age)
        settled = age >= len(self.past)
        base, observation = self._predict() if settled else self._start(readings)
        errors = self._correct(readings, base, observation, settled and gated, settled and learn)
        self.age = age
        return errors

    def coast(self, z: Array, regime: int) -> Array:
        """Move the mean alone through a tick with no reading. Returns the outputs (p,) in plant units."""
        fitted, plant, width = self.fitted, self.fitted.plant, len(self.fitted.plant.scale)
        self.age, self.regime = self.age + 1, regime
        self.past[1:], self.past[0] = self.past[:-1], z
        theta, (s, v) = plant.theta[regime], self.point
        if self.age % STEP_INTERVAL == 0:
            self.substeps = plant.bounded(plant.substeps_at(regime, s, v))
        after = plant.solver.tick(theta, s, v, self.substeps)
        self.mean = self.matrices.transition @ self.mean
        self.mean[: plant.states] = after[:, 0]
        added = fitted.scale * (self.matrices.observation[:, width:] @ self.mean[width:])
        return plant.solver.reading(theta, after, v)[:, 0] + added

    def _new_readings(self, x: Array, age: int) -> Array:
        """Scaled, with NaN for one that its sensor only holds."""
        output, fitted = self.output, self.fitted
        output["repeats"] = np.where((x == output["last"]) & (age > 0), output["repeats"] + 1, 0)
        output["last"] = x
        return np.where(output["repeats"] % fitted.hold == 0, (x - fitted.centre) / fitted.scale, np.nan)

    def _predict(self) -> tuple[Array, Array]:
        """Returns the readings' linear model, base + observation·mean."""
        plant, matrices, point = self.fitted.plant, self.matrices, self.point
        slopes = plant.slopes(self.regime, *point, self.substeps)
        if not np.isfinite(slopes.transition).all():
            raise plant.solver.failure("forward", *(each[:, 0] for each in point))
        transition, observation = matrices.about(
            slopes.transition[0], slopes.observation[0] / self.fitted.scale[:, None]
        )
        mean = np.append(slopes.after[0], matrices.transition[plant.states :] @ self.mean)
        base = self._base(slopes.estimate[0], observation, mean)
        self.mean = mean
        self.cov = transition @ self.cov @ transition.T + self.size.mean() * matrices.process
        self.signature = observing.SIGNATURE_MEMORY * transition @ self.signature @ transition.T + matrices.load_step
        return base, observation

    def _start(self, readings: Array) -> tuple[Array, Array]:
        """Begin at the visited point that looks most like the readings, and linearise where they lead from there."""
        fitted, plant, n = self.fitted, self.fitted.plant, self.fitted.plant.states
        theta, seen = plant.theta_of(self.regime), ~np.isnan(readings)
        self.mean, self.cov = np.zeros(len(self.mean)), self.matrices.restart.copy()
        self.signature, self.substeps = np.zeros_like(self.signature), plant.substeps
        v = self.point[1]
        estimates = (plant.solver.reading(theta, *np.split(fitted.visited.T, [n])).T - fitted.centre) / fitted.scale
        unlike = (((fitted.visited[:, n:] - v.T) / plant.scale[n:]) ** 2).sum(axis=1)
        distance = ((estimates - readings)[:, seen] ** 2).sum(axis=1) + INPUT_LIKENESS * unlike
        self.mean[:n] = fitted.visited[np.nan_to_num(distance, nan=np.inf).argmin(), :n]
        about = self.mean
        for _ in range(START_ITERATIONS):
            estimate, slopes = differentiate(plant.solver.reading, theta, about[:n, None], v, plant.scale)
            _, observation = self.matrices.about(np.eye(n, len(plant.scale)), slopes[0] / fitted.scale[:, None])
            base, rows = self._base(estimate[0], observation, about), observation[seen]
            variance = rows @ self.cov @ rows.T + np.diag(self.matrices.white[seen])
            errors = (readings - base)[seen] - rows @ self.mean
            about = self.mean + self.cov @ rows.T @ np.linalg.solve(variance, errors)
            about[n:] = 0.0
        return base, observation

    def _base(self, estimate: Array, observation: Array, mean: Array) -> Array:
        fitted, width = self.fitted, len(self.fitted.plant.scale)
        base = (estimate - fitted.centre) / fitted.scale - observation[:, :width] @ mean[:width]
        if not np.isfinite(base).all():
            raise fitted.plant.solver.failure("output", mean[: fitted.plant.states], self.past[0])
        return base

    def _correct(self, readings: Array, base: Array, observation: Array, gated: bool, learn: bool) -> Array:
        errors = np.full(len(readings), np.nan)
        for i, reading in enumerate(readings):
            out = SimpleNamespace(**dict(zip(OUTPUT.names or (), self.output[i].item(), strict=True)))  # read faster
            own = self._output(i, out, base[i], observation[i])
            if np.isnan(reading):
                out.fed_back, out.suspect = observing.estimate(own), 0.0
            else:
                found = observing.observe(own, _NO_LAGS, self.past, reading, gated, False)
                errors[i] = found.error
                if learn and found.used:
                    size = next_noise(self.size[i], found.error**2 / found.variance, NOISE_MEMORY)
                    self.size[i] = max(size, NOISE_FLOOR / self.matrices.white[i])
            self.output[i] = tuple(vars(out).values())
        return errors

    def _output(self, i: int, out: SimpleNamespace, base: float, observation: Array) -> observing.Output:
        """It reads no lags, so it has no weights."""
        size, nothing = len(self.mean), np.empty(0)
        return observing.Output(
            channel=i,
            out=out,
            s=nothing,
            weights=nothing,
            reads=np.empty(0, np.int64),
            weights_cov=np.empty((0, 0)),
            base=base,
            is_curved=False,
            mistiming=0.0,
            observation=observation,
            white=self.size[i] * self.matrices.white[i],
            level=self.matrices.level[i],
            load_variance=0.0,
            mean=self.mean,
            cov=self.cov,
            signature=self.signature,
            sensitivity=np.empty((size, 0)),
            gain=np.empty(size),
            column=np.empty(size),
            regressors=nothing,
            weights_column=nothing,
        )

    def consult_module(self) -> None:
        """Have the module itself confirm the present state, and take the solver's step from its dynamics there."""
        plant, age, self.age = self.fitted.plant, self.age, -1
        plant.solver.check(plant.theta[self.regime], *self.point)
        self.substeps = plant.bounded(plant.substeps_at(self.regime, *self.point))
        self.age = age

    def delayed_inputs(self, z: Array) -> Array:
        """v (H, k, N) under the coming channels z (H, k, N)."""
        delay = self.fitted.plant.delay
        if not delay.any():
            return z
        history = np.concatenate([np.repeat(self.past[::-1, :, None], z.shape[2], axis=2), z])
        return history[len(self.past) + np.arange(len(z))[:, None] - delay, np.arange(len(delay))]

    def project(self, z: Array, regimes: Codes) -> StatePath:
        """The means under each of N plans, whose channels are z (H, k, N). All take the step that the first needs."""
        return project(
            self.fitted, self.matrices, self.mean[:, None], self.delayed_inputs(z), regimes, self.substeps, 1
        )

    def slopes(self, path: StatePath, regimes: Codes) -> Slopes:
        """Along a path of one lane."""
        return self.fitted.plant.slopes(regimes, path.states[:-1, :, 0].T, path.v[:, :, 0].T, path.substeps)

    def variances(self, slopes: Slopes) -> Array:
        """(H, p) of the readings along a path, given the parameters, in output scales."""
        variances, cov = np.empty(slopes.estimate.shape), self.cov
        for h, (moved, seen) in enumerate(zip(slopes.transition, slopes.observation, strict=True)):
            transition, observation = self.matrices.about(moved, seen / self.fitted.scale[:, None])
            cov = transition @ cov @ transition.T + self.size.mean() * self.matrices.process
            variances[h] = (observation @ cov * observation).sum(axis=1)
        return np.maximum(variances, 0) + self.size * self.matrices.white


def project(
    fitted: Fitted, matrices: Matrices, mean: Array, v: Array, regimes: Codes, substeps: int, watched: int
) -> StatePath:
    """From the filter's means (·, N or 1) under v (H, k, N). It is solved again if one of the first
    `watched` lanes meets a faster mode."""
    plant, n, width = fitted.plant, fitted.plant.states, len(fitted.plant.scale)
    horizon, _, lanes = v.shape
    v, s = v + mean[n:width], np.broadcast_to(mean[:n], (n, lanes))
    regime = plant.lane_regimes(regimes, watched)
    while True:
        states = plant.solver.run(plant.thetas(regimes), s, v, substeps)
        points = (side_by_side(each[:, :, :watched]) for each in (states[:-1], v))
        needed = plant.bounded(plant.substeps_at(regime, *points))
        if needed <= substeps:
            break
        substeps = min(needed, 2 * substeps)
    disturbance, ahead = mean[width:], np.empty((horizon, len(mean) - width, mean.shape[1]))
    transition = matrices.transition[width:, width:]
    for h in range(horizon):
        disturbance = ahead[h] = transition @ disturbance
    added = fitted.scale[:, None] * (matrices.observation[:, width:] @ ahead)
    return StatePath(plant.readings(regimes, states[1:], v) + added, states, v, substeps)
