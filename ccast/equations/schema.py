"""How an engine with equations is stored: as numbers, which only the user's module can turn into a model again."""

import copy

import numpy as np
import torch
from torch import nn

from ccast.equations import EquationsError
from ccast.equations.checking import name_of
from ccast.equations.engine import EquationEngine, Posterior
from ccast.equations.filtering import Filter, Fitted
from ccast.equations.noise import EquationNoise
from ccast.equations.plant import EquationPlant
from ccast.equations.regime import Field, Region, Remainder
from ccast.equations.solver import MOST_SUBSTEPS, Integrator
from ccast.filtering.disturbance import Component, Disturbance
from ccast.method.schema import OUTPUT_KEYS, require_shapes, require_within
from ccast.regimes.settings import Settings
from ccast.regimes.tables import OUTPUT
from ccast.regimes.window import CODE, REGIME
from ccast.rows import MAX_LABELS, Array, Layout
from ccast.schema import pack, pack_records, restore, same, unpack, unpack_records
from ccast.storage import State

PLANT = same("theta", "unit", "delay", "scale", "substeps")
FITTED = same("centre", "scale", "hold", "visited")
FILTER = same("mean", "cov", "signature", "past", "size", "age", "regime", "substeps")
REGION = same("low", "high", "speed")
POSTERIOR = same("root", "share_of_prior", "explained")
ENGINE = same("usual_regime", "tick", "version", "made_at", "fitted_size", "t_ratios")


def dump(engine: EquationEngine) -> State:
    running, fitted, field = engine.filter, engine.filter.fitted, engine.field
    remainder = field.remainder
    module = {
        "name": name_of(field.equations),
        "tensors": {name: value.numpy() for name, value in _tensors(field.equations).items()},
        "trained": [name for name, value in field.equations.named_parameters() if value.requires_grad],
        "values": _values(fitted),
    }
    disturbances = [[own.white, [list(each) for each in own.components]] for own in fitted.noise.disturbances]
    return pack(engine, ENGINE) | {
        "module": module,
        "remainder": remainder and pack(remainder.region, REGION) | {"units": remainder.units},
        "plant": pack(fitted.plant, PLANT),
        "noise": {"disturbances": disturbances, "shakes": fitted.noise.shakes},
        "fitted": pack(fitted, FITTED),
        "filter": pack(running, FILTER) | {"output": pack_records(running.output, OUTPUT_KEYS)},
        "posterior": pack(engine.posterior, POSTERIOR),
        "regime_of": engine.regime_of,
        "rows": engine.window.rows,
    }


def load(state: State, layout: Layout, settings: Settings, equations: nn.Module) -> EquationEngine:
    """Raises EquationsError if the module is not the one that was fitted, and IndexError if the state is damaged."""
    stored, channels = state["module"], layout.inputs + layout.levels
    remainder = state["remainder"] and Remainder(
        Region(**unpack(state["remainder"], REGION)), state["remainder"]["units"]
    )
    field = Field(_with_tensors(equations, stored), settings.dt, layout.outputs, layout.inputs, remainder)
    if len(field.start) + channels != len(state["plant"]["scale"]):
        raise _other_module(equations, stored, "it has another number of states")
    plant = EquationPlant(Integrator(field, channels), **unpack(state["plant"], PLANT))
    disturbances = [
        Disturbance(white, tuple(Component(*each) for each in parts)) for white, parts in state["noise"]["disturbances"]
    ]
    fitted = Fitted(
        plant, EquationNoise(tuple(disturbances), state["noise"]["shakes"]), **unpack(state["fitted"], FITTED)
    )
    posterior = Posterior(**unpack(state["posterior"], POSTERIOR))
    _check(state, fitted, posterior)
    plant.solver.check(plant.theta[0], *np.split(fitted.visited.T, [plant.states]))
    if not np.allclose(_values(fitted), stored["values"], rtol=1e-6, atol=1e-9 * np.abs(stored["values"]).max()):
        raise _other_module(equations, stored, "it gives other values for the same parameters")

    running = Filter(fitted)
    for key in ("mean", "cov", "signature", "past", "size"):
        require_shapes(getattr(running, key).shape, state["filter"][key])
    restore(running, state["filter"], FILTER)
    running.output = unpack_records(state["filter"]["output"], OUTPUT_KEYS, OUTPUT)
    engine = EquationEngine(running, state["rows"], settings, state["regime_of"], posterior)
    restore(engine, state, ENGINE)
    field.hold(plant.theta[engine.usual_regime])
    return engine


def _tensors(module: nn.Module) -> dict[str, torch.Tensor]:
    return {name: value.detach() for name, value in (*module.named_parameters(), *module.named_buffers())}


def _values(fitted: Fitted) -> Array:
    """What the equations give at the visited points, by which they are known again."""
    plant = fitted.plant
    point = plant.theta[0], *np.split(fitted.visited.T, [plant.states])
    return np.vstack([plant.solver.slope(*point), plant.solver.reading(*point)])


def _with_tensors(equations: nn.Module, stored: State) -> nn.Module:
    module = copy.deepcopy(equations)
    own = _tensors(module)
    shapes = [{name: tuple(value.shape) for name, value in each.items()} for each in (own, stored["tensors"])]
    if different := sorted({name for name, _ in shapes[0].items() ^ shapes[1].items()}):
        raise _other_module(equations, stored, f"they differ in {', '.join(different)}")
    for name, value in own.items():
        value.copy_(torch.tensor(stored["tensors"][name]))
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(name in stored["trained"])
    return module


def _other_module(equations: nn.Module, stored: State, reason: str) -> EquationsError:
    return EquationsError(
        f"this {name_of(equations)} is not the {stored['name']} that the model was fitted with: {reason}; pass that "
        "module as equations, or fit again"
    )


def _check(state: State, fitted: Fitted, posterior: Posterior) -> None:
    plant, field = fitted.plant, fitted.plant.solver.field
    regimes, count, channels = len(plant.theta), len(field.theta()), len(plant.scale) - len(field.start)
    require_shapes((regimes, count), plant.theta, posterior.root.sum(axis=2))
    require_shapes((count,), plant.unit)
    require_shapes((channels,), plant.delay)
    require_shapes(plant.scale.shape, fitted.noise.shakes, fitted.visited[0])
    require_shapes((field.outputs,), fitted.centre, fitted.scale, fitted.hold, state["filter"]["output"])
    require_shapes((MAX_LABELS,), state["regime_of"])
    require_shapes((field.outputs + channels - CODE,), state["rows"][0])
    require_within(0, len(state["filter"]["past"]), plant.delay)
    require_within(1, MOST_SUBSTEPS + 1, np.array(plant.substeps))
    require_within(1, plant.bounded(np.iinfo(int).max) + 1, np.array(state["filter"]["substeps"]))
    require_within(-1, regimes, state["regime_of"])
    require_within(0, regimes, state["rows"][:, REGIME], np.array([state["filter"]["regime"], state["usual_regime"]]))
