"""Choose one output's paths and disturbance: try one change at a time, and keep each that raises the evidence."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, START, Component, Disturbance
from ccast.filtering.whitening import whiten
from ccast.identification.curves import scan
from ccast.identification.curves.likelihood import CurveFit, Piece, Structure, echoes, evaluate, refine, solve
from ccast.identification.curves.paths import InputPath, through_lag
from ccast.identification.curves.priors import SHORTEST_LAG
from ccast.regimes.criteria import MAX_ROUNDS, MIN_EVENTS, ROWS_PER_ESTIMATE
from ccast.rows import Array

SIZES = (1e-6, 1e-4, 1e-2, 1.0, 1e2)  # a new component is tried at these variances per tick, in the innovations'
COLOUR_TIMES = (2.0, 20.0, 200.0)  # ticks
SECOND_LAGS = (0.05, 0.3)  # shares of the first
UNREST = (0.01, 1.0, 1e3)  # variances of the distance from rest as a run begins, in the output's
MOST_CYCLES = 2  # in one disturbance

Change = Callable[[CurveFit, Piece], Iterator[list[Structure]]]
"""Yields trials, each as a few starting points."""


def search(piece: Piece, columns: list[int], thorough: bool = True) -> CurveFit:
    """With paths from any of the inputs `columns`. Unless `thorough`, each is one lag, and the disturbance a level."""
    if not columns or np.count_nonzero(piece.seen) < ROWS_PER_ESTIMATE:
        return search_disturbance(piece)
    best = None
    for paths in {scan.coarse(piece, columns).paths: 0, scan.prewhitened(piece, columns, piece.x).paths: 0}:
        best = _with_level(best, paths, piece)
    assert best is not None
    if not thorough:
        return best

    def scan_again(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
        paths = scan.prewhitened(piece, columns, fit.residual(piece)).paths
        own = {path.column: path for path in fit.structure.paths}
        for path in paths:
            if path.column not in own:
                yield [replace(fit.structure, paths=(*fit.structure.paths, path))]
            elif not _alike(path, own[path.column]):
                yield [fit.structure.with_path(fit.structure.paths.index(own[path.column]), path)]

    changes: list[Change] = [
        _unrest,
        _load,
        _cycle,
        _colour,
        _second_lag,
        scan_again,
        _zero,
        _integrator,
        _afresh,
        _simpler,
    ]
    return _climb(best, piece, changes)


def search_disturbance(piece: Piece, thorough: bool = True) -> CurveFit:
    """Of a piece that no input moves, such as a model's errors. Unless `thorough`, it is a level and white noise."""
    level = _with_level(None, (), piece)
    return _climb(level, piece, [_load, _cycle, _colour, _simpler]) if thorough else level


def _with_level(best: CurveFit | None, paths: tuple[InputPath, ...], piece: Piece) -> CurveFit:
    plain = evaluate(Structure(paths, Disturbance(1.0)), [piece])
    return _better(best, [_with(plain, Component(LEVEL, size)) for size in SIZES], piece)


def _climb(best: CurveFit, piece: Piece, changes: list[Change]) -> CurveFit:
    """Go round the changes until each has failed on the same fit."""
    failures = 0
    for change in MAX_ROUNDS * changes:
        before, tried = best, 0
        while trials := list(change(best, piece))[tried:]:
            latest = best
            for trial in trials:
                tried += 1
                best = _better(best, trial, piece)
                if best is not latest:
                    if best.structure.parameters < latest.structure.parameters:  # the next trial has moved up
                        tried -= 1
                    break
            if best is latest:
                break
        failures = failures + 1 if best is before else 0
        if failures == len(changes):
            break
    return best


def _better(best: CurveFit | None, starts: list[Structure], piece: Piece) -> CurveFit:
    """`best`, or the refinement of the likeliest start if that has more evidence."""
    to_beat = math.inf if best is None else best.score
    fit = refine(min((evaluate(start, [piece]) for start in starts), key=lambda fit: fit.cost), [piece], to_beat)
    return fit if best is None or (fit.score < to_beat - 0.5 and not _integrates_nothing(fit, piece)) else best


def _integrates_nothing(fit: CurveFit, piece: Piece) -> bool:
    """Wald's test: whether a zero cancels some integrator, as far as the log can tell. Then the plant settles."""
    paths = fit.structure.paths
    firsts = np.cumsum([0, *(1 + path.has_zero for path in paths)])
    slopes = [first for first, path in zip(firsts, paths, strict=False) if path.integrates and path.has_zero]
    if not slopes:
        return False
    design = whiten(fit.structure.system(), fit.structure.design(piece), piece.seen, piece.run_start).table
    variances = fit.scale * solve(design.T @ design, np.eye(len(fit.weights))).diagonal()
    return bool((fit.weights[slopes] ** 2 < math.log(fit.readings) * variances[slopes]).any())


def _with(fit: CurveFit, component: Component) -> Structure:
    """The component's variance is given in that of the innovations."""
    return fit.structure.with_component(component._replace(variance=component.variance * fit.innovation / fit.scale))


def _in_place_of(kind: str, structure: Structure) -> Structure:
    return replace(structure, disturbance=structure.disturbance.without(kind))


def _alike(found: InputPath, known: InputPath) -> bool:
    """Whether a path from the grid says nothing new."""
    near = abs(found.dead_time - known.dead_time) <= 1 + known.second_lag + min(known.lag, found.lag) / scan.LAG_SPACING
    return near and (known.integrates or abs(math.log((found.lag + 1) / (known.lag + 1))) < math.log(scan.LAG_SPACING))


def _may_pay(fit: CurveFit, innovations: Array, regressors: Array, known: int = 0) -> bool:
    """Rao's score test: whether the regressors after the first `known` explain as much as one parameter costs."""
    moment, gram = regressors.T @ innovations, regressors.T @ regressors
    explained = moment @ solve(gram, moment) - moment[:known] @ solve(gram[:known, :known], moment[:known])
    return bool(explained / fit.scale > math.log(max(fit.readings, 2)))


def _is_coloured(fit: CurveFit, piece: Piece) -> bool:
    """Whether the innovations can be told from their past. Else no other disturbance is worth a trial."""
    innovations = fit.innovations(piece)
    return _may_pay(fit, innovations, echoes(innovations) * piece.seen[:, None])


def _misshapen(fit: CurveFit, piece: Piece) -> Iterator[tuple[int, InputPath]]:
    """The paths for which other lags of the same input may explain more. No other shape is worth a trial."""
    design = fit.structure.design(piece)
    for k, path in enumerate(fit.structure.paths):
        time = min(path.lag, len(piece.x) / 10)
        lags = [(path.dead_time, factor * time) for factor in (0.1, 0.3, 1.5, 5)]
        lags += [
            (path.dead_time + 1, time),
            (max(path.dead_time - 1 - time / 5, 0), time / 5),
            (path.dead_time / 2, time),
        ]
        others = [through_lag(piece.z[path.column], piece.run_start, *each) for each in lags]
        table = np.column_stack([design, *others, piece.x - design @ fit.weights])
        whitened = whiten(fit.structure.system(), table, piece.seen, piece.run_start).table
        if _may_pay(fit, whitened[:, -1], whitened[:, :-1], design.shape[1]):
            yield k, path


def _unrest(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    if fit.structure.paths and not fit.structure.disturbance.variance_of(START):
        yield [_with(fit, Component(START, size / fit.innovation)) for size in UNREST]


def _load(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """In place of the level, or else as a colour that it comes back from."""
    if not _is_coloured(fit, piece):
        return
    disturbance = fit.structure.disturbance
    loads = [each for each in disturbance.components if each.kind == LOAD]
    if not loads:
        starts = [_with(fit, Component(LOAD, size * time, time)) for time in COLOUR_TIMES for size in SIZES[:4]]
        yield [_in_place_of(LEVEL, start) for start in starts]
    for _, variance, lag, _ in loads:
        colours = [Component(COLOUR, variance * time / 2, time, lag) for time in (3 * lag, 30 * lag)]
        yield [replace(fit.structure, disturbance=disturbance.without(LOAD).plus(each)) for each in colours]


def _colour(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """Beside the random walks or in their place, and then through a second lag."""
    if not _is_coloured(fit, piece):
        return
    components = fit.structure.disturbance.components
    colours = [k for k, each in enumerate(components) if each.kind == COLOUR]
    if len(colours) < 2:
        starts = [_with(fit, Component(COLOUR, size * time, time)) for time in COLOUR_TIMES for size in SIZES[2:4]]
        yield starts + [_in_place_of(LEVEL, start) for start in starts[2:] if not colours]
    for k in colours:
        if not components[k].rise:
            risen = [components[k]._replace(rise=max(share * components[k].time, 1.0)) for share in (0.01, 0.1, 0.5)]
            others = components[:k] + components[k + 1 :]
            yield [replace(fit.structure, disturbance=Disturbance(1.0, (*others, each))) for each in risen]


def _cycle(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """At the highest peak of the innovations' periodogram, if white noise would hardly have made it (Fisher's test)."""
    if sum(each.kind == CYCLE for each in fit.structure.disturbance.components) >= MOST_CYCLES:
        return
    residual, innovations = fit.residual(piece), fit.innovations(piece)
    length = 2 * len(residual)
    power = np.abs(np.fft.rfft(innovations, length)) ** 2
    power = np.convolve(power, np.hanning(7) / 3, mode="same")[2 * MIN_EVENTS :] if len(power) > 20 else power[:0]
    if len(power) and power.max() > 0.6 * math.log(length) * power.mean():
        peak = 2 * MIN_EVENTS + int(power.argmax())
        period = length / peak
        size = float(np.abs(np.fft.rfft(residual * piece.seen, length)[peak] / fit.readings)) ** 2 / fit.innovation
        starts = [_with(fit, Component(CYCLE, factor * size, period, cycles * period)) for factor, cycles in _SWINGS]
        yield starts + [_quieter(start) for start in starts]


_SWINGS = ((2.0, 100.0), (4.0, 10.0), (8.0, 2.0))  # a cycle's variance over its peak's, and the periods that it lasts


def _quieter(structure: Structure) -> Structure:
    """With the components before the last turned down, since they may have stood in for it."""
    *older, last = structure.disturbance.components
    quieter = [each._replace(variance=each.variance / 100) for each in older]
    return replace(structure, disturbance=Disturbance(1.0, (*quieter, last)))


def _second_lag(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """What passed for dead time may have been a lag."""
    for k, path in _misshapen(fit, piece):
        if not path.second_lag:
            lags = [share * min(path.lag, len(piece.x) / 10) for share in SECOND_LAGS] + [path.dead_time / 2]
            longer = [
                path._replace(second_lag=lag, dead_time=max(path.dead_time - 0.7 * lag, 0.0))
                for lag in lags
                if SHORTEST_LAG < lag < path.lag
            ]
            if longer:
                yield [fit.structure.with_path(k, each) for each in longer]


def _zero(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """An overshoot or a slow tail; and then an inverse response, which may have passed for dead time."""
    for k, path in _misshapen(fit, piece):
        if path.has_zero:
            continue
        time = min(path.lag, len(piece.x) / 10)
        tails = [path._replace(second_lag=path.second_lag or share * time) for share in SECOND_LAGS]
        tails += [path._replace(lag=factor * time, second_lag=time) for factor in (3, 10) if not path.integrates]
        inverse = [
            path._replace(dead_time=early, second_lag=path.second_lag or (path.dead_time - early) / 2)
            for early in (0.2 * path.dead_time, 0.5 * path.dead_time)
        ]
        for starts in (tails, inverse) if path.dead_time > 1 else (tails,):
            starts = [each._replace(has_zero=True, second_lag=max(each.second_lag, SHORTEST_LAG)) for each in starts]
            yield [fit.structure.with_path(k, each) for each in dict.fromkeys(starts)]


def _integrator(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """For a lag that the log may not have seen the end of, and the reverse."""
    for k, path in enumerate(fit.structure.paths):
        if path.integrates:
            yield [fit.structure.with_path(k, path._replace(lag=share * len(piece.x))) for share in (0.1, 1.0)]
        elif path.lag > len(piece.x) / 100:
            yield [fit.structure.with_path(k, path._replace(lag=math.inf))]


def _afresh(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    """Paths that settle, far from rest and with no disturbance: a rich one may have grown around a poor start."""
    structure = fit.structure
    if structure.paths and (structure.integrates or len(structure.disturbance.components) > 2):
        paths = tuple(path._replace(lag=min(path.lag, len(piece.x))) for path in structure.paths)
        unrest = Component(START, UNREST[-1] / fit.scale)
        yield [Structure(paths, Disturbance(1.0, (unrest, Component(LEVEL, size)))) for size in SIZES[:3]]


def _simpler(fit: CurveFit, piece: Piece) -> Iterator[list[Structure]]:
    structure, components = fit.structure, fit.structure.disturbance.components
    simpler = [
        replace(structure, disturbance=Disturbance(1.0, components[:k] + components[k + 1 :]))
        for k in range(len(components))
    ]
    for k, path in enumerate(structure.paths):
        if path.has_zero:
            simpler.append(structure.with_path(k, path._replace(has_zero=False)))
        elif path.second_lag:
            simpler.append(
                structure.with_path(k, path._replace(second_lag=0.0, dead_time=path.dead_time + path.lags[1]))
            )
        if evaluate(structure.with_path(k, None), [piece]).cost < fit.cost + fit.readings / 4:
            simpler.append(structure.with_path(k, None))
    for each in simpler:
        yield [each]
