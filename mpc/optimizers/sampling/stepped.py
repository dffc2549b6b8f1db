"""The sampler's search when some inputs have levels: small generations of edits to the best sequences so far."""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np

from ccast.rows import Array
from mpc.optimizers.qp import QP
from mpc.optimizers.sampling.sequences import Rule, every_sequence, repair, rounded
from mpc.planning.task import Task
from mpc.supervision.tolerances import NEGLIGIBLE_ERROR

GENERATION = 128  # plans; a sequence improves by one edit in each, so many small ones go further than a few large
PARENTS = 8
MAX_SEQUENCES = 4096  # if there are no more sequences than this, every one is tried
SHIFT_SHARE = 0.6  # the share of edits that move a stretch in time; the rest set it to one level
LONGEST_SHIFT = 0.1  # of the horizon
NUDGES = (0.003, 0.3)  # of its range: the sizes of an edit to a continuous input
SHARES = np.array([1.0, 0.5, 0.2])  # of a quadratic program's step, since a nonlinear model may not bear the whole

Price = Callable[[Array], Array]
"""From plans z (N, n) to their costs (N,) on the model itself."""


def search(task: Task, qp: QP, price: Price, samples: int, rng: np.random.Generator) -> Array:
    """The best plan z (n,) of about so many. The task has a knot on every tick."""
    pool = _Pool(task, qp, price)
    pool.found()
    if not pool.exhaust():
        for _ in range(math.ceil(samples / GENERATION)):
            pool.breed(min(samples, GENERATION), rng)
    return pool.best()


class _Pool:
    """The cheapest plans (·, H, m) so far, in order. Continuous inputs are fitted to a sequence by the QP."""

    def __init__(self, task: Task, qp: QP, price: Price) -> None:
        m = len(task.inputs)
        self._task = task
        self._qp = qp
        self._price = price
        self._rules = [Rule.of(task, j) for j in range(m)]
        self._stepped = [j for j, rule in enumerate(self._rules) if rule.levels]
        self._continuous = [j for j, rule in enumerate(self._rules) if not rule.levels and rule.low < rule.high]
        self._plans = np.empty((0, task.rows, m))
        self._costs = np.empty(0)
        self._fitted: set[bytes] = set()  # the sequences that the continuous inputs have been fitted to
        self._response = np.empty(0)  # see `_compensation`

    def best(self) -> Array:
        if not np.isfinite(self._costs[0]):
            raise FloatingPointError("no rollout has a finite cost")
        return self._plans[0].ravel()

    def found(self) -> None:
        """Start from the last plan, from holding, and from the relaxed optimum."""
        last = self._task.guess.reshape(self._task.rows, -1)
        relaxed = self._solved({j: np.full(self._rules[j].lock, self._rules[j].start) for j in self._stepped}, last)
        founders = np.array([last, relaxed, relaxed, np.zeros_like(last)])
        for j in self._stepped:
            founders[1, :, j] = rounded(relaxed[:, j], self._rules[j])
        self._admit(repair(founders, self._rules))
        if self._continuous:
            self._response = self._compensation(relaxed)
            for founder in founders[:2]:
                self._fit(founder)

    def exhaust(self) -> bool:
        """Try every sequence, if they are few. Returns whether that has left nothing to search for."""
        if (sequences := self._every_combination()) is None:
            return False
        parents = np.repeat(self._plans[:1], len(sequences), axis=0)
        plans = parents.copy()
        plans[:, :, self._stepped] = sequences
        self._admit(self._compensated(plans, parents, np.ones(len(plans))))
        return not self._continuous

    def breed(self, size: int, rng: np.random.Generator) -> None:
        parents = self._plans[(len(self._plans) * rng.random(size) ** 2).astype(int)]  # the best has most offspring
        plans = repair(self._edited(parents, rng), self._rules)
        self._admit(self._compensated(plans, parents, np.minimum(2 * rng.random(size), 1)))
        if self._continuous:
            unfitted = (plan for plan in self._plans if self._key(plan) not in self._fitted)
            if (plan := next(unfitted, None)) is not None:
                self._fit(plan)

    def _admit(self, plans: Array) -> None:
        """Keep the cheapest, each with its own sequence. Of two that cost the same, the older stays."""
        costs = np.r_[self._costs, np.nan_to_num(self._price(plans.reshape(len(plans), -1)), nan=np.inf, posinf=np.inf)]
        plans = np.concatenate([self._plans, plans])
        kept: dict[bytes, int] = {}
        for index in np.argsort(costs, kind="stable"):
            kept.setdefault(self._key(plans[index]), index)
            if len(kept) == PARENTS:
                break
        self._plans = plans[list(kept.values())]
        self._costs = costs[list(kept.values())]

    def _key(self, plan: Array) -> bytes:
        return plan[:, self._stepped].tobytes()

    def _every_combination(self) -> Array | None:
        """(·, H, stepped inputs), or None if there are too many."""
        each = []
        for j in self._stepped:
            if (sequences := every_sequence(self._rules[j], self._task.rows, MAX_SEQUENCES)) is None:
                return None
            each.append(sequences)
        if not each or math.prod(map(len, each)) > MAX_SEQUENCES:
            return None
        return np.array(list(itertools.product(*each))).swapaxes(1, 2)

    def _edited(self, parents: Array, rng: np.random.Generator) -> Array:
        """Each with one stretch of one input moved in time or set to a level, or else raised or lowered."""
        size, horizon, m = parents.shape
        ticks = np.arange(horizon)
        first = (horizon * rng.random((size, 1)) ** 2).astype(int)  # the early ticks are the ones that will be acted on
        inside = (first <= ticks) & (ticks < first + _log_uniform(rng, 1, 2 * horizon, size).astype(int))
        shift = _log_uniform(rng, 1, LONGEST_SHIFT * horizon + 2, size).astype(int) * rng.choice([-1, 1], (size, 1))
        source = np.clip(ticks - shift, np.maximum(first - 1, 0), horizon - 1)
        shifted = rng.random((size, 1)) < SHIFT_SHARE
        odds = np.array([1.0 if rule.levels else 1 / m for rule in self._rules])
        chosen = rng.choice(m, (size, 1), p=odds / odds.sum())
        plans = parents.copy()
        for j, rule in enumerate(self._rules):
            own = parents[:, :, j]
            if rule.levels:
                edit = np.where(shifted, np.take_along_axis(own, source, axis=1), rng.choice(rule.levels, (size, 1)))
            else:
                edit = own + _log_uniform(rng, *NUDGES, size) * rng.choice([-1, 1], (size, 1))
            plans[:, :, j] = np.where(inside & (chosen == j), edit, own)
        return plans

    def _compensation(self, relaxed: Array) -> Array:
        """How the continuous inputs would best answer a change in the stepped ones, if they had no limits."""
        task, rows = self._task, self._task.predictions
        x = rows["free"] + task.gain @ relaxed.ravel()
        riding = (x < rows["floor"] + NEGLIGIBLE_ERROR) | (x > rows["ceiling"] - NEGLIGIBLE_ERROR)
        hessian = task.hessian + task.gain.T @ ((riding * rows["limit_weight"])[:, None] * task.gain)
        index = np.arange(relaxed.size).reshape(relaxed.shape)
        free, stepped = index[:, self._continuous].ravel(), index[:, self._stepped].ravel()
        return -np.linalg.solve(hessian[np.ix_(free, free)], hessian[np.ix_(free, stepped)]).T

    def _compensated(self, plans: Array, parents: Array, shares: Array) -> Array:
        """With a share of that answer each. Less than the whole is best when a continuous input is on a limit."""
        if not self._continuous:
            return plans
        change = (plans - parents)[:, :, self._stepped].reshape(len(plans), -1)
        plans[:, :, self._continuous] += (shares[:, None] * change @ self._response).reshape(*plans.shape[:2], -1)
        return repair(plans, self._rules)

    def _fit(self, plan: Array) -> None:
        self._fitted.add(self._key(plan))
        step = self._solved({j: plan[:, j] for j in self._stepped}, plan) - plan
        self._admit(repair(plan + SHARES[:, None, None] * step, self._rules))

    def _solved(self, fixed: dict[int, Array], otherwise: Array) -> Array:
        """(H, m) the quadratic program's optimum, with the first ticks of some inputs fixed."""
        low, high = (self._task.variables[side].reshape(otherwise.shape) for side in ("low", "high"))
        whole = low.copy(), high.copy()
        for j, values in fixed.items():
            low[: len(values), j] = high[: len(values), j] = values[: len(low)]
        try:
            with contextlib.suppress(RuntimeError):  # the search can do without it
                return self._qp.solve(self._task).reshape(otherwise.shape)
            return otherwise
        finally:
            low[:], high[:] = whole


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int) -> Array:
    return low * (high / low) ** rng.random((size, 1))
