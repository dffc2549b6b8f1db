"""A tag: where the PLC keeps one value, and how that value is scaled and stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ccast.rows import numbers, whole
from sim.scenarios.mistakes import at_key, refuse_unknown

TYPES = ("bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64")
WORD_ORDERS = ("big", "little")


@dataclass(frozen=True)
class Tag:
    """value in plant units = scale · stored value + offset."""

    key: str  # its place in the scenario, such as "outputs[0]"
    at: str  # its address, in the link's own notation
    type: str | None = None  # one of TYPES; None until the link has chosen
    scale: float = 1.0
    offset: float = 0.0
    word_order: str | None = None  # Modbus; None for that of [live.modbus]
    valid: tuple[float, float] = (-math.inf, math.inf)  # a value outside, in plant units, is missing
    stale_ticks: int | None = None  # it is missing once neither value nor timestamp has changed for so long

    def __str__(self) -> str:
        return f"live.tags.{self.key} ({self.at})"

    def value(self, stored: float) -> float:
        return self.scale * stored + self.offset

    def stored(self, value: float) -> float:
        """The nearest number that the tag's type holds."""
        exact = (value - self.offset) / self.scale
        if self.type in (None, "float64"):
            return exact
        if self.type == "float32":
            return float(np.float32(exact))
        least, most = self._ends()
        return round(min(max(exact, least), most))

    def stored_within(self, value: float, low: float, high: float) -> float | None:
        """The stored value, rounded so that it stays within low to high. None if the type has no number there."""
        nearest = self.stored(min(max(value, low), high))
        candidates = (nearest, *self._neighbours(nearest))
        return next((each for each in candidates if low <= self.value(each) <= high), None)

    def holds(self, value: float) -> bool:
        least, most = self._ends()
        return least - 0.5 <= (value - self.offset) / self.scale <= most + 0.5

    @property
    def is_whole(self) -> bool:
        return self.type is not None and not self.type.startswith("float")

    def _ends(self) -> tuple[float, float]:
        if self.type == "bool":
            return 0, 1
        if self.is_whole:
            bounds = np.iinfo(np.dtype(self.type).name)
            return bounds.min, bounds.max
        most = float(np.finfo(self.type or "float64").max)
        return -most, most

    def _neighbours(self, stored: float) -> list[float]:
        least, most = self._ends()
        if self.is_whole:
            return [max(stored - 1, least), min(stored + 1, most)]
        number = np.dtype(self.type or "float64").type
        # Adding the offset can swallow the last digits of a small number, so a step must outweigh them too.
        step = 2 * max(abs(float(np.spacing(number(stored)))), math.ulp(self.offset) / abs(self.scale))
        return [float(number(stored - step)), float(number(stored + step))]


Channels = tuple[Tag | None, ...]
"""One for each channel, or empty if no channel has one."""


@dataclass(frozen=True, kw_only=True)
class Tags:
    """The tags by what they are for. `run` writes only inputs, active and heartbeat."""

    outputs: Channels = ()
    inputs: Channels = ()  # the commands
    readbacks: Channels = ()  # the inputs in force; without one, the command is read back
    measured: Channels = ()
    setpoints: Channels = ()
    signal: Channels = ()
    x_min: Channels = ()
    x_max: Channels = ()
    u_min: Channels = ()
    u_max: Channels = ()
    manual: Channels = ()  # true while the operator holds that input
    enable: Tag | None = None  # true while the operator allows control
    running: Tag | None = None  # true while the plant is in operation
    active: Tag | None = None  # true while `run` asks for control
    heartbeat: Tag | None = None  # `run` changes it on every tick
    clock: Tag | None = None  # the PLC changes it at least once a tick

    def __iter__(self) -> Iterator[Tag]:
        for role in ROLES:
            held = getattr(self, role)
            yield from filter(None, held if isinstance(held, tuple) else [held])


ROLES = tuple(field.name for field in fields(Tags))
SINGLE = ("enable", "running", "active", "heartbeat", "clock")
_OPTIONS = tuple(field.name for field in fields(Tag) if field.name != "key")


def read_tags(table: Any) -> Tags:
    """The [live.tags] table. A tag is an address, or a table with `at`; in a list, "" stands for none."""
    refuse_unknown("live.tags", table, ROLES)
    found: dict[str, Any] = {}
    for role, given in table.items():
        if role in SINGLE:
            found[role] = _tag(role, given)
        else:
            entries = given if isinstance(given, list) else [given]
            found[role] = tuple(_tag(f"{role}[{k}]", entry) for k, entry in enumerate(entries))
    return Tags(**found)


def _tag(key: str, given: Any) -> Tag | None:
    if given == "":
        return None
    table = given if isinstance(given, dict) else {"at": given}
    refuse_unknown(f"live.tags.{key}", table, _OPTIONS)
    with at_key(f"live.tags.{key}"):
        if not isinstance(table.get("at"), str):
            raise ValueError(f'the address is {table.get("at")!r}; give text, such as "ns=2;s=Level" or "holding:0"')
        for name, choices in (("type", TYPES), ("word_order", WORD_ORDERS)):
            if name in table and table[name] not in choices:
                raise ValueError(f"{name} is {table[name]!r}; choose from {', '.join(choices)}")
        scale = numbers("scale", table.get("scale", 1.0))
        offset = numbers("offset", table.get("offset", 0.0))
        if scale.shape or offset.shape or not scale or not np.isfinite([scale, offset]).all():
            raise ValueError("scale and offset must each be one finite number, and scale not 0")
        valid = numbers("valid", table.get("valid", Tag.valid))
        if valid.shape != (2,) or not valid[0] < valid[1]:
            raise ValueError(f"valid is {table['valid']!r}; give the lowest and highest good value, as in [0, 100]")
        if "stale_ticks" in table:
            whole("stale_ticks", table["stale_ticks"])
    checked: dict[str, Any] = {"scale": float(scale), "offset": float(offset), "valid": tuple(valid.tolist())}
    return Tag(key, **table | checked)
