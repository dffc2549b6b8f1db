"""What a run asks of a connection to a PLC."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from sim.live.tags import Tag


class Sample(NamedTuple):
    value: float | None  # as stored, before scaling; None if its quality is bad
    stamp: object = None  # anything that changes when the source renews the value
    fault: str = "bad quality"  # why there is no value


class Link(Protocol):
    """Every call returns or raises within a bounded time. An OSError means that the link is down.

    A link may also have `check(tag, written) -> Tag`. It is called for each tag before anything is written, raises
    ValueError for one that cannot serve, and returns the tag with its type. And it may have `lasting_address(tag)`,
    the text by which later runs can tell that a tag is the same, if its `at` does not last.
    """

    def connect(self) -> None:
        """Called at the start, and again after `close` whenever the link was down."""

    def read(self, tags: Sequence[Tag]) -> Sequence[Sample]:
        """One sample for each tag."""

    def write(self, values: Mapping[Tag, float]) -> None:
        """Store these numbers, which are scaled already. Raises PermissionError if the PLC refuses one."""

    def close(self) -> None:
        """Also called on a link that is down or was never connected."""
