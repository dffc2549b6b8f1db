"""A plant for each seed: a response that the log allows, plus the log's own disturbance, redrawn for that seed."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ccast.forecaster import Model
from ccast.planning import LocalModel, is_curved
from ccast.rows import Array
from mpc import Problem
from mpc.responses import prevailing_regime
from mpc.robustness.spectra import step_responses
from sim.learned.disturbance import FEWEST_ROWS, Residuals
from sim.learned.logged_pid import logged_gains
from sim.learned.operation import Operation
from sim.learned.responses import LinearResponse, Mismatched, ModelResponse
from sim.logs.fitting import Origin
from sim.logs.responses import CUT_OFF, MAX_HORIZON
from sim.plants.base import Plant
from sim.tuning.trial import TUNING_SEED

DRAWS = 32  # from the posterior. Scored seeds take them from the front, and tuning seeds from the back
DRAWN_OUTPUTS, FEWEST_DRAWS = 128, 8  # a large plant gets fewer, since each draw is a dense matrix
GAIN_FACTOR = 1.25  # with no posterior, each input's gain is multiplied or divided by up to this
DELAY_SHARE = 0.05  # and up to this share of the response time is added to its dead time
MAX_DRIFT = 0.15  # with no rows to replay, of each output's logged standard deviation
UNSETTLED_RESPONSES, UNSETTLED_SHARE = 3, 0.25  # a run's start is left out for the shorter of these


class LearnedPlant:
    def __init__(self, response: Plant, added: Array) -> None:
        """`added` (N, p) is added to the outputs, a row a tick, round and round."""
        self.response, self._added, self._tick = response, added, -1

    def step(self, u: Array, sig: Any) -> Array:
        self._tick += 1
        return self.response.step(u, sig) + self._added[self._tick % len(self._added)]


class LearnedPlants:
    """Called with a seed, it makes that seed's plant. After `settle` ticks at `origin.u_centre` it is at `point`.

    One linear regime is drawn whole from its posterior. Any other model runs as it is, with the gains of a draw.
    """

    def __init__(
        self, model: Model, origin: Origin, operation: Operation | None, problem: Problem, settle: int
    ) -> None:
        self.model, self.origin, self.operation, self._settle = model, origin, operation, settle
        self.logged_gains = None if operation is None else logged_gains(operation, problem)
        self._middle = (origin.x_low + origin.x_high) / 2 if operation is None else np.nanmean(operation.x, axis=0)
        self.steps = self._nominal_steps(problem)  # (settle, p, m) per unit of each input
        self.drawn_steps = self.steps[None][:0]  # (draws, settle, p, m); none without a posterior
        self.local: LocalModel | None = None  # at the operating point
        self._drawn: list[LinearResponse] = []
        self.nominal: LinearResponse | ModelResponse = self._started(self._middle, origin.u_centre, origin.signals[0])
        if hasattr(model, "local_model"):
            self._draw(model, problem)
        replayed = None if operation is None else self._replayed(operation)
        self.replays = replayed is not None
        self.record = replayed or self._stand_in()
        self.point, self._offset = self._operating_point()

    def __call__(self, seed: int) -> LearnedPlant:
        return self.with_response(self._response(seed), seed)

    def with_response(self, response: Plant, seed: int) -> LearnedPlant:
        record = self.record.redrawn(seed) if seed < TUNING_SEED else self.record
        disturbance = record.from_a_calm_moment(np.random.default_rng([seed, 7]), self._settle - 1)
        return LearnedPlant(response, self._offset + disturbance)

    def mismatched(self, gain: Array, delay: Array) -> Callable[[int], LearnedPlant]:
        """Plants like the model, but for a factor on each input's gain and further ticks of dead time, both (m,)."""
        measured = (0, self.origin.disturbances)
        errors = self.origin.u_centre, np.pad(gain, measured, constant_values=1), np.pad(delay, measured)
        return lambda seed: self.with_response(Mismatched(copy.deepcopy(self.nominal), *errors), seed)

    @property
    def most_delay(self) -> int:
        """The ticks of dead time that a seed may add to a model with no posterior."""
        return max(1, round(DELAY_SHARE * self.origin.response))

    def _response(self, seed: int) -> Plant:
        k = seed % DRAWS if seed < TUNING_SEED else -1 - (seed - TUNING_SEED) % DRAWS
        if self._drawn:
            return copy.deepcopy(self._drawn[k % len(self._drawn)])
        rng, m = np.random.default_rng([seed, 8]), self.steps.shape[2]
        gain = GAIN_FACTOR ** rng.uniform(-1, 1, m)
        delay: Any = rng.integers(0, self.most_delay, m, endpoint=True)
        if len(self.drawn_steps):
            gain, delay = self._relative_gain(self.drawn_steps[k % len(self.drawn_steps)]), 0 * delay
        return self.mismatched(gain, delay)(seed).response

    def _relative_gain(self, steps: Array) -> Array:
        """(m,) the factors on the model's step responses that come nearest to these."""
        scaled, nominal = (each / self.origin.x_std[:, None] for each in (steps, self.steps))
        size = np.sum(nominal**2, axis=(0, 1))
        return np.divide(np.sum(scaled * nominal, axis=(0, 1)), size, out=np.ones(len(size)), where=size > 0)

    def _started(self, x: Array, u: Array, sig: Any) -> ModelResponse:
        return ModelResponse(self.model, x, u, sig)

    def _nominal_steps(self, problem: Problem) -> Array:
        origin, m = self.origin, problem.inputs
        rest, sig = self._started(self._middle, origin.u_centre, origin.signals[0]), origin.signals[0]
        held, moves = np.tile(origin.u_centre, (self._settle, 1)), np.diag(origin.u_usual / 4)[:m]
        rises = [rest.ahead(held + move, sig) - rest.ahead(held - move, sig) for move in moves]
        return np.nan_to_num(np.stack(rises, axis=2) / (2 * moves.sum(axis=1)))

    def _draw(self, model: Any, problem: Problem) -> None:
        """In the regime that prevails at the operating point."""
        centre, count = self.origin.u_centre, len(model.summary().regimes)
        regime = prevailing_regime(model.forecast(np.tile(centre, (self._settle, 1)), self.origin.signals[0]))
        draws = int(np.clip(DRAWN_OUTPUTS // problem.outputs, FEWEST_DRAWS, DRAWS))
        local: LocalModel = model.local_model(regime, at=centre, draws=draws)
        self.local = replace(local, draws=())
        steps = np.array([step_responses(each, problem, self._settle) for each in (local, *local.draws)])
        self.steps, self.drawn_steps = steps[0], steps[1:]
        if count == 1 and not is_curved(model) and not model.layout.levels:
            self.nominal = LinearResponse(local, centre)
            self._drawn = [LinearResponse(draw, centre) for draw in local.draws]

    def _unexplained(self, run: Operation) -> Array:
        if isinstance(self.nominal, LinearResponse):
            return self.nominal.unexplained(run)
        first = np.where(np.isnan(run.x[0]), self._middle, run.x[0])
        return run.x - self._started(first, run.u[0], run.sig and run.sig[0]).ahead(run.u, run.sig)

    def _replayed(self, operation: Operation) -> Residuals | None:
        """None if there are too few rows, or if the model's free run leaves the log behind, as an unstable one does."""
        pieces = []
        for run in operation.runs():
            unsettled = min(UNSETTLED_RESPONSES * self.origin.response, int(UNSETTLED_SHARE * len(run)))
            pieces.append(self._unexplained(run)[unsettled:])
        if sum(len(piece) - 1 for piece in pieces) < FEWEST_ROWS:
            return None
        record = Residuals.of(pieces)
        tame = (record.values.std(axis=0) < CUT_OFF * self.origin.x_std).all()
        return record if tame or isinstance(self.nominal, LinearResponse) else None

    def _stand_in(self) -> Residuals:
        """The noise is the model's spread one tick ahead, and the drift what that gains in one response time."""
        memory = max(self.origin.response, 2)
        noise, later = self.model.forecast(horizon=memory).std[[0, -1]]
        drift = np.minimum(np.sqrt(np.maximum(later**2 - noise**2, 0)), MAX_DRIFT * self.origin.x_std)
        return Residuals.drifting(noise, drift, memory, max(MAX_HORIZON, 4 * self._settle))

    def _operating_point(self) -> tuple[Array, Array]:
        """(p,) the outputs at rest, and what must be added to the response to give them."""
        origin = self.origin
        if isinstance(self.nominal, ModelResponse):
            rest = self.nominal.ahead(np.tile(origin.u_centre, (self._settle, 1)), origin.signals[0])[-1]
            return np.nan_to_num(rest).clip(origin.x_low, origin.x_high), np.zeros(len(rest))
        assert self.operation is not None
        run = max(self.operation.runs(), key=len)
        level = np.nanmean(self.nominal.unexplained(run), axis=0)
        point = level + self.nominal.steady_change(origin.u_centre - run.u[0])
        point = np.where(np.isnan(point), self._middle, point)
        return point, point
