import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from ccast import make_model
from ccast.rows import MAX_LABELS, NO_LABEL, Layout

X, U, SIG = np.arange(8.0).reshape(4, 2), np.arange(4.0), ["a", "a", "b", "b"]


@pytest.mark.parametrize("hold", [np.array, np.ndarray.tolist, torch.tensor, pd.DataFrame, np.asfortranarray])
def test_any_container_gives_the_same_run(hold):
    _, (run,) = Layout.of(hold(X), hold(U[:, None]), pd.Series(SIG, index=[9, 8, 7, 6]))
    assert_array_equal(run.x, X)
    assert_array_equal(run.u, U[:, None])
    assert_array_equal(run.label, [0, 0, 1, 1])
    assert not np.shares_memory(run.x, X)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_missing_input_or_label_repeats_the_one_before(gap):
    layout, (run,) = Layout.of(X, [np.nan, 1, np.nan, 3], ["a", gap, "b", gap])
    assert_array_equal(run.u[:, 0], [1, 1, 1, 3])
    assert_array_equal(run.label, [0, 0, 1, 1])
    layout.accept([np.nan, 1], np.nan, gap)
    assert_array_equal([*layout.last_x, *layout.last_u, layout.last_label], [np.nan, 1, 3, 1])


def test_one_column_of_numbers_is_labels_and_a_table_is_levels():
    labelled, _ = Layout.of(X, U, np.array([4, 4, 5, 5]))
    assert_array_equal(labelled.future_signal([5.0, np.int32(4), 6], 3)[0], [1, 0, NO_LABEL])
    assert list(labelled.codes) == [4, 5]
    numeric, _ = Layout.of(X, U, U[:, None])
    assert_array_equal(numeric.future_signal(None, 2)[1], [[3], [3]])


def test_separate_runs_share_their_labels():
    layout, runs = Layout.of([X, X[:2]], [U, U[:2]], [SIG, ["c", "a"]])
    assert [run.label.tolist() for run in runs] == [[0, 0, 1, 1], [2, 0]]
    assert_array_equal(layout.last_x, X[1])


def test_the_labels_remembered_are_bounded():
    layout, _ = Layout.of(X, U, SIG)
    for label in range(2 * MAX_LABELS):
        layout.accept(X[0], 0, label)
    assert len(layout.codes) == MAX_LABELS and layout.last_label == NO_LABEL


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (([],), "needs rows"),
        ((np.zeros((2, 2, 2)),), r"x has shape \(2, 2, 2\)"),
        (([[1, 2], [3]],), "rectangular"),
        (([["1", "Bad"]],), "Bad"),
        (([[1, 2], [3, np.inf]],), r"x\[1, 1\] is infinite"),
        (([[1, np.nan], [2, np.nan]],), "column 1 of x holds no measurement"),
        ((X, U[:3]), "u has 3 rows and x has 4"),
        ((X, U * np.nan), "column 0 of u holds no value"),
        ((X, U, "a"), "single value"),
        ((X, U, SIG[:3]), "sig has 3 rows"),
        ((X, U, [1, 2, 3, np.inf]), "finite number"),
        (([X, X], [U]), "runs"),
        (([X, X[:, :1]],), "differ in their columns"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(log, cause):
    with pytest.raises(ValueError, match=cause):
        make_model("persistence").fit(*log)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: model.update([1, 2, 3], 0), r"x has shape \(3,\)"),
        (lambda model: model.update([1, 2], 1e200), r"u\[0\] is infinite or beyond"),
        (lambda model: model.forecast(), "how far"),
        (lambda model: model.forecast(horizon=0), "horizon is 0"),
        (lambda model: model.forecast(horizon=2.5), "horizon is 2.5"),
        (lambda model: model.forecast(X), r"u has shape \(4, 2\)"),
        (lambda model: model.forecast(U, horizon=3), r"pass \(3, 1\)"),
        (lambda model: model.forecast([np.nan]), "finite"),
        (lambda model: model.forecast(U, ["a"]), "1 rows for 4 ticks"),
        (lambda model: model.rollout(torch.zeros(4, 1)), "plans, ticks, 1"),
        (lambda model: model.rollout(torch.full((1, 4, 1), torch.nan)), "finite"),
        (lambda model: model.fit(X, U).update(X[0], 0, "a"), "without a signal"),
        (lambda model: model.fit(X, U, X).forecast(U, [1, 2, 3]), r"sig has shape \(3,\)"),
        (lambda model: make_model("arma"), "unknown model 'arma'; choose one of ccast"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(make_model("persistence").fit(X, U, SIG))
