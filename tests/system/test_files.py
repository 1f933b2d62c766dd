"""Renaming, removing, syncing and locking, which must act alike on every system."""

import errno
import os
import sys

import numpy as np
import pytest

from mhcli import system
from mhcli.draws import atomic_write
from mhcli.errors import InputError, RunError
from tests.system.processes import WINDOWS, needs_links, start, stop, windows_only


def mapped(path, content):
    path.write_bytes(content)
    with system.open_shared(str(path)) as file:
        return np.memmap(file, np.uint8, "r")


def test_writes_land_at_their_offsets_unchanged(tmp_path):
    with system.open_shared(str(path := tmp_path / "é東京"), "w+b") as file:
        system.extend(file, 10)
        assert system.write_at(file.fileno(), memoryview(b"\n\x1a\r\n"), 5) == 4
        assert system.write_at(file.fileno(), memoryview(b"ab"), 1) == 2
        system.sync(file.fileno())
    assert system.read_whole(str(path)) == b"\0ab\0\0\n\x1a\r\n\0"


def test_a_mapped_file_replaces_another_and_both_can_still_be_read(tmp_path):
    old, new = mapped(tmp_path / "target", b"old"), mapped(tmp_path / "source", b"new")
    system.replace(str(tmp_path / "source"), str(tmp_path / "target"))
    assert (bytes(old), bytes(new), (tmp_path / "target").read_bytes()) == (b"old", b"new", b"new")
    del old, new
    assert os.listdir(tmp_path) == ["target"]


def test_removing_a_mapped_file_frees_its_folder(tmp_path):
    (tmp_path / "folder").mkdir()
    content = mapped(tmp_path / "folder/file", b"draws")
    system.remove(str(tmp_path / "folder/file"), str(tmp_path))
    (tmp_path / "folder").rmdir()
    assert bytes(content) == b"draws"
    del content
    assert os.listdir(tmp_path) == []


@needs_links
def test_a_link_is_not_opened_for_writing(tmp_path):
    (tmp_path / "precious").write_text("kept")
    (tmp_path / "link").symlink_to("precious")
    with pytest.raises(OSError):
        system.open_shared(str(tmp_path / "link"), "w+b")
    assert (tmp_path / "precious").read_text() == "kept"


def test_a_lock_ends_with_a_process_that_is_killed(tmp_path):
    script = "import sys, time\nfrom mhcli import system\nwith system.locked(sys.argv[1]): print(); time.sleep(600)"
    with start([sys.executable, "-u", "-c", script, path := str(tmp_path / "lock")]) as holder:
        try:
            assert holder.stdout.readline()
            with pytest.raises(BlockingIOError), system.locked(path):
                pass
        finally:
            stop(holder, "kill")
    with system.locked(path), pytest.raises(BlockingIOError), system.locked(path):
        pass
    assert os.listdir(tmp_path) == []


@pytest.mark.skipif(WINDOWS, reason="it imitates macOS through fcntl")
@pytest.mark.parametrize(
    ("answer", "calls"), [(None, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full"])]
)
def test_macos_is_asked_to_empty_the_drives_cache(answer, calls, tmp_path, monkeypatch):
    made = []

    def request(descriptor, command):
        made.append({51: "full"}[command])
        if answer:
            raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", request)
    monkeypatch.setattr(os, "fsync", lambda descriptor: made.append("plain"))
    try:
        with atomic_write(tmp_path / "file") as file:
            file.write(b"new")
    except RunError:
        assert answer == errno.EIO
    # Once for the file, and once for its folder.
    assert made == calls and os.listdir(tmp_path) == ([] if answer == errno.EIO else ["file"])


@windows_only
def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_text("old")
    with path.open() as reader:
        monkeypatch.setattr("time.sleep", lambda seconds: reader.close())
        with atomic_write(path) as file:
            file.write(b"new")
    assert path.read_text() == "new" and os.listdir(tmp_path) == ["file"]


@windows_only
def test_a_file_that_stays_held_is_named_and_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("mhcli.system.windows.PATIENCE_SECONDS", 0)
    (path := tmp_path / "file").write_text("old")
    with path.open(), pytest.raises(InputError, match=r"file: .*another program has it open"), atomic_write(path):
        pass
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["file"]


@windows_only
def test_a_replacement_that_fails_halfway_puts_the_old_file_back(tmp_path, monkeypatch):
    old, rename = mapped(tmp_path / "target", b"old"), os.rename
    (tmp_path / "source").write_text("new")

    def failing(source, target):
        if source.endswith("source"):
            raise OSError(errno.ENOSPC, "No space left")
        rename(source, target)

    monkeypatch.setattr(os, "rename", failing)
    with pytest.raises(OSError, match="No space left"):
        system.replace(str(tmp_path / "source"), str(tmp_path / "target"))
    assert (tmp_path / "target").read_bytes() == bytes(old) and sorted(os.listdir(tmp_path)) == ["source", "target"]
