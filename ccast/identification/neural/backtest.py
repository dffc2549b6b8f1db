"""Run the filter over a record, to tune its noise and to score forecasts that see no later reading."""

import numpy as np

from ccast.identification.neural.record import Record
from ccast.neural.replay import Filtered, replay
from ccast.neural.tables import BAND_TICKS, Belief, NeuralTables, Noise, Ode, parts
from ccast.rows import Array, Codes

SPACING = (4, 4, 4, 8, 16, 32)  # rows between the forecasts that reach each of BAND_TICKS
WARM_UP = 8  # rows of a run before the first
FEWEST_FORECASTS = 8  # at one distance, for it to count
WORST_ERROR = 10.0  # in output scales; a forecast that diverges counts as this
RESOLUTION = 1e-6  # squared errors below this, in output variances, are all alike
LEAST_NOISE = 1e-9
TUNING_ROWS = 2500  # the latest
STATE_NOISES = (1e-6, 1e-4, 1e-2, 1.0)  # in each state's squared speed
ADAPTATION_NOISES = (1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
HOPELESS = 40.0  # log-likelihood; after losing so much, no larger noise is tried on the adaptation
STATE_FACTORS = (0.01, 0.1, 0.3, 1, 3, 10, 100)
ROUNDS = 2
EVIDENCE = 4.0  # log-likelihood that more process noise must earn


def run(
    tables: NeuralTables, record: Record, reach: Codes | None = None, spread: bool = False, first: int = 0
) -> Filtered:
    """Filter the rows from `first` on, forecasting `reach` (T,) ticks from before each. It moves the belief on."""
    start = record.ticks_into_run[first:] <= record.delay.max()
    start[0] = True
    reach = np.zeros(len(start), np.int64) if reach is None else reach[first:]
    return replay(tables, record.x[first:], record.v[first:], record.regime[first:], start, reach, spread)


class Validation:
    """Scores forecasts of the held-back rows, made BAND_TICKS before."""

    def __init__(self, record: Record) -> None:
        self._record = record
        samples = record.samples
        ticks = np.arange(len(samples.x))
        warm = record.ticks_into_run >= record.delay.max() + WARM_UP
        self.scored = np.zeros((len(BAND_TICKS), *samples.x.shape), bool)
        self.reach = np.zeros(len(ticks), np.int64)
        for k, h in enumerate(BAND_TICKS):
            made = np.maximum(ticks - h + 1, 0)
            rows = record.held_back & warm[made] & (made % SPACING[k] == 0) & (made > samples.run_start)
            self.scored[k] = rows[:, None] & (record.weight > 0)
            self.reach[made[rows]] = h
        self._counts = self.scored.sum(axis=1)

    def log_errors(self, mean: Array) -> Array:
        """(len(BAND_TICKS), p) the log mean squared error of scaled forecasts; NaN where there are too few."""
        errors = np.nan_to_num(mean - self._record.samples.x, nan=WORST_ERROR).clip(-WORST_ERROR, WORST_ERROR)
        squares = (self.scored * errors**2).sum(axis=1) / np.maximum(self._counts, 1)
        return np.where(self._counts >= FEWEST_FORECASTS, np.log(squares + RESOLUTION), np.nan)


def tuned(ode: Ode, speed: Array, measurement: Array, record: Record, thorough: bool) -> NeuralTables:
    """Tables that stand before the first row, with the noise that makes the innovations likeliest.

    It starts from the variances `measurement` (p,). Unless `thorough`, only the state gets process noise.
    """
    at = parts(ode)
    first = max(len(record.x) - TUNING_ROWS, 0)
    warm = record.ticks_into_run[first:] >= record.delay.max() + WARM_UP
    warm[:WARM_UP] = False
    usable = (record.weight[first:] > 0) & warm[:, None]

    def assess(noise: Noise) -> tuple[float, Noise]:
        """The negative log-likelihood, and the noise scaled so that the innovations have unit variance."""
        filtered = run(NeuralTables(ode, noise, Belief.empty(ode)), record, first=first)
        counted = usable & np.isfinite(filtered.innovations)
        count = np.maximum(counted.sum(axis=0), 1)
        size = np.where(counted, filtered.innovations**2, 0).sum(axis=0) / count + 1e-12
        cost = 0.5 * (count @ np.log(size) + np.log(np.where(counted, filtered.variances, 1)).sum())
        common = np.exp(np.log(size).mean())
        scaled = Noise(np.maximum(noise.measurement * size, LEAST_NOISE), noise.process * common, noise.band_factor)
        return (float(cost) if counted.sum() == usable.sum() else np.inf), scaled

    def best_of(noise: Noise, part: slice, values: list[Array]) -> Noise:
        """Each further value is larger, and must earn its place."""
        least, best = np.inf, noise
        for value in values:
            process = noise.process.copy()
            process[part] = value
            cost, scaled = assess(noise._replace(process=process))
            if cost < least - EVIDENCE:
                least, best = cost, scaled
            elif part != state and cost > least + HOPELESS:
                break
        return best

    noise = Noise(measurement + LEAST_NOISE, np.zeros(at.size), np.ones((len(BAND_TICKS), len(measurement))))
    state = slice(at.load)
    noise = best_of(noise, state, [level * speed**2 for level in STATE_NOISES])
    for _ in range(ROUNDS if thorough else 0):
        for part in (slice(at.load, at.gain), slice(at.offset, None)):
            noise = best_of(noise, part, [np.array(level) for level in ADAPTATION_NOISES])
        noise = best_of(noise, state, [factor * noise.process[state] for factor in STATE_FACTORS])
    return NeuralTables(ode, noise, Belief.empty(ode))
