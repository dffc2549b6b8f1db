"""Whether the model still fits: its innovations on the journal, and its gains from checkpoint to checkpoint."""

import copy
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ccast.rows import Array
from sim.live.records.folder import Saved, saved_models
from sim.live.records.journal import UNLEARNED, Entry, as_log
from sim.logs.verdict import INTERVAL
from sim.scenarios.scenario import Scenario

MAX_TICKS = 20_000  # the latest, which are replayed
MISFIT_RATIO = 2.0  # innovations over the fit's, from which a model is said to fit no longer


@dataclass(frozen=True, eq=False)
class Fitness:
    saved: list[Saved]  # the fit, and then the checkpoints
    gains: Array  # (3, saved, p, m) each one's, and the ends of their 95% intervals
    noise: Array  # (p,) the standard deviation of the fit's innovations on its own log
    of_fit: Array  # (T, p) the fit's innovations on the latest entries, in `noise`; NaN where there is none
    in_use: Array  # (T, p) those of the model that went on learning, after the ticks on which MPC led


def fitness(scenario: Scenario, folder: Path, entries: list[Entry]) -> Fitness | None:
    """None until there is a model."""
    saved = saved_models(folder, scenario)
    if not saved:
        return None
    fit, entries = saved[0].model, entries[-MAX_TICKS:]
    noise = fit.forecast(horizon=1).std[0]
    gains = np.stack([_gains(each.model, scenario) for each in saved], axis=1)
    in_use = np.full((len(entries), len(noise)), np.nan)
    for t, (before, entry) in enumerate(pairwise(entries), 1):
        if before.written and (before.run, before.tick + 1) == (entry.run, entry.tick):
            in_use[t] = entry.x - before.expected
    scale = np.where(noise > 0, noise, np.nan)
    return Fitness(saved, gains, noise, _innovations(fit, scenario, entries) / scale, in_use / scale)


def _innovations(fit: Any, scenario: Scenario, entries: list[Entry]) -> Array:
    """(T, p) under the inputs that were in force, whoever chose them. After a gap the filter needs time to settle."""
    model, log = copy.deepcopy(fit), as_log(entries, scenario)
    take = getattr(model, "observe", model.update)
    errors, age, starts = np.full_like(log.x, np.nan), 0, set(log.starts)
    for t, entry in enumerate(entries):
        if entry.source == UNLEARNED or t in starts:
            age = 0
        if entry.source == UNLEARNED:
            continue
        if not age:
            model.restart()
        if age >= scenario.commissioning.settle:
            errors[t] = entry.x - model.forecast(log.u[t : t + 1], [entry.signal] if log.signals else None).mean[0]
        take(entry.x, log.u[t], entry.signal)
        age += 1
    return errors


def _gains(model: Any, scenario: Scenario) -> Array:
    """(3, p, m) the commonest regime's. With no steady gain stated, how far a step goes in `settle` ticks."""
    problem, held = scenario.problem, np.tile(model.layout.last_u, (scenario.commissioning.settle, 1))
    sizes, m = problem.u_range * scenario.commissioning.size, problem.inputs
    steps = np.eye(m, held.shape[1]) * sizes[:, None]
    rises = [model.forecast(held + step).mean[-1] - model.forecast(held - step).mean[-1] for step in steps]
    gain = np.transpose(rises) / (2 * np.where(sizes > 0, sizes, np.inf))
    width = np.zeros_like(gain)
    if hasattr(model, "summary"):
        regime = max(model.summary().regimes, key=lambda each: each.share)
        stated = np.isfinite(regime.gain + regime.gain_error)[:, :m]
        gain[stated], width[stated] = regime.gain[:, :m][stated], INTERVAL * regime.gain_error[:, :m][stated]
    return np.array([gain, gain - width, gain + width])
