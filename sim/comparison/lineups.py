"""A scenario's controllers on their way to a comparison: tuning and learning first, then the runs."""

import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from typing import Any

from sim.comparison import controllers as control
from sim.comparison import rivals
from sim.comparison.appraisal import LOGGED
from sim.comparison.rivals import Settings
from sim.learned.plants import LearnedPlants
from sim.loop import Rig, scored_run
from sim.parallel import Failure, Workers
from sim.records import BILL, Comparison, Run
from sim.scenarios.scenario import Scenario

Progress = Callable[[str, int, int], None]
"""Called with the stage in words, the jobs done and the jobs in all."""


@dataclass
class Lineup:
    """A scenario's controllers, with what they need before they can run: tuned gains, and a model for each seed."""

    scenario: Scenario
    controllers: dict[str, Settings]
    prepared: dict[Any, Any] = field(default_factory=dict)  # the results of `preparations`, or their failures

    def preparations(self, seeds: Sequence[int]) -> dict[Any, Callable[[], Any]]:
        """The jobs that have still to be done, the longest first."""
        jobs: dict[Any, Callable[[], Any]] = {}
        if pids := {name: settings for name, settings in self.controllers.items() if control.untuned(settings)}:
            jobs["gains"] = partial(control.tuned, self.scenario, pids)
        for settings in self.controllers.values():
            if (source := control.model_source(self.scenario, settings)) is not None:
                jobs |= {
                    (_identity(source), seed): partial(control.learn, self.scenario, source, seed) for seed in seeds
                }
        return {key: job for key, job in jobs.items() if key not in self.prepared}

    def settings(self, name: str) -> Settings | Failure:
        """A controller's settings with their tuned gains."""
        if not control.untuned(self.controllers[name]):
            return self.controllers[name]
        gains = self.prepared["gains"]
        return Failure(f"tuning PID: {gains.message}") if isinstance(gains, Failure) else gains[name]

    def label(self, name: str) -> str:
        given, tuned = self.controllers[name], self.settings(name)
        if given == control.logged(self.scenario).get(name):
            return "PID with the gains that the log shows"
        return control.describe(self.scenario, given, given if isinstance(tuned, Failure) else tuned)

    def model(self, settings: Settings, seed: int) -> Any:
        """What a controller has learned from that seed's log: None, a model or a `Failure`."""
        source = control.model_source(self.scenario, settings)
        return None if source is None else self.prepared[_identity(source), seed]

    def job(self, settings: Settings | Failure, seed: int) -> Callable[[], Run] | Failure:
        if isinstance(settings, Failure):
            return settings
        model = self.model(settings, seed)
        if isinstance(model, Failure):
            return Failure(f"fitting the model: {model.message}")
        return partial(_run, self.scenario, settings, model, seed)


def prepare(lineups: Sequence[Lineup], seeds: Sequence[int], pool: Workers, progress: Progress | None) -> None:
    jobs = {(k, key): job for k, lineup in enumerate(lineups) for key, job in lineup.preparations(seeds).items()}
    for (k, key), result in gather("Tuning PID and learning", jobs, pool, progress).items():
        lineups[k].prepared[key] = result


def run_lineups(
    lineups: Sequence[Lineup], seeds: Sequence[int], pool: Workers, progress: Progress | None
) -> list[Comparison]:
    prepare(lineups, seeds, pool, progress)
    jobs = {
        (k, name, seed): lineup.job(lineup.settings(name), seed)
        for k, lineup in enumerate(lineups)
        for name, seed in _running_order(list(lineup.controllers), seeds)
    }
    results = gather("Running the controllers", jobs, pool, progress)
    return [
        _comparison(
            lineup, {name: {seed: results[k, name, seed] for seed in seeds} for name in lineup.controllers}, seeds
        )
        for k, lineup in enumerate(lineups)
    ]


def _running_order(names: list[str], seeds: Sequence[int]) -> list[tuple[str, int]]:
    """A controller's first run may compile its kernels. The others come late, so as to find them in the cache."""
    return [(name, seed) for name in names for seed in seeds[:1]] + [
        (name, seed) for name in reversed(names) for seed in seeds[1:]
    ]


def gather(stage: str, jobs: Mapping[Any, Any], pool: Workers, progress: Progress | None) -> dict[Any, Any]:
    report, results = progress or (lambda *_: None), {}
    report(stage, 0, len(jobs))
    for key, result in pool.run(jobs):
        results[key] = result
        report(stage, len(results), len(jobs))
    return results


def _identity(source: Any) -> Any:
    return source if isinstance(source, str) else id(source)


def _run(scenario: Scenario, settings: Settings, model: Any, seed: int) -> Run:
    with Rig(scenario, seed) as rig:
        return scored_run(rig, control.build(rig, settings, model))


def _comparison(lineup: Lineup, results: dict[str, dict[int, Any]], seeds: Sequence[int]) -> Comparison:
    scenario, kinds = lineup.scenario, {name: settings["kind"] for name, settings in lineup.controllers.items()}
    runs = {name: [run for run in each.values() if isinstance(run, Run)] for name, each in results.items()}
    return Comparison(
        scenario=scenario.name,
        problem=scenario.problem,
        outputs=list(scenario.outputs),
        inputs=list(scenario.inputs),
        runs={name: each for name, each in runs.items() if each},
        labels={name: lineup.label(name) for name in lineup.controllers},
        baseline=min(kinds, key=lambda name: (kinds[name] not in rivals.OPTIONS, kinds[name] != "pid", name == LOGGED)),
        reference=[name for name, kind in kinds.items() if kind == "reference"],
        failures=[
            f"{name}, seed {seed}: {result.message}"
            for name, each in results.items()
            for seed, result in each.items()
            if isinstance(result, Failure)
        ],
        settings={
            "seeds": list(seeds),
            "model": control.model_name(scenario.model),
            "controllers": {name: plain(lineup.settings(name)) for name in runs if runs[name]},
        },
        versions={"python": platform.python_version()}
        | {name: metadata.version(name) for name in ("ccast", "numpy", "scipy", "numba", "torch", "cvxpy", "daqp")},
        note=scenario.note,
        objective=scenario.objective or BILL * scenario.schedules().priced,
        drawn=isinstance(scenario.plant, LearnedPlants),
    )


def plain(value: Any) -> Any:
    """Settings as plain data. A model or function is given by its name."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", type(value).__name__)
