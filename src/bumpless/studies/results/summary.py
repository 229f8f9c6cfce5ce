"""What is worth saying about a study, as tables for people and as plain data for programs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bumpless.model.aspects import signal_of
from bumpless.model.errors import InputError
from bumpless.results.summary import Table
from bumpless.results.wording import number, quantity, shown_unit
from bumpless.studies.results import statistics
from bumpless.studies.results.missions import has_missions, mission
from bumpless.studies.results.precision import Precision
from bumpless.studies.results.records import COMPLETED, END_TIME, FAILED, OUTCOME, TRIP, TRIPPED
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.statistics import comparisons, paired_outcomes, percent

SIGNIFICANT = 0.01
_SIGNALS_SHOWN, _MOST_DRIVERS, _MOST_FAILURES = 3, 3, 3


def headline(result: StudyRows) -> str:
    header, cases = result.header, len(result.cases)
    runs = runs_per_case(result)
    size = f"{cases} cases of {runs:,} runs" if cases > 1 else f"{runs:,} run{'s' * (runs > 1)}"
    state = precision_text(result)
    if not statistics.is_complete(result):
        state = f"unfinished, with {result.finished_runs:,} of {result.planned_runs:,} done"
    return f"{header.name or 'Study'}: {size} on {header.plant}{state and '; '}{state}"


def runs_per_case(result: StudyRows) -> int:
    return statistics.looks_done(result)[-1] if statistics.is_precise(result) else result.header.runs


def precision_text(result: StudyRows) -> str:
    if not result.header.precision:
        return ""
    verb = "stopped at" if statistics.is_precise(result) else "too few runs for"
    return f"{verb} a precision of {Precision.of(result.header.precision)}"


def mission_rows(result: StudyRows) -> Iterator[list[object]]:
    for case, label in enumerate(result.cases if has_missions(result) else ()):
        found = mission(result, case)
        low, high = found.production_interval
        lost = _with_range(100 * found.production_lost, (100 * low, 100 * high), 3)
        made_up = [_with_range(100 * found.production_made_up, (math.nan, math.nan), 3)]
        rate = _with_range(found.trips_per_year, found.trips_interval, 3)
        yield [label, found.years, rate, lost, *made_up * bool(result.header.production)]


def shown_signals(result: StudyRows, asked: str | Sequence[str] | None = None) -> list[str]:
    """Those asked for; or else the first of those that the study names, or of the plant's key signals."""
    header = result.header
    if asked:
        tags = [signal_of(result.tag(name)) for name in ([asked] if isinstance(asked, str) else asked)]
        for tag in tags:
            if tag not in header.scored and header.recorded is not None and tag not in header.recorded:
                raise InputError(f"the study keeps nothing of {tag}; add it to metrics or signals")
        return tags
    named = [*(header.recorded or ()), *(tag for tag in header.key_signals if tag in header.scored)]
    outputs = [tag for tag in header.scored if header.signals[tag].kind == "output"]
    return list(dict.fromkeys(named + outputs))[:_SIGNALS_SHOWN]


def shown_metrics(result: StudyRows, signals: Sequence[str]) -> list[str]:
    """The signals' IAE or Eu, and every metric that belongs to no signal, such as cost."""
    own = [name for tag in signals for name in (f"iae_{tag}", f"eu_{tag}") if name in result.stored]
    metrics = [name for name in result.stored if result.column(name).role == "metric"]
    return own + [name for name in metrics if name.partition("_")[0] not in ("iae", "emax", "eu")]


def tables(result: StudyRows, asked: Sequence[str] | None = None) -> list[Table]:
    signals = shown_signals(result, asked)
    scored = [tag for tag in signals if f"iae_{tag}" in result.stored]
    metrics = shown_metrics(result, signals)
    failures = [[row, text] for row, text in sorted(result.failures.items())[:_MOST_FAILURES]]
    return [
        Table(
            "Trips",
            ["case", "runs", "tripped", *["failed"] * bool(failures), "probability", "95 % interval"],
            [_trip_cells(result, case) for case in range(len(result.cases))],
        ),
        Table(
            "In the long run, starting as new after each trip and each completed run (95 % interval)",
            ["case", "years run", "trips a year", "production lost, %"]
            + ["made up by surplus, %"] * bool(result.header.production),
            [*mission_rows(result)],
        ),
        Table(
            "Limits that tripped",
            ["case", "limit", "trips", "median time", "earliest"],
            [*_limit_rows(result)],
        ),
        Table(
            "Run by run against a base: trips saved and caused, and EIP in % where both complete",
            ["case", "base", "saved", "caused", "pairs", *scored],
            [_pair_cells(pair, scored) for pair in _paired(result, scored)],
        ),
        Table(
            "Completed runs: median (5 to 95 %)",
            ["case", *(labelled(result, name) for name in metrics)],
            [*_metric_rows(result, metrics)],
        ),
        Table(
            "Draws that drive the trips",
            ["case", "draw", "variance explained", "worst at", "trips there"],
            [*_driver_rows(result)],
        ),
        Table(f"Failed runs: {len(result.failures):,}", ["row", "cause"], failures),
        Table("Warnings", [""], [[text] for text in result.warnings]),
    ]


def labelled(result: StudyRows, name: str) -> str:
    unit = shown_unit(result.column(name).unit)
    return f"{name} [{unit}]" if unit else name


def _trip_cells(result: StudyRows, case: int) -> list[object]:
    trips = statistics.trips(result, case)
    counts = [trips.runs, trips.tripped, *[trips.failed] * bool(result.failures)]
    interval = " to ".join(map(percent, trips.interval))
    return [result.cases[case], *counts, percent(trips.probability), interval]


def _limit_rows(result: StudyRows) -> Iterator[list[object]]:
    unit = result.header.time_unit
    for case, label in enumerate(result.cases):
        ends, limits = result.numbers(END_TIME, case), result.numbers(TRIP, case)
        for index in dict.fromkeys(np.sort(limits[~np.isnan(limits)]).astype(int).tolist()):
            runs, limit = np.flatnonzero(limits == index), result.header.limits[index]
            first = runs[ends[runs].argmin()]
            median = quantity(float(np.median(ends[runs])), unit)
            earliest = f"{quantity(ends[first], unit)}, row {case * result.header.runs + first}"
            yield [label, f"{limit.signal} {limit.side}: {limit.description}", len(runs), median, earliest]


def _with_range(value: float, ends: tuple[float, float], digits: int) -> str | None:
    low, high = ends
    if math.isnan(value):
        return None
    spread = "" if math.isnan(low) else f" ({number(low, digits)} to {number(high, digits)})"
    return number(value, digits) + spread


def _paired(result: StudyRows, signals: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Each case against its base, as plain data."""
    for case, base in comparisons(result):
        both, saved, lost = paired_outcomes(result, case, base)
        eips = {tag: statistics.improvement(result, f"iae_{tag}", case, base) for tag in signals}
        yield {
            "case": result.cases[case],
            "base": result.cases[base],
            "saved": saved,
            "lost": lost,
            "pairs": int(both.sum()),
            "eip": {tag: {"percent": eip.percent, "interval": eip.interval} for tag, eip in eips.items()},
        }


def _pair_cells(pair: dict[str, Any], signals: Sequence[str]) -> list[object]:
    eips = [_with_range(pair["eip"][tag]["percent"], pair["eip"][tag]["interval"], 3) for tag in signals]
    return [pair["case"], pair["base"], pair["saved"], pair["lost"], pair["pairs"], *eips]


def _metric_rows(result: StudyRows, metrics: Sequence[str]) -> Iterator[list[object]]:
    for case, label in enumerate(result.cases):
        if metrics and (result.numbers(OUTCOME, case) == COMPLETED).any():
            levels = [statistics.percentiles(result, name, case) for name in metrics]
            yield [label, *(_with_range(median, (low, high), 4) for low, median, high in levels)]


def _driver_rows(result: StudyRows) -> Iterator[list[object]]:
    for case, label in enumerate(result.cases):
        significant = [each for each in statistics.drivers(result, case) if each.p_value < SIGNIFICANT]
        for driver in significant[:_MOST_DRIVERS]:
            yield [label, driver.name, percent(driver.share), driver.worst, percent(driver.worst_probability)]


def as_data(result: StudyRows, asked: Sequence[str] | None = None) -> dict[str, Any]:
    """The answers as plain data. `runs` counts the runs of all cases."""
    signals, outcomes = shown_signals(result, asked), result.numbers(OUTCOME)
    metrics, levels, cases = shown_metrics(result, signals), [*map(str, statistics.LEVELS)], []
    for index, case in enumerate(result.header.cases):
        trips = statistics.trips(result, index)
        found = {name: statistics.percentiles(result, name, index) for name in metrics}
        cases.append(
            {
                "case": case.label,
                "values": case.values,
                "runs": trips.runs,
                "tripped": trips.tripped,
                "failed": trips.failed,
                "failure": trips.cause or None,
                "trip_probability": trips.probability,
                "interval": trips.interval,
                "limits": trips.limits,
                "percentiles": {name: dict(zip(levels, x, strict=True)) for name, x in found.items()},
                "drivers": [asdict(driver) for driver in statistics.drivers(result, index)],
                **(asdict(mission(result, index)) if has_missions(result) else {}),
            }
        )
    return {
        "name": result.header.name,
        "plant": result.header.plant,
        "runs": result.finished_runs,
        "runs_per_case": runs_per_case(result),
        **({"precision_reached": statistics.is_precise(result)} if result.header.precision else {}),
        "tripped": int((outcomes == TRIPPED).sum()),
        "failed": int((outcomes == FAILED).sum()),
        "complete": statistics.is_complete(result),
        "simulated_time": float(np.nansum(result.numbers(END_TIME))),
        "time_unit": result.header.time_unit,
        "cases": cases,
        "comparisons": list(_paired(result, [tag for tag in signals if f"iae_{tag}" in result.stored])),
        "warnings": list(result.warnings),
    }
