"""How a network's gains vary: over the draws from its posterior, and over the logged inputs."""

import numpy as np

from ccast.neural.operating_point import Linearisation
from ccast.regimes.network import Network
from ccast.regimes.ode import Ode, Training
from ccast.rows import Array

QUANTILES = np.linspace(0.05, 0.95, 7)  # of each input, at which the gains are compared


def drawn_points(training: Training, regime: int, point: Linearisation) -> list[Linearisation]:
    """The same operating point under each draw. A regime that was made after the training has the first one's."""
    regime = regime if regime < training.drift_draws.linear.shape[1] else 0
    points = []
    for k in range(len(training.drift_draws.linear)):
        drift, output = (
            Network._make(part[k] for part in net) for net in (training.drift_draws, training.output_draws)
        )
        points.append(Linearisation.near(drift, output, regime, point.point))
    return points


def gain_range(ode: Ode, regime: int, z: Array, logged: Array, inputs: int) -> Array:
    """(2, p, m) the least and the greatest gains, as each input in turn moves over its logged range."""
    gains = []
    for j in range(inputs):
        for value in [z[j], *np.quantile(logged[:, j], QUANTILES)]:
            moved = np.where(np.arange(len(z)) == j, value, z)
            gains.append(Linearisation.of(ode, regime, moved).gains(ode, inputs))
    return np.array([np.min(gains, axis=0), np.max(gains, axis=0)]) if gains else np.empty((2, len(ode.output.skip), 0))
