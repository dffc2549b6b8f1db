"""A task's optimum without its limits, which on most ticks keeps them, and the Cholesky factor of its hessian."""

import math

from ccast.compiled.compiling import lean
from ccast.rows import Array
from mpc.planning.records import Records

LEAST_PIVOT = 1e-14  # of its diagonal entry; rounding must not make a pivot negative


@lean
def unconstrained_optimum(
    hessian: Array,
    gradient: Array,
    variables: Records,
    predictions: Records,
    gain: Array,
    m: int,
    root: Array,
    z: Array,
) -> bool:
    """Put the Cholesky factor in `root` and the optimum without limits in z. Returns whether z keeps the limits."""
    _cholesky(hessian, root)
    _newton_step(root, gradient, z)
    return keeps_limits(z, variables, predictions, gain, m)


@lean
def keeps_limits(z: Array, variables: Records, predictions: Records, gain: Array, m: int) -> bool:
    return _keeps_input_limits(z, variables, m) and _keeps_output_limits(z, predictions, gain)


@lean
def _cholesky(hessian: Array, root: Array) -> None:
    for a in range(len(root)):
        for b in range(a + 1):
            rest = hessian[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(rest, LEAST_PIVOT * hessian[a, a])) if a == b else rest / root[b, b]


@lean
def _newton_step(root: Array, gradient: Array, z: Array) -> None:
    """Solve root·rootᵀ·z = −gradient."""
    for a in range(len(z)):
        z[a] = -gradient[a]
        for b in range(a):
            z[a] -= root[a, b] * z[b]
        z[a] /= root[a, a]
    for a in range(len(z) - 1, -1, -1):
        z[a] /= root[a, a]
        for b in range(a):
            z[b] -= root[a, b] * z[a]


@lean
def _keeps_input_limits(z: Array, variables: Records, m: int) -> bool:
    for a in range(len(z)):
        move = z[a] - (z[a - m] if a >= m else 0)
        if not (variables[a].low <= z[a] <= variables[a].high and abs(move) <= variables[a].move_limit):
            return False
    return True


@lean
def _keeps_output_limits(z: Array, predictions: Records, gain: Array) -> bool:
    for row in range(len(gain)):
        floor, ceiling = predictions[row].floor, predictions[row].ceiling
        if math.isfinite(floor) or math.isfinite(ceiling):
            x = predictions[row].free
            for a in range(len(z)):
                x += gain[row, a] * z[a]
            if not floor <= x <= ceiling:
                return False
    return True
