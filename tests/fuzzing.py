"""Damage logs and saved models at random. Each must be read, or refused with a message of ours.

PYTHONPATH=. python tests/fuzzing.py ROUNDS [FIRST_SEED]    runs far more of it than the tests do
"""

import io
import json
import random
import re
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np
from exports import LAYOUTS, Export, Sample

from ccast import Model

MODELS = [Path(__file__).parent / "formats" / f"{name}_v1.ccast" for name in ("arx", "ccast", "level", "persistence")]
PIECES = [
    *(b"", b"\n", b"\r", b",", b";", b"\t", b" ", b'"', b":", b"-", b".", b"#", b"%", b"{", b"[", b"\0", b"\xff"),
    *(b"0", b"1e308", b"1e-320", b"9" * 30, b"nan", b"level", b"time", b"25:61", b"0001-01-01", "٣²".encode()),
]
OPTIONS = [
    *[{}] * 8,
    *({"dt": 7.0}, {"time": 1}, {"time": "none"}, {"time_unit": "ms"}, {"date_format": "%H:%M"}, {"decimal": ","}),
    *({"header_line": 0}, {"header_line": 2}, {"separator": ","}, {"run": 1}, {"signal": 1}, {"tag": 1}, {"value": 2}),
    *({"outputs": 2, "inputs": 3}, {"outputs": 1, "inputs": None}, {"inputs": None, "signal": "pump"}, {"shift": True}),
    *({"exclude": [(4, "8")]}, {"exclude": [("23:58:04", None)]}, {"where": {"pump": 0}}, {"periods": {"level": 2}}),
]
JSON_VALUES = [None, -1, 0, 10**12, 0.5, float("inf"), "", "x", [], {}, [[]], True]
EXPORTS = [layout(Sample.of(rows=16)) for layout in LAYOUTS.values()]


def damaged(data, rng):
    for _ in range(rng.choice([1, 1, 2, 6])):
        at, lines = rng.randrange(len(data) + 1), data.split(b"\n")
        line = rng.randrange(len(lines))
        cells = re.split(rb"([,;\t ])", lines[line])
        cells[rng.randrange(len(cells))] = rng.choice(PIECES)
        data = rng.choice(
            [
                data[:at],
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at] + rng.choice(PIECES) + data[at + rng.randrange(4) :],
                b"\n".join([*lines[:line], b"".join(cells), *lines[line + 1 :]]),
                b"\n".join(lines[:line] + lines[rng.randrange(len(lines)) :]),
            ]
        )
    return data


def with_member_changed(data, rng, change):
    """A sound zip, so that the damage gets past its checksums."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(held := io.BytesIO(), "w") as new:
        names = old.namelist()
        chosen = rng.choice(names + [name for name in names if name.endswith(("json", "sheet1.xml"))] * len(names))
        for name in names:
            new.writestr(name, change(name, old.read(name)) if name == chosen else old.read(name))
    return held.getvalue()


def with_value_changed(node, rng):
    if not isinstance(node, dict | list) or not node or rng.random() < 0.1:
        return rng.choice(JSON_VALUES)
    place = rng.choice([*node, *["state"] * 9 * ("state" in node)] if isinstance(node, dict) else range(len(node)))
    node[place] = with_value_changed(node[place], rng)
    return node


def clear_or_right(call):
    """Whether the call was refused. It may raise only a ValueError of our own, and nothing may overflow."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            call()
        except ValueError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if "site-packages" in place.filename or not place.line.startswith("raise"):
                raise
            return True
    return False


def fuzz_log(seed, folder):
    rng = random.Random(seed)
    whole = EXPORTS[seed % len(EXPORTS)]
    name = rng.choice(list(whole.files))
    data = whole.files[name].encode() if isinstance(whole.files[name], str) else whole.files[name]
    if name.endswith("xlsx") and rng.random() < 0.7:
        data = with_member_changed(data, rng, lambda _, member: damaged(member, rng))
    else:
        data = damaged(data, rng)

    def read():
        log = Export(whole.files | {name: data}, whole.options).read(folder, **rng.choice(OPTIONS))
        assert len(log.x) == len(log.u) > 0 and np.isfinite(log.u).all() and not np.isinf(log.x).any()
        assert log.dt is None or 0 < log.dt < np.inf

    return clear_or_right(read)


def fuzz_model(seed, folder):
    def change(name, member):
        if name.endswith("json") and rng.random() < 0.8:
            return json.dumps(with_value_changed(json.loads(member), rng))
        return damaged(member[:128], rng) + member[128:]

    rng = random.Random(seed)
    data = MODELS[seed % len(MODELS)].read_bytes()
    (folder / "model").write_bytes(with_member_changed(data, rng, change) if rng.random() < 0.8 else damaged(data, rng))
    return clear_or_right(lambda: Model.load(folder / "model"))


if __name__ == "__main__":
    rounds, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    faults = {}
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + rounds):
            for fuzz in fuzz_log, fuzz_model:
                try:
                    fuzz(seed, Path(scratch))
                except Exception as error:
                    ours = [each for each in traceback.extract_tb(error.__traceback__) if "site-p" not in each.filename]
                    faults.setdefault(f"{ours[-1].filename}:{ours[-1].lineno}", f"{fuzz.__name__}({seed}): {error!r}")
    sys.exit("\n".join(f"{place} {fault[:200]}" for place, fault in faults.items()) or 0)
