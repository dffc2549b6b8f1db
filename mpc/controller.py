"""The model-predictive controller: its arguments, `step`, and its file."""

import copy
import warnings
from functools import partial
from typing import Any, Self

import numpy as np

from ccast import catalogue, storage
from ccast.forecaster import Forecaster, Model
from ccast.rows import Array, whole
from mpc import arguments, schedules, signals
from mpc.action import Action
from mpc.angles import nearest_turn, the_short_way
from mpc.optimizers import make_optimizer
from mpc.pid import PID
from mpc.planning.horizon import MIN_HORIZON
from mpc.planning.learning import Learner
from mpc.planning.messages import Request
from mpc.planning.planner import Planner
from mpc.problem import Problem, amount
from mpc.realtime import clock
from mpc.realtime.dispatcher import Dispatcher
from mpc.realtime.rehearsal import rehearse, stand_in
from mpc.robustness.margins import Margins
from mpc.supervision.fallback import Fallback
from mpc.supervision.handover import Handover
from mpc.supervision.probe import Probe
from mpc.supervision.screen import Screen


class MPC:
    """Controls a plant through a model that goes on learning, in place, from every tick.

    model: any `Forecaster`. An unfitted one makes a cold start: the fallback acts until the model has earned trust.
        A `CCast` of which every pair is `Known` needs no log, and acts at once.
    optimizer: "sampling", "convex" or "qp".
    moves: how many values of each input a plan chooses; it is linear between them. By default 10 to 20.
    centring: with more inputs than setpoints, the weight that draws their spare combinations toward rest.
    samples, rounds, update, threads, cost: for "sampling"; see `mpc.optimizers.sampling.Sampling`.
    extend: for "convex"; see `mpc.optimizers.convex.Convex`.
    fallback: a `PID` (it is copied), "hold", or None for PI loops derived from the model.
    probe: the test signal's size while the model is not trusted, as a share of each input's range.
    u0: the input in force at the start; by default the model's last, or else mid-range.
    learn: if False the model's parameters stay as they are, and only its filter runs. It needs a fitted `CCast`.
    deadline: seconds that `step` may take. This turns on real-time mode; call `close` or use `with` afterwards.

    >>> from ccast import CCast, Known
    >>> from mpc import Problem
    >>> model = CCast(known=[Known(output=0, input=0, gain=2, time_constant=10)])  # or CCast().fit(x, u)
    >>> controller = MPC(model, Problem(dt=1, u_min=[-1], u_max=[1], x_scale=[0.5], du_max=0.25), "qp")
    >>> action = controller.step(x=[0.0], setpoint=[1.0])
    >>> action.u, action.status
    (array([0.25]), 'ok')
    """

    def __init__(
        self,
        model: Forecaster,
        problem: Problem,
        optimizer: str = "sampling",
        *,
        seed: int = 0,
        moves: int | None = None,
        centring: float = 0.3,
        samples: int | None = None,
        rounds: int | None = None,
        update: str | None = None,
        threads: int | None = None,
        cost: Any = None,
        extend: Any = None,
        fallback: PID | str | None = None,
        probe: Any = 0.05,
        u0: Any = None,
        deadline: float | None = None,
        learn: bool = True,
    ) -> None:
        options = {"samples": samples, "rounds": rounds, "update": update, "threads": threads}
        settings = {"optimizer": optimizer, "seed": seed, "moves": moves, "centring": centring, "probe": probe}
        arguments.start_from_known(model, problem, fallback, u0)
        settings["learn"] = arguments.checked_learn(learn, model)
        self._assemble(model, problem, settings | options, cost, extend, fallback, u0)
        if self._planner.learner.fitted:
            self._planner.redesign(np.array(self._handover.u + self._measured))
        if objection := self._planner.design.objection:
            warnings.warn(objection, stacklevel=2)
        if (unexcited := np.flatnonzero(self._planner.unexcited)).size:
            warnings.warn(
                f"the model's data do not show what input {', '.join(map(str, unexcited))} does, so even the sign of"
                " its gain is a guess. MPC probes such an input before using it; a log with steps in it avoids that",
                stacklevel=2,
            )
        self.deadline = deadline

    def _assemble(
        self,
        model: Forecaster,
        problem: Problem,
        settings: storage.State,
        cost: Any,
        extend: Any,
        fallback: Any,
        u0: Any,
    ) -> None:
        layout = arguments.check_parts(model, problem, fallback)
        arguments.check_levels(problem, settings["optimizer"])
        m = problem.inputs
        probe = arguments.checked_probe(settings["probe"], m)
        self.model = model
        self._settings: storage.State = settings | {"probe": probe}  # by their names in the constructor
        self._hooks = {"cost": cost, "extend": extend}

        seed = whole("seed", settings["seed"], least=0)
        options = {name: settings[name] for name in ("samples", "rounds", "update", "threads")} | self._hooks
        given = {name: value for name, value in options.items() if value is not None}
        optimizer = make_optimizer(settings["optimizer"], seed, given)
        moves = None if settings["moves"] is None else whole("moves", settings["moves"])
        centring = amount("centring", settings["centring"])
        hooked = cost is not None or extend is not None
        self._planner = Planner(Learner(model, settings["learn"]), problem, optimizer, moves, centring, hooked)

        pid = copy.deepcopy(fallback) if isinstance(fallback, PID) else None
        if u0 is None:
            u0 = layout.last_u[:m] if layout else pid and pid.u
        u = signals.starting_input(problem, u0)
        standby = Fallback(problem, pid, Probe(problem, probe * settings["learn"], seed), u)
        self._handover = Handover(problem, standby, u, fallback is None, extend)
        self._screen = Screen(problem, layout, getattr(model, "logged_range", None) if layout else None)
        self._take_limits(problem)
        self._measured = layout.last_u[m:].tolist() if layout else [0.0] * problem.disturbances
        self._sig: Any = None  # the signal of the tick that is running
        self._started = False
        self._dispatcher = Dispatcher(self._planner)

    def _take_limits(self, problem: Problem) -> None:
        self._problem = problem
        self._range = list(zip(problem.u_min.tolist(), problem.u_max.tolist(), strict=True))

    @property
    def problem(self) -> Problem:
        """The limits and weights. A new problem, with the same channels and dt, holds from the next step."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        arguments.check_parts(self.model, problem, None)
        arguments.check_levels(problem, self._settings["optimizer"])
        arguments.check_successor(problem, self._problem)
        self._take_limits(problem)
        self._screen.set_problem(problem)
        self._handover.set_problem(problem)

    @property
    def deadline(self) -> float | None:
        """Seconds that `step` may take, or None in simulation. Setting it enters or leaves real-time mode."""
        live = self._dispatcher.live
        return None if live is None else live.deadline

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        seconds = None if seconds is None else amount("deadline", seconds, positive=True)
        self.close()
        if seconds is not None:
            rehearse(partial(MPC, **self._settings | self._hooks), self.model, self.problem)
            self._dispatcher.open(seconds)

    @property
    def horizon(self) -> int | None:
        """The ticks that MPC looks ahead; None until a cold start has a model."""
        task = self._planner.task
        return None if task is None else task.grid.horizon

    @property
    def plan(self) -> Array | None:
        """(H, m) the plan behind the last action; None if MPC did not act."""
        task = self._planner.task
        if task is None or not self._planner.planned or self._dispatcher.busy:
            return None
        return task.grid.fill(task.plan)[:, : self._problem.inputs].copy()

    def margins(self, sig: Any = None) -> Margins:
        """How much model error the loop can take where no limit binds, in the regime that `sig` or else the last
        signal leads to. A nonlinear regime is taken at its logged mean inputs.

            controller.margins().gain  # (m,) the factor by which each input's gain may rise
        """
        self._finish_thinking("its margins cannot be found")
        return self._planner.designer.margins(sig)

    def _finish_thinking(self, consequence: str) -> None:
        self._dispatcher.finish(consequence)
        self._planner.set_problem(self._problem)

    def step(
        self,
        x: Any,
        setpoint: Any,
        sig: Any = None,
        *,
        applied: Any = None,
        measured: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        u_price: Any = None,
        x_price: Any = None,
        manual: Any = None,
    ) -> Action:
        """Choose the input for the coming tick. It raises only for a wrong shape or kind, and then changes nothing.

        x (p,): the reading now, with NaN where it is missing.
        setpoint (p,), sig, measured (disturbances,): values for the coming tick, or schedules that start with it.
        applied (m,): what the actuators really did in the tick that has ended.
        x_min, x_max, u_price, x_price: values or schedules, in place of the problem's for this step.
        manual (m,): where an operator holds each input, with None for those left to the controller.
        """
        began = clock.now()
        planner, handover, problem = self._planner, self._handover, self._problem
        x = signals.reading("x", x, problem.outputs)
        setpoint = signals.setpoints(setpoint, problem.outputs)
        signal = signals.Signal(sig, self._sig, self.model if planner.learner.fitted else None)
        measured = signals.disturbances(measured, self._measured)
        ahead = schedules.given(problem, x_min, x_max, u_price, x_price)
        if manual is not None:
            manual = signals.manual(manual, problem)
        at = commanded = handover.u
        if applied is not None:
            at = self._screen.positions(signals.readback(applied, problem), commanded)
        within = list(map(_clipped, at, self._range))
        as_read, x = x, self._screen.readings(x)
        if problem.wraps:
            setpoint = the_short_way(setpoint, np.array(self._screen.last), problem.x_period)
        measured = self._screen.disturbances(measured, self._measured, planner.design.measured_scale)

        self._end_tick(x, at, began)
        self._sig = signal.now
        self._measured = measured[0].tolist()
        request = Request(problem, x, within, setpoint, signal, measured, ahead, manual, commanded, handover.locks())
        proposal = self._dispatcher.think(request, began)
        horizon = self.horizon
        self._screen.expect(proposal.expected)
        frozen = self._screen.frozen(setpoint, within, horizon or MIN_HORIZON)
        if frozen is not None and proposal.u is not None:
            proposal = proposal._replace(status="frozen", detail=frozen)
        if problem.wraps and proposal.expected is not None:
            proposal = proposal._replace(expected=nearest_turn(proposal.expected, np.array(as_read), problem.x_period))

        if (gains := planner.designer.gains) is not None:
            planner.designer.gains = None
            handover.offer(gains)
        source = handover.act(request, proposal, at, horizon)
        return Action(
            np.array(handover.u),
            source,
            proposal.status,
            proposal.detail,
            proposal.regime,
            proposal.expected,
            proposal.spread,
            *proposal.limits,
        )

    def track(self, u: Any) -> None:
        """Say that the last action was only advice, and that u (m,) was in force. Call it before the next `step`.

        Unlike `applied`, this casts no doubt on the actuators.
        """
        self._handover.track(signals.starting_input(self._problem, u))

    def _end_tick(self, x: list[float], at: list[float], began: float) -> None:
        """Queue the row that has ended for the planner, after one with no reading for each tick that was lost."""
        lost = self._dispatcher.lost_ticks(began, self._problem.dt)
        if self._started or _awaits_a_row(self.model, x):
            u = np.array(at + self._measured)
            for _ in range(lost):
                self._planner.rows.append(((np.full(len(x), np.nan), u, self._sig), at))
            self._planner.rows.append(((np.array(x), u, self._sig), self._handover.u))
        self._started = True

    def close(self) -> None:
        """Leave real-time mode and stop its thread and process. Later steps run without a deadline."""
        self._dispatcher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def save(self, path: storage.PathLike) -> None:
        """Write the controller with its model, atomically. Loaded again, it goes on exactly as this one would."""
        model: Any = self.model
        catalogue.name_of(type(model))  # refuses a model that could not be loaded again
        state = self.__getstate__()
        fitted = model if model.fitted else stand_in(model, self.problem)  # the latter for its settings
        state["hooks"] = [name for name, hook in self._hooks.items() if hook is not None]
        storage.write(path, "controller", state | {"model": fitted.state(), "fitted": model.fitted})

    @classmethod
    def load(cls, path: storage.PathLike, *, cost: Any = None, extend: Any = None, equations: Any = None) -> Self:
        """Open a saved controller. Code is not saved, so pass its `cost`, `extend` or model's `equations` again."""
        state = storage.read(path, "controller")
        controller = cls.__new__(cls)
        try:
            for name in state["hooks"]:
                if {"cost": cost, "extend": extend}[name] is None:
                    raise ValueError(f"{path} was saved with its own {name} function; pass it again as {name}=")
            model = catalogue.model_from_state(state["model"], equations)
            if not state["fitted"]:
                model._layout = None
            controller.__setstate__(state | {"model": model, "hooks": {"cost": cost, "extend": extend}})
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); save the controller again") from error
        return controller

    def __getstate__(self) -> storage.State:
        """A copy is rebuilt, as a saved controller is: the working arrays are views, and solvers do not copy.

        The keys here, and in each part's `state`, are the file's schema. Changing one takes a step in
        `ccast.migrations`; renaming an attribute takes none.
        """
        self._finish_thinking("the controller cannot be saved")
        return {
            **self._screen.state(),
            **self._handover.state(),
            "model": self.model,
            "problem": self.problem.state(),
            "settings": self._settings,
            "deadline": self.deadline,
            "hooks": self._hooks,
            "planner": self._planner.state(),
            "measured": self._measured,
            "sig": self._sig,
            "started": self._started,
        }

    def __setstate__(self, state: storage.State) -> None:
        problem = Problem(**state["problem"])
        hooks = state["hooks"]
        self._assemble(state["model"], problem, state["settings"], hooks["cost"], hooks["extend"], None, None)
        self._planner.restore(state["planner"])
        self._handover.restore(state)
        self._screen.restore(state)
        self._measured = state["measured"]
        self._sig = state["sig"]
        self._started = state["started"]
        self.deadline = state["deadline"]


def _clipped(u: float, limits: tuple[float, float]) -> float:
    low, high = limits
    return low if u < low else high if u > high else u


def _awaits_a_row(model: Any, x: list[float]) -> bool:
    """Whether the model was restarted, so that there is no last row to go on from."""
    restarted = isinstance(model, Model) and model.fitted and np.isnan(model.layout.last_x).all()
    return bool(restarted) and not np.isnan(x).all()
