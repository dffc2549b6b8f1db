"""Train the regimes on their multi-step error: A and B by the adjoint method, C and d by Levenberg-Marquardt."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ccast.identification import regression
from ccast.identification.samples import Samples, scan
from ccast.method.regime import Latent
from ccast.method.tables import Lags, Readouts
from ccast.rows import Array, Codes, Mask

STEPS = 8  # length of a piece
PIECES = 1024
ROUNDS = 4
FOLD = 32  # every fourth stretch of this many rows is held out
MULTI_STEP_WEIGHT = 1.0  # weight of the multi-step error against the one-step fit that it starts from
RATES = (1e-5, 5.0)  # per tick
RATE_STEP, GAIN_STEP = 0.25, 0.02  # Rprop's first steps, in the log of a rate and in a gain
DAMPINGS = (0.0, 1.0, 8.0)  # tried in turn
CAUTION = 1.5  # standard errors by which a trial must beat least squares


class Scan(torch.autograd.Function):
    """`samples.scan` with a gradient, which is the same scan run backwards."""

    @staticmethod
    def forward(context: Any, decay: Tensor, push: Tensor, start: Mask) -> Tensor:
        s = scan(decay.detach().numpy().copy(), np.ascontiguousarray(push.detach().numpy()), start)
        context.parts = decay.detach().numpy().copy(), s, start
        return torch.from_numpy(s)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        decay, s, start = context.parts
        total = scan(decay, gradient.numpy()[::-1].copy(), np.roll(start, -1)[::-1].copy())[::-1].copy()
        return torch.from_numpy(np.einsum("tk,tk,t->k", total[1:], s[:-1], ~start[1:])), torch.from_numpy(total), None


@dataclass(frozen=True)
class Pieces:
    """Short stretches, each simulated freely from the state that the measurements before it leave."""

    samples: Samples
    rows: Codes  # (P, STEPS)
    regime: Codes  # (P, STEPS)
    weight: Array  # (P, STEPS, p)

    @classmethod
    def of(cls, samples: Samples, regime: Codes, usable: Mask) -> "Pieces":
        rows = np.arange(len(regime) - STEPS + 1)[:, None] + np.arange(STEPS)
        rows = rows[(usable & ~samples.start)[rows].all(axis=1) & samples.weight[rows[:, 0]].any(axis=1)]
        share = max(len(rows) / PIECES, 1.0)
        rows = rows[np.arange(0, len(rows) - 0.5, share).astype(np.int64)]
        return cls(samples, rows, regime[rows], samples.weight[rows] * (samples.observer_gain == 0) * share / STEPS)

    def simulate(self, lags: Lags, decay: Tensor, drive: Tensor, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The errors (P, STEPS, p) and states (P, STEPS, n + 1), from the states s (T, n + 1) under measurements.

        A simulation feeds back its estimates instead, so its states differ from s by the lags of its own errors.
        """
        p, steps = self.weight.shape[2], torch.from_numpy(self.rows.T.copy())
        decay, drive = (torch.nn.functional.pad(part, (0, 1)) for part in (decay, drive))
        source = np.r_[np.where((lags.channel < p) & (lags.delay < STEPS), lags.delay * p + lags.channel, -1), -1]
        routing = torch.from_numpy(np.equal.outer(np.arange(STEPS * p), source)) * drive
        readouts = weights[torch.from_numpy(self.regime.T.copy())] if len(weights) > 1 else weights
        errors: list[Tensor] = []
        states = []
        drift = s.new_zeros(len(self.rows), s.shape[1])
        for h, (measured, x) in enumerate(zip(s[steps], torch.from_numpy(self.samples.x)[steps], strict=True)):
            if h:
                drift = decay * drift + torch.cat(errors[::-1], 1) @ routing[: h * p]
            states.append(measured + drift)
            e = (readouts[h] * states[-1][:, None]).sum(2) if len(weights) > 1 else states[-1] @ weights[0].T
            errors.append((e - x).clamp(-1e3, 1e3))
        return torch.stack(errors, 1), torch.stack(states, 1)

    def errors(self, lags: Lags, s: Array, weights: Array) -> Array:
        return self.simulate(lags, *map(torch.from_numpy, (lags.decay, lags.drive, s, weights)))[0].numpy()

    def spread(self, errors: Array) -> Array:
        """(STEPS, p) mean squared error."""
        return (self.weight * errors**2).sum(axis=0) / (self.weight.sum(axis=0) + 1e-12) + 1e-12

    def excess(self, errors: Array, rival: Array) -> float:
        """By how much the relative squared errors exceed the rival's, plus CAUTION standard errors."""
        shares = (self.weight * (errors**2 - rival**2) / self.spread(rival)).sum(axis=(1, 2))
        stretches = np.bincount(np.unique(self.rows[:, 0] // FOLD, return_inverse=True)[1], shares)
        count = len(stretches)
        return float(
            stretches.sum() + CAUTION * np.sqrt((count - 1) * stretches.var() * (count / max(count - 2, 0.5)) ** 2)
        )


class Trial(NamedTuple):
    errors: Array  # on the validation set
    lags: Lags
    refined: bool  # whether Levenberg-Marquardt has moved C and d


def train(samples: Samples, lags: Lags, regime: Codes, count: int) -> tuple[Lags, Readouts]:
    """Start from least squares, and keep what training makes of it only if held-out pieces are forecast better."""
    held_out = np.arange(len(regime)) // FOLD % 4 == 2
    training_set = Pieces.of(samples, regime, ~held_out)
    validation_set = Pieces.of(samples, regime, held_out)
    if not len(lags.rate) or min(len(training_set.rows), len(validation_set.rows)) < FOLD // 2:
        return lags, _least_squares(samples, lags, regime, count)[1]
    known = replace(samples, weight=samples.weight * ~held_out[:, None])
    latent = Latent(lags)
    optimizer = torch.optim.Rprop(
        [{"params": [latent.log_rate], "lr": RATE_STEP}, {"params": [latent.gain], "lr": GAIN_STEP}]
    )
    trials: list[Trial] = []
    for turn in range(ROUNDS):
        now = latent.lags()
        s, start = _least_squares(known, now, regime, count)
        weights = levenberg_marquardt(training_set, now, s, start)
        for refined, candidate in ((False, start.weights), (True, weights)):
            trials.append(Trial(validation_set.errors(now, s, candidate), now, refined))
        if turn < ROUNDS - 1:
            optimizer.zero_grad()
            adjoint_loss(training_set, latent, torch.from_numpy(weights)).backward()
            optimizer.step()
            latent.log_rate.data.clamp_(*np.log(RATES))
    _, lags, refined = min(trials, key=lambda trial: validation_set.excess(trial.errors, trials[0].errors))
    s, readouts = _least_squares(samples, lags, regime, count)
    if refined:
        readouts.weights[:] = levenberg_marquardt(Pieces.of(samples, regime, held_out | True), lags, s, readouts)
    return lags, readouts


def _least_squares(samples: Samples, lags: Lags, regime: Codes, count: int) -> tuple[Array, Readouts]:
    s = samples.states(lags)
    return s, regression.readouts(samples, lags, s, regime, count)


def adjoint_loss(pieces: Pieces, latent: Latent, weights: Tensor) -> Tensor:
    """The mean log squared error over steps and outputs, differentiable in A and B."""
    samples, lags, (decay, drive) = pieces.samples, latent.lags(), latent.tick()
    push = torch.where(torch.from_numpy(samples.start)[:, None], latent.gain, drive)
    s = Scan.apply(decay, push * torch.from_numpy(samples.delayed(lags.channel, lags.delay)), samples.start)
    errors, _ = pieces.simulate(lags, decay, drive, torch.nn.functional.pad(s, (0, 1), value=1.0), weights)
    return ((torch.from_numpy(pieces.weight) * errors**2).sum(0) + 1e-12).log().mean()


def levenberg_marquardt(pieces: Pieces, lags: Lags, s: Array, start: Readouts) -> Array:
    """C and d of every regime (R, p, n + 1), moved from `start` as far as its covariance allows.

    The gradient is exact. The Gauss-Newton matrix leaves out the coupling between outputs and between regimes.
    """
    weights = torch.tensor(start.weights, requires_grad=True)
    decay, drive = torch.from_numpy(lags.decay), torch.from_numpy(lags.drive)
    errors, states = pieces.simulate(lags, decay, drive, torch.from_numpy(s), weights)
    precision = MULTI_STEP_WEIGHT * pieces.weight / pieces.spread(errors.detach().numpy())
    loss = 0.5 * (torch.from_numpy(precision) * errors**2).sum()
    gradient = torch.autograd.grad(loss, weights)[0].numpy()
    gradient = np.take_along_axis(gradient, lags.reads[None], axis=2)
    curvature = _gauss_newton(pieces, lags, start.weights, states.detach().numpy(), precision)
    for damping in DAMPINGS:
        pull = np.linalg.solve(
            np.eye(lags.reads.shape[1]) + (1 + damping) * curvature @ start.cov, -gradient[..., None]
        )
        step = (start.cov @ pull)[..., 0]
        moved = start.weights.copy()
        for weights, change in zip(moved, step, strict=True):
            np.add.at(weights, (np.arange(len(lags.reads))[:, None], lags.reads), change)
        after = pieces.errors(lags, s, moved)
        if 0.5 * ((precision * after**2).sum() + np.vdot(step, pull)) < loss.item():
            return moved
    return start.weights


def _gauss_newton(pieces: Pieces, lags: Lags, weights: Array, states: Array, precision: Array) -> Array:
    """(R, p, k, k) JᵀJ, where J is the states as each output's own feedback passes them on."""
    ahead = np.arange(STEPS)[:, None] - 1 - lags.delay
    impulse = np.where(ahead >= 0, lags.drive * lags.decay ** np.maximum(ahead, 0), 0.0)  # (STEPS, n)
    lag = np.maximum(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)), 0)
    result = np.zeros((len(weights), *lags.reads.shape, lags.reads.shape[1]))
    for r, readout in enumerate(weights):
        inside = pieces.regime == r
        touched = inside.any(axis=1)
        own = states[touched] * inside[touched, :, None]
        for i, (row, columns) in enumerate(zip(readout, lags.reads, strict=True)):
            passing = np.linalg.inv(np.eye(STEPS) - (impulse @ (row[:-1] * (lags.channel == i)))[lag])
            jacobian = ((passing @ own[:, :, columns]) * np.sqrt(precision[touched, :, i, None])).reshape(
                -1, len(columns)
            )
            result[r, i] = jacobian.T @ jacobian
    return result
