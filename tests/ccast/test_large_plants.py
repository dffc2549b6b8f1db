"""Plants with many inputs and outputs, of which each output feels a few."""

import numpy as np
import pytest
from scipy import signal

from ccast import CCast
from ccast.identification.samples import Samples
from ccast.identification.screening import screened
from ccast.model import MOST_CHANNELS
from ccast.regimes.window import tabulate
from ccast.rows import Layout

SIZE, ROWS = 9, 1200


@pytest.fixture(scope="module")
def unit():
    """The gains (p, m), and a log. Each output feels three inputs, the last of them after a dead time."""
    rng = np.random.default_rng(0)
    holds = rng.integers(2, 20, (SIZE, ROWS))
    u = np.transpose([np.repeat(rng.uniform(-1, 1, ROWS), hold)[:ROWS] for hold in holds])
    gains, x = np.zeros((SIZE, SIZE)), 0.005 * rng.standard_normal((ROWS, SIZE))
    for i in range(SIZE):
        for j, dead_time in zip(rng.choice(SIZE, 3, replace=False), (0, 0, 6), strict=True):
            gains[i, j] = rng.choice([-1, 1]) * rng.uniform(0.5, 2)
            kept = np.exp(-1 / rng.uniform(2, 6))
            x[:, i] += signal.lfilter(np.r_[np.zeros(dead_time), gains[i, j] * (1 - kept)], [1, -kept], u[:, j])
    return gains, x, u


@pytest.fixture(scope="module")
def model(unit):
    return CCast().fit(*unit[1:])


def felt_inputs(x, u):
    _, runs = Layout.of(x, u, None)
    return screened(Samples.of(tabulate(runs), SIZE)).relevant[:, SIZE:]


def test_screening_finds_the_inputs_that_each_output_feels(unit):
    gains, x, u = unit
    assert (felt_inputs(x, u) == (gains != 0)).all()


def test_an_output_with_few_readings_is_denied_no_input(unit):
    gains, x, u = unit
    x = x.copy()
    x[np.arange(ROWS) % 10 > 0, 0] = np.nan
    felt = felt_inputs(x, u)
    assert felt[0].all()
    assert (felt[1:] == (gains[1:] != 0)).all()


def test_the_gains_of_a_sparse_plant_are_right_and_the_absent_ones_are_zero(unit, model):
    held = model.forecast(np.zeros((150, SIZE))).mean[-1]
    gains = np.transpose([model.forecast(np.tile(step, (150, 1))).mean[-1] - held for step in np.eye(SIZE)])
    assert gains == pytest.approx(unit[0], rel=0.03, abs=1e-9)


def test_a_sparse_model_goes_on_learning_alike_after_it_is_saved(unit, model, tmp_path):
    _, x, u = unit
    model.save(tmp_path / "unit.ccast")
    pair = CCast.from_state(model.state()), CCast.load(tmp_path / "unit.ccast")
    for each in pair:
        each.restart()
        for t in range(100):
            each.update(x[t], u[t])
    forecasts = [each.forecast(u[100:120]).mean for each in pair]
    assert (forecasts[0] == forecasts[1]).all()
    assert forecasts[0] == pytest.approx(x[100:120], abs=0.1)


def test_a_log_with_too_many_channels_is_refused_and_the_model_stays_as_it_was(model):
    model = CCast.from_state(model.state())
    before = model.forecast(np.ones((5, SIZE))).mean
    wide = np.random.default_rng(0).normal(size=(400, MOST_CHANNELS))
    with pytest.raises(ValueError, match=f"{MOST_CHANNELS + 1} outputs, inputs and signals.*each unit apart"):
        model.fit(wide[:, 0], wide)
    assert (model.forecast(np.ones((5, SIZE))).mean == before).all()
