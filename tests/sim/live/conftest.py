import itertools

import pytest
from live_bench import TAGS, Bench, kiln, learned

from sim.live.tags import read_tags


@pytest.fixture
def bench(monkeypatch, tmp_path):
    """Makes the kiln behind a link in memory, each with a folder of its own."""
    folders = (tmp_path / str(k) for k in itertools.count())

    def make(tags=None, live=None, speed=2.0, **changes):
        live = {"tags": read_tags(TAGS | (tags or {}))} | (live or {})
        return Bench(monkeypatch, next(folders), kiln(live, **{"model": learned()} | changes), speed=speed)

    return make
