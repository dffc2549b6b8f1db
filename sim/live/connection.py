"""A link that is checked once, and opened again whenever it has been down."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sim.live.links.address import OPCUA, Address, refuse_login
from sim.live.links.base import Link, Sample
from sim.live.settings import Live
from sim.live.tag_list import tags_of, written_tags
from sim.live.tags import ROLES, SINGLE, Tag
from sim.scenarios.scenario import Scenario


class Connection:
    """controls: whether inputs may be written. Nothing else in a run reaches the link."""

    def __init__(self, scenario: Scenario, url: str, controls: bool) -> None:
        self.url = url
        self._link, scheme = _link(url, scenario.live)
        self.tags = tags_of(scenario, scheme)
        self._written = written_tags(self.tags, controls)
        self._connected = False
        self._refusal: ValueError | None = None  # of a login or a certificate; trying again could lock the account

    def check(self) -> None:
        """Connect, and have the link vouch for every tag and give its type."""
        self._connect()
        check = getattr(self._link, "check", lambda tag, written: tag)
        typed = {tag: check(tag, tag in self._written) for tag in self.tags}
        roles: dict[str, Any] = {role: getattr(self.tags, role) for role in ROLES}
        roles = {role: typed.get(own) if role in SINGLE else tuple(map(typed.get, own)) for role, own in roles.items()}
        self.tags = replace(self.tags, **roles)
        self._written = [typed[tag] for tag in self._written]

    def lasting_address(self, tag: Tag) -> str:
        return getattr(self._link, "lasting_address", lambda tag: tag.at)(tag)

    def read(self, tags: Sequence[Tag]) -> Sequence[Sample]:
        """Servers close a connection that has been idle, so a read that fails on an old one is tried on a new one."""
        if self._connected:
            with suppress(OSError):
                return self._guarded(self._link.read, tags)
        self._connect()
        return self._guarded(self._link.read, tags)

    def write(self, values: Mapping[Tag, float]) -> None:
        """A write never opens the link, which can take long enough for its values to go out of date."""
        if not values.keys() <= set(self._written):
            raise RuntimeError(f"this run may not write {', '.join(map(str, values))}")
        if not self._connected:
            raise ConnectionError("the link is down")
        if values:
            self._guarded(self._link.write, values)

    def close(self) -> None:
        self._connected = False
        self._link.close()

    def _connect(self) -> None:
        if self._refusal:
            raise self._refusal
        if not self._connected:
            self._link.close()
            try:
                self._link.connect()
            except ValueError as error:
                self._refusal = error
                raise
            self._connected = True

    def _guarded(self, call: Callable[[Any], Any], argument: Any) -> Any:
        try:
            return call(argument)
        except OSError as error:
            self._connected = isinstance(error, PermissionError)  # a refusal is an answer
            raise


def _link(url: str, live: Live) -> tuple[Link, str]:
    """With the scheme, which chooses the default tags."""
    if live.link is not None:
        refuse_login(url)
        return live.link(url), ""
    address = Address.of(url)
    if address.scheme == OPCUA:
        from sim.live.links.opcua import OpcUaLink

        return OpcUaLink(address, live), address.scheme
    from sim.live.links.modbus import ModbusLink

    return ModbusLink(address, live), address.scheme
