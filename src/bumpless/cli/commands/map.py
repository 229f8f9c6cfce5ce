"""bumpless map"""

from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.writing import ResultFiles
from bumpless.model import file_kinds


def command(
    source: options.StudySource,
    across: Annotated[str, Argument(metavar="ACROSS", help="A drawn number, such as faults.1.at.")],
    up: Annotated[str, Argument(metavar="UP", help="Another.")],
    output: options.StudyFile = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    runs: Annotated[
        int,
        Option(metavar="N", help="The runs at each point. With 1, the other draws are at typical values."),
    ] = 1,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Map where the plant survives, over the ranges of two draws."""
    files = ResultFiles(output, csv, plot, report).checked(source, file_kinds.STUDY)

    from bumpless.cli.studies import run_and_show
    from bumpless.studies.definition import read_study

    study = read_study(source, {"runs": 1}, options.given(seed=seed))
    given = options.given(runs=runs, workers=workers, scheduler=scheduler)
    run_and_show(
        study.settings.name,
        lambda progress: bl.map_survival(study, across, up, output, progress=progress, **given),
        files,
        as_json,
    )
