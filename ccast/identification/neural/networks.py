"""The networks under training: how they start and grow, their prior, and the box beyond which they are linear."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccast.regimes.network import Network
from ccast.rows import Array

# The prior's standard deviations. All but INNER_SPREAD are shares of the usual size of the network's value.
INNER_SPREAD = 1.5
VALUE_SPREAD = 0.5
REGIME_SPREAD = 0.3  # of a regime's linear part about the regimes' mean
ALIGNED_SLOPE = 2.0  # of a new unit that looks along one axis, as a valve's curve or a dead zone does
FIRST_DAMPING = 1e3
MARGIN = 0.1  # of the logged range, by which the box reaches beyond it


class Parameters(NamedTuple):
    drift: Network
    output: Network

    def flat(self) -> Array:
        """(P,) the trained weights."""
        return np.concatenate([part.ravel() for net in self for part in (net.linear, net.inner, net.outer)])

    def with_flat(self, flat: Array) -> "Parameters":
        networks = []
        for net in self:
            linear, inner, outer, flat = np.split(flat, np.cumsum([net.linear.size, net.inner.size, net.outer.size]))
            shaped = linear.reshape(net.linear.shape), inner.reshape(net.inner.shape), outer.reshape(net.outer.shape)
            networks.append(Network(*shaped, net.skip, net.low, net.high))
        return Parameters(*networks)


class WeightPrior(NamedTuple):
    mean: Array  # (P,)
    precision: Array  # (P, P)


@dataclass(frozen=True)
class Solution:
    parameters: Parameters  # with open boxes
    start: Parameters  # the prior's mean, in which N and G are zero
    speed: Array  # (n,) each state's usual |ds/dt|
    states: Array  # (T, n) before each row
    damping: float = FIRST_DAMPING

    @classmethod
    def linear(cls, drift: Array, output: Array, speed: Array, states: Array, regimes: int) -> "Solution":
        """From [A B c] and [C D d], with no hidden units."""
        start = Parameters(_linear_network(drift, regimes), _linear_network(output, regimes))
        return cls(start, start, speed, states)

    @classmethod
    def resumed(cls, confined: Parameters, states: Array, speed: Array) -> "Solution":
        """To train further what `confined` returned."""
        parameters = Parameters(*map(_opened, confined))
        start = Parameters(
            *(
                new._replace(linear=old.linear, outer=0 * old.outer)
                for new, old in zip(parameters, confined, strict=True)
            )
        )
        return cls(parameters, start, speed, states)

    @property
    def units(self) -> int:
        return sum(len(network.inner) for network in self.parameters)

    def widened(self, drift_units: int, output_units: int, rng: np.random.Generator) -> "Solution":
        """With more hidden units. They have no effect yet."""
        parameters, start = [], []
        for trained, first, units in zip(self.parameters, self.start, (drift_units, output_units), strict=True):
            width = len(trained.low)
            slopes = rng.standard_normal((units, width)) / np.sqrt(width)
            aligned = min(units // 4 * 2, 2 * width)  # pairs that look along one axis each, delayed inputs first
            slopes[:aligned] = ALIGNED_SLOPE * np.eye(width)[::-1][np.arange(aligned) // 2]
            inner = np.column_stack([slopes, rng.standard_normal(units)])
            parameters.append(_with_units(trained, inner))
            start.append(_with_units(first, inner))
        return replace(self, parameters=Parameters(*parameters), start=Parameters(*start))

    def prior(self) -> WeightPrior:
        blocks = []
        for net, size in zip(self.start, (self.speed, np.ones(len(self.start.output.skip))), strict=True):
            regimes, _, columns = net.linear.shape
            mean = np.full((regimes, regimes), 1 / regimes)
            across = mean / (regimes * VALUE_SPREAD**2) + (np.eye(regimes) - mean) / REGIME_SPREAD**2
            blocks.append(np.kron(across, np.diag(np.repeat(size**-2.0, columns))))
            blocks.append(np.eye(net.inner.size) / INNER_SPREAD**2)
            blocks.append(np.diag(np.repeat((VALUE_SPREAD * size) ** -2.0, len(net.inner))))
        return WeightPrior(self.start.flat(), block_diag(*blocks))


def confined(parameters: Parameters, points: Array) -> Parameters:
    """The same functions in the region of the logged points (T, n + k). Beyond it they go on at their mean slope."""
    low, high = points.min(axis=0), points.max(axis=0)
    margin = MARGIN * (high - low)
    networks = []
    for net in parameters:
        a = points @ net.inner[:, :-1].T + net.inner[:, -1]
        unit_slope = np.where(np.arange(len(net.inner)) % 2, a / np.sqrt(1 + a**2), (1 + a**2) ** -1.5)
        slope = (net.outer * unit_slope.mean(axis=0)) @ net.inner[:, :-1]
        linear = net.linear + np.pad(slope, ((0, 0), (0, 1)))
        networks.append(Network(linear, net.inner.copy(), net.outer.copy(), -slope, low - margin, high + margin))
    return Parameters(*networks)


def _opened(net: Network) -> Network:
    linear = net.linear + np.pad(net.skip, ((0, 0), (0, 1)))
    far = np.full(len(net.low), np.inf)
    return Network(linear, net.inner, net.outer, 0 * net.skip, -far, far)


def _linear_network(linear: Array, regimes: int) -> Network:
    outputs, columns = linear.shape
    far = np.full(columns - 1, np.inf)
    none = np.zeros((0, columns)), np.zeros((outputs, 0)), np.zeros((outputs, columns - 1))
    return Network(np.repeat(linear[None], regimes, axis=0), *none, -far, far)


def _with_units(net: Network, inner: Array) -> Network:
    return net._replace(inner=np.vstack([net.inner, inner]), outer=np.pad(net.outer, ((0, 0), (0, len(inner)))))
