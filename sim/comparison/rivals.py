"""The controllers that MPC is measured against: their settings, their tuning, and what to call them."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from mpc import PID, Controller, Gains
from mpc.rivals import (
    Compensation,
    DeadTime,
    FeedForward,
    OperatingPoint,
    Switching,
    Thermostat,
)
from mpc.rivals.economic_pid import BY_LABEL
from mpc.rivals.feedforward_pid import SOURCES
from sim.scenarios.mistakes import at_key, refuse_unknown
from sim.scenarios.scenario import Scenario
from sim.tuning.economic import EconomicDesign, tune_economic
from sim.tuning.feedforward import tune_feedforward
from sim.tuning.freedoms import Design
from sim.tuning.pid import Schedule, tune_pid, tune_schedule
from sim.tuning.thermostat import tune_thermostat

Settings = dict[str, Any]
"""A `kind` and that kind's options. The kind "custom" has `make`, a function from a `Rig` to a controller."""

GAINS = ("kp", "ti", "td", "tf", "weight", "pairing")
PARTS = {
    "lead": "setpoint lead",
    "signal": "feed-forward from the signal",
    "measured": "feed-forward from the measured disturbances",
    "setpoint": "feed-forward from the setpoint",
    "decoupling": "decoupling",
    "dead_time": "a Smith predictor",
}
POINT = ("offset", "offsets", "parked", "parkings", "notice", "boost", "boost_lead")
SWITCHING = ("sign", "band", "offset", "lead", "anticipation", "pairing")
OPTIONS = {
    "pid": GAINS,
    "scheduled": (*GAINS, "schedule"),
    "feedforward": (*GAINS, "schedule", *PARTS),
    "economic": (*GAINS, "schedule", *PARTS, *POINT),
    "thermostat": (*SWITCHING, "loops"),
}
FOUND_BY_TUNING = {
    "pid": ("kp",),
    "scheduled": ("schedule",),
    "feedforward": tuple(PARTS),
    "economic": POINT,
    "thermostat": SWITCHING,
}
NAMES = {"pid": "PID", "scheduled": "PID scheduled on the signal", "thermostat": "Thermostat"}
FEED_KEYS = ("gain", "kick", "lag", "lead", "labels")
DEAD_TIME_KEYS = ("gain", "lag", "delay")


def untuned(settings: Settings) -> bool:
    """Whether this is a rival that has none of the settings that its tuning finds."""
    return settings["kind"] in OPTIONS and settings.keys().isdisjoint(FOUND_BY_TUNING[settings["kind"]])


def tuner(scenario: Scenario) -> Callable[[Settings], Settings]:
    """Fills in an untuned rival's settings. Each kind starts from the one before, and no search is run twice."""
    schedules: dict[str, Schedule] = {}
    common = cache(lambda: tune_pid(scenario))

    def fill(settings: Settings) -> Settings:
        if not untuned(settings):
            return settings
        if settings["kind"] == "economic":
            return _tuned_economic(scenario, settings)
        if settings["kind"] == "thermostat":
            return _tuned_thermostat(scenario, settings)
        gains = _gains(settings) if "kp" in settings else common()
        settings = settings | gains.state()
        if settings["kind"] == "pid":
            return settings
        if "schedule" in settings:
            schedule = _schedule(scenario, settings)
        elif (key := repr(gains.state())) in schedules:
            schedule = schedules[key]
        else:
            schedule = schedules[key] = tune_schedule(scenario, gains)
        if settings["kind"] == "feedforward":
            design = tune_feedforward(scenario, gains, schedule)
            schedule = design.schedule
            settings |= design.gains.state() | design.compensation.state()
        return settings | _schedule_state(schedule)

    return fill


def _tuned_economic(scenario: Scenario, settings: Settings) -> Settings:
    design = tune_economic(scenario, _design(scenario, settings) if "kp" in settings else None)
    loops = design.loops
    found = loops.gains.state() | _schedule_state(loops.schedule) | loops.compensation.state()
    return settings | found | design.point.state()


def _tuned_thermostat(scenario: Scenario, settings: Settings) -> Settings:
    """Any continuous inputs keep the loops that a PID is tuned to if every input is continuous."""
    problem = scenario.problem
    gains = _loop_gains(settings)
    if gains is None and any(levels is None for levels in problem.u_levels):
        gains = tune_pid(scenario.replace(problem=problem.relaxed()))
    return settings | tune_thermostat(scenario, gains).state() | ({"loops": gains.state()} if gains else {})


def _schedule_state(schedule: Schedule) -> Settings:
    return {"schedule": {str(label): own.state() for label, own in schedule.items()}}


def check(scenario: Scenario, settings: Settings) -> None:
    """Raise now for what would otherwise fail only after the tuning."""
    kind, stepped = settings["kind"], scenario.problem.stepped
    if kind == "thermostat" and not stepped:
        raise ValueError("no input has levels for a thermostat to switch between; set problem.u_levels")
    if kind in ("feedforward", "economic") and stepped:
        raise ValueError(f"the {kind} PID cannot keep inputs on their u_levels; use the thermostat")
    if kind == "thermostat" and settings.keys() <= {"kind", "loops"}:
        if gains := _loop_gains(settings):
            PID(scenario.problem, gains)
    elif len(settings) > 1:
        build(scenario, settings)


def build(scenario: Scenario, settings: Settings, u0: Any = None) -> Controller:
    problem, kind = scenario.problem, settings["kind"]
    if kind == "thermostat":
        given = {key: settings[key] for key in SWITCHING if key in settings}
        if "sign" not in given:
            raise ValueError(
                "sign is missing; give 1 for a heater or -1 for a cooler, or no settings to have them tuned"
            )
        return Thermostat(problem, Switching(**given), gains=_loop_gains(settings), u0=u0)
    if kind == "economic":
        return EconomicDesign(_design(scenario, settings), _point(scenario, settings)).candidate(problem)(u0=u0)
    if kind == "feedforward":
        return _design(scenario, settings).candidate(problem)(u0=u0)
    return build_pid(scenario, settings, u0)


def build_pid(scenario: Scenario, settings: Settings, u0: Any = None) -> PID:
    return PID(scenario.problem, _gains(settings), schedule=_schedule(scenario, settings), u0=u0)


def describe(settings: Settings) -> str:
    """What a rival is, in words. Once it is tuned, these name the parts that were kept."""
    if (kind := settings["kind"]) in NAMES:
        return NAMES[kind] + " with lead" * (kind == "thermostat" and _present(settings.get("lead")))
    kept = [words for key, words in PARTS.items() if _present(settings.get(key))]
    if kind == "economic":
        kept += ["notice of the limits"] * _present(settings.get("notice"))
        kept += ["a boost before prices rise"] * (
            _present(settings.get("boost")) and _present(settings.get("boost_lead"))
        )
        return f"PID with {', '.join(['setpoints for the least cost', *kept])}"
    return f"PID with {', '.join(kept) or 'no lead, feed-forward, decoupling or predictor'}"


def _present(part: Any) -> bool:
    return any(part) if hasattr(part, "__iter__") else bool(part)


def _gains(settings: Mapping[str, Any]) -> Gains:
    if "kp" not in settings:
        raise ValueError("kp is missing; give it too, or give no gains at all to have them tuned")
    return Gains(**{key: settings[key] for key in GAINS if key in settings})


def _loop_gains(settings: Settings) -> Gains | None:
    """A thermostat's, for the continuous inputs."""
    if "loops" not in settings:
        return None
    refuse_unknown("loops", settings["loops"], GAINS)
    with at_key("loops"):
        return _gains(settings["loops"])


def _design(scenario: Scenario, settings: Settings) -> Design:
    return Design(_gains(settings), _schedule(scenario, settings), _compensation(scenario, settings))


def _point(scenario: Scenario, settings: Settings) -> OperatingPoint:
    labels, given = _labels(scenario), {key: settings[key] for key in POINT if key in settings}
    for key in given.keys() & BY_LABEL:
        refuse_unknown(key, given[key], tuple(labels))
        given[key] = {labels[str(label)]: own for label, own in given[key].items()}
    return OperatingPoint(**given)


def _labels(scenario: Scenario) -> dict[str, Any]:
    """The program's labels by their text, which is how a file's keys name them."""
    return {str(phase.signal): phase.signal for phase in scenario.phases if isinstance(phase.signal, str | int | float)}


def _schedule(scenario: Scenario, settings: Settings) -> Schedule:
    labels, given = _labels(scenario), settings.get("schedule", {})
    refuse_unknown("schedule", given, tuple(labels))
    for label, own in given.items():
        refuse_unknown(f"schedule.{label}", own, GAINS)
    return {labels[str(label)]: _gains(settings | dict(own)) for label, own in given.items()}


def _compensation(scenario: Scenario, settings: Settings) -> Compensation:
    parts = {key: _part(key, settings[key], FeedForward, FEED_KEYS, 1) for key in SOURCES if key in settings}
    if "dead_time" in settings:
        parts["dead_time"] = _part("dead_time", settings["dead_time"], DeadTime, DEAD_TIME_KEYS, 3)
    if "signal" in parts:
        _check_signal(scenario, parts["signal"])
    return Compensation(settings.get("lead", 0.0), **parts)


def _part(key: str, table: Any, make: Callable[..., Any], keys: tuple[str, ...], required: int) -> Any:
    """A part from its table, which must have the first few `keys`."""
    refuse_unknown(key, table, keys)
    if missing := [name for name in keys[:required] if name not in table]:
        raise ValueError(f"{key}.{missing[0]} is missing; give it, or leave {key} out")
    with at_key(key):
        return make(**table)


def _check_signal(scenario: Scenario, feed: FeedForward) -> None:
    labels, first = list(_labels(scenario).values()), scenario.phases[0].signal
    if first is None:
        raise ValueError("signal is given and the phases have none; leave it out")
    if labels and not (feed.labels and all(label in labels for label in feed.labels)):
        raise ValueError(f"signal.labels is {list(feed.labels)}; name each row of its gain by one of {labels}")
    if not labels and (feed.labels or len(feed.gain) != len(first)):
        raise ValueError(f"the signal is {len(first)} numbers; give signal.gain a row for each, and no labels")
