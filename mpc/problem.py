"""What the user wants from a controller: limits, and the weights of the cost."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, Codes, numbers, whole
from ccast.storage import State
from mpc import angles, levels, schedules
from mpc.cost import Terms, Trajectory, terms_of


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Limits and weights, in plant units. Once built, every limit is a read-only array, infinite where absent.

    dt: seconds per tick.
    u_min, u_max (m,): hard limits on the inputs. du_max (m,): hard limit on their change per tick.
    x_scale (p,): the error in each output that costs 1. A NaN setpoint leaves an output with only its limits.
    x_min, x_max (p,): soft limits on the outputs, priced by `limit_weight`. None or NaN stands for no limit.
    confidence: the probability with which MPC should hold those limits; None holds them for the mean forecast.
    horizon: ticks that MPC looks ahead; None takes it from the model's step responses.
    disturbances: how many of the model's inputs, after the m manipulated ones, are measured and not chosen.
    u_price (m,), x_price (p,): add u_price·u + x_price·x to each tick's cost. A negative price is a reward.
    u_levels: for each input a list of its only values, or None. min_hold (m,): the ticks that it must keep each.
    limit_rank (p,): when the outputs' limits conflict, those of rank 1 are given up last.
    u_target (m,): where a spare input should rest, or None for one that has no such place.
    x_period (p,): a full turn of an output that is an angle, or None. Its errors go the short way round.

    >>> problem = Problem(dt=1, u_min=[0], u_max=[10], x_scale=[2], move_weight=4)
    >>> float(problem.cost(x=[23], setpoint=[20], du=[5]))  # (3 / 2)² + 4 · (5 / 10)²
    3.25
    """

    dt: float
    u_min: Array
    u_max: Array
    x_scale: Array
    move_weight: float
    horizon: int | None
    du_max: Array
    x_min: Array
    x_max: Array
    limit_weight: float
    confidence: float | None
    disturbances: int
    u_price: Array
    x_price: Array
    u_levels: levels.Levels
    min_hold: Codes
    limit_rank: Codes
    u_target: Array
    x_period: Array

    def __init__(
        self,
        dt: float,
        u_min: Any,
        u_max: Any,
        x_scale: Any,
        move_weight: float = 1.0,
        *,
        horizon: int | None = None,
        du_max: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        limit_weight: float = 100.0,
        confidence: float | None = None,
        disturbances: int = 0,
        u_price: Any = None,
        x_price: Any = None,
        u_levels: Any = None,
        min_hold: Any = None,
        limit_rank: Any = None,
        u_target: Any = None,
        x_period: Any = None,
    ) -> None:
        u_min, x_scale = _finite("u_min", u_min), _finite("x_scale", x_scale)
        m, p = len(u_min), len(x_scale)
        vars(self).update(
            dt=amount("dt", dt, positive=True),
            u_min=u_min,
            u_max=_finite("u_max", u_max),
            x_scale=x_scale,
            move_weight=amount("move_weight", move_weight),
            horizon=None if horizon is None else whole("horizon", horizon),
            du_max=_limit("du_max", du_max, m, math.inf),
            x_min=_limit("x_min", x_min, p, -math.inf),
            x_max=_limit("x_max", x_max, p, math.inf),
            limit_weight=amount("limit_weight", limit_weight, positive=True),
            confidence=None if confidence is None else amount("confidence", confidence),
            disturbances=whole("disturbances", disturbances, least=0),
            u_price=_price("u_price", u_price, m),
            x_price=_price("x_price", x_price, p),
            min_hold=_counts("min_hold", min_hold, m, least=0),
            limit_rank=_counts("limit_rank", limit_rank, p, least=1),
            u_target=_limit("u_target", u_target, m, math.nan),
            x_period=_limit("x_period", x_period, p, math.nan),
        )
        if len(self.u_max) != m:
            raise ValueError(f"u_min has {m} values and u_max has {len(self.u_max)}; give both one per input")
        for low, high in (("u_min", "u_max"), ("x_min", "x_max")):
            for i, (a, b) in enumerate(zip(getattr(self, low), getattr(self, high), strict=True)):
                if a >= b:
                    raise ValueError(f"limits are crossed: {low}[{i}] = {a:g} must be below {high}[{i}] = {b:g}")
        for j in np.flatnonzero((self.u_target < self.u_min) | (self.u_target > self.u_max)):
            raise ValueError(f"u_target[{j}] = {self.u_target[j]:g} is outside that input's limits; move it inside")
        if np.isinf(self.x_period).any():
            raise ValueError("x_period holds an infinite value; pass None for an output that does not wrap")
        angles.refuse_limits(self.x_period, self.x_min, self.x_max, self.x_price)
        for name in ("x_scale", "du_max", "x_period"):
            if (getattr(self, name) <= 0).any():
                raise ValueError(f"{name} is {getattr(self, name).tolist()}; each value must be above zero")
        if self.confidence is not None and not 0.5 <= self.confidence < 1:
            raise ValueError(f"confidence is {confidence!r}; it is a probability from 0.5 to below 1, such as 0.95")
        vars(self)["u_levels"] = levels.checked_levels(u_levels, self.u_min, self.u_max, self.du_max)
        levels.check_holds(self.min_hold, self.u_levels)

    @property
    def inputs(self) -> int:
        return len(self.u_min)

    @property
    def outputs(self) -> int:
        return len(self.x_scale)

    @property
    def u_range(self) -> Array:
        return self.u_max - self.u_min

    @cached_property
    def stepped(self) -> bool:
        """Whether any input has levels."""
        return any(own is not None for own in self.u_levels)

    @cached_property
    def ranked(self) -> bool:
        return bool(np.ptp(self.limit_rank))

    @cached_property
    def wraps(self) -> bool:
        """Whether any output is an angle."""
        return not np.isnan(self.x_period).all()

    def terms(self, x: Any, setpoint: Any, du: Any, u: Any = None, **scheduled: Any) -> Terms:
        """Each tick's cost from x (..., p), its setpoint and the moves du (..., m). NaN in x or setpoint costs 0.

        u (..., m): the inputs, which are needed if they have a price.
        scheduled: `x_min`, `x_max`, `u_price` and `x_price`, as `step` takes them, for x (..., ticks, p).
        """
        x, du = numbers("x", x), numbers("du", du)
        if x.shape[-1:] != (self.outputs,) or du.shape[-1:] != (self.inputs,):
            raise ValueError(f"x and du are {x.shape} and {du.shape}; pass (..., {self.outputs}), (..., {self.inputs})")
        ahead = schedules.Schedules.of(self, **scheduled).along(x) if scheduled else None
        if u is None and (ahead or self).u_price.any():
            raise ValueError("the inputs have a price; pass them too, as u=")
        u = np.zeros_like(du) if u is None else numbers("u", u)
        if u.shape != du.shape:
            raise ValueError(f"u and du are {u.shape} and {du.shape}; pass the same shape")
        setpoint = numbers("setpoint", setpoint)
        if self.wraps:
            setpoint = angles.nearest_turn(setpoint, x, self.x_period)
        terms = terms_of(self, setpoint, ahead)
        return Terms(**{term.name: term.value(Trajectory(x, du, u)) for term in terms})

    def cost(self, x: Any, setpoint: Any, du: Any, u: Any = None, **scheduled: Any) -> Array:
        """The sum of `terms`, one value per tick."""
        return self.terms(x, setpoint, du, u, **scheduled).total

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some settings changed."""
        unused: Any = {name: None for name in ("u_target", "x_period") if np.isnan(getattr(self, name)).all()}
        return replace(self, **unused | changes)  # those two then suit any number of channels

    def relaxed(self) -> "Problem":
        """The same with every input continuous."""
        return self.replace(u_levels=None, min_hold=None) if self.stepped else self

    def state(self) -> State:
        """The settings as plain data: `Problem(**problem.state())` is the same problem."""
        return {
            "dt": self.dt,
            "u_min": self.u_min,
            "u_max": self.u_max,
            "x_scale": self.x_scale,
            "move_weight": self.move_weight,
            "horizon": self.horizon,
            "du_max": self.du_max,
            "x_min": self.x_min,
            "x_max": self.x_max,
            "limit_weight": self.limit_weight,
            "confidence": self.confidence,
            "disturbances": self.disturbances,
            "u_price": self.u_price,
            "x_price": self.x_price,
            "u_levels": list(self.u_levels),
            "min_hold": self.min_hold,
            "limit_rank": self.limit_rank,
            "u_target": self.u_target,
            "x_period": self.x_period,
        }


def amount(name: str, value: Any, *, positive: bool = False) -> float:
    """Check one finite number that is not negative."""
    number = numbers(name, value)
    if number.shape != () or not 0 <= number <= MAX_MAGNITUDE or (positive and number == 0):
        raise ValueError(f"{name} is {value!r}; it must be one finite number, {'above 0' if positive else '0 or more'}")
    return float(number)


def _finite(name: str, value: Any) -> Array:
    vector = np.atleast_1d(numbers(name, value))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} has shape {vector.shape}; pass a flat list with one value per channel")
    if not (np.abs(vector) <= MAX_MAGNITUDE).all():
        raise ValueError(f"{name} is {vector.tolist()}; each value must be finite, not NaN or infinite")
    vector.flags.writeable = False
    return vector


def _price(name: str, value: Any, size: int) -> Array:
    vector = numbers(name, 0.0 if value is None else value)
    if vector.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {vector.shape}; pass one value, or {size} with 0 for what is free; step takes schedules"
        )
    return _finite(name, np.full(size, vector))


def _counts(name: str, value: Any, size: int, least: int) -> Codes:
    """Whole numbers, with `least` for None."""
    vector = numbers(name, value)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; pass one whole number, or {size}")
    vector = np.where(np.isnan(vector), np.full(size, least), vector)
    if not ((least <= vector) & (vector <= levels.LONGEST_HOLD) & (vector == np.round(vector))).all():
        raise ValueError(f"{name} is {value!r}; each must be a whole number from {least} to {levels.LONGEST_HOLD:,}")
    counts = vector.astype(np.int64)
    counts.flags.writeable = False
    return counts


def _limit(name: str, value: Any, size: int, absent: float) -> Array:
    vector = numbers(name, value)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; pass one value, or {size} with None where there is none")
    vector = np.where(np.isnan(vector), np.full(size, absent), vector)
    vector.flags.writeable = False
    return vector
