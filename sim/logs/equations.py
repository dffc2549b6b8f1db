"""The user's equations, as a command line or a scenario file names them."""

from pathlib import Path
from typing import TYPE_CHECKING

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


def model_for_log(name: str, equations: str | None, dt: float | None) -> Model:
    """What `--model` and `--equations` ask for. The equations' time is in seconds, or in ticks if the log has none."""
    if equations is None:
        return make_model(name)
    if name != "ccast":
        raise ValueError(f"--equations is for the model ccast, and not for {name}; leave out one of the two options")
    return make_model(name, equations=named_equations(equations, Path()), dt=dt or 1.0)
