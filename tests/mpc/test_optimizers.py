"""The three optimizers against independent answers, and against each other."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, run
from scipy.linalg import solve_discrete_are

from ccast import CCast, Forecast
from ccast.planning import Batch
from mpc import MPC, OPTIMIZERS
from mpc.optimizers.sampling import sampler

each_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS)


def exact(name, optimizer, problem=None, **options):
    plant = PLANTS[name]()
    return MPC(Exact(plant), problem_for(plant, **problem or {}), optimizer, **options), plant


@each_optimizer
@pytest.mark.parametrize(("moves", "tolerance"), [(60, 1e-5), (None, 2e-3)])
def test_without_limits_it_is_lqr(optimizer, moves, tolerance):
    settings = {"u_min": [-50] * 2, "u_max": [50] * 2, "move_weight": 2e4, "horizon": 60}
    controller, plant = exact("coupled", optimizer, settings, moves=moves)
    plant.state = np.array([1.0, -0.5])
    a, b = np.block([[plant.a, plant.b], [np.zeros((2, 2)), np.eye(2)]]), np.vstack([plant.b, np.eye(2)])
    riccati = solve_discrete_are(a, b, np.diag([4.0, 4, 0, 0]), 2 * np.eye(2))  # the state is (s, last u)
    closed = a - b @ np.linalg.solve(2 * np.eye(2) + b.T @ riccati @ b, b.T @ riccati @ a)
    expected = [(np.linalg.matrix_power(closed, t) @ [1, -0.5, 0, 0])[2:] for t in range(1, 11)]
    assert run(controller, plant, [0, 0], 10).u == pytest.approx(np.array(expected), abs=tolerance)


LIMITED = {"du_max": [0.15, 0.4], "x_max": [0.8, None], "x_min": [None, -0.3], "horizon": 8}


@each_optimizer
def test_the_plan_minimises_the_problems_own_cost(optimizer):
    controller, plant = exact("coupled", optimizer, LIMITED)
    plant.state, problem = np.array([0.7, 0.0]), controller.problem

    def cost(du):
        return problem.cost(Exact(plant).forecast(du.cumsum(axis=0)).mean, [1, -1], du).sum()

    # The same problem written out over the plant's own equations, which an interior-point solver takes to its optimum.
    u, x = cp.Variable((9, 2)), cp.Variable((9, 2))
    du = cp.diff(u, axis=0)
    excess = cp.hstack([cp.pos(x[1:, 0] - 0.8), cp.pos(-0.3 - x[1:, 1])])
    objective = (
        4 * cp.sum_squares(x[1:] - np.tile([1, -1], (8, 1))) + cp.sum_squares(du) / 4 + 400 * cp.sum_squares(excess)
    )
    dynamics = [u[0] == 0, x[0] == plant.state, x[1:] == x[:-1] @ plant.a.T + u[1:] @ plant.b.T]
    limits = [cp.abs(u) <= 1, cp.abs(du[:, 0]) <= 0.15, cp.abs(du[:, 1]) <= 0.4]
    best = cp.Problem(cp.Minimize(objective), dynamics + limits)
    best.solve(cp.CLARABEL)
    controller.step(plant.state, [1, -1])
    assert best.status == cp.OPTIMAL
    assert cost(np.diff(controller.plan, axis=0, prepend=0)) == pytest.approx(best.value, rel=1e-5)


def test_qp_equals_cvxpy_in_closed_loop():
    inputs = []
    for optimizer in ("qp", "convex"):
        plant, model = learned("coupled")
        controller = MPC(model, problem_for(plant, **LIMITED | {"horizon": 25}), optimizer)
        inputs.append([run(controller, plant, setpoint, 20, 0.01).u for setpoint in ([1, -1], [-3, 0.5])])
    assert np.array(inputs[0]) == pytest.approx(np.array(inputs[1]), abs=2e-3)


@pytest.mark.parametrize("update", ["smc", "mppi"])
def test_sampling_finds_what_a_linearisation_cannot(update):
    """The output answers the square of the input, so at u = 0 the slope says that nothing can be done."""

    class Square(Exact):
        def rollout(self, u, sig=None):
            return super().rollout(np.maximum(np.abs(np.asarray(u)) - 0.2, 0) ** 2)

    errors = {}
    for optimizer, options in (("sampling", {"update": update}), ("convex", {})):
        plant = Linear([[0.7]], [[0.9]])
        controller = MPC(Square(plant), problem_for(plant, horizon=10), optimizer, u0=[0.1], probe=0, **options)
        for _ in range(25):
            plant.step(np.maximum(np.abs(controller.step(plant.state, 1.0).u) - 0.2, 0) ** 2)
        errors[optimizer] = abs(plant.state[0] - 1)
    assert errors["sampling"] < 0.03 and errors["convex"] > 0.9


def test_a_users_cost_keeps_the_input_out_of_a_forbidden_band():
    plant, model = learned()

    def resonance(x, u):
        return 100.0 * (np.abs(u - 0.3) < 0.1).sum(axis=(1, 2))

    result = run(MPC(model, problem_for(plant), cost=resonance), plant, 0.6, 60)
    assert np.abs(result.u - 0.3).min() > 0.099
    assert abs(result.x[30:].mean() - 0.6) < 0.22  # the nearer edge of the band gives 0.2


@pytest.mark.parametrize("update", ["smc", "mppi"])
def test_a_users_cost_is_optimised_as_well_as_cvxpy_does_it(update):
    hooks = {
        "sampling": {"cost": lambda x, u: 2 * ((u[:, :, 0] - 0.5) ** 2).sum(axis=1) + np.abs(x[:, :, 1]).sum(axis=1)},
        "convex": {"extend": lambda x, u: (2 * cp.sum_squares(u[:, 0] - 0.5) + cp.norm1(x[:, 1]), [])},
    }
    costs, hooks["sampling"]["update"] = {}, update
    for optimizer, hook in hooks.items():
        controller, plant = exact("coupled", optimizer, {"horizon": 20}, **hook)
        result = run(controller, plant, [-1, 1], 40)
        own = controller.problem.cost(result.x, [-1, 1], np.diff(result.u, axis=0, prepend=0)).sum()
        costs[optimizer] = own + hooks["sampling"]["cost"](result.x[None], result.u[None])[0]
    assert costs["sampling"] == pytest.approx(costs["convex"], rel=0.02)


def test_a_users_constraint_holds():
    controller, plant = exact("coupled", "convex", extend=lambda x, u: (0, [u[:, 0] + u[:, 1] <= 0.5]))
    assert run(controller, plant, [2, 1], 20).u.sum(axis=1)[5:] == pytest.approx(0.5, abs=1e-4)


class TwoRegimes:
    """x = u, except that above u = 0.5 a second regime promises exactly the setpoint."""

    def __init__(self, doubt):
        self.doubt, self.rollouts = doubt, 0

    fit = update = lambda *_: None
    steerable = lambda _: True  # noqa: E731
    excitation = lambda _: np.array([np.inf])  # noqa: E731

    def forecast(self, u, sig=None):
        return Forecast(np.where(u > 0.5, 0.8, u), 0 * u, (u[:, 0] > 0.5).astype(int))

    def linearise(self, u, sig=None):
        return self.forecast(u), np.diag(1.0 * (u[:, 0] <= 0.5))

    def simulate(self, u, sig=None):
        self.rollouts += u.shape[2]
        regime = (u[:, 0] > 0.5).astype(np.int32)
        return Batch(np.where(u > 0.5, np.float32(0.8), u), regime, np.array([[0.0], [self.doubt]]))


@pytest.mark.parametrize(("doubt", "enters"), [(0.0, True), (1.0, False)])
def test_a_regime_is_not_exploited_while_little_is_known_of_it(doubt, enters):
    controller = MPC(TwoRegimes(doubt), problem_for(Linear([[0]], [[1]]), horizon=5), u0=[0])
    u = [controller.step(None, 0.8).u[0] for _ in range(15)]
    assert (max(u) > 0.5) == enters and u[-1] > 0.4


@pytest.mark.parametrize(("samples", "rounds"), [(1024, 3), (100, 2), (1000, 5), (9001, 3), (16_387, 1), (33_003, 3)])
def test_samples_counts_all_rollouts_of_a_tick(samples, rounds):
    model = TwoRegimes(0.0)
    MPC(model, problem_for(Linear([[0]], [[1]]), horizon=5), samples=samples, rounds=rounds, threads=1).step(0, 0.8)
    assert model.rollouts == samples


def test_the_seed_decides_the_run_and_the_threads_do_not():
    def inputs(seed, threads):
        plant, model = learned()
        options = {"samples": 16_384, "cost": lambda x, u: np.abs(u).sum(axis=(1, 2)), "seed": seed, "threads": threads}
        return run(MPC(model, problem_for(plant), **options), plant, 1, 5).u.tolist()

    assert inputs(0, 1) == inputs(0, 2) != inputs(1, 2)


def test_superposed_rollouts_equal_simulated_ones():
    seen = {}
    for linear in (False, True):
        plant, model = learned("coupled")
        model.is_linear, seen[linear] = lambda answer=linear: answer, []

        def spy(x, u, calls=seen[linear]):
            calls.append((x.copy(), u.copy()))
            return np.zeros(len(x))

        MPC(model, problem_for(plant), cost=spy, rounds=1, samples=200).step(None, [1, -1])
        x, u = seen[linear][-1]
        assert x[::20] == pytest.approx(np.array([model.forecast(plan).mean for plan in u[::20]]), abs=1e-4)


def test_the_model_is_rolled_out_on_just_those_ticks_on_which_it_does_not_claim_to_be_linear():
    model, rollouts = TwoRegimes(0.0), []
    controller = MPC(model, problem_for(Linear([[0]], [[1]]), horizon=5), samples=100)
    for linear in (True, False, True, False):
        model.is_linear = lambda answer=linear: answer
        controller.step(None, 0.2)
        rollouts.append(model.rollouts)
    assert rollouts == [0, 100, 100, 200]


def test_a_linear_model_is_sampled_only_where_a_limit_binds(monkeypatch):
    sampled, evolve = [], sampler.side_by_side
    monkeypatch.setattr(sampler, "side_by_side", lambda *given: sampled.append(evolve(*given)))
    (plant, model), (_, twin) = learned(), learned()
    controller, exactly = MPC(model, problem_for(plant)), MPC(twin, problem_for(plant), "qp")
    assert controller.step(0, 0.1).u == pytest.approx(exactly.step(0, 0.1).u, abs=1e-9) and not sampled
    assert controller.step(0, 50).u == 1 and sampled


@pytest.fixture(scope="module")
def kinked():
    """The sign of the input picks the regime."""
    rng = np.random.default_rng(0)
    u, x = np.repeat(rng.uniform(-1, 1, 150), 8), [0.0]
    for value in u:
        x.append(0.5 * x[-1] + value if value > 0 else 0.9 * x[-1] + 0.1 * value - 0.2)
    return CCast(adjoint=False).fit(x[1:] + 0.01 * rng.standard_normal(len(u)), u)


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"samples": 50, "rounds": 1}, {"samples": 4099, "update": "mppi"}, {"samples": 16_384}]
)
def test_the_compiled_loop_acts_as_the_python_one_on_any_number_of_threads(kinked, switching, options, monkeypatch):
    """A cost of the user's, even one of zero, takes the sampler through `CCast.simulate`, a round at a time."""
    monkeypatch.setattr(sampler, "PYTHON_ISLAND", sampler.ISLAND)

    def inputs(**more):
        plant, model = learned()
        controller = MPC(
            copy.deepcopy(kinked) if switching else model, problem_for(plant, x_max=0.4), **options, **more
        )
        result = run(controller, plant, 0.5, 12, 0.01)
        assert set(result.source) == {"mpc"} and controller.model.steerable() == switching
        return result.u[:, 0].tolist()

    compiled = inputs(threads=1)
    assert inputs(threads=3) == compiled
    assert inputs(threads=2, cost=lambda x, u: np.zeros(len(x))) == pytest.approx(compiled, abs=1e-3)


def test_the_sampler_follows_a_model_that_is_fitted_again(kinked, monkeypatch):
    monkeypatch.setattr(sampler, "PYTHON_ISLAND", sampler.ISLAND)

    def inputs(**more):
        plant, model = learned()
        controller = MPC(model, problem_for(plant), samples=4096, **more)
        run(controller, plant, 0.5, 3)
        vars(model).update(vars(copy.deepcopy(kinked)))
        return run(controller, plant, -0.5, 5).u

    assert inputs(threads=2) == pytest.approx(inputs(cost=lambda x, u: np.zeros(len(x))), abs=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_cost_that_is_not_finite_for_some_plans_leaves_the_action_sound(bad):
    plant, model = learned()
    controller = MPC(model, problem_for(plant), cost=lambda x, u: np.where(u.max(axis=(1, 2)) > 0.2, bad, 0))
    result = run(controller, plant, 1, 20)
    assert set(result.source) == {"mpc"} and np.isfinite(result.u).all()
    assert (result.u.max() > 0.2001) == (bad < 0)


def test_each_sample_switches_regime_by_itself(kinked):
    rng, model = np.random.default_rng(0), kinked
    plans = rng.uniform(-1, 1, (12, 1, 150)).astype(np.float32)
    batch, forecasts = model.simulate(plans), [model.forecast(plan) for plan in plans.transpose(2, 0, 1)]
    assert model.steerable() and len(np.unique(batch.regime[5])) > 1
    assert batch.regime.T.tolist() == [forecast.regime.tolist() for forecast in forecasts]
    assert batch.x.transpose(2, 0, 1) == pytest.approx(np.array([forecast.mean for forecast in forecasts]), abs=1e-3)
