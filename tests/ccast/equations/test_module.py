"""The user's module: its recording, its mistakes, and the files that need it."""

import zipfile

import numpy as np
import pytest
import torch
from equation_plants import DT, TRUE, Tank, TruePlant, learned, record, values

from ccast import CCast, Model
from ccast.equations.tracing import record as recording

MATRIX = torch.tensor([[1.0, -2.0], [0.5, 3.0], [2.0, 1.0]], dtype=torch.float64)


def filled(s):
    slope = torch.zeros_like(s)
    slope[:, 0] = s[:, 1] * s[:, 2]
    slope[:, 1:] += s[:, :2].exp()
    return slope


@pytest.mark.parametrize(
    "function",
    [
        filled,
        lambda s: torch.tanh(s @ MATRIX + 1) / (2 - s[:, :2].sigmoid()),
        lambda s: torch.where(s > 0, s**2, -s).sum(1, keepdim=True) + s.clamp(-0.5, 0.3).relu(),
        lambda s: torch.stack([1 / s.abs().sqrt()[:, 0], torch.maximum(*s.unbind(1)[1:])], -1),
    ],
)
def test_a_recording_gives_torchs_values_at_other_points(function):
    program = recording(function, torch.ones(1, 3, dtype=torch.float64))
    s = np.random.default_rng(0).standard_normal((20, 3))
    for found in (np.transpose(program.on_lanes(*s.T)), [program.on_numbers(*row) for row in s]):
        np.testing.assert_allclose(found, function(torch.tensor(s)), rtol=1e-12)


def test_a_module_that_branches_on_a_value_is_run_by_torch():
    class Branching(Tank):
        def forward(self, s, u):
            return super().forward(s, u if bool((u > 0).all()) else u.relu())

    plant = TruePlant()
    model = CCast(equations=Branching(), dt=DT).fit(*record(plant, 40))
    assert values(model.equations) == pytest.approx(TRUE, rel=0.05)
    assert model.forecast([[-5.0]] * 3).mean[-1] == pytest.approx([plant.step([0.0]) for _ in range(3)][-1], abs=0.03)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"forward": lambda self, s, u: s[:, 0]}, r"Broken.forward returned shape \(\d+,\)"),
        ({"output": lambda self, s, u: s}, "Broken.output returned shape .* each column of x"),
        ({"forward": lambda self, s, u: (-s).sqrt()}, "Broken.forward gives NaN"),
        ({"forward": lambda self, s, u: u[:, 3]}, "Broken.forward raised IndexError"),
        ({"forward": lambda self, s, u: -1e6 * s}, "Broken.forward has a mode .* faster than a tick"),
        ({"start": None}, "Broken.start is None"),
        ({"output": None}, "Broken has no output"),
    ],
)
def test_a_mistake_gives_one_error_that_names_it(members, message):
    with pytest.raises(ValueError, match=message):
        CCast(equations=type("Broken", (Tank,), members)(), dt=DT).fit(*record(TruePlant(), 40))


def test_a_loaded_model_goes_on_exactly_and_its_file_holds_no_code(tmp_path):
    plant, model = learned()
    model.save(tmp_path / "model")
    loaded = CCast.load(tmp_path / "model", equations=Tank())
    x, u = record(plant, 10, seed=1)
    for each in (model, loaded):
        each.update(x[0], u[0])
    np.testing.assert_array_equal(loaded.forecast(u).mean, model.forecast(u).mean)
    np.testing.assert_array_equal(loaded.forecast(u).std, model.forecast(u).std)
    names = zipfile.ZipFile(tmp_path / "model").namelist()
    assert [name for name in names if not name.endswith(".npy")] == ["header.json"]


def test_loading_needs_the_same_equations(tmp_path):
    class Other(Tank):
        def forward(self, s, u):
            return super().forward(s, u**2)

    learned()[1].save(tmp_path / "model")
    for kind in (CCast, Model):
        with pytest.raises(ValueError, match=r"equations=Tank\(\)"):
            kind.load(tmp_path / "model")
    with pytest.raises(ValueError, match="Other is not the Tank"):
        CCast.load(tmp_path / "model", equations=Other())
