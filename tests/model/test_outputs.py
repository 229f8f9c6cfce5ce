"""The guard on outputs, and what it needs of paths and signals."""

import contextlib
import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.model.file_kinds import TABLE
from bumpless.model.files import user_path
from bumpless.model.interrupts import accept_ctrl_c, insisting_on_ctrl_c, postponing_ctrl_c
from bumpless.model.outputs import filling_folder, replacing, write_text

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes and signals")


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o755])
def test_overwriting_keeps_the_mode_and_the_link_but_not_the_date(tmp_path, mode):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(mode)
    os.utime(real, (0, 0))
    link.symlink_to(real)
    with replacing(link, TABLE) as draft:
        assert not stat.S_IMODE(draft.stat().st_mode) & ~mode  # nobody else reads it meanwhile
        draft.write_text("new")
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode), link.is_symlink()) == ("new", mode, True)
    assert real.stat().st_mtime > 0


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_text(tmp_path / "ours", TABLE, "")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_study_that_appears_during_the_writing_is_kept(tmp_path):
    path, study = tmp_path / "x.h5", (Path(__file__).parents[1] / "data" / "study_format_1.h5").read_bytes()
    with pytest.raises(bl.InputError, match="holds a study"), replacing(path, TABLE):
        path.write_bytes(study)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (study, [path])


def test_a_file_that_appears_in_a_folder_while_it_is_filled_is_kept(tmp_path):
    with pytest.raises(bl.InputError, match="put there meanwhile"), filling_folder(tmp_path) as draft:
        (draft / "a.dat").write_text("ours")
        (tmp_path / "a.dat").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_an_open_file_is_refused_at_once_on_windows_and_replaced_elsewhere(tmp_path):
    path = tmp_path / "größe ≤ 3.csv"
    with path.open("w"):
        if sys.platform == "win32":
            with pytest.raises(bl.InputError, match="open in another program"):
                replacing(path, TABLE).__enter__()
        else:
            write_text(path, TABLE, "meanwhile")
            assert path.read_text() == "meanwhile"
    write_text(path, TABLE, "new")
    assert path.read_text() == "new"


def test_only_a_leading_tilde_is_the_home_folder():
    assert user_path("~/a.csv", Path("folder")) == Path.home() / "a.csv"
    assert user_path("a.csv", Path("~")) == Path.home() / "a.csv"
    for name in ("~a.csv", "a/~/b.csv", "a.csv~"):
        assert user_path(name, Path("folder")) == Path("folder", name)


@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("writer", ["replacing('old.csv', 'table')", "filling_folder('new')"])
def test_termination_leaves_no_draft(python, tmp_path, name, writer):
    (tmp_path / "old.csv").write_text("old")
    script = (
        "import signal; from bumpless.model.outputs import *\n"
        f"signal.signal(signal.{name}, signal.SIG_DFL)\n"
        f"with {writer}: signal.raise_signal(signal.{name})"
    )
    assert subprocess.run([python, "-c", script], cwd=tmp_path).returncode == -getattr(signal, name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "old"}


def test_a_programs_own_handler_of_termination_stays(tmp_path):
    seen = []
    earlier = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    try:
        with replacing(tmp_path / "a.csv", TABLE):
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert (seen, (tmp_path / "a.csv").exists()) == ([signal.SIGTERM], True)


def work(rounds):
    for _ in range(rounds):
        time.sleep(0.01)


def test_a_swallowed_ctrl_c_comes_again_but_spares_the_cleaning_up(press):
    steps = []
    with pytest.raises(KeyboardInterrupt), insisting_on_ctrl_c():
        with contextlib.suppress(BaseException):
            press()
        try:
            work(3000)
            steps.append("went on")
        finally:
            work(20)
            steps.append("cleaned up")
    assert steps == ["cleaned up"]


def test_nothing_is_stored_after_a_swallowed_ctrl_c(press, tmp_path):
    with (
        pytest.raises(KeyboardInterrupt),
        insisting_on_ctrl_c(),
        replacing(tmp_path / "a.csv", TABLE),
        contextlib.suppress(BaseException),
    ):
        press()
    assert not list(tmp_path.iterdir())


def test_ctrl_c_waits_for_an_import_to_end(press, tmp_path, monkeypatch):
    (tmp_path / "slow_module.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = 1")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(KeyboardInterrupt), insisting_on_ctrl_c():
        __import__("slow_module")
    assert sys.modules.pop("slow_module").whole


def test_ctrl_c_can_be_accepted_or_postponed(press):
    steps = []
    with insisting_on_ctrl_c():
        try:
            with postponing_ctrl_c():
                press()
                steps.append("postponed")
        except KeyboardInterrupt:
            accept_ctrl_c()
            steps.append("accepted")
        work(20)
    assert steps == ["postponed", "accepted"]
