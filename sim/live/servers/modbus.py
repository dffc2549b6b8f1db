"""The Modbus TCP server, on pymodbus."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from sim.live.links import registers
from sim.live.links.address import Address
from sim.live.links.background import Background, silence
from sim.live.links.registers import BITS, Span, span
from sim.live.settings import Live
from sim.live.tags import Tag, Tags

FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}  # that read each table, in SimDevice's order


class ModbusServer:
    def __init__(self, address: Address, live: Live, tags: Tags) -> None:
        silence("pymodbus")
        self.address = address
        self._unit = live.modbus.unit
        self._typed = {tag: registers.typed(tag, live.modbus) for tag in tags}
        self._background = Background()
        self._server: Any = self._background.call(self._build())

    async def _build(self) -> ModbusTcpServer:
        tables: Any = tuple(self._table(name) for name in FUNCTIONS)
        return ModbusTcpServer(SimDevice(self._unit, tables), address=(self.address.host, self.address.port))

    def _table(self, name: str) -> list[SimData]:
        """Registers that no tag uses do not exist, except one in a table that would be empty."""
        places = [place for place in map(span, self._typed.values()) if place.table == name]
        cells = sorted({cell for place in places for cell in range(place.start, place.end)}) or [0]
        if name in BITS:
            return [SimData(0, values=[False] * (cells[-1] + 1), datatype=DataType.BITS)]
        return [SimData(cell, datatype=DataType.REGISTERS) for cell in cells]

    def listen(self) -> None:
        if not self._background.call(self._server.listen()):
            raise OSError(f"cannot listen on {self.address}; choose a port that is free, from 1024 up")
        self.address = self.address._replace(port=self._server.transport.sockets[0].getsockname()[1])

    def get(self, tags: Sequence[Tag]) -> list[float]:
        return self._background.call(self._get([self._typed[tag] for tag in tags]))

    async def _get(self, tags: list[Tag]) -> list[float]:
        return [registers.from_words(tag, await self._cells(span(tag))) for tag in tags]

    async def _cells(self, place: Span) -> list[int]:
        return await self._server.async_getValues(self._unit, FUNCTIONS[place.table], place.start, place.size)

    def put(self, values: Mapping[Tag, float]) -> None:
        self._background.call(self._put({self._typed[tag]: value for tag, value in values.items()}))

    async def _put(self, values: dict[Tag, float]) -> None:
        for tag, value in values.items():
            if math.isnan(value) and tag.is_whole:
                continue  # an integer has no way to be missing, and keeps its last value
            place = span(tag)
            cells = [bool(value)] if place.table in BITS else registers.to_words(tag, value)
            if place.is_register_bit:
                (word,) = await self._cells(place)
                cells = [word & ~place.mask | cells[0]]
            await self._server.async_setValues(self._unit, FUNCTIONS[place.table], place.start, cells)

    def close(self) -> None:
        self._background.call(self._server.shutdown())
        self._background.close()
