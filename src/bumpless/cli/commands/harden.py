"""bumpless harden"""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import bumpless as bl
from bumpless.cli import campaigns
from bumpless.cli.options import AsJson, ReportFile, Workers
from bumpless.cli.printing import note, print_json, progress_bar
from bumpless.cli.writing import attempt, check_outputs, writing
from bumpless.model import file_kinds
from bumpless.model.files import user_path

if TYPE_CHECKING:
    from bumpless.commissioning.records import ReconfigurationPlan


def command(
    file: campaigns.CampaignFile = None,
    plant: campaigns.PlantName = None,
    structure: campaigns.StructureName = None,
    include: campaigns.Includes = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the plan, for scenarios to include."),
    ] = None,
    report: ReportFile = None,
    budget: Annotated[str, Option(metavar="TIME", help="How long to search.")] = "9 min",
    fresh_seeds: Annotated[int, Option(metavar="N", help="Runs that confirm a structure.")] = 100,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Find what to switch to for each fault, with the least new hardware."""
    check_outputs({"-o": output, "--report": report}, [file, *(include or ())], kind=file_kinds.PLAN)

    from bumpless.cli.plans import plan_as_json, print_plan
    from bumpless.commissioning.records import kept_beside, place_for

    latest: Path | None = None

    def keep(plan: ReconfigurationPlan, place: Path, last: bool = False) -> None:
        """Save it, and remove the checkpoint that it supersedes."""
        nonlocal latest
        plan.save(place)
        if output and last and place != user_path(output):
            note(f"warning: {kept_beside(output, place)}")
        if output and latest and latest not in (place, user_path(output)):
            with suppress(OSError):
                latest.unlink()
        latest = place

    def checkpoint(plan: ReconfigurationPlan) -> None:
        if output and (failure := attempt(lambda place: keep(plan, place), place_for(plan, output))):
            warnings.warn(f"the search goes on without a checkpoint: {failure}", stacklevel=1)

    campaign = campaigns.campaign_from(file, include, plant=plant, structure=structure)
    try:
        with progress_bar("Hardening") as progress:
            plan = bl.harden(
                campaign,
                budget=budget,
                fresh_seeds=fresh_seeds,
                workers=workers,
                progress=progress,
                on_update=checkpoint,
            )
    except KeyboardInterrupt:  # before the search, or for a second time
        note(f"Interrupted; {_what_is_kept(output, latest)}.")
        raise
    evidence = plan.evidence
    found_anything = evidence.complete or any(fault.unreconfigured for fault in plan.faults)
    place = place_for(plan, output) if output and found_anything else None
    writers = {
        place: lambda path: keep(plan, path, last=True),
        report: lambda path: bl.write_report(plan, path),
    }
    with writing(writers, quiet=as_json):
        if as_json:
            print_json(plan_as_json(plan))
        else:
            print_plan(plan)
        if evidence.interrupted:
            when = "" if evidence.complete else " before every fault was settled"
            note(f"Interrupted{when}; {_what_is_kept(output, latest)}.")
        elif not evidence.complete:
            note("The search did not settle every fault; a longer --budget may cover more.")
    if evidence.interrupted:
        raise Exit(1)


def _what_is_kept(output: Path | None, saved: Path | None) -> str:
    if saved:
        return f"{saved} holds the plan so far, and the same command searches again from the start"
    return f"nothing was written to {output}" if output else "no plan was written, since there is no -o FILE"
