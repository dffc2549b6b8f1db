"""Kernels that turn a linearised model and the terms of `mpc.cost` into a `Task`'s quadratic program, and back."""

import math

from ccast.compiled.compiling import lean
from ccast.rows import Array, Codes
from mpc.planning.binding import ON_LIMIT, PER_INPUT, Marks, mark_inputs, mark_outputs
from mpc.planning.records import Mask, Records
from mpc.supervision.tolerances import INPUT_RESOLUTION

DIAGONAL_GUARD = 1e-12  # relative; rounding must not leave the hessian indefinite


@lean
def pose(
    plan: Array,
    mean: Array,
    jacobian: Array,
    setpoint: Array,
    margin: Array,
    held: Mask,
    centring: Array,
    knots: Codes,
    place: Array,
    inputs: Records,
    outputs: Records,
    variables: Records,
    predictions: Records,
    gain: Array,
    hessian: Array,
    gradient: Array,
    guess: Array,
) -> bool:
    """Fill a task's arrays from a linearisation about its plan. Returns whether every forecast was finite."""
    condense(mean, jacobian, plan, held, knots, place, inputs, outputs, predictions, gain)
    bound_variables(plan, held, knots, inputs, variables, guess)
    set_targets(setpoint, outputs, predictions)
    set_soft_limits(margin, outputs, predictions)
    hessian[:] = 0.0
    gradient[:] = 0.0
    add_tracking(predictions, gain, hessian, gradient)
    add_movement(variables, len(inputs), hessian)
    add_prices(variables, outputs, predictions, gain, gradient)
    add_centring(centring, variables, hessian, gradient)
    return _all_finite(predictions, hessian, gradient)


@lean
def condense(
    mean: Array,
    jacobian: Array,
    plan: Array,
    held: Mask,
    knots: Codes,
    place: Array,
    inputs: Records,
    outputs: Records,
    predictions: Records,
    gain: Array,
) -> None:
    """From x = mean + jacobian·(u − plan) in plant units, to x = free + gain·z."""
    horizon, p = mean.shape
    m = len(inputs)
    width = plan.shape[1]
    gain[:] = 0.0
    for i in range(p):
        outputs[i].origin = mean[0, i]
    for h in range(horizon):
        for i in range(p):
            row = h * p + i
            inverse = 1 / outputs[i].scale
            free = mean[h, i] - outputs[i].origin
            for j in range(m):
                anchor = inputs[j].anchor
                unit = 0.0 if held[j] else inputs[j].span * inverse
                for k in range(int(place[h]) + 1):
                    total = 0.0  # the slope from the ticks between knots k and k + 1
                    later = 0.0  # the part of it that belongs to knot k + 1
                    for then in range(knots[k], min(knots[k + 1], h + 1) if k + 1 < len(knots) else h + 1):
                        slope = jacobian[row, then * width + j]
                        free += slope * (anchor - plan[then, j])
                        total += slope
                        later += slope * (place[then] - k)
                    gain[row, k * m + j] += (total - later) * unit
                    if k + 1 < len(knots):
                        gain[row, (k + 1) * m + j] += later * unit
            predictions[row].free = free * inverse


@lean
def bound_variables(plan: Array, held: Mask, knots: Codes, inputs: Records, variables: Records, guess: Array) -> None:
    """Set each variable's bounds, and put the plan in `guess`, brought within them and the move limits."""
    m = len(inputs)
    for j in range(m):
        anchor, span = inputs[j].anchor, inputs[j].span
        low = 0.0 if held[j] else (inputs[j].u_min - anchor) / span
        high = 0.0 if held[j] else (inputs[j].u_max - anchor) / span
        z = 0.0
        for k in range(len(knots)):
            variable = variables[k * m + j]
            variable.low, variable.high = low, high
            variable.rest = (inputs[j].rest - anchor) / span
            wanted = (plan[knots[k], j] - anchor) / span
            z = min(max(wanted, z - variable.move_limit, low), z + variable.move_limit, high)
            guess[k * m + j] = z


@lean
def set_targets(setpoint: Array, outputs: Records, predictions: Records) -> None:
    """The setpoint schedule's last row holds."""
    p = len(outputs)
    for h in range(len(predictions) // p):
        for i in range(p):
            wanted = setpoint[min(h, len(setpoint) - 1), i]
            predictions[h * p + i].target = (wanted - outputs[i].origin) / outputs[i].scale


@lean
def set_soft_limits(margin: Array, outputs: Records, predictions: Records) -> None:
    """Each tick's limits are moved inward by the margin, until at most they meet."""
    horizon, p = margin.shape
    for i in range(p):
        output = outputs[i]
        for h in range(horizon):
            row = predictions[h * p + i]
            inset = min(margin[h, i], (row.x_max - row.x_min) / 2)
            row.floor = (row.x_min + inset - output.origin) / output.scale
            row.ceiling = max((row.x_max - inset - output.origin) / output.scale, row.floor)


@lean
def add_tracking(predictions: Records, gain: Array, hessian: Array, gradient: Array) -> None:
    """`cost.Tracking`: Σ weight · (free + gain·z − target)². The hessian must be symmetric beforehand."""
    n = len(gradient)
    for row in range(len(gain)):
        if math.isnan(predictions[row].target):
            continue
        slopes = gain[row]
        error = predictions[row].free - predictions[row].target
        for a in range(n):
            slope = predictions[row].weight * slopes[a]
            if slope != 0:
                gradient[a] += slope * error
                lower = hessian[a]
                for b in range(a + 1):
                    lower[b] += slope * slopes[b]
    for a in range(n):
        for b in range(a):
            hessian[b, a] = hessian[a, b]
        hessian[a, a] *= 1 + DIAGONAL_GUARD


@lean
def add_movement(variables: Records, m: int, hessian: Array) -> None:
    """`cost.Movement`: Σ move_weight · (z at a knot − z at the knot before)²."""
    for a in range(len(variables)):
        weight = variables[a].move_weight
        hessian[a, a] += weight
        if a >= m:
            hessian[a - m, a - m] += weight
            hessian[a, a - m] -= weight
            hessian[a - m, a] -= weight


@lean
def add_prices(variables: Records, outputs: Records, predictions: Records, gain: Array, gradient: Array) -> None:
    """`cost.Prices`: Σ price · z + Σ price · gain·z."""
    for a in range(len(gradient)):
        gradient[a] += variables[a].price / 2
    for i in range(len(outputs)):
        if outputs[i].priced:
            for row in range(i, len(gain), len(outputs)):
                for a in range(len(gradient)):
                    gradient[a] += predictions[row].price * gain[row, a] / 2


@lean
def add_centring(centring: Array, variables: Records, hessian: Array, gradient: Array) -> None:
    """`Task.centre_along`: |centring·(z − rest)|²."""
    for row in centring:
        for a in range(len(row)):
            if row[a] != 0:
                for b in range(len(row)):
                    hessian[a, b] += row[a] * row[b]
                    gradient[a] -= row[a] * row[b] * variables[b].rest


@lean
def _all_finite(predictions: Records, hessian: Array, gradient: Array) -> bool:
    total = 0.0
    for row in range(len(predictions)):
        total += predictions[row].free
    for a in range(len(gradient)):
        total += hessian[a, a] + gradient[a]
    return math.isfinite(total)


@lean
def _excess(z: Array, variables: Records, m: int) -> float:
    """The most by which a solution is past a bound or a move limit."""
    worst = 0.0
    for a in range(len(z)):
        move = abs(z[a] - (z[a - m] if a >= m else 0))
        worst = max(worst, variables[a].low - z[a], z[a] - variables[a].high, move - variables[a].move_limit)
    return worst


@lean
def adopt(
    z: Array,
    place: Array,
    inputs: Records,
    outputs: Records,
    variables: Records,
    predictions: Records,
    gain: Array,
    plan: Array,
    marks: Marks,
    expected: Array,
) -> float:
    """Write z into the plan, if it is within its limits or nearly. Returns how far past them it is, or NaN."""
    m = len(inputs)
    excess = _excess(z, variables, m) if math.isfinite(z.sum()) else math.nan
    if not excess <= INPUT_RESOLUTION:
        return excess
    for j in range(m):
        least, most = inputs[j].u_min, inputs[j].u_max
        near = ON_LIMIT * inputs[j].span  # a solver stops a rounding error short of a bound
        for h in range(len(place)):
            k = int(place[h])
            value = z[k * m + j]
            if place[h] > k:
                value += (place[h] - k) * (z[(k + 1) * m + j] - value)
            u = inputs[j].anchor + inputs[j].span * value
            if value != 0:  # an operator may hold an input outside its limits
                u = least if u < least + near else most if u > most - near else u
            plan[h, j] = u
    for i in range(len(expected)):
        change = predictions[i].free
        for j in range(m):
            change += gain[i, j] * z[j]
        expected[i] = outputs[i].origin + outputs[i].scale * change
    mark_inputs(z, inputs, variables, marks)
    mark_outputs(z, outputs, predictions, gain, marks[PER_INPUT * m :])
    return excess
