"""bumpless replay"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument

from bumpless.cli.options import (
    AsJson,
    CsvFile,
    PlotFile,
    ReportFile,
    RunFile,
    Signals,
    check_outputs,
    split_names,
)
from bumpless.cli.printing import note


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
    check_outputs({"-o": output, "--csv": csv, "--plot": plot, "--report": report}, inputs=[study])

    from bumpless.cli import runs
    from bumpless.results.study.file import load_study_result
    from bumpless.scenarios.study.running import replay, scenario_of

    result, shown = load_study_result(study), split_names(signals)
    runs.check_scenario(scenario_of(result, row), str(study), shown)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        run = replay(result, row)
    for doubt in doubts:
        note(f"warning: {doubt.message}")
    runs.hand_over(run, shown, as_json, output=output, csv=csv, plot=plot, report=report)
