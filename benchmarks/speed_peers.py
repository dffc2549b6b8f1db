"""The peers of the speed benchmark. The controllers are given the true model and the true state."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import torch
from speed_plants import HORIZON, PACES, Decide, Loop, Plant

MOVE = 0.25  # move_weight over the squared input range
LAGS = 4


def mppi(plant: Plant, sigma: float, temperature: float) -> Decide:
    """pytorch_mppi in single precision. Its state is the plant's, the last input and the last move."""
    from pytorch_mppi import MPPI

    torch.manual_seed(0)
    a, b, paces = (torch.tensor(matrix, dtype=torch.float32) for matrix in (plant.a.T, plant.b.T, PACES))
    target, last = torch.zeros(2), np.zeros(2)

    def dynamics(state: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        after = torch.addmm(u @ b, state[:, :4], a)
        if plant.switching:
            after = torch.lerp(state[:, :4], after, paces[(u[:, 0] > 0) + 2 * (u[:, 1] > 0)])
        return torch.cat([after, u, u - state[:, 4:6]], dim=1)

    def cost(state: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return (state[:, 2:4] - target).square().sum(dim=1) + MOVE * state[:, 6:].square().sum(dim=1)

    limits = {"u_min": -torch.ones(2), "u_max": torch.ones(2), "U_init": torch.zeros(HORIZON, 2)}
    peer = MPPI(dynamics, cost, 8, sigma**2 * torch.eye(2), 1024, HORIZON, lambda_=temperature, **limits)

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        target[:] = torch.from_numpy(setpoint)
        with torch.inference_mode():
            last[:] = peer.command(torch.tensor([*state, *last, 0, 0], dtype=torch.float32)).numpy()
        return last.copy()

    return decide


def tuned_mppi(switching: bool) -> Decide:
    """The best of nine spreads and temperatures on the start of the scored run."""

    def cost(setting: tuple[float, float]) -> float:
        loop = Loop(Plant(2, switching), mppi(Plant(2, switching), *setting))
        loop.advance(150)
        return float(np.mean(loop.costs))

    return mppi(Plant(2, switching), *min(itertools.product((0.1, 0.2, 0.4), (0.003, 0.02, 0.1)), key=cost))


def do_mpc() -> Decide:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional parts
        import casadi
        import do_mpc

    plant, model = Plant(), do_mpc.model.Model("discrete")
    s, u, r = (
        model.set_variable(kind, name, (size, 1))
        for kind, name, size in (("_x", "s", 4), ("_u", "u", 2), ("_tvp", "r", 2))
    )
    model.set_rhs("s", plant.a @ s + plant.b @ u)
    model.setup()
    peer = do_mpc.controller.MPC(model)
    peer.set_param(n_horizon=HORIZON, t_step=1.0, store_full_solution=False, store_lagr_multiplier=False)
    peer.settings.supress_ipopt_output()
    peer.set_objective(lterm=casadi.sumsqr(s[2:] - r), mterm=casadi.sumsqr(s[2:] - r))
    peer.set_rterm(u=MOVE)
    peer.bounds["lower", "_u", "u"], peer.bounds["upper", "_u", "u"] = -1, 1
    targets = peer.get_tvp_template()
    peer.set_tvp_fun(lambda _: targets)
    peer.setup()
    peer.set_initial_guess()

    def decide(x: np.ndarray, setpoint: np.ndarray, state: np.ndarray) -> np.ndarray:
        targets.master = casadi.DM(np.tile(setpoint, HORIZON + 1))
        return peer.make_step(state[:, None]).ravel().clip(-1, 1)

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
