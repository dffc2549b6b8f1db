"""Cumulative-sum tests (Page, 1954). Each sum is g ← max(g + evidence − allowance, 0), and fires past a threshold."""

import math
from typing import Any

from ccast.compiled.compiling import part

CAP = 16.0  # no row counts for more than this squared error, in noise variances
SIGN_ALLOWANCE = 0.5  # standard deviations
DELAY_ERROR = 0.05  # of a dead time: the filter and the controller both allow for so much
INNOVATION_ALLOWANCE = 2.5  # noise variances
WORST_OF_MANY = 1.5  # times log p: what the largest of p squared errors gains by chance
LIKELIHOOD_ALLOWANCE = 0.25  # log-likelihood per row
LIKELIHOOD_THRESHOLD = 16.0
INNOVATION_THRESHOLD = 60.0  # the paper's ρ


@part
def sign_test(sums: Any, z: float, threshold: float) -> bool:
    """Whether standardised errors z have kept one sign, as after a step in the load.

    `sums` has the fields `cusum_up` and `cusum_down`. Firing halves them, so the test soon fires again if need be.
    """
    z = min(max(z, -math.sqrt(CAP)), math.sqrt(CAP))
    sums.cusum_up = max(sums.cusum_up + z - SIGN_ALLOWANCE, 0.0)
    sums.cusum_down = max(sums.cusum_down - z - SIGN_ALLOWANCE, 0.0)
    if max(sums.cusum_up, sums.cusum_down) <= threshold:
        return False
    sums.cusum_up /= 2
    sums.cusum_down /= 2
    return True


@part
def surprise(squared: float, outputs: int) -> float:
    """What a row adds to the CUSUM of the innovations, given its worst output's squared innovation in variances."""
    return min(squared, CAP) - INNOVATION_ALLOWANCE - WORST_OF_MANY * math.log(outputs)


@part
def likelihood_cusum(total: float, log_ratio: float) -> float:
    """The sum after a row on which a rival regime's log-likelihood exceeded the active one's by `log_ratio`."""
    return max(total + log_ratio - LIKELIHOOD_ALLOWANCE, 0.0)


@part
def misfit(error: float, variance: float, reference: float) -> float:
    """The negative log-likelihood of an error, beyond that of no error under the `reference` variance, and capped."""
    return 0.5 * min(error**2 / variance + math.log(variance / reference), CAP)
