"""bumpless replay"""

from pathlib import Path
from typing import Annotated

from typer import Argument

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
    from bumpless.studies.results.file import load_study_result
    from bumpless.studies.running import replay, scenario_of

    result, shown = load_study_result(study), split_names(signals)
    runs.check_scenario(scenario_of(result, row), str(study), shown)
    run = replay(result, row)
    runs.write_and_print(run, files, shown, as_json)
