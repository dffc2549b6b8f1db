"""When a running model is identified again, and what becomes of a result that is late."""

import copy
import logging
from concurrent.futures import Future

import numpy as np
import pytest
from streams import feed, noisy, steps, two_lags

from ccast import CCast
from ccast.identification.identify import identify
from ccast.identification.retraining import identify_if_needed
from ccast.regimes.settings import Settings
from ccast.regimes.window import NEWEST_ROWS
from mpc.planning.learning import Learner

ROWS = 1200
SETTINGS = Settings(adjoint=True, transitions=True, max_regimes=32, nonlinear=True)
U = steps(2 * ROWS + NEWEST_ROWS + 2, longest=30)
X = noisy(two_lags(U), 0.02)


@pytest.fixture(scope="module")
def fitted():
    model = CCast().fit(X[:ROWS], U[:ROWS])
    model.trains_inline = False
    return model


@pytest.mark.parametrize(("noise", "needed"), [(0.0, False), (0.05, True)])
def test_doubled_rows_bring_new_regimes_only_if_the_errors_have_changed(fitted, noise, needed):
    model, new = copy.deepcopy(fitted), slice(ROWS, 2 * ROWS)
    feed(model, noisy(X[new], noise, seed=5), U[new])
    result = model.take_lesson()()
    assert (result is not None) == needed
    assert model.adopt(result) and model.take_lesson() is None


def test_a_window_that_no_longer_shows_the_input_renews_the_disturbance_and_keeps_the_gains(fitted):
    engine = copy.deepcopy(fitted)._engine
    rows = engine.window.rows
    rows[:, :2] = noisy(np.zeros((ROWS, 2)), np.array([0.05, 1e-3]))
    engine.tables.stream.clock["tick"] += 10_000  # the rows that showed it have been dropped
    engine.tables.readouts.noise[:] *= 4
    assert identify(rows, 1, 1, SETTINGS).excitation() < 3
    renewed = identify_if_needed(engine, 1, 1, SETTINGS)
    np.testing.assert_array_equal(renewed.tables.readouts.weights, engine.tables.readouts.weights)
    assert renewed.upsets[0].disturbance.white ** 0.5 * renewed.tables.lags.scale[0] == pytest.approx(0.05, rel=0.1)


def test_a_result_too_late_to_catch_up_is_dropped_with_a_warning(fitted, caplog):
    class SlowWorker:
        def submit(self, job):
            self.job, self.future = job, Future()
            return self.future

    model, worker = copy.deepcopy(fitted), SlowWorker()
    learner = Learner(model, learns=True)
    learner.employ(worker)
    for x, u in zip(noisy(X[ROWS:], 0.05, seed=5), U[ROWS:], strict=True):
        model.update(x, u)
        learner.note((x, u, None))
    before = model.forecast(horizon=5).mean
    worker.future.set_result(worker.job())
    with caplog.at_level(logging.WARNING, "mpc"):
        learner.note((x, u, None))
    assert "was dropped" in caplog.text
    np.testing.assert_array_equal(model.forecast(horizon=5).mean, before)


def test_a_regime_that_a_label_announced_calls_for_no_early_identification():
    labels = np.repeat(list("abab"), ROWS // 4)
    model = CCast(nonlinear=False).fit(X[:ROWS] * np.where(labels == "a", 1, 2)[:, None], U[:ROWS], labels)
    known, model.trains_inline = len(model.regimes), False
    for x, u in zip(3 * X[ROWS : ROWS + 150], U[ROWS:], strict=False):
        model.update(x, u, "c")
    assert len(model.regimes) == known + 1 and model.take_lesson() is None
