"""What the simulated PLC asks of a server."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from sim.live.links.address import OPCUA, Address
from sim.live.settings import Live
from sim.live.tags import Tag, Tags


class Server(Protocol):
    """Values are as stored, before scaling."""

    address: Address  # once it listens, with the port that the system chose

    def get(self, tags: Sequence[Tag]) -> list[float]: ...

    def put(self, values: Mapping[Tag, float]) -> None:
        """A client sees the last of these no sooner than the others. NaN is a missing value."""

    def listen(self) -> None: ...

    def close(self) -> None: ...


def make_server(address: Address, live: Live, tags: Tags) -> Server:
    if address.scheme == OPCUA:
        from sim.live.servers.opcua import OpcUaServer

        return OpcUaServer(address, live, tags)
    from sim.live.servers.modbus import ModbusServer

    return ModbusServer(address, live, tags)
