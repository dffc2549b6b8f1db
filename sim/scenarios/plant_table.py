"""The [plant] table of a scenario file, and the user's Python that it may name."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from sim.plants import adapters
from sim.plants.fmu import fmu_plant
from sim.scenarios.mistakes import at_key, refuse_unknown

KINDS = {  # the key that says which kind of plant it is, and the keys that may go with it
    "gain": ("lag", "delay", "offset"),
    "class": ("args",),
    "ode": ("x0", "output", "args"),
    "system": ("x0",),
    "gymnasium": ("observed", "args"),
    "fmu": ("inputs", "outputs", "signal", "parameters", "step"),
}


def read_plant(table: Any, dt: float, folder: Path) -> adapters.Factory:
    refuse_unknown("plant", table, [*KINDS, *dict.fromkeys(key for keys in KINDS.values() for key in keys)])
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        raise ValueError(f"plant needs exactly one of the keys {', '.join(KINDS)}; it has {', '.join(kinds) or 'none'}")
    kind, args = kinds[0], table.get("args", {})
    refuse_unknown("plant", table, (kind, *KINDS[kind]))
    if not isinstance(args, Mapping):
        raise ValueError(f"plant.args is {args!r}; give a table of keyword arguments, such as {{area = 2.0}}")
    if (needed := {"gain": "lag", "ode": "x0"}.get(kind)) and needed not in table:
        raise ValueError(f"plant.{needed} is missing; a plant with {kind} needs it")

    def named(key: str) -> Any:
        with at_key(f"plant.{key}"):
            return python_object(table[key], folder)

    code = {key: named(key) for key in ("class", "ode", "output", "system") if key in table}
    with at_key("plant"):
        if kind == "gain":
            return adapters.lag_plant(**table, dt=dt)
        if kind == "fmu":
            return fmu_plant(folder / str(table["fmu"]), dt=dt, **{key: table[key] for key in table if key != "fmu"})
        if kind == "class":
            return _class_plant(code["class"], args, dt)
        if kind == "system":
            return adapters.system_plant(code["system"], dt=dt, x0=table.get("x0", 0.0))
        if kind == "ode":
            _check_call("ode", code["ode"], "t", "state", "u", "sig", **args)
            return adapters.ode_plant(partial(code["ode"], **args), table["x0"], dt=dt, output=code.get("output"))
        if not isinstance(table["gymnasium"], str):
            raise ValueError(f'gymnasium is {table["gymnasium"]!r}; give an id, such as "Pendulum-v1"')
        return adapters.gym_plant(table["gymnasium"], observed=table.get("observed"), **args)


def python_object(place: Any, folder: Path) -> Any:
    """What "file.py:name" or "package.module:name" stands for. This runs the file."""
    where, _, name = place.rpartition(":") if isinstance(place, str) else ("", "", "")
    if not where or not name:
        raise ValueError(f'{place!r} does not name Python code; write "file.py:name" or "package.module:name"')
    if where.endswith(".py") and not (folder / where).is_file():
        raise ValueError(f"there is no file {folder / where}")
    try:
        module = _run_file(folder / where) if where.endswith(".py") else importlib.import_module(where)
    except Exception as error:
        raise ValueError(f"importing {where} raised {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        raise ValueError(f"{where} defines no {name!r}")
    return getattr(module, name)


def _run_file(path: Path) -> Any:
    """The module is left out of sys.modules, so that its code travels to workers by value."""
    spec = importlib.util.spec_from_file_location(f"_scenario_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (beside := str(path.resolve().parent)) not in sys.path:
        sys.path.append(beside)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        del sys.modules[spec.name]
    return module


def _class_plant(kind: Any, args: Mapping[str, Any], dt: float) -> adapters.Factory:
    """The class is given `seed` and `dt` if it has parameters of those names."""
    takes = inspect.signature(kind).parameters if callable(kind) else {}
    options = {"dt": dt, **args} if "dt" in takes else dict(args)
    seeded = "seed" in takes
    if seeded and "seed" in args:
        raise ValueError("args holds seed, which each run sets for itself; leave it out")
    _check_call("class", kind, **options, **{"seed": 0} if seeded else {})
    if seeded and next(iter(takes)) == "seed":
        return partial(kind, **options)
    return lambda seed: kind(**options, seed=seed) if seeded else kind(**options)


def _check_call(key: str, function: Callable[..., Any], /, *values: str, **args: Any) -> None:
    try:
        inspect.signature(function).bind(*values, **args)
    except TypeError as error:
        call = ", ".join([*values, *(f"{name}=..." for name in args)])
        raise ValueError(f"{key} cannot be called with ({call}): {error}") from None
