"""A scenario's tags, held against its channels; and the default ones on which `run` and `serve` agree."""

from collections import Counter
from typing import Any

import numpy as np

from sim.live.links.address import MODBUS, OPCUA
from sim.live.tags import SINGLE, Tag, Tags
from sim.scenarios.scenario import Scenario

DEFAULTS = {  # role: its Modbus table and its type, in the order of their addresses
    "clock": ("input", "uint16"),
    "outputs": ("input", "float64"),
    "readbacks": ("input", "float64"),
    "measured": ("input", "float64"),
    "signal": ("input", "float64"),
    "heartbeat": ("holding", "uint16"),
    "inputs": ("holding", "float64"),
    "setpoints": ("holding", "float64"),
    "enable": ("coil", "bool"),
    "active": ("coil", "bool"),
    "manual": ("coil", "bool"),
}
COMPLETE = ("outputs", "inputs", "measured")  # every channel of these needs a tag
COUNTS = 2**15  # the heartbeat and the clock wrap here, so that they fit any 16-bit register


def tags_of(scenario: Scenario, scheme: str) -> Tags:
    """With one entry, or None, for every channel of every role."""
    tags = scenario.live.tags or _defaults(scenario, scheme)
    found: dict[str, Any] = {role: getattr(tags, role) for role in SINGLE}
    for role, size in _sizes(scenario).items():
        given = getattr(tags, role)
        if role in COMPLETE or (role == "signal" and given):
            if len(given) != size or None in given:
                raise ValueError(f"live.tags.{role} has {sum(map(bool, given))} tags; this scenario needs {size}")
        elif len(given) not in (0, size):
            raise ValueError(f'live.tags.{role} has {len(given)} entries; give {size}, with "" where there is no tag')
        found[role] = given or (None,) * size
    if tags.heartbeat and not tags.active:
        raise ValueError("live.tags.active is missing; by the heartbeat alone, a PLC cannot tell advice from control")
    return Tags(**found)


def written_tags(tags: Tags, controls: bool) -> list[Tag]:
    """Those that a run writes. A run that `controls` must be one that the operator and the watchdog can stop."""
    for role in ("enable", "active", "heartbeat"):
        if controls and getattr(tags, role) is None:
            raise ValueError(f"live.tags.{role} is missing; no input is written without enable, active and heartbeat")
    written = [tag for tag in (*(tags.inputs if controls else ()), tags.active, tags.heartbeat) if tag]
    own_readback = {(command, back) for command, back in zip(tags.inputs, tags.readbacks, strict=True)}
    for tag in written:
        for other in tags:
            if other != tag and other.at == tag.at and (tag, other) not in own_readback:
                raise ValueError(f"{tag} is written, and {other} has the same address; give each its own")
    return written


def labels_of(scenario: Scenario) -> list[Any]:
    """What a signal tag's 0, 1, 2... stand for. Empty if the tags hold the signal itself, as numbers."""
    used = [phase.signal for phase in (*scenario.phases, *scenario.commissioning.phases)]
    if not scenario.live.labels:
        return list(dict.fromkeys(used)) if any(isinstance(label, str) for label in used) else []
    for label in used:
        if label not in scenario.live.labels:
            raise ValueError(f"live.labels lacks {label!r}, the signal of a phase; add it")
    return list(scenario.live.labels)


def signal_size(scenario: Scenario) -> int:
    signal = scenario.phases[0].signal
    return 0 if signal is None else int(np.size(signal))


def _sizes(scenario: Scenario) -> dict[str, int]:
    problem = scenario.problem
    return {
        **dict.fromkeys(("outputs", "setpoints", "x_min", "x_max"), problem.outputs),
        **dict.fromkeys(("inputs", "readbacks", "u_min", "u_max", "manual"), problem.inputs),
        "measured": problem.disturbances,
        "signal": signal_size(scenario),
    }


def _defaults(scenario: Scenario, scheme: str) -> Tags:
    sizes = _sizes(scenario)
    used: Counter[str] = Counter()

    def tag(role: str, key: str) -> Tag:
        table, kind = DEFAULTS[role]
        places = {OPCUA: f"ns=2;s={key}", MODBUS: f"{table}:{used[table]}"}
        used[table] += max(np.dtype(kind).itemsize // 2, 1)
        return Tag(key, places.get(scheme, key), kind)

    found: dict[str, Any] = {
        role: tag(role, role) if role in SINGLE else tuple(tag(role, f"{role}[{k}]") for k in range(sizes[role]))
        for role in DEFAULTS
    }
    return Tags(**found)
