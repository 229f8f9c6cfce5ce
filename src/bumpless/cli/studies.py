"""What the commands for studies share. It is apart from `runs`, which must not import the statistics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bumpless as bl
from bumpless.cli.printing import note, print_json, progress_bar, say
from bumpless.cli.runs import print_tables
from bumpless.cli.writing import ResultFiles, Writer, writing
from bumpless.model.files import is_file, user_path
from bumpless.results.figures import save_figure
from bumpless.studies.results import summary
from bumpless.studies.results.file import LastStepError
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.searches import summary as search_summary
from bumpless.studies.results.searches.result import SearchResult

Result = StudyResult | SearchResult


def as_data(result: Result, signals: Sequence[str] = ()) -> dict[str, Any]:
    return (
        search_summary.as_data(result)
        if isinstance(result, SearchResult)
        else summary.as_data(result, signals)
    )


def print_study(result: Result, signals: Sequence[str] = ()) -> None:
    if isinstance(result, SearchResult):
        headline, tables = search_summary.headline(result), search_summary.tables(result)
    else:
        headline, tables = summary.headline(result), summary.tables(result, signals)
    say(headline, "bold")
    if result.header.description:
        say(result.header.description.strip(), "dim")
    print_tables(tables)


def show(
    result: Result,
    files: ResultFiles,
    as_json: bool,
    signals: Sequence[str] = (),
    further: Mapping[Path | None, Writer] = {},
    written: Sequence[Path | None] = (),
) -> None:
    """Write the files that were asked for, and print the summary."""
    writers: dict[Path | None, Writer] = {
        **further,
        files.csv: result.to_csv,
        files.plot: lambda path: save_figure(
            result.plot() if isinstance(result, SearchResult) else result.plot(signals), path
        ),
        files.report: lambda path: bl.write_report(result, path),
    }
    with writing(writers, quiet=as_json, written=written):
        if as_json:
            print_json(as_data(result, signals))
        else:
            print_study(result, signals)


def run_and_show(
    name: str,
    run: Callable[[Callable[[float], None]], Result],
    files: ResultFiles,
    as_json: bool,
    signals: Sequence[str] = (),
    further: Callable[[Any], Mapping[Path | None, Writer]] = lambda _: {},
    flag: str = "-o",
) -> None:
    """`run` takes a function for its progress, and stores its runs in `files.output`, which `flag` names."""
    before, failure = _last_change(files.output), None
    try:
        with _continuable(files.output, flag), progress_bar(name or "running") as progress:
            result = run(progress)
    except LastStepError as error:
        assert error.result
        result, failure = error.result, error
    written = [files.output] * (_last_change(files.output) != before)
    show(result, files, as_json, signals, further(result), written)
    if failure:
        raise failure


@contextmanager
def _continuable(output: Path | None, flag: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        kept = f"{output} keeps the finished runs, and the same command completes the rest"
        note(f"Interrupted; {kept if output else f'with {flag} FILE, a study can be continued'}.")
        raise


def _last_change(path: Path | None) -> int | None:
    return user_path(path).stat().st_mtime_ns if path and is_file(path) else None
