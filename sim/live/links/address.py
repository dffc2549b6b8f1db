"""The URL of a server, and the library that speaks its protocol."""

import importlib.util
import ipaddress
from typing import NamedTuple
from urllib.parse import urlsplit

from sim.live.settings import PASSWORD, USER

OPCUA = "opc.tcp"
MODBUS = "modbus"
PORTS = {OPCUA: 4840, MODBUS: 502}  # the registered ones
LIBRARIES = {OPCUA: "asyncua", MODBUS: "pymodbus"}


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str = ""

    @classmethod
    def of(cls, url: str) -> "Address":
        refuse_login(url)
        try:
            parts = urlsplit(url)
            port = PORTS[parts.scheme] if parts.port is None else parts.port
            address = cls(parts.scheme, parts.hostname or "127.0.0.1", port, parts.path)
            library = LIBRARIES[parts.scheme]
        except (KeyError, ValueError):
            raise ValueError(f"the URL is {url!r}; write opc.tcp://host:port or modbus://host:port") from None
        if importlib.util.find_spec(library) is None:
            raise ValueError(f'{address} needs {library}; in ccast\'s folder, run: pip install ".[live]"')
        return address

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def refuse_login(url: str) -> None:
    """URLs are shown in messages, so none may hold a secret."""
    if "@" in url:
        raise ValueError(f"the URL holds a login; take it out, and set {USER} and {PASSWORD} in the environment")
