"""The version-3 files must open in every release, and give the answers that they first gave. Never rewrite them.

Each model was fitted on the first 600 rows of its `log`, and then took 100 more. The controller ran on the linear one.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from streams import feed, rms

from ccast import CCast
from mpc import MPC

FORMATS = Path(__file__).parent / "formats"
SAVED_AT = 700


def log(name):
    """A lag under a cycle, or before a curve. It draws no random numbers."""
    ticks = np.arange(800)[:, None]
    u, noise = np.sin((ticks // 9) ** 2), 0.02 * np.sin(ticks**2)
    level = lfilter([0, 0.25], [1, -0.75], u, axis=0)
    return (np.tanh(3 * level) if name == "neural" else 2 * level + 0.3 * np.sin(ticks / 8)) + noise, u


def answers(name):
    model = (
        MPC.load(FORMATS / "controller_v3.ccast").model
        if name == "controller"
        else CCast.load(FORMATS / f"{name}_v3.ccast")
    )
    ahead = model.forecast(np.sin(np.arange(300) // 7)[:, None])
    return [ahead.mean[::25, 0].tolist(), ahead.std[::25, 0].tolist()]


@pytest.mark.parametrize("name", ["ccast", "neural", "controller"])
def test_the_forecast_from_the_stored_state_is_that_of_the_release_that_wrote_the_file(name):
    assert_allclose(answers(name), json.loads((FORMATS / "answers_v3.json").read_text())[name], atol=1e-6)


@pytest.mark.parametrize("name", ["ccast", "neural"])
def test_a_model_goes_on_with_its_log(name):
    model, (x, u) = CCast.load(FORMATS / f"{name}_v3.ccast"), log(name)
    assert model.is_curved() == (name == "neural")
    assert rms(feed(model, x[SAVED_AT:], u[SAVED_AT:])[0]) < 0.03
