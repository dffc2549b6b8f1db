"""What a fit of a user's equations finds, against plants whose constants are known."""

import numpy as np
import pytest
import torch
import torchdiffeq
from equation_plants import DT, NOISE, TRUE, Tank, TruePlant, guess, learned, record, values
from torch import nn

from ccast import CCast


def fitted(module, *log, **settings):
    return CCast(equations=module, dt=DT, **settings).fit(*log)


def forecast_error(model, plant, **span):
    x, u = record(plant, 60, seed=9, **span)
    return np.sqrt(np.mean((model.forecast(u).mean - x) ** 2))


def test_constants_are_found_from_guesses_twice_off_and_hold_far_beyond_the_log():
    plant, module = TruePlant(), Tank()
    model = fitted(module, *record(plant))
    assert values(model.equations) == pytest.approx(TRUE, rel=0.01)
    assert values(module) == pytest.approx({"inflow": 0.04, "outflow": 0.2}) and model.equations.lag == 4
    assert forecast_error(model, plant, low=3, high=4) < 3 * NOISE


def test_the_summary_has_errors_that_cover_the_truth_and_times_in_the_unit_of_dt():
    model = learned()[1]
    summary = model.summary(at=[1.5])
    found = summary.equations
    assert [each.name for each in found.parameters] == list(TRUE)
    for each in found.parameters:
        assert abs(each.value[0] - TRUE[each.name]) < 3 * each.error[0] < 0.03 * TRUE[each.name]
    assert (found.remainder, found.confounded, found.dead_times) == ("none", (), {})
    assert summary.regimes[0].gain[0, 0] == pytest.approx(2 * 1.5 * 0.8**2, rel=0.01)  # of level = (0.8 u)²
    assert summary.regimes[0].time_constant == pytest.approx(
        DT * model.summary(at=[1.5], dt=1).regimes[0].time_constant
    )


def test_nothing_is_learned_without_the_adjoints_gradient(monkeypatch):
    log, solve = record(TruePlant(), 60), torchdiffeq.odeint_adjoint

    def without_gradient(*arguments, **options):
        path = solve(*arguments, **options)
        return path.detach() + 0 * path

    assert values(fitted(Tank(0.05, 0.3), *log).equations) == pytest.approx(TRUE, rel=0.03)
    monkeypatch.setattr(torchdiffeq, "odeint_adjoint", without_gradient)
    assert values(fitted(Tank(0.05, 0.3), *log).equations) != pytest.approx(TRUE, rel=0.2)
    assert values(fitted(Tank(0.05, 0.3), *log, adjoint=False).equations) == pytest.approx(TRUE, rel=0.03)


def test_a_regimes_adjoint_gradient_matches_finite_differences():
    regime, u = learned()[1].regimes[0], torch.tensor([[1.0], [3.0], [3.0], [0.5], [2.0]])
    regime(u).sum().backward()
    before = float(regime(u).sum().detach())
    regime.equations.outflow.data += 1e-7
    assert float(regime.equations.outflow.grad) == pytest.approx((regime(u).sum().item() - before) / 1e-7, rel=1e-2)


def test_a_product_of_two_parameters_is_reported_as_confounded():
    class Valved(Tank):
        def __init__(self):
            super().__init__()
            self.valve = guess(1.5)

        def forward(self, s, u):
            return super().forward(s, self.valve * u)

    model = fitted(Valved(), *record(TruePlant()))
    assert model.summary().equations.confounded == (("inflow", "valve"),)
    assert (model.equations.inflow * model.equations.valve).item() == pytest.approx(TRUE["inflow"], rel=0.01)


def test_a_parametrization_is_trained_through_and_reported_by_its_own_name():
    class Positive(nn.Module):
        forward, right_inverse = staticmethod(torch.exp), staticmethod(torch.log)

    module = Tank()
    nn.utils.parametrize.register_parametrization(module, "outflow", Positive())
    parameters = fitted(module, *record(TruePlant())).summary().equations.parameters
    assert {each.name: each.value[0] for each in parameters} == pytest.approx(TRUE, rel=0.01)


def test_a_state_ten_times_faster_than_the_tick_does_not_blow_up():
    module = Tank()
    module.lag.data.fill_(DT / 10)
    model = fitted(module, *record(TruePlant(lag=DT / 10), 60))
    assert values(model.equations) == pytest.approx(TRUE, rel=0.02)


def test_missing_readings_and_separate_runs():
    (first, u), (second, v) = record(TruePlant(), 100), record(TruePlant(), 100, seed=1)
    first[::3] = second[40:60] = np.nan
    assert values(fitted(Tank(), [first, second], [u, v]).equations) == pytest.approx(TRUE, rel=0.02)


def test_a_dead_time_is_found():
    model = fitted(Tank(), *record(TruePlant(), 150, delay=3), nonlinear=False)
    assert model.summary().equations.dead_times == {"u[0]": 3 * DT}
    assert values(model.equations) == pytest.approx(TRUE, rel=0.02)


def test_a_remainder_takes_up_what_the_equations_leave_out():
    plant, module = TruePlant(leak=lambda level: 0.04 * (level - 1.5)), Tank(**TRUE)
    module.outflow.requires_grad_(False)
    model = fitted(module, *record(plant, 200))
    found = model.summary().equations
    assert found.remainder == "linear" and found.explained > 0.9
    assert forecast_error(model, plant) < 2 * NOISE


def test_each_label_has_its_own_parameters():
    plant, logs = TruePlant(), []
    for seed, plant.outflow in enumerate((0.1, 0.15, 0.1, 0.15)):
        logs.append(record(plant, 50, seed))
    x, u = map(np.vstack, zip(*logs, strict=True))
    model = fitted(Tank(), x, u, np.repeat(["shut", "open"] * 2, 50), nonlinear=False)
    for label, outflow in (("shut", 0.1), ("open", 0.15)):
        regime = model.regimes[model.forecast([[1.5]], label).regime[0]]
        assert values(regime.equations) == pytest.approx(TRUE | {"outflow": outflow}, rel=0.03)


def test_updates_refine_the_parameters():
    plant = TruePlant()
    model = fitted(Tank(), *record(plant, 30))
    before = model.summary().equations.parameters[0].error[0]
    for row in zip(*record(plant, 100, seed=1), strict=True):
        model.update(*row)
    after = model.summary().equations.parameters[0]
    assert after.error[0] < before / 1.5 and after.value[0] == pytest.approx(TRUE["inflow"], rel=0.02)


def test_the_response_to_a_plan_matches_finite_differences():
    model, u = learned()[1], np.linspace(1, 3, 6)[:, None]
    forecast, response = model.linearise(u)
    moved = [model.forecast(u + 1e-5 * step[:, None]).mean - forecast.mean for step in np.eye(6)]
    np.testing.assert_allclose(response, np.hstack(moved) / 1e-5, atol=1e-5)
