"""The Kalman filter's two steps, on plain arrays. The tick, the forecast and the likelihood all run these.

    predict:  z ← T z            P ← T P Tᵀ + Q
    correct:  z ← z + K ε        P ← P − K F Kᵀ        where F = h P hᵀ + r and K = P hᵀ / F

T is mostly zeros, which are skipped. Readings are taken one at a time, so F is a number.
"""

from ccast.compiled.compiling import part
from ccast.rows import Array


@part
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@part
def multiply(transition: Array, columns: Array, product: Array) -> None:
    """product ← T·columns. It may have room to spare."""
    size, width = columns.shape
    for i in range(size):
        for k in range(width):
            product[i, k] = 0.0
        for j in range(size):
            entry = transition[i, j]
            if entry != 0:
                for k in range(width):
                    product[i, k] += entry * columns[j, k]


@part
def predict_columns(transition: Array, columns: Array, scratch: Array) -> None:
    """columns ← T·columns."""
    multiply(transition, columns, scratch)
    for i in range(columns.shape[0]):
        for k in range(columns.shape[1]):
            columns[i, k] = scratch[i, k]


@part
def predict_mean(transition: Array, mean: Array, first: int, scratch: Array) -> None:
    """mean ← T·mean, in the entries from `first` on."""
    for i in range(first, len(mean)):
        scratch[i] = dot(transition[i], mean)
    for i in range(first, len(mean)):
        mean[i] = scratch[i]


@part
def predict_cov(transition: Array, cov: Array, scratch: Array) -> None:
    """cov ← T·cov·Tᵀ."""
    multiply(transition, cov, scratch)
    for i in range(len(cov)):
        for k in range(i + 1):
            total = 0.0
            for j in range(len(cov)):
                total += scratch[i, j] * transition[k, j]
            cov[i, k] = cov[k, i] = total


@part
def add_scaled(cov: Array, factor: float, noise: Array) -> None:
    """cov ← cov + factor·noise."""
    for i in range(len(cov)):
        for k in range(len(cov)):
            cov[i, k] += factor * noise[i, k]


@part
def variance_along(cov: Array, direction: Array, column: Array) -> float:
    """direction·cov·directionᵀ. It leaves cov·directionᵀ in `column`."""
    variance = 0.0
    for j in range(len(direction)):
        column[j] = dot(cov[j], direction)
        variance += column[j] * direction[j]
    return max(variance, 0.0)


@part
def correct_cov(cov: Array, column: Array, variance: float, gain: Array) -> None:
    """Take a reading whose innovation has this variance, given `column` from `variance_along`. Fills in the gain K."""
    for j in range(len(cov)):
        gain[j] = column[j] / variance
        for k in range(j + 1):
            cov[j, k] = cov[k, j] = cov[j, k] - gain[j] * column[k]


@part
def pass_through(cov: Array, observation: Array, gain: Array, column: Array) -> None:
    """cov ← (I − K h)·cov·(I − K h)ᵀ: what a correction leaves of an error that the filter does not know of."""
    seen = variance_along(cov, observation, column)
    for j in range(len(cov)):
        for k in range(j + 1):
            change = gain[j] * (seen * gain[k] - column[k]) - column[j] * gain[k]
            cov[j, k] = cov[k, j] = cov[j, k] + change
