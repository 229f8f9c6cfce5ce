"""The report of a study."""

import math
from collections.abc import Mapping

import numpy as np

from bumpless.model.errors import BumplessError, SimulationError
from bumpless.model.plant import Plant
from bumpless.reports.charts import ParetoPoint, chart, pareto, trends
from bumpless.reports.exhibits import NOT_AS_STORED, commands, plant_title
from bumpless.reports.html import page
from bumpless.reports.runs import structures_of
from bumpless.results.wording import number
from bumpless.scenarios.scenario import as_toml
from bumpless.simulation.repeats import UNSEEN_IN_A_CHART, Ending, difference, ending_of, how_it_ends, warn_of
from bumpless.simulation.simulate import simulate
from bumpless.studies.results import plots, summary
from bumpless.studies.results.missions import has_missions
from bumpless.studies.results.records import COMPLETED, END_TIME, OUTCOME, TRIPPED
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.statistics import Trips, comparisons, percent
from bumpless.studies.running import scenario_of
from bumpless.studies.stored import ending_of_row, review

MOST_FINDINGS, _MOST_REPLAYS, _MOST_FILES, _TRENDS = 8, 2, 100, 4


def study_page(result: StudyResult, plant: Plant | None) -> page.Page:
    header, cases = result.header, range(len(result.cases))
    trips = [result.trips(case) for case in cases]
    tripped, failed = sum(each.tripped for each in trips), len(result.failures)
    headline = f"{tripped:,} of {result.finished_runs - failed:,} runs trip"
    if tripped and len(trips) > 1:
        headline += f", in {sum(bool(each.tripped) for each in trips)} of {len(trips)} cases"
    headline += f"; {failed:,} more could not be computed" * bool(failed)
    missing = 0 if result.is_complete else result.planned_runs - result.finished_runs
    headline += f". The study is unfinished: {missing:,} runs are missing." if missing else "."
    trip_table, *tables, _ = summary.tables(result)  # the last has the warnings, which head the page
    few = len(trips) <= MOST_FINDINGS
    shown, cautions = replays(result, plant, _example_rows(result))
    keys = ("runs", "sampling", "precision", "downtime", "production")
    settings = {key: value for key in keys if (value := getattr(header, key))}
    return page.Page(
        kind="Study report",
        title=header.name or "Study",
        description=header.description,
        headline=headline,
        cautions=cautions,
        tone="bad" if tripped else "thin" if failed or missing else "good",
        facts={
            "plant": plant_title(plant or result.plant),
            "cases": str(len(trips)),
            "runs in each": ", ".join(
                filter(None, [f"{summary.runs_per_case(result):,}", summary.precision_text(result)])
            ),
            "sampling": header.sampling.replace("_", " "),
        },
        sections={
            "Verdicts": [_finding(result, case, trips[case]) for case in cases] if few else [trip_table],
            "Coverage": _matrix(result, trips),
            "Statistics": [*_charts(result, trips), *tables] if result.finished_runs else [],
            "Runs in detail": shown,
            "How to repeat it": repeating(result, plant or result.plant, settings, "study case-1.toml -o"),
        },
    )


def _tone(trips: Trips) -> page.Tone:
    return "bad" if trips.tripped else "thin" if trips.failed or not trips.runs else "good"


def _finding(result: StudyResult, case: int, trips: Trips) -> page.Finding:
    name = result.cases[case]
    failures = [f"{trips.failed:,} could not be computed: {trips.cause}"] * bool(trips.failed)
    if not trips.computed:
        return page.Finding(name, "no result", "thin", "No run of it has been computed.", (), failures)
    low, high = map(percent, trips.interval)
    return page.Finding(
        name,
        f"{percent(trips.probability)} trip" if trips.tripped else "no trip",
        _tone(trips),
        f"{trips.tripped:,} of {trips.computed:,} runs trip. "
        f"With 95 % confidence the chance is {low} to {high}.",
        [f"{count:,} at {limit}" for limit, count in trips.limits.items()] + _long_run(result, case),
        failures,
    )


def _long_run(result: StudyResult, case: int) -> list[str]:
    if not has_missions(result):
        return []
    found = result.mission(case)
    rate, lost = number(found.trips_per_year, 3), percent(found.production_lost)
    return [f"{rate} trips a year, and {lost} of the production lost"]


def _matrix(result: StudyResult, trips: list[Trips]) -> list[page.Part]:
    """The last sweep across, and the others down."""
    sweeps = list(result.header.cases[0].values)
    if len(sweeps) < 2 or any(list(case.values) != sweeps for case in result.header.cases):
        return []
    rows: dict[str, dict[str, page.Cell]] = {}
    for case, each in zip(result.header.cases, trips, strict=True):
        *down, across = map(str, case.values.values())
        if each.computed:
            cell = page.Cell(percent(each.probability), _tone(each), f"{each.tripped:,} of {each.computed:,}")
            rows.setdefault(", ".join(down), {})[across] = cell
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    cells = [(name, [row.get(column) for column in columns]) for name, row in rows.items()]
    return [page.Matrix(f"Runs that trip, by {sweeps[-1]}", [", ".join(sweeps[:-1]), *columns], cells)]


def _charts(result: StudyResult, trips: list[Trips]) -> list[page.Part]:
    signals, shown = summary.shown_signals(result), min(len(trips), plots.MOST_CASES)
    height = max(2.7, 1.0 + 0.26 * shown)
    charts = [chart(panel, height) for panel in plots.study_panels(result, signals)]
    note = f"The charts show the first {shown} cases." if shown < len(trips) else ""
    return [page.Charts([*charts, *_pareto(result, trips, signals)], note=note)]


def _pareto(result: StudyResult, trips: list[Trips], signals: list[str]) -> list[page.Chart]:
    """Only where all cases differ in one sweep: different faults are no alternatives to choose from."""
    metrics = [f"iae_{tag}" for tag in signals if f"iae_{tag}" in result.stored]
    if not metrics or len({base for _, base in comparisons(result)}) != 1:
        return []
    options = [
        ParetoPoint(median, 100 * each.probability, result.cases[case])
        for case, each in enumerate(trips)
        if math.isfinite(median := result.percentiles(metrics[0], case)[1])
    ]
    across = f"median {summary.labelled(result, metrics[0])}"
    return [pareto("Trips against error", options, across, "trips, %", maximise=False)] if options else []


def _example_rows(result: StudyResult) -> dict[int, str]:
    """The earliest trip of the cases that trip most; and a completed run of the one that trips least."""
    tripped = (result.numbers(OUTCOME) == TRIPPED).reshape(len(result.cases), -1)
    ends = np.where(tripped, result.numbers(END_TIME).reshape(tripped.shape), np.inf)
    worst = [case for case in np.argsort(-tripped.sum(1), kind="stable") if tripped[case].any()]
    rows = {
        int(x * result.header.runs + ends[x].argmin()): "its earliest trip" for x in worst[:_MOST_REPLAYS]
    }
    safest = int(tripped.sum(1)[::-1].argmin())
    case = len(result.cases) - 1 - safest
    if len(completed := np.flatnonzero(result.numbers(OUTCOME, case) == COMPLETED)):
        rows[case * result.header.runs + int(completed[0])] = "its first completed run"
    return rows


def replays(
    result: StudyRows, plant: Plant | None, examples: Mapping[int, str]
) -> tuple[list[page.Part], list[str]]:
    """Some rows in detail, and the warnings that come of preparing and simulating again."""
    parts: list[page.Part] = []
    change, found, cautions = "", "", result.warnings
    try:
        change, cautions = review(result, plant)
        for row, why in examples.items():
            scenario = scenario_of(result, row, plant)
            try:
                run = simulate(scenario)
                again = ending_of(run)
            except SimulationError:
                again = Ending(how_it_ends("failed", math.nan, ""))
            if found := difference(ending_of_row(result, row), again, UNSEEN_IN_A_CHART):
                found = f"for row {row} {found}"
                break
            parts += [page.Heading(result.cases[result.point(row).case], f"{why}, row {row}")]
            parts += [trends([run], _TRENDS), *structures_of(run, plant or result.plant)]
            parts += [page.Listing(f"row-{row}.toml", scenario.to_toml(), "replays it with bumpless run")]
    except BumplessError as error:
        parts = [f"The replays are left out: {error}."]
    if caution := warn_of("the stored study", change, found):
        return [NOT_AS_STORED], [caution, *cautions]
    return parts, list(cautions)


def repeating(
    result: StudyRows, plant: str | Plant, settings: Mapping[str, object], command: str
) -> list[page.Part]:
    """`command` ends in the option that names the stored file."""
    header = result.header
    files = []
    for count, case in enumerate(header.cases[:_MOST_FILES], start=1):
        text = as_toml({"plant": header.stored_plant, **settings, **case.scenario})
        files.append(page.Listing(f"case-{count}.toml", text, case.label))
    folded = page.Listings(f"The files of cases 1 to {len(files)}", files)
    return [
        "Each case is given below as a study of its own. Any row of a stored study can be run again in full.",
        *commands(plant, [f"{command} study.h5 --report report.html", "replay study.h5 0"]),
        *(files if len(files) <= MOST_FINDINGS else [folded]),
    ]
