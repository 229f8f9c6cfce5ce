"""The report of a validation."""

from collections.abc import Sequence
from statistics import fmean

from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.records import Validation, Verdict, least_margin
from bumpless.design.measures.gains import NO_SCREENS
from bumpless.model.plant import Plant
from bumpless.reports import exhibits, trials
from bumpless.reports.charts import ParetoPoint, pareto
from bumpless.reports.html.page import Cell, Charts, Finding, Heading, Matrix, Page, Part
from bumpless.reports.trends import PendingPart, Trends, with_trends
from bumpless.results.summary import Table

_MOST_CANDIDATES = 12


def validation_page(validation: Validation, plant: Plant | None) -> Page:
    campaign, candidates, replays = validation.campaign, validation.candidates, trials.Replays()
    passing, failing = ([x.name for x in candidates if (x.verdict == "pass") == ok] for ok in (True, False))
    groups = ((passing, "passes", "pass"), (failing, "fails", "fail"))
    verdicts = [
        f"{_listed(names)} {one if len(names) == 1 else many}." for names, one, many in groups if names
    ]
    used, title = plant or campaign.plant, exhibits.plant_title(plant or campaign.plant)
    tried = [x for each in candidates for x in each.scenarios]
    tried += [x for each in candidates for f in each.faults for x in (*f.unreconfigured, *f.reconfigured)]
    details = [part for each in candidates[:_MOST_CANDIDATES] for part in _details(each, campaign, used)]
    if len(candidates) > _MOST_CANDIDATES:
        details.append(f"These are the first {_MOST_CANDIDATES} of {len(candidates)} candidates.")
    sections: dict[str, Sequence[PendingPart]] = {
        "Verdicts": [_finding(each) for each in candidates],
        "Coverage": _matrices(candidates, replays),
        "Trade-offs" if len(candidates) > 1 else "Screens": [_paretos(candidates), _screens(candidates)],
        "Structures and trends": details,
        "Switches": _switches(candidates, campaign, used),
        "How to repeat it": [
            "Save the files below, and run:",
            *exhibits.commands(used, ["validate campaign.toml --report report.html", *replays.commands()]),
            trials.campaign_file(campaign),
            *replays.parts(),
        ],
    }
    drawn, cautions = with_trends(used, validation.model, "the stored validation", sections)
    return Page(
        kind="Validation report",
        title=title,
        description=campaign.description,
        headline=" ".join(verdicts),
        tone="thin" if passing and failing else "bad" if failing else "good",
        facts={
            "candidates": str(len(candidates)),
            "scenarios": str(len({x.name for each in candidates for x in each.scenarios})),
            "faults": str(len({x.fault for each in candidates for x in each.faults})),
            "runs": f"{sum(trial.runs for trial in tried):,}",
            **trials.conditions(campaign),
        },
        sections=drawn,
        cautions=cautions,
    )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _finding(candidate: Verdict) -> Finding:
    passes = candidate.verdict == "pass"
    met, covered = sum(not x.problem for x in candidate.scenarios), sum(x.covered for x in candidate.faults)
    summary = f"It passes {met} of {len(candidate.scenarios)} fault-free scenarios"
    summary += f", and covers {covered} of {len(candidate.faults)} faults." if candidate.faults else "."
    reasons = () if passes else candidate.reasons
    return Finding(
        candidate.name, candidate.verdict, "good" if passes else "bad", summary, reasons, candidate.warnings
    )


def _matrices(candidates: Sequence[Verdict], replays: trials.Replays) -> list[Part]:
    scenarios = [{x.name: replays.cell(each.name, [x]) for x in each.scenarios} for each in candidates]
    faults: list[dict[str, Cell | None]] = [{} for _ in candidates]
    for each, column in zip(candidates, faults, strict=True):
        for fault in each.faults:
            subject = f"{each.name}, {fault.fault}"
            cell = replays.cell(subject, fault.unreconfigured)
            if fault.reconfigured:
                then = f"by {fault.structure}" + (f"; else {cell.text}" if cell else "")
                cell = replays.cell(f"{subject}, reconfigured", fault.reconfigured, then=then)
            column[trials.named(fault)] = cell

    def matrix(title: str, corner: str, columns: list[dict[str, Cell | None]], note: str) -> Matrix:
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [(name, [column.get(name) for column in columns]) for name in names]
        return Matrix(title, [corner, *(each.name for each in candidates)], rows, note)

    untried = "A dot marks a fault that was not tried, as of a part that the structure does not use."
    without_faults = "Without faults: the margin, or the runs that fail"
    return [
        matrix(without_faults, "scenario", scenarios, trials.MARGIN_NOTE),
        matrix("With each fault, over all its scenarios", "fault", faults, untried),
    ]


def _screens(candidates: Sequence[Verdict]) -> Table:
    rows = []
    for each in candidates:
        screens, whole, outs = each.screens, each.stability[:1], each.stability[1:]
        measures: list[object] = [None, None, None, "does not apply" if NO_SCREENS in each.warnings else None]
        if screens:
            measures = [min(screens.relative_gains), screens.niederlinski, screens.mu, screens.dic]
        stable = [Cell("stable", "good") if x.stable else Cell("unstable", "bad") for x in whole]
        fragile = ", ".join(x.loop_out for x in outs if not x.stable) or ("none" if outs else "")
        rows.append([each.name, *measures, stable[0] if stable else "unknown", fragile])
    header = ["structure", "least RGA", "Niederlinski", "μ", "DIC", "closed loop", "unstable without"]
    return Table("Steady-state screens, and eigenvalues with each loop in manual", header, rows)


def _relative_errors(candidates: Sequence[Verdict]) -> list[float] | None:
    """Each one's IAE over the mean of all, averaged over the signals and scenarios that all complete."""
    errors = [
        {(x.name, tag): iae for x in each.scenarios for tag, iae in x.iae.items()} for each in candidates
    ]
    means = {key: fmean(x[key] for x in errors) for key in errors[0] if all(key in x for x in errors)}
    means = {key: mean for key, mean in means.items() if mean > 0}
    return [fmean(x[key] / mean for key, mean in means.items()) for x in errors] if means else None


def _paretos(candidates: Sequence[Verdict]) -> Charts:
    if len(candidates) < 2:
        return Charts([])
    margins = [least_margin(each.scenarios) for each in candidates]
    merits: dict[str, Sequence[float | None]] = {"Margin": margins}
    if any(each.faults for each in candidates):
        merits["Fault coverage"] = [each.coverage for each in candidates]
    prices: dict[str, Sequence[float | None]] = {
        "relative IAE": _relative_errors(candidates) or [None] * len(candidates),
        "μ": [each.screens.mu if each.screens else None for each in candidates],
    }
    charts = []
    for merit, ups in merits.items():
        for price, acrosses in prices.items():
            options = [
                ParetoPoint(across, 100 * max(up, 0), each.name, each.verdict == "pass")
                for each, across, up in zip(candidates, acrosses, ups, strict=True)
                if across is not None and up is not None
            ]
            if len(options) > 1:
                title = f"{merit} against {price}"
                charts.append(pareto(title, options, price, f"{merit.lower()}, %", maximise=True))
    note = (
        "Up and to the left is better. Blue marks the Pareto front, and a cross a candidate that fails. The "
        "relative IAE is a candidate's IAE over the mean of all, averaged over the key signals and "
        "the fault-free scenarios that all complete. μ measures the interaction between loops."
    )
    return Charts(charts, note=note)


def _details(candidate: Verdict, campaign: Campaign, plant: str | Plant) -> list[PendingPart]:
    parts: list[PendingPart] = [Heading(candidate.name, "its loops, and its worst fault-free scenario")]
    parts += exhibits.structure_parts(plant, campaign, candidate.name)
    if candidate.scenarios:
        trial = trials.worst(candidate.scenarios)
        parts.append(Trends([trial.replay.replace(name=f"{candidate.name} in {trial.name}")], [trial]))
    return parts


def _switches(candidates: Sequence[Verdict], campaign: Campaign, plant: str | Plant) -> list[PendingPart]:
    switches = {
        (each.name, fault.structure): fault
        for each in candidates
        for fault in reversed(each.faults)
        if fault.reconfigured and fault.structure != each.name
    }
    parts: list[PendingPart] = []
    for (before, after), fault in list(switches.items())[: trials.MOST_SWITCHES]:
        parts += [Heading(f"From {before} to {after}", f"for {fault.fault}")]
        parts += exhibits.switch_parts(plant, campaign, before, after, fault.parts)
        parts.append(trials.switch_trends(fault))
    if len(switches) > trials.MOST_SWITCHES:
        parts.append(f"These are {trials.MOST_SWITCHES} of {len(switches)} switches.")
    return parts
