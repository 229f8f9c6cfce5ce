"""bumpless run"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bumpless.cli.campaigns import ReportFile
from bumpless.cli.options import AsJson, CsvFile, PlotFile, Signals, check_outputs, split_names
from bumpless.cli.printing import note_written, print_json


def command(
    source: Annotated[
        str,
        Argument(
            metavar="FILE|NAME", help="A scenario file, a built-in scenario, or a stored run to repeat."
        ),
    ],
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Store the run as HDF5.")
    ] = None,
    csv: CsvFile = None,
    plot: PlotFile = None,
    report: ReportFile = None,
    as_json: AsJson = False,
    signals: Signals = None,
    seed: Annotated[int | None, Option(metavar="N", help="Another seed for noise and chance.")] = None,
    structure: Annotated[str | None, Option(metavar="NAME", help="Another starting structure.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help='Another duration, such as "48 h".')] = None,
    integrator: Annotated[str | None, Option(metavar="NAME", help="native, cvodes or scipy.")] = None,
) -> None:
    """Run one scenario, and summarise what happened."""
    check_outputs({"-o": output, "--csv": csv, "--plot": plot, "--report": report}, inputs=[source])

    from bumpless.cli import runs
    from bumpless.results.figures import preparing_to_draw, save_figure
    from bumpless.results.storage import is_stored
    from bumpless.scenarios.files import load_scenario

    scenario = runs.stored_scenario(source) if is_stored(source) else load_scenario(source)
    changes = {"seed": seed, "structure": structure, "duration": duration, "integrator": integrator}
    scenario = scenario.replace(**{key: value for key, value in changes.items() if value is not None})
    shown = split_names(signals)
    runs.check_scenario(scenario, source, shown)

    with preparing_to_draw(bool(plot or report)):
        run = runs.simulate_with_progress(scenario)
    if output:
        run.save(output)
    if csv:
        run.to_csv(csv)
    if plot:
        save_figure(run.plot(shown), plot)
    if report:
        from bumpless.scenarios.report import write_report

        write_report(run, report)
    if as_json:
        print_json(runs.run_as_json(run))
    else:
        runs.print_run(run, shown)
        note_written(output, csv, plot, report)
