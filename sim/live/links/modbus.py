"""The Modbus TCP client, on pymodbus's asynchronous one: its plain one may open the link again for a write."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from pymodbus.client import AsyncModbusTcpClient as Client
from pymodbus.exceptions import ModbusException

from sim.live.links import registers
from sim.live.links.address import Address
from sim.live.links.background import Background, silence
from sim.live.links.base import Sample
from sim.live.links.registers import BITS, WORD, WRITABLE, Span, span
from sim.live.settings import WRITE_SINGLE, Live
from sim.live.tags import Tag

ILLEGAL_FUNCTION = 1
EXCEPTIONS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value", 4: "device failure"}
UNAVAILABLE = {6: "device busy", 10: "no gateway path", 11: "no answer behind the gateway"}  # these may pass
FLOAT_RANGE = (1e-20, 1e20)  # a float of another size is the mark of words in the wrong order, or of an integer
READERS = {
    "coil": Client.read_coils,
    "discrete": Client.read_discrete_inputs,
    "holding": Client.read_holding_registers,
    "input": Client.read_input_registers,
}


class ModbusLink:
    def __init__(self, address: Address, live: Live) -> None:
        silence("pymodbus")
        self._address = address
        self._settings = live.modbus
        self._timeout = live.timeout
        self._checked: list[tuple[Tag, bool]] = []
        self._background: Background | None = None

    def connect(self) -> None:
        self._background = Background()
        if not self._background.call(self._connect()):
            raise ConnectionError(
                f"cannot connect to {self._address}; check the address, and that the server is running"
            )

    async def _connect(self) -> bool:
        hung_up = self._hung_up = asyncio.Event()

        def note(connected: bool) -> None:
            if not connected:
                hung_up.set()

        self._client = Client(
            self._address.host,
            port=self._address.port,
            timeout=self._timeout,
            retries=0,  # so a write is never sent again after its time has passed
            reconnect_delay=0,  # which is never
            trace_connect=note,
        )
        return await self._client.connect()

    def check(self, tag: Tag, written: bool) -> Tag:
        tag = registers.typed(tag, self._settings)
        place = span(tag)
        if written and place.table not in WRITABLE:
            raise ValueError(f"{tag} is read-only; name a holding register or a coil")
        if written and place.size > 1 and self._settings.write_function == WRITE_SINGLE:
            raise ValueError(
                f"{tag} fills {place.size} registers, and the PLC could act between their writes by function 6; "
                "give it a 16-bit type, or leave live.modbus.write_function out"
            )
        if place.size > self._settings.max_read:
            raise ValueError(
                f"{tag} fills {place.size} registers, which must be read together; raise live.modbus.max_read"
            )
        for other, also_written in self._checked:
            if (written or also_written) and place.overlaps(span(other)) and tag.at != other.at:
                raise ValueError(f"{tag} overlaps {other}; a 32-bit type fills two registers, and a 64-bit one four")
        self._checked.append((tag, written))
        (sample,) = self.read([tag])
        if sample.value is None:
            raise ValueError(
                f"{tag} is not on {self._address}, unit {self._settings.unit} ({sample.fault}); "
                "check live.modbus.unit, and that addresses count from 0"
            )
        if 0 < abs(sample.value) < FLOAT_RANGE[0] or abs(sample.value) > FLOAT_RANGE[1]:
            raise ValueError(f"{tag} reads {sample.value:.3g} as a {tag.type}; check its type and word_order")
        return tag

    def read(self, tags: Sequence[Tag]) -> list[Sample]:
        found: dict[Tag, Sample] = {}
        for block, members in registers.requests(tags, self._settings.max_read):
            answer = self._ask(READERS[block.table], block.start, count=block.size)
            found |= {tag: _sample(tag, block, answer) for tag in members}
        return [found[tag] for tag in tags]

    def write(self, values: Mapping[Tag, float]) -> None:
        for tag, stored in values.items():
            answer = self._store(tag, stored)
            if answer.isError():
                remedy = _other_function(tag) if answer.exception_code == ILLEGAL_FUNCTION else ""
                raise PermissionError(f"the write to {tag} was refused ({_fault(answer)}){remedy}")

    def close(self) -> None:
        if self._background is None:
            return
        self._background.call(self._disconnect())
        self._background.close()
        self._background = None

    async def _disconnect(self) -> None:
        self._client.close()

    def _store(self, tag: Tag, stored: float) -> Any:
        place = span(tag)
        if place.table in BITS:
            return self._ask(Client.write_coil, place.start, bool(stored))
        words = registers.to_words(tag, stored)
        if place.is_register_bit:  # the server changes it, so that none of the PLC's own bits is written back late
            others = 2**WORD - 1 - place.mask
            return self._ask(Client.mask_write_register, address=place.start, and_mask=others, or_mask=words[0])
        if self._settings.write_function == WRITE_SINGLE:
            return self._ask(Client.write_register, place.start, words[0])
        return self._ask(Client.write_registers, place.start, words)

    def _ask(self, request: Callable[..., Awaitable[Any]], *arguments: Any, **options: Any) -> Any:
        assert self._background is not None
        try:
            answer = self._background.call(self._answer(request, *arguments, **options), self._timeout)
        except (ModbusException, OSError) as error:
            cause = type(error).__name__
        else:
            if not answer.isError() or answer.exception_code not in UNAVAILABLE:
                return answer
            cause = UNAVAILABLE[answer.exception_code]
        raise ConnectionError(f"{self._address} does not answer for live.modbus.unit {self._settings.unit} ({cause})")

    async def _answer(self, request: Callable[..., Awaitable[Any]], *arguments: Any, **options: Any) -> Any:
        """pymodbus alone would go on waiting for a server that has hung up."""
        answer = asyncio.ensure_future(request(self._client, *arguments, **options, device_id=self._settings.unit))
        hang_up = asyncio.ensure_future(self._hung_up.wait())
        try:
            await asyncio.wait([answer, hang_up], return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                raise ConnectionResetError
            return answer.result()
        finally:
            answer.cancel()
            hang_up.cancel()


def _sample(tag: Tag, block: Span, answer: Any) -> Sample:
    if answer.isError():
        return Sample(None, fault=_fault(answer))
    own = span(tag)
    cells = (answer.bits if block.table in BITS else answer.registers)[own.start - block.start : own.end - block.start]
    return Sample(registers.from_words(tag, cells)) if len(cells) == own.size else Sample(None, fault="short answer")


def _fault(answer: Any) -> str:
    return EXCEPTIONS.get(answer.exception_code, f"exception {answer.exception_code}")


def _other_function(tag: Tag) -> str:
    """The remedy where a server lacks the function that writes this tag."""
    place = span(tag)
    if place.table in BITS or place.is_register_bit:
        return "; give it a whole register"
    return "; try the other live.modbus.write_function, 6 or 16"
