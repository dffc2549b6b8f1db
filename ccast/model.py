"""C-CAST: a forecaster that finds a machine's regimes, and the transitions between them, in its data stream."""

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ccast import catalogue, storage
from ccast.equations import EquationsError
from ccast.forecaster import Forecast
from ccast.identification.cleaning.stretches import LeftOut
from ccast.identification.data_sheet import WORTH_ROWS, from_data_sheet
from ccast.identification.identify import Findings, identify_log
from ccast.identification.retraining import identify_if_needed
from ccast.inspection.local import local_model
from ccast.inspection.summary import Names, Summary, summarise
from ccast.known import Known, check_columns, checked_known
from ccast.method import schema, stored_forecast
from ccast.method.engine import Engine
from ccast.method.planning_calls import PlanningCalls
from ccast.planning import LocalModel
from ccast.regimes.settings import Settings, checked_dt
from ccast.regimes.tables import RECENT_ROWS
from ccast.regimes.window import CODE, NEWEST_ROWS, START, tabulate
from ccast.rows import Array, Codes, Layout, RunRows, inputs_at, whole
from ccast.storage import State

if TYPE_CHECKING:
    import torch

    from ccast.equations.engine import EquationEngine

FEWEST_NEW_ROWS = 16  # before the regimes are identified again
MOST_CHANNELS = 300  # outputs, inputs and numeric signals together


class _Default(float):
    """A released default, which can be told from the same number given by a caller."""


_OWN_DT = _Default(1.0)


class CCast(PlanningCalls):
    """Learns a machine from its rows and forecasts it. Scaling, order, dead times and thresholds come from the data.

    equations: a torch module with `start` (n,), `forward(s, u)` for ds/dt and `output(s, u)` for x, in plant units and
        batched. Its parameters are first guesses, and a copy of it is fitted.
    dt: the length of a tick, in the unit of time that the equations and `summary` use.
    adjoint: if False, no network is trained, and equations get their gradient from finite differences.
    nonlinear: if False, the regimes stay linear. Else they are neural ODEs where that clearly forecasts better.
    transitions: if False, it follows changes of regime but never predicts one.
    max_regimes: when they are used up, the one that has gone longest unused is retired.
    known: what is `Known` of some pairs. It holds in every regime and through online learning. No network is trained.
    clean: if False, `fit` uses every row. Else it leaves out shutdowns, stopped sensors and stuck valves.

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> u = np.repeat([0.0, 1.0, -1.0, 0.5], 30)
    >>> model = CCast().fit(lfilter([0.4], [1, -0.8], u), u)  # a lag with a gain of 2
    >>> model.update(x=1.0, u=0.5)
    >>> model.forecast(np.ones(50)).mean[-1].round(1)
    array([2.])
    """

    _engine: "Engine | EquationEngine"

    def __init__(
        self,
        *,
        adjoint: bool = True,
        transitions: bool = True,
        max_regimes: int = 32,
        nonlinear: bool = True,
        equations: "torch.nn.Module | None" = None,
        dt: float = 1.0,
        known: Sequence[Known] = (),
        clean: bool = True,
    ) -> None:
        self._settings = Settings(
            adjoint=bool(adjoint),
            transitions=bool(transitions),
            max_regimes=whole("max_regimes", max_regimes, 1, 128),
            nonlinear=bool(nonlinear),
            dt=checked_dt(dt),
            known=checked_known(known),
            clean=bool(clean),
        )
        self._guess: torch.nn.Module | None = None  # the equations as the user gave them
        if equations is not None:
            from ccast.equations.checking import checked_copy

            if self.known:
                raise ValueError("known= and equations= exclude each other; write what is known into the equations")
            self._guess = checked_copy(equations)
        self._findings = Findings()
        self.trains_inline = True
        self._identified = 0  # rows that the last identification had
        self._new_rows = 0  # rows since then
        self._missed: int | None = None  # rows since an identification was handed to a worker
        self._stored_forecast: State | None = None  # see `method.stored_forecast`

    @property
    def regimes(self) -> "list[torch.nn.Module]":
        """Copies of the regimes found so far, as torch modules. `Forecast.regime` indexes this list.

        Editing one changes nothing. To set a gain or a time, pass `known=`.
        """
        return self._engine.modules() if self.fitted else []

    @property
    def equations(self) -> "torch.nn.Module | None":
        """The fitted copy of the module, with the commonest regime's parameters. None without equations."""
        if self.fitted and not isinstance(self._engine, Engine):
            return self._engine.field.equations
        return self._guess

    @property
    def dt(self) -> float:
        return self._settings.dt

    def summary(
        self,
        *,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        dt: float = _OWN_DT,
        at: Any = None,
    ) -> Summary:
        """What was learned, in plant units and with times in the unit of `dt`, by default the model's.

        A nonlinear regime is described in the steady state of the inputs `at` (m,), by default their logged means.
        """
        names = Names.of(self.layout, outputs, inputs)
        tick, z = self._settings.dt if isinstance(dt, _Default) else checked_dt(dt), self._operating_point(at)
        if isinstance(self._engine, Engine):
            found = summarise(self._engine, names, tick, z)
        else:
            from ccast.equations import summary

            found = summary.summarise(self._engine, names, tick, z)
        return replace(found, **self._findings._asdict())

    @property
    def version(self) -> int:
        """How often the regimes have been identified again or added to since the fit. Online steps do not count."""
        return self._fitted_engine.version

    @property
    def known(self) -> tuple[Known, ...]:
        return self._settings.known

    @property
    def left_out(self) -> tuple[LeftOut, ...]:
        """The stretches of its log that `fit` did not use."""
        return self._findings.left_out

    def start_from_known(self, u: Array, u_range: Array, x_scale: Array) -> None:
        """Become the model of what is known, at rest under u (m,), if every pair is stated. `MPC` calls this."""
        p, m = len(x_scale), len(u)
        check_columns(self.known, p, m)
        if sum(each.is_complete for each in self.known) < p * m:
            return
        layout, runs = Layout.of(np.zeros((1, p)), u[None], None)
        runs[0].x[:] = layout.last_x[:] = np.nan
        self._install(from_data_sheet(tabulate(runs), x_scale, u_range, self._settings))
        self._layout, self._identified = layout, WORTH_ROWS

    @property
    def logged_range(self) -> Array:
        """(p, 2) the least and the greatest reading of each output in the remembered rows."""
        x = self._fitted_engine.window.rows[:, : self.layout.outputs]
        return np.column_stack([np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)])

    def local_model(self, regime: int = 0, *, at: Any = None, draws: int = 16) -> LocalModel:
        """A regime as a linear system with its filter, and so many draws from its posterior.

        A nonlinear regime is linearised in the steady state of the inputs `at` (m,). Without them, a network takes
        their logged means and has 16 draws at most, and equations take the present state.
        """
        engine, draws = self._fitted_engine, whole("draws", draws, least=0)
        regime, z = whole("regime", regime, 0, engine.regimes - 1), self._operating_point(at)
        if isinstance(engine, Engine):
            return local_model(engine, regime, z, draws)
        return engine.local_model(regime, None if at is None else z, draws)

    def observe(self, x: Any, u: Any = None, sig: Any = None) -> None:
        """Take a row as `update` does, and learn nothing: only the linear filter and the choice of regime run."""
        row = self.layout
        row.accept(x, u, sig)
        self._engine.observe(row.last_x, row.last_u, row.last_label, row.last_level)
        self._stored_forecast = None

    def coast(self, u: Array, sig: Any = None) -> Array | None:
        """For a copy that stands in for the plant: move its equations on by a tick, with no filter, and give the
        outputs (p,). A model without equations gives None and stays as it is."""
        if isinstance(self._engine, Engine):
            return None
        row = self.layout
        row.accept(np.full(row.outputs, np.nan), u, sig)
        return self._engine.coast(row.last_u, row.last_label, row.last_level)

    def _operating_point(self, at: Any) -> Array:
        p, m = self._sizes
        return inputs_at(at, self._engine.window.rows[:, p:CODE].mean(axis=0), m)

    def take_lesson(self) -> Callable[[], Any] | None:
        """If an identification is due, a job that does it and shares nothing with the model."""
        if not self._identification_due():
            return None
        job = self._identification(copy.deepcopy(self._engine))
        self._postpone_identification()
        self._missed = 0
        return job

    def adopt(self, result: Any) -> bool:
        """Install what that job returned. A result that comes too late to catch up is dropped, and gives False."""
        missed, old = self._missed, self._engine
        self._missed = None
        if result is None:
            self._install(old)
            return True
        if missed is None or missed > NEWEST_ROWS:
            return False
        self._install(result)
        self._catch_up(old.window.rows[old.window.count - missed :])
        if old.fresh:
            self._restart()
        return True

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        """One tick of the paper's Algorithm 1. The forecast is made when it is asked for."""
        self._engine.update(x, u, label, level)
        self._stored_forecast = None
        self._new_rows += 1
        if self._missed is not None:
            self._missed += 1
        if self.trains_inline and self._identification_due():
            try:
                self._install(self._identification(self._engine)() or self._engine)
            except (np.linalg.LinAlgError, EquationsError):  # the regimes in hand go on serving until the next time
                self._postpone_identification()

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        if self._stored_forecast is not None and isinstance(self._engine, Engine):
            return stored_forecast.forecast(self._stored_forecast, self._engine.tables, np.hstack([u, level]), label)
        return self._engine.forecast(u, label, level, len(u))

    def _rollout(self, u: "torch.Tensor", label: Codes, level: Array) -> "torch.Tensor":
        from ccast.method.gradient import Means

        return Means.apply(u, self._engine, label, level)

    def _restart(self) -> None:
        self._engine.restart()

    def _fit(self, runs: list[RunRows]) -> None:
        _check_size(self.layout)
        check_columns(self.known, *self._sizes)
        if self._guess is None:
            engine, self._findings = identify_log(tabulate(runs), *self._sizes, self._settings)
            self._install(engine)
        else:
            from ccast.equations.identification.identify import fit_equations

            self._install(fit_equations(tabulate(runs), *self._sizes, self._settings, self._guess))
        names = Names.of(self.layout, None, None)
        for each in self._findings.contradictions:
            warnings.warn(each.describe(names.outputs, names.inputs), stacklevel=3)
        self._engine.version = 0

    def _catch_up(self, rows: Array) -> None:
        p, m = self._sizes
        for row in rows:
            if row[START]:
                self._restart()
            self._engine.update(row[:p], row[p : p + m], int(row[CODE]), row[p + m : CODE])
        self._new_rows += len(rows)

    def _identification(self, engine: "Engine | EquationEngine") -> Callable[[], Any]:
        if isinstance(engine, Engine):
            return functools.partial(identify_if_needed, engine, *self._sizes, self._settings)
        from ccast.equations.identification.identify import refit_if_needed

        return functools.partial(refit_if_needed, engine)

    def _identification_due(self) -> bool:
        """When the rows have doubled, or sooner if there is cause. Training a network takes too long for that."""
        engine, rows = self._engine, self._new_rows
        third = max(self._identified // 3, FEWEST_NEW_ROWS)
        if engine.has_new_regime() and engine.newest_age() >= RECENT_ROWS:
            backoff = RECENT_ROWS * 2 ** min(engine.version, 16)  # or a restless plant would be identified without end
            return rows >= (third if engine.is_curved() else min(third, backoff))
        if rows >= max(self._identified, FEWEST_NEW_ROWS):
            return True
        if rows < third or rows % FEWEST_NEW_ROWS:
            return False
        return engine.is_unclear() or (engine.has_changed() and not engine.is_curved())

    def _postpone_identification(self) -> None:
        self._new_rows = 0
        self._engine.made_at = -1

    def _install(self, engine: "Engine | EquationEngine") -> None:
        if (old := getattr(self, "_engine", engine)) is not engine:
            engine.version = old.version + 1
            self._stored_forecast = None
        self._engine = engine
        self._identified = engine.window.count
        self._new_rows = 0
        self._missed = None

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.layout.outputs, self.layout.inputs

    def state(self) -> State:
        """The model as plain data that shares no memory with it. Of equations, it holds the numbers alone."""
        state = super().state()
        if self._guess is not None:
            state["model"] = catalogue.WITH_EQUATIONS + state["learned"]["equations"]["module"]["name"]
        return state

    @classmethod
    def load(cls, path: storage.PathLike, *, equations: "torch.nn.Module | None" = None) -> Self:
        """Open a saved model. A file holds no code, so pass its `equations` again; their values come from the file."""
        if equations is None:
            return super().load(path)
        return cls.from_state(storage.read(path, "model"), equations)

    @classmethod
    def from_state(cls, state: State, equations: "torch.nn.Module | None" = None) -> Self:
        if equations is None:
            return super().from_state(state)
        model, state = cls(equations=equations), copy.deepcopy(state)
        if not str(state.get("model")).startswith(catalogue.WITH_EQUATIONS):
            raise ValueError("this model was fitted without equations; open it without them, or fit it again with them")
        try:
            model._layout = Layout.from_state(state["layout"])
            model._restore(state["learned"])
        except EquationsError:
            raise
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"the saved CCast is damaged ({error!r}); save it again") from error
        return model

    def _state(self) -> State:
        counts = {"reviewed": self._identified, "unreviewed": self._new_rows}
        own = {"settings": self._settings.state(), "counts": counts, "stored_forecast": self._stored_forecast}
        own["findings"] = self._findings.state()
        if isinstance(self._engine, Engine):
            return own | schema.dump(self._engine)
        from ccast.equations.schema import dump

        return own | {"equations": dump(self._engine)}

    def _restore(self, state: State) -> None:
        self._settings = Settings.from_state(state["settings"])
        check_columns(self.known, *self._sizes)
        self._findings = Findings.from_state(state["findings"])
        self._identified = int(state["counts"]["reviewed"])
        self._new_rows = int(state["counts"]["unreviewed"])
        if self._guess is not None:
            from ccast.equations.schema import load

            self._engine = load(state["equations"], self.layout, self._settings, self._guess)
            return
        self._engine = engine = schema.load(state, self.layout, self._settings)
        self._stored_forecast = state["stored_forecast"]
        if self._stored_forecast is not None:
            stored_forecast.check(self._stored_forecast, engine.tables)


def _check_size(layout: Layout) -> None:
    channels = layout.outputs + layout.inputs + layout.levels
    if channels > MOST_CHANNELS:
        raise ValueError(
            f"the log has {channels} outputs, inputs and signals, and one model takes at most {MOST_CHANNELS}; fit "
            "each unit apart, or transpose the arrays if each row is a signal and not a tick"
        )
