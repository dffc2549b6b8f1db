"""Learn a machine from its data stream and forecast it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccast.analysis import Diagnosis, diagnose
    from ccast.catalogue import make_model
    from ccast.forecaster import Forecast, Forecaster, Model
    from ccast.known import Known
    from ccast.logs import read_log
    from ccast.model import CCast
    from ccast.rivals.arx import ARX
    from ccast.rivals.orbitmap import OrbitMap
    from ccast.rivals.persistence import Persistence
    from ccast.rivals.ssdnet import SSDNet
    from ccast.series.ar import AR
    from ccast.series.bayes import Bayes
    from ccast.series.level import LocalLevel
    from ccast.series.rbf import RBF
    from ccast.series.simplex import Simplex
    from ccast.series.structural import Structural

__all__ = [
    "AR",
    "ARX",
    "RBF",
    "Bayes",
    "CCast",
    "Diagnosis",
    "Forecast",
    "Forecaster",
    "Known",
    "LocalLevel",
    "Model",
    "OrbitMap",
    "Persistence",
    "SSDNet",
    "Simplex",
    "Structural",
    "diagnose",
    "make_model",
    "read_log",
]

_HOMES = {
    "Diagnosis": "analysis",
    "diagnose": "analysis",
    "Forecast": "forecaster",
    "Forecaster": "forecaster",
    "Known": "known",
    "Model": "forecaster",
    "make_model": "catalogue",
    "read_log": "logs",
}


def __getattr__(name: str) -> Any:
    """Import on use, so that the command line starts without torch or numba."""
    from ccast.catalogue import MODELS

    homes = {key: f"ccast.{module}" for key, module in _HOMES.items()}
    homes |= {place.split(":")[1]: place.split(":")[0] for place in MODELS.values()}
    if name not in homes:
        raise AttributeError(f"module 'ccast' has no attribute {name!r}")
    return getattr(importlib.import_module(homes[name]), name)
