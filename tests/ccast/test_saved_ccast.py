"""C-CAST's version-1 file must open in every release. Never write it again.

It was fitted on the first 300 rows of `log()` and then given 100 more, which brought the label "c".
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from streams import feed, rms, switching

from ccast import CCast, storage

SAVED = Path(__file__).parents[1] / "formats" / "ccast_v1.ccast"


def log():
    """Draws no random numbers."""
    ticks = np.arange(900)
    u, modes = np.sin((ticks[:, None] // 5) ** 2), np.repeat(list("abacbcabc"), 100)
    return switching(u, modes) + 0.02 * np.sin(ticks[:, None] ** 2), u, modes


def test_a_version_1_model_knows_its_three_regimes_and_goes_on_through_a_review():
    (x, u, modes), model = log(), CCast.load(SAVED)
    assert_allclose([regime.gain[0, 0] for regime in model.summary().regimes], [2, -1, 4], rtol=0.05)
    assert rms(model.forecast(u[400:620], modes[400:620]).mean - x[400:620]) < 0.05
    assert rms(feed(model, x[400:], u[400:], modes[400:])[0]) < 0.03


@pytest.mark.parametrize(
    ("part", "name", "change"),
    [
        ("lags", "channel", lambda values: values + 9),
        ("readouts", "cov", lambda values: values[:1]),
        ("switcher", "left", lambda values: 0 * values),
        ("switcher", "holder", lambda values: values + 3),
    ],
)
def test_a_file_whose_tables_disagree_is_refused(tmp_path, part, name, change):
    state = storage.read(SAVED, "model")
    tables = state["learned"]["tables"]
    tables[part][name] = change(tables[part][name])
    storage.write(tmp_path / "model", "model", state)
    with pytest.raises(ValueError, match="is damaged"):
        CCast.load(tmp_path / "model")
