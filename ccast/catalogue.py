"""The built-in forecasters by name. Each is imported only when asked for."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccast.forecaster import Model

MODELS = {
    "ccast": "ccast.model:CCast",
    "persistence": "ccast.persistence:Persistence",
    "arx": "ccast.arx:ARX",
    "orbitmap": "ccast.orbitmap:OrbitMap",
    "ssdnet": "ccast.ssdnet:SSDNet",
    "simplex": "ccast.simplex:Simplex",
    "rbf": "ccast.rbf:RBF",
    "ar": "ccast.ar:AR",
    "level": "ccast.level:LocalLevel",
    "structural": "ccast.structural:Structural",
    "bayes": "ccast.bayes:Bayes",
}


def model_class(name: str) -> "type[Model]":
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
