"""Standard output and error that take any character, and whose failure does not stop a job."""

import codecs
import errno
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from bumpless.cli.printing import note

_IN_ASCII = {"≤": "<=", "≥": ">=", "→": "->", "←": "<-", "±": "+/-", "×": "x", "·": "*", "≈": "~", "°": "deg"}
_IN_ASCII |= {"²": "^2", "³": "^3", "∞": "inf", **dict.fromkeys("\N{MINUS SIGN}–—", "-")}
_shown = set[str]()


class Stream:
    """A text stream that remembers its first failure, and drops what follows."""

    def __init__(self, stream: TextIO, closed: bool) -> None:
        self._stream, self._closed = stream, closed
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        if self._closed and text:
            self.failure = OSError(errno.EBADF, "it is closed")
        with self._noting_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._noting_failure():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())  # Python flushes again on exit


@contextmanager
def guarded_streams() -> Iterator[Stream]:
    """Yields standard output. Inside the block, each warning is one plain line on standard error."""
    codecs.register_error("in_ascii", _in_ascii)
    with ExitStack() as stack:
        output, errors = (_guarded(stream, stack) for stream in (sys.stdout, sys.stderr))
        stack.enter_context(redirect_stdout(output))
        stack.enter_context(redirect_stderr(errors))
        stack.enter_context(_plain_warnings())
        yield output


def _guarded(stream: TextIO | None, stack: ExitStack) -> Any:
    usable: Any = stream or stack.enter_context(open(os.devnull, "w", encoding="utf-8"))  # noqa: PTH123, SIM115
    if hasattr(usable, "reconfigure"):
        # Windows gives files and pipes an old code page, which lacks "≤" and most alphabets.
        unicode = sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING")
        usable.reconfigure(encoding="utf-8" if unicode else None, errors="in_ascii")
    return Stream(usable, closed=stream is None)


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spells out the characters that a stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)

    def spelt(character: str) -> str:
        name = unicodedata.name(character, "")
        if name.startswith("GREEK") and " LETTER " in name:
            return name.partition(" LETTER ")[2].lower()
        bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        return _IN_ASCII.get(character) or bare or ascii(character)[1:-1]

    return "".join(map(spelt, error.object[error.start : error.end])), error.end


def was_shown(warning: Warning | str) -> bool:
    """Whether this command has already printed it."""
    return _one_line(warning) in _shown


def _one_line(warning: Warning | str) -> str:
    return " ".join(str(warning).split())


@contextmanager
def _plain_warnings() -> Iterator[None]:
    _shown.clear()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not was_shown(message):
            _shown.add(line := _one_line(message))
            note(f"warning: {line}")

    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
