"""bumpless study"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.printing import note, print_json, progress_bar
from bumpless.cli.writing import ResultFiles, writing
from bumpless.model import file_kinds
from bumpless.model.errors import InputError, at_place
from bumpless.model.files import is_file, user_path


def command(
    source: Annotated[
        str,
        Argument(metavar="FILE|NAME", help="A study file, a built-in study, or stored results to summarise."),
    ],
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", metavar="FILE", help="Store each run as it ends; continue an unfinished file."
        ),
    ] = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    signals: options.Signals = None,
    runs: options.Runs = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a Monte Carlo study: how likely is a trip, and why?"""
    files = ResultFiles(output, csv, plot, report).checked(source, file_kinds.STUDY)

    from bumpless.cli.studies import print_study
    from bumpless.results.storage import is_stored
    from bumpless.studies.preparation import prepare_study
    from bumpless.studies.results import summary
    from bumpless.studies.results.file import LastStepError
    from bumpless.studies.running import run_prepared_study
    from bumpless.studies.stored import load_with_warnings

    shown = options.split_names(signals)
    changes = options.given(runs=runs, seed=seed)
    changed, failure = False, None
    if is_stored(source):
        if changes or output or workers or scheduler:
            raise InputError(f"{source} holds results, which are only summarised; to run, name the TOML file")
        result = load_with_warnings(source)
    else:
        study = bl.load_study(source, **changes)
        with at_place(source):
            prepared = prepare_study(study)
        with at_place("--signals"):
            summary.shown_signals(prepared.empty, shown)
        before = _last_change(output)
        try:
            with progress_bar(study.settings.name or "running") as progress:
                result = run_prepared_study(prepared, output, workers, scheduler, progress)
        except LastStepError as error:
            assert error.result
            result, failure = error.result, error
        except KeyboardInterrupt:
            kept = f"{output} keeps the finished runs, and the same command completes the rest"
            note(f"Interrupted; {kept if output else 'with -o FILE, a study can be continued'}.")
            raise
        changed = _last_change(output) != before
    with at_place("--signals"):
        summary.shown_signals(result, shown)
    with writing(files.exports(result, shown), quiet=as_json, written=[output] if changed else []):
        if as_json:
            print_json(summary.as_data(result, shown))
        else:
            print_study(result, shown)
    if failure:
        raise failure


def _last_change(path: Path | None) -> int | None:
    return user_path(path).stat().st_mtime_ns if path and is_file(path) else None
