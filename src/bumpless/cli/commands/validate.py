"""bumpless validate"""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import bumpless as bl
from bumpless.cli import campaigns
from bumpless.cli.options import AsJson, ReportFile, Workers, split_names
from bumpless.cli.printing import note, print_json, print_table, progress_bar, say
from bumpless.cli.writing import check_outputs, writing
from bumpless.model import file_kinds
from bumpless.model.claims import claim_output
from bumpless.model.errors import InputError, at_place
from bumpless.model.files import user_path
from bumpless.model.outputs import check_output, write_text

if TYPE_CHECKING:
    from bumpless.commissioning.records import Validation, Verdict


def command(
    names: Annotated[
        list[str],
        Argument(metavar="FILE | STRUCTURE…", help="A campaign file; or, with --plant, the candidates."),
    ],
    plant: campaigns.PlantName = None,
    include: campaigns.Includes = None,
    seeds: campaigns.Seeds = None,
    pairs: Annotated[bool, Option("--pairs", help="Try every two faults together too.")] = False,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Store it as JSON.")] = None,
    report: ReportFile = None,
    replays: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write a scenario file there for each failure.")
    ] = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Pass or fail candidate structures, with reasons. Exits with 1 if one fails."""
    file, candidates = (None, names) if plant else (names[0], names[1:])
    if file and not Path(file).suffix and not user_path(file).exists():
        raise InputError(f'there is no file {file}; if it is a structure, say whose: --plant NAME "{file}"')
    check_outputs({"-o": output, "--report": report}, [file, *(include or ())], kind=file_kinds.VALIDATION)
    if replays:
        with at_place("--replays"):
            replays = user_path(replays)
            claim_output(replays, "--replays", file_kinds.SCENARIO)
            check_output(replays / "any replay" if replays.exists() else replays, file_kinds.SCENARIO)

    campaign = campaigns.campaign_from(
        file,
        include,
        plant=plant,
        seeds=seeds,
        pairs=pairs or None,
        candidates=split_names(candidates) or None,
    )
    with progress_bar("Validating") as progress:
        validation = bl.validate(campaign, workers=workers, progress=progress)
    writers = {
        output: validation.save,
        replays: lambda folder: _write_replays(validation, folder),
        report: lambda path: bl.write_report(validation, path),
    }
    with writing(writers, quiet=as_json):
        if as_json:
            print_json({"candidates": [_as_json(candidate) for candidate in validation.candidates]})
        else:
            _print(validation)
    if not as_json and not replays and any(candidate.failures for candidate in validation.candidates):
        note("\nFor scenario files that replay the failures, add --replays FOLDER.")
    if not validation.passed:
        raise Exit(1)


def _write_replays(validation: Validation, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    taken: set[str] = set()
    for candidate in validation.candidates:
        for name, trial in candidate.failures.items():
            stem = re.sub(r"\W+", "-", f"{candidate.name} {name}").strip("-")[:120]
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
            description = f"{candidate.name} in {name}: {trial.problem}"
            described = trial.replay.replace(name=stem, description=description)
            write_text(folder / f"{stem}.toml", file_kinds.SCENARIO, described.to_toml())


def _print(validation: Validation) -> None:
    candidates = validation.candidates
    for candidate in candidates:
        passed, covered = candidate.verdict == "pass", sum(fault.covered for fault in candidate.faults)
        coverage = f"; it covers {covered} of {len(candidate.faults)} faults" if candidate.faults else ""
        verdict, style = ("passes", "bold green") if passed else ("FAILS", "bold red")
        say(f"{candidate.name} {verdict}{coverage}", style)
        for reason in candidate.reasons:
            say(f"  {reason}", "yellow" if passed else "")
        for warning in () if passed else candidate.warnings:
            say(f"  {warning}", "yellow")
    names = [candidate.name for candidate in candidates]
    scenarios = [{trial.name: [trial] for trial in each.scenarios} for each in candidates]
    faults = [{fault.fault: list(fault.trials) for fault in each.faults} for each in candidates]
    for title, columns in (("scenario", scenarios), ("fault", faults)):
        rows = dict.fromkeys(name for column in columns for name in column)
        if title == "fault" and len(candidates) == 1:
            campaigns.print_faults(candidates[0].faults)
        else:
            cells = [(row, *(campaigns.outcome(column.get(row, ())) for column in columns)) for row in rows]
            print_table([title, *names], cells)


def _as_json(candidate: Verdict) -> dict[str, Any]:
    return candidate.model_dump(mode="json", exclude={"scenarios", "faults"}) | {
        "coverage": candidate.coverage,
        **campaigns.trials_as_json(candidate, "scenarios"),
        "faults": [campaigns.fault_as_json(fault) for fault in candidate.faults],
    }
