"""The report of a search: rare trips, a worst case, Sobol indices or a map of survival."""

import shlex

from bumpless.model.plant import Plant
from bumpless.reports.charts import chart
from bumpless.reports.exhibits import plant_title
from bumpless.reports.html import page
from bumpless.reports.studies import MOST_FINDINGS, repeating, replays
from bumpless.studies.results.searches import answers, plots, summary
from bumpless.studies.results.searches.answers import Answer, chance
from bumpless.studies.results.searches.result import SearchResult

_MOST_REPLAYS = 3
_METHODS = {
    answers.RARE: "Subset simulation and importance sampling chose these runs, so their share of trips means "
    "nothing. The interval holds if the margins, or unusual draws, lead to every likely way to trip.",
    answers.STRESS: "The margin is the least share left of the way from the operating point to a "
    "trip limit. After a trip it is minus the share of the duration that was left. A search cannot prove "
    "that nothing is worse.",
    answers.SENSITIVITY: "A first-order index is the share of the variance that a draw explains alone. Its "
    "total index adds all that it explains together with others.",
    answers.MAP: "The grid is refined along the edge. A patch within an eighth of each range can be missed.",
}


def search_page(result: SearchResult, plant: Plant | None) -> page.Page:
    header, found = result.header, summary.labelled_answers(result)
    findings = [_finding(label, answer) for label, answer in found]
    doubted = sum(bool(answer.doubts) for _, answer in found)
    headline = f"{result.finished_runs:,} runs in {len(result.cases)} cases."
    if len(findings) == 1:
        headline = findings[0].summary
    headline += f" Not to be trusted: {doubted} of {len(found)} answers." * bool(doubted)
    shown, cautions = replays(result, plant, _example_rows(result))
    tones = {finding.tone for finding in findings} or {"thin"}
    note = f"The first {plots.MOST_DETAILED} cases have charts of their own." * (
        len(found) > plots.MOST_DETAILED
    )
    charts = [chart(panel, 3.2) for panel in plots.search_panels(result)]
    return page.Page(
        kind=f"Study report: {summary.TITLES[result.method]}",
        title=header.name or "Study",
        description=header.description,
        headline=headline if found else "The search is unfinished, so it has no answer yet.",
        cautions=cautions,
        tone="bad" if "bad" in tones else "thin" if "thin" in tones else findings[0].tone,
        facts={
            "plant": plant_title(plant or result.plant),
            "cases": str(len(result.cases)),
            "runs": f"{result.finished_runs:,}",
        },
        sections={
            "Verdicts": findings if len(findings) <= MOST_FINDINGS else [],
            "Statistics": [
                _METHODS[result.method],
                *[page.Charts(charts, note=note)] * bool(charts),
                *summary.tables(result)[:-1],  # the last has the warnings, which head the page
            ],
            "Runs in detail": shown,
            "How to repeat it": _repeating(result, plant or result.plant),
        },
    )


def _finding(label: str, answer: Answer) -> page.Finding:
    tone: page.Tone = "plain"
    match answer:
        case answers.RareTrips():
            verdict = chance(answer.probability) if answer.probability else "no trip found"
        case answers.WorstCase():
            verdict, tone = ("can trip", "bad") if answer.mildest else ("no trip found", "good")
        case answers.SurvivalMap():
            verdict, tone = ("no trip found", "good") if answer.surviving == 1 else ("can trip", "bad")
        case answers.Sensitivity():
            verdict = next(iter(answer.trips or answer.margin), "no variation")
    if answer.doubts and tone != "bad":
        tone = "thin"
    text = str(answer)
    text = text if isinstance(answer, answers.Sensitivity) else text[0].upper() + text[1:]
    return page.Finding(label, verdict, tone, f"{text}.", (), answer.doubts)


def _example_rows(result: SearchResult) -> dict[int, str]:
    rows: dict[int, str] = {}
    found = result.answers
    for rare in sorted((x for x in found if isinstance(x, answers.RareTrips)), key=lambda x: -x.probability):
        rows |= {row: f"a typical trip on {limit}" for limit, row in rare.rows.items()}
    for each in sorted((x for x in found if isinstance(x, answers.WorstCase)), key=lambda x: x.worst.margin):
        rows[each.worst.row] = "its worst case"
        if each.mildest:
            rows.setdefault(each.mildest.row, "its mildest trip")
    return dict(list(rows.items())[:_MOST_REPLAYS])


def _repeating(result: SearchResult, plant: str | Plant) -> list[page.Part]:
    search = result.header.search
    settings = {
        "runs": search["runs"],
        **({"precision": search["precision"]} if "precision" in search else {}),
    }
    command = {
        answers.RARE: f"study case-1.toml --rare --max-runs {search.get('max_runs')} -o",
        answers.STRESS: f"stress case-1.toml --runs {search['runs']} --store",
        answers.SENSITIVITY: "sensitivity case-1.toml -o",
        answers.MAP: f"map case-1.toml {shlex.join(search.get('values', ()))} --runs {search['runs']} -o",
    }
    return repeating(result, plant, settings, command[result.method])
