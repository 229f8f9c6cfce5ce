"""Ctrl-C that no library can swallow, and termination that leaves no temporary file."""

import _thread
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_SECONDS_BETWEEN_REMINDERS = 0.05
_temporary: dict[Path, int] = {}
"""With the process that owns each, since a forked child inherits this table."""
_stop_check: ContextVar[Callable[[], None] | None] = ContextVar("stop_check", default=None)


class _CtrlC:
    pending = False
    """Whether it was pressed, and nobody has dealt with it yet."""
    reminding = False
    """Whether the next signal is only a repetition of it."""


@contextmanager
def insisting_on_ctrl_c() -> Iterator[None]:
    """After Ctrl-C, the block ends soon, and in KeyboardInterrupt, unless `accept_ctrl_c` is called.

    Python raises that exception once, wherever it happens to be. A bare `except:` (CasADi has one around
    its import of NumPy) or a finaliser drops it, and a compiled module turns it into another error.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler or not _in_main_thread():
        yield
        return
    ended, report, outer_imports = threading.Event(), sys.unraisablehook, _import_depth(sys._getframe())

    def remind() -> None:
        while not ended.wait(_SECONDS_BETWEEN_REMINDERS):
            if _CtrlC.pending:
                _CtrlC.reminding = True
                _thread.interrupt_main()

    def on_signal(_: int, frame: FrameType | None) -> None:
        reminder, _CtrlC.reminding = _CtrlC.reminding, False
        if reminder and not _CtrlC.pending:
            return
        pressed_again, _CtrlC.pending = _CtrlC.pending and not reminder, True
        # A module that is stopped halfway may print a traceback of its own, or stay broken.
        must_wait = _import_depth(frame) > outer_imports or _cleaning_up()
        if not ended.is_set() and (pressed_again or not must_wait):
            raise KeyboardInterrupt

    reminders = threading.Thread(target=remind, name="bumpless-ctrl-c", daemon=True)
    with suppress(RuntimeError):  # a sandbox may allow no thread
        reminders.start()
    with _handling(signal.SIGINT, on_signal):
        try:
            sys.unraisablehook = lambda lost: None if _CtrlC.pending else report(lost)
            yield
        finally:
            ended.set()
            if reminders.is_alive():
                reminders.join()
            sys.unraisablehook = report
            pending, _CtrlC.pending = _CtrlC.pending, False
            if pending:
                raise KeyboardInterrupt


def accept_ctrl_c() -> None:
    """For code that catches KeyboardInterrupt on purpose, and goes on."""
    _CtrlC.pending = False


def stop_if_ctrl_c() -> None:
    """Call this before storing a result, which a swallowed Ctrl-C may have spoilt."""
    if _CtrlC.pending:
        raise KeyboardInterrupt


@contextmanager
def stoppable(check: Callable[[], None]) -> Iterator[None]:
    """In this thread, `stop_if_asked` calls `check`, which may raise. Ctrl-C reaches only the main thread."""
    token = _stop_check.set(check)
    try:
        yield
    finally:
        _stop_check.reset(token)


def stop_if_asked() -> None:
    """Call this often in long work that a `stoppable` block may contain."""
    if check := _stop_check.get():
        check()


@contextmanager
def postponing_ctrl_c() -> Iterator[None]:
    """Ctrl-C takes effect after the block. This is for short work that an exception would corrupt."""
    if not callable(signal.getsignal(signal.SIGINT)) or not _in_main_thread():
        yield
        return
    pressed = []
    try:
        with _handling(signal.SIGINT, lambda *_: pressed.append(True)):
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A file or folder that is removed after the block, and also if the process is told to terminate."""
    with ExitStack() as stack:
        for number in _TERMINATIONS if _in_main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:  # a program's own handler, or nohup, has its way
                stack.enter_context(_handling(number, _terminate))
        _temporary[path] = os.getpid()
        try:
            yield path
        finally:
            _remove(path)
            _temporary.pop(path, None)


def _terminate(number: int, _: FrameType | None) -> None:
    for path, owner in list(_temporary.items()):
        if owner == os.getpid():
            _remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container outlives the signal


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


@contextmanager
def _handling(number: int, handler: Callable[[int, FrameType | None], Any]) -> Iterator[None]:
    earlier = signal.signal(number, handler)
    try:
        yield
    finally:
        if signal.getsignal(number) is handler:
            signal.signal(number, earlier)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _import_depth(frame: FrameType | None) -> int:
    depth = 0
    while frame:
        depth += frame.f_code.co_filename.startswith("<frozen importlib")
        frame = frame.f_back
    return depth


def _cleaning_up() -> bool:
    """Whether a KeyboardInterrupt is already on its way up, through `finally` and `with` blocks."""
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
