"""The `bumpless` program: turns errors, warnings and Ctrl-C into messages and exit statuses."""

import errno
import sys
from collections.abc import Sequence

from bumpless.cli.economies import economise
from bumpless.model.interrupts import insisting_on_ctrl_c, stop_if_ctrl_c

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_READER_GONE = (errno.EPIPE, errno.EINVAL)  # as after `| head`; the second is Windows' word for it


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, by default that of this process, and return its exit status."""
    try:
        with insisting_on_ctrl_c():
            if arguments is None:
                economise(sys.argv[1:2])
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
