"""bumpless harden"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bumpless.cli import campaigns
from bumpless.cli.options import AsJson, ReportFile, Workers, check_outputs
from bumpless.cli.printing import note, note_written, print_json, print_table, progress_bar, say


def command(
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="A campaign file.")] = None,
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
    check_outputs({"-o": output, "--report": report}, inputs=[file, *(include or ())])

    from bumpless.scenarios.commissioning.hardening import harden
    from bumpless.scenarios.commissioning.records import ReconfigurationPlan

    def keep(plan: ReconfigurationPlan) -> None:
        if output:
            plan.save(output)

    campaign = campaigns.campaign_from(file, include, plant=plant, structure=structure)
    with progress_bar("Hardening") as progress:
        plan = harden(
            campaign,
            budget=budget,
            fresh_seeds=fresh_seeds,
            workers=workers,
            progress=progress,
            on_update=keep,
        )
    evidence = plan.evidence
    if (
        any(fault.unreconfigured for fault in plan.faults) or evidence.complete
    ):  # else an older plan is worth more
        keep(plan)
    if report:
        from bumpless.scenarios.report import write_report

        write_report(plan, report)
    chosen = {attempt.structure: attempt for attempt in evidence.attempts if attempt.structure}
    if as_json:
        faults = [
            campaigns.fault_as_json(fault)
            | {"cost": chosen[fault.structure].cost if fault.structure in chosen else 0.0}
            for fault in plan.faults
        ]
        print_json(
            {
                "complete": evidence.complete,
                "faults": faults,
                "plan": plan.model_dump(mode="json", exclude={"evidence"}, exclude_defaults=True),
            }
        )
    else:
        uncovered = [fault.fault for fault in plan.faults if not fault.covered]
        covered = f"{len(plan.faults) - len(uncovered)} of {len(plan.faults)} faults are covered"
        say(covered + (f"; not covered: {', '.join(uncovered)}" if uncovered else ""), "bold")
        campaigns.print_faults(plan.faults)
        for name, attempt in chosen.items():
            hardware = ", ".join(attempt.new_hardware) or "none"
            title = f"{name} (new hardware: {hardware})"
            print_table([""], [[loop.describe()] for loop in plan.structures[name].loops], title=title)
        note_written(output, report)
    if not evidence.complete:
        note("The search did not settle every fault; a longer --budget may cover more.")
    if evidence.interrupted:
        raise Exit(1)
