"""Run several controllers on the same seeds, for one scenario or for a sweep of them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ccast.files import PathLike
from sim.comparison import controllers as control
from sim.comparison.appraising import appraised
from sim.comparison.lineups import Lineup, Progress, run_lineups
from sim.learned.plants import LearnedPlants
from sim.parallel import Workers
from sim.records import Comparison
from sim.scenarios.reading import load_scenario
from sim.scenarios.scenario import Scenario

SEEDS = 5


def compare(
    scenario: Scenario | PathLike,
    controllers: Any = None,
    *,
    seeds: int | Sequence[int] = SEEDS,
    workers: int | str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Commission the plant, learn its log, tune PID on other seeds, and run every controller on every seed.

    scenario: a `Scenario`, a built-in one's name, a scenario file or a model saved by `ccast fit`.
    controllers: names, or a mapping from names to settings or to functions from a `Rig` to a controller.
    workers: a number of local processes (one per core by default), or a Dask scheduler's address.
    A run that fails is listed in the result's `failures`. Only if all fail is that an error.
    On a plant that was learned from a log, further runs give the result its `appraisal`.
    """
    chosen, lineup = control.check_seeds(seeds), _lineup(scenario, controllers)
    with Workers(workers) as pool:
        if isinstance(lineup.scenario.plant, LearnedPlants):
            return _checked([appraised(lineup, chosen, pool, progress)])[0]
        return _checked(run_lineups([lineup], chosen, pool, progress))[0]


def sweep(
    scenarios: Mapping[Any, Scenario | PathLike],
    controllers: Any = None,
    *,
    seeds: int | Sequence[int] = SEEDS,
    workers: int | str | None = None,
    progress: Progress | None = None,
) -> dict[Any, Comparison]:
    """`compare` for each of several scenarios, with all their runs shared among the workers, and no appraisal."""
    chosen, lineups = control.check_seeds(seeds), [_lineup(each, controllers) for each in scenarios.values()]
    with Workers(workers) as pool:
        return dict(zip(scenarios, _checked(run_lineups(lineups, chosen, pool, progress)), strict=True))


def _lineup(source: Scenario | PathLike, controllers: Any) -> Lineup:
    scenario = load_scenario(source)
    return Lineup(scenario, control.choose(scenario, controllers))


def _checked(results: list[Comparison]) -> list[Comparison]:
    if results and not any(result.runs for result in results):
        raise ValueError(f"no run finished; the first to fail was {results[0].failures[0]}")
    return results
