"""Finding regimes, reusing them, and forecasting across their transitions."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from streams import MODES, feed, noisy, rms, step_response, steps, switching, two_lags

from ccast import CCast

NOISE = 0.02


def stream(order, visit=150, seed=0):
    modes = np.repeat(list(order), visit)
    u = steps(len(modes), seed=seed)
    return noisy(switching(u, modes), NOISE, seed), u, modes


def finds_and_reuses_three_regimes(labelled, seed):
    x, u, modes = stream("aaabcabcbaca", seed=seed)
    sig = modes if labelled else [None] * len(x)
    model = CCast().fit(x[:450], u[:450], sig[:450] if labelled else None)
    errors, regimes = (each.reshape(-1, 150)[3:, 50:] for each in feed(model, x[450:], u[450:], sig[450:]))
    right = (["abc".index(mode) for mode in "bcbaca"] == regimes.T).all()
    return len(model.regimes) == 3 and right and rms(errors) < 1.5 * NOISE


@pytest.mark.parametrize("seed", range(3))
def test_three_labelled_regimes_are_found_in_a_stream_and_reused_when_they_return(seed):
    assert finds_and_reuses_three_regimes(True, seed)


def test_three_regimes_that_nothing_announces_are_found_and_reused_in_most_streams():
    """In about one stream of five, the rows just after a transition get a regime of their own."""
    assert sum(finds_and_reuses_three_regimes(False, seed) for seed in range(10)) >= 7


@pytest.mark.parametrize("seed", range(4))
def test_two_regimes_that_nothing_announces_are_found_though_the_worst_rows_straddle_a_change(seed):
    x, u, _ = stream("abababa", seed=seed)
    regimes = CCast(nonlinear=False, transitions=False).fit(x, u).summary().regimes
    assert_allclose([regime.gain[0, 0] for regime in regimes], [2, -1], rtol=0.1)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_fit_finds_three_regimes_and_their_gains(labelled):
    x, u, modes = stream("abcbacab")
    summary = CCast().fit(x, u, modes if labelled else None).summary()
    assert_allclose([regime.gain[0, 0] for regime in summary.regimes], [2, -1, 4], rtol=0.05)
    assert_allclose([regime.share for regime in summary.regimes], [3 / 8, 3 / 8, 2 / 8], atol=0.01)
    moves = {(move.source, move.target): move for move in summary.transitions}
    assert moves[0, 1].count == 2 and ("'b'" in moves[0, 1].when or "not 'a'" in moves[0, 1].when) == labelled


def test_a_label_seen_once_is_forecast_before_it_comes_again():
    x, u, modes = stream("aaabab")
    model = CCast().fit(x[:450], u[:450], modes[:450])
    feed(model, x[450:745], u[450:745], modes[450:745])
    forecast = model.forecast(u[745:770], modes[745:770])
    assert_array_equal(forecast.regime, [0] * 5 + [1] * 20)
    assert rms(forecast.mean - x[745:770]) < 3 * NOISE


def overflowing(u):
    """Past 1.5 a relief opens, which drains the vessel and reverses the gain. It closes again below -0.5."""
    x, level, opened, states = np.empty_like(u), 0.0, False, []
    for t in range(len(u)):
        opened = level > 1.5 or (opened and level > -0.5)
        x[t] = level = 0.98 * level - 0.03 - 0.1 * u[t, 0] if opened else 0.9 * level + 0.2 * u[t, 0]
        states.append(opened)
    return x, np.array(states)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("seen_in", ["the log", "the stream"])
def test_a_transition_on_the_state_seen_once_is_forecast_before_it_happens_again(seen_in, seed):
    u, again = 0.5 * steps(780, seed=seed), 750
    u[[100, 101, 102, 103, 300, 301, 302]] = u[500:518] = u[again : again + 18] = 1.0
    x, opened = overflowing(u)
    assert np.count_nonzero(np.diff(opened[:again])) == 2 and opened[again + 19]
    measured, rows = noisy(x, 0.01, seed), again if seen_in == "the log" else 500
    model = CCast().fit(measured[:rows], u[:rows])
    feed(model, measured[rows:again], u[rows:again])
    forecast = model.forecast(u[again : again + 20])
    assert abs(np.argmax(forecast.regime != forecast.regime[0]) - np.argmax(opened[again:])) <= 1
    shut = signal.lfilter([0.2], [1, -0.9], u[again : again + 20], axis=0, zi=0.9 * x[again - 1 : again])[0]
    assert rms(forecast.mean - x[again : again + 20]) < 0.5 * rms(shut - x[again : again + 20])


def test_without_transitions_a_forecast_stays_in_its_regime():
    x, u, modes = stream("abab")
    assert len(set(CCast(transitions=False).fit(x, u, modes).forecast(u[:9], list("aaabbbaaa")).regime)) == 1
    assert len(set(CCast().fit(x, u, modes).forecast(u[:9], list("aaabbbaaa")).regime)) == 2


def test_regimes_are_bounded_and_the_longest_unused_is_retired():
    table = {k: (0.7, (-1) ** k * (1 + k), 0.0) for k in range(6)}
    modes = np.repeat([0, 1] * 8 + [2, 3, 4, 5], 60)
    u = steps(len(modes))
    x = noisy(switching(u, modes, table), NOISE)
    model = CCast(max_regimes=3).fit(x[:960], u[:960], modes[:960])
    feed(model, x[960:], u[960:], modes[960:])
    assert len(model.regimes) == 3
    assert_allclose([step_response(model, 30, sig=k)[-1, 0] for k in (3, 4, 5)], [-4, 5, -6], rtol=0.1)


@pytest.fixture(scope="module")
def bent():
    """Regimes on the label and on the sign of u."""
    u, label = steps(2000), np.repeat(list("abab"), 500)
    table = {"a": MODES["a"], "b": MODES["b"], "a+": MODES["c"], "b+": MODES["b"]}
    modes = [name + "+" * bool(value > 0) for name, value in zip(label, u[:, 0], strict=True)]
    return CCast().fit(noisy(switching(u, modes, table), NOISE), u, label)


def test_compiled_and_torch_rollouts_agree_while_each_plan_switches_by_itself(bent):
    plans, sig = steps(200 * 12, seed=3).reshape(200, 12, 1), list("bbaaaaaaabbb")
    forecasts = [bent.forecast(plan, sig) for plan in plans]
    assert len({tuple(forecast.regime) for forecast in forecasts}) > 10
    means = np.array([forecast.mean for forecast in forecasts])
    assert_allclose(bent.rollout(torch.tensor(plans), sig), means, atol=1e-9)
    batch = bent.simulate(np.ascontiguousarray(plans.transpose(1, 2, 0), np.float32), sig)
    assert_allclose(batch.x.transpose(2, 0, 1), means, atol=1e-4)
    assert_array_equal(batch.regime.T, [forecast.regime for forecast in forecasts])


def test_the_rollouts_gradient_is_the_linearisation_and_the_finite_difference(bent):
    plan, sig = np.array([[-0.8], [0.6], [0.7], [-0.5], [0.9], [0.4]]), list("aaaabb")
    expected = [
        (bent.forecast(plan + d[:, None], sig).mean - bent.forecast(plan, sig).mean)[:, 0] for d in 1e-6 * np.eye(6)
    ]
    by_torch = torch.autograd.functional.jacobian(lambda u: bent.rollout(u[None], sig).ravel(), torch.tensor(plan))
    assert_allclose(by_torch[:, :, 0], 1e6 * np.transpose(expected), atol=1e-6)
    assert_allclose(bent.linearise(plan, sig)[1], by_torch[:, :, 0], atol=1e-9)


def test_a_review_done_elsewhere_catches_up_with_the_rows_that_it_missed():
    x, u, modes = stream("ababab")
    inline = CCast().fit(x[:300], u[:300], modes[:300])
    apart = copy.deepcopy(inline)
    apart.trains_inline = False
    assert apart.take_lesson() is None
    feed(apart, x[300:600], u[300:600], modes[300:600])
    lesson = pickle.loads(pickle.dumps(apart.take_lesson()))
    feed(apart, x[600:700], u[600:700], modes[600:700])
    apart.adopt(lesson())
    feed(inline, x[300:700], u[300:700], modes[300:700])
    assert_array_equal(*(feed(each, x[700:790], u[700:790], modes[700:790])[0] for each in (apart, inline)))


def test_a_long_spell_that_nothing_announces_keeps_its_regime_though_it_comes_only_once():
    u = steps(3000, seed=1)
    sign = np.where((np.arange(3000) // 200 == 14)[:, None], -1.0, 1.0)
    model = CCast().fit(noisy(signal.lfilter([0.3], [1, -0.85], sign * u, axis=0), NOISE), u)
    assert sorted(regime.gain.item() for regime in model.summary().regimes) == pytest.approx([-2, 2], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_known_regime_takes_over_from_one_whose_offset_has_long_made_up_for_it(seed):
    x, u, _ = stream("abababa", seed=seed)
    model = CCast(nonlinear=False, transitions=False).fit(x, u)
    model.trains_inline = False
    tables = model._engine.tables
    tables.stream.clock["threshold"] = np.inf  # leaves the regimes' own contest as the only test
    members = tables.switcher.member.copy()
    u = np.r_[np.full((300, 1), -0.8), -0.8 + 0.1 * steps(400, seed=seed)]
    x = noisy(switching(u, "b" * len(u)), NOISE, seed)
    tables.switcher.member[:] = False
    tables.stream.output["learns"] = False
    assert set(feed(model, x[:300], u[:300])[1]) == {0}
    tables.switcher.member[:] = members
    assert feed(model, x[300:], u[300:])[1][-1] == 1 and len(model.regimes) == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_load_far_beyond_the_log_wears_no_known_regime_away(seed):
    u, gain = 0.6 * steps(3300, seed=seed), np.repeat([1, 3, 1, 3, 1, 1], 550)[:, None]
    load = 4.0 * (np.arange(len(u)) // 100 == 31)[:, None]
    x = noisy(two_lags(gain * u + load, 2.0, 8.0, 3.0, 2), NOISE, seed)
    model = CCast(nonlinear=False).fit(x[:3000], u[:3000])
    model.trains_inline = False
    before = model.summary().regimes[0].gain[0, 0]
    feed(model, x[3000:], u[3000:])
    assert [before, model.summary().regimes[0].gain[0, 0]] == pytest.approx([2.0, 2.0], rel=0.02)


def test_an_output_that_never_moves_does_not_keep_another_from_its_new_regime():
    x, u, _ = stream("aaab")
    x = np.column_stack([np.ones(len(x)), x])
    model = CCast().fit(x[:450], u[:450])
    model.trains_inline = False
    feed(model, x[450:], u[450:])
    assert model.summary().regimes[-1].gain[1, 0] == pytest.approx(-1, rel=0.1)
