"""A plant from a co-simulation FMU, as Modelica tools and Simulink export them, through FMPy."""

import contextlib
import importlib.util
import io
import math
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccast.rows import Array
from mpc.problem import amount
from sim.plants.adapters import Factory

REALS = ("Real", "Float64", "Float32")
OTHERS = ("String", "Binary", "Clock")  # the types that are no number
ALIASES = {"Integer": "Int32", "Enumeration": "Int32"}  # the C types of those that FMI 2 names otherwise


class Variable(NamedTuple):
    name: str
    reference: int
    type: str  # as FMPy's get and set methods spell it


class Ports(NamedTuple):
    inputs: list[Variable]
    outputs: list[Variable]
    signal: list[Variable]
    parameters: list[tuple[Variable, Any]]


def fmu_plant(
    path: str | Path,
    *,
    dt: float,
    inputs: Any = None,
    outputs: Any = None,
    signal: Any = None,
    parameters: Mapping[str, Any] | None = None,
    step: float | None = None,
) -> Factory:
    """An FMU of FMI 2 or 3 for co-simulation. It is code, and is run.

    inputs, outputs: variables by name; by default all that the FMU declares as such, in its order.
    signal: the input variables that take the phases' signal. parameters: start values by name.
    step: the longest communication step in seconds; by default the FMU's own, or else the tick.
    """
    path = Path(path)
    description = _description(path)
    variables = {variable.name: variable for variable in description.modelVariables}

    def named(key: str, names: Any, causalities: tuple[str, ...] = ()) -> list[Variable]:
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"{key} is {names!r}; give a list of the FMU's variables by name")
        known = [name for name, each in variables.items() if not causalities or each.causality in causalities]
        return [_variable(key, name, variables, known) for name in names]

    def declared(causality: str) -> list[str]:
        return [name for name, each in variables.items() if each.causality == causality]

    signals = named("signal", signal or [], ("input",))
    taken = [signal] if isinstance(signal, str) else signal or []
    if not isinstance(parameters := parameters or {}, Mapping):
        raise ValueError(f"parameters is {parameters!r}; give a table of start values, such as {{area = 2.0}}")
    starts = list(zip(named("parameters", list(parameters)), parameters.values(), strict=True))
    for name, (variable, value) in zip(parameters, starts, strict=True):
        if variables[name].start is None or not isinstance(value, str if variable.type == "String" else int | float):
            raise ValueError(f"parameters.{name} cannot start at {value!r}; it must be a settable {variable.type}")
        _typed(variable, value)
    wiring = Ports(
        named("inputs", inputs or [name for name in declared("input") if name not in taken], ("input",)),
        named("outputs", outputs or declared("output")),
        signals,
        starts,
    )
    dt = amount("dt", dt, positive=True)
    step = (_own_step(description) or dt) if step is None else amount("step", step, positive=True)
    steps = max(math.ceil(round(dt / step, 9)), 1)
    return partial(_FMU, path.read_bytes(), wiring, dt, steps)  # the bytes travel to workers on other machines


def _description(path: Path) -> Any:
    if importlib.util.find_spec("fmpy") is None:
        raise ValueError('an FMU needs FMPy; in ccast\'s folder, run: pip install ".[fmu]"')
    import fmpy

    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    try:
        description = fmpy.read_model_description(path, validate=False)
    except Exception as error:  # FMPy raises plain Exception
        raise ValueError(f"{path} is not an FMU ({error}); export it again") from error
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise ValueError(f"{path} is not for co-simulation in FMI 2 or 3; export it as such, with its solver")
    if fmpy.platform not in (platforms := fmpy.supported_platforms(path)):
        raise ValueError(f"{path} has binaries for {', '.join(platforms) or 'nothing'}; export it for {fmpy.platform}")
    return description


def _own_step(description: Any) -> float | None:
    """Seconds. An export with a fixed-step solver may take one step of it per call, however long the call's step is."""
    stated = (description.coSimulation.fixedInternalStepSize, getattr(description.defaultExperiment, "stepSize", None))
    return next((float(size) for size in stated if size and float(size) > 0), None)


def _variable(key: str, name: str, variables: dict[str, Any], known: list[str]) -> Variable:
    if name not in known:
        choices = get_close_matches(name, known) or known[:20]
        raise ValueError(f"{key} names {name!r}, which the FMU does not offer there; it has {', '.join(choices)}")
    found = variables[name]
    if getattr(found, "dimensions", None) or (found.type in OTHERS and key in ("inputs", "outputs")):
        raise ValueError(f"{key} names {name!r}, which is not one number; name scalar variables")
    return Variable(name, found.valueReference, found.type)


def _typed(variable: Variable, value: Any) -> str | float:
    """The value as the variable's type takes it. An integer that does not fit would wrap round on its way to C."""
    if variable.type == "String":
        return str(value)
    if variable.type in REALS:
        return float(value)
    if variable.type == "Boolean":
        return bool(round(value))
    bounds = np.iinfo(ALIASES.get(variable.type, variable.type).lower())
    if not (math.isfinite(value) and bounds.min <= round(value) <= bounds.max):
        raise ValueError(
            f"the FMU's {variable.name} has the type {variable.type}, which cannot hold {value:g}; "
            f"keep it from {bounds.min} to {bounds.max}"
        )
    return round(value)


class _FMU:
    """Each plant unpacks its own copy, since many FMUs can be instantiated only once per loaded library."""

    def __init__(self, archive: bytes, wiring: Ports, dt: float, steps: int, seed: int) -> None:
        import fmpy

        self._wiring = wiring
        self._step = dt / steps
        self._steps = steps
        self._taken = 0  # communication steps
        self._started = False
        self._failed = False
        self._ended = False  # whether it has asked for the simulation to end
        self._folder = tempfile.mkdtemp(prefix="ccast-fmu-")
        try:
            with zipfile.ZipFile(io.BytesIO(archive)) as packed:
                packed.extractall(self._folder)
            description = fmpy.read_model_description(self._folder, validate=False)
            self._fmi2 = description.fmiVersion.startswith("2")
            with contextlib.chdir(Path.cwd()):  # FMPy enters the binary's folder, and stays there if it fails
                self._fmu = fmpy.instantiate_fmu(self._folder, description, "CoSimulation")
        except Exception as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise ValueError(f"the FMU cannot be loaded: {error}") from error

    def step(self, u: Array, sig: Any) -> Array:
        """Once it has failed or ended the simulation the outputs are NaN, and the run costs infinity."""
        from fmpy.fmi1 import FMICallException

        if len(u) != len(self._wiring.inputs):
            raise ValueError(f"the FMU has {len(self._wiring.inputs)} inputs and was given {len(u)}; list plant.inputs")
        if not self._started:
            self._start(u, sig)
        try:
            if not (self._failed or self._ended):
                self._advance(u, sig)
            if not (self._failed or self._ended):
                return np.array(
                    [self._method("get", each)([each.reference])[0] for each in self._wiring.outputs], float
                )
        except FMICallException:
            self._failed = True
        return np.full(len(self._wiring.outputs), np.nan)

    def close(self) -> None:
        if self._fmu is None:
            return
        try:
            if self._started and not self._failed:
                self._fmu.terminate()
            self._fmu.freeInstance()
        finally:
            self._fmu = None
            shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self, u: Array, sig: Any) -> None:
        """With the first inputs in place, for a model that initialises in their steady state."""
        from fmpy.fmi1 import FMICallException

        try:
            if self._fmi2:
                self._fmu.setupExperiment(startTime=0.0)
            for variable, value in self._wiring.parameters:
                self._set(variable, value)
            self._fmu.enterInitializationMode()
            self._hold(u, sig)
            self._fmu.exitInitializationMode()
        except FMICallException as error:
            raise ValueError(f"the FMU cannot be initialised ({error}); check plant.parameters and rest") from error
        self._started = True

    def _advance(self, u: Array, sig: Any) -> None:
        self._hold(u, sig)
        for _ in range(self._steps):
            flags = self._fmu.doStep(self._taken * self._step, self._step)
            self._taken += 1
            if not self._fmi2:
                _, self._ended, _, _ = flags
            if self._ended:
                return

    def _hold(self, u: Array, sig: Any) -> None:
        for variable, value in zip(self._wiring.inputs, u, strict=True):
            self._set(variable, value)
        signal = sig if isinstance(sig, list) else [] if sig is None else [sig]
        if self._wiring.signal and len(signal) != len(self._wiring.signal):
            raise ValueError(f"plant.signal names {len(self._wiring.signal)} variables, and the signal is {sig!r}")
        for variable, value in zip(self._wiring.signal, signal, strict=False):
            if isinstance(value, str) and variable.type != "String":
                raise ValueError(f"the signal is {value!r} and plant.signal is a {variable.type}; give phases numbers")
            self._set(variable, value)

    def _set(self, variable: Variable, value: Any) -> None:
        self._method("set", variable)([variable.reference], [_typed(variable, value)])

    def _method(self, verb: str, variable: Variable) -> Any:
        enumeration = "Integer" if self._fmi2 else "Int64"
        return getattr(self._fmu, verb + (enumeration if variable.type == "Enumeration" else variable.type))
