"""The summary of a model with equations."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ccast.equations.checking import name_of
from ccast.equations.engine import EquationEngine
from ccast.equations.local import Point
from ccast.equations.noise import visible_variances
from ccast.equations.regime import Field
from ccast.filtering.disturbance import Shape
from ccast.identification.neural.identify import DRAWS
from ccast.inspection.network_gains import QUANTILES
from ccast.inspection.parameters import EquationsSummary, Parameter
from ccast.inspection.summary import (
    FEWEST_TICKS,
    SETTLED_LAGS,
    DisturbancePart,
    DisturbanceSummary,
    Names,
    RegimeSummary,
    Summary,
    Transition,
    describe_disturbance,
    read_step,
)
from ccast.regimes.assembly import Upsets
from ccast.regimes.ode import DRAW_SHARE
from ccast.regimes.window import REGIME, START
from ccast.rows import Array

VAGUE_SHARE = (
    0.01  # of its prior variance: a combination that keeps more is known to no better than a fifth of its size
)
MEMBER_SHARE = 0.05  # of such combinations, that ties a parameter to them


def summarise(engine: EquationEngine, names: Names, dt: float, z: Array) -> Summary:
    """Gains and times are those in the steady state of z, which is the inputs and then the numeric signal."""
    rows = engine.window.rows
    regime = rows[:, REGIME].astype(np.int64)
    regimes = [_regime(engine, r, names, dt, z) for r in range(engine.regimes)]
    changes = np.column_stack([regime[:-1], regime[1:]])[(regime[:-1] != regime[1:]) & (rows[1:, START] == 0)]
    pairs, counts = np.unique(changes, axis=0, return_counts=True)
    transitions = [
        Transition(source, target, count, " or ".join(regimes[target].when))
        for (source, target), count in zip(pairs.tolist(), counts.tolist(), strict=True)
    ]
    disturbances, equations = tuple(_disturbances(engine, dt, z)), _equations(engine, names, dt)
    return Summary(names.outputs, names.inputs, tuple(regimes), tuple(transitions), disturbances, equations)


def _regime(engine: EquationEngine, regime: int, names: Names, dt: float, z: Array) -> RegimeSummary:
    fitted, (p, m), rows = engine.filter.fitted, (len(names.outputs), len(names.inputs)), engine.window.rows
    point = Point.steady(fitted, regime, z)
    units = fitted.scale[:, None] / fitted.plant.scale[fitted.plant.states :][:m]
    kept = np.abs(np.linalg.eigvals(point.slopes().transition[:, : fitted.plant.states]))
    lags = 1 / (1 - kept[kept < 1 - 0.1 / len(rows)])
    curves = point.steps(int(max(FEWEST_TICKS, SETTLED_LAGS * lags.max(initial=0)))) / units
    gain, lag, dead = np.zeros((3, p, m))
    for i, j in np.ndindex(p, m):
        gain[i, j], lag[i, j], dead[i, j] = read_step(curves[:, i, j])
    drawn = [each.at_rest().gains() for each in point.drawn(engine.posterior.root, DRAWS)]
    moved = [
        np.where(np.arange(len(z)) == j, value, z) for j in range(m) for value in np.quantile(rows[:, p + j], QUANTILES)
    ]
    gains = [Point.steady(fitted, regime, each).gains() for each in (z, *moved)]
    labels = [label for code, label in enumerate(names.labels) if engine.regime_of[code] == regime]
    return RegimeSummary(
        share=float(np.mean(rows[:, REGIME] == regime)),
        when=tuple(f"sig is {label!r}" for label in labels if engine.regimes > 1),
        gain=gain * units,
        gain_error=np.sqrt(np.mean((drawn - gains[0]) ** 2, axis=0)) / DRAW_SHARE,
        time_constant=dt * lag,
        dead_time=dt * (dead + fitted.plant.delay[:m]),
        noise=engine.local_model(regime, z, 0).noise,
        at=z[:m],
        gain_range=np.array([np.min(gains, axis=0), np.max(gains, axis=0)]),
    )


def _disturbances(engine: EquationEngine, dt: float, z: Array) -> Iterator[DisturbanceSummary]:
    """A shaken state or a load is sized by its early effect on each output."""
    fitted, n = engine.filter.fitted, engine.filter.fitted.plant.states
    slopes = Point.steady(fitted, engine.usual_regime, z).slopes()
    transition = np.vstack([slopes.transition, np.eye(len(z), n + len(z), k=n)])
    for i, own in enumerate(fitted.noise.disturbances):
        described = describe_disturbance(Upsets(own, Shape(0.0), 1.0), fitted.scale[i], dt)
        visible = visible_variances(transition, slopes.observation[[i]], np.ones(1))
        variances = np.divide(fitted.noise.shakes, visible, out=0 * visible, where=visible > 0)
        sizes = {"noise in the states": variances[:n].sum(), "drift at the input": variances[n:].sum()}
        parts = [DisturbancePart(kind, (size / dt) ** 0.5, 0.0, 0.0) for kind, size in sizes.items() if size]
        yield DisturbanceSummary(described.noise, (*described.parts, *parts))


def _equations(engine: EquationEngine, names: Names, dt: float) -> EquationsSummary:
    field, plant, posterior = engine.field, engine.filter.fitted.plant, engine.posterior

    def reported(theta: Array) -> dict[str, float]:
        with torch.no_grad():
            return field.under(torch.tensor(theta), lambda: dict(_entries(field)))

    values = [reported(theta) for theta in plant.theta]
    labels, errors = list(values[0]), []
    depends = np.zeros((len(labels), len(plant.unit)), bool)
    for theta, own, root in zip(plant.theta, values, posterior.root, strict=True):
        slopes = np.zeros(depends.shape)
        for j, step in enumerate(1e-6 * plant.unit[: field.constants]):
            moved = reported(theta + step * (np.arange(len(theta)) == j))
            slopes[:, j] = [(moved[name] - own[name]) / step for name in labels]
        errors.append(np.linalg.norm(slopes @ root, axis=1).tolist())
        depends |= slopes != 0
    parameters = [
        Parameter(name, tuple(own[name] for own in values), tuple(own[k] for own in errors))
        for k, name in enumerate(labels)
    ]
    groups = [tuple(np.array(labels)[depends[:, each].any(axis=1)].tolist()) for each in _confounded(engine)]
    remainder = "none" if field.remainder is None else "neural" if field.remainder.units else "linear"
    channels = zip([*names.inputs, *names.levels], plant.delay.tolist(), strict=True)
    dead_times = {name: dt * delay for name, delay in channels if delay}
    return EquationsSummary(
        name_of(field.equations), tuple(parameters), tuple(groups), remainder, posterior.explained, dead_times
    )


def _entries(field: Field) -> Iterator[tuple[str, float]]:
    """Each trained number by name, as the equations see it."""
    tensors: dict[str, Tensor] = {}
    for name in field.shapes:
        owner, _, own = name.removeprefix("equations").rpartition(".")
        if name.startswith("equations."):
            if ".parametrizations." in owner:
                owner, _, own = owner.partition(".parametrizations.")
                own = own.partition(".")[0]
            tensors[f"{owner}.{own}"[1:]] = getattr(field.equations.get_submodule(owner[1:]), own)
    for name, tensor in tensors.items():
        for index in np.ndindex(tensor.shape):
            yield name + (str(list(index)) if tensor.numel() > 1 else ""), float(tensor[index])


def _confounded(engine: EquationEngine) -> Iterator[list[int]]:
    """Groups of the equations' entries of θ, among which some combination stays vague in the usual regime."""
    count, first = engine.field.constants, engine.usual_regime * engine.posterior.root.shape[1]
    own = slice(first, first + count)
    shares, directions = np.linalg.eigh(engine.posterior.share_of_prior[own, own])
    vague = directions[:, shares > VAGUE_SHARE]
    tied = np.abs(vague @ vague.T) > MEMBER_SHARE
    groups, group = connected_components(tied)
    for k in range(groups):
        if tied[group == k].any():
            yield np.flatnonzero(group == k).tolist()
