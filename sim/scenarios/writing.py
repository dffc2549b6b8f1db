"""Write scenario files: a commented one to start from, and one that holds tuned controllers."""

import os
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ccast.files import PathLike
from mpc.schedules import Schedules
from sim.comparison.controllers import choose
from sim.comparison.lineups import plain
from sim.scenarios.builtin import SCENARIOS
from sim.scenarios.reading import CONTINUOUS, FORMAT_VERSION, TABLES, load_scenario
from sim.scenarios.scenario import Phase

MAX_PHASES = 200  # that are written out; a log can give one for every tick


def starter(path: PathLike, base: str | None = None, equations: str | None = None) -> str:
    """The commented file for `path`: a whole example, or the settings of `base` with the example's comments."""
    example = (files("sim.scenarios") / "starter.toml").read_text("utf-8")
    if base is None and equations is not None:
        raise ValueError('--equations goes with --base; or add equations = "file.py:Name" at the top of the new file')
    if base is None:
        return example
    scenario = load_scenario(base, equations=equations)
    document = _begin(path, base, "Keys left out keep the base's values.", equations)
    remarks: Any = tomlkit.parse(example)

    def fill(table: Any, source: Any, keys: Any, remarks: Any) -> Any:
        for key in keys:
            if (value := getattr(source, key)) is not None:
                table[key] = tomlkit.item(_numbers(value))
                if key in remarks and (remark := remarks.item(key).trivia.comment):
                    table.item(key).comment(remark.lstrip("# "))
        return table

    fill(document, scenario, ("outputs", "inputs", "rest"), remarks)
    document.add(tomlkit.nl())
    if len(scenario.phases) > MAX_PHASES:
        document.add(
            tomlkit.comment(f"The scored run is the base's {len(scenario.phases):,} phases. Yours would begin:")
        )
        document.add(tomlkit.comment(f"phases = [{_inline(_phase(scenario.phases[0])).as_string()}]"))
    else:
        document.add(tomlkit.comment("The scored run. A setpoint of nan leaves only the output's limits."))
        document["phases"] = tomlkit.array().multiline(True)
        document["phases"].extend(_inline(_phase(phase)) for phase in scenario.phases)  # type: ignore[union-attr]
    document["problem"] = fill(tomlkit.table(), scenario.problem, TABLES["problem"], remarks["problem"])
    document["sensors"] = fill(tomlkit.table(), scenario, TABLES["sensors"], remarks["sensors"])
    document["controllers"] = _tables(choose(scenario))
    return document.as_string()


def with_controllers(
    path: PathLike, base: str, controllers: Mapping[str, Any], remark: str, equations: str | None
) -> str:
    """The text of a file at `path` that is `base` with other controllers."""
    document = _begin(path, base, remark, equations)
    document["controllers"] = _tables(controllers)
    return document.as_string()


def _begin(path: PathLike, base: str, remark: str, equations: str | None) -> tomlkit.TOMLDocument:
    if base not in SCENARIOS:
        base = _seen_from(Path(path).resolve().parent, Path(base).resolve())
        base = f"./{base}" if base in SCENARIOS else base
    document = tomlkit.document()
    document.add(tomlkit.comment(f"Run this file with `ccast compare`. {remark}"))
    document.update(version=FORMAT_VERSION, base=base)
    if equations is not None:
        beside = _seen_from(Path(path).resolve().parent, Path(equations).resolve())
        document["equations"] = beside if ".py:" in equations else equations
    return document


def _seen_from(folder: Path, target: Path) -> str:
    try:
        return Path(os.path.relpath(target, folder)).as_posix()
    except ValueError:  # on Windows no relative path leads to another drive
        return target.as_posix()


def _tables(controllers: Mapping[str, Any]) -> dict[str, Any]:
    def checked(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            needed = {name: item for name, item in value.items() if key != f"controllers.{item}" or name != "kind"}
            return {name: checked(f"{key}.{name}", item) for name, item in needed.items() if item is not None}
        if callable(value) or hasattr(value, "forecast"):
            raise ValueError(f"{key} is a Python object, which a scenario file cannot hold; use the result from Python")
        return plain(value)

    return checked("controllers", controllers)


def _phase(phase: Phase) -> dict[str, Any]:
    fields = {"ticks": int(phase.ticks), "setpoint": _numbers(np.array(phase.setpoint, float))}
    fields |= {} if phase.signal is None else {"signal": plain(phase.signal)}
    fields |= {"load": _numbers(phase.load)} if np.any(phase.load) else {}
    fields |= {"measured": _numbers(phase.measured)} if np.size(phase.measured) else {}
    given = {key: value for key in (*Schedules._fields, "manual") if (value := getattr(phase, key)) is not None}
    return fields | {key: _numbers(np.array(value, float)) for key, value in given.items()}


def _numbers(value: Any) -> Any:
    """As plain data, without the digits that only rounding put there."""
    value = plain(value)
    if value is None:  # only u_levels has it
        return CONTINUOUS
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _inline(fields: dict[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(fields)
    return table
