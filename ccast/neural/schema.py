"""How neural regimes are stored. Keys are on the left and never change; fields may be renamed freely."""

import numpy as np

from ccast.method.schema import require_rows, require_shapes, require_within
from ccast.neural.dynamics import Network
from ccast.neural.tables import BAND_TICKS, CLOCK, OUTPUT, Belief, Fitted, NeuralTables, Noise, Ode, parts
from ccast.rows import MAX_LABELS, Array
from ccast.schema import pack, pack_records, same, unpack, unpack_records
from ccast.storage import State

NETWORK = same("linear", "inner", "outer", "skip", "low", "high")
ODE = same("channel", "delay", "centre", "scale", "regime_of", "visited")
NOISE = same("measurement", "process", "band_factor")
BELIEF = same("mean", "cov", "signature", "lasting", "parked", "past", "last_move")
OUTPUT_KEYS = same("last", "cusum_up", "cusum_down", "load_threshold", "suspect", "rejected", "believing")
CLOCK_KEYS = same("regime", "label", "age", "quiet", "fresh", "starting", "follows_labels")
FITTED = same("speed", "excitation", "piece_length", "searched_rows")


def dump(fitted: Fitted) -> State:
    ode, noise, belief = fitted.tables
    records = {"output": pack_records(belief.output, OUTPUT_KEYS), "clock": pack_records(belief.clock, CLOCK_KEYS)}
    return pack(fitted, FITTED) | {
        "ode": pack(ode, ODE) | {"drift": pack(ode.drift, NETWORK), "output": pack(ode.output, NETWORK)},
        "noise": pack(noise, NOISE),
        "belief": pack(belief, BELIEF) | records,
        "draws": {"drift": pack(fitted.drift_draws, NETWORK), "output": pack(fitted.output_draws, NETWORK)},
    }


def load(state: State, outputs: int, channels: int, rows: Array) -> Fitted:
    """Raises IndexError unless shapes and indices agree: the kernels trust them, so a file must be checked."""
    ode = Ode(*_networks(state["ode"]), **unpack(state["ode"], ODE))
    output = unpack_records(state["belief"]["output"], OUTPUT_KEYS, OUTPUT)
    clock = unpack_records(state["belief"]["clock"], CLOCK_KEYS, CLOCK)
    belief = Belief(**unpack(state["belief"], BELIEF), output=output, clock=clock)
    tables = NeuralTables(ode, Noise(**unpack(state["noise"], NOISE)), belief)
    drift_draws, output_draws = _networks(state["draws"])
    fitted = Fitted(tables, drift_draws=drift_draws, output_draws=output_draws, **unpack(state, FITTED))
    _check(fitted, outputs, channels)
    require_rows(rows, clock, channels, len(ode.drift.linear))
    return fitted


def _networks(state: State) -> tuple[Network, Network]:
    return Network(**unpack(state["drift"], NETWORK)), Network(**unpack(state["output"], NETWORK))


def _check(fitted: Fitted, p: int, channels: int) -> None:
    ode, noise, belief = fitted.tables
    n, taps, regimes = len(fitted.speed), len(ode.channel), len(ode.drift.linear)
    for network, draws, outputs in ((ode.drift, fitted.drift_draws, n), (ode.output, fitted.output_draws, p)):
        require_shapes((regimes, outputs, n + taps + 1), network.linear)
        require_shapes((len(network.inner), n + taps + 1), network.inner)
        require_shapes((outputs, len(network.inner)), network.outer)
        require_shapes((outputs, n + taps), network.skip)
        require_shapes((n + taps,), network.low, network.high)
        for part, drawn in zip(network, draws, strict=True):
            require_shapes((len(fitted.drift_draws.linear), *part.shape), drawn)
    require_shapes((taps,), ode.channel, ode.delay)
    require_shapes((channels,), ode.centre, ode.scale)
    require_shapes((MAX_LABELS,), ode.regime_of)
    require_shapes((max(len(ode.visited), 1), n + taps), ode.visited)
    require_within(0, channels - p, ode.channel)
    require_within(0, len(belief.past), ode.delay)
    require_within(-1, regimes, ode.regime_of)
    require_shapes((p,), noise.measurement)
    require_shapes((parts(ode).size,), noise.process)
    require_shapes((len(BAND_TICKS), p), noise.band_factor)
    for part, like in zip(belief, Belief.empty(ode), strict=True):
        require_shapes(like.shape, part)
    if not all(np.issubdtype(codes.dtype, np.int64) for codes in (ode.channel, ode.delay, ode.regime_of)):
        raise IndexError("the tables' indices are not whole numbers")
