"""The rows of a log that a comparison replays."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ccast.forecaster import Model
from ccast.logs import Log
from ccast.regimes.window import CAPACITY, CODE, START
from ccast.rows import Array
from ccast.storage import State


@dataclass(frozen=True, eq=False)
class Operation:
    x: Array  # (T, p) NaN where there was no reading
    u: Array  # (T, m + d)
    sig: list[Any] | None  # (T,) labels, or lists of numbers
    starts: list[int]  # the first row of each run
    setpoint: Array | None = None  # (T, p) that from which each row's inputs were chosen; NaN for an output with none

    @classmethod
    def of(cls, log: Log) -> "Operation":
        """Its latest rows, as many as a C-CAST keeps."""
        first = max(len(log) - CAPACITY, 0)
        whole = cls(log.x, log.u, None if log.sig is None else log.sig.tolist(), [0], log.setpoint)
        return replace(whole._rows(slice(first, None)), starts=[0, *(t - first for t in log.starts if t > first)])

    @classmethod
    def stored(cls, state: State, model: Model) -> "Operation | None":
        """From a saved model's state: the rows beside it, or else those that a C-CAST keeps. Or None."""
        if state.get("operation"):
            return cls(**state["operation"])
        learned = state["learned"]
        if state["model"] != "ccast" and "equations" not in learned:
            return None
        rows, layout = learned.get("equations", learned)["rows"], model.layout
        x, u, levels = np.split(rows[:, :CODE], [layout.outputs, layout.outputs + layout.inputs], axis=1)
        sig = levels.tolist() if layout.levels else None
        if layout.labelled:
            labels = {code: label for label, code in layout.codes.items()}
            first = next(iter(layout.codes))
            sig = [labels.get(code, first) for code in rows[:, CODE].astype(int).tolist()]
        return cls(x, u, sig, sorted({0, *np.flatnonzero(rows[:, START]).tolist()}))

    def __len__(self) -> int:
        return len(self.x)

    def runs(self) -> list["Operation"]:
        return [self._rows(slice(*ends)) for ends in pairwise([*self.starts, len(self)])]

    def _rows(self, rows: slice) -> "Operation":
        setpoint = None if self.setpoint is None else self.setpoint[rows]
        return Operation(self.x[rows], self.u[rows], self.sig and self.sig[rows], [0], setpoint)
