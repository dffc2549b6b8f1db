"""Run against a machine over OPC UA or Modbus, and serve a simulated one to rehearse on.

The names here are those that a link of your own needs. `runner.py` holds the tick.
"""

from sim.live.links.base import Link, Sample
from sim.live.tags import Tag

__all__ = ["Link", "Sample", "Tag"]
