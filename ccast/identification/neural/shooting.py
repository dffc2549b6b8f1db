"""Multiple shooting: the log is cut into pieces, and each is simulated freely from an initial state of its own."""

from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel, part
from ccast.regimes.network import STAGES, Network, Trace, differentiate, new_trace, read_out, step, step_jacobian
from ccast.rows import Array, Codes, Mask


class ShootingPieces(NamedTuple):
    """T scaled rows in K pieces."""

    x: Array  # (T, p) finite everywhere
    v: Array  # (T, k) the delayed inputs
    regime: Codes  # (T,)
    begins: Mask  # (T,) whether a row is the first of a piece


class Sensitivities(NamedTuple):
    """Derivatives of the weighted errors, with respect to the P trained weights and to each piece's initial state."""

    weights: Array  # (T·p, P)
    coupling: Array  # (K, n, P) each piece's sum of (d error / d initial state)ᵀ (d error / d weights)
    initial: Array  # (T, p, n)
    transition: Array  # (T, n, n) d state / d state before
    observation: Array  # (T, p, n) d estimate / d state


@kernel
def simulate(drift: Network, output: Network, pieces: ShootingPieces, initial: Array) -> tuple[Array, Array, Array]:
    """From the initial states (K, n): each row's error (T, p), and its state (T, n) before and after."""
    (rows, p), n = pieces.x.shape, initial.shape[1]
    errors = np.empty((rows, p))
    before = np.empty((rows, n))
    after = np.empty((rows, n))
    stages, reading = new_trace(drift, STAGES), new_trace(output, 1)
    point = np.empty(len(drift.low))
    piece = -1
    for t in range(rows):
        piece += pieces.begins[t]
        _load_point(pieces, t, initial[piece], point)
        for i in range(n):
            before[t, i] = point[i]
        step(drift, pieces.regime[t], point, stages)
        read_out(output, pieces.regime[t], point, reading)
        for i in range(n):
            after[t, i] = point[i]
        for i in range(p):
            errors[t, i] = reading.value[0, i] - pieces.x[t, i]
    return errors, before, after


@kernel
def sensitivities(
    drift: Network, output: Network, pieces: ShootingPieces, initial: Array, root_weight: Array
) -> Sensitivities:
    """Forward sensitivity equations for errors that are multiplied by root_weight (T, p).

    The weights are ordered as `Parameters.flat` orders them. The networks' boxes must be open.
    """
    (rows, p), n = pieces.x.shape, initial.shape[1]
    split = _size(drift)
    size = split + _size(output)
    result = Sensitivities(
        np.zeros((rows * p, size)),
        np.zeros((len(initial), n, size)),
        np.zeros((rows, p, n)),
        np.empty((rows, n, n)),
        np.empty((rows, p, n)),
    )
    stages, reading = new_trace(drift, STAGES), new_trace(output, 1)
    point = np.empty(len(drift.low))
    jacobian = np.empty((n, len(point)))
    tangent = np.empty((n, split + n))  # d state / d (the drift's weights, the initial state)
    moved = np.empty((n, split + n))
    unit = np.eye(p)
    piece = -1
    for t in range(rows):
        regime = pieces.regime[t]
        if pieces.begins[t]:
            piece += 1
            tangent[:] = 0.0
            for i in range(n):
                tangent[i, split + i] = 1.0
        _load_point(pieces, t, initial[piece], point)
        step(drift, regime, point, stages)
        step_jacobian(drift, regime, stages, jacobian)
        for i in range(n):
            moved[i] = 0.0
            for j in range(n):
                result.transition[t, i, j] = jacobian[i, j]
                _add(moved[i], jacobian[i, j], tangent[j])
            for stage in range(STAGES):
                _add_weight_derivative(drift, regime, stages, stage, stages.influence[stage, i], 1.0, moved[i])
        tangent, moved = moved, tangent

        read_out(output, regime, point, reading)
        differentiate(output, regime, reading, 0)
        for i in range(p):
            for j in range(n):
                result.observation[t, i, j] = reading.jacobian[0, i, j]
            if root_weight[t, i] == 0:
                continue
            row = result.weights[t * p + i]
            for j in range(n):
                slope = root_weight[t, i] * reading.jacobian[0, i, j]
                _add(row[:split], slope, tangent[j])
                _add(result.initial[t, i], slope, tangent[j, split:])
            _add_weight_derivative(output, regime, reading, 0, unit[i], root_weight[t, i], row[split:])
            for j in range(n):
                _add(result.coupling[piece, j], result.initial[t, i, j], row)
    return result


@kernel
def costates(found: Sensitivities, begins: Mask, pull: Array) -> Array:
    """(T, n) the adjoint state, d loss / d each row's new state, given pull (T, p) = d loss / d estimate."""
    rows, p, n = found.observation.shape
    result = np.zeros((rows, n))
    for t in range(rows - 1, -1, -1):
        for i in range(p):
            _add(result[t], pull[t, i], found.observation[t, i])
        for i in range(0 if begins[t] else n):
            _add(result[t - 1], result[t, i], found.transition[t, i])
    return result


@part
def _size(network: Network) -> int:
    return network.linear.size + network.inner.size + network.outer.size


@part
def _load_point(pieces: ShootingPieces, t: int, initial: Array, point: Array) -> None:
    for i in range(len(initial) if pieces.begins[t] else 0):
        point[i] = initial[i]
    for k in range(pieces.v.shape[1]):
        point[len(initial) + k] = pieces.v[t, k]


@part
def _add(total: Array, factor: float, term: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * term[k]


@part
def _add_weight_derivative(
    network: Network, regime: int, trace: Trace, at: int, mix: Array, factor: float, total: Array
) -> None:
    """Add the derivative of factor · mixᵀ·value with respect to (linear, inner, outer), each flattened."""
    outputs, width = network.skip.shape
    units = len(network.inner)
    inner = network.linear.size
    outer = inner + network.inner.size
    for i in range(outputs):
        share = factor * mix[i]
        first = (regime * outputs + i) * (width + 1)
        for k in range(width):
            total[first + k] += share * trace.point[at, k]
        total[first + width] += share
        for j in range(units):
            total[outer + i * units + j] += share * trace.unit[at, j]
    for j in range(units):
        share = 0.0
        for i in range(outputs):
            share += mix[i] * network.outer[i, j]
        share *= factor * trace.slope[at, j]
        first = inner + j * (width + 1)
        for k in range(width):
            total[first + k] += share * trace.point[at, k]
        total[first + width] += share
