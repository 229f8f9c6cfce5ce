"""bumpless run"""

from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.writing import ResultFiles
from bumpless.model import file_kinds
from bumpless.model.errors import at_place


def command(
    source: Annotated[
        str,
        Argument(
            metavar="FILE|NAME", help="A scenario file, a built-in scenario, or a stored run to repeat."
        ),
    ],
    output: options.RunFile = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    signals: options.Signals = None,
    seed: options.Seed = None,
    structure: Annotated[str | None, Option(metavar="NAME", help="Another starting structure.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help='Another duration, such as "48 h".')] = None,
    integrator: Annotated[str | None, Option(metavar="NAME", help="native, cvodes or scipy.")] = None,
) -> None:
    """Run one scenario, and summarise what happened."""
    files = ResultFiles(output, csv, plot, report).checked(source, file_kinds.RUN)

    from bumpless.cli import runs
    from bumpless.results.figures import preparing_to_draw
    from bumpless.results.storage import is_stored
    from bumpless.simulation.repeats import checked_against

    stored = bl.load_run(source) if is_stored(source) else None
    if stored is None:
        original = bl.load_scenario(source)
    else:
        with at_place(source):
            original = bl.Scenario(**stored.scenario)
    changes = options.given(seed=seed, structure=structure, duration=duration, integrator=integrator)
    scenario, shown = original.replace(**changes), options.split_names(signals)
    prepared = runs.prepare_checked(scenario, source, shown)

    with preparing_to_draw(bool(plot or report)):
        run = runs.simulate_with_progress(prepared)
    if stored is not None and scenario.to_dict() == original.to_dict():
        run = checked_against(stored, run)
    runs.write_and_print(run, files, shown, as_json)
