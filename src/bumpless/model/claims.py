"""Which files are spoken for: those that a command reads or will write, and the tables that were read."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from bumpless.model.errors import InputError


class OutputRefusedError(InputError):
    """An output that cannot be written, or that would replace something of value."""


@dataclass
class _Command:
    inputs: set[Path] = field(default_factory=set)
    outputs: dict[Path, tuple[str, str]] = field(default_factory=dict)
    """The option that names each, and its kind."""


_command: ContextVar[_Command | None] = ContextVar("command", default=None)
_opened: ContextVar[list[str] | None] = ContextVar("opened", default=None)
_kinds_read: dict[tuple[int, ...], str] = {}
"""By the state of the file, so that an entry lapses when the file changes."""


@contextmanager
def one_command() -> Iterator[None]:
    """Inside the block, no file may be both an input and an output, whichever is claimed first."""
    token = _command.set(_Command())
    try:
        yield
    finally:
        _command.reset(token)


def claim_input(path: Path, kind: str | None = None) -> None:
    """Note that a file is read. With a `kind`, it keeps that kind for as long as this process lives."""
    if kind:
        with suppress(OSError):
            _kinds_read[_state(path)] = kind
    if command := _command.get():
        for output, (option, _) in command.outputs.items():
            if same_file(path, output):
                raise OutputRefusedError(f"{option}: {_also(output, 'the input')}")
        command.inputs.add(path.absolute())


def claim_output(path: Path, option: str, kind: str) -> None:
    """Note that the command will write a file."""
    check_unclaimed(path, None)
    if command := _command.get():
        command.outputs[path] = option, kind


def check_unclaimed(path: Path, kind: str | None) -> None:
    """Refuse a path that the command reads, or has claimed for an output of another kind."""
    command = _command.get() or _Command()
    for other, (option, claimed) in command.outputs.items():
        if claimed != kind and same_file(path, other):
            raise OutputRefusedError(_also(path, f"the file of {option}"))
    if any(same_file(path, other) for other in command.inputs):
        raise OutputRefusedError(_also(path, "the input"))


def kind_read(path: Path) -> str | None:
    """What this process has read the file as, if it has not changed since."""
    return _kinds_read.get(_state(path))


@contextmanager
def claiming_opened_files(kind: str) -> Iterator[None]:
    """Claim every file that the block opens for reading. A user's code may do that in any way."""
    _listen_for_opens()
    names: list[str] = []
    token = _opened.set(names)
    try:
        yield
    finally:
        _opened.reset(token)
    for name in dict.fromkeys(names):
        claim_input(Path(name), kind)


def same_file(one: Path, other: Path) -> bool:
    """Through links and any spelling, whether or not the files exist."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        names = {os.path.realpath(path) for path in (one, other)}
        return len({name.casefold() for name in names} if sys.platform in ("win32", "darwin") else names) == 1


@cache
def _listen_for_opens() -> None:
    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (names := _opened.get()) is not None:
            name, _, flags = arguments
            if not isinstance(name, int) and not flags & os.O_WRONLY:
                names.append(os.fsdecode(name))

    sys.addaudithook(listen)


def _state(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _also(path: Path, use: str) -> str:
    return f"{path} is also {use}, which would be lost; choose another path"
