"""Stored keys outlive the names in the code: each version-1 file, opened and saved again, holds all that it held."""

from pathlib import Path

import numpy as np
import pytest

from ccast import Model, storage
from mpc import MPC
from sim import Comparison
from sim.logs.fitting import Fit, load_fitted

FILES = sorted((Path(__file__).parent / "formats").glob("*_v1.ccast"))
OPENERS = {
    "controller_v1": ("controller", MPC.load),
    "comparison_v1": ("comparison", Comparison.load),
    "fitted_v1": ("model", lambda path: Fit(*load_fitted(path), check=None, excitation=None)),
}


def leaves(node, path=""):
    """Every value by its path. The columns of a table count as keys."""
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {name: node[name] for name in node.dtype.names}
    if not isinstance(node, dict | list) or not node:
        return {path: node}
    children = node.items() if isinstance(node, dict) else enumerate(node)
    return {where: leaf for key, child in children for where, leaf in leaves(child, f"{path}/{key}").items()}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_version_1_file_saved_again_keeps_every_key_and_value(tmp_path, path):
    kind, load = OPENERS.get(path.stem, ("model", Model.load))
    load(path).save(tmp_path / "again")
    before, after = leaves(storage.read(path, kind)), leaves(storage.read(tmp_path / "again", kind))
    assert not before.keys() - after.keys()
    for where, value in before.items():
        assert type(after[where]) is type(value), where
        np.testing.assert_array_equal(after[where], value, err_msg=where, strict=True)
