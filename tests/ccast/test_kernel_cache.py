"""Kernels run whatever state their cache is in, and the cache never serves stale code."""

import importlib
import os
import sys

import numba
import pytest

import ccast
from ccast.compiled import compiling

KERNEL = "from ccast.compiled.compiling import kernel\n{}\n@kernel\ndef size(): return {}"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the kernel `size` of tmp_path/outer.py as a new process would, with its cache in tmp_path."""
    monkeypatch.setattr(ccast, "__path__", [*ccast.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "outer.py").write_text(KERNEL.format("", 7))

    def forget():
        for name in ("outer", "middle", "inner"):
            sys.modules.pop(f"ccast.{name}", None)
            vars(ccast).pop(name, None)
        for value in vars(compiling).values():
            getattr(value, "cache_clear", lambda: None)()
        importlib.invalidate_caches()

    def start():
        forget()
        return importlib.import_module("ccast.outer").size

    yield start
    forget()


@pytest.mark.parametrize(
    ("statement", "value"),
    [
        ("from ccast.inner import SIZE", "SIZE"),
        ("from ccast import inner", "inner.SIZE"),
        ("import ccast.inner", "ccast.inner.SIZE"),
        ("import ccast.inner as other", "other.SIZE"),
        ("from .inner import SIZE", "SIZE"),
        ("from ccast.middle import SIZE", "SIZE"),
    ],
)
def test_a_cached_kernel_follows_a_change_in_a_file_that_it_imports(start, tmp_path, statement, value):
    (tmp_path / "outer.py").write_text(KERNEL.format(statement, value))
    (tmp_path / "middle.py").write_text("from ccast.inner import SIZE")
    for size, cached in ((1, False), (1, True), (2, False)):
        (tmp_path / "inner.py").write_text(f"SIZE = {size}")
        kernel = start()
        assert kernel() == size and bool(kernel.stats.cache_hits) == cached


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "a hole": lambda data: data[:100] + bytes(len(data) // 3) + data[100 + len(data) // 3 :],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_compiled_and_stored_again(start, tmp_path, suffix, damage):
    start()()
    (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    for cached in (False, True):
        kernel = start()
        assert kernel() == 7 and bool(kernel.stats.cache_hits) == cached


def refuse(*_, **__):
    raise OSError("nothing can be written here")


def test_with_no_writable_folder_a_kernel_runs_and_the_remedy_is_named(start, monkeypatch, caplog):
    monkeypatch.setattr(os, "makedirs", refuse)
    assert start()() == 7
    assert "set NUMBA_CACHE_DIR" in caplog.text


def test_a_disk_that_fills_after_the_import_does_not_stop_a_kernel(start, monkeypatch):
    kernel = start()
    monkeypatch.setattr(os, "replace", refuse)
    assert kernel() == 7


def test_a_numba_with_other_internals_costs_only_the_cache(start, monkeypatch, caplog):
    monkeypatch.delitem(sys.modules, "ccast.compiled.cache", raising=False)
    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    assert start()() == 7
    assert "this release of numba" in caplog.text


def test_a_strict_kernel_does_its_arithmetic_as_written():
    @compiling.strict
    def absorbed(small, large):
        return (small + large) - large

    assert absorbed(1.0, 1e20) == 0
