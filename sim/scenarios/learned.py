"""The scenario that `ccast compare MODEL` runs: the log's own operation, on the plants that the log allows."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ccast import storage
from ccast.files import PathLike
from ccast.rows import Array
from mpc.problem import Problem
from sim.learned.operation import Operation
from sim.learned.plants import GAIN_FACTOR, LearnedPlants
from sim.logs.fitting import Origin, load_fitted
from sim.scenarios.scenario import Commissioning, Phase, Scenario
from sim.tuning.trial import SETTLINGS_PER_RUN

LEVELS = (-0.25, -0.1, 0.05, 0.15, 0.25)  # of each input's usual range; these give the setpoint steps
SETTLE_TICKS = (50, 300)  # about four response times, within these
FEWEST_RESPONSES = 2  # a slow plant needs more ticks than those, to be steered at all
HOLD_TICKS = 1500  # the longest run at one setpoint, unless the plant is too slow for that


def learned_scenario(path: PathLike, *, equations: Any = None) -> Scenario:
    """The operation in the log of a model from `ccast fit`, with no preview, on plants drawn from its posterior.

    The disturbance is what the model leaves unexplained in that log. Inputs are limited to their logged range, and
    errors are scaled by each output's logged standard deviation. A model that was fitted with `equations` needs them.
    """
    model, origin = load_fitted(path, equations)
    _refuse_unusable(path, origin)
    m = len(origin.inputs) - origin.disturbances
    limits = origin.u_min[:m], origin.u_max[:m]
    problem = Problem(origin.dt or 1.0, *limits, origin.x_std, disturbances=origin.disturbances)
    settle = max(int(np.clip(4 * origin.response, *SETTLE_TICKS)), FEWEST_RESPONSES * origin.response)
    plants = LearnedPlants(model, origin, Operation.stored(storage.read(path, "model"), model), problem, settle)
    return Scenario(
        name=Path(path).stem,
        plant=plants,
        problem=problem,
        phases=_logged_phases(plants, settle),
        outputs=origin.outputs,
        inputs=origin.inputs[:m],
        rest=origin.u_centre[:m],
        noise=plants.record.noise,
        gap_min=plants.record.gaps,
        gap_max=plants.record.gaps,
        preview=False,
        commissioning=Commissioning(ticks=settle, settle=settle, run_in=settle),  # no test steps
        model=model,
        note=_caveat(plants),
    )


def _refuse_unusable(path: PathLike, origin: Origin) -> None:
    m = len(origin.inputs) - origin.disturbances
    if not m:
        raise ValueError(f"{path} was fitted without inputs, so there is nothing to control; fit it with --input")
    spans = zip(origin.inputs[:m] + origin.outputs, [*(origin.u_max - origin.u_min)[:m], *origin.x_std], strict=True)
    for name, span in spans:
        if not span > 0:
            raise ValueError(f"{name!r} never changes in {origin.name}; fit the model without it, or log steps of it")


def _logged_phases(plants: LearnedPlants, settle: int) -> list[Phase]:
    """The log's setpoints, signal and measured disturbances. With no setpoints, the operating point is held.

    If all of them stand still, a run takes half the log. Such halves scatter about the whole as much as the whole does
    about the long run, so the seeds show what a log of that length leaves open.
    """
    origin, operation, m = plants.origin, plants.operation, plants.steps.shape[2]
    ticks = max(min(len(plants.record.values) // 2, HOLD_TICKS), SETTLINGS_PER_RUN * settle)
    if operation is None:
        share = -(-ticks // len(origin.signals))
        return [
            Phase(share, plants.point.tolist(), sig, measured=origin.u_centre[m:].tolist()) for sig in origin.signals
        ]
    setpoints = np.tile(plants.point, (len(operation), 1))
    if operation.setpoint is not None:
        setpoints = np.where(np.isnan(operation.setpoint), setpoints, operation.setpoint)
    rows = zip(setpoints.tolist(), operation.sig or [None] * len(operation), operation.u[:, m:].tolist(), strict=True)
    stretches = [(sum(1 for _ in group), row) for row, group in groupby(rows)]
    return [
        Phase(length if len(stretches) > 1 else ticks, setpoint, sig, measured=measured)
        for length, (setpoint, sig, measured) in stretches
    ]


def setpoint_steps(plants: LearnedPlants, ticks: int) -> list[Phase]:
    """Phases of so many ticks. Each setpoint is where moderate inputs take the model in one, so it can be reached."""
    origin, m = plants.origin, plants.steps.shape[2]
    rng, sig = np.random.default_rng(0), origin.signals[0]
    moves = origin.u_usual[:m] * np.transpose([[0, *rng.permutation(LEVELS)] for _ in range(m)])
    setpoints = _squeezed(plants.point + moves @ plants.steps[-1].T, origin.x_low, origin.x_high)
    return [Phase(ticks, setpoint, sig, measured=origin.u_centre[m:].tolist()) for setpoint in setpoints.tolist()]


def _squeezed(values: Array, low: Array, high: Array) -> Array:
    """Shift and shrink each column of (N, p) as little as brings it between `low` and `high`."""
    values = np.nan_to_num(values).clip(low - 100 * (high - low), high + 100 * (high - low))
    least, width = values.min(axis=0), np.ptp(values, axis=0)
    kept = np.minimum(width, high - low)
    return least.clip(low, high - kept) + (values - least) * kept / np.where(width > 0, width, 1)


def _caveat(plants: LearnedPlants) -> str:
    origin, delay = plants.origin, plants.most_delay
    drawn = "Each seed draws its plant from that model's posterior."
    if not len(plants.drawn_steps):
        drawn = (
            f"That model has no posterior, so each seed has other gains ({1 / GAIN_FACTOR:g} to {GAIN_FACTOR:g} times) "
            f"and up to {delay} more tick{'s' * (delay > 1)} of dead time."
        )
    disturbed = "The disturbance is what the model leaves unexplained in the log."
    if not plants.replays:
        disturbed = "The log's disturbances could not be replayed, so a drift stands in for them."
    estimate = (
        f"This is an estimate, not a measurement. The plant is a model learned from {origin.name} ({origin.ticks:,} "
        f"ticks). {drawn} {disturbed} Whatever the log did not show is missing from both the plant and MPC's model, "
        "which favours MPC."
    )
    order = "were moved one row later" if origin.shifted else "are taken to act before that row's outputs are read"
    untimed = [] if origin.dt else ["The log has no times, so a tick is counted as 1 s."]
    doubted = ["Treat it with more doubt than usual.", *origin.doubts] if origin.doubts else []
    return " ".join([estimate, f"The log's inputs {order}.", *untimed, *doubted])
