"""The options of `read_log` that say how to take a table's cells."""

from dataclasses import dataclass

from ccast.logs.table import Column


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is as `read_log` describes it, and None where it is to be worked out."""

    time: Column | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    run: Column | None = None
    tag: Column | None = None
    value: Column | None = None

    @property
    def untimed(self) -> bool:
        """Whether each row is to be one tick, whatever clock the file has."""
        return isinstance(self.time, str) and self.time.casefold() == "none"
