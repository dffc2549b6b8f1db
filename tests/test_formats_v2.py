"""The version-2 files must open in every release, and give the answers that they first gave. Never rewrite them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from live_bench import kiln
from numpy.testing import assert_allclose

from ccast import CCast
from mpc import MPC
from sim import Comparison, load_scenario
from sim.live.records.journal import Journal

FORMATS = Path(__file__).parent / "formats"


def forecast(name):
    model = CCast.load(FORMATS / f"{name}_v2.ccast")
    model.update([0.2], [0.3])
    ahead = model.forecast(np.sin(np.arange(12))[:, None])
    return [*ahead.mean[:, 0], *ahead.std[:, 0]]


def actions():
    controller = MPC.load(FORMATS / "controller_v2.ccast")
    return [controller.step([x], 0.5, x_max=[0.6]).u[0] for x in (0.45, 0.5, 0.52, 0.48)]


def costs():
    saved = Comparison.load(FORMATS / "comparison_v2.ccast")
    return [saved.score(name).cost.mean for name in saved.runs]


ANSWERS = {
    "linear": lambda: forecast("ccast"),
    "neural": lambda: forecast("neural"),
    "actions": actions,
    "costs": costs,
}


@pytest.mark.parametrize("name", ANSWERS)
def test_the_answers_are_near_those_of_the_release_that_wrote_the_file(name):
    """All but the costs come after further ticks, which follow the present filter."""
    expected = json.loads((FORMATS / "answers_v2.json").read_text())[name]
    assert_allclose(ANSWERS[name](), expected, atol=1e-4 if name == "costs" else 5e-3, rtol=0.05 * (name == "neural"))


@pytest.mark.parametrize("name", ["ccast", "neural"])
def test_from_its_stored_state_a_model_forecasts_exactly_as_it_did_even_when_saved_again(name, tmp_path):
    CCast.load(FORMATS / f"{name}_v2.ccast").save(tmp_path / "again")
    ahead = CCast.load(tmp_path / "again").forecast(np.sin(np.arange(600) // 7)[:, None])
    expected = json.loads((FORMATS / "stored_forecasts_v2.json").read_text())[name]
    assert_allclose([ahead.mean[::50, 0], ahead.std[::50, 0]], expected, atol=1e-8)


def test_the_scenario_keeps_its_prices_ranks_and_levels():
    scenario = load_scenario(FORMATS / "scenario_v2.toml")
    problem = scenario.problem
    assert problem.u_levels[0] is None and problem.u_levels[1].tolist() == [0, 2, 4]
    assert problem.min_hold.tolist() == [0, 3] and problem.limit_rank.tolist() == [1, 2]
    assert list(scenario.phases[1].u_price) == [0.0, 0.3] and scenario.live.watchdog_ticks == 30


def test_the_journal_is_read_whole(tmp_path):
    shutil.copy(FORMATS / "journal_v2.csv", tmp_path / "journal.csv")
    entries = Journal(tmp_path, kiln()).entries()
    assert [(entry.tick, entry.mode) for entry in entries] == [(tick, "auto") for tick in range(6)]
