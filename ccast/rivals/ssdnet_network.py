"""SSDNet's network (Lin, Koprinska and Rana, 2021): a Transformer that drives a trend and season state-space model."""

from typing import Any

import torch
from torch import Tensor, nn

from ccast.schema import Keys, same
from ccast.storage import State

REACH = 10
"""The ticks that one pass forecasts."""

_WIDTH, _HEADS, _PERIOD = 32, 2, 20
_KEYS = same("step", "jump", "encoder", "decoder", "read_past", "read_future", "first_state", "innovation", "spread")


class SeasonalTransformer(nn.Module):
    """state[t] = Γ state[t-1] + innovation[t] and x[t] ~ N(trend[t] + season[t], std[t]²), in scaled units.

    Γ keeps the trend and makes any `_PERIOD` values of the season sum to zero. The encoder reads the past, and the
    decoder turns each coming tick's inputs into that tick's innovation and spread.
    """

    step: Tensor  # (p,) a typical change of each output in one tick
    jump: Tensor  # (p,) the largest, which bounds the innovations

    def __init__(self, outputs: int, drives: int, layers: int) -> None:
        super().__init__()
        self.register_buffer("step", torch.ones(outputs))
        self.register_buffer("jump", torch.ones(outputs))
        sizes, style = (_WIDTH, _HEADS, 2 * _WIDTH), dict[str, Any](dropout=0.0, batch_first=True, norm_first=True)
        self.encoder = nn.ModuleList(nn.TransformerEncoderLayer(*sizes, **style) for _ in range(layers))
        self.decoder = nn.ModuleList(nn.TransformerDecoderLayer(*sizes, **style) for _ in range(layers))
        self.read_past, self.read_future = (nn.Linear(2 * (outputs + drives), _WIDTH) for _ in range(2))
        self.first_state, self.innovation = (nn.Linear(_WIDTH, outputs * _PERIOD) for _ in range(2))
        self.spread = nn.Linear(_WIDTH, outputs)
        for head in (self.first_state, self.innovation, self.spread):  # training starts from persistence
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)
        transition = torch.diag(torch.ones(_PERIOD - 1), -1)
        transition[0, 0], transition[1, 0], transition[1, 1:] = 1, 0, -1
        self.transition = transition

    def stored_weights(self) -> State:
        keys = {attribute: key for key, attribute in _KEYS.items()}
        return {_renamed(path, keys): value.numpy() for path, value in self.state_dict().items()}

    def load_weights(self, state: State) -> None:
        self.load_state_dict({_renamed(path, _KEYS): torch.from_numpy(value) for path, value in state.items()})

    def forward(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Means and spreads (N, H, p), from the past x (N, W, p) and the past and coming z (N, W + H, drives)."""
        window, horizon = x.shape[1], z.shape[1] - x.shape[1]
        x = torch.cat([x, x.diff(dim=1, prepend=x[:, :1]) / self.step], dim=2)
        z = torch.cat([z, z.diff(dim=1, prepend=z[:, :1])], dim=2)
        angles = torch.arange(-window, horizon)[:, None] * 0.01 ** torch.linspace(0, 1, _WIDTH // 2)
        position = torch.cat([angles.sin(), angles.cos()], dim=1)  # counted from now, so that any window fits
        past = self.read_past(torch.cat([x, z[:, :window]], dim=2)) + position[:window]
        for layer in self.encoder:
            past = layer(past)
        future = self.read_future(torch.cat([x[:, -1:].expand(-1, horizon, -1), z[:, window:]], dim=2))
        future, causal = future + position[window:], nn.Transformer.generate_square_subsequent_mask(horizon)
        for layer in self.decoder:
            future = layer(future, past, tgt_mask=causal, tgt_is_causal=True)

        state, means = self._bounded(self.first_state(future[:, 0])), []
        for innovation in self._bounded(self.innovation(future)).unbind(1):
            state = state @ self.transition.T + innovation
            means.append(state[..., 0] + state[..., 1])
        walk = self.step * torch.arange(1, horizon + 1).sqrt()[:, None]
        std = walk * (nn.functional.softplus(self.spread(future)) + 1e-3)
        return x[:, -1:, : len(self.step)] + torch.stack(means, dim=1), std

    def _bounded(self, raw: Tensor) -> Tensor:
        """(..., p, period). The season's parts add up in Γ, so each counts for less than the trend's."""
        share = torch.cat([torch.ones(2), torch.full((_PERIOD - 2,), 1 / _PERIOD)])
        values = raw.unflatten(-1, (-1, _PERIOD)) * share * self.step[:, None] / 4
        return values.clamp(-self.jump[:, None], self.jump[:, None])


def loss(mean: Tensor, std: Tensor, target: Tensor, step: Tensor) -> Tensor:
    """The mean absolute error, in typical steps, plus half the negative log-likelihood, where `target` is not NaN."""
    known = ~target.isnan()
    error = mean - target.nan_to_num()
    terms = error.abs() / step + 0.5 * (std.log() + 0.5 * (error / std) ** 2)
    return (terms * known).sum() / known.sum().clamp(min=1)


def _renamed(path: str, names: Keys) -> str:
    """A weight's dotted path with its first part looked up in `names`. The later parts are torch's own."""
    first, dot, rest = path.partition(".")
    return names[first] + dot + rest
