"""The rollouts of many plans at once, against one forecast per plan, on tables drawn at random."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ccast.compiled import rollouts
from ccast.method import kernels
from ccast.method.tables import AGE, LABEL, LEAF, Lags, Readouts, Stream, Switcher, Tables
from ccast.rows import MAX_LABELS


def random_tables(rng, p, c):
    n, regimes, splits, guards = rng.integers(1, 12), rng.integers(1, 5), rng.integers(0, 6), rng.integers(0, 4)
    scaling = rng.normal(size=c), rng.uniform(0.5, 2, c)
    lags = Lags.of(rng.integers(c, size=n), rng.integers(9, size=n), rng.uniform(0.1, 4, n), np.ones(n), *scaling)
    counts, variance = np.zeros(regimes, np.int64), rng.uniform(size=(regimes, p))
    weights, cov = rng.normal(size=(regimes, p, n + 1)) / (n + 1), np.zeros((regimes, p, n + 1, n + 1))

    nodes = 2 * splits + 1
    test, level, left = np.full(nodes, LEAF), rng.normal(size=nodes) / 2, np.zeros(nodes, np.int64)
    for child in range(1, nodes, 2):
        node = rng.choice(np.flatnonzero(test[:child] == LEAF))
        test[node], left[node] = rng.choice([LABEL, AGE, *range(c)]), child
    level = np.where(test < LEAF, rng.integers(3, size=nodes), level)
    ends = rng.integers(regimes, size=(2, guards))
    guard = np.column_stack([*ends, rng.integers(c, size=guards), rng.choice([-1, 1], guards)])
    alias = np.r_[0, 1, 0, np.full(MAX_LABELS - 3, -1)]
    holder, member = rng.integers(regimes, size=nodes), np.ones((nodes, regimes), bool)
    switcher = Switcher(test, level, left, holder, member, guard, rng.normal(size=guards) / 2, alias)

    stream = Stream.empty(lags, p, regimes)
    stream.s[:-1], stream.past[:] = rng.normal(size=n), rng.normal(size=stream.past.shape)
    for name in ("feed", "offset", "slope"):
        stream.output[name] = rng.normal(size=p) / 4
    stream.clock["regime"], stream.clock["cell"] = rng.integers(regimes), rng.integers(-1, nodes)
    stream.clock["label"], stream.clock["age"] = rng.integers(-1, 3), rng.integers(3)
    return Tables(lags, Readouts(weights, cov, variance, variance, counts, counts), switcher, stream)


@pytest.mark.parametrize("seed", range(60))
def test_each_plan_gets_its_own_forecast(seed):
    rng = np.random.default_rng(seed)
    (p, m), q, horizon, plans = rng.integers(1, 4, 2), rng.integers(3), rng.integers(1, 14), 128
    tables, u = random_tables(rng, p, p + m + q), rng.normal(size=(horizon, m, plans)).astype(np.float32)
    signal = rng.integers(-1, 4, horizon).repeat(3)[:horizon], rng.normal(size=(horizon, q))
    x, regime = np.empty((horizon, p, plans), np.float32), np.empty((horizon, plans), np.int32)
    rollouts.simulate(tables, u, *signal, x, regime)
    forecasts = [kernels.generate(tables, plan.T.astype(float, "C"), *signal) for plan in u.T]
    means, _, regimes = zip(*forecasts, strict=True)
    assert_array_equal(regime.T, regimes)
    assert_allclose(x.transpose(2, 0, 1), means, atol=1e-4)
