"""What is worth saying about a search, as tables for people and as plain data for programs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

from bumpless.results.summary import Table
from bumpless.results.wording import number, quantity
from bumpless.studies.results.searches import answers
from bumpless.studies.results.searches.answers import chance
from bumpless.studies.results.searches.rows import SearchRows
from bumpless.studies.results.statistics import percent

TITLES = {
    answers.RARE: "rare trips",
    answers.STRESS: "worst case",
    answers.SENSITIVITY: "Sobol indices",
    answers.MAP: "map of survival",
}
_MOST_FAILURES = 3


def headline(result: SearchRows) -> str:
    header, state = result.header, "" if result.is_complete else "; unfinished, so it has no answer yet"
    size = f"{result.finished_runs:,} runs on {header.plant}"
    return f"{header.name or 'Study'}: {TITLES[result.method]}, {size}{state}"


def labelled_answers(result: SearchRows) -> list[tuple[str, Any]]:
    return list(zip(result.cases, result.answers, strict=False))


def tables(result: SearchRows) -> list[Table]:
    found = labelled_answers(result)
    own: dict[str, Callable[..., Iterator[Table]]] = {
        answers.RARE: _rare,
        answers.STRESS: _stress,
        answers.SENSITIVITY: _sobol,
        answers.MAP: _map,
    }
    doubts = [[label, doubt] for label, answer in found for doubt in answer.doubts]
    failures = [[row, text] for row, text in sorted(result.failures.items())[:_MOST_FAILURES]]
    return [
        *own[result.method](result, found),
        Table("Not to be trusted", ["case", "why"], doubts),
        Table(f"Failed runs: {len(result.failures):,}", ["row", "cause"], failures),
        Table("Warnings", [""], [[text] for text in result.warnings]),
    ]


def _rare(_: SearchRows, found: list[tuple[str, answers.RareTrips]]) -> Iterator[Table]:
    yield Table(
        "Trips",
        ["case", "runs", "probability", "95 % interval", "effective trips"],
        [
            [
                label,
                x.runs,
                chance(x.probability),
                " to ".join(map(chance, x.interval)),
                round(x.effective_trips),
            ]
            for label, x in found
        ],
    )
    yield Table(
        "Limits that tripped",
        ["case", "limit", "share", "row to replay"],
        [[label, limit, percent(x.limits[limit]), x.rows[limit]] for label, x in found for limit in x.limits],
    )


def _stress(result: SearchRows, found: list[tuple[str, answers.WorstCase]]) -> Iterator[Table]:
    def shown(extreme: answers.Extreme, name: str) -> str | None:
        value = extreme.values.get(name)
        return quantity(value, result.column(name).unit) if isinstance(value, float) else value

    def due(extreme: answers.Extreme, failure: str) -> str | None:
        if (time := extreme.failure_times.get(failure)) is None:
            return "never" if failure in extreme.failure_times else None
        return quantity(time, result.header.time_unit)

    for label, answer in found:
        runs = [answer.worst, *filter(None, [answer.mildest])]
        ends = [f"{x.outcome} at {quantity(x.end_time, result.header.time_unit)}" for x in runs]
        names = dict.fromkeys(name for x in runs for name in x.values)
        failures = dict.fromkeys(name for x in runs for name in x.failure_times)
        rows: list[Sequence[object]] = [
            ["outcome", *ends],
            ["limit" if answer.mildest else "nearest limit", *(x.limit for x in runs)],
            ["margin", *(number(x.margin) for x in runs)],
            *([name, *(shown(x, name) for x in runs)] for name in names),
            *([f"time of {name}", *(due(x, name) for x in runs)] for name in failures),
            ["row", *(str(x.row) for x in runs)],
        ]
        yield Table(f"{label}: {answer}", ["", "worst", "mildest trip"][: len(runs) + 1], rows)


def _sobol(_: SearchRows, found: list[tuple[str, answers.Sensitivity]]) -> Iterator[Table]:
    def shown(value: float, ends: tuple[float, float]) -> str:
        return f"{value:.2f} ({ends[0]:.2f} to {ends[1]:.2f})"

    for key in ("trips", "margin"):
        rows: list[list[object]] = [
            [label, name, shown(x.first_order, x.first_order_interval), shown(x.total, x.total_interval)]
            for label, answer in found
            for name, x in getattr(answer, key).items()
        ]
        rows += [[label, "no variation", None, None] for label, answer in found if not getattr(answer, key)]
        header = ["case", "draw", "first order", "total"]
        yield Table(f"Share of the variance of the {key} (95 % interval)", header, rows)


def _map(_: SearchRows, found: list[tuple[str, answers.SurvivalMap]]) -> Iterator[Table]:
    rows = [[label, *x.names, len(x.points), x.percentage] for label, x in found]
    yield Table("Survival", ["case", "across", "up", "points", "share of the map"], rows)
    held = [[label, *each] for label, x in found for each in x.held.items()]
    yield Table("Held at every point", ["case", "draw", "value"], held)


def as_data(result: SearchRows) -> dict[str, Any]:
    """`runs` counts the runs of all cases. For `stress`, the worst run of all is also at the top."""
    header, cases = result.header, []
    for case, answer in zip(header.cases, result.answers, strict=False):
        own = {"trip_probability" if key == "probability" else key: x for key, x in asdict(answer).items()}
        cases.append({"case": case.label, "values": case.values, "trusted": not answer.doubts, **own})
    worst = {}
    if result.method == answers.STRESS and cases:
        case_data = min(cases, key=lambda each: each["worst"]["margin"])
        worst = {"case": case_data["case"], **case_data["worst"], "mildest": case_data["mildest"]}
    return {
        "name": header.name,
        "plant": header.plant,
        "method": result.method,
        **worst,
        "runs": result.finished_runs,
        "failed": len(result.failures),
        "complete": result.is_complete,
        "time_unit": header.time_unit,
        "cases": cases,
        "warnings": list(result.warnings),
    }
