"""Version-1 files of the models other than C-CAST must open in every release. Never write them again.

Each was fitted on the first 150 rows of `log()`, with small settings. `models_v1.json` holds what it then forecast.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ccast import Model
from ccast.catalogue import MODELS, model_class

FORMATS = Path(__file__).parents[1] / "formats"
SAVED_AT = 150


def log():
    """A lag with a stepwise input, a label that shifts it, and a disturbance. It draws no random numbers."""
    ticks = np.arange(200)
    u, sig = np.sin((ticks // 5) ** 2), np.where(ticks // 40 % 2, "finish", "rough")
    x = np.zeros(200)
    for t in ticks[1:]:
        x[t] = 0.85 * x[t - 1] + 0.3 * u[t] + 0.2 * (sig[t] == "finish") + 0.03 * np.sin(t**2)
    return 1500 + 100 * x, u, sig


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ccast"])
def test_a_version_1_model_forecasts_as_it_did_and_goes_on(name):
    (x, u, sig), model = log(), Model.load(FORMATS / f"{name}_v1.ccast")
    expected = json.loads((FORMATS / "models_v1.json").read_text())[name]
    assert type(model) is model_class(name)
    forecast = model.forecast(u[SAVED_AT:][:3], sig[SAVED_AT:][:3])
    assert_allclose(forecast.mean[:, 0], expected["mean"], atol=0.01)
    assert_allclose(forecast.std[:, 0], expected["std"], atol=0.01)
    errors = []
    for t in range(SAVED_AT, len(x)):
        errors.append(model.forecast(u[t : t + 1], sig[t]).mean[0, 0] - x[t])
        model.update(x[t], u[t], sig[t])
    assert np.sqrt(np.mean(np.square(errors))) < 0.5 * x.std()
