"""bumpless stress"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

import bumpless as bl
from bumpless.cli import options
from bumpless.cli.printing import note
from bumpless.cli.writing import ResultFiles, Writer, check_outputs
from bumpless.model import file_kinds
from bumpless.model.outputs import write_text


def command(
    source: options.StudySource,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Write the worst case as a scenario.")
    ] = None,
    mildest: Annotated[
        Path | None, Option(metavar="FILE", help="Write the mildest case that trips as a scenario.")
    ] = None,
    store: Annotated[Path | None, Option(metavar="FILE", help=options.STORING)] = None,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
    report: options.ReportFile = None,
    as_json: options.AsJson = False,
    runs: Annotated[
        int | None, Option(metavar="N", help="The most runs in each case; by default 800.")
    ] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Search the ranges of a study's draws for the worst case."""
    check_outputs({"-o": output, "--mildest": mildest}, [source], kind=file_kinds.SCENARIO)
    check_outputs({"--store": store, "--csv": csv, "--plot": plot, "--report": report}, kind=file_kinds.STUDY)

    from bumpless.cli.studies import as_data, run_and_show
    from bumpless.studies.definition import read_study
    from bumpless.studies.running import scenario_of

    study = read_study(source, {"runs": 1}, options.given(seed=seed))
    given = options.given(runs=runs, workers=workers, scheduler=scheduler)

    def scenarios(result: bl.SearchResult) -> dict[Path | None, Writer]:
        def writer(row: int, what: str) -> Writer:
            scenario = scenario_of(result, row).replace(description=f"The {what} that stress found.")
            return lambda path: write_text(path, file_kinds.SCENARIO, scenario.to_toml())

        worst = as_data(result)
        writers = {output: writer(worst["row"], "worst case")}
        if worst["mildest"]:
            writers[mildest] = writer(worst["mildest"]["row"], "mildest trip")
        elif mildest:
            note(f"No run trips, so {mildest} is not written.")
        return writers

    run_and_show(
        study.settings.name,
        lambda progress: bl.stress(study, store, progress=progress, **given),
        ResultFiles(store, csv, plot, report),
        as_json,
        further=scenarios,
        flag="--store",
    )
