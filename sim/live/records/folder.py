"""A run's folder: its lock, the step test's model, and the controller's checkpoint."""

import os
import sqlite3
from pathlib import Path
from typing import Any

from ccast import storage
from ccast.forecaster import Model
from mpc import MPC
from sim.logs.fitting import Fit


class Folder:
    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.model_path = path / "model.ccast"
        self.controller_path = path / "controller.ccast"
        # SQLite's lock works on every system, and ends with its process however that ends.
        self._lock = sqlite3.connect(path / ".lock", timeout=0, isolation_level=None)
        try:
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error:
            self._lock.close()
            raise ValueError(f"{path} is in use by another run; stop that one, or give another --out") from None
        for scratch in path.glob(".controller.*.ccast"):  # of a run that was killed while saving
            scratch.unlink()

    def model(self) -> Any:
        """The latest that runs in this folder have learned, or None."""
        if self.controller_path.exists():
            state = storage.read(self.controller_path, "controller")
            try:
                return Model.from_state(state["model"])
            except (KeyError, TypeError) as error:
                raise ValueError(f"{self.controller_path} is damaged ({error!r}); delete it") from error
        return Model.load(self.model_path) if self.model_path.exists() else None

    def save_controller(self, controller: MPC) -> None:
        controller.save(self.controller_path)

    def save_model(self, fit: Fit) -> None:
        """An informative test replaces what earlier runs had learned, which is kept under another name."""
        fit.save(self.model_path)
        if fit.informative and self.controller_path.exists():
            os.replace(self.controller_path, self.controller_path.with_suffix(".old.ccast"))

    def close(self) -> None:
        self._lock.close()
