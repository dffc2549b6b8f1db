"""The user's equations, as a command line or a scenario file names them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccast.catalogue import make_model
from ccast.forecaster import Model
from sim.scenarios.plant_table import python_object

if TYPE_CHECKING:
    from torch import nn


def named_equations(place: str, folder: Path) -> "nn.Module":
    """`place` is "file.py:Name", for a module, or a class or function that makes one. This runs the file."""
    from torch import nn

    found = python_object(place, folder)
    if callable(found) and not isinstance(found, nn.Module):
        try:
            found = found()
        except Exception as error:
            raise ValueError(
                f"{place}() raised {type(error).__name__}: {error}; it is called with no arguments, so give the first "
                "guesses as defaults"
            ) from error
    if not isinstance(found, nn.Module):
        raise ValueError(f"{place} is a {type(found).__name__}; name a torch.nn.Module with start, forward and output")
    return found


def equations_of(model: Any) -> "nn.Module | None":
    """Of a model, or of a model's name."""
    return getattr(model, "equations", None)


def model_for_log(name: str, equations: str | None, dt: float | None, **settings: Any) -> Model:
    """What `--model` and C-CAST's options ask for; None is one not given. Times are in seconds, or else in ticks."""
    given = {key: value for key, value in (settings | {"equations": equations}).items() if value is not None}
    if given and name != "ccast":
        option = "--" + next(iter(given)).replace("_", "-")
        raise ValueError(f"{option} is for the model ccast, and not for {name}; leave out one of the two options")
    if equations is not None:
        given["equations"] = named_equations(equations, Path())
    if "equations" in given or "known" in given:
        given["dt"] = dt or 1.0
    return make_model(name, **given)
