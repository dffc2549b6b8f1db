"""Learn a machine from its data stream and forecast it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccast.catalogue import make_model
    from ccast.forecaster import Forecast, Forecaster, Model
    from ccast.logs import read_log
    from ccast.model import CCast

__all__ = ["CCast", "Forecast", "Forecaster", "Model", "make_model", "read_log"]

_HOMES = {
    "Forecast": "forecaster",
    "Forecaster": "forecaster",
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
