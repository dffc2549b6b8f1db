"""The plants against the published figures of such machines."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sim.plants import edm, furnace, ph_tank
from sim.plants.edm import EDM
from sim.plants.furnace import Furnace
from sim.plants.ph_tank import PhTank

NOMINAL = np.array([145.0, 19.0])


def cut(step, volts, off_time=50.0, depth=4.0):
    """Servo for two minutes, with a jump every 6 s; return the means of the second minute."""
    plant, x, feed, rows = EDM(0, depth=depth), [volts], 0.0, []
    for t in range(1200):
        feed += 0.0005 * (x[0] - volts)
        x = plant.step([feed + 0.02 * (x[0] - volts), off_time], "jump" if t % 60 >= 56 else step)
        rows.append([*x, plant.state[edm.GAP], plant.state[edm.DEBRIS], plant.state[edm.REMOVED], feed])
    rows = np.array(rows)[600:]
    means = dict(zip(("volts", "faults", "gap", "debris", "removal", "feed"), rows.mean(0), strict=True))
    return means | {"removal": rows[-1, 4] - rows[0, 4]}


@pytest.mark.parametrize(
    ("step", "gap", "removal"),
    [("rough", (50, 150), (100, 400)), ("semi-finish", (25, 60), (10, 80)), ("finish", (10, 25), (0.1, 5))],
)
def test_edm_cuts_within_the_published_ranges(step, gap, removal):
    for volts in (40, 50, 60):
        steady = cut(step, volts)
        assert steady["volts"] == pytest.approx(volts, abs=0.5)
        assert gap[0] < steady["gap"] < gap[1]
        assert removal[0] < steady["removal"] < removal[1]
        assert steady["faults"] < 10


def test_edm_feed_is_removal_over_area():
    steady = cut("rough", 45)
    assert steady["feed"] * 56 / 60 == pytest.approx(steady["removal"] / 400, rel=0.05)


def test_edm_arcs_when_pressed_and_fouls_with_depth():
    assert cut("rough", 32, off_time=20)["faults"] > 10
    shallow, deep = cut("rough", 45, depth=0), cut("rough", 45, depth=30)
    assert deep["debris"] > 1.5 * shallow["debris"]
    assert deep["gap"] > 1.1 * shallow["gap"]  # a dirty wide gap reads like a clean narrow one


@pytest.mark.parametrize(("feed", "volts"), [(-2.0, 80), (9.0, 0)])
def test_edm_removes_nothing_when_open_or_shorted(feed, volts):
    plant = EDM(0)
    for _ in range(200):
        x = plant.step([feed, 50], "rough")
    before = plant.totals()["material removed (mm³)"]
    plant.step([feed, 50], "rough")
    assert x[0] == pytest.approx(volts, abs=1)
    assert plant.totals()["material removed (mm³)"] - before < 1e-3


def response(change, label="normal sinter"):
    """Hours, and the change in hot-metal temperature after a step of the inputs or the signal."""
    plant, ticks = Furnace(0), 360
    stepped = plant.predict(np.tile(NOMINAL + change, (1, ticks, 1)), [label] * ticks)
    held = plant.predict(np.tile(NOMINAL, (1, ticks, 1)), ["normal sinter"] * ticks)
    return np.arange(1, ticks + 1) * furnace.DT, (stepped - held)[0, :, 0]


def dead_time_and_lag(hours, rise):
    dead = hours[np.argmax(abs(rise) > 0.01)]
    return dead, hours[np.argmax(rise / rise[-1] > 0.63)] - dead


def test_furnace_answers_coal_late_with_a_dip():
    hours, rise = response([10, 0])
    dead, lag = dead_time_and_lag(hours, rise)
    assert 1.5 <= dead <= 3 and 6 <= lag <= 12 and 7 < rise[-1] < 22
    assert -2 < rise.min() < -0.3


def test_furnace_answers_moisture_sooner():
    hours, rise = response([0, 10])
    dead, lag = dead_time_and_lag(hours, rise)
    assert dead < 1 and 3 <= lag <= 6 and -15 < rise[-1] < -5


def test_furnace_burden_descends_faster_and_cooler_at_high_production():
    assert 6 <= dead_time_and_lag(*response([0, 0], "normal pellets"))[0] <= 8
    hours, high = response([0, 0], "high sinter")
    assert high[-1] < -5
    assert 6 <= dead_time_and_lag(hours, response([0, 0], "high pellets")[1] - high)[0] < 6.8


def test_stave_water_is_predictable_only_a_few_ticks_ahead():
    plant = Furnace(0)
    x = np.array([plant.step(NOMINAL) for _ in range(8000)])
    correlation = [np.corrcoef(x[:-lag, 1], x[lag:, 1])[0, 1] for lag in (1, 18)]
    assert correlation[0] > 0.7 and correlation[1] < 0.3
    assert abs(x[:, 0].mean() - 1500) < 4 and 5 < x[:, 0].std() < 12


def test_the_ph_tank_is_neutral_at_the_published_flows():
    tank = PhTank()
    assert np.mean([tank.step([15.6]) for _ in range(400)]) == pytest.approx(7.0, abs=0.05)


def test_the_ph_tank_follows_its_balances_through_a_titration(monkeypatch):
    """The mixing by an ODE solver, and the pH as the positive root of a quartic in the hydrogen ions."""
    monkeypatch.setattr(ph_tank, "WANDER", 0.0)
    k1, k2, kw, streams = 10**-6.35, 10**-10.25, 1e-14, ph_tank.STREAMS
    start, flows = np.array([16.6, 0.55, 15.6]), np.array([16.6, 0.55, 19.0])
    times, contents = 15.0 * np.arange(1, 31), start @ streams / start.sum()
    mixing = solve_ivp(
        lambda _, w: flows @ (streams - w) / 2900, (0, 450), contents, t_eval=times, atol=1e-12, rtol=1e-9
    )
    tank = PhTank()
    for charge, carbonate in mixing.y.T:
        quartic = np.polyadd(np.polymul([-1, charge, kw], [1, k1, k1 * k2]), carbonate * k1 * np.array([1, 2 * k2, 0]))
        assert tank.step([19.0]) == pytest.approx(-np.log10(np.roots(quartic).real.max()), abs=0.01)


@pytest.mark.parametrize(("kind", "u"), [(EDM, [0.5, 50]), (Furnace, NOMINAL)])
def test_seeds_repeat_and_predicting_changes_nothing(kind, u):
    first, again, other = kind(1), kind(1), kind(2)
    again.predict(np.tile(u, (3, 5, 1)), [None] * 5)
    x = [[plant.step(u) for _ in range(60)] for plant in (first, again, other)]
    np.testing.assert_array_equal(x[0], x[1])
    assert not np.allclose(x[0], x[2])


def test_bad_calls_name_the_cause():
    with pytest.raises(ValueError, match=r"no signal 'polish'.*rough"):
        EDM().step([0, 50], "polish")
    with pytest.raises(ValueError, match="two finite numbers"):
        Furnace().step([np.nan, 19])
