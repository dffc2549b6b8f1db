"""The [live] table of a scenario file."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ccast.rows import whole
from mpc.problem import amount
from sim.live.tags import WORD_ORDERS, Tags, read_tags
from sim.scenarios.mistakes import at_key, refuse_unknown
from sim.scenarios.plant_table import python_object

SECURITY = ("none", "sign", "encrypt")
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
USER = "CCAST_OPCUA_USER"  # this and the next two name environment variables
PASSWORD = "CCAST_OPCUA_PASSWORD"
KEY_PASSWORD = "CCAST_OPCUA_KEY_PASSWORD"
MAX_UNIT = 255  # a Modbus unit's number is one byte
MAX_READ = 125  # registers that one Modbus request may ask for
WRITE_SINGLE, WRITE_MULTIPLE = 6, 16  # the Modbus functions that write registers


@dataclass(frozen=True, kw_only=True)
class OpcUaSettings:
    security: str | None = None  # one of SECURITY; None is "none", but refuses to send a password
    policy: str = POLICIES[0]
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None  # the only one that `run` trusts
    server_key: Path | None = None  # for `serve`

    @property
    def secure(self) -> bool:
        return self.security in ("sign", "encrypt")


@dataclass(frozen=True, kw_only=True)
class ModbusSettings:
    unit: int = 1
    word_order: str = "big"  # of a number that fills several registers: "big" has the high word first
    write_function: int = WRITE_MULTIPLE
    max_read: int = MAX_READ


@dataclass(frozen=True, kw_only=True)
class Live:
    """How `run` and `serve` reach a scenario's plant."""

    tags: Tags | None = None  # None for the default ones
    labels: tuple[Any, ...] = ()  # what a signal tag's 0, 1, 2... stand for; by default the phases' labels
    controller: str | None = None  # a name from [controllers]; by default the first MPC
    blind_ticks: int = 10  # ticks in a row without a tag's value, after which control goes back
    watchdog_ticks: int = 5  # the PLC sheds when the heartbeat has stood still for so long
    timeout: float = 2.0  # seconds to wait for an answer
    deadline: float | None = None  # seconds; MPC's real-time mode
    checkpoint_ticks: int = 100
    journal_mb: float = 50.0
    link: Callable[[str], Any] | None = None  # the user's own: URL -> Link
    opcua: OpcUaSettings = OpcUaSettings()
    modbus: ModbusSettings = ModbusSettings()


def read_live(table: Any, folder: Path) -> Live:
    """Paths start from `folder`."""
    refuse_unknown("live", table, _keys(Live))
    found = dict(table)
    for key, least in (("blind_ticks", 1), ("watchdog_ticks", 2), ("checkpoint_ticks", 1)):
        if key in table:
            found[key] = whole(f"live.{key}", table[key], least=least)
    for key in table.keys() & {"timeout", "deadline", "journal_mb"}:
        found[key] = amount(f"live.{key}", table[key], positive=True)
    if not isinstance(table.get("controller", ""), str):
        raise ValueError(f"live.controller is {table['controller']!r}; give the name of a controller, in quotes")
    labels = table.get("labels", [])
    if not isinstance(labels, list) or not all(isinstance(label, str | int | float) for label in labels):
        raise ValueError(f'live.labels is {labels!r}; give a list of the signal\'s labels, such as ["idle", "cut"]')
    found["labels"] = tuple(labels)
    if "tags" in table:
        found["tags"] = read_tags(table["tags"])
    if "link" in table:
        with at_key("live.link"):
            found["link"] = python_object(table["link"], folder)
    found["opcua"] = _opcua(table.get("opcua", {}), folder)
    found["modbus"] = _modbus(table.get("modbus", {}))
    return Live(**found)


def _opcua(table: Any, folder: Path) -> OpcUaSettings:
    if isinstance(table, dict) and table.keys() & {"user", "password"}:
        raise ValueError(f"live.opcua holds a login; take it out, and set {USER} and {PASSWORD} in the environment")
    refuse_unknown("live.opcua", table, _keys(OpcUaSettings))
    _check_choice("live.opcua", table, "security", SECURITY)
    _check_choice("live.opcua", table, "policy", POLICIES)
    files = {key: folder / str(table[key]) for key in table.keys() - {"security", "policy"}}
    settings = OpcUaSettings(**table | files)
    if files and settings.security is None:
        raise ValueError('live.opcua names certificates and no security; add security = "encrypt" or "sign"')
    return settings


def _modbus(table: Any) -> ModbusSettings:
    refuse_unknown("live.modbus", table, _keys(ModbusSettings))
    _check_choice("live.modbus", table, "word_order", WORD_ORDERS)
    if whole("live.modbus.unit", table.get("unit", 0), least=0) > MAX_UNIT:
        raise ValueError(f"live.modbus.unit is {table['unit']}; it must be from 0 to {MAX_UNIT}")
    _check_choice("live.modbus", table, "write_function", (WRITE_SINGLE, WRITE_MULTIPLE))
    if whole("live.modbus.max_read", table.get("max_read", MAX_READ)) > MAX_READ:
        raise ValueError(f"live.modbus.max_read is {table['max_read']}; it must be from 1 to {MAX_READ}")
    return ModbusSettings(**table)


def _check_choice(place: str, table: dict[str, Any], key: str, choices: tuple[object, ...]) -> None:
    if key in table and table[key] not in choices:
        raise ValueError(f"{place}.{key} is {table[key]!r}; choose from {', '.join(map(str, choices))}")


def _keys(record: type) -> list[str]:
    return [field.name for field in fields(record)]
