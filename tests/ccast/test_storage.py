import io
import json
import zipfile

import numpy as np
import pytest

from ccast import ARX, Model, Persistence, storage


def test_plain_data_comes_back_exactly(tmp_path):
    arrays = [np.float32([[0.1, np.nan]]), np.empty((3, 0)), np.array([True]), np.arange(6).reshape(2, 3).T]
    state = {"arrays": arrays, "放電": {"none": None, "big": 2**100, "edges": [np.inf, np.nan, 0.1, np.float64(1 / 3)]}}
    storage.write(tmp_path / "new" / "file", "model", state)
    loaded = storage.read(tmp_path / "new" / "file", "model")
    np.testing.assert_equal(loaded, state)
    assert [(array.dtype, array.shape) for array in loaded["arrays"]] == [(a.dtype, a.shape) for a in arrays]


@pytest.mark.parametrize("value", [object(), np.array([object()])])
def test_a_failed_save_keeps_the_old_file_and_leaves_nothing(tmp_path, value):
    storage.write(tmp_path / "file", "model", {"n": 1})
    with pytest.raises((TypeError, ValueError)):
        storage.write(tmp_path / "file", "model", {"n": value})
    assert storage.read(tmp_path / "file", "model") == {"n": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def archive(path, members=(), **header):
    with zipfile.ZipFile(path, "w") as file:
        whole = {"format": "ccast", "version": 1, "kind": "model", "state": {}} | header
        for name, data in [("header.json", json.dumps(whole)), *members]:
            file.writestr(name, data)
    return path


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"version": 2}, "version 2 .* upgrade"),
        ({"kind": "controller"}, "holds a controller, not a model"),
        ({"state": {"a": {"$array": "lost"}}}, "damaged"),
        ({"state": {"model": "arx"}}, "damaged"),
        ({"state": {"model": "arma"}}, "unknown model"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, header, cause):
    with pytest.raises(ValueError, match=cause):
        Model.load(archive(tmp_path / "file", **header))


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    data = io.BytesIO()
    np.save(data, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        storage.read(archive(tmp_path / "file", [("a.npy", data.getvalue())], state={"a": {"$array": "a"}}), "model")


def test_a_cut_or_corrupted_file_is_refused_or_read_right(tmp_path):
    path, state = tmp_path / "file", {"a": np.arange(20.0)}
    storage.write(path, "model", state)
    data = path.read_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x41]) + data[at + 1 :]):
            path.write_bytes(damaged)
            try:
                np.testing.assert_equal(storage.read(path, "model"), state)
            except ValueError as error:
                assert "damaged" in str(error)


def test_loading_as_another_model_names_the_right_one(tmp_path):
    Persistence().fit([1.0, 2.0]).save(tmp_path / "file")
    with pytest.raises(ValueError, match=r"Persistence\.load"):
        ARX.load(tmp_path / "file")
