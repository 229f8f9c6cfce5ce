"""The cache folder: bytes by key. Whatever is wrong with the folder or with an entry is only a miss.

An entry is a line with the format's version, a checksum of its key and content, and the content. It gets
its name only once it is whole, so processes need no lock.
"""

import hashlib
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

from bumpless.model.errors import InputError

MAX_BYTES, MAX_ENTRIES = 256 * 2**20, 1000
_HEADER = b"bumpless cache, format 1\n"
_OWN_NAME = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{16}\.partial|\.kernel)")  # no other file is ever deleted


def folder() -> Path | None:
    """The one that BUMPLESS_CACHE names, or else the user's usual one. None if the cache is off."""
    named = os.environ.get("BUMPLESS_CACHE", "").strip()
    if named.lower() == "off":
        return None
    path = Path(os.path.expanduser(named or _usual_folder()))  # noqa: PTH111  (it does not raise)
    if named and not path.is_absolute():
        raise InputError(f'BUMPLESS_CACHE is "{named}"; make it "off" or a folder\'s full path, or unset it')
    return path if path.is_absolute() else None  # a user may have no home


def _usual_folder() -> Path:
    """As platformdirs would say, whose import takes longer than loading a kernel."""
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or "~/AppData/Local", "bumpless", "Cache")
    stated = Path(os.environ.get("XDG_CACHE_HOME", ""))
    usual = Path("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return (stated if stated.is_absolute() else usual) / "bumpless"


def objection(place: Path) -> str | None:
    """Why machine code must not be kept in this folder, if it must not. A missing one will be made."""
    try:
        status = place.stat()
    except FileNotFoundError:
        status = None
    except OSError as error:
        return f"it cannot be reached ({error.strerror})"
    if status and not stat.S_ISDIR(status.st_mode):
        return "it is not a folder"
    if sys.platform == "win32":  # Python cannot read access lists, but a profile is private
        own = [os.environ.get(name) for name in ("USERPROFILE", "LOCALAPPDATA")]
        is_own = any(place.resolve().is_relative_to(Path(each).resolve()) for each in own if each)
        return (
            None if is_own else "it is outside your user profile, so other users may be able to write to it"
        )
    return None if not status or _is_private(status) else "other users can write to it"


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(key: str) -> bytes | None:
    """What was written under this key, which is a SHA-256 digest in hexadecimal."""
    place = folder()
    if place is None or objection(place):
        return None
    path = place / f"{key}.kernel"
    try:
        with path.open("rb") as file:
            # Of the open file, since whoever can write to a folder above may have swapped this one.
            if not _is_private(os.fstat(file.fileno())):
                return None
            header, checksum, content = file.read(len(_HEADER)), file.read(32), file.read()
    except OSError:
        return None
    if header != _HEADER or checksum != _checksum(key, content):
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content


def write(key: str, content: bytes) -> None:
    """Keep an entry if that is possible, and delete the oldest ones beyond the limits."""
    place = folder()
    if place is None or len(content) > MAX_BYTES // 2:
        return
    partial = place / f"{key}.{os.urandom(8).hex()}.partial"
    with suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if objection(place):
            return
        try:
            with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(_HEADER + _checksum(key, content) + content)
            partial.replace(place / f"{key}.kernel")
        finally:
            partial.unlink(missing_ok=True)
        total = 0
        for count, (path, size) in enumerate(entries(place).items(), start=1):
            total += size
            if total > MAX_BYTES or count > MAX_ENTRIES:
                with suppress(OSError):  # another process may have been quicker, or on Windows be reading it
                    Path(path).unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def entries(place: Path) -> dict[str, int]:
    """Each entry's size in bytes by its path, newest first. What a killed process left counts as one."""
    found = []
    with suppress(OSError), os.scandir(place) as listing:
        for entry in listing:
            if _OWN_NAME.fullmatch(entry.name):
                with suppress(OSError):
                    status = entry.stat()
                    found.append((status.st_mtime_ns, entry.path, status.st_size))
    return {path: size for _, path, size in sorted(found, reverse=True)}
