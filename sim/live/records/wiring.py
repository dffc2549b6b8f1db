"""The tick and the channels that a model was learned on. With any others it would steer the wrong way, or too fast."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ccast.files import atomic
from sim.live.connection import Connection
from sim.logs.fitting import Origin
from sim.report.sheets import as_text
from sim.scenarios.scenario import Scenario

FORMAT_VERSION = 1
ROLES = ("outputs", "inputs", "readbacks", "measured", "signal")  # the tags that a model's columns stand for
CLOCK_TOLERANCE = 0.01  # of a tick; that of a log is estimated from its time stamps


class Wiring(NamedTuple):
    dt: float
    addresses: dict[str, str]  # by the tag's key; empty for the default tags, which differ by protocol

    @classmethod
    def of(cls, scenario: Scenario, connection: Connection) -> "Wiring":
        tags = [tag for role in ROLES for tag in getattr(connection.tags, role) if tag] if scenario.live.tags else []
        return cls(scenario.problem.dt, {tag.key: connection.lasting_address(tag) for tag in tags})

    @classmethod
    def load(cls, path: Path) -> "Wiring":
        try:
            saved = json.loads(path.read_bytes())
            if saved["version"] > FORMAT_VERSION:
                raise ValueError(f"its format is {saved['version']} and this release reads {FORMAT_VERSION}")
            return cls(float(saved["dt"]), dict(saved["addresses"]))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} cannot be read ({error}); delete it, or give another --out") from None

    def save(self, path: Path) -> None:
        with atomic(path) as scratch:
            scratch.write_text(json.dumps({"version": FORMAT_VERSION, **self._asdict()}, indent=2), "utf-8")

    def moved_tags(self, earlier: "Wiring") -> str:
        """Those whose address differs, in words."""
        if self.addresses == earlier.addresses:
            return ""
        if not (self.addresses and earlier.addresses):
            return "one has the default tags, and the other its own"
        keys = dict.fromkeys([*earlier.addresses, *self.addresses])
        pairs = {key: (earlier.addresses.get(key, "absent"), self.addresses.get(key, "absent")) for key in keys}
        return ", ".join(f"live.tags.{key} was {old} and is {new}" for key, (old, new) in pairs.items() if old != new)


def check_tick(path: Path, dt: float | None, scenario: Scenario) -> None:
    """`dt` is that of what `path` holds, or None if it is unknown."""
    if dt is not None and not math.isclose(dt, scenario.problem.dt, rel_tol=CLOCK_TOLERANCE):
        raise ValueError(
            f"{path} is of ticks of {dt:g} s, and problem.dt is {scenario.problem.dt:g}; "
            "put dt back, or test or fit the plant at the new tick, in another --out"
        )


def check_columns(path: Path, origin: Origin, scenario: Scenario) -> None:
    """Each column of the model's log must be called as its channel is, or as that channel's tag."""
    tags = scenario.live.tags
    manipulated = origin.inputs[: len(origin.inputs) - origin.disturbances]
    for role, letter, columns in (("outputs", "x", origin.outputs), ("inputs", "u", manipulated)):
        names = getattr(scenario, role)
        addresses = [tag.at for tag in getattr(tags, role) if tag] if tags else []
        if not (_is_unnamed(names, letter) or _match(columns, names) or _match(columns, addresses)):
            raise ValueError(
                f"{path} was fitted on the {role} {list(columns)}, and the scenario's are {list(names)}; "
                f"if these are the same channels, name the scenario's {role} as the log does, with their tags in order"
            )


def _is_unnamed(names: Sequence[str], letter: str) -> bool:
    return list(names) == [f"{letter}{k + 1}" for k in range(len(names))]


def _match(columns: Sequence[str], names: Sequence[str]) -> bool:
    """The journal writes a name so that a spreadsheet cannot take it for a formula."""
    return list(columns) in (list(names), list(map(as_text, names)))
