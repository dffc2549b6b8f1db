"""What an engineer needs beside the costs to sign a comparison that was made from a log."""

from dataclasses import dataclass
from typing import Any

from ccast.rows import Array
from ccast.schema import pack, same, unpack
from ccast.storage import State
from mpc import Margins

LOGGED = "logged"  # the name of the controller that has the gains of the log's own loops
ON_STEPS, WITH_PREVIEW = "steps", "preview"

_KEYS = same("fragile", "least_spread", "logged_spread", "logged_travel", "steps", "errors", "mismatch", "responses")
_MARGIN_KEYS = same("gain", "phase", "delay", "peak_sensitivity")


@dataclass(frozen=True, eq=False, kw_only=True)
class Appraisal:
    margins: dict[str, Margins]  # by controller, around the model; only those that have any
    fragile: list[str]  # the rivals that are tuned past MPC's bound on sensitivity
    least_spread: Array | None  # (p,) of the readings, that the dead time allows; None with no disturbance to replay
    logged_spread: Array | None  # (p,) the root mean square error in the log itself; None if it has no setpoints
    logged_travel: Array | None  # (m,) the mean size of a move in that log
    steps: dict[str, dict[str, list[float]]]  # ON_STEPS or WITH_PREVIEW -> controller -> the cost on each seed
    errors: list[tuple[float, float]]  # the factor on every gain, and the seconds of further dead time
    mismatch: dict[str, list[float]]  # by controller, the cost under each of `errors`
    responses: Array  # (3, ticks, p, m) per unit step in each input: the model's, and the ends of its 95% band

    def state(self) -> State:
        return pack(self, _KEYS) | {"margins": {name: pack(own, _MARGIN_KEYS) for name, own in self.margins.items()}}

    @classmethod
    def from_state(cls, state: State) -> "Appraisal":
        fields: dict[str, Any] = unpack(state, _KEYS) | {"errors": [tuple(each) for each in state["errors"]]}
        margins = {name: Margins(**unpack(own, _MARGIN_KEYS)) for name, own in state["margins"].items()}
        return cls(**fields, margins=margins)
