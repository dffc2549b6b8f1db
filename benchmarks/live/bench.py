"""What a live run needs to go as fast as the computer can: tags in memory, and a clock that the plant keeps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from sim.live import Sample, Tag, handshake, pacing
from sim.live.records import journal
from sim.live.servers import plc


class Memory:
    """A server and a user's link in one."""

    def __init__(self) -> None:
        self.values: dict[str, float] = {}
        self.written: list[str] = []  # the key of each tag that the link wrote

    def get(self, tags: Sequence[Tag]) -> list[float]:
        return [self.values.get(tag.at, 0.0) for tag in tags]

    def put(self, values: Mapping[Tag, float]) -> None:
        self.values |= {tag.at: value for tag, value in values.items()}

    def read(self, tags: Sequence[Tag]) -> list[Sample]:
        return [Sample(value) for value in self.get(tags)]

    def write(self, values: Mapping[Tag, float]) -> None:
        self.written += [tag.key for tag in values]
        self.put(values)

    def connect(self) -> None:
        pass

    def close(self) -> None:
        pass


@contextmanager
def plant_time(now: Callable[[], float], tick: Callable[[], None]) -> Iterator[None]:
    """The run and the PLC read `now`, and each time that the run sleeps, the plant makes one `tick`."""
    with ExitStack() as stack:
        for module in (pacing, handshake, journal, plc):
            stack.enter_context(patch.object(module, "now", now))
        stack.enter_context(patch.object(pacing, "time", SimpleNamespace(sleep=lambda _: tick())))
        yield
