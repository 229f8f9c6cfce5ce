"""bumpless replay"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bumpless.cli.options import AsJson, CsvFile, PlotFile, Signals, check_outputs, split_names
from bumpless.cli.printing import note, note_written, print_json


def command(
    study: Annotated[Path, Argument(metavar="STUDY.h5", help="A stored study.")],
    row: Annotated[int, Argument(metavar="ROW", help='The row, as in the column "row" of its CSV.')],
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Store the run as HDF5.")
    ] = None,
    csv: CsvFile = None,
    plot: PlotFile = None,
    as_json: AsJson = False,
    signals: Signals = None,
) -> None:
    """Run one row of a stored study again, with its full trajectory."""
    check_outputs({"-o": output, "--csv": csv, "--plot": plot}, inputs=[study])

    from bumpless.cli import runs
    from bumpless.results.figures import save_figure
    from bumpless.results.study_file import load_study_result
    from bumpless.scenarios.study.running import replay, scenario_of

    result, shown = load_study_result(study), split_names(signals)
    runs.check_scenario(scenario_of(result, row), str(study), shown)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        run = replay(result, row)
    for doubt in doubts:
        note(f"warning: {doubt.message}")
    if output:
        run.save(output)
    if csv:
        run.to_csv(csv)
    if plot:
        save_figure(run.plot(shown), plot)
    if as_json:
        print_json(runs.run_as_json(run))
    else:
        runs.print_run(run, shown)
        note_written(output, csv, plot)
