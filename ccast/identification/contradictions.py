"""Which of the things that are `Known` the log contradicts: a test of the likelihood ratio for each."""

from dataclasses import dataclass, replace

import numpy as np

from ccast.identification.curves.fitting import Curves, fit_output, pieces_of
from ccast.identification.curves.likelihood import CurveFit, evaluate, refine
from ccast.identification.curves.reading import SETTLED_LAGS, read_step
from ccast.identification.samples import Samples
from ccast.known import Known
from ccast.regimes.criteria import MIN_LOG_ODDS
from ccast.regimes.window import excerpt

TOLERANCE = 0.1  # of a figure, by which it may lie outside its statement; a time gets half a tick more


@dataclass(frozen=True)
class Contradiction:
    """A pair whose statement the log speaks against, and what the log alone gives it. Times are in `dt`'s unit."""

    output: int
    input: int
    gain: float  # per unit of time, if the time constant is infinite
    time_constant: float
    dead_time: float

    def describe(self, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> str:
        found = f"gain {self.gain:.3g}, time constant {self.time_constant:.3g} and dead time {self.dead_time:.3g}"
        if np.isinf(self.time_constant):
            found = f"a ramp of gain {self.gain:.3g} after a dead time of {self.dead_time:.3g}"
        return (
            f"The log contradicts what is known of {inputs[self.input]} -> {outputs[self.output]}: alone it shows"
            f" {found if self.gain else 'no effect'}. The model keeps to the statement; check it, and the columns."
        )


def contradictions(curves: Curves, dt: float) -> tuple[Contradiction, ...]:
    samples, p = curves.samples, len(curves.fits)
    relevant = samples.relevant.copy()
    for each in samples.known:
        relevant[each.output, p + each.input] = True
    ignorant = replace(samples, relevant=relevant, known=())
    found = []
    for i in sorted({each.output for each in samples.known}):
        free = fit_output(ignorant, i, excerpt(curves.rows, p))
        if curves.fits[i].score - free.score > MIN_LOG_ODDS:
            for each in (each for each in samples.known if each.output == i):
                pieces = pieces_of(replace(samples, known=(each,)), i)
                log_odds = refine(evaluate(free.structure, pieces), pieces).score - free.score
                shown = _shown(free, samples, i, each.input)
                if log_odds > MIN_LOG_ODDS and not _agrees(shown, each):
                    found.append(_in_unit(shown, dt))
    return tuple(found)


def _shown(fit: CurveFit, samples: Samples, i: int, j: int) -> Contradiction:
    """In ticks."""
    unit = float(samples.scale[i] / samples.scale[samples.x.shape[1] + j])
    for path, weights in zip(fit.structure.paths, fit.path_weights(), strict=True):
        if path.column == j and path.integrates:
            return Contradiction(i, j, unit * weights[0], np.inf, path.dead_time)
        if path.column == j:
            step = np.r_[0.0, np.ones(int(2 * path.dead_time + SETTLED_LAGS * path.lag) + 2)]
            gain, lag, dead_time = read_step(path.responses(step, np.zeros(len(step), np.int64)) @ weights)
            return Contradiction(i, j, unit * gain, float(np.nan_to_num(lag)), float(np.nan_to_num(dead_time)))
    return Contradiction(i, j, 0.0, 0.0, 0.0)


def _agrees(shown: Contradiction, known: Known) -> bool:
    """A long and quiet log tells a value from one that no engineer would."""
    ramps = bool(np.isinf(shown.time_constant))
    if (known.settles and ramps) or (known.integrating and not ramps):
        return False
    figures = [(shown.gain, known.gain_range(ramps), 0.0), (shown.dead_time, known.dead_time, 0.5)]
    figures += [] if ramps else [(shown.time_constant, known.time_constant, 0.5)]
    return all(
        abs(value - np.clip(value, *ends)) <= TOLERANCE * abs(value) + ticks for value, ends, ticks in figures if ends
    )


def _in_unit(shown: Contradiction, dt: float) -> Contradiction:
    gain = shown.gain / dt if np.isinf(shown.time_constant) else shown.gain
    return replace(shown, gain=gain, time_constant=dt * shown.time_constant, dead_time=dt * shown.dead_time)
