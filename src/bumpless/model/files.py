"""Reading text as people save it, and writing files so that a failure loses nothing."""

from __future__ import annotations

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bumpless.model.errors import BumplessError, InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 64 * 2**20
_MARKED_ENCODINGS = (  # UTF-32 first: its mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for a text file")
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file; save it as plain text in UTF-8")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKED_ENCODINGS:
        if data.startswith(mark):
            return (encoding,)
    # Unmarked UTF-16 has a zero in every second byte of mostly Latin text.
    if data[1::2].count(0) > len(data) / 4:
        return ("utf-16-le",)
    if data[0::2].count(0) > len(data) / 4:
        return ("utf-16-be",)
    return ("utf-8", "cp1252")


def check_writable(path: PathLike) -> None:
    """Refuse, before any computing, an output path that could not be written."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file in it")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}; create it first")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file; choose another path")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only; choose another path")
        probe = _draft_of(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A draft path with the same suffix, which replaces `path` only if the block succeeds."""
    check_writable(path)
    draft = _draft_of(Path(path))
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(Path(path).resolve())
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise BumplessError(f"could not write {path}: {cause}; an earlier file there is untouched") from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def _draft_of(path: Path) -> Path:
    return path.resolve().with_name(f".draft-{secrets.token_hex(6)}{path.suffix}")
