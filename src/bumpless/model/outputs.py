"""The one guard that every output passes: it is written whole or not at all, and replaces nothing of value.

An output states its kind, one of `file_kinds`.
"""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bumpless.model.claims import OutputRefusedError, check_unclaimed
from bumpless.model.errors import BumplessError
from bumpless.model.file_kinds import kind_at
from bumpless.model.files import PathLike, user_path
from bumpless.model.interrupts import postponing_ctrl_c, stop_if_ctrl_c, temporary

_DRAFT = ".draft-"
_PAUSES_S = (0.02, 0.1, 0.4)  # a virus scanner or an indexer holds a file only for a moment


def check_output(path: PathLike, kind: str) -> None:
    """Refuse, before any computing, a path that could not be written or that holds something of value."""
    target = user_path(path)
    try:
        _check_target(target, kind)
        with temporary(_draft_of(target)) as probe:
            probe.touch(exist_ok=False)
    except OSError as error:
        raise _refusal(target, f"{error.strerror}; choose another path") from None


@contextmanager
def replacing(path: PathLike, kind: str) -> Iterator[Path]:
    """A draft path with the same suffix, which replaces `path` only if the block succeeds."""
    target = user_path(path)
    check_output(target, kind)
    with _reporting_failure(target), temporary(_draft_of(target)) as draft:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)  # the earlier file may be private
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        stop_if_ctrl_c()
        _check_target(target, kind)  # a study may have started there meanwhile
        _inherit_permissions(draft, target)
        draft.replace(os.path.realpath(target))


@contextmanager
def filling_folder(path: PathLike) -> Iterator[Path]:
    """A draft folder, whose files go to the new or empty folder `path` only if the block succeeds."""
    folder = user_path(path)
    # An existing folder stays the same one, since a shell may be in it or a disk mounted on it.
    beside = folder / "draft" if folder.is_dir() else folder
    with _reporting_failure(folder), temporary(_draft_of(beside)) as draft:
        draft.mkdir()
        yield draft
        stop_if_ctrl_c()
        with postponing_ctrl_c():
            if not folder.is_dir():
                draft.rename(os.path.realpath(folder))
            elif not is_empty(folder):
                raise _refusal(folder, "other files have been put there meanwhile; name a new folder")
            else:
                for file in list(draft.iterdir()):
                    file.rename(folder / file.name)


def is_empty(folder: Path) -> bool:
    """Drafts do not count, since a process that is killed outright leaves its own behind."""
    return all(each.name.startswith(_DRAFT) for each in folder.iterdir())


def write_text(path: PathLike, kind: str, text: str) -> None:
    """Write UTF-8 text."""
    with replacing(path, kind) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def _check_target(target: Path, kind: str) -> None:
    if "\0" in str(target):
        raise _refusal(target, "no file can have that name; choose another path")
    check_unclaimed(target, kind)
    if target.is_dir():
        raise _refusal(target, "it is a folder; name a file in it")
    if not target.parent.is_dir():
        raise _refusal(target, f"there is no folder {target.parent}; create it first")
    try:
        target.stat()
    except FileNotFoundError:
        return
    if not target.is_file():
        raise _refusal(target, "it is not a regular file; choose another path")
    in_use = _open_elsewhere(target) and all(_open_elsewhere(target, pause) for pause in _PAUSES_S)
    try:
        held = kind_at(target)
    except PermissionError:
        if not in_use:
            raise
        held = None
    if held not in (None, kind):
        raise _refusal(target, f"it holds a {held}, which would be lost; choose another path, or delete it")
    if not os.access(target, os.W_OK):
        raise _refusal(target, "it is read-only; choose another path")
    if in_use:
        raise _refusal(target, "it is open in another program; close it there, or choose another path")


def _open_elsewhere(path: Path, after_s: float = 0.0) -> bool:
    """Only Windows cannot replace an open file."""
    if sys.platform != "win32":
        return False
    import ctypes
    from ctypes.wintypes import HANDLE

    generic_read, no_sharing, open_existing, sharing_violation = 0x80000000, 0, 3, 32
    time.sleep(after_s)
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.CreateFileW.restype = HANDLE
    handle = kernel.CreateFileW(str(path), generic_read, no_sharing, None, open_existing, 0, None)
    if handle == HANDLE(-1).value:
        return ctypes.get_last_error() == sharing_violation
    kernel.CloseHandle(HANDLE(handle))
    return False


def _inherit_permissions(draft: Path, earlier: Path) -> None:
    """Its owner, group, mode and access lists, as far as the user and the file system allow."""
    if sys.platform == "win32" or not earlier.exists():
        return
    status = earlier.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):
            os.chown(draft, owner, group)
    for copy in (shutil.copymode, shutil.copystat):
        with suppress(OSError):
            copy(earlier, draft)
    with suppress(OSError):
        os.utime(draft)  # copystat has made it look old


@contextmanager
def _reporting_failure(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise BumplessError(
            f"could not write {target}: {cause}; an earlier file there is untouched"
        ) from None


def _refusal(target: Path, reason: str) -> OutputRefusedError:
    return OutputRefusedError(f"cannot write {target}: {reason}")


def _draft_of(path: Path) -> Path:
    return Path(os.path.realpath(path)).with_name(f"{_DRAFT}{os.urandom(6).hex()}{path.suffix}")
