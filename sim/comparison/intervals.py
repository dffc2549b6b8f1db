"""Means and ratios over seeds, with their 95% intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccast.rows import MAX_MAGNITUDE


@dataclass(frozen=True)
class Interval:
    """A mean over seeds with its 95% interval, by Student's t. With one seed the ends are NaN."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        with np.errstate(over="ignore", invalid="ignore"):
            n, mean = len(values), float(np.mean(values)) if len(values) else math.nan
            half = float(_student(n) * np.std(values, ddof=1) / math.sqrt(n)) if n > 1 else math.nan
        return cls(mean, mean - half, mean + half)

    @classmethod
    def of_another(cls, values: Sequence[float]) -> "Interval":
        """The mean, and the interval that holds 95% of further values. More seeds do not shrink it to nothing."""
        own = cls.of(values)
        half = (own.high - own.mean) * math.sqrt(len(values) + 1)
        return cls(own.mean, own.mean - half, own.mean + half)

    @classmethod
    def relative_of_another(cls, values: Sequence[float], bases: Sequence[float]) -> "Interval":
        """`of_another` for the logs of values / bases, as ratios less 1. All is NaN unless every amount is positive."""
        pairs = np.array([values, bases], float)
        if not np.all((pairs > 0) & (pairs <= MAX_MAGNITUDE)):
            return cls(math.nan, math.nan, math.nan)
        logs = cls.of_another(np.log(pairs[0] / pairs[1]).tolist())
        with np.errstate(over="ignore"):
            return cls(*np.expm1([logs.mean, logs.low, logs.high]).tolist())

    @classmethod
    def relative(cls, values: Sequence[float], bases: Sequence[float]) -> "Interval":
        """mean(values) / mean(bases) − 1 for paired amounts that cannot be negative, with Fieller's interval.

        It holds each ratio r for which Student's interval of values − r · bases holds zero, so it counts the bases'
        own scatter. Its ends are NaN if that scatter leaves the ratio unbounded, and all is NaN if there is no ratio.
        """
        pairs = np.array([values, bases], float)
        if not (np.all((pairs >= 0) & (pairs <= MAX_MAGNITUDE)) and pairs[1].any()):
            return cls(math.nan, math.nan, math.nan)
        pairs /= pairs[1].mean()
        n, ratio = len(values), float(pairs[0].mean() / pairs[1].mean())  # exactly 1 for equal values
        if n < 2:
            return cls(ratio - 1, math.nan, math.nan)
        (scatter, shared), (_, base_scatter) = _student(n) ** 2 / n * np.cov(pairs[0] - ratio * pairs[1], pairs[1])
        if base_scatter >= 1:
            return cls(ratio - 1, math.nan, math.nan)
        # The ends lie at the distances d from the ratio where d² = scatter − 2·shared·d + base_scatter·d².
        root = math.sqrt(shared**2 + (1 - base_scatter) * scatter)
        low, high = (ratio + float((side - shared) / (1 - base_scatter)) for side in (-root, root))
        return cls(ratio - 1, max(low, 0.0) - 1, high - 1)


def _student(n: int) -> float:
    """The half-width of a 95% interval from n values, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(n - 1, 0.975))


def in_words(figure: Interval, form: str) -> str:
    interval = f"95% interval {figure.low:{form}} to {figure.high:{form}}"
    return f"{figure.mean:{form}} ({'too few seeds to bound that share' if math.isnan(figure.low) else interval})"
