import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.engine.cache import store

A, B, C, D = (letter * 64 for letter in "abcd")
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")


def status(capsys, *options):
    assert main(["cache", "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)


def test_every_damaged_or_missing_byte_is_a_miss_that_the_next_write_mends(folder):
    assert store.read(A) is None
    store.write(A, b"machine code")
    [path] = folder.iterdir()
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :], whole + b"\0"):
            path.write_bytes(damaged)
            assert store.read(A) is None
    store.write(A, b"machine code")
    assert store.read(A) == b"machine code"


def test_an_entry_under_another_name_is_a_miss(folder):
    store.write(A, b"machine code")
    (folder / f"{A}.kernel").rename(folder / f"{B}.kernel")
    assert store.read(B) is None


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 3500), ("MAX_ENTRIES", 3)])
def test_the_least_recently_used_go_first_and_other_files_never(folder, monkeypatch, capsys, limit, value):
    monkeypatch.setattr(store, limit, value)
    for age, key in enumerate((A, B, C), start=1):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (1e9 + age, 1e9 + age))
    for name in ("thesis.kernel", f"{D}.{'0' * 16}.partial"):  # a user's, and a killed process's
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (1e9, 1e9))
    assert store.read(A)
    store.write(D, bytes(1000))
    assert sorted(path.name[0] for path in folder.iterdir()) == ["a", "c", "d", "t"]
    assert status(capsys)["entries"] == 3
    assert status(capsys, "--clear") == {"folder": str(folder), "entries": 0, "bytes": 0, "problem": None}
    assert [path.name for path in folder.iterdir()] == ["thesis.kernel"]


@posix
@pytest.mark.parametrize("mode", [0o720, 0o702, 0o1777])
def test_a_folder_that_others_can_write_to_is_neither_read_nor_written(folder, capsys, mode):
    store.write(A, b"machine code")
    folder.chmod(mode)
    store.write(B, b"more")
    assert (store.read(A), len(os.listdir(folder))) == (None, 1)  # noqa: PTH208
    assert status(capsys)["problem"] == "other users can write to it"


@posix
def test_nothing_is_read_that_is_another_users_or_that_others_can_change(folder, monkeypatch):
    mask = os.umask(0)
    store.write(A, b"machine code")
    os.umask(mask)
    assert store.read(A)
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
        assert store.read(A) is None
    (folder / f"{A}.kernel").chmod(0o620)
    assert store.read(A) is None


def test_a_folder_that_cannot_be_made_is_harmless(folder, monkeypatch, capsys):
    folder.write_text("a file")
    for place in (folder, folder / "below"):
        monkeypatch.setenv("BUMPLESS_CACHE", str(place))
        store.write(A, b"machine code")
        assert store.read(A) is None
        assert status(capsys, "--clear")["problem"]


def test_a_full_or_read_only_disk_is_harmless_and_is_left_clean(folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    store.write(A, b"machine code")
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(Path, "replace", refuse)
    store.write(B, b"more")
    assert (store.read(A), store.read(B), len(list(folder.iterdir()))) == (b"machine code", None, 1)


def test_it_can_be_turned_off_and_a_misspelt_setting_is_refused(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("BUMPLESS_CACHE", "Off")
    store.write(A, b"machine code")
    assert (store.read(A), list(folder.parent.iterdir()), status(capsys)["folder"]) == (None, [], None)
    monkeypatch.setenv("BUMPLESS_CACHE", "0")
    with pytest.raises(bl.InputError, match='BUMPLESS_CACHE is "0"; make it "off" or'):
        store.read(A)


@pytest.mark.skipif(sys.platform != "linux", reason="each system has its own convention")
def test_the_usual_folder_follows_the_xdg_convention(monkeypatch):
    monkeypatch.delenv("BUMPLESS_CACHE")
    monkeypatch.setenv("HOME", "/home/anna")
    for stated, expected in (("/var/a", "/var/a"), ("", "/home/anna/.cache"), ("here", "/home/anna/.cache")):
        monkeypatch.setenv("XDG_CACHE_HOME", stated)
        assert store.folder() == Path(expected, "bumpless")


def test_writers_that_race_evict_and_are_killed_never_give_a_wrong_entry(python):
    script = f"""
from bumpless.engine.cache import store
store.MAX_ENTRIES = 2
for round in range(10**9):
    for key in {(A, B, C)}:
        store.write(key, key.encode() * 4000)
    if round == 0:
        print(flush=True)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writers = [subprocess.Popen([python, "-c", script], **pipes) for _ in range(2)]
    try:
        assert all(writer.stdout.readline() for writer in writers)
        for key in (A, B, C) * 100:
            assert store.read(key) in (None, key.encode() * 4000)
        assert [writer.poll() for writer in writers] == [None, None]
    finally:
        for writer in writers:
            writer.kill()
            writer.communicate()
    store.write(A, b"machine code")
    assert store.read(A) == b"machine code"
