"""Each regime as the linear model, with its filter, that a controller designs on."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ccast.inspection.network_gains import drawn_points
from ccast.method.engine import Engine
from ccast.neural.operating_point import Linearisation
from ccast.planning import LocalModel
from ccast.regimes.assembly import MIN_LEVEL_GAIN, SETTLING_TICKS
from ccast.regimes.ode import DRAW_SHARE, Ode, parts
from ccast.regimes.tables import Tables
from ccast.rows import Array, Codes


def local_model(engine: Engine, regime: int, z: Array, draws: int) -> LocalModel:
    """A network is linearised in the steady state of z, the inputs and numeric signal."""
    tables, m = engine.tables, engine.inputs
    if tables.ode is None or engine.training is None:
        rng = np.random.default_rng(regime)
        drawn = [_linear(tables, regime, _drawn_weights(tables, regime, rng), m) for _ in range(draws)]
        return replace(_linear(tables, regime, tables.readouts.weights[regime], m), draws=tuple(drawn))
    point = Linearisation.of(tables.ode, regime, z)
    filter_gain = _curved_filter_gain(tables, tables.ode, point)
    points = [_in_full(each, point) for each in drawn_points(engine.training, regime, point)[:draws]]
    nominal, *drawn = (_curved(tables, tables.ode, regime, each, filter_gain, m) for each in (point, *points))
    return replace(nominal, draws=tuple(drawn))


def _drawn_weights(tables: Tables, regime: int, rng: np.random.Generator) -> Array:
    weights = tables.readouts.weights[regime].copy()
    for i, cov in enumerate(tables.readouts.cov[regime]):
        variances, directions = np.linalg.eigh(cov)
        np.add.at(
            weights[i], tables.lags.reads[i], directions @ (variances.clip(0) ** 0.5 * rng.standard_normal(len(cov)))
        )
    return weights


def _linear(tables: Tables, regime: int, weights: Array, inputs: int) -> LocalModel:
    """The state is the lags, the disturbances, and each output's line of past values."""
    lags, noise = tables.lags, tables.noise
    p, n = len(weights), len(lags.rate)
    driven = np.flatnonzero((p <= lags.channel) & (lags.channel < p + inputs))
    delayed_inputs, delayed_input = np.unique(
        np.column_stack([lags.channel - p, lags.delay])[driven], axis=0, return_inverse=True
    )
    lengths = np.array([1 + lags.delay[lags.channel == i].max(initial=0) for i in range(p)])
    moving = n + noise.observation.size
    newest = moving + np.cumsum(lengths) - lengths
    size = moving + int(lengths.sum())

    a, b = np.eye(size, k=-1), np.zeros((size, len(delayed_inputs)))
    a[:moving] = 0.0
    a[:moving, :moving] = block_diag(np.diag(lags.decay), *noise.transition)
    fed = np.flatnonzero(lags.channel < p)
    a[fed, newest[lags.channel[fed]] + lags.delay[fed]] = lags.drive[fed]
    b[driven, delayed_input.ravel()] = lags.drive[driven] / lags.scale[lags.channel[driven]]
    readout = np.column_stack([weights[:, :-1], block_diag(*noise.observation)])
    a[newest], b[newest] = readout @ a[:moving], readout @ b[:moving]

    filter_gain = np.zeros((size, p))
    gains = np.einsum("ijk,ik->ij", noise.steady, noise.observation) / noise.white[:, None]
    filter_gain[n:moving] = block_diag(*gains).T
    filter_gain[newest] = np.eye(p)
    return _in_plant_units(tables, regime, a, b, np.eye(size)[newest], filter_gain, delayed_inputs)


def _in_full(drawn: Linearisation, nominal: Linearisation) -> Linearisation:
    """Draws are stored at a share of their distance."""
    return replace(
        nominal,
        transition=nominal.transition + (drawn.transition - nominal.transition) / DRAW_SHARE,
        observation=nominal.observation + (drawn.observation - nominal.observation) / DRAW_SHARE,
    )


def _curved_matrices(point: Linearisation) -> tuple[Array, Array]:
    """The transition and observation of the ODE's state, the loads and the levels."""
    (n, width), p = point.transition.shape, len(point.observation)
    transition = np.eye(width + p)
    transition[:n, :width] = point.transition
    return transition, np.column_stack([point.observation, np.eye(p)])


def _curved_filter_gain(tables: Tables, ode: Ode, point: Linearisation) -> Array:
    """The levels get the least noise that they have in a linear regime."""
    at, noise = parts(ode), tables.noise
    transition, observation = _curved_matrices(point)
    variances = np.diag(noise.process[0])
    process = np.diag(np.r_[variances[: at.gain], np.maximum(variances[at.offset :], MIN_LEVEL_GAIN**2 * noise.white)])
    return steady_gain(transition, observation, process, noise.white)[0]


def steady_gain(transition: Array, observation: Array, process: Array, white: Array) -> tuple[Array, Array]:
    """The limit of the Riccati recursion: the filter's gain (N, p), and the variances (p,) of its innovations."""
    cov = process
    for _ in range(SETTLING_TICKS):
        variance = observation @ cov @ observation.T + np.diag(white)
        gain = np.linalg.solve(variance, observation @ cov).T
        cov = transition @ (cov - gain @ observation @ cov) @ transition.T + process
        cov = (cov + cov.T) / 2
    return np.asarray(gain, float), variance.diagonal()


def with_outputs(
    transition: Array, drive: Array, observation: Array, direct: Array, gain: Array
) -> tuple[Array, Array, Array, Array]:
    """A, B, C and the filter's gain, once the outputs are states too. An input may then reach them `direct`ly."""
    p = len(observation)
    a = np.pad(np.vstack([transition, observation @ transition]), ((0, 0), (0, p)))
    b = np.vstack([drive, observation @ drive + direct])
    return a, b, np.eye(len(a))[-p:], np.vstack([gain, np.eye(p)])


def _curved(tables: Tables, ode: Ode, regime: int, point: Linearisation, filter_gain: Array, inputs: int) -> LocalModel:
    """The state is the ODE's, the loads, the levels and the outputs."""
    at, p = parts(ode), len(point.observation)
    transition, observation = _curved_matrices(point)
    active = regime == tables.stream.clock[0]["regime"]
    adapted = tables.belief.mean[0] if active else ode.parked[regime, 0]
    own = np.flatnonzero(ode.channel < inputs)
    unit = (1 + adapted[at.gain + own]) / ode.scale[p + ode.channel[own]]
    drive = np.pad(point.transition[:, at.load + own], ((0, len(transition) - at.load), (0, 0)))
    a, b, c, filter_gain = with_outputs(
        transition, drive, observation, point.observation[:, at.load + own], filter_gain
    )
    delayed_inputs = np.column_stack([ode.channel, ode.delay])[own]
    return _in_plant_units(tables, regime, a, b * unit, c, filter_gain, delayed_inputs)


def _in_plant_units(
    tables: Tables, regime: int, a: Array, b: Array, c: Array, filter_gain: Array, delayed_inputs: Codes
) -> LocalModel:
    scale = tables.lags.scale[: len(c)]
    noise = scale * np.sqrt(tables.readouts.noise[regime])
    inputs, delays = delayed_inputs.T.copy()
    rows = int(tables.readouts.rows[regime])
    return LocalModel(a, b, scale[:, None] * c, inputs, delays, filter_gain / scale, noise, rows)
