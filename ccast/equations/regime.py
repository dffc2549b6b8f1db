"""The one definition of a regime with equations, in torch. Values are in plant units, and time is in ticks.

    ds/dt = dt · equations(s, u) + remainder(s, v)        e = equations.output(s, u)

v is the inputs u and then the numeric signal, after their dead times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torchdiffeq
from torch import Tensor, nn

from ccast.equations.checking import called, start_of
from ccast.rows import Array


class Region(NamedTuple):
    """Where the log has been, over the n states and then the k channels of v."""

    low: Array  # (n + k,)
    high: Array  # (n + k,)
    speed: Array  # (n,) the size of the flows into and out of each state, in a tick


class Remainder(nn.Module):
    """What the equations leave out of ds/dt: a linear part, and a network if it has units.

    Its arguments are clipped to the logged region, so beyond that only the equations extrapolate.
    """

    centre: Tensor
    reach: Tensor
    speed: Tensor

    def __init__(self, region: Region, units: int) -> None:
        super().__init__()
        self.region, self.units = region, units
        n, width = len(region.speed), len(region.low)
        half = (region.high - region.low) / 2
        self.register_buffer("centre", torch.tensor(region.low + half))
        self.register_buffer("reach", torch.tensor(np.where(half > 0, half, np.inf)))
        self.register_buffer("speed", torch.tensor(region.speed))
        self.bias = nn.Parameter(torch.zeros(n, dtype=torch.float64))
        self.linear = nn.Parameter(torch.zeros(width, n, dtype=torch.float64))
        self.outer = nn.Parameter(torch.zeros(units, n, dtype=torch.float64))
        self.inner = nn.Parameter(torch.tensor(np.random.default_rng(0).standard_normal((width + 1, units))))

    def forward(self, s: Tensor, v: Tensor) -> Tensor:
        point = ((torch.cat([s, v], 1) - self.centre) / self.reach).clamp(-1, 1)
        value = point @ self.linear + self.bias
        if self.units:
            value = value + torch.tanh(point @ self.inner[:-1] + self.inner[-1]) @ self.outer
        return self.speed * value


class Field(nn.Module):
    """Its calls take batches, s (N, n) and v (N, k). θ is all its trained values in a row, the equations' first."""

    def __init__(
        self, equations: nn.Module, dt: float, outputs: int, inputs: int, remainder: Remainder | None = None
    ) -> None:
        super().__init__()
        self.equations, self.remainder = equations, remainder
        self.dt, self.outputs, self.inputs = dt, outputs, inputs
        self.start = start_of(equations)
        self.shapes = {name: value.shape for name, value in self.named_parameters() if value.requires_grad}
        self._trained = [value for value in self.parameters() if value.requires_grad]
        self.constants = sum(value.numel() for value in equations.parameters() if value.requires_grad)

    def slope(self, s: Tensor, v: Tensor) -> Tensor:
        return self.dt * self._rate(s, v)

    def _rate(self, s: Tensor, v: Tensor) -> Tensor:
        """In the equations' own unit of time."""
        known = called(self.equations, "forward", s, v[:, : self.inputs], len(self.start))
        return known if self.remainder is None else known + self.remainder(s, v) / self.dt

    def reading(self, s: Tensor, v: Tensor) -> Tensor:
        return called(self.equations, "output", s, v[:, : self.inputs], self.outputs)

    def step(self, s: Tensor, v: Tensor, h: Tensor) -> Tensor:
        """The states h ticks later, by one step of the classical Runge-Kutta method."""
        h = self.dt * h
        k1 = self._rate(s, v)
        k2 = self._rate(s + h / 2 * k1, v)
        k3 = self._rate(s + h / 2 * k2, v)
        k4 = self._rate(s + h * k3, v)
        return s + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def tick(self, theta: Tensor, s: Tensor, v: Tensor, substeps: int) -> Tensor:
        """The states one tick later, differentiable in θ by the adjoint method.

        The solver never meets a jump in v. It keeps the state after each step, since a fast one cannot be run backward.
        """
        times = torch.linspace(0, 1, substeps + 1, dtype=torch.float64)
        path = torchdiffeq.odeint_adjoint(
            lambda _, state: self.under(theta, self.slope, state, v), s, times, method="rk4", adjoint_params=(theta,)
        )
        return path[-1]

    def theta(self) -> Array:
        """(P,) the values that it holds."""
        return np.concatenate([np.empty(0), *(value.detach().numpy().ravel() for value in self._trained)])

    def hold(self, theta: Array) -> None:
        first = 0
        for value in self._trained:
            held = value.detach().numpy()
            held[...] = theta[first : first + held.size].reshape(held.shape)
            first += held.size

    def evaluate(self, theta: Array, name: str, *arguments: Array) -> Array:
        """`under` for arrays. Having no gradient spares most of its time."""
        before = self.theta()
        self.hold(theta)
        try:
            with torch.inference_mode():
                value = getattr(self, name)(*(torch.from_numpy(np.array(each)) for each in arguments))
                return np.array(value.numpy(), float)
        finally:
            self.hold(before)

    def under(self, theta: Tensor, call: Callable[..., Any], *arguments: Tensor) -> Any:
        """Make one of its calls with θ in place of the values that it holds."""
        return torch.func.functional_call(self, self._named(theta), (call, *arguments))

    def forward(self, call: Callable[..., Any], *arguments: Tensor) -> Any:
        """`functional_call` reaches no other method."""
        return call(*arguments)

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        parts = theta.split([shape.numel() for shape in self.shapes.values()])
        return {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=False)}
