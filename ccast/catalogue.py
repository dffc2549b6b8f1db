"""The built-in forecasters by name. Each is imported only when asked for."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccast.forecaster import Model

MODELS = {
    "ccast": "ccast.method.model:CCast",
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
