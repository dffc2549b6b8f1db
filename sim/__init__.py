"""Run experiments: plants, scenarios, the closed loop, comparisons and tuning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.builtin import edm_stream
    from sim.fitting import Fit, fit_log
    from sim.learned import learned_scenario
    from sim.loop import Rig, closed_loop
    from sim.plants.base import Plant
    from sim.plants.edm import EDM
    from sim.plants.edm_alarms import edm_alarms
    from sim.plants.furnace import Furnace
    from sim.records import Comparison, Run
    from sim.replay import Replay, replay_log
    from sim.report import write_report
    from sim.scenario import Commissioning, Phase, Scenario

_MODULES = {
    "builtin": ("edm_stream",),
    "fitting": ("Fit", "fit_log"),
    "learned": ("learned_scenario",),
    "loop": ("Rig", "closed_loop"),
    "plants.base": ("Plant",),
    "plants.edm": ("EDM",),
    "plants.edm_alarms": ("edm_alarms",),
    "plants.furnace": ("Furnace",),
    "records": ("Comparison", "Run"),
    "replay": ("Replay", "replay_log"),
    "report": ("write_report",),
    "scenario": ("Commissioning", "Phase", "Scenario"),
}

__all__ = [
    "EDM",
    "Commissioning",
    "Comparison",
    "Fit",
    "Furnace",
    "Phase",
    "Plant",
    "Replay",
    "Rig",
    "Run",
    "Scenario",
    "closed_loop",
    "edm_alarms",
    "edm_stream",
    "fit_log",
    "learned_scenario",
    "replay_log",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import on use, so that the command line starts without torch or numba."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"sim.{module}"), name)
    raise AttributeError(f"module 'sim' has no attribute {name!r}")
