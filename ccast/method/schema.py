"""How the linear regimes' tables are stored. Keys are on the left and never change; fields may be renamed freely."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.filtering.gate import MOST_ABSURD
from ccast.method.switcher import AGE, GUARD, LEAF, Switcher
from ccast.method.tables import CLOCK, OUTPUT, Lags, Readouts, Stream, Tables
from ccast.method.window import CODE, REGIME
from ccast.rows import MAX_LABELS, Array
from ccast.schema import Keys, pack, pack_records, same, unpack, unpack_records
from ccast.storage import State

LAGS = same("channel", "delay", "rate", "gain", "decay", "drive", "centre", "scale", "reads")
READOUTS: Keys = {
    **same("weights", "cov", "noise", "rows", "independence"),
    "doubt": "parameter_variance",
    "used": "last_used",
}
SWITCHER = same("test", "level", "left", "member", "alias") | {"holder": "active"}
GUARD_COLUMNS = ("source", "target", "channel", "side")
STREAM = same("s", "past", "recent_s", "recent_x") | {"anchor": "last_move", "lead": "likelihood_cusum"}
OUTPUT_KEYS: Keys = {
    **same("offset", "slope", "settled", "lasting", "var_offset", "var_cross", "var_slope"),
    **same("suspect", "rejected", "gap", "forgetting"),
    "feed": "fed_back",
    "above": "cusum_up",
    "below": "cusum_down",
    "drift": "observer_gain",
    "alertness": "load_threshold",
    "reach": "load_size",
    "band": "band_factor",
}
CLOCK_KEYS: Keys = {
    **same("tick", "regime", "cell", "label", "age", "dwell", "quiet", "fresh", "onset", "threshold", "patience"),
    "surprise": "innovation_cusum",
}
BELIEVING = MOST_ABSURD + 1  # stored in "rejected" for a gate that stands open


def dump(tables: Tables) -> State:
    lags, readouts, switcher, stream = tables
    output = pack_records(stream.output, OUTPUT_KEYS)
    output["rejected"][stream.output["believing"]] = BELIEVING
    return {
        "lags": pack(lags, LAGS),
        "readouts": pack(readouts, READOUTS),
        "switcher": dump_switcher(switcher),
        "stream": pack(stream, STREAM) | {"output": output, "clock": pack_records(stream.clock, CLOCK_KEYS)},
    }


def load(state: State, outputs: int, channels: int, rows: Array) -> Tables:
    """Raises IndexError unless shapes and indices agree: the kernels trust them, so a file must be checked."""
    output = unpack_records(state["stream"]["output"], OUTPUT_KEYS, OUTPUT)
    output["believing"] = output["rejected"] == BELIEVING
    output["rejected"][output["believing"]] = 0
    clock = unpack_records(state["stream"]["clock"], CLOCK_KEYS, CLOCK)
    stream = Stream(**unpack(state["stream"], STREAM), output=output, clock=clock)
    lags = Lags(**unpack(state["lags"], LAGS))
    readouts = Readouts(**unpack(state["readouts"], READOUTS))
    states, regimes = len(lags.rate), len(readouts.rows)

    readout = (regimes, outputs, states + 1)
    require_shapes((states,), lags.channel, lags.delay, lags.rate, lags.gain, lags.decay, lags.drive)
    require_shapes((channels,), lags.centre, lags.scale)
    require_shapes(readout, readouts.weights)
    width = np.shape(lags.reads)[-1]
    require_shapes((outputs, width), lags.reads)
    require_shapes((regimes, outputs, width, width), readouts.cov)
    require_within(1, states + 2, np.array(width))
    require_within(0, states + 1, lags.reads)
    require_shapes((regimes, outputs), readouts.noise, readouts.parameter_variance)
    require_shapes((regimes,), readouts.rows, readouts.last_used)
    require_shapes((regimes, channels - outputs), readouts.independence)
    require_within(0, channels, lags.channel)
    require_within(0, len(stream.past), lags.delay)
    for part, like in zip(stream, Stream.empty(lags, outputs, regimes), strict=True):
        require_shapes(like.shape, part)
    require_rows(rows, clock, channels, regimes)
    return Tables(lags, readouts, load_switcher(state["switcher"], channels, regimes), stream)


def dump_switcher(switcher: Switcher) -> State:
    guard = np.column_stack([switcher.guards[name] for name in GUARD_COLUMNS])
    return pack(switcher, SWITCHER) | {"guard": guard, "guard_level": switcher.guards["level"].copy()}


def load_switcher(state: State, channels: int, regimes: int) -> Switcher:
    guards = np.zeros(len(state["guard_level"]), GUARD)
    require_shapes((len(guards), len(GUARD_COLUMNS)), state["guard"])
    guards["level"] = state["guard_level"]
    for name, column in zip(GUARD_COLUMNS, state["guard"].T, strict=True):
        guards[name] = column
    switcher = Switcher(**unpack(state, SWITCHER), guards=guards)

    nodes = len(switcher.test)
    require_shapes((nodes,), switcher.test, switcher.level, switcher.left, switcher.active)
    require_shapes((nodes, regimes), switcher.member)
    require_shapes((MAX_LABELS,), switcher.alias)
    cuts = np.flatnonzero(switcher.test != LEAF)
    require_within(AGE, channels, switcher.test)
    require_within(cuts + 1, nodes - 1, switcher.left[cuts])
    require_within(0, regimes, switcher.active, guards["source"], guards["target"])
    require_within(0, channels, guards["channel"])
    return switcher


def require_rows(rows: Array, clock: NDArray[Any], channels: int, regimes: int) -> None:
    require_shapes((len(rows), channels - CODE), rows)
    require_within(0, regimes, clock["regime"], rows[:, REGIME])
    require_within(-1, MAX_LABELS, clock["label"], rows[:, CODE])


def require_shapes(shape: tuple[int, ...], *arrays: NDArray[Any]) -> None:
    if any(np.shape(array) != shape for array in arrays):
        raise IndexError("the tables do not fit each other")


def require_within(least: Any, bound: int, *arrays: NDArray[Any]) -> None:
    if not all(((least <= array) & (array < bound)).all() for array in arrays):
        raise IndexError("the tables point outside themselves")
