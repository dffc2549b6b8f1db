"""Read logs as people export them: `read_log` for a model's rows, `read_table` for the columns as they stand."""

from ccast.logs.formats.sources import read_table
from ccast.logs.log import Log
from ccast.logs.reader import read_log
from ccast.logs.table import Table

__all__ = ["Log", "Table", "read_log", "read_table"]
