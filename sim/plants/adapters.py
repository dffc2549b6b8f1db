"""Plants from what users already have. Each function returns what `Scenario.plant` takes: seed -> a fresh plant."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ccast.rows import Array, numbers
from mpc.problem import amount
from sim.plants.base import Plant

Factory = Callable[[int], Plant]
MAX_DELAY = 10_000  # ticks
NO_TIME_LIMIT: dict[str, Any] = {"max_episode_steps": -1}  # as `gymnasium.make` spells it


def lag_plant(gain: Any, lag: Any, delay: Any = 0.0, *, dt: float, offset: Any = 0.0) -> Factory:
    """x = offset + Σ gain · e^(−delay·s) / (lag·s + 1) · u, starting in the steady state of its first input.

    gain, lag (s) and delay (s) have a row for each output and a column for each input, or are one number.
    """
    dt, gain = amount("dt", dt, positive=True), np.atleast_2d(numbers("gain", gain))
    if gain.ndim != 2 or not gain.size or not np.isfinite(gain).all():
        raise ValueError(f"gain is {gain.tolist()}; give finite numbers, a row per output and a column per input")

    def spread(name: str, value: Any, shape: tuple[int, ...], least: float) -> Array:
        table = numbers(name, value)
        if table.ndim and table.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(f"{name} has shape {table.shape}; give one number, or {shape} to match gain")
        if not (np.isfinite(table) & (table >= least)).all():
            raise ValueError(f"{name} is {table.tolist()}; each value must be finite{', 0 or more' * (least == 0)}")
        return table.reshape(shape) if table.ndim else np.full(shape, table)

    lag, delay = spread("lag", lag, gain.shape, 0) / dt, spread("delay", delay, gain.shape, 0) / dt
    if delay.max() > MAX_DELAY:
        raise ValueError(f"delay is more than {MAX_DELAY:,} ticks; choose a longer dt")
    return partial(
        _Lags, gain, np.maximum(lag, 1e-9), delay.round(9), spread("offset", offset, gain.shape[:1], -np.inf)
    )


def ode_plant(rhs: Callable[..., Any], x0: Any, *, dt: float, output: Callable[[Array], Any] | None = None) -> Factory:
    """d state / dt = rhs(t, state, u, sig), from the state x0. The outputs are `output(state)`, or the whole state."""
    start = np.atleast_1d(numbers("x0", x0))
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 is {x0!r}; give the starting state as a flat list of finite numbers")
    observe = None if output is None else lambda t, state, u: output(state)
    return partial(_ODE, rhs, start, amount("dt", dt, positive=True), observe)


def system_plant(system: Any, *, dt: float, x0: Any = 0.0) -> Factory:
    """A python-control system: linear or nonlinear, continuous or with the sampling time dt."""
    if not hasattr(system, "isdtime"):
        raise ValueError(f"the system is a {type(system).__name__}; make one with control.tf, ss or nlsys")
    import control

    dt = amount("dt", dt, positive=True)
    if system.isdtime(strict=True) and system.dt is not True and not math.isclose(system.dt, dt):
        raise ValueError(f"the system's sampling time is {system.dt:g} and dt is {dt:g}; make them equal")
    linear = isinstance(system, control.LTI)
    try:
        system = control.ss(system) if linear else system
    except NotImplementedError as error:
        raise ValueError(f"python-control cannot convert this system ({error}); give it in state space") from error
    start = numbers("x0", x0)
    if start.shape not in ((), (system.nstates,)):
        raise ValueError(f"x0 has shape {start.shape}; the system has {system.nstates} states")
    start = np.full(system.nstates, start)
    if linear:
        sampled = system if system.isdtime(strict=True) else system.sample(dt)
        return partial(_Linear, sampled.A, sampled.B, sampled.C, sampled.D, start)
    stepper = _Map if system.isdtime(strict=True) else _ODE
    return partial(stepper, lambda t, state, u, sig: system.dynamics(t, state, u), start, dt, system.output)


def gym_plant(env: str | Callable[..., Any], *, observed: Any = None, **options: Any) -> Factory:
    """A Gymnasium environment, by its id or a function that makes it with `options`. Its actions are the inputs.

    The outputs are the entries `observed` of its observation, by default all. Rewards are ignored.
    An episode that is terminated or truncated is reset, and counted in the run's totals. The scenario sets the length
    of a run, so the time limit registered with an id is lifted, unless `options` has `max_episode_steps`.
    """
    picked = None if observed is None else np.atleast_1d(observed)
    if picked is not None and (picked.ndim != 1 or picked.dtype.kind != "i"):
        raise ValueError(f"observed is {observed!r}; give a list of positions in the observation, from 0")
    return partial(_Gym, env, picked, options)


def _check_inputs(u: Array, size: int) -> None:
    if len(u) != size:
        raise ValueError(f"the plant has {size} inputs and was given {len(u)}; u_min and u_max need one value for each")


class _Lags:
    """Exact under inputs held for a tick: a delay that is not whole splits the tick between two inputs."""

    def __init__(self, gain: Array, lag: Array, delay: Array, offset: Array, seed: int) -> None:
        late, self._age = np.modf(delay)[0], delay.astype(int)
        self._gain, self._offset, self._columns = gain, offset, np.arange(gain.shape[1])
        self._kept, self._newer = np.exp(-1 / lag), -np.expm1((late - 1) / lag)
        self._older = 1 - self._kept - self._newer
        self._past, self._lagged = np.empty((0, 0)), np.zeros(gain.shape)

    def step(self, u: Array, sig: Any) -> Array:
        if not self._past.size:
            _check_inputs(u, len(self._columns))
            self._past, self._lagged = np.tile(u, (self._age.max() + 2, 1)).astype(float), self._lagged + u
        self._past[1:], self._past[0] = self._past[:-1], u
        newer, older = self._past[self._age, self._columns], self._past[self._age + 1, self._columns]
        self._lagged = self._kept * self._lagged + self._newer * newer + self._older * older
        return self._offset + (self._gain * self._lagged).sum(axis=1)


class _Linear:
    def __init__(self, a: Array, b: Array, c: Array, d: Array, x0: Array, seed: int) -> None:
        self._a, self._b, self._c, self._d, self._state = a, b, c, d, x0

    def step(self, u: Array, sig: Any) -> Array:
        _check_inputs(u, self._b.shape[1])
        self._state = self._a @ self._state + self._b @ u
        return self._c @ self._state + self._d @ u


class _Map:
    def __init__(self, rule: Callable[..., Any], x0: Array, dt: float, output: Any, seed: int) -> None:
        self._rule, self._state, self._dt, self._output, self._ticks = rule, x0.copy(), dt, output, 0

    def step(self, u: Array, sig: Any) -> Any:
        self._state = self._advance(self._ticks * self._dt, u, sig)
        self._ticks += 1
        return self._output(self._ticks * self._dt, self._state, u) if self._output else self._state.copy()

    def _advance(self, t: float, u: Array, sig: Any) -> Array:
        return np.asarray(self._rule(t, self._state, u, sig), float)


class _ODE(_Map):
    """LSODA, which also handles stiff equations. Once it fails the outputs are NaN, and the run costs infinity."""

    def _advance(self, t: float, u: Array, sig: Any) -> Array:
        from scipy.integrate import ODEintWarning, odeint

        if not np.isfinite(self._state).all():
            return self._state
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                return odeint(self._rule, self._state, (t, t + self._dt), (u, sig), mxstep=5000, tfirst=True)[-1]
            except ODEintWarning:
                return np.full_like(self._state, np.nan)


class _Gym:
    def __init__(self, env: Any, observed: Any, options: dict[str, Any], seed: int) -> None:
        import gymnasium

        self._env: Any
        try:
            self._env = gymnasium.make(env, **NO_TIME_LIMIT | options) if isinstance(env, str) else env(**options)
        except gymnasium.error.Error as error:
            raise ValueError(f"Gymnasium cannot make {env!r}: {error}") from error
        for name in ("action_space", "observation_space"):
            if not isinstance(space := getattr(self._env, name), gymnasium.spaces.Box):
                raise ValueError(f"the environment's {name} is {space}; a plant needs a Box of real numbers")
        size = np.size(self._env.reset(seed=seed)[0])
        self._observed = np.arange(size) if observed is None else observed
        self._episodes = {"terminated": 0.0, "truncated": 0.0}
        if not ((self._observed >= 0) & (self._observed < size)).all():
            raise ValueError(f"observed is {observed.tolist()}; the observation has positions 0 to {size - 1}")

    def step(self, u: Array, sig: Any) -> Array:
        space = self._env.action_space
        _check_inputs(u, space.low.size)
        action = np.clip(np.reshape(u, space.shape), space.low, space.high).astype(space.dtype)
        observation, _, terminated, truncated, _ = self._env.step(action)
        outputs = np.ravel(observation)[self._observed].astype(float)
        if terminated or truncated:
            self._episodes["terminated" if terminated else "truncated"] += 1
            self._env.reset()
        return outputs

    def totals(self) -> dict[str, float]:
        return {f"episodes {ending}": count for ending, count in self._episodes.items()}

    def close(self) -> None:
        self._env.close()
