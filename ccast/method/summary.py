"""What C-CAST has learned, in an engineer's terms: gains, time constants, dead times and transitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccast.compiled.responses import free_run
from ccast.identification import gain_errors, regression
from ccast.method import dynamics
from ccast.method.switcher import AGE, LABEL, LEAF, Switcher
from ccast.method.tables import Lags, Tables
from ccast.method.window import REGIME, START
from ccast.rows import Array, Layout

FEWEST_TICKS, SETTLING_LOGS = 3000, 5
"""A response that settles neither in so many ticks nor in so many lengths of the log is integrating or unstable."""
RUNAWAY = 10.0  # output scales, for a step of one input scale; such a response has its direction by then
RAMP_SHARE = 0.05  # of the log; a longer time constant, with a gain that is unclear, is an integrator's
CLEAR = 3.0  # standard errors
NEGLIGIBLE = 0.01  # of the output's spread, for a step of the input's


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
    at: Array | None = None  # (m,) the operating point of a curved regime, at which all this holds
    gain_range: Array | None = None  # (2, p, m) its least and greatest gains over the logged inputs


@dataclass(frozen=True)
class Transition:
    source: int
    target: int
    count: int  # in the remembered rows
    when: str  # what announces it; empty if nothing does


@dataclass(frozen=True)
class Summary:
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    regimes: tuple[RegimeSummary, ...]
    transitions: tuple[Transition, ...]

    def __str__(self) -> str:
        lines = []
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
        shown = sorted(self.transitions, key=lambda move: -move.count)[:20]
        for move in shown:
            cause = f"when {move.when}" if move.when else "unannounced"
            lines.append(f"Transition {move.source} -> {move.target}: {move.count} seen, {cause}")
        if len(shown) < len(self.transitions):
            lines.append(f"and {len(self.transitions) - len(shown)} rarer transitions")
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


def summarise(tables: Tables, rows: Array, names: Names, dt: float) -> Summary:
    lags, readouts, switcher, _ = tables
    m = len(names.inputs)
    channels = [*names.outputs, *names.inputs, *names.levels]
    regime = rows[:, REGIME].astype(np.int64)
    cells = _conditions(switcher, lags, channels, list(names.labels))
    faint = regression.t_ratios(lags, readouts, m) < CLEAR
    readings = [_read_steps(lags, weights, m, len(rows)) for weights in readouts.weights]
    gain, lag, dead = map(np.array, zip(*readings, strict=True))
    error = gain_errors.standard_errors(lags, readouts, rows, gain)
    ramps = ~faint & (np.abs(gain) < 2 * error) & (lag > RAMP_SHARE * len(rows))  # the log shows a slope, and no end
    gain[ramps] = np.copysign(np.inf, gain[ramps])
    unknown = faint & np.isinf(gain)
    gain[unknown] = 0.0
    error[unknown] = np.inf
    untimed = ramps | (faint & (np.abs(gain) < CLEAR * error))
    lag[untimed] = dead[untimed] = np.nan
    regimes = []
    for r in range(len(gain)):
        when = tuple(text for node, text in cells.items() if switcher.member[node, r] and text)
        noise = np.sqrt(readouts.noise[r]) * lags.scale[: len(names.outputs)]
        share = float(np.mean(regime == r))
        regimes.append(RegimeSummary(share, when, gain[r], error[r], lag[r] * dt, dead[r] * dt, noise))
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
    return Summary(names.outputs, names.inputs, tuple(regimes), tuple(transitions))


def _names(what: str, given: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is not None and (isinstance(given, str) or len(given) != count):
        raise ValueError(f"{what} is {given!r}; this model needs a list of {count} names")
    return tuple(f"{letter}[{k}]" for k in range(count)) if given is None else tuple(map(str, given))


def _read_steps(lags: Lags, weights: Array, inputs: int, rows: int) -> tuple[Array, Array, Array]:
    """Gains, time constants and dead times (p, m), in plant units and ticks."""
    p = len(weights)
    ticks = max(FEWEST_TICKS, SETTLING_LOGS * rows)
    gain, lag, dead = np.full((3, p, inputs), np.nan)
    for j in range(inputs):
        step = np.outer(np.arange(ticks + 1) > 0, np.arange(len(lags.scale)) == p + j).astype(np.float64)
        for i, curve in enumerate(free_run(lags, weights, step).T):
            scaled_gain, lag[i, j], dead[i, j] = read_step(curve)
            gain[i, j] = scaled_gain * lags.scale[i] / lags.scale[p + j]
    return gain, lag, dead


def read_step(curve: Array) -> tuple[float, float, float]:
    """The gain, time constant and dead time of a step response in scaled units, by Smith's two-point method."""
    peak = np.abs(curve).max()
    if peak < NEGLIGIBLE:
        return curve[-1], np.nan, np.nan
    if np.ptp(curve[len(curve) // 2 :]) > 0.1 * peak or peak >= dynamics.LIMIT:
        return np.copysign(np.inf, curve[np.argmax(np.abs(curve) >= min(peak, RUNAWAY))]), np.nan, np.nan
    if not curve[-1]:
        return 0.0, np.nan, np.nan
    reached = np.maximum.accumulate(curve / curve[-1])
    early, late = np.interp([0.283, 0.632], reached, np.arange(len(reached)))
    lag = min(1.5 * (late - early), late)
    return curve[-1], lag, late - lag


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


def step_response(a: Array, b: Array, c: Array, ticks: int) -> Array:
    """(ticks + 1, p, m) the outputs from rest, with each input in turn raised by one."""
    state, response = np.zeros(b.shape), np.zeros((ticks + 1, len(c), b.shape[1]))
    for t in range(1, ticks + 1):
        state = (a @ state + b).clip(-1e150, 1e150)
        response[t] = c @ state
    return response
