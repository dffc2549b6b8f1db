"""Describe what docs/reference.md promises, as plain data.

release_0.1.0.json is what this script printed with that release on the path. Never write it again: give a later
release a file of its own.
"""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import pandas as pd
import typer

import ccast
import ccast.logs
import mpc
import sim
from sim.cli import app

FORMATS = Path(__file__).parents[1] / "formats"
MODEL = "fit update forecast rollout restart save load"
STATE_SPACE = f"{MODEL} parameters filter smooth fill"
PROBLEM = "dt u_min u_max x_scale move_weight horizon du_max x_min x_max limit_weight confidence disturbances"

# What users call or construct, with the members that are promised.
CALLED = {
    "ccast:make_model": "",
    "ccast:diagnose": "",
    "ccast:read_log": "",
    "ccast:Forecast": "mean std regime",
    "ccast:CCast": f"{MODEL} regimes summary excitation",
    "ccast:Persistence": MODEL,
    "ccast:ARX": f"{MODEL} order",
    "ccast:OrbitMap": f"{MODEL} threshold",
    "ccast:SSDNet": f"{MODEL} window",
    "ccast:AR": STATE_SPACE,
    "ccast:LocalLevel": STATE_SPACE,
    "ccast:Structural": STATE_SPACE,
    "ccast:Simplex": f"{MODEL} dimensions",
    "ccast:RBF": f"{MODEL} lags centres precisions paths",
    "ccast:Bayes": f"{MODEL} convergence paths",
    "ccast.alarms:alarm_series": "",
    "ccast.logs:read_table": "",
    "mpc:Problem": f"{PROBLEM} replace cost terms",
    "mpc:Action": "u source status detail regime expected spread",
    "mpc:MPC": "step horizon plan model problem deadline close __enter__ save load",
    "mpc:PID": "step track",
    "mpc:Gains": "kp ti td tf weight pairing",
    "mpc:pace": "",
    "mpc:step_responses": "",
    "mpc:suggest_gains": "",
    "mpc:gains_from_steps": "",
    "sim:Scenario": "name plant problem phases replace",
    "sim:Phase": "ticks setpoint signal load measured",
    "sim:Commissioning": "ticks hold size settle loop phases",
    "sim:Rig": "log u reading",
    "sim:EDM": "step",
    "sim:Furnace": "step",
    "sim:ScenarioEnv": "reset step close",
    "sim.components:plot_components": "",
    **{f"sim:{name}": "" for name in ("compare", "sweep", "tune", "closed_loop", "plot_comparison", "write_report")},
    **{f"sim:{name}": "" for name in ("load_scenario", "learned_scenario", "replay_log", "fit_log")},
    **{
        f"sim:{name}": ""
        for name in ("lag_plant", "ode_plant", "system_plant", "gym_plant", "edm_stream", "edm_alarms")
    },
}

# Protocols, bases and results, whose constructors are not promised.
RECEIVED = {
    "ccast:Forecaster": "fit update forecast",
    "ccast:Model": MODEL,
    "ccast:Diagnosis": "kind reason model dimension delay horizon lyapunov hurst linear_ratio semilog loglog "
    "correlation error growth",
    "ccast.statespace:StateSpaceModel": STATE_SPACE,
    "ccast.statespace:Decomposition": "mean std components component_std",
    "ccast.alarms:AlarmSeries": "time severity count",
    "ccast.planning:Plannable": "simulate linearise steerable excitation",
    "ccast.planning:Trainable": "",
    "ccast.logs:Log": "x u sig dt time outputs inputs signals disturbances starts runs rows notes shifted caution "
    "by_run head",
    "ccast.logs:Table": "names notes __len__ find numbers labels seconds",
    "mpc:Controller": "step",
    "mpc:Terms": "tracking movement limits",
    "sim:Plant": "step",
    "sim:Replay": "mean std regime persistence seconds errors persistence_errors",
    "sim:Fit": "model check excitation informative origin save",
    "sim:Tuning": "best costs comparison scenario save",
    "sim:Comparison": "runs failures settings versions score difference rivals verdict save load",
    "sim:Run": "x reading setpoint u du signal cost seconds source status detail regime expected spread totals",
}


def parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name} | ({} if each.default is each.empty else {"default": shown(each)})
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]


def shown(parameter):
    """A record that is a default may gain fields, so only its class is given."""
    default = parameter.default
    return type(default).__name__ if dataclasses.is_dataclass(default) else repr(default)


def members(label, owner, names):
    """A method's parameters, and None for an attribute or a record's field. What is missing is left out."""
    fields = getattr(owner, "__dataclass_fields__", {})
    for name in names.split():
        if name in fields:
            yield f"{label}.{name}", None
        elif hasattr(owner, name):
            member = getattr(owner, name)
            yield f"{label}.{name}", parameters(member) if inspect.isroutine(member) else None


def samples():
    """An object of each class that sets its attributes as it is made or fitted."""
    names = ("ccast", "arx", "orbitmap", "ssdnet", "simplex", "rbf", "bayes")
    models = [ccast.Model.load(FORMATS / f"{name}_v1.ccast") for name in names]
    problem = mpc.Problem(1.0, [0], [1], [1])
    scenario = sim.Scenario(name="lag", plant=sim.lag_plant(1, 1, dt=1), problem=problem, phases=[sim.Phase(5, 0.5)])
    controller = mpc.MPC.load(FORMATS / "controller_v1.ccast")
    table = ccast.logs.read_table(pd.DataFrame({"x": [1.0, 2.0]}))
    return {type(each): each for each in (*models, problem, mpc.Gains(1), sim.Rig(scenario), controller, table)}


def unnamed(objects):
    """Results whose classes have no public name, with their promised members."""
    model, comparison = objects[ccast.CCast], sim.Comparison.load(FORMATS / "comparison_v1.ccast")
    summary, score = model.summary(), comparison.score("pid")
    log = ccast.read_log(pd.DataFrame({"x": [float(t % 7) for t in range(100)]}), outputs="x")
    fit = sim.fit_log(log, "persistence")
    return {
        "regime": (model.regimes[0], "A B C d forward to_control"),
        "summary": (summary, "regimes transitions"),
        "summary.regimes[]": (summary.regimes[0], "share when gain gain_error time_constant dead_time noise"),
        "summary.transitions[]": (summary.transitions[0], "source target count when"),
        "convergence": (objects[ccast.Bayes].convergence, "acceptance step_size r_hat worst_r_hat"),
        "errors": (fit.check.errors, "rmse mae coverage rmse_each mae_each"),
        "origin": (fit.origin, "doubts"),
        "rig.log": (objects[sim.Rig].log, "x u sig"),
        "score": (
            score,
            "cost tracking movement violations fallbacks forecast_error forecast_coverage tick_ms tick_ms_p99 totals",
        ),
        "score.cost": (score.cost, "mean low high"),
    }


def commands():
    """A command's arguments as positional parameters, and each spelling of an option as a keyword."""
    for name, command in typer.main.get_command(app).commands.items():
        found = []
        for each in command.params:
            values = "flag" if getattr(each, "is_flag", False) else "many" if each.multiple or each.nargs < 0 else "one"
            entry = {"values": values} | ({} if each.required else {"default": str(each.default)})
            if each.param_type_name == "argument":
                found.append({"name": "argument", "kind": "POSITIONAL_ONLY"} | entry)
            else:
                found += [{"name": flag, "kind": "KEYWORD_ONLY"} | entry for flag in each.opts + each.secondary_opts]
        yield f"$ ccast {name}", found


def describe():
    """By public name: a list of parameters, or None if the name only has to exist."""
    promised = {place: pkgutil.resolve_name(place) for place in CALLED | RECEIVED}
    objects, found = samples(), dict(commands())
    for place, names in (CALLED | RECEIVED).items():
        value = promised[place]
        found[place] = parameters(value) if place in CALLED else None
        found.update(members(place, objects.get(value, value), names))
    for label, (value, names) in unnamed(objects).items():
        found.update(members(label, value, names))
    found |= {f"optimizer {name}": None for name in mpc.OPTIMIZERS}
    return found | {f"model {name}": None for name in pkgutil.resolve_name("ccast.catalogue:MODELS")}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
