"""The hierarchical Bayesian perceptron of Nakada et al., equations (1) to (8), for one output."""

from dataclasses import dataclass

import numpy as np

from ccast.rows import Array


def sigmoid(z: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * z)


@dataclass(frozen=True)
class Gamma:
    """The prior of a precision, with density in proportion to a^(shape − 1) exp(−rate · a)."""

    shape: float
    rate: float


class SigmoidPerceptron:
    """x = V·sigmoid(W·e) + A·direct + noise of precision β, with a prior precision α for each group of weights.

    The last row of `e` (d, n) and of `direct` (r, n) is the constant 1. The weights are one vector [W, V, A].
    The groups are W's weights from each row of e, then V, then each weight of A.
    """

    weight_prior = Gamma(1.0, 0.1)
    noise_prior = Gamma(0.5, 1e-8)

    def __init__(self, e: Array, direct: Array, x: Array, hidden: int) -> None:
        self.e, self.direct, self.x, self.hidden = np.ascontiguousarray(e), np.ascontiguousarray(direct), x, hidden
        d = len(e)
        self.group = np.concatenate([np.tile(np.arange(d), hidden), np.full(hidden, d), d + 1 + np.arange(len(direct))])
        self.sizes = np.bincount(self.group)

    def split(self, w: Array) -> tuple[Array, Array, Array]:
        """W (..., h, d), V (..., h) and A (..., r) from weight vectors (..., k)."""
        inner = self.hidden * len(self.e)
        first = w[..., :inner].reshape(*w.shape[:-1], self.hidden, len(self.e))
        return first, w[..., inner : inner + self.hidden], w[..., inner + self.hidden :]

    def output(self, w: Array) -> Array:
        first, second, direct = self.split(w)
        return second @ sigmoid(first @ self.e) + direct @ self.direct

    def jacobian(self, w: Array) -> Array:
        """(k, n) d output / d w."""
        first, second, _ = self.split(w)
        units = sigmoid(first @ self.e)
        inner = (second[:, None] * units * (1 - units))[:, None] * self.e
        return np.vstack([inner.reshape(-1, len(self.x)), units, self.direct])

    def energy(self, w: Array, alpha: Array, beta: float) -> tuple[float, Array]:
        """β E_D + Σ α E_W, the negative log posterior of the weights, and its gradient."""
        first, second, direct = self.split(w)
        units = sigmoid(first @ self.e)
        error = second @ units + direct @ self.direct - self.x
        inner = second[:, None] * ((units - units * units) * error @ self.e.T)
        decay = alpha[self.group] * w
        gradient = beta * np.concatenate([inner.ravel(), units @ error, self.direct @ error]) + decay
        return (beta * error @ error + decay @ w) / 2, gradient

    def squares(self, w: Array) -> tuple[Array, float]:
        """2 E_W for each group, and 2 E_D."""
        error = self.output(w) - self.x
        return np.bincount(self.group, w * w).astype(np.float64), float(error @ error)

    def hessian(self, gram: Array, alpha: Array, beta: float) -> Array:
        """The energy's Gauss-Newton Hessian, from the Jacobian's Gram matrix."""
        return beta * gram * (1 + 1e-12 * np.eye(len(gram))) + np.diag(alpha[self.group])
