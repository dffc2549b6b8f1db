"""The rule by which a richer model replaces a simpler one."""

from dataclasses import replace

import numpy as np
import pytest

from ccast.identification.samples import Samples
from ccast.identification.selection import Validation
from ccast.regimes.switcher import Switcher
from ccast.regimes.window import tabulate
from ccast.rows import Layout


@pytest.mark.parametrize(("own_shares", "wins"), [((1, 1), True), ((0.7, 0), True), ((0, 0), False)])
def test_a_gain_that_shows_only_far_ahead_counts_unless_every_input_answers_the_outputs(own_shares, wins):
    rng = np.random.default_rng(0)
    _, runs = Layout.of(rng.normal(size=2000), rng.normal(size=(2000, 2)), None)
    samples = replace(Samples.of(tabulate(runs), 1), independence=np.array(own_shares, float))
    validation = Validation(samples, np.ones(2000, bool), dead_time=0)
    holder = np.zeros((6, 1))
    challenger = np.array([[0.0], [-1], [-1], [-1], [-1], [-1]])
    assert validation.beats(challenger, holder, price=0.02) == wins


def test_a_change_across_a_cut_is_scored_and_one_inside_a_cell_is_not():
    rng = np.random.default_rng(0)
    _, runs = Layout.of(rng.normal(size=2000), rng.normal(size=(2000, 1)), None)
    validation = Validation(Samples.of(tabulate(runs), 1), np.ones(2000, bool), dead_time=0, distances=3)
    switcher = Switcher.single()._replace(member=np.array([[True, True, False], [False, False, True]]))
    errors = np.ones((6, 2000, 1))
    errors[:, 1000] = 10.0  # on the first row of the second regime
    hidden, cut = (validation.within_spells(np.repeat([0, second], 1000), switcher) for second in (1, 2))
    assert hidden.log_errors(errors)[0] == pytest.approx(0, abs=1e-5)
    assert cut.log_errors(errors)[0] == pytest.approx(np.log(1 + 99 / 1992), abs=1e-4)
