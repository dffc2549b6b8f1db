"""Identify neural regimes, if they clearly forecast held-back rows better than the linear ones."""

import copy
from dataclasses import replace

import numpy as np

from ccast.identification import calibration, regression
from ccast.identification.neural import backtest
from ccast.identification.neural.curvature import curvature
from ccast.identification.neural.networks import Parameters, Solution
from ccast.identification.neural.record import Record
from ccast.identification.neural.search import FURTHER_STEPS, Candidate, Search, logger, score_of, tables_of
from ccast.identification.neural.training import posterior_draws, train
from ccast.identification.samples import Samples
from ccast.method.linear_engine import LinearEngine
from ccast.method.settings import Settings
from ccast.method.tables import Tables
from ccast.method.window import REGIME
from ccast.neural.dynamics import Network
from ccast.neural.tables import BAND_TICKS, DRAW_SHARE, Belief, Fitted, NeuralTables
from ccast.rows import Array

FEWEST_ROWS = 400
MOST_CHANNELS = 12  # outputs and taps. The cost of a training step grows with about their fifth power
CURVED = 0.25
SURELY_CURVED = 0.75  # see `curvature`
CLEARLY = 0.3  # by how much the mean log squared error must be lower: about 15% of the error
NEAR, NO_WORSE = 16, 0.1  # up to so many ticks ahead, where control is decided, it may be higher by at most this
ADJOINT_STEPS = 60
DRAWS = 16
LASTING = 100  # rows; regimes that change sooner than this on average may be pieces of a curve


def identify_neural(linear: LinearEngine, samples: Samples, settings: Settings, last: Fitted | None) -> Fitted | None:
    """`linear` and `samples` are what linear identification made of the window. `last` is the neural regimes in use."""
    if samples.x.shape[1] + np.count_nonzero(samples.z.any(axis=0)) > MOST_CHANNELS:
        return None
    rows = linear.window.rows
    record = Record.of(samples, linear.tables, settings.max_regimes)
    if not _within_reach(record):
        return None
    if last is None and not _looks_curved(linear, record):
        return None
    validation = backtest.Validation(record)
    if np.isnan(rival := validation.log_errors(_linear_forecasts(linear.tables, record, rows)))[1].any():
        return None
    search = Search(record, validation)
    best = None
    if last is not None and len(rows) < 2 * last.searched_rows:
        best = _resumed(last, record)
    searched_rows = len(rows) if best is None or last is None else last.searched_rows
    seamed = linear.steerable()
    if best is None or not _wins(best, rival, seamed):
        best = search.best(score_of(rival))
    if best is None or not _wins(best, rival, seamed):
        return None
    return _finished(best, settings, linear.excitation(), searched_rows)


def _within_reach(record: Record) -> bool:
    channels = record.x.shape[1] + len(record.channel)
    settled = record.ticks_into_run >= record.delay.max(initial=0) + 2 * backtest.WARM_UP
    enough = (record.weight * settled[:, None]).any(axis=1).sum() >= FEWEST_ROWS
    return bool(enough) and len(record.channel) > 0 and channels <= MOST_CHANNELS


def _looks_curved(linear: LinearEngine, record: Record) -> bool:
    """Regimes that last and that no level announces can pass for curvature, so then each is examined apart."""
    share = curvature(record, record.regime)
    regime = linear.window.rows[:, REGIME].astype(np.int64)
    changes = np.count_nonzero(np.diff(regime))
    if CURVED <= share < SURELY_CURVED and 0 < LASTING * changes <= len(regime) and not linear.steerable():
        share = curvature(record, regime)
    return share >= CURVED


def _wins(candidate: Candidate, rival: Array, seamed: bool) -> bool:
    """seamed: whether the rival cuts the curve into regimes. A loop does not rest on those, however well they fit."""
    near = np.nanmean((candidate.log_errors - rival)[BAND_TICKS <= NEAR])
    if not candidate.score < score_of(rival) - CLEARLY:
        return False
    if candidate.record.regimes > 1:  # only a linear regime learns a new label's dynamics online
        return bool(near < -CLEARLY)
    return seamed or bool(near < NO_WORSE)


def _linear_forecasts(linear: Tables, record: Record, rows: Array) -> Array:
    """(len(BAND_TICKS), T, p) scaled, by readouts fitted without the held-back rows.

    The states and the regimes were chosen on all rows, which favours the linear model.
    """
    samples, p = record.samples, record.x.shape[1]
    s = samples.states(linear.lags)
    known = replace(samples, weight=samples.weight * ~record.held_back[:, None])
    readouts = regression.readouts(known, linear.lags, s, rows[:, REGIME].astype(np.int64), len(linear.readouts.rows))
    tables = copy.deepcopy(linear)._replace(readouts=readouts)
    mean = calibration.Backtest(samples, rows, s).run(tables, 0, False, tuple(BAND_TICKS))[0]
    return (mean - samples.centre[:p]) / samples.scale[:p]


def _resumed(last: Fitted, record: Record) -> Candidate:
    """The regimes in use, trained further on these rows in their own scaling."""
    ode, noise, _ = last.tables
    samples, p = record.samples, record.x.shape[1]
    rescaling = 2 * np.log(ode.scale[:p] / samples.scale[:p])
    record = Record(samples.rescaled(ode.centre, ode.scale), ode.channel, ode.delay, ode.regime_of)
    before = backtest.run(NeuralTables(ode, noise, Belief.empty(ode)), record).states
    solution = Solution.resumed(Parameters(ode.drift, ode.output), before, last.speed)
    search = Search(record, backtest.Validation(record))
    found = search.trained(record, solution, last.piece_length, FURTHER_STEPS)
    return found._replace(log_errors=found.log_errors + rescaling)


def _finished(best: Candidate, settings: Settings, excitation: Array, searched_rows: int) -> Fitted:
    """Train on all rows by the adjoint, tune the filter, and bring it to the last row."""
    record, pieces = best.record, best.record.pieces(best.length)
    held_back = tables_of(record, best.solution, best.length, record.training_weight, thorough=True)
    held_back.belief.output["load_threshold"] = calibration.ALERT
    logger.info("Training the best neural ODE on all rows, by the adjoint method")
    solution = train(best.solution, pieces, record.weight, ADJOINT_STEPS, adjoint=True)
    tables = tables_of(record, solution, best.length, record.weight, thorough=True)
    tables.noise.band_factor[:] = _band_factors(held_back, record)
    tables.belief.output["load_threshold"] = calibration.ALERT
    backtest.run(tables, record)
    _stand_after(tables, record, settings)
    trained = Parameters(tables.ode.drift, tables.ode.output)
    departures = DRAW_SHARE * posterior_draws(solution, pieces, record.weight, DRAWS)
    draws = [trained.with_flat(trained.flat() + departure) for departure in departures]
    drift_draws, output_draws = (_stacked(networks) for networks in zip(*draws, strict=True))
    return Fitted(tables, solution.speed, drift_draws, output_draws, excitation, best.length, searched_rows)


def _stacked(networks: tuple[Network, ...]) -> Network:
    return Network._make(np.array(arrays) for arrays in zip(*networks, strict=True))


def _band_factors(tables: NeuralTables, record: Record) -> Array:
    validation = backtest.Validation(record)
    filtered = backtest.run(tables, record, validation.reach, spread=True)
    ratios = np.where(validation.scored, np.abs(filtered.mean - record.x) / filtered.std, np.nan)
    return np.array([[calibration.band_factor(column) for column in each.T] for each in ratios])


def _stand_after(tables: NeuralTables, record: Record, settings: Settings) -> None:
    """Fill in what the stream remembers beside the filter."""
    belief, samples = tables.belief, record.samples
    last = len(samples.z) - 1
    belief.past[:] = samples.z[np.maximum(last - np.arange(len(belief.past)), samples.run_start[last])]
    belief.lasting[:] = 0.0  # the ODE has just taken up whatever lasted
    belief.clock["fresh"] = 0
    belief.clock["label"] = samples.label[last]
    belief.clock["age"] = samples.age[last]
    belief.clock["follows_labels"] = settings.transitions
