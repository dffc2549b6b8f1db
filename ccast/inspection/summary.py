"""What C-CAST has learned, in an engineer's terms: gains, time constants, dead times and transitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, Component
from ccast.identification.cleaning.stretches import LeftOut
from ccast.identification.contradictions import Contradiction
from ccast.identification.curves.reading import SETTLED_LAGS, read_step
from ccast.inspection import network_gains
from ccast.inspection.parameters import EquationsSummary
from ccast.method.engine import Engine
from ccast.neural.operating_point import Linearisation
from ccast.planning import MIN_T_RATIO
from ccast.regimes import dynamics
from ccast.regimes.assembly import Upsets
from ccast.regimes.ode import DRAW_SHARE
from ccast.regimes.switcher import AGE, LABEL, LEAF, Switcher
from ccast.regimes.tables import INTEGRATOR_RATE, Lags
from ccast.regimes.weights import credit, gain_errors, t_ratios
from ccast.regimes.window import CODE, REGIME, START
from ccast.rollouts.responses import free_run
from ccast.rows import Array, Layout

FEWEST_TICKS = 3000  # a response that settles neither in these nor in SETTLED_LAGS is integrating or unstable
MAX_LISTED = 20  # transitions, and stretches that were left out


@dataclass(frozen=True)
class RegimeSummary:
    """Each step response read as one lag behind a dead time, from when it reaches 28% and 63% of its gain."""

    share: float  # of the remembered rows
    when: tuple[str, ...]  # the conditions under which it has held, as alternatives
    gain: Array  # (p, m) output units per input unit; ±inf if the response does not settle
    gain_error: Array  # (p, m) its standard error
    time_constant: Array  # (p, m) NaN where the effect is not clear, or has no end
    dead_time: Array  # (p, m)
    noise: Array  # (p,) standard deviation of the one-step error
    at: Array | None = None  # (m,) the operating point of a nonlinear regime, at which all this holds
    gain_range: Array | None = None  # (2, p, m) its least and greatest gains over the logged inputs


@dataclass(frozen=True)
class Transition:
    source: int
    target: int
    count: int  # in the remembered rows
    when: str  # what announces it; empty if nothing does


@dataclass(frozen=True)
class DisturbancePart:
    kind: str  # "drift", "drift at the input", "noise in the states", "colour" or "cycle"
    size: float  # a standard deviation, in the output's unit; for a drift, that of its change in one unit of time
    time: float  # the lag that a drift passes through, a colour's time constant, or a cycle's period
    second_time: float  # a colour's second lag, or the time for which a cycle keeps its phase

    def __str__(self) -> str:
        if self.kind == "cycle":
            return f"a cycle of {self.size:.2g} with period {self.time:.3g}"
        if self.kind == "colour":
            return f"a wander of {self.size:.2g} with time constant {self.time:.3g}"
        return f"a {self.kind} of {self.size:.2g} in one unit of time"


@dataclass(frozen=True)
class DisturbanceSummary:
    """What moves one output beside the inputs."""

    noise: float  # the standard deviation of the part that does not last from one reading to the next
    parts: tuple[DisturbancePart, ...]

    def __str__(self) -> str:
        return ", ".join([f"noise of {self.noise:.2g}", *map(str, self.parts)])


@dataclass(frozen=True)
class Summary:
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    regimes: tuple[RegimeSummary, ...]
    transitions: tuple[Transition, ...]
    disturbances: tuple[DisturbanceSummary, ...] = ()  # of each output
    equations: EquationsSummary | None = None  # if the model was given any
    left_out: tuple[LeftOut, ...] = ()  # of the fitted log
    contradictions: tuple[Contradiction, ...] = ()  # of what is known

    def __str__(self) -> str:
        lines = [] if self.equations is None else [str(self.equations)]
        for r, regime in enumerate(self.regimes):
            lines.append(
                f"Regime {r}: {regime.share:.0%} of the time" + ", when " * bool(regime.when) + " or ".join(regime.when)
            )
            if regime.at is not None:
                point = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.inputs, regime.at, strict=True))
                lines.append(f"  It is curved. In the steady state of {point}:")
            for i, j in np.ndindex(regime.gain.shape):
                gain, lag, dead = regime.gain[i, j], regime.time_constant[i, j], regime.dead_time[i, j]
                error = regime.gain_error[i, j]
                if np.isinf(gain):
                    effect = f"{'rises' if gain > 0 else 'falls'} without settling"
                elif np.isnan(lag):
                    effect = "no clear effect"
                elif abs(gain) < 2 * error:
                    effect = f"gain {gain:.3g} ± {error:.2g}, too uncertain to time"
                else:
                    effect = f"gain {gain:.3g} ± {error:.2g}, time constant {lag:.3g}, dead time {dead:.3g}"
                if regime.gain_range is not None and not np.isinf(gain):
                    effect += "; over the log the gain runs from {:.3g} to {:.3g}".format(*regime.gain_range[:, i, j])
                lines.append(f"  {self.inputs[j]} -> {self.outputs[i]}: {effect}")
        shown = sorted(self.transitions, key=lambda move: -move.count)[:MAX_LISTED]
        for move in shown:
            cause = f"when {move.when}" if move.when else "unannounced"
            lines.append(f"Transition {move.source} -> {move.target}: {move.count} seen, {cause}")
        if len(shown) < len(self.transitions):
            lines.append(f"and {len(self.transitions) - len(shown)} rarer transitions")
        lines += [f"Disturbance of {name}: {each}" for name, each in zip(self.outputs, self.disturbances, strict=False)]
        for each in self.left_out[:MAX_LISTED]:
            lines.append(f"Left out rows {each.start} to {each.end - 1}: {each.describe(self.outputs, self.inputs)}")
        if len(self.left_out) > MAX_LISTED:
            lines.append(f"and {len(self.left_out) - MAX_LISTED} more stretches")
        lines += [each.describe(self.outputs, self.inputs) for each in self.contradictions]
        return "\n".join(lines)


@dataclass(frozen=True)
class Names:
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    levels: tuple[str, ...]  # the numeric signal's columns
    labels: tuple[object, ...]  # by code

    @classmethod
    def of(cls, layout: Layout, outputs: Sequence[str] | None, inputs: Sequence[str] | None) -> "Names":
        return cls(
            _names("outputs", outputs, "x", layout.outputs),
            _names("inputs", inputs, "u", layout.inputs),
            _names("sig", None, "sig", layout.levels),
            tuple(layout.codes),
        )


def summarise(engine: Engine, names: Names, dt: float, z: Array) -> Summary:
    """A network is described about z, which is the inputs and then the numeric signal."""
    lags, readouts, switcher, *_ = engine.tables
    rows, p = engine.window.rows, len(names.outputs)
    channels = [*names.outputs, *names.inputs, *names.levels]
    regime = rows[:, REGIME].astype(np.int64)
    cells = _conditions(switcher, lags, channels, list(names.labels))
    regimes = []
    for r in range(len(readouts.rows)):
        found = _curved_responses(engine, r, z) if engine.is_curved() else _linear_responses(engine, r)
        regimes.append(
            RegimeSummary(
                share=float(np.mean(regime == r)),
                when=tuple(text for node, text in cells.items() if switcher.member[node, r] and text),
                gain=found.gain,
                gain_error=found.gain_error,
                time_constant=found.time_constant * dt,
                dead_time=found.dead_time * dt,
                noise=np.sqrt(readouts.noise[r]) * lags.scale[:p],
                at=z[: engine.inputs] if engine.is_curved() else None,
                gain_range=found.gain_range,
            )
        )
    guards = {
        (source, target): _level(lags, channels, channel, ">" if side > 0 else "<", level)
        for source, target, channel, side, level in switcher.guards.tolist()
    }
    changes = np.column_stack([regime[:-1], regime[1:]])[(regime[:-1] != regime[1:]) & (rows[1:, START] == 0)]
    pairs, counts = np.unique(changes, axis=0, return_counts=True)
    transitions = []
    for (source, target), count in zip(pairs.tolist(), counts.tolist(), strict=True):
        shared = (switcher.member[:, source] & switcher.member[:, target]).any()
        cause = guards.get((source, target), "" if shared else " or ".join(regimes[target].when))
        transitions.append(Transition(source, target, count, cause))
    disturbances = tuple(describe_disturbance(each, lags.scale[i], dt) for i, each in enumerate(engine.upsets))
    return Summary(names.outputs, names.inputs, tuple(regimes), tuple(transitions), disturbances)


def _names(what: str, given: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is not None and (isinstance(given, str) or len(given) != count):
        raise ValueError(f"{what} is {given!r}; this model needs a list of {count} names")
    return tuple(f"{letter}[{k}]" for k in range(count)) if given is None else tuple(map(str, given))


class _Responses(NamedTuple):
    """One regime's gains and times, the latter in ticks."""

    gain: Array
    gain_error: Array
    time_constant: Array
    dead_time: Array
    gain_range: Array | None = None


def _linear_responses(engine: Engine, regime: int) -> _Responses:
    lags, readouts, m = engine.tables.lags, engine.tables.readouts, engine.inputs
    weights = readouts.weights[regime]
    p = len(weights)
    slowest = (lags.delay + SETTLED_LAGS / lags.rate)[(lags.rate > INTEGRATOR_RATE) & weights[:, :-1].any(axis=0)]
    ticks = int(
        max(FEWEST_TICKS, slowest.max(initial=0), SETTLED_LAGS * engine.window.count / 4 * (lags.channel < p).any())
    )
    gain, lag, dead = np.full((3, p, m), np.nan)
    for j in range(m):
        step = np.outer(np.arange(ticks + 1) > 0, np.arange(len(lags.scale)) == p + j).astype(np.float64)
        for i, curve in enumerate(_until_bound(free_run(lags, weights, step), lags, weights)):
            scaled_gain, lag[i, j], dead[i, j] = read_step(curve)
            gain[i, j] = scaled_gain * lags.scale[i] / lags.scale[p + j]
    error = gain_errors(lags, weights, readouts.cov[regime], m) / credit(readouts.independence[regime, :m])
    faint = t_ratios(lags, readouts, m)[regime] < MIN_T_RATIO
    unknown = faint & np.isinf(gain)
    gain[unknown] = 0.0
    error[unknown] = np.inf
    untimed = faint & (np.abs(gain) < MIN_T_RATIO * error)
    lag[untimed] = dead[untimed] = np.nan
    return _Responses(gain, error, lag, dead)


def _until_bound(responses: Array, lags: Lags, weights: Array) -> list[Array]:
    """Each output's response. One that follows a runaway ends as that reaches its bound, or it would seem to settle."""
    at_bound = np.abs(responses) >= dynamics.MAX_ESTIMATE
    follows = np.asarray(at_bound.any(axis=0))
    for _ in range(len(weights)):
        follows |= weights[:, :-1][:, np.isin(lags.channel, np.flatnonzero(follows))].any(axis=1)
    end = at_bound.any(axis=1).argmax() + 1
    return [curve[:end] if cut else curve for curve, cut in zip(responses.T, follows, strict=True)]


def _curved_responses(engine: Engine, regime: int, z: Array) -> _Responses:
    ode, training, m = engine.tables.ode, engine.training, engine.inputs
    assert ode is not None and training is not None
    point = Linearisation.of(ode, regime, z)
    p = len(point.estimate)
    units = ode.scale[:p, None] / ode.scale[p : p + m]
    curves = dynamics.step_response(*point.state_space(ode, m), FEWEST_TICKS) / units
    gain, lag, dead = np.zeros((3, p, m))
    for i, j in np.ndindex(p, m):
        gain[i, j], lag[i, j], dead[i, j] = read_step(curves[:, i, j])
    gains = [each.gains(ode, m) for each in network_gains.drawn_points(training, regime, point)]
    error = np.sqrt(np.mean((gains - point.gains(ode, m)) ** 2, axis=0)) / DRAW_SHARE
    return _Responses(
        gain * units, error, lag, dead, network_gains.gain_range(ode, regime, z, engine.window.rows[:, p:CODE], m)
    )


def describe_disturbance(upsets: Upsets, scale: float, dt: float) -> DisturbanceSummary:
    def described(each: Component) -> DisturbancePart:
        size, time, second = scale * each.variance**0.5, dt * each.time, dt * each.rise
        if each.kind in (LEVEL, LOAD):
            passes_plant = each.time > 0 and (upsets.shape.lag / 3 < each.time < upsets.shape.lag * 3)
            kind = "drift at the input" if passes_plant else "drift"
            return DisturbancePart(kind, size / dt**0.5, time, 0.0)
        if each.kind == COLOUR:
            return DisturbancePart("colour", size, max(time, second), min(time, second))
        return DisturbancePart("cycle", size, time, second)

    parts = [described(each) for each in upsets.disturbance.components if each.kind in (LEVEL, LOAD, COLOUR, CYCLE)]
    return DisturbanceSummary(scale * upsets.disturbance.white**0.5, tuple(parts))


def _level(lags: Lags, channels: list[str], channel: int, sign: str, level: float) -> str:
    return f"{channels[channel]} {sign} {lags.centre[channel] + lags.scale[channel] * level:.4g}"


def _conditions(switcher: Switcher, lags: Lags, channels: list[str], labels: list[object]) -> dict[int, str]:
    """The tests that lead to each cell, in words."""
    paths: dict[int, list[str]] = {0: []}
    for node, (test, level, left) in enumerate(zip(switcher.test, switcher.level, switcher.left, strict=True)):
        if test == LEAF:
            continue
        path = paths.pop(node)
        if test == LABEL:
            name = labels[int(level)]
            others = [text for text in path if not text.startswith("sig is not ")]
            paths[left], paths[left + 1] = [*others, f"sig is {name!r}"], [*path, f"sig is not {name!r}"]
        else:
            for child, sign in ((left, "<="), (left + 1, ">")):
                text = (
                    f"ticks since sig changed {sign} {int(level)}"
                    if test == AGE
                    else _level(lags, channels, test, sign, level)
                )
                paths[child] = [*(old for old in path if old.rsplit(" ", 1)[0] != text.rsplit(" ", 1)[0]), text]
    return {node: " and ".join(path) for node, path in paths.items()}
