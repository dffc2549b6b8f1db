"""From particles z (m + n, N) to inputs and outputs on every tick. Each call begins at particle `first`."""

import math

from ccast.compiled.compiling import lean
from ccast.compiled.lanes import LANES, fill, load, store
from ccast.rollouts.rollouts import Single
from ccast.rows import Array
from mpc.planning.records import Records


@lean
def expand(z: Single, first: int, place: Array, inputs: Records, plan: Array, u: Single) -> None:
    """The plans u (H, m + disturbances, ·) in plant units. The disturbances are those of `plan`."""
    horizon, width, count = u.shape
    m = len(inputs)
    for h in range(horizon):
        k = int(place[h])
        share = place[h] - k
        for j in range(width):
            near = ((k + 1) * m + j) * z.shape[1] + first
            far = near + (m * z.shape[1] if share else 0)
            for s in range(0, count, LANES):
                if j < m:
                    value = (1 - share) * load(z, near + s) + share * load(z, far + s)
                    store(u, (h * width + j) * count + s, inputs[j].anchor + inputs[j].span * value)
                else:
                    store(u, (h * width + j) * count + s, plan[h, j])


@lean
def superpose(
    z: Single, first: int, place: Array, gain: Array, predictions: Records, outputs: Records, x: Single
) -> None:
    """The rollouts x (H, p, ·) of a model that is linear in the plan: free + gain·z, in plant units."""
    horizon, p, count = x.shape
    m = len(z) - gain.shape[1]
    for s in range(0, count, LANES):
        for h in range(horizon):
            for i in range(0, p, 2):  # each variable is loaded once for two outputs
                j = min(i + 1, p - 1)
                x_i = fill(predictions[h * p + i].free)
                x_j = fill(predictions[h * p + j].free)
                for a in range((math.ceil(place[h]) + 1) * m):  # later knots have no effect yet
                    value = load(z, (m + a) * z.shape[1] + first + s)
                    x_i = x_i + gain[h * p + i, a] * value
                    x_j = x_j + gain[h * p + j, a] * value
                store(x, (h * p + i) * count + s, outputs[i].origin + outputs[i].scale * x_i)
                store(x, (h * p + j) * count + s, outputs[j].origin + outputs[j].scale * x_j)
