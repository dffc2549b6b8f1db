"""A save reaches the disk, and survives a file that another program holds."""

import os
import stat

import pytest

from ccast.files import atomic


def save(path, text):
    with atomic(path) as scratch:
        scratch.write_text(text)


def test_the_data_is_synced_before_it_replaces_the_old_file_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "model", []
    path.write_text("old")

    def fsync(descriptor):
        status = os.fstat(descriptor)
        synced.append(("folder" if stat.S_ISDIR(status.st_mode) else status.st_size, path.read_text()))

    monkeypatch.setattr(os, "fsync", fsync)
    save(path, "newer")
    assert synced == [(len("newer"), "old")] + [("folder", "newer")] * (os.name == "posix")


def test_a_folder_that_cannot_be_opened_as_on_windows_does_not_fail_a_save(tmp_path, monkeypatch):
    def open_only_files(path, *arguments, real=os.open):
        if os.path.isdir(path):
            raise PermissionError(path)
        return real(path, *arguments)

    monkeypatch.setattr(os, "open", open_only_files)
    save(tmp_path / "model", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_disk_that_fails_to_sync_leaves_the_old_file(tmp_path, monkeypatch):
    def fsync(descriptor):
        raise OSError("the disk is full")

    save(tmp_path / "model", "old")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="full"):
        save(tmp_path / "model", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_a_virus_scanner_holds_for_a_moment_is_replaced(tmp_path, monkeypatch):
    refusals = [PermissionError(), PermissionError()]

    def replace(source, target, real=os.replace):
        if refusals:
            raise refusals.pop()
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    save(tmp_path / "model", "new")
    assert not refusals and [path.name for path in tmp_path.iterdir()] == ["model"]
