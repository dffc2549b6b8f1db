"""Identify regimes with a network, if they beat the linear ones by the rule in `selection`."""

import copy
from dataclasses import replace

import numpy as np

from ccast.filtering.disturbance import LEVEL, Component, Disturbance, Shape
from ccast.identification.adaptation import choose_settings
from ccast.identification.linear import DISTANCES, JUMP_THRESHOLD, Choice, Linear
from ccast.identification.neural.curvature import curvature, innovations_bend
from ccast.identification.neural.networks import Parameters, Solution
from ccast.identification.neural.record import TrainingSet
from ccast.identification.neural.search import (
    FURTHER_STEPS,
    Candidate,
    NetworkSearch,
    logger,
    ode_of,
    score_of,
    tables_of,
)
from ccast.identification.neural.training import posterior_draws, train
from ccast.identification.replay import replay
from ccast.identification.samples import Samples
from ccast.identification.selection import WARM_UP, Validation, mean_of
from ccast.method.engine import Engine
from ccast.regimes.assembly import Upsets
from ccast.regimes.criteria import MAX_STEPS, MIN_FIT_ROWS, NETWORK_PRICE, SHORT_LOG
from ccast.regimes.network import Network
from ccast.regimes.ode import DRAW_SHARE, Training
from ccast.regimes.switcher import switch
from ccast.regimes.tables import Tables
from ccast.regimes.window import CAPACITY, REGIME
from ccast.rows import Array, Codes

MOST_CHANNELS = 12  # outputs and delayed inputs. The cost of a training step grows with about their fifth power
MIN_CURVATURE = 0.25  # see `curvature`
DRAWS = 16
STRETCHES = 4  # of a long log, that are screened and trained on


def identify_neural(linear: Engine, choice: Choice, whole: Samples, kept: Codes, last: Engine | None) -> Engine | None:
    """`linear` is the engine of `choice.best`, which has seen the rows `kept` of the log `whole`. `last` is in use."""
    samples = choice.best.samples
    if samples.x.shape[1] + np.count_nonzero(samples.z.any(axis=0)) > MOST_CHANNELS:
        return None
    record = TrainingSet.of(samples, choice.regression.lags, choice.regression.readouts, linear.settings.max_regimes)
    known = None if last is None else last.training
    if not _within_reach(record) or (known is None and not _looks_curved(choice, linear, record, whole)):
        return None
    validation = _validation(record)
    rival, single = (_log_errors(each, record, validation) for each in (choice.best, choice.single))
    if np.isnan(rival[1]).any():
        return None

    def wins(candidate: Candidate | None) -> bool:
        """With labels each output must gain at the nearer distances too, as only linear regimes learn a new label."""
        if candidate is None or not validation.beats(candidate.log_errors, rival, NETWORK_PRICE, single):
            return False
        gains = (rival - candidate.log_errors)[:DISTANCES]
        return record.regimes == 1 or all(mean_of(each) > NETWORK_PRICE for each in gains.T)

    best, searched_rows = None, len(samples.x)
    if last is not None and known is not None and len(samples.x) < 2 * known.searched_rows:
        best, searched_rows = _resumed(last.tables, known, record), known.searched_rows
    if not wins(best):
        best = NetworkSearch(record, validation).best(score_of(rival))
    if best is None or not wins(best):
        return None
    further = _stretches(len(whole.x))
    longer = replace(best.record, samples=whole.take(np.unique(np.concatenate([*further, kept])))) if further else None
    return _finished(best, longer, linear, choice.best, searched_rows)


def _validation(record: TrainingSet) -> Validation:
    return Validation(record.samples, record.held_back, int(record.delay.max()))


def _log_errors(model: Linear, record: TrainingSet, validation: Validation) -> Array:
    """Its lags and regimes were chosen on all rows, which favours it."""
    return validation.log_errors(validation.errors(model.tables(record.held_back), model.regime))


def _within_reach(record: TrainingSet) -> bool:
    channels = record.x.shape[1] + len(record.channel)
    settled = record.ticks_into_run >= record.delay.max(initial=0) + 2 * WARM_UP
    enough = (record.weight * settled[:, None]).any(axis=1).sum() >= SHORT_LOG
    return bool(enough) and len(record.channel) > 0 and channels <= MOST_CHANNELS


def _looks_curved(choice: Choice, linear: Engine, record: TrainingSet, whole: Samples) -> bool:
    """Regimes that last and that no level announces can pass for curvature, so then each is examined apart."""
    share = curvature(record, record.regime)
    regime = choice.best.regime
    changes = np.count_nonzero(np.diff(regime))
    if share >= MIN_CURVATURE and 0 < MIN_FIT_ROWS * changes <= len(regime) and not linear.steerable():
        share = curvature(record, regime)
    further = _stretches(len(whole.x)) if share < MIN_CURVATURE else []
    for stretch in further:  # a curve may show in only part of a long log
        other = replace(record, samples=whole.take(stretch))
        share = max(share, curvature(other, other.regime))
    if share < MIN_CURVATURE or record.samples.independence.min() == 1:
        return share >= MIN_CURVATURE
    return innovations_bend(record, replay(choice.best.tables(), record.samples.rows(regime)).errors[0])


def _stretches(rows: int) -> list[Codes]:
    """Some windows' worth of rows, spread over a log that is longer than one."""
    firsts = np.linspace(0, rows - CAPACITY, min(rows // CAPACITY + 1, STRETCHES)).astype(np.int64)
    return [first + np.arange(CAPACITY) for first in firsts] if rows > CAPACITY else []


def _resumed(tables: Tables, training: Training, record: TrainingSet) -> Candidate:
    """The network in use, trained further on these rows in its own scaling."""
    ode, samples, p = ode_of(tables), record.samples, record.x.shape[1]
    rescaling = 2 * np.log(ode.scale[:p] / samples.scale[:p])
    regime_of = _regimes_of_labels(tables)
    record = TrainingSet(samples.rescaled(ode.centre, ode.scale), ode.channel, ode.delay, regime_of)
    old = copy.deepcopy(tables)
    rewound = Tables.of(old.lags, old.readouts, old.switcher, old.noise, old.ode)
    before = replay(rewound, record.rows).states[:, : len(training.speed)]
    solution = Solution.resumed(Parameters(ode.drift, ode.output), before, training.speed)
    found = NetworkSearch(record, _validation(record)).trained(record, solution, training.piece_length, FURTHER_STEPS)
    return found._replace(log_errors=found.log_errors + rescaling)


def _regimes_of_labels(tables: Tables) -> Codes:
    switcher = tables.switcher
    regime_of = np.full(len(switcher.alias), -1)
    for label in np.flatnonzero(switcher.alias >= 0).tolist():
        regime_of[label] = switch(switcher, -1, -1, tables.stream.past[0], label, 0)[0]
    return regime_of


def _on_other_rows(best: Candidate, record: TrainingSet) -> Solution:
    """With the states that its filter finds in them."""
    tables = tables_of(best.record, best.solution, best.length, best.record.weight, thorough=False)
    return replace(best.solution, states=replay(tables, record.rows).states[:, : best.order])


def _finished(
    best: Candidate, longer: TrainingSet | None, linear: Engine, rival: Linear, searched_rows: int
) -> Engine | None:
    """Train by the adjoint on all the window's rows or else on `longer`, and bring the filter to the last row.

    None if the result, with the filter that it will run, loses to the `rival` on the rows that both have learned.
    """
    record, taught = best.record, longer or best.record
    pieces = taught.pieces(best.length)
    logger.info("Training the best neural ODE on all rows, by the adjoint method")
    start = best.solution if longer is None else _on_other_rows(best, longer)
    solution = train(start, pieces, taught.weight, MAX_STEPS, adjoint=True)
    tables = tables_of(taught, solution, best.length, taught.weight, thorough=True)
    tables.stream.output["jump_threshold"] = JUMP_THRESHOLD
    tables.stream.clock["predicts"] = linear.settings.transitions
    everywhere = Validation(rival.samples, np.ones(len(record.x), bool), dead_time=0)
    of_rival = everywhere.log_errors(everywhere.errors(rival.tables(), rival.regime))
    if mean_of(of_rival - choose_settings(tables, everywhere, record.regime, NETWORK_PRICE)) < 0:
        return None
    replay(tables, record.rows)

    ode = ode_of(tables)
    trained = Parameters(ode.drift, ode.output)
    departures = DRAW_SHARE * posterior_draws(solution, pieces, taught.weight, DRAWS)
    draws = [trained.with_flat(trained.flat() + departure) for departure in departures]
    drift_draws, output_draws = (_stacked(networks) for networks in zip(*draws, strict=True))
    training = Training(solution.speed, drift_draws, output_draws, linear.excitation(), best.length, searched_rows)
    levels = np.diag(tables.noise.process[0])[tables.noise.level]
    upsets = [
        Upsets(Disturbance(white, (Component(LEVEL, level),)), Shape(1.0), 1.0)
        for white, level in zip(tables.noise.white.tolist(), levels.tolist(), strict=True)
    ]
    rows = np.column_stack([linear.window.rows[:, :REGIME], record.regime])
    return Engine(tables, rows, linear.settings, linear.inputs, upsets, training)


def _stacked(networks: tuple[Network, ...]) -> Network:
    return Network._make(np.array(arrays) for arrays in zip(*networks, strict=True))
