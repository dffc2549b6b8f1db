"""A regime with equations, as the torch module that a model hands out."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ccast.equations.filtering import Fitted
from ccast.equations.local import Point
from ccast.regimes.module import checked_inputs, control_system
from ccast.rows import inputs_at

if TYPE_CHECKING:
    import control


class EquationRegime(nn.Module):
    """Copies of the `equations` with this regime's parameters, and of the `remainder`, which may be None."""

    def __init__(self, fitted: Fitted, regime: int) -> None:
        super().__init__()
        self._fitted, self._regime = copy.deepcopy(fitted), regime
        plant = self._fitted.plant
        plant.solver.field.hold(plant.theta[regime])
        self.equations, self.remainder = plant.solver.field.equations, plant.solver.field.remainder
        self._usual = fitted.visited[:, plant.states :].mean(axis=0)

    def forward(self, z: Tensor) -> Tensor:
        """The outputs (..., T, p) under stepwise inputs z (..., T, m + q) in plant units, with no measurements.

        The run starts in the steady state of the inputs' means. Gradients reach the parameters through the adjoint.
        """
        plant, field = self._fitted.plant, self._fitted.plant.solver.field
        z = checked_inputs(z, len(plant.delay))
        runs, longest = z.reshape(-1, *z.shape[-2:]), int(plant.delay.max(initial=0))
        past = torch.cat([torch.tensor(self._usual).expand(len(runs), longest, -1), runs], 1)
        s = torch.tensor(Point.steady(self._fitted, self._regime, self._usual).s).expand(len(runs), -1)
        trained = [value.flatten() for name, value in field.named_parameters() if name in field.shapes]
        theta, estimates = torch.cat([z.new_zeros(0), *trained]), []
        for t in range(z.shape[-2]):
            v = past[:, torch.tensor(longest + t - plant.delay), torch.arange(len(plant.delay))]
            s = field.tick(theta, s, v, plant.substeps)
            estimates.append(field.reading(s, v))
        return torch.stack(estimates, 1).reshape(*z.shape[:-1], field.outputs)

    def to_control(self, dt: float = 1.0, *, at: Any = None) -> "control.StateSpace":
        """The fitted regime linearised in the steady state of the inputs `at` (m,), by default their logged means.

        It is a discrete python-control system from changes in u to changes in x, in plant units.
        """
        plant = self._fitted.plant
        n, m = plant.states, plant.solver.field.inputs
        slopes = Point.steady(self._fitted, self._regime, inputs_at(at, self._usual, m)).slopes()
        ends = n + np.cumsum(plant.delay[:m] + 1)  # after the state comes each input's line of past values
        size = int(ends.max(initial=n))
        after = np.eye(size, size + m, k=-1)  # with columns for the state and then u
        after[ends - plant.delay[:m] - 1] = np.eye(m, size + m, k=size)
        after[:n] = slopes.transition[:, :n] @ np.eye(n, size + m) + slopes.transition[:, n : n + m] @ after[ends - 1]
        reading = slopes.observation[:, : n + m] @ np.eye(size)[np.r_[:n, ends - 1]]
        return control_system(after[:, :size], after[:, size:], reading, dt)
