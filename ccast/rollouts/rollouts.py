"""The one rollout that optimizers call. It picks the kernel for the workspace's kind of regimes when it is compiled."""

from typing import Any

from numba.extending import overload

from ccast.compiled.lanes import Single, Whole
from ccast.rollouts import linear_rollouts, neural_rollouts

__all__ = ["Single", "Whole", "Workspace", "roll"]

Workspace = linear_rollouts.LinearWorkspace | neural_rollouts.NeuralWorkspace
"""What all plans share over the coming ticks. Each kind has `parameter_variance` (R, p), in plant units."""

_KERNELS: dict[type, Any] = {
    linear_rollouts.LinearWorkspace: linear_rollouts.roll,
    neural_rollouts.NeuralWorkspace: neural_rollouts.roll,
}


def roll(work: Workspace, u: Single, x: Single, regime: Whole) -> None:
    """Fill in x (H, p, N) and regime (H, N) under the plans u (H, m, N), in plant units. LANES divides N."""
    _KERNELS[type(work)](work, u, x, regime)


@overload(roll, jit_options={"_nrt": False})  # type: ignore[typeddict-unknown-key]
def _compiled_roll(work, u, x, regime):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    chosen = _KERNELS[work.instance_class]
    return lambda work, u, x, regime: chosen(work, u, x, regime)
