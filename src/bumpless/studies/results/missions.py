"""Trips a year and production lost, from runs in which parts fail at random.

A run is one cycle of a renewal process: it ends at a trip, which the downtime follows, or at an overhaul, and
the plant then starts as new. So a rate is a sum over the runs divided by the sum of their lengths.
"""

import math
from dataclasses import dataclass

import numpy as np

from bumpless.model.errors import InputError
from bumpless.model.units import parse_time
from bumpless.studies.failures import FAILURES, YEAR_DAYS
from bumpless.studies.results.records import END_TIME, FAILED, OUTCOME, PRODUCED, TRIPPED
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.statistics import Vector, tail_of


@dataclass(frozen=True)
class Mission:
    """What random failures cost one case in the long run."""

    trips_per_year: float
    trips_interval: tuple[float, float]
    production_lost: float
    """As a share of the nominal production. It is negative if the plant makes more than that."""
    production_interval: tuple[float, float]
    years: float
    """The time that the runs cover, downtime included."""


def has_missions(result: StudyRows) -> bool:
    header = result.header
    return bool(header.downtime or header.production) or any(FAILURES in x.scenario for x in header.cases)


def mission(result: StudyRows, case: int) -> Mission:
    """Failed runs are left out, but count as trips for the upper ends."""
    from scipy.special import gammaincinv

    if not has_missions(result):
        raise InputError("the study has no random failures; add [[failures]], each with an mttf")
    header, outcomes, tail = result.header, result.numbers(OUTCOME, case), tail_of(result)
    known, failed = outcomes < FAILED, int((outcomes == FAILED).sum())
    tripped = (outcomes[known] == TRIPPED).astype(float)
    uptime = result.numbers(END_TIME, case)[known]
    cycles = uptime + header.downtime * tripped
    if not cycles.any():
        return Mission(math.nan, (math.nan, math.nan), math.nan, (math.nan, math.nan), 0.0)
    count, total = tripped.sum(), cycles.sum()
    # Poisson's interval is exact for trips at a steady rate; the ratio's own serves trips that bunch.
    fewest = gammaincinv(count, tail) if count else 0.0
    fewer, more = (count - fewest) / total, (gammaincinv(count + failed + 1, 1 - tail) - count) / total
    rate, spread = _ratio(tripped, cycles, tail)
    rates = max(0.0, rate - max(spread, fewer)), rate + max(spread * math.exp(spread / (rate or 1)), more)
    made = result.numbers(PRODUCED, case)[known] if header.production else uptime
    lost, spread = _ratio(cycles - made, cycles, tail)
    losses = lost - max(spread, header.downtime * fewer), lost + max(spread, header.downtime * more)
    year = parse_time(f"{YEAR_DAYS} d", header.time_unit)
    return Mission(
        trips_per_year=rate * year,
        trips_interval=(float(rates[0] * year), float(rates[1] * year)),
        production_lost=lost,
        production_interval=(
            float(losses[0] if header.production else max(0, losses[0])),
            min(1.0, losses[1]),
        ),
        years=float(total / year),
    )


def _ratio(amounts: Vector, cycles: Vector, tail: float) -> tuple[float, float]:
    """The ratio of their sums, and half its interval by the delta method."""
    from scipy.special import stdtrit

    ratio, count = float(amounts.sum() / cycles.sum()), len(cycles)
    if count < 2:
        return ratio, 0.0
    error = np.std(amounts - ratio * cycles, ddof=1) / math.sqrt(count) / cycles.mean()
    return ratio, float(stdtrit(count - 1, 1 - tail) * error)
