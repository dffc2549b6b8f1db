"""Further runs on a learned plant: setpoint steps, preview and a wrong model, and each controller's margins."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ccast.planning import LocalModel
from ccast.rows import Array, Codes
from mpc import MPC, OPTIMIZERS, Controller, Margins, responses
from mpc.rivals.margins import PULSE, loop_margins
from sim.comparison import controllers as control
from sim.comparison import rivals
from sim.comparison.appraisal import LOGGED, ON_STEPS, WITH_PREVIEW, Appraisal
from sim.comparison.lineups import Lineup, Progress, gather, run_lineups
from sim.comparison.rivals import Settings
from sim.learned.plants import LearnedPlants
from sim.learned.responses import LinearResponse
from sim.logs.verdict import INTERVAL
from sim.loop import Rig, scored_run
from sim.parallel import Failure, Workers
from sim.records import Comparison
from sim.scenarios.learned import setpoint_steps
from sim.scenarios.scenario import Scenario
from sim.tuning.trial import longest_try

GAIN_ERRORS = (0.7, 1.4)  # the factors on every gain
DELAY_ERROR = 0.3  # of the longest dead time, and at least a tick, is added to every input
ONSET = 1e-3  # of an output's largest response: before it is reached, the dead time lasts
PULSE_SETTLINGS = 8  # a rival's answer to a pulse is followed for so many times `commissioning.settle`
LINEAR_RIVALS = ("pid", "scheduled", "feedforward")
BY_LABEL = ("schedule", "signal", "offsets", "parkings")  # settings that suit only their own program's labels


def appraised(lineup: Lineup, seeds: Sequence[int], pool: Workers, progress: Progress | None) -> Comparison:
    """The comparison of a lineup on `LearnedPlants`, with its appraisal. The steps are run beside it."""
    on_steps = _on_steps(lineup)
    comparison, *others = run_lineups([lineup, *on_steps.values()], seeds, pool, progress)
    if not comparison.runs:
        return comparison
    stepped = dict(zip(on_steps, others, strict=True))
    scenario, plants = lineup.scenario, _plants(lineup.scenario)
    mpc = [name for name in comparison.mpcs() if lineup.controllers[name]["kind"] in OPTIMIZERS][:1]
    leading = dict.fromkeys([LOGGED, comparison.baseline, comparison.best_rival(), *mpc])
    names, errors = [name for name in leading if name in comparison.runs], _errors(scenario)

    jobs: dict[Any, Callable[[], Any]] = {}
    for name in comparison.runs:
        settings = lineup.settings(name)
        assert not isinstance(settings, Failure)
        ready = scenario, settings, lineup.model(settings, comparison.runs[name][0].seed)
        jobs[name, "margins"] = partial(_margins, *ready)
        jobs |= {(name, error): partial(_mismatched, *ready, seeds[0], *error) for error in errors if name in names}
    found = gather("Margins, and a wrong model", jobs, pool, progress)
    failures = [f"{key[0]}, appraisal: {each.message}" for key, each in found.items() if isinstance(each, Failure)]
    found = {key: each for key, each in found.items() if not isinstance(each, Failure)}
    margins = {name: own for name in comparison.runs if (own := found.get((name, "margins")))}

    spread, travel = _as_logged(plants)
    appraisal = Appraisal(
        margins={name: own for name, (own, _) in margins.items()},
        fragile=[name for name, (_, robust) in margins.items() if not robust],
        least_spread=plants.record.least_spread(_dead_times(scenario)) if plants.replays else None,
        logged_spread=spread,
        logged_travel=travel,
        steps={kind: _costs(each, seeds) for kind, each in stepped.items()},
        errors=[(gain, delay * scenario.problem.dt) for gain, delay in errors],
        mismatch={name: [found.get((name, error), np.nan) for error in errors] for name in names},
        responses=_banded(plants),
    )
    failures += [f"on setpoint steps, {line}" for each in stepped.values() for line in each.failures]
    return replace(comparison, appraisal=appraisal, failures=comparison.failures + failures)


def _plants(scenario: Scenario) -> LearnedPlants:
    assert isinstance(scenario.plant, LearnedPlants)
    return scenario.plant


def _on_steps(lineup: Lineup) -> dict[str, Lineup]:
    """For the first MPC. The rivals are tuned afresh for the steps. With preview, only MPC runs."""
    mpc = [name for name, settings in lineup.controllers.items() if settings["kind"] in OPTIMIZERS][:1]
    if not mpc:
        return {}
    scenario = lineup.scenario
    stepped = scenario.replace(phases=setpoint_steps(_plants(scenario), scenario.commissioning.settle), preview=False)
    planners = {name: lineup.controllers[name] for name in mpc}
    others = {
        name: settings
        for name, settings in lineup.controllers.items()
        if settings["kind"] in rivals.OPTIONS
        and settings["kind"] != "scheduled"
        and settings.keys().isdisjoint(BY_LABEL)
    }
    return {ON_STEPS: Lineup(stepped, others | planners), WITH_PREVIEW: Lineup(stepped.replace(preview=True), planners)}


def _costs(comparison: Comparison, seeds: Sequence[int]) -> dict[str, list[float]]:
    """Of the controllers that finished every seed."""
    whole = {name: runs for name, runs in comparison.runs.items() if len(runs) == len(seeds)}
    return {name: [float(run.cost.mean()) for run in runs] for name, runs in whole.items()}


def _errors(scenario: Scenario) -> list[tuple[float, int]]:
    """The factor on the gains and the further ticks of dead time. The first is no error."""
    longest = responses.dead_times(responses.normalised(_plants(scenario).steps, scenario.problem)).max()
    late = max(1, round(DELAY_ERROR * longest))
    return [(1.0, 0), *((gain, 0) for gain in GAIN_ERRORS), (1.0, late), (max(GAIN_ERRORS), late)]


def _mismatched(scenario: Scenario, settings: Settings, model: Any, seed: int, gain: float, delay: int) -> float:
    m, program = scenario.problem.inputs, scenario.program()
    wrong = scenario.replace(plant=_plants(scenario).mismatched(np.full(m, gain), np.full(m, delay)))
    ticks = np.arange(min(len(program), longest_try(scenario)))
    with Rig(wrong, seed) as rig:
        return float(scored_run(rig, control.build(rig, settings, model), program.rows(ticks)).cost.mean())


def _margins(scenario: Scenario, settings: Settings, model: Any) -> tuple[Margins, bool] | None:
    """With whether they keep MPC's bound. None for a controller or a model that has none."""
    problem, local, kind = scenario.problem, _plants(scenario).local, settings["kind"]
    if local is None or problem.stepped:
        return None
    if kind in LINEAR_RIVALS:
        make = partial(rivals.build, scenario, settings, problem.u_min + problem.u_range / 2)
        ticks = PULSE_SETTLINGS * scenario.commissioning.settle
        if _is_stable(scenario, make(), local, ticks):
            return loop_margins(make, local, problem, ticks)
        return Margins(*np.outer([np.nan, 0, 0, np.inf], np.ones(problem.inputs))), False
    if kind in OPTIMIZERS and hasattr(model, "local_model"):
        with Rig(scenario) as rig:
            controller = control.build(rig, settings, model)
        assert isinstance(controller, MPC)
        return controller.margins(), True
    return None


def _is_stable(scenario: Scenario, controller: Controller, local: LocalModel, ticks: int) -> bool:
    """Whether the inputs come back after a pulse in the readings. A distance from −1 does not tell on which side."""
    problem, measured = scenario.problem, np.zeros(scenario.problem.disturbances)
    rest = np.zeros(problem.outputs)
    u, x = [controller.step(rest, rest).u], PULSE * problem.x_scale
    plant = LinearResponse(local, np.append(u[0], measured))
    with np.errstate(all="ignore"):
        for _ in range(ticks):
            u.append(controller.step(x, rest).u)
            x = plant.step(np.append(u[-1], measured), None)
    early, late = np.array_split(np.abs(u - u[0]) / problem.u_range, [ticks // PULSE_SETTLINGS])
    return bool(late[-len(early) :].max() <= early.max())


def _dead_times(scenario: Scenario) -> Codes:
    """(p,) the ticks for which no input can move each output."""
    reach = np.abs(_plants(scenario).steps * scenario.problem.u_range).max(axis=2)
    return np.argmax(reach > ONSET * reach.max(axis=0), axis=0)


def _as_logged(plants: LearnedPlants) -> tuple[Array | None, Array | None]:
    """The spread about the logged setpoints, and the inputs' mean move."""
    operation = plants.operation
    if operation is None or operation.setpoint is None:
        return None, None
    errors = np.ma.masked_invalid(operation.x - operation.setpoint)
    moves = np.vstack([np.diff(run.u, axis=0) for run in operation.runs()])[:, : plants.steps.shape[2]]
    return np.sqrt((errors**2).mean(axis=0)).filled(np.nan), np.abs(moves).mean(axis=0)


def _banded(plants: LearnedPlants) -> Array:
    errors = plants.drawn_steps - plants.steps
    width = INTERVAL * np.sqrt(np.sum(errors**2, axis=0) / max(len(errors), 1))
    return np.array([plants.steps, plants.steps - width, plants.steps + width])
