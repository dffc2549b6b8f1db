"""What `rbf` and `bayes` share: a one-step network on the recent past, iterated into paths and batched rollouts."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale, latest, one_hot, pushed
from ccast.rows import Array, Codes, RunRows, whole
from ccast.schema import Keys, pack, restore, same
from ccast.series.drift import Drift
from ccast.series.regressors import EDGES, LagTable, featurise, tabulate
from ccast.storage import State

if TYPE_CHECKING:
    import torch

Step = Callable[[Any], Any]
"""From N readouts (p + d, N), the linear prediction above the embedding, to the next scaled outputs (p, N)."""

MAX_ROWS = 8000  # of a longer log, the end is fitted
MAX_LABELS = 8
NEAR_LAGS = 6  # lags
CHECK_ROWS, LEADS = 1000, 24  # the rows and leads on which the spread is checked


def iterate(xp: Any, tape: Any, kernel: Array, drives: Array, step: Step, bounds: Array) -> Any:
    """Feed N predictions back, in NumPy or torch (`xp`). Returns the scaled outputs (H, p, N).

    The tape (H + W, c, N) holds window rows, newest first, and the predictions are written into its first H rows.
    `kernel` (W, c, R) takes a window to the R readouts, and `drives` (H, R, 1) adds what all N have in common.
    """
    (lags, width, _), horizon, p = kernel.shape, len(drives), bounds.shape[1]
    # The first few readouts reach far back and the others hardly, which saves most of the arithmetic.
    weights, split = kernel.reshape(lags * width, -1).T, min(lags, NEAR_LAGS) * width
    long = 1 + np.flatnonzero(weights[:, split:].any(axis=1)).max(initial=-1)
    if long == len(weights):
        split, long = lags * width, 0
    near, far = xp.asarray(weights[:, :split].copy()), xp.asarray(weights[:long, split:].copy())
    (low, high), rows = xp.asarray(bounds), tape.reshape(-1, tape.shape[2])
    for now, drive in zip(range(horizon * width, 0, -width), xp.asarray(drives), strict=True):
        readouts = near @ rows[now : now + split] + drive
        if long:
            readouts[:long] += far @ rows[now + split : now + lags * width]
        rows[now - width : now - width + p] = step(readouts).clip(low, high)
    return xp.flip(tape[:horizon, :p], (0,))


class NARX(Model):
    """A nonlinear autoregression with inputs. A subclass trains the network, and gives its mean and a random step."""

    _KEYS: ClassVar[Keys] = {
        **same("dimension", "online", "seed", "lags"),
        **same("labels", "sparse", "basis", "linear", "embedding", "range", "x", "v", "cloud", prefix="_"),
        **same("seen", "age", "unbroken", "ticks", "refit_at", "calibration", prefix="_"),
    }

    _linear: Array  # (F, p)
    _embedding: Array  # (F, d)
    _drift: Drift

    def __init__(self, dimension: int | None, online: bool, seed: int) -> None:
        self.dimension = None if dimension is None else whole("dimension", dimension, 1, EDGES[-1])
        self.online, self.seed = bool(online), whole("seed", seed, 0, 2**63)

    @abstractmethod
    def _train(self, table: LagTable, rng: np.random.Generator) -> None:
        """Set the network, `_drift`, and the weights from the features to the readouts, `_linear` and `_embedding`."""

    @abstractmethod
    def _learn(self, features: Array, x: Array) -> None:
        """Adapt to one scaled row."""

    @abstractmethod
    def _mean_step(self, xp: Any) -> Step: ...

    @abstractmethod
    def _deviations(self) -> Array:
        """(p, S) the standard deviation of the noise that each of S sampled paths gets at each tick."""

    def _sample_step(self) -> Step:
        """The step of the sampled paths, before their noise."""
        return self._mean_step(np)

    def paths(self, u: Any = None, sig: Any = None, *, horizon: int | None = None) -> Array:
        """Whole paths (S, H, p) drawn from the predictive distribution, for the arguments of `forecast`."""
        u = self.layout.future_inputs(u, sig, horizon)
        drives = self._drives(self._exogenous(u, *self.layout.future_signal(sig, len(u))))
        return self._x_scale.undo(self._sample(drives).transpose(2, 0, 1))

    def _fit(self, runs: list[RunRows]) -> None:
        self._fit_rows([np.column_stack([run.x, run.u, run.level, run.label]) for run in runs])

    def _fit_rows(self, log: list[Array]) -> None:
        """From runs of rows [x, u, level, label]. A log that is refused leaves the model as it was."""
        log, labels = latest(log, MAX_ROWS), min(len(self.layout.codes), MAX_LABELS) * (len(self.layout.codes) > 1)
        xs = [rows[:, : self.layout.outputs] for rows in log]
        vs = [np.hstack([rows[:, self.layout.outputs : -1], one_hot(rows[:, -1].astype(int), labels)]) for rows in log]
        if not (measured := np.isfinite(np.concatenate(xs)).any(axis=0)).all():
            raise ValueError(f"column {measured.argmin()} of x has no measurement in the last {MAX_ROWS:,} rows")
        x_scale, v_scale = Scale.of(xs), Scale.of(vs)
        xs, vs = [x_scale.apply(x) for x in xs], [v_scale.apply(v) for v in vs]
        table = tabulate(xs, vs, self.layout.inputs, self.dimension)
        self._labels, self._x_scale, self._v_scale = labels, x_scale, v_scale
        self.lags, self._sparse, self._basis = table.dimension, table.sparse, table.basis
        self._range = np.array([bound(np.concatenate(xs), axis=0) for bound in (np.nanmin, np.nanmax)])
        self._train(table, np.random.default_rng(self.seed))

        self._ticks = sum(map(len, log))
        self._calibration = _calibration(self._replay(xs, vs))
        self._refit_at = 2 * self._ticks if self.online and 2 * self._ticks <= MAX_ROWS else 0
        self._log = [list(rows) for rows in log] if self._refit_at else []

    def _replay(self, xs: list[Array], vs: list[Array]) -> Array:
        """Stream the end of the log. Returns the errors (starts, LEADS, p) of forecasts on the way, in deviations."""
        skip, spacing = self._ticks - CHECK_ROWS, max(7, min(self._ticks, CHECK_ROWS) // 80)
        errors = [np.full((LEADS, self.layout.outputs), np.nan)]
        for x, v in zip(xs, vs, strict=True):
            self._forget()
            for t in range(max(skip, 0), len(x)):
                if self._age >= len(self._x) and t % spacing == 0:
                    mean, std = self._predict(self._drives(v[t : t + LEADS]))
                    errors.append(errors[0].copy())
                    errors[-1][: len(mean)] = np.abs(mean - x[t : t + LEADS]) / std
                self._advance(x[t], v[t])
            skip -= len(x)
        return np.array(errors)

    def _restart(self) -> None:
        self._forget()
        if self._log and self._log[-1]:
            self._log.append([])

    def _forget(self) -> None:
        """Until an output is measured, it may be anywhere that it was in the log."""
        reach, columns, _ = self._basis.shape
        p = self.layout.outputs
        self._x, self._v = np.zeros((reach, p)), np.zeros((reach, columns - p))
        self._cloud = np.repeat(self._noise(1, 1), reach, axis=0)  # (W, p, S) the past as each sampled path has it
        self._seen, self._age, self._unbroken = np.zeros(p, bool), 0, 0

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        measured, v = self._x_scale.apply(x), self._exogenous(u, label, level)
        scaled = measured.clip(*self._bounds(3))
        sound = np.where(scaled == measured, scaled, np.nan)  # a wild reading moves the state, and teaches nothing
        self._range = np.array([np.fmin(self._range[0], scaled), np.fmax(self._range[1], scaled)])
        if self.online and self._age >= len(self._x) and self._seen.all() and self._unbroken >= self.lags:
            window = np.hstack([self._x, pushed(self._v, v)])
            self._learn(featurise(window, self._basis), np.where(self._sparse, np.nan, sound))
        self._ticks += 1
        self._advance(scaled, v)
        if self._log:
            self._log[-1].append(np.hstack([self._x_scale.undo(sound), u, level, label]))
            if self._ticks >= self._refit_at:
                log, self._log = [np.array(rows) for rows in self._log], []
                with contextlib.suppress(ValueError):  # such as many short runs; the old fit goes on
                    self._fit_rows(log)

    def _advance(self, x: Array, v: Array) -> None:
        """Push one scaled row. A gap takes the prediction, and in each sampled path a draw."""
        known = np.isfinite(x)
        cloud = np.broadcast_to(x[:, None], self._cloud.shape[1:])
        if not known.all():
            drives = self._drives(v[None])
            cloud = np.where(known[:, None], cloud, self._sample(drives, stream=2 + self._ticks + self._age)[0])
            x = np.where(known, x, self._nominal(drives)[0])
        self._x, self._cloud = pushed(self._x, x), pushed(self._cloud, cloud)
        self._v = pushed(self._v, v, fresh=not self._age)
        first = known & ~self._seen
        if first.any():
            self._x[:, first], self._cloud[:, first] = x[first], cloud[first]
        self._seen, self._age = self._seen | known, self._age + 1
        self._unbroken = self._unbroken + 1 if (known | self._sparse).all() else 0

    def _exogenous(self, u: Array, label: Codes | int, level: Array) -> Array:
        return self._v_scale.apply(np.concatenate([u, level, one_hot(label, self._labels)], axis=-1))

    def _bounds(self, spans: float) -> Array:
        """(2, p) this many spans beyond all that has been measured: a diverging path or a wild reading stops there."""
        return self._range + np.outer([-spans, spans], np.maximum(self._range[1] - self._range[0], 1.0))

    def _kernel(self, columns: slice) -> Array:
        """(lags, columns, p + d) the readouts' weights on those columns of the window, as far back as they reach."""
        basis = self._basis[:, columns]
        return basis[: max(1, basis.any(axis=(1, 2)).sum())] @ np.hstack([self._linear, self._embedding])

    def _drives(self, v: Array) -> Array:
        """(H, p + d, 1) what the scaled inputs and signal v (H, ·), and those before them, add to the readouts."""
        kernel = self._kernel(slice(self.layout.outputs, None))
        rows = np.vstack([v[::-1], self._v])[np.arange(len(v))[::-1, None] + np.arange(len(kernel))]
        return (np.tensordot(rows, kernel, 2) + np.append(self._linear[-1], self._embedding[-1]))[..., None]

    def _iterate(self, past: Array, drives: Array, step: Step) -> Array:
        """(H, p, N) from N pasts (W, p, N) under the same inputs."""
        tape = np.concatenate([np.empty((len(drives), *past.shape[1:])), past])
        return iterate(np, tape, self._kernel(slice(self.layout.outputs)), drives, step, self._path_bounds())

    def _path_bounds(self) -> Array:
        return self._bounds(3 if self.layout.inputs else 0.5)[..., None]  # an input can drive the plant somewhere new

    def _nominal(self, drives: Array) -> Array:
        return self._iterate(self._x[..., None], drives, self._mean_step(np))[..., 0]

    def _noise(self, ticks: int, stream: int) -> Array:
        """(ticks, p, S) seeded normal draws, with exactly zero mean and unit variance at each tick."""
        noise = np.random.default_rng([self.seed, stream]).standard_normal((ticks, *self._deviations().shape))
        noise -= noise.mean(axis=2, keepdims=True)
        return noise / noise.std(axis=2, keepdims=True)

    def _sample(self, drives: Array, stream: int = 0) -> Array:
        step, noise = self._sample_step(), iter(self._deviations() * self._noise(len(drives), stream))
        return self._iterate(self._cloud, drives, lambda readouts: step(readouts) + next(noise))

    def _predict(self, drives: Array) -> tuple[Array, Array]:
        """The paths' mean and spread. With inputs the mean is the noise-free path, which is quick to roll out."""
        paths = self._sample(drives)
        mean = self._nominal(drives) if self.layout.inputs else paths.mean(axis=2)
        return mean, np.sqrt(((paths - mean[..., None]) ** 2).mean(axis=2) + 1e-16)

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        mean, std = self._predict(self._drives(self._exogenous(u, label, level)))
        std *= self._calibration.take(np.arange(len(u)), axis=0, mode="clip") * self._x_scale.spread
        return Forecast(self._x_scale.undo(mean), std, np.zeros(len(u), np.int64))

    def _rollout(self, u: "torch.Tensor", label: Codes, level: Array) -> "torch.Tensor":
        import torch

        (plans, horizon, m), p = u.shape, self.layout.outputs
        if not m:
            return super()._rollout(u, label, level)
        centre, spread = self._v_scale.centre[:m], self._v_scale.spread[:m]
        drives = self._drives(self._exogenous(np.tile(centre, (horizon, 1)), label, level))
        with torch.inference_mode(not (u.requires_grad and torch.is_grad_enabled())):
            tape = torch.zeros((horizon + len(self._x), p + m, plans), dtype=torch.float64)
            tape[horizon:, :p] = torch.asarray(self._x[..., None])
            tape[1 : horizon + 1, p:] = ((u - torch.asarray(centre)) / torch.asarray(spread)).permute(1, 2, 0).flip(0)
            path = iterate(torch, tape, self._kernel(slice(p + m)), drives, self._mean_step(torch), self._path_bounds())
        scale = self._x_scale
        return (path * torch.asarray(scale.spread[:, None]) + torch.asarray(scale.centre[:, None])).permute(2, 0, 1)

    def _state(self) -> State:
        return pack(self, self._KEYS) | {
            "scales": [self._x_scale.state(), self._v_scale.state()],
            "drift": self._drift.state(),
            "log": [np.array(rows) for rows in self._log],
        }

    def _restore(self, state: State) -> None:
        restore(self, state, self._KEYS)
        self._x_scale, self._v_scale = map(Scale.from_state, state["scales"])
        self._drift = Drift.from_state(state["drift"])
        self._log = [list(rows) for rows in state["log"]]


def _calibration(errors: Array) -> Array:
    """(LEADS, p) factors that bring the 90% band to the errors of the replay, pooled over neighbouring leads.

    The paths feed all noise back as if it had moved the plant, which overstates the spread where it is the sensor's.
    The replayed rows were trained on and flatter the model, so the band gets a margin of 15%.
    """
    factors = np.ones(errors.shape[1:])
    for lead, output in np.ndindex(factors.shape):
        near = errors[:, (lead + 1) // 2 : 2 * lead + 1, output]
        if lead and np.isfinite(near).any(axis=1).sum() >= 20:
            measured = np.nanquantile(near, 0.9) / 1.645
            factors[lead, output] = np.clip(1.15 * measured, 0.3, 3.0)
    return factors
