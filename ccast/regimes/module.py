"""A regime as a torch module: ds/dt = A s + B v, e = C s + d, in scaled units and with time in ticks.

The channels v are the outputs of the tick before (the paper's s_FB), the inputs and the numeric signal. Each latent
state is a first-order lag of one channel, after a dead time. All regimes share the states and differ in C and d.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torchdiffeq
from torch import Tensor, nn

from ccast.regimes import dynamics
from ccast.regimes.tables import Lags
from ccast.rows import Array, inputs_at

if TYPE_CHECKING:
    import control

SUBSTEPS = 8  # of rk4 per tick; the fastest state then decays to within 1e-4 of the exact value


class Latent(nn.Module):
    """A = −diag(rate), and B with the one entry gain·rate per state."""

    def __init__(self, lags: Lags) -> None:
        super().__init__()
        self.log_rate = nn.Parameter(torch.tensor(np.log(lags.rate)))
        self.gain = nn.Parameter(torch.tensor(lags.gain))
        self.channel, self.delay = torch.tensor(lags.channel), torch.tensor(lags.delay)
        self.centre, self.scale = torch.tensor(lags.centre), torch.tensor(lags.scale)
        self.reads = torch.tensor(lags.reads)

    def forward(self, s: Tensor, v: Tensor) -> Tensor:
        """ds/dt, given each state's own channel after its dead time. Both are (..., n)."""
        return self.log_rate.exp() * (self.gain * v - s)

    def tick(self) -> tuple[Tensor, Tensor]:
        """(decay, drive) of s ← decay·s + drive·v, differentiable in A and B by the adjoint method.

        The equation is linear and v is held for a tick, so every tick of every trajectory is a sum of two solutions:
        from s = 1 with v = 0, and from s = 0 with v = 1. The solver integrates those, and never meets a jump in v.
        """
        start = torch.eye(2, dtype=torch.float64)[:, :1].expand(2, len(self.gain))
        solution = torchdiffeq.odeint_adjoint(
            lambda _, s: self(s, 1 - start),
            start,
            torch.tensor([0.0, 1.0], dtype=torch.float64),
            method="rk4",
            options={"step_size": 1 / SUBSTEPS},
            adjoint_params=tuple(self.parameters()),
        )
        return solution[1, 0], solution[1, 1]

    def lags(self) -> Lags:
        """The exactly discretised copy that the kernels run."""
        parts = (self.channel, self.delay, self.log_rate.exp(), self.gain, self.centre, self.scale, self.reads)
        return Lags.of(*(part.detach().numpy().copy() for part in parts))


class Regime(nn.Module):
    """One operating pattern of the machine. A model hands out copies, so changing one does not change the model."""

    def __init__(self, latent: Latent, weights: Array, inputs: int) -> None:
        super().__init__()
        self.latent, self.inputs = latent, inputs
        self.C = nn.Parameter(torch.tensor(weights[:, :-1]))  # (p, n)
        self.d = nn.Parameter(torch.tensor(weights[:, -1]))  # (p,)

    @property
    def A(self) -> Tensor:
        """(n, n) per tick."""
        return torch.diag(-self.latent.log_rate.exp())

    @property
    def B(self) -> Tensor:
        """(n, channels) per tick. State k reads its channel `latent.delay[k]` ticks late."""
        latent = self.latent
        return nn.functional.one_hot(latent.channel, len(latent.scale)) * (latent.gain * latent.log_rate.exp())[:, None]

    def forward(self, z: Tensor) -> Tensor:
        """The outputs (..., T, p) under stepwise inputs z (..., T, m + q) in plant units, with no measurements.

        The run starts with every channel at its mean. Gradients reach A and B through the adjoint.
        """
        latent, p = self.latent, len(self.d)
        z = checked_inputs(z, len(latent.scale) - p)
        decay, drive = latent.tick()
        past = z.new_zeros(*z.shape[:-2], max(latent.delay.tolist(), default=0) + 1, len(latent.scale))
        s, estimates = past[..., 0, latent.channel], [past[..., 0, :p]]
        for row in ((z - latent.centre[p:]) / latent.scale[p:]).unbind(-2):
            past = torch.cat([torch.cat([estimates[-1], row], -1).unsqueeze(-2), past[..., :-1, :]], -2)
            s = decay * s + drive * past[..., latent.delay, latent.channel]
            estimates.append(s @ self.C.T + self.d)
        return latent.centre[:p] + latent.scale[:p] * torch.stack(estimates[1:], -2)

    def to_control(self, dt: float = 1.0, *, at: Any = None) -> "control.StateSpace":
        """The regime as a discrete python-control system from changes in u to changes in x, in plant units.

        It is the same at every operating point `at` (m,).
        """
        lags = self.latent.lags()
        inputs_at(at, lags.centre[len(self.d) :], self.inputs)
        return control_system(*dynamics.jacobian(lags, self.C.detach().numpy(), self.inputs), dt)


def checked_inputs(z: Any, columns: int) -> Tensor:
    z = torch.as_tensor(z, dtype=torch.float64)
    if z.ndim < 2 or z.shape[-1] != columns:
        raise ValueError(f"z has shape {tuple(z.shape)}; pass (ticks, {columns}): u, then numeric sig")
    return z


def control_system(a: Array, b: Array, c: Array, dt: float) -> "control.StateSpace":
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control; install it with `pip install control`") from None
    if not 0 < dt < np.inf:
        raise ValueError(f"dt is {dt!r}; give the length of a tick, above zero")
    return control.ss(a, b, c, np.zeros((len(c), b.shape[1])), dt)
