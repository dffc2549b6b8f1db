"""Open a scenario: a built-in one by name, a saved model, or a TOML file whose mistakes are reported by key."""

import os
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from ccast import storage
from ccast.catalogue import make_model, model_class
from ccast.files import PathLike
from ccast.rows import whole
from mpc import Gains, Problem
from sim.comparison.controllers import choose, model_name
from sim.comparison.rivals import GAINS
from sim.live.settings import read_live
from sim.logs.equations import equations_of, named_equations
from sim.logs.known import known_from
from sim.scenarios.builtin import SCENARIOS
from sim.scenarios.mistakes import at_key, refuse_unknown
from sim.scenarios.plant_table import python_object, read_plant
from sim.scenarios.scenario import Commissioning, Phase, Scenario

FORMAT_VERSION = 1
MAX_BYTES = 10_000_000
CONTINUOUS = "continuous"  # in u_levels, since TOML has no None

TYPES: dict[str, tuple[type, str]] = {
    **dict.fromkeys(("base", "name", "note", "objective", "model", "equations"), (str, "text in quotes")),
    **dict.fromkeys(("outputs", "inputs"), (list, "a list of names")),
    "preview": (bool, "true or false"),
    "controllers": (dict, "tables such as [controllers.pid]"),
}
TABLES = {
    "problem": (
        *("dt", "u_min", "u_max", "du_max", "x_scale", "x_min", "x_max"),
        *("move_weight", "limit_weight", "confidence", "horizon", "disturbances"),
        *("u_price", "x_price", "u_levels", "min_hold", "limit_rank", "u_target", "x_period"),
    ),
    "sensors": ("noise", "gap_min", "gap_max"),
    "commissioning": ("ticks", "hold", "size", "settle", "run_in", "loop", "phases"),
}
TOP = ("version", *TYPES, "rest", "plant", "phases", "live", "known", *TABLES)
AS_WRITTEN = ("note", "objective", "outputs", "inputs", "rest", "preview", "controllers")
PHASE = ("ticks", "setpoint", "signal", "load", "measured", "x_min", "x_max", "u_price", "x_price", "manual")


def load_scenario(source: Scenario | PathLike, *, equations: Any = None) -> Scenario:
    """`source` is "edm", "furnace", "furnace-taps", "ph", a TOML file, a model from `ccast fit`, or "file.py:name".

    equations: a torch module or "file.py:Name", which MPC learns with, or which the saved model was fitted with.
    A scenario file may name Python code, which is then run: trust it as you would a script.
    """
    if isinstance(equations, str):
        equations = named_equations(equations, Path())
    scenario = source if isinstance(source, Scenario) else _open(os.fspath(source), Path(), (), equations)
    return _with_equations(scenario, equations)


def _with_equations(scenario: Scenario, equations: Any) -> Scenario:
    """Its model takes them, at the scenario's tick. A saved one has been opened with them already."""
    model: Any = scenario.model
    own = equations_of(model)
    if (
        equations is None
        or (own is not None and model.fitted)
        or (own is equations and model.dt == scenario.problem.dt)
    ):
        return scenario
    if own is None and model != "ccast":
        raise ValueError(f"equations are for the model ccast, and this scenario has {model_name(model)}; leave one out")
    return scenario.replace(model=make_model("ccast", equations=equations, dt=scenario.problem.dt))


def with_model(scenario: Scenario, name: str) -> Scenario:
    """The scenario with another kind of model to learn its commissioning log."""
    model_class(name)
    if not isinstance(scenario.model, str) and scenario.commissioning.ticks == scenario.commissioning.settle:
        raise ValueError(f"this scenario brings its own fitted model; to try {name}, run `ccast fit --model {name}`")
    return scenario.replace(model=name)


def _open(source: str, folder: Path, opened: tuple[Path, ...], equations: Any) -> Scenario:
    """`opened` is the files that have this one as their base."""
    if source in SCENARIOS:
        return SCENARIOS[source]()
    if ".py:" in source:
        found = python_object(source, folder)
        if not isinstance(scenario := found() if callable(found) else found, Scenario):
            raise ValueError(
                f"{source} is a {type(scenario).__name__}; name a Scenario, or a function that returns one"
            )
        return scenario
    path = folder / source
    if not path.is_file():
        raise ValueError(
            f"unknown scenario {str(path)!r}; give {', '.join(SCENARIOS)}, a scenario file or a saved model"
        )
    if storage.looks_saved(path):
        storage.read(path, "model")  # refuse a bad file before the slow import
        from sim.scenarios.learned import learned_scenario

        return learned_scenario(path, equations=equations)
    if path.resolve() in opened:
        raise ValueError(f"{path} is its own base; let one file stand alone")
    with at_key(path):
        return _scenario(_parse(path), path, (*opened, path.resolve()), equations)


def _parse(path: Path) -> dict[str, Any]:
    advice = "" if path.suffix == ".toml" else "; if this is a log, run `ccast fit` on it first"
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"a scenario file is at most {MAX_BYTES // 10**6} MB{advice}")
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"not TOML in UTF-8: {error}{advice}") from None


def _scenario(file: dict[str, Any], path: Path, opened: tuple[Path, ...], equations: Any) -> Scenario:
    _check_keys(file)
    if equations is None and "equations" in file:
        with at_key("equations"):
            equations = named_equations(file["equations"], path.parent)
    base = _open(file["base"], path.parent, opened, equations) if "base" in file else None
    given = file.get("problem", {})
    if base is None:
        _require("", file, *([] if "live" in file else ["plant"]), "problem", "phases")
        _require("problem.", given, "dt", "u_min", "u_max", "x_scale")
    if isinstance(levels := given.get("u_levels"), list):
        given["u_levels"] = [None if own == CONTINUOUS else own for own in levels]
    with at_key("problem"):
        problem = base.problem.replace(**given) if base else Problem(**given)
    if base and problem.dt != base.problem.dt and "plant" not in file:
        raise ValueError(f"problem.dt must stay {base.problem.dt:g}, the tick of the base's plant")

    fields: dict[str, Any] = {key: file[key] for key in file.keys() & AS_WRITTEN}
    fields |= file.get("sensors", {}) | {"problem": problem, "name": file.get("name", path.stem)}
    fields["commissioning"] = _commissioning(file.get("commissioning", {}), base)
    if "plant" in file:
        fields["plant"] = read_plant(file["plant"], problem.dt, path.parent)
    elif base is None:
        fields["plant"] = _no_plant
    if "phases" in file:
        fields["phases"] = _phases("phases", file["phases"])
    if "live" in file:
        fields["live"] = read_live(file["live"], path.parent)
    scenario = base.replace(**fields) if base else Scenario(**fields)
    if "model" in file:
        with at_key("model"):
            scenario = with_model(scenario, file["model"])
    if "known" in file:
        scenario = _with_known(scenario, file["known"])
    if "controllers" in file:
        choose(scenario, file["controllers"])
    return _with_equations(scenario, equations_of(scenario.model) if equations is None else equations)


def _with_known(scenario: Scenario, tables: Any) -> Scenario:
    """Measured disturbances follow the inputs, as "measured 1" and so on."""
    if scenario.model != "ccast":
        raise ValueError("[[known]] needs a ccast model that is yet to be fitted; for a log, use `ccast fit --known`")
    measured = [f"measured {k + 1}" for k in range(scenario.problem.disturbances)]
    known = known_from(tables, scenario.outputs, [*scenario.inputs, *measured])
    return scenario.replace(model=make_model("ccast", dt=scenario.problem.dt, known=known))


def _no_plant(seed: int) -> NoReturn:
    """A file for a real machine need not say how to simulate it."""
    raise ValueError("the scenario has no [plant] to simulate, so only `ccast run` can use it; add one")


def _check_keys(file: dict[str, Any]) -> None:
    if (version := whole("version", file.get("version", FORMAT_VERSION))) > FORMAT_VERSION:
        raise ValueError(f"version is {version} and this release reads {FORMAT_VERSION}; upgrade ccast")
    for key in file:
        if key not in TOP and (homes := [name for name, keys in TABLES.items() if key in keys]):
            raise ValueError(f"{key} belongs under [{homes[0]}]")
    refuse_unknown("", file, TOP)
    for name, keys in TABLES.items():
        table = file.get(name, {})
        if isinstance(table, dict) and (strays := [key for key in table if key in TOP and key not in keys]):
            raise ValueError(f"{name}.{strays[0]} belongs at the top of the file, above the first [table]")
        refuse_unknown(name, table, keys)
    for key, (kind, words) in TYPES.items():
        if key in file and not isinstance(file[key], kind):
            raise ValueError(f"{key} is {file[key]!r}; it must be {words}")


def _require(prefix: str, table: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in table:
            raise ValueError(f"{prefix}{key} is missing; `ccast init` writes a complete file to start from")


def _phases(key: str, tables: Any) -> list[Phase]:
    if not isinstance(tables, list):
        raise ValueError(f"{key} must be a list of tables; write each as [[{key}]], with two brackets")
    for k, table in enumerate(tables):
        refuse_unknown(f"{key}[{k}]", table, PHASE)
        _require(f"{key}[{k}].", table, "ticks", "setpoint")
    return [Phase(**table) for table in tables]


def _commissioning(table: dict[str, Any], base: Scenario | None) -> Commissioning:
    changes = dict(table)
    if "phases" in table:
        changes["phases"] = _phases("commissioning.phases", table["phases"])
    if "loop" in table:
        refuse_unknown("commissioning.loop", table["loop"], GAINS)
        _require("commissioning.loop.", table["loop"], "kp")
        with at_key("commissioning.loop"):
            changes["loop"] = Gains(**table["loop"])
    return replace(base.commissioning if base else Commissioning(), **changes)
