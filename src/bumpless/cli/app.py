"""The `bumpless` program: turns errors, warnings and Ctrl-C into messages and exit statuses."""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Sequence

from bumpless.model.interrupts import insisting_on_ctrl_c, stop_if_ctrl_c

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_FEW_RUNS = ("run", "compare", "replay", "list", "show")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000  # several times what the imports make
_READER_GONE = (errno.EPIPE, errno.EINVAL)  # as after `| head`; the second is Windows' word for it


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, by default that of this process, and return its exit status."""
    if arguments is None:
        _reduce_garbage_collection(sys.argv[1:2])
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every installed package
    try:
        with insisting_on_ctrl_c():
            return _carry_out(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    except KeyboardInterrupt:
        return INTERRUPTED


def _carry_out(arguments: list[str]) -> int:
    # Imported here, where Ctrl-C is already watched for.
    from bumpless.cli.printing import note
    from bumpless.cli.program import build_app
    from bumpless.cli.streams import guarded_streams
    from bumpless.model.claims import one_command
    from bumpless.model.errors import BumplessError, InputError

    status, problem = FAILED, ""
    with guarded_streams() as output, one_command():
        try:
            build_app(arguments)(arguments, prog_name="bumpless")
        except SystemExit as ending:
            status = int(ending.code or 0)
        except BumplessError as error:
            status, problem = BAD_INPUT if isinstance(error, InputError) else FAILED, str(error)
        except MemoryError:
            problem = "out of memory; ask for fewer records or runs"
        except OSError as error:
            problem = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
        finally:
            output.flush()
        stop_if_ctrl_c()  # any problem is then only its echo
        if problem:
            note(f"error: {problem}")
        if output.failure and output.failure.errno not in _READER_GONE:
            note(f"error: could not write to standard output: {output.failure.strerror}; send it elsewhere")
    return status or (FAILED if output.failure else 0)


def _reduce_garbage_collection(command: Sequence[str]) -> None:
    """Imports and compilation make many objects and little garbage, and the exit frees them all anyway.

    Commands that make many runs collect as usual, since their garbage may hold trajectories.
    """
    if set(command) <= set(_FEW_RUNS):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
