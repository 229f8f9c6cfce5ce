"""What the commands that deal in runs share: getting a run, and reporting results."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bumpless.cli.printing import print_json, print_table, progress_bar, say
from bumpless.cli.writing import ResultFiles, writing
from bumpless.model.aspects import SETPOINT, TARGET, split_aspect
from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.plant import fold_name
from bumpless.results import summary
from bumpless.results.run import Run
from bumpless.results.run_data import RunData, column_of
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun, prepare
from bumpless.simulation.simulate import signal_infos, simulate_prepared


def prepare_checked(scenario: Scenario, source: str, signals: Sequence[str]) -> PreparedRun:
    """Refuse a scenario that cannot run, and signals that its run will not have."""
    with at_place(source):
        prepared = prepare(scenario)
    infos = signal_infos(prepared)
    controlled = {name for switch in prepared.switches for name in switch.configuration.signals}
    for name in signals:
        signal, suffix = split_aspect(name)
        tag = prepared.plant.spellings.get(fold_name(signal), signal.casefold())
        with at_place("--signals"):
            if tag not in infos:
                raise unknown("signal", signal, [*infos, *(info.name for info in infos.values())])
            column = column_of(tag, infos[tag].kind, suffix)
            if column.endswith(SETPOINT) and column not in controlled:
                raise InputError(f'no loop controls {tag}, so it has no set point; see "{TARGET.of(tag)}"')
    return prepared


def simulate_with_progress(prepared: PreparedRun) -> Run:
    with progress_bar(prepared.scenario.name or "running") as progress:
        return simulate_prepared(prepared, progress)


def outcome_as_json(run: RunData) -> dict[str, Any]:
    return {
        "name": run.name,
        "plant": run.plant,
        "outcome": run.outcome,
        "end_time": run.end_time,
        "time_unit": run.time_unit,
        "trip": asdict(run.trip) if run.trip else None,
        "events": [asdict(event) for event in run.events],
        "limits": [asdict(bound) | {"margin": bound.margin} for bound in run.bounds],
    }


def run_as_json(run: Run) -> dict[str, Any]:
    outputs = run.tags("output")
    return outcome_as_json(run) | {
        "iae": {tag: run.iae(tag) for tag in outputs},
        "ise": {tag: run.ise(tag) for tag in outputs},
        "emax": {tag: run.emax(tag) for tag in outputs},
        "eu": {tag: run.eu(tag) for tag in run.tags("input")},
        "totals": {name: summary.if_defined(run.total, name) for name in run.totals},
        **({"detection": run.detection} if run.scenario.get("diagnosers") else {}),
        "scenario": run.scenario,
    }


def write_and_print(run: Run, files: ResultFiles, signals: Sequence[str], as_json: bool) -> None:
    """Write the files that were asked for, and print the summary."""
    with writing({files.output: run.save, **files.exports(run, signals)}, quiet=as_json):
        if as_json:
            print_json(run_as_json(run))
        else:
            print_run(run, signals)


def print_outcome(run: RunData, name: str) -> None:
    say(f"{name} {summary.outcome_text(run)}", "bold red" if run.trip else "bold green")


def print_tables(tables: Sequence[summary.Table]) -> None:
    for title, header, rows in tables:
        print_table(header, rows, title=title)


def print_run(run: Run, signals: Sequence[str] = ()) -> None:
    tables = summary.run_tables(run, signals)
    print_outcome(run, run.name)
    if run.scenario.get("description"):
        say(str(run.scenario["description"]).strip(), "dim")
    print_tables(tables)
