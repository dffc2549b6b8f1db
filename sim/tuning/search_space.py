"""What `tune` varies in a controller's settings."""

import copy
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from mpc import Gains, Problem
from mpc.rivals import Switching
from mpc.rivals.feedforward_pid import SOURCES
from sim.comparison.controllers import OPTIONS, PIDS
from sim.comparison.rivals import GAINS, SWITCHING, Settings
from sim.scenarios.mistakes import refuse_unknown
from sim.scenarios.scenario import Scenario

COMPENSATED = ("feedforward", "economic")
LOOPS = (*PIDS, *COMPENSATED)  # the kinds that have gains
RIVALS = (*LOOPS, "thermostat")
PER_CHANNEL = (*GAINS[:-1], "lead", "band", "offset", "anticipation", "parked", "boost")
FACTOR = FloatDistribution(1 / 2, 2, log=True)
SHIFT = 0.5  # x_scale: how far an offset or a band moves from its start
PARKING = 0.1  # of its range: how far a parked input does


@dataclass(frozen=True)
class Knob:
    """The setting at `path` becomes a draw from `distribution`, times `unit` if there is one."""

    path: tuple[Any, ...]
    distribution: BaseDistribution
    unit: Any = None  # a number or a table of them


def spelled_out(settings: Settings, problem: Problem) -> Settings:
    """The same controller with a list for every gain, so that each loop's can be varied."""
    if settings["kind"] == "thermostat":
        return settings | Switching(**{key: settings[key] for key in SWITCHING if key in settings}).state()
    if settings["kind"] not in LOOPS:
        return settings
    common = Gains(**{key: settings[key] for key in GAINS if key in settings}).state()
    schedule = {label: Gains(**common | dict(own)).state() for label, own in settings.get("schedule", {}).items()}
    spelled = settings | common | ({"schedule": schedule} if "schedule" in settings else {})
    if settings["kind"] in COMPENSATED:
        spelled["lead"] = _each(settings.get("lead", 0.0), problem.inputs)
    if settings["kind"] == "economic":
        spelled |= {key: _each(settings.get(key, 0.0), problem.outputs) for key in ("offset", "boost")}
        for key, size in {"offsets": problem.outputs, "parkings": problem.inputs}.items():
            spelled[key] = {label: _each(own, size) for label, own in settings.get(key, {}).items()}
        spelled |= {"parked": _each(settings["parked"], problem.inputs)} if "parked" in settings else {}
    return spelled


def _each(value: Any, size: int) -> list[float]:
    return np.full(size, value, float).tolist()


def turned(settings: Settings, knobs: Mapping[str, Knob], values: Mapping[str, Any]) -> Settings:
    """A copy of the settings with some knobs set."""
    changed = copy.deepcopy(settings) if settings["kind"] in RIVALS else dict(settings)
    for name, value in values.items():
        (*way, last), unit, table = knobs[name].path, knobs[name].unit, changed
        for key in way:
            table = table[key]
        table[last] = value if unit is None else np.multiply(value, unit).tolist()
    return changed


def usual_knobs(scenario: Scenario, settings: Settings) -> dict[str, Knob]:
    """A rival: each loop's settings around their start. MPC: horizon, moves, and the weights that it plans with."""
    problem, settle = scenario.problem, scenario.commissioning.settle
    if settings["kind"] == "thermostat":
        return _switching_knobs(scenario, settings)
    if settings["kind"] in LOOPS:
        knobs: dict[str, Knob] = {}
        for label, gains in (settings.get("schedule") or {None: settings}).items():
            prefix, way = ("", ()) if label is None else (f"{label} ", ("schedule", label))
            for j in np.flatnonzero((np.array(gains["pairing"]) >= 0) & (np.array(gains["kp"]) != 0)).tolist():
                kp, ti, td, tf, weight = (gains[key][j] for key in GAINS[:-1])
                brief = min(ti, settle * problem.dt) / 10
                loop = {
                    "kp": (FACTOR, kp),
                    "ti": (FACTOR, ti),
                    "td": (FloatDistribution(0, max(2 * td, brief)), None),
                    "tf": (FloatDistribution(0, max(2 * tf, brief)), None),
                    "weight": (FloatDistribution(max(weight - 0.5, 0), weight + 0.5), None),
                }
                knobs |= {
                    f"{prefix}{key}[{j}]": Knob((*way, key, j), *each)
                    for key, each in loop.items()
                    if each[1] != math.inf
                }
        knobs |= _compensation_knobs(settings)
        return knobs | _point_knobs(problem, settings) if settings["kind"] == "economic" else knobs
    factor = FloatDistribution(0.1, 10, log=True)
    knobs = {
        "horizon": Knob(("horizon",), IntDistribution(5, min(max(settle, 30), 200), log=True)),
        "moves": Knob(("moves",), IntDistribution(3, 20, log=True)),
        "move_weight": Knob(("move_weight",), factor, settings.get("move_weight", problem.move_weight) or 0.1),
    }
    if problem.stepped:  # such a plan is free on every tick
        del knobs["moves"]
    ahead = scenario.schedules()
    if np.isfinite(ahead.x_min).any() or np.isfinite(ahead.x_max).any():
        knobs["limit_weight"] = Knob(("limit_weight",), factor, settings.get("limit_weight", problem.limit_weight))
        if ahead.priced:  # the distance from a limit is then what costs, and the rival tunes its own
            knobs["confidence"] = Knob(("confidence",), FloatDistribution(0.5, 0.999))
    return knobs


def _compensation_knobs(settings: Settings) -> dict[str, Knob]:
    """Each loop's lead, and the size of each feed-forward, where the start has them."""
    knobs = {f"lead[{j}]": Knob(("lead", j), FACTOR, lead) for j, lead in enumerate(settings.get("lead", ())) if lead}
    for source in SOURCES:
        for key in ("gain", "kick"):
            if np.any(size := settings.get(source, {}).get(key, 0)):
                knobs[f"{source}.{key}"] = Knob((source, key), FACTOR, size)
    return knobs


def _point_knobs(problem: Problem, settings: Settings) -> dict[str, Knob]:
    """The setpoints' offsets, the parked inputs, and the notice and boost where the start has them."""
    pairing = settings["pairing"]
    timing = ("notice", "boost", "boost_lead")
    knobs = {key: Knob((key,), FACTOR, settings[key]) for key in timing if np.any(settings.get(key, 0))}
    for i in sorted(set(pairing) - {-1}):
        reach = SHIFT * problem.x_scale[i]
        knobs[f"offset[{i}]"] = Knob(("offset", i), _around(settings["offset"][i], reach))
        for label, own in settings["offsets"].items():
            knobs[f"{label} offset[{i}]"] = Knob(("offsets", label, i), _around(own[i], reach))
    for j in np.flatnonzero(np.array(pairing) < 0).tolist():
        bounds = PARKING * problem.u_range[j], problem.u_min[j], problem.u_max[j]
        if "parked" in settings:
            knobs[f"parked[{j}]"] = Knob(("parked", j), _around(settings["parked"][j], *bounds))
        for label, own in settings["parkings"].items():
            knobs[f"{label} parked[{j}]"] = Knob(("parkings", label, j), _around(own[j], *bounds))
    return knobs


def _switching_knobs(scenario: Scenario, settings: Settings) -> dict[str, Knob]:
    problem, knobs = scenario.problem, {}
    brief = max(scenario.commissioning.settle / 10, 1) * problem.dt
    for j in np.flatnonzero(settings["sign"]).tolist():
        shift = SHIFT * problem.x_scale[settings["pairing"][j]]
        for key, reach in {"band": shift, "offset": shift, "lead": brief, "anticipation": brief}.items():
            least = -math.inf if key == "offset" else 0.0
            knobs[f"{key}[{j}]"] = Knob((key, j), _around(settings[key][j], reach, least))
    return knobs


def _around(start: float, reach: float, least: float = -math.inf, most: float = math.inf) -> FloatDistribution:
    start = min(max(start, least), most)
    return FloatDistribution(float(max(start - reach, least)), float(min(start + reach, most)))


def given_knobs(key: str, settings: Settings, ranges: Mapping[str, Any]) -> dict[str, Knob]:
    """From {setting: (low, high) or [choices]}. One loop's gain is written "kp[0]"."""
    if settings["kind"] in RIVALS:
        names = [f"{name}[{j}]" for name in PER_CHANNEL for j in range(len(settings.get(name, ())))]
        refuse_unknown(key, ranges, names + ["notice", "boost_lead"] * (settings["kind"] == "economic"))
    else:
        refuse_unknown(key, ranges, [name for name in OPTIONS[settings["kind"]] if name not in ("model", "fallback")])
    return {
        name: Knob(
            tuple(int(part) if part.isdigit() else part for part in re.findall(r"\w+", name)),
            _distribution(f"{key}.{name}", values, whole=settings["kind"] not in RIVALS and "weight" not in name),
        )
        for name, values in ranges.items()
    }


def _distribution(key: str, values: Any, *, whole: bool) -> BaseDistribution:
    if isinstance(values, list) and values:
        return CategoricalDistribution(values)
    numeric = isinstance(values, tuple) and len(values) == 2 and all(isinstance(end, int | float) for end in values)
    if not (numeric and -math.inf < values[0] < values[1] < math.inf):
        raise ValueError(f"{key} is {values!r}; give a range (low, high), or a list of choices")
    low, high = values
    kind = IntDistribution if whole and isinstance(low + high, int) else FloatDistribution
    return kind(low, high, log=0 < 10 * low <= high)


def starting_values(settings: Settings, knobs: Mapping[str, Knob]) -> dict[str, Any]:
    """Where the start lies on each knob; empty if it cannot be placed on them all, as with an automatic horizon."""
    values = {}
    for name, knob in knobs.items():
        value: Any = settings
        for key in knob.path:
            value = value.get(key) if isinstance(value, dict) else value[key]
        values[name] = value if knob.unit is None else 1.0
        choices, ends = getattr(knob.distribution, "choices", None), vars(knob.distribution)
        if value is None or not (value in choices if choices else ends["low"] <= values[name] <= ends["high"]):
            return {}
    return values
