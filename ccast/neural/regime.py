"""A neural regime as a torch module, in scaled units and with time in ticks. See `dynamics` for the equations."""

from typing import TYPE_CHECKING, Any

import torch
import torchdiffeq
from torch import Tensor, nn

from ccast.neural.operating_point import Linearisation
from ccast.regimes.module import checked_inputs, control_system
from ccast.regimes.network import Network
from ccast.regimes.ode import Ode
from ccast.rows import inputs_at

if TYPE_CHECKING:
    import control


class Perceptron(nn.Module):
    """A `dynamics.Network`."""

    skip: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.linear = nn.Parameter(torch.tensor(network.linear))
        self.inner = nn.Parameter(torch.tensor(network.inner))
        self.outer = nn.Parameter(torch.tensor(network.outer))
        self.register_buffer("skip", torch.tensor(network.skip))
        self.register_buffer("low", torch.tensor(network.low))
        self.register_buffer("high", torch.tensor(network.high))

    def network(self) -> Network:
        arrays = self.linear, self.inner, self.outer, self.skip, self.low, self.high
        return Network._make(array.detach().numpy().copy() for array in arrays)

    def forward(self, s: Tensor, v: Tensor, regime: int = 0) -> Tensor:
        """The value (..., outputs) at states s (..., n) and delayed inputs v (..., k)."""
        point = torch.cat([s, v], -1)
        boxed = point.clamp(self.low, self.high)
        linear = nn.functional.linear(point, self.linear[regime, :, :-1], self.linear[regime, :, -1])
        a = nn.functional.linear(boxed, self.inner[:, :-1], self.inner[:, -1])
        root = torch.sqrt(1 + a * a)
        units = torch.where(torch.arange(len(self.inner)) % 2 == 1, root - 1, a / root)
        return linear + boxed @ self.skip.T + units @ self.outer.T


def tick(drift: Perceptron, s: Tensor, v: Tensor, regime: int = 0) -> Tensor:
    """The states (..., n) one tick later, differentiable by the adjoint method.

    Each call of the solver spans one tick, so it never meets a jump in v. That rides along as constant states.
    """
    n = s.shape[-1]

    def slope(_: Tensor, point: Tensor) -> Tensor:
        return nn.functional.pad(drift(point[..., :n], point[..., n:], regime), (0, v.shape[-1]))

    times = torch.tensor([0.0, 1.0], dtype=torch.float64)
    start = torch.cat([s, v], -1)
    path = torchdiffeq.odeint_adjoint(slope, start, times, method="rk4", adjoint_params=tuple(drift.parameters()))
    return path[1, ..., :n]


class NeuralRegime(nn.Module):
    """One operating pattern of a nonlinear machine: ds/dt = `drift`(s, v) and e = `output`(s, v).

    `A`, `B`, `C` and `d` are their linear parts. A model hands out copies, so changing one does not change the model.
    """

    def __init__(self, ode: Ode, regime: int, inputs: int) -> None:
        super().__init__()
        self._ode = ode
        self._inputs = inputs
        own = slice(regime, regime + 1)
        self.drift = Perceptron(ode.drift._replace(linear=ode.drift.linear[own]))
        self.output = Perceptron(ode.output._replace(linear=ode.output.linear[own]))

    @property
    def A(self) -> Tensor:
        """(n, n) per tick."""
        return self.drift.linear[0, :, : len(self.drift.skip)]

    @property
    def B(self) -> Tensor:
        """(n, delayed inputs) per tick."""
        return self.drift.linear[0, :, len(self.drift.skip) : -1]

    @property
    def C(self) -> Tensor:
        """(p, n)."""
        return self.output.linear[0, :, : len(self.drift.skip)]

    @property
    def d(self) -> Tensor:
        """(p,)."""
        return self.output.linear[0, :, -1]

    def forward(self, z: Tensor) -> Tensor:
        """The outputs (..., T, p) under stepwise inputs z (..., T, m + q) in plant units, with no measurements.

        The run starts in the steady state of the inputs' means. Gradients go through the adjoint.
        """
        ode, p = self._present(), len(self.d)
        z = checked_inputs(z, len(ode.scale) - p)
        centre, scale = torch.tensor(ode.centre), torch.tensor(ode.scale)
        longest = int(ode.delay.max())
        past = nn.functional.pad((z - centre[p:]) / scale[p:], (0, 0, longest, 0))
        rest = Linearisation.of(ode, 0, ode.centre[p:]).point
        s = torch.tensor(rest[: len(self.A)]).expand(*z.shape[:-2], -1)
        estimates = []
        for t in range(z.shape[-2]):
            v = past[..., torch.tensor(longest + t - ode.delay), torch.tensor(ode.channel)]
            s = tick(self.drift, s, v)
            estimates.append(self.output(s, v))
        return centre[:p] + scale[:p] * torch.stack(estimates, -2)

    def to_control(self, dt: float = 1.0, *, at: Any = None) -> "control.StateSpace":
        """The regime linearised in the steady state of the inputs `at` (m,), by default their logged means.

        It is a discrete python-control system from changes in u to changes in x, in plant units.
        """
        ode = self._present()
        point = Linearisation.of(ode, 0, inputs_at(at, ode.centre[len(self.d) :], self._inputs))
        return control_system(*point.state_space(ode, self._inputs), dt)

    def _present(self) -> Ode:
        """The ODE with the modules' weights as they are now."""
        return self._ode._replace(drift=self.drift.network(), output=self.output.network())
