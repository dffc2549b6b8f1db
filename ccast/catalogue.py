"""The built-in forecasters by name. Each is imported only when asked for."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccast.forecaster import Model

MODELS = {
    "ccast": "ccast.model:CCast",
    "persistence": "ccast.rivals.persistence:Persistence",
    "arx": "ccast.rivals.arx:ARX",
    "orbitmap": "ccast.rivals.orbitmap:OrbitMap",
    "ssdnet": "ccast.rivals.ssdnet:SSDNet",
    "simplex": "ccast.series.simplex:Simplex",
    "rbf": "ccast.series.rbf:RBF",
    "ar": "ccast.series.ar:AR",
    "level": "ccast.series.level:LocalLevel",
    "structural": "ccast.series.structural:Structural",
    "bayes": "ccast.series.bayes:Bayes",
}

WITH_EQUATIONS = "ccast with the equations "
"""How the name of a saved model begins if only the user's module can open it. The module's name follows."""


def model_class(name: str) -> "type[Model]":
    if isinstance(name, str) and name.startswith(WITH_EQUATIONS):
        module = name.removeprefix(WITH_EQUATIONS)
        raise ValueError(
            f"this model was fitted with the equations {module}, and a file holds no code; give that module again, "
            f"as load(path, equations={module}()) or --equations FILE.py:{module}"
        )
    if name not in MODELS:
        raise ValueError(f"unknown model {name!r}; choose one of {', '.join(MODELS)}")
    module, attribute = MODELS[name].split(":")
    return getattr(importlib.import_module(module), attribute)


def name_of(kind: type) -> str:
    for name, place in MODELS.items():
        if place == f"{kind.__module__}:{kind.__name__}":
            return name
    raise TypeError(f"{kind.__name__} is not a built-in model, so it could not be loaded again; save it your own way")


def make_model(name: str, **settings: Any) -> "Model":
    """Build a forecaster from the name that `--model` takes."""
    return model_class(name)(**settings)


def model_from_state(state: dict[str, Any], equations: Any = None) -> "Model":
    """A saved model of any kind. One that was fitted with `equations` needs them."""
    from ccast.forecaster import Model

    if equations is None:
        return Model.from_state(state)
    from ccast.model import CCast

    return CCast.from_state(state, equations)
