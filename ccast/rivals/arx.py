"""One linear model on lagged outputs and inputs, updated by recursive least squares."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import BOUND, Scale, lag_table, one_hot, pushed
from ccast.rows import Array, Codes, RunRows, carry_forward, whole
from ccast.schema import pack, restore, same
from ccast.storage import State

if TYPE_CHECKING:
    import torch

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MAX_WEIGHTS = 256  # per output, when the order is chosen from the data
_MAX_OFFSETS = 16  # labels
_RIDGE = 1e-4  # on scaled columns; it pulls toward persistence
_NOISE_MEMORY = 200  # rows
_WILD = 20.0  # standard deviations of an output
_KEYS = {
    "order": "_given_order",
    **same("memory", "weights", "covariance", "noise", "x", "z", "age", prefix="_"),
    **same("still", "patience", "offsets", "wild", "start_up", prefix="_"),
}


class ARX(Model):
    """x[t] = Σ A_k x[t-1-k] + Σ B_k z[t-k] + c + c[label], k < order, where z is u and any numeric signal.

    `order` is chosen by corrected AIC unless given. Each row updates the weights with directional forgetting
    (Kulhavý), which discounts only what that row can replace, over about `memory` rows. Once z has stood still for
    longer than it ever did in training, only c goes on adapting, so that a hold cannot wear the gains away.
    """

    def __init__(self, *, order: int | None = None, memory: float = 2000.0) -> None:
        if not memory >= 2:
            raise ValueError(f"memory is {memory!r}; pass a number of rows, at least 2, or math.inf to forget nothing")
        self._given_order, self._memory = None if order is None else whole("order", order, 1, 400), float(memory)

    @property
    def order(self) -> int:
        """The number of lags in use."""
        _ = self.layout
        return len(self._x)

    def _fit(self, runs: list[RunRows]) -> None:
        drives = [np.hstack([run.u, run.level]) for run in runs]
        self._x_scale, self._z_scale = Scale.of([run.x for run in runs]), Scale.of(drives)
        self._offsets = min(len(self.layout.codes), _MAX_OFFSETS)
        xs, zs = [self._x_scale.apply(run.x) for run in runs], [self._z_scale.apply(z) for z in drives]
        labels, filled = [run.label for run in runs], [carry_forward(x) for x in xs]
        order = self._given_order or self._choose_order(xs, filled, zs, labels)
        self._solve(*self._table(xs, filled, zs, labels, order, order))
        for _ in range(3 * any(np.isnan(x).any() for x in xs)):  # as in the stream, forecasts stand in for gaps
            filled = [self._fill(*parts, order) for parts in zip(xs, zs, labels, strict=True)]
            self._solve(*self._table(xs, filled, zs, labels, order, order))
        self._start_up = np.zeros_like(self._weights)
        if len(runs) > 1:
            every = copy.copy(self)
            every._solve(*self._table(xs, filled, zs, labels, order, 1))
            self._start_up = every._weights - self._weights
        self._x, self._z = lag_table(filled[-1][-order:], order)[-1], lag_table(zs[-1][-order:], order)[-1]
        moves = [np.flatnonzero(np.r_[True, np.diff(z, axis=0).any(axis=1), True]) for z in zs]
        self._patience = max(4 * order, 100, *(int(np.diff(at).max()) for at in moves))
        self._age, self._still, self._wild = len(xs[-1]), 0, np.zeros(self.layout.outputs, bool)

    def _in_force(self) -> Array:
        """The weights. While a run is too young to fill the lags, they shift to fit how the training runs began."""
        return self._weights if self._age >= len(self._x) else self._weights + self._start_up

    def _regressors(self, x: Array, z: Array, label: Codes | int) -> Array:
        """[x lags, z lags, label, 1] from histories (..., order, columns)."""
        lead = x.shape[:-2]
        flat = [part.reshape(*lead, part.shape[-2] * part.shape[-1]) for part in (x, z)]
        return np.concatenate([*flat, one_hot(label, self._offsets), np.ones((*lead, 1))], axis=-1)

    def _table(
        self, xs: list[Array], filled: list[Array], zs: list[Array], labels: list[Codes], order: int, skip: int
    ) -> tuple[Array, Array]:
        """Regressors and the changes of x that they should explain, without the first `skip` rows of each run."""
        tables = [
            self._regressors(lag_table(x, order, 1), lag_table(z, order), label)[skip:]
            for x, z, label in zip(filled, zs, labels, strict=True)
        ]
        table = np.concatenate(tables)
        return table, np.concatenate([x[skip:] for x in xs]) - table[:, : self.layout.outputs]

    def _choose_order(self, xs: list[Array], filled: list[Array], zs: list[Array], labels: list[Codes]) -> int:
        width, longest = xs[0].shape[1] + zs[0].shape[1], max(map(len, xs))
        rows = sum(np.isfinite(x).sum(axis=0) for x in xs).min()  # type: ignore[union-attr]
        orders = [n for n in _ORDERS if n * width <= min(rows / 5, _MAX_WEIGHTS) and n <= longest / 4] or [1]
        scores = [self._solve(*self._table(xs, filled, zs, labels, order, orders[-1])) for order in orders]
        return orders[int(np.argmin(scores))]

    def _solve(self, table: Array, change: Array) -> float:
        """Least squares on the rows where each output was measured. Returns the corrected AIC."""
        outputs, size = change.shape[1], table.shape[1]
        self._weights, self._covariance = np.eye(outputs, size), np.empty((outputs, size, size))
        residuals, variance, score = np.zeros(change.shape), np.ones(outputs), 0.0
        for i, known in enumerate(np.isfinite(change).T):
            part, rows = table[known], int(known.sum())
            inverse = np.linalg.inv(part.T @ part + _RIDGE * np.eye(size))
            weights = inverse @ (part.T @ change[known, i])
            residuals[known, i] = change[known, i] - part @ weights
            self._weights[i] += weights
            self._covariance[i] = (inverse + inverse.T) / 2
            if rows > size + 1:
                squares = residuals[:, i] @ residuals[:, i] + 1e-12 * rows
                variance[i] = squares / (rows - size)
                score += rows * (np.log(squares / rows) + 2 * size / (rows - size - 1))
        norms = np.maximum(np.linalg.norm(residuals, axis=0), 1e-150)
        self._noise = (residuals / norms).T @ (residuals / norms) * np.sqrt(np.outer(variance, variance))
        np.fill_diagonal(self._noise, variance)
        return score

    def _fill(self, x: Array, z: Array, label: Codes, order: int) -> Array:
        filled, lags = carry_forward(x), np.arange(order)
        low, high = filled.min(axis=0) - 1, filled.max(axis=0) + 1
        for t in np.flatnonzero(np.isnan(x[1:]).any(axis=1)) + 1:
            row = self._regressors(filled[np.maximum(t - 1 - lags, 0)], z[np.maximum(t - lags, 0)], label[t])
            filled[t] = np.where(np.isnan(x[t]), (self._weights @ row).clip(low, high), x[t])
        return filled

    def _restart(self) -> None:
        self._x, self._z, self._age, self._still = np.zeros_like(self._x), np.zeros_like(self._z), 0, 0
        self._wild = np.zeros_like(self._wild)

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        x, z = self._x_scale.apply(x), self._z_scale.apply(np.concatenate([u, level]))
        self._still = self._still + 1 if len(z) and (z == self._z[0]).all() else 0
        self._z = pushed(self._z, z, fresh=not self._age)
        row = self._regressors(self._x, self._z, label)
        expected = (self._in_force() @ row).clip(-BOUND, BOUND)
        wild = (np.abs(x - expected) > _WILD) & bool(self._age)
        known = ~np.isnan(x) & ~(wild & ~self._wild)  # a wild reading counts only if the one before was wild too
        self._wild = wild
        if self._age >= len(self._x):
            self._learn(row, np.where(known, x - expected, 0.0), known)
        self._x = pushed(self._x, np.where(known, x, expected), fresh=not self._age)
        self._age += 1

    def _learn(self, row: Array, error: Array, known: Array) -> None:
        direction = self._covariance @ row
        doubt = np.maximum(direction @ row, 1e-12)
        surprise = error / np.sqrt(1 + doubt)
        kept = np.sqrt(1 - known / _NOISE_MEMORY)
        self._noise = self._noise * np.outer(kept, kept) + np.outer(surprise, surprise) / _NOISE_MEMORY
        if self._still > self._patience:
            self._weights[:, -1] += error / _NOISE_MEMORY
            return
        self._weights += direction * (error / (1 + doubt))[:, None]
        forgetting = min(len(row) / self._memory, 0.5)  # a row covers one of len(row) directions
        gained = known * (1 - (1 + 1 / doubt) * forgetting)  # negative where forgetting outweighs the new row
        self._covariance -= direction[:, :, None] * direction[:, None] * (gained / (1 + gained * doubt))[:, None, None]

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        (order, outputs), horizon, weights = self._x.shape, len(u), self._in_force()
        drives = np.vstack([self._z[::-1], self._z_scale.apply(np.hstack([u, level]))])
        push = self._regressors(np.zeros((horizon, order, outputs)), lag_table(drives, order)[order:], label)
        push = push @ weights.T
        # Rows run backward in time. Column 0 is the forecast; the others are the response to each output's noise.
        paths = np.zeros((horizon + order, outputs, 1 + outputs))
        paths[horizon:, :, 0] = self._x
        feedback = weights[:, : order * outputs]
        for t in range(horizon - 1, -1, -1):
            step = feedback @ paths[t + 1 : t + 1 + order].reshape(-1, 1 + outputs)
            step[:, 0] += push[horizon - 1 - t]
            if t == horizon - 1:
                step[:, 1:] = np.eye(outputs)
            paths[t] = step.clip(-BOUND, BOUND)
        paths = paths[horizon - 1 :: -1]
        variance = ((paths[:, :, 1:] @ self._noise) * paths[:, :, 1:]).sum(axis=2).cumsum(axis=0) + (not self._age)
        std = np.sqrt(np.maximum(variance, 1e-12)) * self._x_scale.spread
        return Forecast(self._x_scale.undo(paths[:, :, 0]), std, np.zeros(horizon, np.int64))

    def _rollout(self, u: "torch.Tensor", label: Codes, level: Array) -> "torch.Tensor":
        """The model is linear: one forecast, plus the impulse response times each plan's distance from that plan."""
        import torch

        (order, outputs), (plans, horizon, inputs), weights = self._x.shape, u.shape, self._in_force()
        feedback = weights[:, : order * outputs]
        direct = weights[:, order * outputs : order * outputs + self._z.size].reshape(outputs, *self._z.shape)
        impulse = np.zeros((horizon + order, outputs, inputs))  # backward in time, then zeros
        for k in range(horizon):
            t = horizon - 1 - k
            step = feedback @ impulse[t + 1 : t + 1 + order].reshape(order * outputs, inputs)
            impulse[t] = (step + (direct[:, k, :inputs] if k < order else 0)).clip(-BOUND, BOUND)
        impulse *= self._x_scale.spread[:, None] / self._z_scale.spread[:inputs]
        ticks = np.arange(horizon)
        response = impulse[np.minimum(horizon - 1 - ticks + ticks[:, None], horizon)]  # (input tick, output tick, p, m)
        matrix = torch.from_numpy(response.transpose(0, 3, 1, 2).reshape(horizon * inputs, horizon * outputs))
        held = np.tile(self.layout.last_u, (horizon, 1))
        moves = (u - torch.from_numpy(held)).reshape(plans, horizon * inputs) @ matrix
        return torch.from_numpy(self._forecast(held, label, level).mean) + moves.reshape(plans, horizon, outputs)

    def _state(self) -> State:
        return pack(self, _KEYS) | {"x_scale": self._x_scale.state(), "z_scale": self._z_scale.state()}

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._x_scale = Scale.from_state(state["x_scale"])
        self._z_scale = Scale.from_state(state["z_scale"])
