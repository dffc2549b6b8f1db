"""Fit the curves, leave out what they show to be no work of the plant's, and fit them again."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ccast.identification.cleaning.sensors import stopped_sensors
from ccast.identification.cleaning.shutdowns import idle_spells, one_plant
from ccast.identification.cleaning.stretches import PINNED, LeftOut, covered, kept_rows, without
from ccast.identification.cleaning.valves import stuck_valves, wind_ups
from ccast.identification.curves.fitting import Curves
from ccast.rows import Array, Codes
from ccast.stages import announce


class Cleaned(NamedTuple):
    curves: Curves  # of the rows that are left
    left_out: tuple[LeftOut, ...]  # in the order of the log


def cleaned(log: Array, outputs: int, inputs: int, fit: Callable[[Array], Curves]) -> Cleaned:
    sensors = stopped_sensors(log[:, :outputs])
    curves = fit(without(log, sensors))
    if brief := [each for each in sensors if _only_touches(each, curves)]:
        sensors = [each for each in sensors if each not in brief]
        curves = fit(without(log, sensors))
    if found := idle_spells(curves.rows, outputs, inputs):
        rest = fit(without(curves.rows, found))
        found, curves = ([], curves) if one_plant(found, curves, rest) else (found, rest)
    places = kept_rows(found, len(log))
    stuck, curves = _less_stuck_valves(curves, inputs, fit)
    found += [_in_the_log(each, places) for each in stuck]
    gone = covered(found, len(log))
    found += [each for each in sensors if not gone[each.start : each.end].all()]
    return Cleaned(curves, tuple(sorted(found, key=lambda each: each.start)))


def _only_touches(stretch: LeftOut, curves: Curves) -> bool:
    """Whether a reading is pinned for less than its output's lag, in which that cannot have gone far beyond."""
    shape = curves.fits[stretch.channel].structure.shape
    return stretch.reason == PINNED and shape is not None and stretch.end - stretch.start < shape.lag < math.inf


def _less_stuck_valves(curves: Curves, inputs: int, fit: Callable[[Array], Curves]) -> tuple[list[LeftOut], Curves]:
    """A stretch goes only if curves that were fitted without it find it too."""
    rows = curves.rows

    def found_by(judge: Curves) -> list[LeftOut]:
        announce("Looking for stuck valves")
        samples = curves.samples.rescaled(judge.samples.centre, judge.samples.scale)
        return stuck_valves(rows, samples, inputs, judge.fits)

    def less(stretches: list[LeftOut]) -> Curves:
        return fit(without(rows, stretches)) if 0 < covered(stretches, len(rows)).mean() < 0.5 else curves

    suspects = found_by(less(wind_ups(rows, inputs, curves.fits)))
    if (rest := less(suspects)) is curves:
        return [], curves
    again = covered(found_by(rest), len(rows))
    stuck = [each for each in suspects if again[each.start : each.end].any()]
    return stuck, rest if stuck == suspects else less(stuck)


def _in_the_log(stretch: LeftOut, places: Codes) -> LeftOut:
    return replace(stretch, start=int(places[stretch.start]), end=int(places[stretch.end - 1]) + 1)
