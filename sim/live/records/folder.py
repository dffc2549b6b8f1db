"""A run's folder: its lock, the step test's model, and the controller's checkpoints."""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ccast import storage
from ccast.catalogue import model_from_state
from ccast.files import atomic
from ccast.forecaster import Model
from mpc import MPC
from sim.live.records.wiring import Wiring, check_columns, check_tick
from sim.logs.equations import equations_of
from sim.logs.fitting import Fit, load_fitted, load_model
from sim.scenarios.scenario import Scenario

_CHECKPOINT = re.compile(r"([0-9]+)-run([0-9]+)-tick([0-9]+)\.ccast")


class Saved(NamedTuple):
    model: Any
    run: int = 0  # 0 for the model that the runs began with
    tick: int = 0


def saved_models(folder: Path, scenario: Scenario) -> list[Saved]:
    """The fit if there is one, and the checkpoints from the oldest. It takes no lock, so a run may be going on."""
    equations = equations_of(scenario.model)
    fitted = load_model(folder / "model.ccast", equations) if (folder / "model.ccast").exists() else scenario.model
    saved = [Saved(fitted)] if isinstance(fitted, Model) and fitted.fitted else []
    for path in sorted(folder.glob("checkpoints/*.ccast")):
        with suppress(OSError, KeyError, TypeError, ValueError):  # just thinned out, or damaged; the others still tell
            if match := _CHECKPOINT.fullmatch(path.name):
                model = model_from_state(storage.read(path, "controller")["model"], equations)
                saved.append(Saved(model, int(match[2]), int(match[3])))
    return saved


class Folder:
    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.model_path = path / "model.ccast"
        self.controller_path = path / "controller.ccast"
        self._checkpoints = path / "checkpoints"
        self._wiring_path = path / "wiring.json"
        self.doubts: list[str] = []  # of the log that `model` came from
        # SQLite's lock works on every system, and ends with its process however that ends.
        self._lock = sqlite3.connect(path / ".lock", timeout=0, isolation_level=None)
        try:
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error:
            self._lock.close()
            raise ValueError(f"{path} is in use by another run; stop that one, or give another --out") from None
        for scratch in [*path.glob(".controller.*.ccast"), *self._checkpoints.glob(".*-run*.ccast")]:
            scratch.unlink()  # of a run that was killed while saving

    def check_wiring(self, wiring: Wiring, scenario: Scenario, tested: bool) -> None:
        """Refuse to go on from what runs learned on other ticks or tags. tested: whether the journal holds a test."""
        if self._wiring_path.exists() and (tested or self.controller_path.exists()):
            earlier = Wiring.load(self._wiring_path)
            check_tick(self._wiring_path.parent, earlier.dt, scenario)
            if moved := wiring.moved_tags(earlier):
                raise ValueError(
                    f"{self._wiring_path.parent} was learned on other tags: {moved}; give another --out, "
                    f"or if these are the same instruments in the same order, delete {self._wiring_path}"
                )

    def model(self, scenario: Scenario) -> Any:
        """The latest that runs in this folder have learned, or None. One of another tick or other names is refused."""
        equations = equations_of(scenario.model)
        if self.controller_path.exists():
            state = storage.read(self.controller_path, "controller")
            try:
                check_tick(self.controller_path, state["problem"]["dt"], scenario)
                return model_from_state(state["model"], equations)
            except (KeyError, TypeError) as error:
                raise ValueError(f"{self.controller_path} is damaged ({error!r}); delete it") from error
        if not self.model_path.exists():
            return None
        if "origin" not in storage.read(self.model_path, "model"):
            return load_model(self.model_path, equations)
        model, origin = load_fitted(self.model_path, equations)
        check_tick(self.model_path, origin.dt, scenario)
        check_columns(self.model_path, origin, scenario)
        self.doubts = origin.doubts
        return model

    def save_wiring(self, wiring: Wiring) -> None:
        with writing(self._wiring_path):
            wiring.save(self._wiring_path)

    def save_controller(self, controller: MPC, run: int, tick: int) -> None:
        """A copy joins the earlier checkpoints, which thin out with age.

        Of those whose numbers have the same largest power of two as a factor, only the latest stays. So n saves leave
        about log₂ n files, and the gaps between them double.
        """
        with writing(self.controller_path):
            controller.save(self.controller_path)
        found = (_CHECKPOINT.fullmatch(path.name) for path in self._checkpoints.glob("*.ccast"))
        earlier = {int(match[1]): self._checkpoints / match[0] for match in found if match}
        number = max(earlier, default=0) + 1
        copy = self._checkpoints / f"{number:06}-run{run}-tick{tick}.ccast"
        with writing(copy), atomic(copy) as scratch:
            shutil.copyfile(self.controller_path, scratch)
        for other, path in earlier.items():
            if _power_of_two(other) == _power_of_two(number):
                path.unlink()

    def save_model(self, fit: Fit) -> None:
        """An informative test replaces what earlier runs had learned, which is kept under another name."""
        with writing(self.model_path):
            fit.save(self.model_path)
        if fit.informative and self.controller_path.exists():
            os.replace(self.controller_path, self.controller_path.with_suffix(".old.ccast"))

    def close(self) -> None:
        self._lock.close()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's error for a full disk names no file."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:
            raise
        raise OSError(f"{path} cannot be written ({error.strerror}); check the disk, and its free space") from error


def _power_of_two(number: int) -> int:
    """The largest that divides it."""
    return number & -number
