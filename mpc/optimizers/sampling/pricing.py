"""The terms of `mpc.cost` for blocks of particles, in single precision. Each `add_` kernel adds one to `costs`.

z is (m + n, N) as in `Particles`, and x is (H, p, ·) in plant units.
"""

import math

from ccast.compiled.compiling import lean
from ccast.compiled.lanes import LANES, clip, equal, fill, load, store, where
from ccast.rollouts.rollouts import Single, Whole
from ccast.rows import Array
from mpc.planning.records import Records

ROUNDING = 6e-8  # the relative error of a single-precision number


@lean
def price_inputs(z: Single, size: int, variables: Records, centring: Array, costs: Single) -> None:
    """Start the first `size` costs with the terms that need no rollout."""
    for s in range(0, size, LANES):
        store(costs, s, 0)
    add_movement(z, size, variables, costs)
    add_input_prices(z, size, variables, costs)
    add_centring(z, size, variables, centring, costs)


@lean
def price_outputs(x: Single, predictions: Records, outputs: Records, costs: Single) -> None:
    """Add the terms that depend on the rollouts."""
    add_tracking(x, predictions, outputs, costs)
    add_soft_limits(x, predictions, outputs, costs)
    add_output_prices(x, predictions, outputs, costs)


@lean
def add_movement(z: Single, size: int, variables: Records, costs: Single) -> None:
    """`cost.Movement`."""
    m = len(z) - len(variables)
    lanes = z.shape[1]
    for s in range(0, size, LANES):
        cost = load(costs, s)
        for a in range(len(variables)):
            move = load(z, (a + m) * lanes + s) - load(z, a * lanes + s)
            cost = cost + variables[a].move_weight * move * move
        store(costs, s, cost)


@lean
def add_centring(z: Single, size: int, variables: Records, centring: Array, costs: Single) -> None:
    """`Task.centre_along`."""
    m = len(z) - len(variables)
    lanes = z.shape[1]
    for row in centring:
        for s in range(0, size, LANES):
            distance = fill(0)
            for a in range(len(variables)):
                if row[a] != 0:
                    distance = distance + row[a] * (load(z, (a + m) * lanes + s) - variables[a].rest)
            store(costs, s, load(costs, s) + distance * distance)


@lean
def add_tracking(x: Single, predictions: Records, outputs: Records, costs: Single) -> None:
    """`cost.Tracking`."""
    horizon, p, count = x.shape
    for s in range(0, count, LANES):
        cost = load(costs, s)
        for i in range(p):
            origin, inverse = outputs[i].origin, 1 / outputs[i].scale
            for row in range(i, horizon * p, p):
                if not math.isnan(predictions[row].target):
                    error = (load(x, row * count + s) - origin) * inverse - predictions[row].target
                    cost = cost + predictions[row].weight * error * error
        store(costs, s, cost)


@lean
def add_soft_limits(x: Single, predictions: Records, outputs: Records, costs: Single) -> None:
    """`cost.SoftLimits`."""
    horizon, p, count = x.shape
    for i in range(p):
        if not outputs[i].limited:
            continue
        origin, inverse = outputs[i].origin, 1 / outputs[i].scale
        for s in range(0, count, LANES):
            cost = load(costs, s)
            for row in range(i, horizon * p, p):
                value = (load(x, row * count + s) - origin) * inverse
                excess = value - clip(value, predictions[row].floor, predictions[row].ceiling)
                cost = cost + predictions[row].limit_weight * excess * excess
            store(costs, s, cost)


@lean
def add_input_prices(z: Single, size: int, variables: Records, costs: Single) -> None:
    """`cost.Prices` of the inputs, less that of holding them."""
    m = len(z) - len(variables)
    lanes = z.shape[1]
    for a in range(len(variables)):
        if variables[a].price != 0:
            for s in range(0, size, LANES):
                store(costs, s, load(costs, s) + variables[a].price * load(z, (a + m) * lanes + s))


@lean
def add_output_prices(x: Single, predictions: Records, outputs: Records, costs: Single) -> None:
    """`cost.Prices` of the outputs, less that of their origin."""
    horizon, p, count = x.shape
    for i in range(p):
        if not outputs[i].priced:
            continue
        origin, inverse = outputs[i].origin, 1 / outputs[i].scale
        for s in range(0, count, LANES):
            cost = load(costs, s)
            for row in range(i, horizon * p, p):
                cost = cost + predictions[row].price * inverse * (load(x, row * count + s) - origin)
            store(costs, s, cost)


@lean
def add_parameter_variance(
    regime: Whole, variance: Array, predictions: Records, outputs: Records, costs: Single
) -> None:
    """The squared error to be expected on each tick from knowing little of its regime. `variance` is (regimes, p)."""
    horizon, count = regime.shape
    for r in range(len(variance)):
        penalty = 0.0
        for i in range(variance.shape[1]):
            if not math.isnan(predictions[i].target) or outputs[i].limited:
                penalty += variance[r, i] / outputs[i].scale ** 2
        for s in range(0, count, LANES):
            cost = load(costs, s)
            for h in range(horizon):
                charge = penalty * predictions[h * len(outputs)].weight
                cost = where(equal(load(regime, h * count + s), r), cost + charge, cost)
            store(costs, s, cost)


@lean
def rounding_error(predictions: Records, outputs: Records) -> float:
    """How far single precision may put a whole rollout off its setpoints, in x_scale."""
    p = len(outputs)
    worst = 0.0
    for i in range(p):
        for row in range(i, len(predictions), p):
            if not math.isnan(predictions[row].target):
                worst = max(worst, ROUNDING * abs(outputs[i].origin) / outputs[i].scale)
                break
    return worst * math.sqrt(len(predictions) // p)
