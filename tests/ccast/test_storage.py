import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from ccast import ARX, Model, Persistence, migrations, storage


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


def archive(path, members=(), method=zipfile.ZIP_DEFLATED, **header):
    with zipfile.ZipFile(path, "w", method) as file:
        whole = {"format": "ccast", "version": 1, "kind": "model", "state": {}} | header
        for name, data in [("header.json", json.dumps(whole)), *members]:
            file.writestr(name, data)
    return path


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"version": 99}, "version 99 .* upgrade"),
        ({"version": 0}, "damaged .*version 0"),
        ({"version": -1}, "damaged .*version -1"),
        ({"kind": "controller"}, "holds a controller, not a model"),
        ({"state": {"a": {"$array": "lost"}}}, "damaged"),
        ({"state": {"model": "arx"}}, "damaged"),
        ({"state": {"model": "arma"}}, "unknown model"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, header, cause):
    with pytest.raises(ValueError, match=cause):
        Model.load(archive(tmp_path / "file", **header))


@pytest.fixture
def version_3(monkeypatch):
    """A later release, whose second step needs the first."""
    steps = {1: lambda state, kind: {"b": state["a"], "kind": kind}, 2: lambda state, kind: state | {"c": state["b"]}}
    monkeypatch.setattr(migrations, "STEPS", steps)
    for module in (migrations, storage):
        monkeypatch.setattr(module, "FORMAT_VERSION", 3)


@pytest.mark.parametrize(
    ("version", "state", "expected"),
    [(1, {"a": 7}, {"b": 7, "kind": "model", "c": 7}), (2, {"b": 7}, {"b": 7, "c": 7}), (3, {"c": 7}, {"c": 7})],
)
def test_a_file_takes_each_step_from_its_own_version_on(tmp_path, version_3, version, state, expected):
    assert storage.read(archive(tmp_path / "file", version=version, state=state), "model") == expected


def test_a_file_is_written_in_the_newest_version_and_so_takes_no_step(tmp_path, version_3):
    storage.write(tmp_path / "file", "model", {"c": 7})
    assert storage.read(tmp_path / "file", "model") == {"c": 7}


def test_an_old_file_that_a_step_cannot_take_is_damaged(tmp_path, version_3):
    with pytest.raises(ValueError, match="damaged"):
        storage.read(archive(tmp_path / "file", version=1, state={"z": 7}), "model")


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    data = io.BytesIO()
    np.save(data, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        storage.read(archive(tmp_path / "file", [("a.npy", data.getvalue())], state={"a": {"$array": "a"}}), "model")


def claiming(shape, descr="<f8"):
    """An array of one number, whose header gives another shape."""
    data = io.BytesIO()
    np.lib.format.write_array_header_1_0(data, {"descr": descr, "fortran_order": False, "shape": shape})
    return [("a.npy", data.getvalue() + bytes(8 * (0 not in shape)))]


def stating(path, size):
    """Change the unpacked size that the archive's directory states for its last member."""
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, size)
    path.write_bytes(data)
    return path


A = {"$array": "a"}
OVERSIZED = {
    "claims the shape": lambda path: archive(path, claiming((10**12,)), state=A),
    r"claims the shape \(0,": lambda path: archive(path, claiming((0, 10**12)), state=A),
    "2,049 MiB and the limit is 512 MiB": lambda path: stating(archive(path, claiming((1,)), state=A), 2**31),
    "header of .* 17 MiB and the limit is 16 MiB": lambda path: stating(archive(path), 2**24 + 1),
    "Bad CRC": lambda path: stating(archive(path, state=" " * 2**23), 100),
    "damaged.*'a.npy'": lambda path: archive(path, claiming((1,)), state=[A, A]),
    "other than deflate": lambda path: archive(path, method=zipfile.ZIP_BZIP2),
}


@pytest.mark.parametrize("cause", OVERSIZED)
def test_a_file_that_would_grow_vast_is_refused_unread(tmp_path, cause):
    path = OVERSIZED[cause](tmp_path / "file")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            Model.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_what_could_not_be_opened_again_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", storage.MIB)
    with pytest.raises(ValueError, match="too large"):
        storage.write(tmp_path / "file", "model", {"a": np.zeros(2**18)})
    assert not list(tmp_path.iterdir())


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
