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
from bumpless.studies.results.records import END_TIME, FAILED, OUTCOME, PRODUCED, SHORT, TRIPPED
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.statistics import Vector, tail_of


@dataclass(frozen=True)
class Mission:
    """What random failures cost one case in the long run."""

    trips_per_year: float
    trips_interval: tuple[float, float]
    production_lost: float
    """As a share of the nominal production. No surplus makes up for downtime, or for another run."""
    production_interval: tuple[float, float]
    years: float
    """The time that the runs cover, downtime included."""
    production_made_up: float = 0.0
    """The further share that fell short, but that a surplus in the same run made up for."""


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
        return Mission(math.nan, (math.nan, math.nan), math.nan, (math.nan, math.nan), 0.0, math.nan)
    count, total = tripped.sum(), cycles.sum()
    # Poisson's interval is exact for trips at a steady rate; the ratio's own serves trips that bunch.
    fewest = gammaincinv(count, tail) if count else 0.0
    fewer, more = (count - fewest) / total, (gammaincinv(count + failed + 1, 1 - tail) - count) / total
    rate, spread = _ratio(tripped, cycles, tail)
    rates = max(0.0, rate - max(spread, fewer)), rate + max(spread * math.exp(spread / (rate or 1)), more)
    made, made_up, worst = uptime, 0.0, header.downtime
    if header.production:
        made, worst = (
            np.clip(result.numbers(PRODUCED, case)[known], 0, uptime),
            uptime.max() + header.downtime,
        )
        further = np.minimum(result.numbers(SHORT, case)[known], uptime) - (uptime - made)
        made_up = round(float(np.maximum(further, 0).sum() / total), 9)  # below that, it is rounding
    losses = cycles - made
    as_worst = np.full(failed, worst)
    year = parse_time(f"{YEAR_DAYS} d", header.time_unit)
    return Mission(
        trips_per_year=rate * year,
        trips_interval=(float(rates[0] * year), float(rates[1] * year)),
        production_lost=float(losses.sum() / total),
        production_interval=(
            1 - _highest_share(made, cycles, uptime.max(), tail) if losses.any() else 0.0,
            _highest_share(np.append(losses, as_worst), np.append(cycles, as_worst), worst, tail),
        ),
        years=float(total / year),
        production_made_up=made_up,
    )


def _highest_share(parts: Vector, cycles: Vector, unseen: float, tail: float) -> float:
    """The upper end for the ratio of their sums, allowing for a cycle of length `unseen` that counts in full.

    It is a quantile of the beta distribution with that ratio's mean and variance, and so Clopper–Pearson's
    if equal cycles count in full or not at all. That has too thin a tail if the runs hardly differ, so the
    end also allows for as many such cycles as a sample may miss.
    """
    from scipy.special import betaincinv

    missed = -math.log(tail) * unseen
    least = float((parts.sum() + missed) / (cycles.sum() + missed))
    parts, cycles = np.append(parts, unseen), np.append(cycles, unseen)
    share = parts.sum() / cycles.sum()
    variance = ((parts - share * cycles) ** 2).sum() / cycles.sum() ** 2
    if not (0 < share < 1 and variance):
        return least
    count = share * (1 - share) / variance
    return max(least, float(betaincinv(count * share, count * (1 - share), 1 - tail)))


def _ratio(amounts: Vector, cycles: Vector, tail: float) -> tuple[float, float]:
    """The ratio of their sums, and half its interval by the delta method."""
    from scipy.special import stdtrit

    ratio, count = float(amounts.sum() / cycles.sum()), len(cycles)
    if count < 2:
        return ratio, 0.0
    error = np.std(amounts - ratio * cycles, ddof=1) / math.sqrt(count) / cycles.mean()
    return ratio, float(stdtrit(count - 1, 1 - tail) * error)
