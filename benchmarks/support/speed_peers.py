"""The peers of the speed benchmark. The controllers are given the true model and the true state."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from support.speed_plants import EXAMPLE, HORIZON, PACES, Decide, Linear, Loop, Pendulum, Plant, Reactor, runge_kutta

LAGS = 4

Modelled = Linear | Pendulum | Reactor


def _weights(plant: Plant) -> tuple[float, float]:
    """On a squared error and on a squared move, as in `Problem.cost`."""
    return plant.x_scale**-2, (plant.u_max - plant.u_min) ** -2


def _in_torch(plant: Modelled) -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor]:
    if isinstance(plant, Reactor):
        return partial(runge_kutta, EXAMPLE["Reactor"](**EXAMPLE["TRUE"]), h=plant.dt)
    if isinstance(plant, Pendulum):
        return lambda s, u: torch.stack(plant.after(s[:, 0], s[:, 1], u[:, 0], torch.sin), dim=1)
    a, b, paces = (torch.tensor(matrix, dtype=torch.float32) for matrix in (plant.a.T, plant.b.T, PACES))

    def step(s: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        after = torch.addmm(u @ b, s, a)
        return torch.lerp(s, after, paces[(u[:, 0] > 0) + 2 * (u[:, 1] > 0)]) if plant.switching else after

    return step


def mppi(plant: Modelled, sigma: float, temperature: float) -> Decide:
    """pytorch_mppi in single precision. Its state is the plant's, the last input and the last move."""
    from pytorch_mppi import MPPI

    torch.manual_seed(0)
    m, n = plant.size, len(plant.state)
    step, (tracking, moving) = _in_torch(plant), _weights(plant)
    target, last = torch.zeros(m), plant.beginning()[1]

    def dynamics(state: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return torch.cat([step(state[:, :n], u), u, u - state[:, n : n + m]], dim=1)

    def cost(state: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        errors = (state[:, n - m : n] - target).square().sum(dim=1)
        return errors.add(state[:, n + m :].square().sum(dim=1), alpha=moving / tracking)

    least, most, rest = (torch.full((m,), float(value)) for value in (plant.u_min, plant.u_max, last[0]))
    limits = {"u_min": least, "u_max": most, "u_init": rest, "U_init": rest.repeat(HORIZON, 1)}
    peer = MPPI(dynamics, cost, n + 2 * m, sigma**2 * torch.eye(m), 1024, HORIZON, lambda_=temperature, **limits)

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        target[:] = torch.from_numpy(setpoint)
        with torch.inference_mode():
            last[:] = peer.command(torch.tensor([*state, *last, *0 * last], dtype=torch.float32)).numpy()
        return last.copy()

    return decide


def tuned_mppi(make: Callable[[], Modelled]) -> Decide:
    """The best of nine spreads and temperatures on the start of the scored run."""

    def cost(setting: tuple[float, float]) -> float:
        loop = Loop(make(), mppi(make(), *setting))
        loop.advance(150)
        return float(np.mean(loop.costs))

    return mppi(make(), *min(itertools.product(make().spreads, (0.003, 0.02, 0.1)), key=cost))


def osqp(plant: Linear) -> Decide:
    """The condensed problem in the inputs, factorised once. Each tick updates its gradient, and starts warm."""
    from osqp import OSQP
    from scipy import sparse

    m, (tracking, moving) = plant.size, _weights(plant)
    powers = np.array([np.linalg.matrix_power(plant.a, k)[m:] for k in range(HORIZON + 1)])
    gain = sum(np.kron(np.eye(HORIZON, k=-k), powers[k] @ plant.b) for k in range(HORIZON))
    moves = np.eye(HORIZON * m) - np.eye(HORIZON * m, k=-m)
    errors = np.hstack([np.vstack(powers[1:]), -np.tile(np.eye(m), (HORIZON, 1))])
    slope = np.hstack([tracking * gain.T @ errors, -moving * moves.T[:, :m]])  # in the state, setpoint and last input
    hessian = sparse.csc_matrix(np.triu(tracking * gain.T @ gain + moving * moves.T @ moves))
    most, last = np.full(HORIZON * m, plant.u_max), np.zeros(m)
    peer = OSQP()
    peer.setup(hessian, 0 * most, sparse.identity(len(most), format="csc"), -most, most, verbose=False)

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        peer.update(q=slope @ np.concatenate([state, setpoint, last]))
        last[:] = peer.solve(raise_error=False).x[:m].clip(-plant.u_max, plant.u_max)
        return last.copy()

    return decide


def _in_casadi(plant: Modelled, s: Any, u: Any) -> Any:
    import casadi

    if isinstance(plant, Reactor):
        return runge_kutta(partial(plant.slope, exp=casadi.exp, join=casadi.vcat), s, u, plant.dt)
    if isinstance(plant, Pendulum):
        return casadi.vertcat(*plant.after(s[0], s[1], u[0], casadi.sin))
    return plant.a @ s + plant.b @ u


def do_mpc(plant: Modelled) -> Decide:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional parts
        import casadi
        import do_mpc

    m, (tracking, moving) = plant.size, _weights(plant)
    model = do_mpc.model.Model("discrete")
    s, u, r = (
        model.set_variable(kind, name, (size, 1))
        for kind, name, size in (("_x", "s", 2 * m), ("_u", "u", m), ("_tvp", "r", m))
    )
    model.set_rhs("s", _in_casadi(plant, s, u))
    model.setup()
    peer = do_mpc.controller.MPC(model)
    peer.set_param(n_horizon=HORIZON, t_step=1.0, store_full_solution=False, store_lagr_multiplier=False)
    peer.settings.supress_ipopt_output()
    peer.set_objective(lterm=tracking * casadi.sumsqr(s[m:] - r), mterm=tracking * casadi.sumsqr(s[m:] - r))
    peer.set_rterm(u=moving)
    peer.bounds["lower", "_u", "u"], peer.bounds["upper", "_u", "u"] = plant.u_min, plant.u_max
    targets = peer.get_tvp_template()
    peer.set_tvp_fun(lambda _: targets)
    peer.setup()
    peer.x0, peer.u0 = plant.state, plant.beginning()[1]
    peer.set_initial_guess()

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        targets.master = casadi.DM(np.tile(setpoint, HORIZON + 1))
        return peer.make_step(state[:, None]).ravel().clip(plant.u_min, plant.u_max)

    return decide


def fatrop(plant: Modelled) -> Decide:
    """Multiple shooting, started from the last solution, and called through buffers to spare it Python's overhead.

    A stage's state is the plant's and the last input.
    """
    import casadi

    m, (tracking, moving) = plant.size, _weights(plant)
    n = len(plant.state)
    opti = casadi.Opti()
    stages = [(opti.variable(n + m), opti.variable(m if k < HORIZON else 0)) for k in range(HORIZON + 1)]
    start, target = opti.parameter(n + m), opti.parameter(m)
    cost = 0
    for k, ((s, u), (after, _)) in enumerate(itertools.pairwise(stages)):
        opti.subject_to(after == casadi.vertcat(_in_casadi(plant, s[:n], u), u))
        if k == 0:
            opti.subject_to(s == start)
        opti.subject_to(opti.bounded(-plant.u_max, u, plant.u_max))
        cost += tracking * casadi.sumsqr(after[n - m : n] - target) + moving * casadi.sumsqr(u - s[n:])
    opti.minimize(cost)
    options = {"print_level": 0, "mu_init": 1e-3, "tol": 1e-4}
    opti.solver("fatrop", {"expand": True, "print_time": False, "structure_detection": "auto"}, options)
    buffer, solve = opti.to_function("plan", [start, target, opti.x], [opti.x]).buffer()
    now, wanted, guess, solution = np.zeros(n + m), np.zeros(m), np.zeros(opti.nx), np.zeros(opti.nx)
    for place, array in enumerate((now, wanted, guess)):
        buffer.set_arg(place, memoryview(array))
    buffer.set_res(0, memoryview(solution))
    stage = n + 2 * m

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        now[:n], wanted[:] = state, setpoint
        guess[:-stage], guess[-stage:] = solution[stage:], solution[-stage:]
        assert buffer  # which must outlive `solve`
        solve()
        now[n:] = solution[n + m : stage].clip(-plant.u_max, plant.u_max)
        return now[n:].copy()

    return decide


Stream = Callable[[int], float]  # take row t, and forecast row t + 5


def snarimax(x: np.ndarray, u: np.ndarray, train: int) -> Stream:
    """river's forecaster, with as many lags of the input as of the output."""
    from river.time_series import SNARIMAX

    peer, values = SNARIMAX(p=LAGS, d=0, q=0), x.tolist()
    features = [{f"u{k}": value for k, value in enumerate(row)} for row in _lagged(u).tolist()]
    for t in range(train):
        peer.learn_one(values[t], features[t])

    def step(t: int) -> float:
        peer.learn_one(values[t], features[t])
        return peer.forecast(5, features[t + 1 : t + 6])[-1]

    return step


def sarimax(x: np.ndarray, u: np.ndarray, train: int) -> Stream:
    """statsmodels' forecaster, fitted once."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    exog = _lagged(u, 6 * LAGS)  # it regresses on the inputs alone, so it needs the whole impulse response
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = SARIMAX(x[:train], exog[:train], order=(2, 0, 0)).fit(disp=False, maxiter=10)

    def step(t: int) -> float:
        nonlocal peer
        peer = peer.extend(x[t : t + 1], exog=exog[t : t + 1])
        return peer.forecast(5, exog=exog[t + 1 : t + 6])[-1]

    return step


def _lagged(u: np.ndarray, lags: int = LAGS) -> np.ndarray:
    return u[np.maximum(np.arange(len(u))[:, None] - np.arange(lags), 0)]
