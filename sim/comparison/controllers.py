"""From a controller's settings, which are plain data, to the controller on a rig."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccast.catalogue import make_model, model_class
from ccast.rows import whole
from mpc import MPC, OPTIMIZERS, Controller
from mpc.angles import unwrapped
from sim.comparison import rivals
from sim.comparison.appraisal import LOGGED
from sim.comparison.rivals import Settings
from sim.learned.plants import LearnedPlants
from sim.loop import Rig
from sim.plants.base import Physics
from sim.scenarios.mistakes import at_key, refuse_unknown
from sim.scenarios.scenario import Scenario
from sim.tuning.pid import scheduled_labels
from sim.tuning.trial import TUNING_SEED

PLANNING = ("horizon", "move_weight", "limit_weight", "confidence")  # MPC plans with these; the score keeps its own
PASSED_ON = ("moves", "centring", "probe", "learn", "samples", "rounds", "update", "cost", "extend")  # to MPC
MPC_OPTIONS = (*PLANNING, *PASSED_ON, "model", "fallback", "cold")
OPTIONS = {
    **rivals.OPTIONS,
    **dict.fromkeys(OPTIMIZERS, MPC_OPTIONS),
    "reference": ("horizon",),
}
PIDS = ("pid", "scheduled")  # the rivals that MPC can fall back on


def choose(scenario: Scenario, wanted: Any = None) -> dict[str, Settings]:
    """Check a list of names, or a mapping from names to settings. By default, the scenario's controllers."""
    if wanted is None:
        wanted = scenario.controllers or _usual(scenario)
    if not isinstance(wanted, Mapping):
        names = [wanted] if isinstance(wanted, str) else wanted
        known = logged(scenario) | dict(scenario.controllers)
        wanted = {name: known.get(name, {}) for name in names}
    if not wanted:
        raise ValueError(f"there are no controllers; name some of {', '.join(OPTIONS)}")
    return {name: _checked(scenario, name, settings, wanted) for name, settings in wanted.items()}


def logged(scenario: Scenario) -> dict[str, Settings]:
    """The loops under which a learned plant's log was taken, if it shows any."""
    gains = scenario.plant.logged_gains if isinstance(scenario.plant, LearnedPlants) else None
    return {LOGGED: {"kind": "pid", **gains.state()}} if gains else {}


def _usual(scenario: Scenario) -> list[str]:
    """`convex` is for models that linearise themselves, and the reference for plants whose physics is known.

    With prices and no setpoint, a PID has nothing to follow until its setpoint is tuned. An estimate from a log is too
    coarse to tell two optimizers apart.
    """
    model = model_class(scenario.model) if isinstance(scenario.model, str) else scenario.model
    plant = getattr(scenario.plant, "func", scenario.plant)
    program, stepped, priced = scenario.program(), scenario.problem.stepped, scenario.schedules().priced
    tracked = bool(np.isfinite(program.setpoint).any())
    plain = tracked or not priced
    names = {
        LOGGED: plain and bool(logged(scenario)),
        "pid": plain,
        "scheduled": plain and bool(scheduled_labels(scenario)),
        "feedforward": plain and not stepped,
        "economic": (priced or not tracked) and not stepped,
        "thermostat": stepped,
        "sampling": True,
        "convex": hasattr(model, "linearise") and not stepped and not isinstance(plant, LearnedPlants),
        "reference": isinstance(plant, type) and issubclass(plant, Physics) and not stepped and program.manual is None,
    }
    return [name for name, suits in names.items() if suits]


def _checked(scenario: Scenario, name: str, given: Any, others: Mapping[str, Any]) -> Settings:
    if callable(given):
        return {"kind": "custom", "make": given}
    key = f"controllers.{name}"
    if not isinstance(given, Mapping):
        raise ValueError(f"{key} is {given!r}; give its settings, or a function from a Rig to a controller")
    settings = {"kind": name} | dict(given)
    if (kind := settings["kind"]) not in tuple(OPTIONS):
        raise ValueError(
            f"{key}: unknown controller {kind!r}; its name or its kind must be one of {', '.join(OPTIONS)}"
        )
    refuse_unknown(key, settings, ("kind", *OPTIONS[kind]))
    with at_key(key):
        if kind in rivals.OPTIONS:
            rivals.check(scenario, settings)
        if kind == "reference" and (scenario.problem.stepped or scenario.program().manual is not None):
            raise ValueError("the reference cannot keep inputs on levels or in manual; leave it out")
        problem = scenario.problem.replace(**_picked(settings, PLANNING))
        if kind in OPTIMIZERS and ((options := _picked(settings, PASSED_ON)) or problem.stepped):
            MPC(make_model("arx"), problem, kind, **options)
        if "model" in settings and not hasattr(settings["model"], "forecast"):
            model_class(str(settings["model"]))
        if not isinstance(settings.get("cold", False), bool):
            raise ValueError(f"cold is {settings['cold']!r}; it must be true or false")
        if kind in OPTIMIZERS:
            _check_start(scenario, settings)
        if isinstance(fallback := settings.get("fallback", "pid" if settings.get("cold") else None), str):
            named = others.get(fallback, scenario.controllers.get(fallback, {}))
            if not isinstance(named, Mapping) or named.get("kind", fallback) not in PIDS:
                raise ValueError(f"fallback is {fallback!r}; it must name a controller of kind pid or scheduled")
            settings["fallback"] = _checked(scenario, fallback, named, {})
        elif fallback is not None:
            if not isinstance(fallback, Mapping) or fallback.get("kind", "pid") not in PIDS:
                raise ValueError(f"fallback is {fallback!r}; give the name of a PID, or its settings")
            settings["fallback"] = _checked(scenario, "fallback", {"kind": "pid", **fallback}, {})
    return settings


def _check_start(scenario: Scenario, settings: Settings) -> None:
    fitted, test = getattr(settings.get("model", scenario.model), "fitted", False), scenario.commissioning
    if fitted and settings.get("cold"):
        raise ValueError('a cold start cannot begin with a fitted model; name a kind, as in model = "ccast"')
    if not fitted and not settings.get("cold") and test.ticks == test.settle:
        raise ValueError("there are no test steps to learn from; raise commissioning.ticks, or set cold = true")


def untuned(settings: Settings) -> bool:
    """Whether this is a rival, or falls back on one, that still lacks its tuning."""
    return rivals.untuned(settings.get("fallback", settings))


def tuned(scenario: Scenario, controllers: dict[str, Settings]) -> dict[str, Settings]:
    """The same untuned controllers, with the settings that they lack found on the tuning seeds."""
    fill = rivals.tuner(scenario)
    return {
        name: settings | {"fallback": fill(settings["fallback"])} if "fallback" in settings else fill(settings)
        for name, settings in controllers.items()
    }


def model_source(scenario: Scenario, settings: Settings) -> Any:
    """The name or model that an MPC learns its log with; None for a controller that is given no log."""
    return (
        settings.get("model", scenario.model) if settings["kind"] in OPTIMIZERS and not settings.get("cold") else None
    )


def learn(scenario: Scenario, source: Any, seed: int) -> Any:
    """A model of one seed's commissioning log. One that was fitted already takes that log as a further run."""
    model = _fresh(source)
    with Rig(scenario, seed) as rig:
        x, u, sig = rig.log
    x = unwrapped(x, scenario.problem.x_period)
    if not getattr(model, "fitted", False):
        model.fit(x, u, sig)
        return model
    model.restart()
    for t in range(len(x)):
        model.update(x[t], u[t], None if sig is None else sig[t])
    return model


def build(rig: Rig, settings: Settings, model: Any = None) -> Controller:
    """The controller, ready to take over from `rig.u`. `model` comes from `learn` and is left as it is."""
    scenario, kind = rig.scenario, settings["kind"]
    problem = scenario.problem.replace(**_picked(settings, PLANNING))
    if kind == "custom":
        return settings["make"](rig)
    if kind in rivals.OPTIONS:
        return rivals.build(scenario, settings, rig.u)
    if kind == "reference":
        from sim.comparison.reference import Reference

        return Reference(
            rig.plant, problem, rig.u, settings.get("horizon", max(scenario.commissioning.settle // 2, 10))
        )

    options = _picked(settings, PASSED_ON) | {"u0": rig.u}
    if "fallback" in settings:
        options["fallback"] = rivals.build_pid(scenario, settings["fallback"], rig.u)
    model = _fresh(settings.get("model", scenario.model) if settings.get("cold") else model)
    return MPC(model, problem, optimizer=kind, seed=rig.seed, **options)


def describe(scenario: Scenario, settings: Settings, tuned: Settings) -> str:
    """What a controller is, in words, from its settings as given and as tuned."""
    kind = settings["kind"]
    if kind in OPTIMIZERS:
        start = ", from a cold start" * settings.get("cold", False) + ", sees the program ahead" * scenario.preview
        return f"MPC, {kind} optimizer, {model_name(settings.get('model', scenario.model))} model{start}"
    if kind in rivals.OPTIONS:
        return f"{rivals.describe(tuned)}, {'tuned on other seeds' if untuned(settings) else 'with the given gains'}"
    return {"reference": "MPC with the true model and state", "custom": "your own controller"}[kind]


def model_name(source: Any) -> str:
    return source if isinstance(source, str) else type(source).__name__


def check_seeds(seeds: Any) -> list[int]:
    """A count of seeds from 0, or the seeds themselves. They must not be those that PID is tuned on."""
    chosen = list(seeds) if hasattr(seeds, "__iter__") else range(whole("seeds", seeds))
    if not 0 < len(chosen) <= 10_000 or len(set(chosen)) < len(chosen):
        raise ValueError(f"seeds is {seeds!r}; give a count up to 10,000, or a list without repeats")
    if max(whole("each seed", seed, least=0) for seed in chosen) >= TUNING_SEED:
        raise ValueError(f"seeds from {TUNING_SEED:,} up are kept for tuning; score on lower ones")
    return [int(seed) for seed in chosen]


def _fresh(source: Any) -> Any:
    return make_model(source) if isinstance(source, str) else copy.deepcopy(source)


def _picked(settings: Mapping[str, Any], keys: tuple[str, ...]) -> Settings:
    return {key: settings[key] for key in keys if key in settings}
