"""C-CAST's version-1 file must open in every release. Never write it again.

It was fitted on the first 300 rows of `log()` and then given 100 more, which brought the label "c".
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from streams import feed, rms, switching

from ccast import CCast, storage

SAVED = Path(__file__).parents[1] / "formats" / "ccast_v1.ccast"


def log():
    """Draws no random numbers."""
    ticks = np.arange(900)
    u, modes = np.sin((ticks[:, None] // 5) ** 2), np.repeat(list("abacbcabc"), 100)
    return switching(u, modes) + 0.02 * np.sin(ticks[:, None] ** 2), u, modes


def test_a_version_1_model_knows_its_three_regimes_and_goes_on_through_re_identification():
    (x, u, modes), model = log(), CCast.load(SAVED)
    assert_allclose([regime.gain[0, 0] for regime in model.summary().regimes], [2, -1, 4], rtol=0.05)
    assert rms(model.forecast(u[400:620], modes[400:620]).mean - x[400:620]) < 0.05
    assert rms(feed(model, x[400:], u[400:], modes[400:])[0]) < 0.03


RELEASED = {  # by the rows seen: the mean and std that release 0.1.0 forecast for 1, 5 and 20 ticks ahead
    400: ([1.7055268, 1.6277916, 0.4803508], [0.0277886, 0.0161359, 0.0168145]),
    435: ([0.9784460, 1.6885144, 0.2969082], [0.0272517, 0.0178650, 0.0187291]),
    452: ([0.5332239, 0.8988323, 0.4362299], [0.0252870, 0.0154229, 0.0160121]),
    490: ([1.0703756, 1.1435685, -2.0585794], [0.0234348, 0.0136040, 0.0179959]),
    530: ([-2.0460157, 0.8601701, -1.4603317], [0.0363819, 0.0521977, 0.2520799]),
    590: ([-3.2313512, -0.9688071, -0.6104161], [0.0270262, 0.0208815, 0.0229497]),
}


def test_a_version_1_model_forecasts_as_it_did_and_then_no_worse_through_a_gap_an_outlier_and_a_load():
    (x, u, modes), model, seen = log(), CCast.load(SAVED), 400
    x[430:434] = np.nan
    x[450] += 3
    x[520:] += 0.3
    for rows, (mean, std) in RELEASED.items():
        feed(model, x[seen:rows], u[seen:rows], modes[seen:rows])
        seen = rows
        forecast = model.forecast(u[rows:][:20], modes[rows:][:20])
        if rows == 400:
            assert_allclose([forecast.mean[[0, 4, 19], 0], forecast.std[[0, 4, 19], 0]], [mean, std], atol=1e-6)
        else:  # later ticks follow the present filter
            truth = x[rows:][[0, 4, 19], 0]
            assert (np.abs(forecast.mean[[0, 4, 19], 0] - truth) < np.abs(mean - truth) + 0.01).all()


def test_a_version_1_models_disturbance_lasts_through_a_long_forecast_as_it_did():
    assert CCast.load(SAVED).forecast(horizon=3000).mean[-1, 0] == pytest.approx(2.3436921, abs=1e-5)


@pytest.mark.parametrize(
    ("part", "name", "change"),
    [
        ("lags", "channel", lambda values: values + 9),
        ("readouts", "cov", lambda values: values[:1]),
        ("switcher", "left", lambda values: 0 * values),
        ("switcher", "holder", lambda values: values + 3),
    ],
)
def test_a_file_whose_tables_disagree_is_refused(tmp_path, part, name, change):
    state = storage.read(SAVED, "model")
    tables = state["learned"]["tables"]
    tables[part][name] = change(tables[part][name])
    storage.write(tmp_path / "model", "model", state)
    with pytest.raises(ValueError, match="is damaged"):
        CCast.load(tmp_path / "model")
