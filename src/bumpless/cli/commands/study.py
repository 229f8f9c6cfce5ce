"""bumpless study"""

from collections.abc import Callable
from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.writing import ResultFiles
from bumpless.model import file_kinds
from bumpless.model.errors import InputError, at_place


def command(
    source: Annotated[
        str,
        Argument(metavar="FILE|NAME", help="A study file, a built-in study, or stored results to summarise."),
    ],
    output: options.StudyFile = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    signals: options.Signals = None,
    runs: options.Runs = None,
    seed: options.Seed = None,
    precision: Annotated[
        str | None,
        Option(
            metavar="X", help='Stop once the interval is within ±"1 %", say, or spans a factor, as in 2x.'
        ),
    ] = None,
    rare: Annotated[
        bool,
        Option("--rare", help="Estimate a small probability, in stages that each have the study's runs."),
    ] = False,
    max_runs: Annotated[
        int | None, Option(metavar="N", help="With --rare, the runs after which a case gives up.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a Monte Carlo study: how likely is a trip, and why?"""
    files = ResultFiles(output, csv, plot, report).checked(source, file_kinds.STUDY)

    from bumpless.cli.studies import Result, run_and_show, show
    from bumpless.results.storage import is_stored
    from bumpless.studies.preparation import prepare_study
    from bumpless.studies.running import run_prepared_study
    from bumpless.studies.stored import load_with_warnings

    shown = options.split_names(signals)
    changes = options.given(runs=runs, seed=seed, precision=precision)
    if max_runs is not None and not rare:
        raise InputError("--max-runs belongs with --rare; otherwise --runs is the most that a case takes")
    if is_stored(source):
        result = load_with_warnings(source)
        if changes or output or workers or scheduler or max_runs or (rare and not result.header.search):
            raise InputError(f"{source} holds results, which are only summarised; to run, name the TOML file")
        _check_signals(result, shown)
        return show(result, files, as_json, shown)
    study = bl.load_study(source, **changes)
    if rare:
        _check_signals(None, shown)
    else:
        with at_place(source):
            prepared = prepare_study(study)
        _check_signals(prepared.empty, shown)

    def run(progress: Callable[[float], None]) -> Result:
        if not rare:
            return run_prepared_study(prepared, output, workers, scheduler, progress)
        given = options.given(max_runs=max_runs, workers=workers, scheduler=scheduler)
        return bl.estimate_rare_trips(study, output, progress=progress, **given)

    return run_and_show(study.settings.name, run, files, as_json, shown)


def _check_signals(result: object, shown: list[str]) -> None:
    from bumpless.studies.results.summary import shown_signals

    with at_place("--signals"):
        if isinstance(result, bl.StudyResult):
            shown_signals(result, shown)
        elif shown:
            raise InputError("the summary of a search shows no signals; replay one of its rows")
