"""SSDNet as the C-CAST paper runs it: trained once, offline, and given the coming inputs and signal."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale, lag_table, one_hot, pushed
from ccast.rivals.ssdnet_network import REACH, SeasonalTransformer, loss
from ccast.rows import Array, Codes, RunRows, carry_forward, whole
from ccast.schema import pack, restore, same
from ccast.storage import State

_WINDOWS = (10, 20, 30, 40, 50)
_BATCH, _RATE = 64, 3e-3
_STEPS = 1000  # of Adam, unless `epochs` is given
_MAX_LABELS = 32
_MIN_ROWS = 20


@dataclass(frozen=True)
class _Pieces:
    """The runs end to end, each padded so that no window or target reaches into its neighbour."""

    x: Tensor  # (T, p) gaps carried forward
    z: Tensor  # (T, drives)
    target: Tensor  # (T, p) NaN where not measured

    def forecast(self, network: SeasonalTransformer, starts: Tensor, window: int) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, spread and target from each of the rows `starts` on."""
        rows = starts[:, None] + torch.arange(-window, REACH)
        mean, std = network(self.x[rows[:, :window]], self.z[rows])
        return mean, std, self.target[rows[:, window:]]

    @torch.no_grad()
    def error(self, network: SeasonalTransformer, starts: Tensor, window: int) -> float:
        mean, _, target = self.forecast(network, starts, window)
        return float((((mean - target) / network.step) ** 2).nanmean().nan_to_num())


class SSDNet(Model):
    """A Transformer with `layers` encoder and decoder layers that reads the last `window` rows. `update` never trains.

    Unless `window` is given, it is chosen from 10, 20, ... 50 on held-back training rows. `epochs` defaults to what
    takes about 1,000 steps of Adam, and to no more than the paper's 300. The best epoch is kept.
    """

    def __init__(self, *, window: int | None = None, epochs: int | None = None, layers: int = 3, seed: int = 0) -> None:
        self._given_window = None if window is None else whole("window", window, 2, 1000)
        self._epochs = None if epochs is None else whole("epochs", epochs, 1, 10**9)
        self._layers, self._seed = whole("layers", layers, 1, 32), whole("seed", seed, 0, 2**63 - 1)

    @property
    def window(self) -> int:
        """The number of past rows in use."""
        _ = self.layout
        return len(self._x)

    def _drives(self, u: Array, label: Codes | int, level: Array) -> Array:
        numeric = self._z_scale.apply(np.concatenate([u, level], axis=-1))
        return np.concatenate([numeric, one_hot(label, self._labels)], axis=-1)

    def _new_network(self) -> SeasonalTransformer:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self._seed)
            return SeasonalTransformer(self.layout.outputs, len(self._z_scale.centre) + self._labels, self._layers)

    def _fit(self, runs: list[RunRows]) -> None:
        if (rows := sum(len(run.x) - 1 for run in runs)) < _MIN_ROWS:
            raise ValueError(f"x has {rows} rows that follow another; SSDNet needs at least {_MIN_ROWS}")
        self._x_scale = Scale.of([run.x for run in runs])
        self._z_scale = Scale.of([np.hstack([run.u, run.level]) for run in runs])
        self._labels = min(len(self.layout.codes), _MAX_LABELS)
        xs = [self._x_scale.apply(run.x) for run in runs]
        filled, zs = [carry_forward(x) for x in xs], [self._drives(run.u, run.label, run.level) for run in runs]
        pad = ((self._given_window or _WINDOWS[-1], REACH), (0, 0))
        tables = [[np.pad(table, pad, "edge") for table in part] for part in (filled, zs)]
        tables.append([np.pad(x, pad, constant_values=np.nan) for x in xs])
        pieces = _Pieces(*(torch.from_numpy(np.concatenate(part)).float() for part in tables))
        starts = np.flatnonzero(np.concatenate([np.pad(np.arange(len(x)), pad[0]) for x in xs]))

        self._network = self._new_network()
        steps = np.abs(np.concatenate([np.diff(x, axis=0) for x in filled]))
        self._network.step[:] = torch.from_numpy(np.maximum(np.sqrt(np.mean(steps**2, axis=0)), 1e-4))
        self._network.jump[:] = torch.from_numpy(steps.max(axis=0))
        with torch.enable_grad():
            window = self._train(pieces, torch.from_numpy(starts))
        self._x, self._z = (lag_table(table[-window:], window)[-1] for table in (filled[-1], zs[-1]))
        self._fresh = False

    def _train(self, pieces: _Pieces, starts: Tensor) -> int:
        """Train in place and return the window. For the first third, batches take the candidate windows in turn."""
        network, random = self._network, torch.Generator().manual_seed(self._seed)
        held_back = torch.arange(len(starts)) // min(max(len(starts) // 32, 2), 50) % 8 == 7
        taught, held = starts[~held_back], starts[held_back]
        held = held[:: math.ceil(len(held) / 512)]
        batches = math.ceil(len(taught) / _BATCH)
        total = self._epochs * batches if self._epochs else min(_STEPS, 300 * batches)
        optimizer = torch.optim.Adam(network.parameters(), _RATE, fused=True)
        windows = (self._given_window,) if self._given_window else _WINDOWS
        least, best = math.inf, (network.state_dict(), windows[0])
        for done in range(total):
            if done % batches == 0:
                order = taught[torch.randperm(len(taught), generator=random)].tensor_split(batches)
            if done == total // 3:
                windows = (min(windows, key=lambda window: pieces.error(network, held, window)),)
            window = windows[done % len(windows)]
            optimizer.param_groups[0]["lr"] = _RATE * min((done + 1) / 10, 2 * (1 - done / total), 1)
            optimizer.zero_grad()
            loss(*pieces.forecast(network, order[done % batches], window), network.step).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimizer.step()
            due = (done + 1) % min(batches, 100) == 0 or done + 1 == total
            if due and (error := pieces.error(network, held, window)) < least:
                least, best = error, (copy.deepcopy(network.state_dict()), window)
        weights, window = best
        network.load_state_dict(weights)
        network.requires_grad_(False).zero_grad()
        mean, std, target = pieces.forecast(network, held, window)
        surprise = ((mean - target) / std).abs().flatten(0, 1).nanquantile(0.9, dim=0).nan_to_num(1.645)
        self._widening = (surprise / 1.645).clamp(min=0.1).double().numpy()  # the 90% band holds 90% of held-back rows
        return window

    def _restart(self) -> None:
        self._x, self._z, self._fresh = np.zeros_like(self._x), np.zeros_like(self._z), True

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._x = pushed(self._x, np.where(np.isnan(x), self._x[0], self._x_scale.apply(x)), self._fresh)
        self._z, self._fresh = pushed(self._z, self._drives(u, label, level), self._fresh), False

    def _generate(self, u: Tensor, label: Codes, level: Array) -> tuple[Tensor, Tensor]:
        """Means and spreads (N, H, p) in plant units. Past the network's reach, it goes on from its own forecast."""
        (plans, horizon, inputs), window = u.shape, len(self._x)
        signal = torch.from_numpy(self._drives(np.zeros((horizon, inputs)), label, level)[:, inputs:])
        centre, spread = (torch.from_numpy(part[:inputs]) for part in (self._z_scale.centre, self._z_scale.spread))
        x, z = (torch.from_numpy(past[::-1].astype(np.float32)).expand(plans, -1, -1) for past in (self._x, self._z))
        z = torch.cat([z, torch.cat([(u - centre) / spread, signal.expand(plans, -1, -1)], dim=2).float()], dim=1)
        variance = torch.full_like(x[:, :1], float(self._fresh))
        for t in range(0, horizon, REACH):
            mean, std = self._network(x[:, t:].clamp(-100, 100), z[:, t : t + window + REACH].clamp(-100, 100))
            x, variance = torch.cat([x, mean], dim=1), torch.cat([variance, variance[:, -1:] + std**2], dim=1)
        centre, spread = torch.from_numpy(self._x_scale.centre), torch.from_numpy(self._x_scale.spread)
        return x[:, window:] * spread + centre, variance[:, 1:].sqrt() * spread * torch.from_numpy(self._widening)

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        mean, std = self._generate(torch.from_numpy(u)[None], label, level)
        return Forecast(mean[0].numpy(), std[0].numpy(), np.zeros(len(u), np.int64))

    def _rollout(self, u: Tensor, label: Codes, level: Array) -> Tensor:
        return self._generate(u, label, level)[0]

    def _state(self) -> State:
        scales = {"x_scale": self._x_scale.state(), "z_scale": self._z_scale.state()}
        return pack(self, _KEYS) | scales | {"weights": self._network.stored_weights()}

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._x_scale = Scale.from_state(state["x_scale"])
        self._z_scale = Scale.from_state(state["z_scale"])
        self._network = self._new_network().requires_grad_(False)
        self._network.load_weights(state["weights"])


_KEYS = same("given_window", "epochs", "layers", "seed", "labels", "widening", "x", "z", "fresh", prefix="_")
