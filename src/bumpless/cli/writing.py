"""A command's output files: checked before it computes, and written so that a failure loses nothing else."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import bumpless as bl
from bumpless.cli.printing import note
from bumpless.model import file_kinds
from bumpless.model.claims import OutputRefusedError, claim_input, claim_output
from bumpless.model.errors import BumplessError, InputError, at_place
from bumpless.model.files import PathLike, is_file, user_path
from bumpless.model.interrupts import accept_ctrl_c
from bumpless.model.outputs import check_output
from bumpless.results.figures import picture_format, save_figure

Writer = Callable[[Path], object]
_KINDS = {
    "--csv": file_kinds.TABLE,
    "--plot": file_kinds.PICTURE,
    "--report": file_kinds.REPORT,
    "--save": file_kinds.STRUCTURES,
}


def check_outputs(
    outputs: Mapping[str, PathLike | None], inputs: Iterable[PathLike | None] = (), *, kind: str = ""
) -> None:
    """Claim output paths, given by flag, and refuse those that cannot be written or hold what is needed.

    `kind` is that of "-o". Any path may be None, for one not asked for. Text files need not be among
    `inputs`, since reading one claims it.
    """
    for source in inputs:
        if source is not None and is_file(source):
            claim_input(user_path(source))
    for flag, path in outputs.items():
        if path is None:
            continue
        own_kind = _KINDS.get(flag, kind)
        with at_place(flag):
            claim_output(user_path(path), flag, own_kind)
            if not (own_kind == file_kinds.STUDY and is_file(path)):  # a finished study is only read
                check_output(path, own_kind)
            if flag == "--plot":
                picture_format(path)


@contextmanager
def writing(
    writers: Mapping[Path | None, Writer], *, quiet: bool, written: Iterable[Path | None] = ()
) -> Iterator[None]:
    """Write each file that was asked for, and then let the block print the summary, whatever failed.

    Failures are raised after the block. Unless `quiet`, the new files are named, after those that
    were `written` beforehand.
    """
    done = [path for path in written if path]
    failures: list[BumplessError] = []
    interrupted = False
    try:
        for path, write in writers.items():
            if path is None:
                continue
            if failure := attempt(write, path):
                failures.append(failure)
            else:
                done.append(path)
    except KeyboardInterrupt:
        accept_ctrl_c()
        interrupted = True
    yield
    sys.stdout.flush()
    if done and not quiet:
        note("\nWrote " + ", ".join(map(str, done)))
    last = KeyboardInterrupt() if interrupted else failures.pop() if failures else None
    for failure in failures:
        note(f"error: {failure}")
    if last:
        raise last


class ResultFiles(NamedTuple):
    """The paths of -o, --csv, --plot and --report, which the commands for runs and studies all take."""

    output: Path | None
    csv: Path | None
    plot: Path | None
    report: Path | None

    def checked(self, source: PathLike, kind: str) -> ResultFiles:
        by_flag = dict(zip(("-o", "--csv", "--plot", "--report"), self, strict=True))
        check_outputs(by_flag, [source], kind=kind)
        return self

    def exports(self, result: bl.Run, signals: Sequence[str]) -> dict[Path | None, Writer]:
        """The writers of all but the stored result itself."""
        return {
            self.csv: result.to_csv,
            self.plot: lambda path: save_figure(result.plot(signals), path),
            self.report: lambda path: bl.write_report(result, path),
        }


def attempt(write: Writer, path: Path) -> BumplessError | None:
    """Write a file, and return what went wrong, if anything."""
    try:
        write(path)
    except OutputRefusedError as error:  # the path was good when the command began
        return BumplessError(str(error))
    except InputError as error:
        return error
    except Exception as error:  # not even a fault in drawing may cost the result
        cause = f"could not write {path}: {type(error).__name__}: {error}"
        return error if isinstance(error, BumplessError) else BumplessError(cause)
    return None
