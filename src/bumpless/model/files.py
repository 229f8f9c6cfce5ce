"""Paths as people type them, and text as people save it."""

import codecs
import errno
import os
from pathlib import Path

from bumpless.model.claims import claim_input
from bumpless.model.errors import InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 64 * 2**20
_MARKED_ENCODINGS = (  # UTF-32 first: its mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOO_MANY_OPEN = "close some files, or raise the limit on open ones"
_REMEDIES = {
    errno.EACCES: "check its permissions, and close any program that has it open",
    errno.EMFILE: _TOO_MANY_OPEN,
    errno.ENFILE: _TOO_MANY_OPEN,
    errno.EIO: "check the disk or the network, and try again",
}


def user_path(path: PathLike, folder: Path = Path()) -> Path:
    """The path that a user means: `~` is the home folder, and a relative path starts from `folder`."""
    found = Path(path) if _starts_at_home(Path(path)) else folder / path
    return Path(os.path.expanduser(found)) if _starts_at_home(found) else found  # noqa: PTH111


def _starts_at_home(path: Path) -> bool:
    """True of "~" and "~anna/plan.toml", but not of a file named "~plan.toml"."""
    return str(path) == "~" or (len(path.parts) > 1 and path.parts[0].startswith("~"))


def is_file(path: PathLike) -> bool:
    """False also for a name that no file could have."""
    try:
        return user_path(path).is_file()
    except OSError:
        return False


def cannot_read(path: PathLike, error: OSError) -> InputError:
    """The error for a file that the operating system would not hand over."""
    remedy = _REMEDIES.get(error.errno or 0, "check the path")
    return InputError(f"cannot read {path}: {error.strerror}; {remedy}")


def read_text(path: PathLike) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    try:
        with user_path(path).open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise cannot_read(path, error) from None
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have that name; check the path") from None
    claim_input(user_path(path))
    return decode_text(data, path)


def decode_text(data: bytes, path: PathLike) -> str:
    """The text in the bytes of a file."""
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
