"""The slow half of learning: identify regimes from a window of rows."""

from ccast.identification.linear import identify_linear
from ccast.method.engine import Engine
from ccast.method.linear_engine import LinearEngine
from ccast.method.settings import Settings
from ccast.rows import Array
from ccast.threads import one_thread


def identify(rows: Array, outputs: int, inputs: int, settings: Settings) -> Engine:
    """The regimes of some stored rows, standing after the last of them."""
    with one_thread():
        tables, rows, _ = identify_linear(rows, outputs, settings)
        return LinearEngine(tables, rows, settings, inputs)
