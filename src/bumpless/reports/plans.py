"""The report of a reconfiguration plan."""

from collections.abc import Sequence

from bumpless.commissioning.evaluation import uncomputed
from bumpless.commissioning.records import THIN_MARGIN, Attempt, FaultResult, ReconfigurationPlan
from bumpless.commissioning.tuning import one_structure
from bumpless.model.plant import Plant
from bumpless.reports import exhibits, trials
from bumpless.reports.charts import ParetoPoint, pareto
from bumpless.reports.html.page import Charts, Finding, Heading, Listing, Matrix, Page, Part
from bumpless.reports.trends import PendingPart, Trends, with_trends
from bumpless.scenarios.scenario import Definitions

_SEARCH_AGAIN = "harden campaign.toml -o new-plan.toml --report report.html"
_CHECK_PLAN = "validate campaign.toml --include plan.toml"


def plan_page(plan: ReconfigurationPlan, plant: Plant | None) -> Page:
    evidence, faults, replays = plan.evidence, plan.faults, trials.Replays()
    nominal, used = one_structure(evidence.campaign), plant or evidence.campaign.plant
    uncovered = [fault for fault in faults if not fault.covered]
    switched = [fault for fault in faults if fault.covered and fault.reconfigured]
    covered = len(faults) - len(uncovered)
    headline = f"{covered} of {len(faults)} faults are covered, {len(switched)} by a switch."
    headline += f" Not covered: {', '.join(fault.fault for fault in uncovered)}." * bool(uncovered)
    headline += " The search stopped before it had settled every fault." * (not evidence.complete)
    rules = Definitions(
        description=plan.description,
        spares=plan.spares,
        reconfigure=plan.reconfigure,
        structures=plan.structures,
    )
    sections: dict[str, Sequence[PendingPart]] = {
        "Verdicts": [
            *(_finding(fault, evidence.attempts) for fault in (*uncovered, *switched)),
            *_needing_nothing([x for x in faults if x.covered and not x.reconfigured], nominal),
        ],
        "Coverage": [_matrix(faults, nominal, replays)],
        "Nominal structure": exhibits.structure_parts(used, plan, nominal),
        "Switches": _switches(plan, switched, nominal, used),
        "Uncovered faults": _uncovered(plan, uncovered),
        "How to repeat it": [
            "Save the files below. The first command searches again, and may find another plan, since "
            "its budget is a time. The second checks this plan.",
            *exhibits.commands(used, [_SEARCH_AGAIN, _CHECK_PLAN, *replays.commands()]),
            Listing("plan.toml", rules.to_toml(), "the rules and structures, for any scenario to include"),
            trials.campaign_file(evidence.campaign),
            *replays.parts(),
        ],
    }
    drawn, cautions = with_trends(used, evidence.model, "the stored plan", sections)
    hardware = dict.fromkeys(part for x in evidence.attempts if x.structure for part in x.new_hardware)
    return Page(
        kind="Reconfiguration plan",
        title=f"{nominal} on {exhibits.plant_title(used)}",
        description=evidence.campaign.description,
        headline=headline,
        tone="bad" if uncovered else "good",
        facts={
            "faults": str(len(faults)),
            "rules": str(len(plan.reconfigure)),
            "structures tried": str(len(evidence.attempts)),
            "new hardware": ", ".join(hardware) or "none",
            **trials.conditions(evidence.campaign),
        },
        sections=drawn,
        cautions=cautions,
    )


def _thin(fault: FaultResult) -> bool:
    return fault.margin is not None and fault.margin < THIN_MARGIN


def _cautions(fault: FaultResult) -> list[str]:
    trial = trials.worst(fault.trials)
    return [f"{fault.fault}, {trial.name}: {trial.problem or trial.nearest}"] * _thin(fault)


def _finding(fault: FaultResult, attempts: Sequence[Attempt]) -> Finding:
    name = trials.named(fault)
    if not fault.covered:
        reasons = [
            f"{x.name}: {x.problem} ({x.runs - x.passed} of {x.runs} runs)" for x in fault.trials if x.problem
        ]
        summary = f"{fault.note[:1].upper()}{fault.note[1:]}." if fault.note else ""
        if uncomputed(fault.trials):
            return Finding(name, "unknown", "thin", "Some of its runs have no result.", reasons)
        return Finding(name, "not covered", "bad", summary, reasons)
    hardware = ", ".join(part for x in attempts if x.structure == fault.structure for part in x.new_hardware)
    passed, runs = sum(x.passed for x in fault.trials), sum(x.runs for x in fault.trials)
    needs = f"new hardware: {hardware}" if hardware else "no new hardware"
    summary = f"Switch to {fault.structure}, which needs {needs}. It passes {passed} of {runs} fresh runs."
    return Finding(name, "covered", "thin" if _thin(fault) else "good", summary, (), _cautions(fault))


def _needing_nothing(faults: Sequence[FaultResult], nominal: str) -> list[Part]:
    summary = f"{nominal} withstands {', '.join(fault.fault for fault in faults)}."
    cautions = [caution for fault in faults for caution in _cautions(fault)]
    return [Finding("No switch needed", "covered", "good", summary, (), cautions)] if faults else []


def _matrix(faults: Sequence[FaultResult], nominal: str, replays: trials.Replays) -> Matrix:
    rows = []
    for fault in faults:
        alone = replays.cell(fault.fault, fault.unreconfigured, fault.covered and not fault.reconfigured)
        subject, then = f"{fault.fault}, reconfigured", f"by {fault.structure}"
        switched = replays.cell(subject, fault.reconfigured, fault.covered, then)
        rows.append((trials.named(fault), [alone, switched or alone]))
    header = ["fault", f"{nominal} alone", "with the plan"]
    return Matrix("The margin, or the runs that fail, over all scenarios", header, rows, trials.MARGIN_NOTE)


def _switches(
    plan: ReconfigurationPlan, faults: Sequence[FaultResult], nominal: str, plant: str | Plant
) -> list[PendingPart]:
    served: dict[str, list[FaultResult]] = {}
    for fault in faults:
        served.setdefault(fault.structure, []).append(fault)
    parts: list[PendingPart] = []
    for name, group in list(served.items())[: trials.MOST_SWITCHES]:
        parts += [Heading(f"From {nominal} to {name}", f"for {', '.join(x.fault for x in group)}")]
        parts += exhibits.switch_parts(plant, plan, nominal, name, group[0].parts)
        parts += [trials.switch_trends(group[0]), _paretos(plan, group[0])]
    if len(served) > trials.MOST_SWITCHES:
        parts.append(f"These are the first {trials.MOST_SWITCHES} of {len(served)} switches.")
    return parts


def _uncovered(plan: ReconfigurationPlan, faults: Sequence[FaultResult]) -> list[PendingPart]:
    parts: list[PendingPart] = []
    for fault in [fault for fault in faults if fault.trials][: trials.MOST_SWITCHES]:
        trial, name = trials.worst(fault.trials), trials.named(fault)
        scenario = trial.replay.replace(name=f"{trial.replay.structure} in {trial.name}")
        parts += [Heading(name, fault.note), Trends([scenario], [trial], 2), _paretos(plan, fault)]
    return parts


def _paretos(plan: ReconfigurationPlan, fault: FaultResult) -> Charts:
    attempts = [each for each in plan.evidence.attempts if set(each.parts) == set(fault.parts)]
    if all(each.error is None for each in attempts):
        return Charts([])
    margins = [None if each.margin is None else 100 * max(each.margin, 0) for each in attempts]
    charts = []
    for what, label, values in (
        ("Margin", "margin, %", margins),
        ("Error", "mean scaled error", [each.error for each in attempts]),
    ):
        options = []
        for each, value in zip(attempts, values, strict=True):
            if value is not None:
                passes = each.error is not None and not each.refused
                options.append(ParetoPoint(each.cost, value, each.structure, passes, bool(each.structure)))
        if options:
            title = f"{what} against hardware cost"
            charts.append(pareto(title, options, "cost of new hardware", label, maximise=what == "Margin"))
    note = (
        f"The {len(attempts)} structures tried, each at its best tuning, on the search's own seeds. Blue "
        "marks the Pareto front, a ring the choice, and a cross one that fails there or on fresh seeds."
    )
    return Charts(charts, note=note)
