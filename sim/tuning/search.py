"""Tune controllers with Optuna on equal budgets, and score the winners on seeds that the search never met."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ccast.files import PathLike, atomic
from ccast.rows import whole
from sim.comparison import controllers as control
from sim.comparison import rivals
from sim.comparison.lineups import Lineup, Progress, plain, prepare, run_lineups
from sim.comparison.rivals import Settings
from sim.comparison.running import SEEDS
from sim.loop import Rig
from sim.parallel import Failure, Workers
from sim.records import Comparison, Run
from sim.scenarios.mistakes import refuse_unknown
from sim.scenarios.reading import load_scenario
from sim.scenarios.scenario import Scenario
from sim.scenarios.writing import with_controllers
from sim.tuning.search_space import Knob, given_knobs, spelled_out, starting_values, turned, usual_knobs
from sim.tuning.study import Search, open_storage
from sim.tuning.trial import TUNING_SEED

MARK = "Tuned in"  # in the first line of a result
START = "-start"  # ends the name of a controller as it was before the search
LATER_FIELDS = ("u_price", "x_price", "u_levels", "min_hold", "limit_rank", "u_target", "x_period")  # of `Problem`


@dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`."""

    scenario: Scenario  # with the winners among its controllers
    best: dict[str, Settings]  # by controller, the winner
    costs: dict[str, list[float]]  # by controller, each trial's cost on the tuning seeds; NaN if it failed
    comparison: Comparison  # the winners, and each start as NAME-start, on fresh seeds
    base: str | None  # the name or file that the scenario came from
    equations: str | None = None  # "file.py:Name", if they were given beside it

    def save(self, path: PathLike, *, base: PathLike | None = None) -> None:
        """Write a scenario file for `compare`: the base with the winners. A `Scenario` from Python needs `base`."""
        if (source := self.base if base is None else os.fspath(base)) is None:
            raise ValueError('this scenario came from no file; say where it is defined, as in base="plant.py:scenario"')
        refuse_to_overwrite(path, source)
        trials = len(next(iter(self.costs.values())))
        remark = f"{MARK} {trials} trials each: {', '.join(map(repr, self.best))}."
        text = with_controllers(path, source, self.scenario.controllers, remark, self.equations)
        with atomic(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def tune(
    scenario: Scenario | PathLike,
    controllers: Any = None,
    *,
    trials: int = 24,
    study: PathLike | None = None,
    space: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: int = 2,
    fresh_seeds: int | Sequence[int] = SEEDS,
    batch: int = 4,
    workers: int | str | None = None,
    progress: Progress | None = None,
    equations: str | None = None,
) -> Tuning:
    """Give each controller `trials` tries on the same `seeds` tuning seeds. The first try is as `compare` runs it.

    controllers: as in `compare`; by default the scenario's first PID, its first of each other rival, and its first MPC.
    study: an SQLite file. Calling again resumes it, or extends it to more trials.
    space: by controller, {setting: (low, high) or [choices]} to vary in place of the usual settings.
    batch: the trials of each controller that are proposed together and can run side by side.
    equations: "file.py:Name", as in `load_scenario`. The result's file names them too.
    """
    loaded, fresh = load_scenario(scenario, equations=equations), control.check_seeds(fresh_seeds)
    lineup = Lineup(loaded, _tunable(loaded, controllers))
    trials, batch = whole("trials", trials), whole("batch", batch)
    tuning_seeds = range(TUNING_SEED, TUNING_SEED + whole("seeds", seeds))
    refuse_unknown("space", space := space or {}, list(lineup.controllers))
    identity = [_fingerprint(loaded), seeds]
    with open_storage(study) as storage, Workers(workers) as pool:
        searches = {
            name: Search(storage, name, plain([identity, settings, space.get(name)]))
            for name, settings in lineup.controllers.items()
        }
        starts = _starts(lineup, searches, tuning_seeds, pool, progress)
        knobs = {
            name: given_knobs(f"space.{name}", start, space[name]) if name in space else usual_knobs(loaded, start)
            for name, start in starts.items()
        }
        for first in range(0, trials, batch):
            wanted = range(first, min(first + batch, trials))
            for _ in _run_batch(lineup, searches, knobs, wanted, tuning_seeds, pool):
                done = sum(index < trials for search in searches.values() for index in search.trials)
                (progress or (lambda *_: None))("Trials", done, trials * len(searches))
        winners = {name: search.best(trials) for name, search in searches.items()}
        best = {
            name: turned(starts[name], knobs[name], trial.params if trial.user_attrs["index"] else {})
            for name, trial in winners.items()
        }
        final = Lineup(loaded, best | {name + START: start for name, start in starts.items()})
        (comparison,) = run_lineups([final], fresh, pool, progress)
    return Tuning(
        scenario=loaded.replace(controllers=control.choose(loaded) | best),
        best=best,
        costs={
            name: [(search.trials[index].values or [math.nan])[0] for index in range(trials)]
            for name, search in searches.items()
        },
        comparison=_relabelled(comparison, lineup, trials),
        base=None if isinstance(scenario, Scenario) else os.fspath(scenario),
        equations=equations,
    )


def refuse_to_overwrite(path: PathLike, base: str) -> None:
    """A result may replace an earlier result, but no other file, nor its own base."""
    if os.path.realpath(base) == os.path.realpath(path):
        raise ValueError(f"{path} is the scenario being tuned, which the result refers to; name another file")
    if os.path.exists(path) and os.path.getsize(path):
        with open(path, encoding="utf-8", errors="replace") as file:
            if MARK not in file.readline(200):
                raise ValueError(f"{path} exists and is not the result of an earlier tuning; name another file")


def _tunable(scenario: Scenario, controllers: Any) -> dict[str, Settings]:
    chosen = control.choose(scenario, controllers)
    families = [
        [name for name, settings in chosen.items() if settings["kind"] in kinds]
        for kinds in (control.PIDS, ("feedforward",), ("economic",), ("thermostat",), control.OPTIMIZERS)
    ]
    names = [family[0] for family in families if family] if controllers is None else list(chosen)
    if not names or (others := set(names).difference(*families)):
        raise ValueError(f"only PID and MPC can be tuned, and not {', '.join(sorted(others) if names else chosen)}")
    if clash := [name for name in names if name + START in names]:
        raise ValueError(f"{clash[0]}{START} is kept for {clash[0]} before tuning; rename that controller")
    return {name: chosen[name] for name in names}


def _fingerprint(scenario: Scenario) -> list[Any]:
    """What the trials depend on. The plant is known by its log, unless it does not repeat itself."""

    def logged() -> list[str]:
        with Rig(scenario, TUNING_SEED) as rig:
            return [f"{value:.4g}" for value in np.nansum(abs(np.diff(rig.log.x, axis=0)), axis=0)]

    def in_use(fields: dict[str, Any]) -> dict[str, Any]:
        """Studies from releases that lacked a field go on, as long as it is not used. As text, NaN equals itself."""
        given = plain(fields).items()
        return {key: value for key, value in given if key not in unused or str(value) != str(unused[key])}

    bare = plain(scenario.problem.replace(**dict.fromkeys(LATER_FIELDS)).state())
    unused: dict[str, Any] = {key: bare[key] for key in LATER_FIELDS} | {"schedules": {}, "manual": None}
    plant, problem, program = logged(), in_use(scenario.problem.state()), in_use(vars(scenario.program()))
    sensors = [scenario.noise, scenario.gap_min, scenario.gap_max, scenario.preview]
    return [problem, program, sensors, scenario.model, plant if plant == logged() else None]


def _starts(
    lineup: Lineup, searches: dict[str, Search], seeds: range, pool: Workers, progress: Progress | None
) -> dict[str, Settings]:
    """Make each controller ready to run. Gains that were found for the start are kept in the study."""
    for name, search in searches.items():
        if search.trials:
            lineup.controllers[name] |= search.study.user_attrs["start"]
    prepare([lineup], seeds, pool, progress)
    if failures := [result for result in lineup.prepared.values() if isinstance(result, Failure)]:
        raise ValueError(f"the search cannot start: {failures[0].message}")
    for name, search in searches.items():
        start = lineup.settings(name)
        assert not isinstance(start, Failure)
        lineup.controllers[name] = start = spelled_out(start, lineup.scenario.problem)
        gains = {key: start[key] for key in rivals.OPTIONS.get(start["kind"], ("fallback",)) if key in start}
        search.study.set_user_attr("start", plain(gains))
    return lineup.controllers


def _run_batch(
    lineup: Lineup,
    searches: dict[str, Search],
    knobs: dict[str, dict[str, Knob]],
    wanted: range,
    seeds: range,
    pool: Workers,
) -> Iterator[None]:
    """Run the trials that the studies lack, storing each as its last seed ends, and yield after each."""
    spaces = {name: {key: knob.distribution for key, knob in each.items()} for name, each in knobs.items()}
    params: dict[Any, dict[str, Any]] = {}
    jobs: dict[Any, Callable[[], Any]] = {}
    for name, search in searches.items():
        start = lineup.controllers[name]
        for index, values in search.propose(wanted.start, len(wanted), spaces[name]).items():
            if index not in search.trials:
                params[name, index] = values if index else starting_values(start, knobs[name])
                settings = turned(start, knobs[name], values) if index else start
                jobs |= {(name, index, seed): partial(_cost, lineup.job(settings, seed)) for seed in seeds}
    results: dict[Any, dict[int, Any]] = defaultdict(dict)
    for (name, index, seed), result in pool.run(jobs):
        costs = results[name, index]
        costs[seed] = result
        if len(costs) == len(seeds):
            failures = [cost for _, cost in sorted(costs.items()) if isinstance(cost, Failure)]
            outcome = failures[0] if failures else math.fsum(costs.values()) / len(seeds)
            searches[name].record(index, params[name, index], spaces[name], outcome)
            yield


def _cost(job: Callable[[], Run] | Failure) -> float | Failure:
    return job if isinstance(job, Failure) else float(job().cost.mean())


def _relabelled(comparison: Comparison, lineup: Lineup, trials: int) -> Comparison:
    """With no PID among them, the winners are measured against the first start."""
    labels = dict(comparison.labels)
    for name in lineup.controllers:
        what = labels[name].removesuffix(", with the given gains")
        labels |= {name: f"{what}, best of {trials} trials", name + START: f"{what}, before the search"}
    has_pid = lineup.controllers[comparison.baseline]["kind"] in rivals.OPTIONS
    return replace(comparison, labels=labels, baseline=comparison.baseline + ("" if has_pid else START))
