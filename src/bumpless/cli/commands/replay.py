"""bumpless replay"""

from pathlib import Path
from typing import Annotated

from typer import Argument

import bumpless as bl
from bumpless.cli.options import AsJson, CsvFile, PlotFile, ReportFile, RunFile, Signals, split_names
from bumpless.cli.writing import ResultFiles
from bumpless.model import file_kinds


def command(
    study: Annotated[Path, Argument(metavar="STUDY.h5", help="A stored study.")],
    row: Annotated[int, Argument(metavar="ROW", help='The row, as in the column "row" of its CSV.')],
    output: RunFile = None,
    csv: CsvFile = None,
    plot: PlotFile = None,
    report: ReportFile = None,
    as_json: AsJson = False,
    signals: Signals = None,
) -> None:
    """Run one row of a stored study again, with its full trajectory."""
    files = ResultFiles(output, csv, plot, report).checked(study, file_kinds.RUN)

    from bumpless.cli import runs
    from bumpless.studies.running import checked_against_row, scenario_of

    result, shown = bl.load_study_result(study), split_names(signals)
    run = runs.simulate_with_progress(runs.prepare_checked(scenario_of(result, row), str(study), shown))
    runs.write_and_print(checked_against_row(result, row, run), files, shown, as_json)
