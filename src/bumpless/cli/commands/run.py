"""bumpless run"""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from bumpless.cli.options import (
    AsJson,
    CsvFile,
    PlotFile,
    ReportFile,
    RunFile,
    Seed,
    Signals,
    given,
    split_names,
)
from bumpless.cli.writing import check_outputs
from bumpless.model import file_kinds
from bumpless.model.errors import at_place


def command(
    source: Annotated[
        str,
        Argument(
            metavar="FILE|NAME", help="A scenario file, a built-in scenario, or a stored run to repeat."
        ),
    ],
    output: RunFile = None,
    csv: CsvFile = None,
    plot: PlotFile = None,
    report: ReportFile = None,
    as_json: AsJson = False,
    signals: Signals = None,
    seed: Seed = None,
    structure: Annotated[str | None, Option(metavar="NAME", help="Another starting structure.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help='Another duration, such as "48 h".')] = None,
    integrator: Annotated[str | None, Option(metavar="NAME", help="native, cvodes or scipy.")] = None,
) -> None:
    """Run one scenario, and summarise what happened."""
    check_outputs(
        {"-o": output, "--csv": csv, "--plot": plot, "--report": report}, [source], kind=file_kinds.RUN
    )

    from bumpless.cli import runs
    from bumpless.results.figures import preparing_to_draw
    from bumpless.results.run import load_run
    from bumpless.results.storage import is_stored
    from bumpless.scenarios.files import load_scenario
    from bumpless.scenarios.scenario import Scenario
    from bumpless.simulation.repeats import checked_against

    stored = load_run(source) if is_stored(source) else None
    if stored is None:
        original = load_scenario(source)
    else:
        with at_place(source):
            original = Scenario(**stored.scenario)
    scenario = original.replace(
        **given(seed=seed, structure=structure, duration=duration, integrator=integrator)
    )
    shown = split_names(signals)
    runs.check_scenario(scenario, source, shown)

    with preparing_to_draw(bool(plot or report)):
        run = runs.simulate_with_progress(scenario)
    if stored is not None and scenario.to_dict() == original.to_dict():
        run = checked_against(stored, run)
    runs.write_and_print(run, shown, as_json, output=output, csv=csv, plot=plot, report=report)
