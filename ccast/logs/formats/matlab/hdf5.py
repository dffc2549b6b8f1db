"""The real arrays in a MAT-file of version 7.3, which is HDF5 with each variable's class as an attribute."""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ccast.logs.formats.damage import as_damage
from ccast.logs.formats.matlab.variables import HEADER, MAX_DEPTH, MAX_MEMBERS, Variable
from ccast.logs.limits import MAX_COLUMNS, check_size

_KIND = "MAT-file"
_VERSION_MARKS = (b"\0\2IM", b"\2\0MI")  # the end of the header, in either byte order
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")

Node = tuple[str, Any]
"""A name such as `run.y`, and the dataset or group that holds it."""


def is_hdf5(data: bytes) -> bool:
    return data.startswith(b"MATLAB") and data[HEADER - 4 : HEADER] in _VERSION_MARKS


def hdf5_variables(name: str, data: bytes) -> list[Variable]:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            f'{name} is a MAT-file of version 7.3, which needs h5py; in ccast\'s folder, run: pip install ".[mat]", '
            "or save it again with '-v7'"
        ) from None
    with as_damage(name, _KIND):
        file = h5py.File(io.BytesIO(data))
    with file:
        with as_damage(name, _KIND):
            every = (leaf for label, node in _fields(file) for leaf in _leaves(label, node, 0))
            leaves = dict(islice(every, MAX_COLUMNS + 1))
            arrays = {label: node for label, node in leaves.items() if _is_real_array(node)}
        check_size(f"{name}, unpacked,", size=sum(node.nbytes for node in arrays.values()), columns=len(leaves))
        with as_damage(name, _KIND):
            return [(label, arrays[label][...].T if label in arrays else None) for label in leaves]


def _fields(group: Any) -> list[Node]:
    """Without MATLAB's own groups, such as #refs#, and without links, which can lead out of the file."""
    import h5py

    own = [label for label in group if isinstance(group.get(label, getlink=True), h5py.HardLink)]
    return [(label, group[label]) for label in own if not label.startswith("#")]


def _leaves(label: str, node: Any, depth: int) -> Iterator[Node]:
    members = _members(label, node) if depth < MAX_DEPTH else []
    if not members:
        yield label, node
    for member_label, member in members:
        yield from _leaves(member_label, member, depth + 1)


def _members(label: str, node: Any) -> list[Node]:
    """A struct is a group. A cell array, and each field of an array of structs, is an array of references."""
    import h5py

    if isinstance(node, h5py.Group) and _class_of(node) == "struct":
        return [(f"{label}.{field}", member) for field, member in _fields(node)]
    if not _is_filled_array(node) or h5py.check_ref_dtype(node.dtype) is None or node.size > MAX_MEMBERS:
        return []
    members = [node.file[reference] for reference in node[...].flat]
    if len(members) == 1:
        return [(label, members[0])]
    struct, _, field = label.rpartition(".")
    stem, ending = (label, "") if _class_of(node) == "cell" else (struct, f".{field}")
    return [(f"{stem} {number}{ending}", member) for number, member in enumerate(members, 1)]


def _class_of(node: Any) -> str:
    stated = node.attrs.get("MATLAB_class", "")
    return stated.decode() if isinstance(stated, bytes) else str(stated)


def _is_filled_array(node: Any) -> bool:
    """An empty array is stored as its dimensions. Values that are kept in another file are not read."""
    import h5py

    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
        return False
    return bool(node.size) and not node.attrs.get("MATLAB_empty")


def _is_real_array(node: Any) -> bool:
    return _is_filled_array(node) and node.dtype.kind in "fiub" and _class_of(node).startswith(_NUMERIC_CLASSES)
