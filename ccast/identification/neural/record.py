"""The window as neural identification sees it: scaled, with the inputs after their dead times."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccast.identification.neural.shooting import ShootingPieces
from ccast.identification.regimes.finding import MAX_JOINT_REGIMES
from ccast.identification.samples import Samples
from ccast.identification.selection import one_fold
from ccast.regimes import dynamics
from ccast.regimes.criteria import MIN_REGIME_ROWS, TIMING_ERROR
from ccast.regimes.dynamics import step_response
from ccast.regimes.switcher import Switcher, split_cell
from ccast.regimes.tables import Lags, Readouts
from ccast.rows import MAX_LABELS, Array, Codes, Mask

MIN_RESPONSE_SHARE = 0.15  # of its peak, below which a response has not begun, or needs no delayed input of its own
APPARENT_DELAY = 8  # ticks; a dead time up to this may be none
RESPONSE_TICKS = 32  # beyond the longest dead time


@dataclass(frozen=True, eq=False)
class TrainingSet:
    samples: Samples
    channel: Codes  # (k,) each delayed input's column of `samples.z`
    delay: Codes  # (k,)
    regime_of: Codes  # (MAX_LABELS,)

    @classmethod
    def of(cls, samples: Samples, lags: Lags, readouts: Readouts, most_regimes: int) -> "TrainingSet":
        """With the dead times that the linear regimes show, and a regime for each common label."""
        return cls(
            samples,
            *_delayed_inputs(samples, lags, readouts),
            regimes_by_label(samples, min(most_regimes, MAX_JOINT_REGIMES)),
        )

    def delay_choices(self, delayed_input: int) -> list[int]:
        """Its dead time and those just short of it, the least first, since a further lag looks like dead time."""
        shown = int(self.delay[delayed_input])
        least = shown - TIMING_ERROR if shown > APPARENT_DELAY else 0
        return sorted({least, *range(max(shown - TIMING_ERROR + 1, 0), shown + 1)})

    def with_delay(self, delayed_input: int, delay: int) -> "TrainingSet":
        return replace(self, delay=np.where(np.arange(len(self.delay)) == delayed_input, delay, self.delay))

    @cached_property
    def v(self) -> Array:
        """(T, k) the delayed inputs."""
        return np.ascontiguousarray(self.samples.delayed(self.samples.x.shape[1] + self.channel, self.delay))

    @property
    def x(self) -> Array:
        return self.samples.x

    @cached_property
    def rows(self) -> Array:
        return self.samples.rows(self.regime)

    def switcher(self) -> Switcher:
        """It leads each label to its regime. Labels that share one are seen as the first of them."""
        switcher = Switcher.single()._replace(member=np.eye(1, self.regimes, dtype=bool))
        labels = np.flatnonzero(self.regime_of >= 0)
        first = {regime: label for label, regime in zip(labels[::-1], self.regime_of[labels[::-1]], strict=True)}
        switcher.alias[labels] = [first[regime] for regime in self.regime_of[labels]]
        for regime in sorted(first) if len(first) > 1 else ():
            switcher = split_cell(switcher, len(switcher.test) - 1, first[regime], regime)
        switcher.member[-1] &= len(first) <= 1  # no label that has been met comes to the last cell
        return switcher

    @cached_property
    def ticks_into_run(self) -> Codes:
        return np.arange(len(self.samples.x)) - self.samples.run_start

    @cached_property
    def regime(self) -> Codes:
        return np.where(self.samples.label >= 0, self.regime_of[self.samples.label], 0)

    @property
    def regimes(self) -> int:
        return max(int(self.regime_of.max()) + 1, 1)

    @cached_property
    def weight(self) -> Array:
        """(T, p) zero where a reading is missing, or follows inputs from before its run."""
        samples = self.samples
        known = self.ticks_into_run >= self.delay.max(initial=0)
        return (samples.measured & known[:, None]).astype(float)

    @cached_property
    def held_back(self) -> Mask:
        return one_fold(len(self.samples.x))

    @cached_property
    def training_weight(self) -> Array:
        return self.weight * ~self.held_back[:, None]

    def pieces(self, length: int) -> ShootingPieces:
        begins = self.ticks_into_run % length == 0
        return ShootingPieces(np.ascontiguousarray(self.samples.x), self.v, self.regime, begins)


def regimes_by_label(samples: Samples, most: int) -> Codes:
    counts = np.bincount(samples.label[samples.label >= 0], minlength=MAX_LABELS)
    common = np.argsort(-counts, kind="stable")[:most]
    own = np.sort(common[counts[common] >= MIN_REGIME_ROWS])
    regime_of = np.where(counts > 0, np.searchsorted(own, common[0]), -1)
    regime_of[own] = np.arange(len(own))
    return regime_of


def _delayed_inputs(samples: Samples, lags: Lags, readouts: Readouts) -> tuple[Codes, Codes]:
    """A delayed input for each input that moves, and another for each clearly different dead time that it has."""
    p, inputs = samples.x.shape[1], samples.z.shape[1]
    ticks = int(lags.delay[lags.channel >= p].max(initial=0)) + RESPONSE_TICKS
    usual = readouts.weights[readouts.rows.argmax(), :, :-1]
    steps = step_response(*dynamics.jacobian(lags, usual, inputs), ticks) / lags.scale[:p, None]
    peak = np.abs(steps).max(axis=0)
    impulse = np.abs(np.diff(steps, axis=0))
    dead = np.argmax(impulse >= MIN_RESPONSE_SHARE * impulse.max(axis=0), axis=0)
    delayed_inputs = []
    for j in np.flatnonzero(samples.z.any(axis=0)):
        delays = np.sort(dead[peak[:, j] >= MIN_RESPONSE_SHARE * peak[:, j].max(), j])
        delayed_inputs += [(j, delay) for delay in delays[np.diff(delays, prepend=-TIMING_ERROR - 1) > TIMING_ERROR]]
    channel, delay = np.array(delayed_inputs, np.int64).reshape(-1, 2).T
    return channel.copy(), delay.copy()
