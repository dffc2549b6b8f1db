import numpy as np
import pytest
from plant_logs import step_test

import sim
from ccast import Forecast, make_model
from ccast.logs import Log, read_log

NAN = np.nan


class Witness:
    """Forecasts the last reading plus the planned inputs, and notes what it was shown."""

    def fit(self, x, u, sig):
        self.seen = list(np.vstack(x)[:, 0])

    def update(self, x, u, sig):
        self.seen.append(x[0])

    def restart(self):
        self.seen.append("restart")

    def forecast(self, u, sig):
        return Forecast(self.seen[-1] + np.cumsum(u, axis=0), np.ones_like(u), np.zeros(len(u), int))


def ramp(ticks=20, **fields):
    u = np.arange(ticks, dtype=float)[:, None]
    return Log(x=np.cumsum(u, axis=0), u=u, outputs=("x",), inputs=("u",), **fields)


def test_each_forecast_gets_the_past_readings_and_the_coming_inputs():
    log, model = ramp(), Witness()
    result = sim.replay_log(model, log, horizon=3, train=0.5)
    assert model.seen == log.x[:, 0].tolist()
    np.testing.assert_equal(result.mean[:, 0], [*[NAN] * 12, *log.x[12:, 0]])
    np.testing.assert_equal(result.persistence[12:], log.x[9:-3])
    assert (result.errors.rmse, result.errors.coverage) == (0, 1)


def test_no_forecast_crosses_into_the_next_run():
    model = Witness()
    result = sim.replay_log(model, ramp(starts=(0, 4, 14)), horizon=2, train=0.5)
    assert np.flatnonzero(np.isfinite(result.mean)).tolist() == [11, 12, 13, 16, 17, 18, 19]
    assert model.seen.index("restart") == 14


def test_errors_are_in_standard_deviations_over_the_readings_that_exist():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(100, 2)) * [1, 1000], np.full(100, 7.0)])
    x[-1, 0] = NAN
    result = sim.replay_log(make_model("persistence"), Log(x=x, u=np.empty((100, 0)), outputs=("a", "b", "constant")))
    miss = (x[34:] - x[29:-5])[:, :2] / np.nanstd(x[:, :2], axis=0)
    for errors in result.errors, result.persistence_errors:
        assert (errors.rmse, errors.mae) == pytest.approx((np.sqrt(np.nanmean(miss**2)), np.nanmean(abs(miss))))
    assert result.errors.rmse_each[1] == pytest.approx(np.sqrt(np.mean((x[34:, 1] - x[29:-5, 1]) ** 2)))


def test_later_readings_do_not_change_earlier_forecasts():
    frame = step_test()
    results = [
        sim.replay_log(make_model("arx"), read_log(each, outputs="x", inputs="u"))
        for each in (frame, frame.assign(x=frame.x + 5 * (frame.index >= 300)))
    ]
    np.testing.assert_equal(results[0].mean[:305], results[1].mean[:305])
    assert results[0].mean[305] != results[1].mean[305]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"horizon": 0}, "horizon is 0"), ({"train": 30}, "between 0 and 1"), ({"horizon": 15}, "20 ticks: too few")],
)
def test_an_impossible_split_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        sim.replay_log(Witness(), ramp(), **options)
