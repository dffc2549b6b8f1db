"""Ranked limits: where they conflict, the lower rank is widened to what the higher ones leave it.

The plan is then made with the ordinary weights and no conflict. Stiff weights in the plan itself would also rank the
limits, but would throw the inputs about whenever noise carried an output over the first of them.
"""

import numpy as np

from mpc.optimizers import Optimizer
from mpc.planning.task import Task
from mpc.supervision.tolerances import NEGLIGIBLE_ERROR

RANK_FACTOR = 1e4  # the factor between the weights of a rank and of those above it, while it is being settled


def give_way(task: Task, solver: Optimizer) -> None:
    """Widen the floors and ceilings of a posed task, rank by rank from the second."""
    predictions = task.predictions
    floor, ceiling, weights = predictions["floor"], predictions["ceiling"], predictions["limit_weight"]
    ranks = np.tile(task.problem.limit_rank, task.rows)
    usual = weights.copy()
    try:
        for rank in np.unique(task.problem.limit_rank[task.outputs["limited"]])[1:]:
            weights[:] = usual * RANK_FACTOR ** np.sign(rank - ranks)
            x = predictions["free"] + task.gain @ solver.solve(task)
            touching = (x < floor + NEGLIGIBLE_ERROR) | (x > ceiling - NEGLIGIBLE_ERROR)
            if touching[ranks < rank].any():
                np.minimum(floor, x, out=floor, where=ranks == rank)
                np.maximum(ceiling, x, out=ceiling, where=ranks == rank)
    finally:
        weights[:] = usual
