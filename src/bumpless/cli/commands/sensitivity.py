"""bumpless sensitivity"""

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.writing import ResultFiles
from bumpless.model import file_kinds


def command(
    source: options.StudySource,
    output: options.StudyFile = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Find which draws drive trips and margins, alone and together."""
    files = ResultFiles(output, csv, plot, report).checked(source, file_kinds.STUDY)

    from bumpless.cli.studies import run_and_show

    study = bl.load_study(source, **options.given(runs=runs, seed=seed))
    given = options.given(workers=workers, scheduler=scheduler)
    run_and_show(
        study.settings.name,
        lambda progress: bl.find_sensitivity(study, output, progress=progress, **given),
        files,
        as_json,
    )
