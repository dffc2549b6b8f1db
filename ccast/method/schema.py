"""How an engine is stored. Keys are on the left and never change; fields may be renamed freely."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.filtering.disturbance import Component, Disturbance, Shape
from ccast.method.engine import Engine
from ccast.regimes.assembly import Upsets
from ccast.regimes.network import Network
from ccast.regimes.ode import Ode, Training, parts
from ccast.regimes.settings import Settings
from ccast.regimes.switcher import AGE, GUARD, LEAF, Switcher
from ccast.regimes.tables import CLOCK, OUTPUT, Belief, Lags, Noise, Readouts, Stream, Tables, Work
from ccast.regimes.window import CODE, REGIME
from ccast.rows import MAX_LABELS, Layout
from ccast.schema import Keys, pack, pack_records, same, unpack, unpack_records
from ccast.storage import State

LAGS = same("channel", "delay", "rate", "gain", "decay", "drive", "centre", "scale", "reads")
READOUTS: Keys = {
    **same("weights", "cov", "noise", "fitted_noise", "rows", "independence"),
    "doubt": "parameter_variance",
    "used": "last_used",
}
SWITCHER = same("test", "level", "left", "member", "alias") | {"holder": "active"}
GUARD_COLUMNS = ("source", "target", "channel", "side")
NOISE: Keys = {
    **same("transition", "process", "observation", "white", "usual", "level"),
    **same("load_step", "steady", "lasting", "restart", "unrest"),
}
BELIEF = same("mean", "cov", "sensitivity", "signature", "rivals")
STREAM = same("s", "past", "likelihood_cusum", "rival_age", "recent_s", "recent_x", "recent_mean", "recent_surprise")
OUTPUT_KEYS: Keys = {
    **same("fed_back", "gap", "last", "repeats", "cusum_up", "cusum_down", "suspect", "rejected", "believing"),
    **same("jump_threshold", "forgetting", "hold", "dead_time", "autoregressive", "learns"),
}
CLOCK_KEYS: Keys = {
    **same("tick", "regime", "cell", "label", "age", "run_age", "dwell", "fresh"),
    **same("innovation_cusum", "threshold", "predicts"),
}
NETWORK = same("linear", "inner", "outer", "skip", "low", "high")
ODE = same("channel", "delay", "centre", "scale", "visited", "parked")
TRAINING = same("speed", "excitation", "piece_length", "searched_rows")
UPSETS = same("load_size", "level_variance", "slope_variance")


def dump(engine: Engine) -> State:
    lags, readouts, switcher, noise, belief, stream, _, ode = engine.tables
    records = {"output": pack_records(stream.output, OUTPUT_KEYS), "clock": pack_records(stream.clock, CLOCK_KEYS)}
    tables = {
        "lags": pack(lags, LAGS),
        "readouts": pack(readouts, READOUTS),
        "switcher": _dump_switcher(switcher),
        "noise": pack(noise, NOISE),
        "belief": pack(belief, BELIEF),
        "stream": pack(stream, STREAM) | records,
    }
    network = None
    if ode is not None and (training := engine.training) is not None:
        network = pack(training, TRAINING) | {
            "ode": pack(ode, ODE) | _dump_networks(ode.drift, ode.output),
            "draws": _dump_networks(training.drift_draws, training.output_draws),
        }
    return {
        "tables": tables,
        "network": network,
        "upsets": [_dump_upsets(each) for each in engine.upsets],
        "rows": engine.window.rows,
        "made_at": engine.made_at,
        "version": engine.version,
        "unclear": engine.unclear,
    }


def load(state: State, layout: Layout, settings: Settings) -> Engine:
    """Raises IndexError unless shapes and indices agree: the kernels trust them, so a file must be checked."""
    stored, network = state["tables"], state["network"]
    output = unpack_records(stored["stream"]["output"], OUTPUT_KEYS, OUTPUT)
    clock = unpack_records(stored["stream"]["clock"], CLOCK_KEYS, CLOCK)
    lags = Lags(**unpack(stored["lags"], LAGS))
    readouts = Readouts(**unpack(stored["readouts"], READOUTS))
    noise = Noise(**unpack(stored["noise"], NOISE))
    ode = training = None
    if network is not None:
        ode = Ode(*_load_networks(network["ode"]), **unpack(network["ode"], ODE))
        drift_draws, output_draws = _load_networks(network["draws"])
        training = Training(drift_draws=drift_draws, output_draws=output_draws, **unpack(network, TRAINING))
    channels = layout.outputs + layout.inputs + layout.levels
    tables = Tables(
        lags,
        readouts,
        _load_switcher(stored["switcher"], channels, len(readouts.rows)),
        noise,
        Belief(**unpack(stored["belief"], BELIEF)),
        Stream(**unpack(stored["stream"], STREAM), output=output, clock=clock),
        Work.of(lags, noise),
        ode,
    )
    _check_lags(tables, layout.outputs, channels)
    if ode is not None and training is not None:
        _check_network(ode, training, tables, layout.inputs)
    _check_filter(tables, layout.outputs)
    rows = state["rows"]
    require_shapes((len(rows), channels - CODE), rows)
    require_shapes((layout.inputs,), state["unclear"])
    require_shapes((layout.outputs,), np.empty(len(state["upsets"])))
    require_within(0, len(readouts.rows), clock["regime"], rows[:, REGIME])
    require_within(-1, MAX_LABELS, clock["label"], rows[:, CODE])

    engine = Engine(tables, rows, settings, layout.inputs, [_load_upsets(each) for each in state["upsets"]], training)
    engine.made_at = int(state["made_at"])
    engine.version = int(state["version"])
    engine.unclear = state["unclear"]
    return engine


def _dump_upsets(upsets: Upsets) -> State:
    components = [list(each) for each in upsets.disturbance.components]
    return pack(upsets, UPSETS) | {
        "white": upsets.disturbance.white,
        "components": components,
        "shape": list(upsets.shape),
    }


def _load_upsets(state: State) -> Upsets:
    disturbance = Disturbance(state["white"], tuple(Component(*each) for each in state["components"]))
    return Upsets(disturbance, Shape(*state["shape"]), **unpack(state, UPSETS))


def _dump_networks(drift: Network, output: Network) -> State:
    return {"drift": pack(drift, NETWORK), "output": pack(output, NETWORK)}


def _load_networks(state: State) -> tuple[Network, Network]:
    return Network(**unpack(state["drift"], NETWORK)), Network(**unpack(state["output"], NETWORK))


def _check_lags(tables: Tables, outputs: int, channels: int) -> None:
    lags, readouts = tables.lags, tables.readouts
    states, regimes, width = len(lags.rate), len(readouts.rows), np.shape(lags.reads)[-1]
    require_shapes((states,), lags.channel, lags.delay, lags.rate, lags.gain, lags.decay, lags.drive)
    require_shapes((channels,), lags.centre, lags.scale)
    require_shapes((outputs, width), lags.reads)
    require_within(1, states + 2, np.array(width))
    require_within(0, states + 1, lags.reads)
    require_within(0, channels, lags.channel)
    require_within(0, len(tables.stream.past), lags.delay)
    for part, like in zip(readouts, Readouts.empty(regimes, lags), strict=True):
        require_shapes(like.shape, part)


def _check_filter(tables: Tables, outputs: int) -> None:
    noise, regimes = tables.noise, len(tables.readouts.rows)
    size = np.shape(noise.observation)[-1]
    groups = outputs if tables.ode is None else 1
    matrices = noise.transition, noise.process, noise.load_step, noise.steady, noise.restart, noise.unrest
    require_shapes((groups, size, size), *matrices)
    require_shapes((groups, size), noise.lasting)
    require_shapes((outputs, size), noise.observation)
    require_shapes((outputs,), noise.white, noise.usual, noise.level)
    require_within(0, size, noise.level)
    require_within(1, np.iinfo(np.int64).max, tables.stream.output["hold"])
    require_within(0, np.iinfo(np.int64).max, tables.stream.clock["tick"])
    likes = *Belief.empty(tables.lags, noise, regimes), *Stream.empty(tables.lags, noise, regimes, tables.ode)
    for part, like in zip((*tables.belief, *tables.stream), likes, strict=True):
        require_shapes(like.shape, part)


def _check_network(ode: Ode, training: Training, tables: Tables, inputs: int) -> None:
    (regimes, p), channels = tables.readouts.noise.shape, len(tables.lags.scale)
    n, delayed_inputs = len(training.speed), len(ode.channel)
    for network, draws, outputs in ((ode.drift, training.drift_draws, n), (ode.output, training.output_draws, p)):
        require_shapes((regimes, outputs, n + delayed_inputs + 1), network.linear)
        require_shapes((len(network.inner), n + delayed_inputs + 1), network.inner)
        require_shapes((outputs, len(network.inner)), network.outer)
        require_shapes((outputs, n + delayed_inputs), network.skip)
        require_shapes((n + delayed_inputs,), network.low, network.high)
        count, trained = np.shape(training.drift_draws.linear)[:2]
        require_within(1, regimes + 1, np.array(trained))
        for part, drawn in zip(network._replace(linear=network.linear[:trained]), draws, strict=True):
            require_shapes((count, *part.shape), drawn)
    require_shapes((delayed_inputs,), ode.channel, ode.delay)
    require_shapes((channels,), ode.centre, ode.scale)
    require_shapes((inputs,), training.excitation)
    require_shapes((max(len(ode.visited), 1), n + delayed_inputs), ode.visited)
    require_shapes((regimes, 2, parts(ode).size), ode.parked)
    require_shapes((p, parts(ode).size), tables.noise.observation)
    require_within(0, channels - p, ode.channel)
    require_within(0, len(tables.stream.past), ode.delay)
    if (tables.switcher.member.sum(axis=1) > 1).any():
        raise IndexError("regimes with a network share a cell")
    if not all(np.issubdtype(codes.dtype, np.int64) for codes in (ode.channel, ode.delay)):
        raise IndexError("the tables' indices are not whole numbers")


def _dump_switcher(switcher: Switcher) -> State:
    guard = np.column_stack([switcher.guards[name] for name in GUARD_COLUMNS])
    return pack(switcher, SWITCHER) | {"guard": guard, "guard_level": switcher.guards["level"].copy()}


def _load_switcher(state: State, channels: int, regimes: int) -> Switcher:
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


def require_shapes(shape: tuple[int, ...], *arrays: NDArray[Any]) -> None:
    if any(np.shape(array) != shape for array in arrays):
        raise IndexError("the tables do not fit each other")


def require_within(least: Any, bound: int, *arrays: NDArray[Any]) -> None:
    if not all(((least <= array) & (array < bound)).all() for array in arrays):
        raise IndexError("the tables point outside themselves")
