"""Run experiments: plants, scenarios, the closed loop, comparisons and tuning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.comparison.running import compare, sweep
    from sim.environments import ScenarioEnv
    from sim.logs.fitting import Fit, fit_log
    from sim.logs.replay import Replay, replay_log
    from sim.loop import Rig, closed_loop
    from sim.plants.adapters import gym_plant, lag_plant, ode_plant, system_plant
    from sim.plants.base import Plant
    from sim.plants.edm import EDM
    from sim.plants.edm_alarms import edm_alarms
    from sim.plants.fmu import fmu_plant
    from sim.plants.furnace import Furnace
    from sim.plants.ph_tank import PhTank
    from sim.records import Comparison, Run
    from sim.report import write_report
    from sim.report.comparison_plot import plot_comparison
    from sim.scenarios.builtin import edm_stream
    from sim.scenarios.learned import learned_scenario
    from sim.scenarios.reading import load_scenario
    from sim.scenarios.scenario import Commissioning, Phase, Scenario
    from sim.tuning.search import Tuning, tune

_MODULES = {
    "scenarios.builtin": ("edm_stream",),
    "comparison.running": ("compare", "sweep"),
    "report.comparison_plot": ("plot_comparison",),
    "environments": ("ScenarioEnv",),
    "logs.fitting": ("Fit", "fit_log"),
    "scenarios.learned": ("learned_scenario",),
    "loop": ("Rig", "closed_loop"),
    "plants.adapters": ("gym_plant", "lag_plant", "ode_plant", "system_plant"),
    "plants.base": ("Plant",),
    "plants.edm": ("EDM",),
    "plants.edm_alarms": ("edm_alarms",),
    "plants.fmu": ("fmu_plant",),
    "plants.furnace": ("Furnace",),
    "plants.ph_tank": ("PhTank",),
    "records": ("Comparison", "Run"),
    "logs.replay": ("Replay", "replay_log"),
    "report": ("write_report",),
    "scenarios.scenario": ("Commissioning", "Phase", "Scenario"),
    "scenarios.reading": ("load_scenario",),
    "tuning.search": ("Tuning", "tune"),
}

__all__ = [
    "EDM",
    "Commissioning",
    "Comparison",
    "Fit",
    "Furnace",
    "PhTank",
    "Phase",
    "Plant",
    "Replay",
    "Rig",
    "Run",
    "Scenario",
    "ScenarioEnv",
    "Tuning",
    "closed_loop",
    "compare",
    "edm_alarms",
    "edm_stream",
    "fit_log",
    "fmu_plant",
    "gym_plant",
    "lag_plant",
    "learned_scenario",
    "load_scenario",
    "ode_plant",
    "plot_comparison",
    "replay_log",
    "sweep",
    "system_plant",
    "tune",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import on use, so that the command line starts without torch or numba."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"sim.{module}"), name)
    raise AttributeError(f"module 'sim' has no attribute {name!r}")
