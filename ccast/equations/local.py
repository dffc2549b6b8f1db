"""A regime with equations near one point: its steady state, its linearisation, and how sure that is."""

from dataclasses import dataclass, replace

import numpy as np

from ccast.equations.filtering import Filter, Fitted
from ccast.equations.plant import EquationPlant, Slopes
from ccast.equations.solver import differentiate
from ccast.identification.neural.identify import DRAWS
from ccast.inspection.local import steady_gain, with_outputs
from ccast.neural.operating_point import MIN_RATE
from ccast.planning import LocalModel
from ccast.regimes.assembly import MIN_LEVEL_GAIN
from ccast.regimes.criteria import MAX_STEPS
from ccast.regimes.dynamics import step_response
from ccast.regimes.ode import DRAW_SHARE
from ccast.rows import Array

JUDGED_TICKS = 200  # of a step response, in which an input's effect may stand out


@dataclass(frozen=True)
class Point:
    """One tick's derivatives in the state and the channels, in plant units."""

    plant: EquationPlant
    regime: int
    s: Array  # (n,)
    v: Array  # (k,)

    @classmethod
    def steady(cls, fitted: Fitted, regime: int, v: Array) -> "Point":
        """At rest under v. Of several steady states it finds one near the log."""
        plant, n = fitted.plant, fitted.plant.states
        unlike = (((fitted.visited[:, n:] - v) / plant.scale[n:]) ** 2).sum(axis=1)
        return cls(plant, regime, fitted.visited[unlike.argmin(), :n], v).at_rest()

    def at_rest(self) -> "Point":
        """By Newton's method, in steps of at most one scale. A mode that integrates stays where it is."""
        plant, s = self.plant, self.s
        scale, theta = plant.scale[: plant.states], plant.theta[self.regime]
        last = s
        for _ in range(MAX_STEPS):
            (slope,), (rates,) = differentiate(plant.solver.slope, theta, s[:, None], self.v[:, None], scale)
            if not np.isfinite(rates).all():
                s = (s + last) / 2
                continue
            rates = rates * scale / scale[:, None]
            change = np.linalg.solve(rates.T @ rates + MIN_RATE**2 * np.eye(len(s)), -rates.T @ (slope / scale))
            last, s = s, s + scale * change / max(np.abs(change).max(), 1)
            if np.abs(change).max() < 1e-10:
                break
        return replace(self, s=last)

    def slopes(self) -> Slopes:
        s, v = self.s[:, None], self.v[:, None]
        substeps = self.plant.bounded(self.plant.substeps_at(self.regime, s, v))
        slopes = Slopes._make(each[0] for each in self.plant.slopes(self.regime, s, v, substeps))
        if not all(np.isfinite(each).all() for each in slopes):
            raise self.plant.solver.failure("forward", self.s, self.v)
        return slopes

    def drawn(self, root: Array, count: int) -> list["Point"]:
        """Under draws from the posterior, each kept at DRAW_SHARE of its distance so as to stay first-order."""
        normal = np.random.default_rng(self.regime).standard_normal((count, root.shape[2]))
        plants = [replace(self.plant, theta=self.plant.theta + DRAW_SHARE * root @ each) for each in normal]
        return [replace(self, plant=each) for each in plants]

    def steps(self, ticks: int) -> Array:
        """(ticks + 1, p, m) the responses to a unit step in each input, without the dead times."""
        slopes, n, m = self.slopes(), self.plant.states, self.plant.solver.field.inputs
        (a, b), (c, d) = (np.split(each[:, : n + m], [n], axis=1) for each in slopes[2:])
        return step_response(a, b, c, ticks) + d * (np.arange(ticks + 1) > 0)[:, None, None]

    def gains(self) -> Array:
        """(p, m) steady gains."""
        slopes, n, m = self.slopes(), self.plant.states, self.plant.solver.field.inputs
        (a, b), (c, d) = (np.split(each[:, : n + m], [n], axis=1) for each in slopes[2:])
        return c @ np.linalg.lstsq(np.eye(n) - a, b)[0] + d


def t_ratios(fitted: Fitted, root: Array, regime: int) -> Array:
    """(m,) each input's clearest step response in standard errors, at a few points of the log."""
    plant, ratios = fitted.plant, []
    for row in fitted.visited[:: len(fitted.visited) // 3]:
        point = Point(plant, regime, row[: plant.states], row[plant.states :])
        steps = point.steps(JUDGED_TICKS)
        with np.errstate(all="ignore"):
            errors = [each.steps(JUDGED_TICKS) - steps for each in point.drawn(root, DRAWS)]
            ratio = DRAW_SHARE * np.abs(steps) / np.sqrt(np.mean(np.square(errors), axis=0))
        ratios.append(np.where(np.isnan(ratio), 0, ratio).max(axis=(0, 1)))
    return np.max(ratios, axis=0)


def local_model(running: Filter, root: Array, regime: int, z: Array | None, draws: int, rows: int) -> LocalModel:
    """In the steady state of the channels z, or else where the filter stands. Its state ends with the outputs."""
    fitted, matrices = running.fitted, running.matrices
    plant, scale, (s, v) = fitted.plant, fitted.scale[:, None], running.point
    n, m = plant.states, plant.solver.field.inputs
    point = Point(plant, regime, s[:, 0], v[:, 0]) if z is None else Point.steady(fitted, regime, z)
    nominal = point.slopes()
    transition, observation = matrices.about(nominal.transition, nominal.observation / scale)
    process = matrices.process + MIN_LEVEL_GAIN**4 * np.diag(matrices.visible_loads(transition, observation))
    gain, variance = steady_gain(transition, observation, process, matrices.white)

    def linear(slopes: Slopes) -> LocalModel:
        transition, observation = matrices.about(slopes.transition, slopes.observation / scale)
        drive = np.pad(slopes.transition[:, n : n + m], ((0, len(transition) - n), (0, 0)))
        a, b, c, filter_gain = with_outputs(transition, drive, observation, observation[:, n : n + m], gain)
        noise = fitted.scale * np.sqrt(variance * running.size)
        return LocalModel(a, b, scale * c, np.arange(m), plant.delay[:m].copy(), filter_gain / scale.T, noise, rows)

    def in_full(near: Slopes) -> Slopes:
        return Slopes._make(own + (other - own) / DRAW_SHARE for own, other in zip(nominal, near, strict=True))

    drawn = [linear(in_full(each.slopes())) for each in point.drawn(root, draws)]
    return replace(linear(nominal), draws=tuple(drawn))
