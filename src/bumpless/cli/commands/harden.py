"""bumpless harden"""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import bumpless as bl
from bumpless.cli import campaigns
from bumpless.cli.options import AsJson, ReportFile, Scheduler, Workers
from bumpless.cli.printing import note, print_json, progress_bar
from bumpless.cli.writing import Writer, check_outputs, writing
from bumpless.model import file_kinds


def command(
    file: campaigns.CampaignFile = None,
    plant: campaigns.PlantName = None,
    structure: campaigns.StructureName = None,
    include: campaigns.Includes = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the plan, for scenarios to include; resume a search that was stopped.",
        ),
    ] = None,
    report: ReportFile = None,
    effort: Annotated[int, Option(metavar="N", help="A factor on the rounds of the search.")] = 1,
    spares: Annotated[
        str,
        Option(metavar="none|any", help="Whether it may add a transmitter or a bypass, as a last resort."),
    ] = "any",
    budget: Annotated[
        str | None,
        Option(metavar="TIME", help="Stop the search after this time; by default it runs to its end."),
    ] = None,
    fresh_seeds: Annotated[int, Option(metavar="N", help="Runs that confirm a structure.")] = 100,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Find what to switch to for each fault, with the least new hardware."""
    check_outputs({"-o": output, "--report": report}, [file, *(include or ())], kind=file_kinds.PLAN)

    from bumpless.cli.checkpoints import Checkpoints
    from bumpless.cli.plans import plan_as_json, print_plan

    campaign = campaigns.campaign_from(file, include, plant=plant, structure=structure)
    search: dict[str, Any] = {"effort": effort, "spares": spares, "fresh_seeds": fresh_seeds}
    checkpoints = Checkpoints(output)
    try:
        resume = checkpoints.to_resume(campaign, **search)
        with progress_bar("Hardening") as progress:
            plan = bl.harden(
                campaign,
                **search,
                budget=budget,
                resume=resume,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
                on_update=checkpoints.save if output else None,
            )
    except KeyboardInterrupt:  # before the search, or for a second time
        note(f"Interrupted; {checkpoints.whereabouts}.")
        raise
    evidence = plan.evidence
    writers: dict[Path | None, Writer] = {**checkpoints.last_writer(plan)}
    if not evidence.interrupted:  # a report simulates, which would keep the user waiting
        writers[report] = lambda path: bl.write_report(plan, path)
    with writing(writers, quiet=as_json):
        if as_json:
            print_json(plan_as_json(plan))
        else:
            print_plan(plan)
        if evidence.interrupted:
            note(f"Interrupted{', so there is no report' * bool(report)}; {checkpoints.whereabouts}.")
        elif not evidence.complete:
            note(f"The budget ran out; {checkpoints.whereabouts}.")
    if evidence.interrupted:
        raise Exit(1)
