"""A program written against a released docs/reference.md still runs: names may be added, and none may change."""

import json
from pathlib import Path

import pytest
from interface.describe import describe, parameters

RELEASES = sorted(Path(__file__).parent.glob("release_*.json"))
EITHER = "POSITIONAL_OR_KEYWORD"
POSITIONAL = ("POSITIONAL_ONLY", EITHER)


def breaks(old, new):
    """The names of the parameters for which a call that suited `old` may fail, or mean something else, under `new`."""
    by_name = {each["name"]: each for each in new}
    by_place = dict(enumerate(each for each in new if each["kind"] in POSITIONAL))
    broken = []
    for place, was in enumerate(old):
        now = by_place.get(place) if was["kind"] in POSITIONAL else by_name.get(was["name"])
        kept = (
            now
            and now["kind"] in (was["kind"], EITHER)
            and all(now.get(key) == was[key] for key in was.keys() - {"kind"})
        )
        if not kept:
            broken.append(was["name"])
    required = [each["name"] for each in new if "default" not in each and not each["kind"].startswith("VAR_")]
    for was in old:
        if was["name"] in required:
            required.remove(was["name"])
    return broken + required


def test_every_released_name_keeps_its_signature():
    present = describe()
    assert RELEASES
    for release in RELEASES:
        released = json.loads(release.read_text("utf-8"))
        assert not released.keys() - present.keys()
        changes = {name: breaks(old, present[name] or []) for name, old in released.items() if old is not None}
        assert not {name: broken for name, broken in changes.items() if broken}


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a=0, b=1, c=2, **more: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, /, b=1, *, c=2: 0, ["a"]),
        (lambda a, b=3, *, c=2: 0, ["b"]),
        (lambda a, b, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, renamed=2: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_additions_pass_and_breaks_do_not(later, broken):
    assert breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(later)) == broken
