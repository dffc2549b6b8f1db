"""The simulated EDM's alarm log over months of work, from a sample of the gap's physics in each job."""

import numpy as np

from ccast.rows import Array, Codes
from sim.plants.edm import EDM

THRESHOLDS = (10.0, 14.0, 20.0)  # % of arcs and shorts over one second, for each level
JOBS = (8, 8, 8, 8, 8, 3, 0.3)  # mean jobs per day, from Monday
SERVICE_DAYS = 90  # the dielectric's filter clogs until it is changed
SAMPLE = 10  # s simulated per job


def edm_alarms(seed: int = 0, *, days: int = 365) -> tuple[Array, Codes]:
    """The time (days since a Monday's midnight) and level (1 comment, 2 halt, 3 error) of each alarm, in order.

    Jobs differ in depth and settings. The weekend's unattended jobs are deeper, and a clogged filter acts as depth.
    """
    rng, times, levels = np.random.default_rng(seed), [], []
    for day in range(days):
        for _ in range(rng.poisson(JOBS[day % 7])):
            depth = rng.exponential(25 if day % 7 >= 5 else 6) + 20 * (day % SERVICE_DAYS) / SERVICE_DAYS
            faults = _job(EDM(int(rng.integers(2**31)), depth=depth), rng.uniform(34, 44), rng.uniform(25, 50))
            raised = np.searchsorted(THRESHOLDS, faults)
            levels += raised[raised > 0].tolist()
            times += (day + rng.uniform(8, 18, np.count_nonzero(raised)) / 24).tolist()
    order = np.argsort(times)
    return np.array(times)[order], np.array(levels, dtype=np.int64)[order]


def _job(plant: EDM, volts: float, off_time: float) -> Array:
    """Rough under a proportional servo; return each second's share of arcs and shorts."""
    x, faults = np.array([volts, 0.0]), []
    for _ in range(10 * SAMPLE):
        x = plant.step([0.5 + 0.08 * (x[0] - volts), off_time], "rough")
        faults.append(x[1])
    return np.reshape(faults, (SAMPLE, 10)).mean(axis=1)
