"""What a study's rows say: trip probabilities, survival, paired improvements and the drivers of trips."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, unknown
from bumpless.results.run_data import eip
from bumpless.results.wording import number, quantity
from bumpless.studies.results.precision import Precision, looks
from bumpless.studies.results.records import COMPLETED, END_TIME, FAILED, OUTCOME, TRIP, TRIPPED
from bumpless.studies.results.rows import StudyRows

LEVELS = (5, 50, 95)  # the percentiles that are given by default
TAIL = 0.025  # on each side of an interval
_MOST_BINS, _FEWEST_IN_A_BIN = 5, 10
_ENVELOPE_RUNS, _ENVELOPE_POINTS = 1000, 1000
Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Trips:
    """How often a case trips."""

    runs: int
    tripped: int
    failed: int
    probability: float
    """Among the runs that did not fail."""
    interval: tuple[float, float]
    """Clopper–Pearson. Failed runs count as survivors for its lower end, and as trips for its upper."""
    limits: dict[str, int]
    """The trips at each limit, such as "xmeas7 high", the commonest first."""
    cause: str = ""
    """Why the first of the failed runs failed."""

    @property
    def computed(self) -> int:
        """The runs that either completed or tripped."""
        return self.runs - self.failed

    def __str__(self) -> str:
        low, high = (percent(end) for end in self.interval)
        failed = f"; {self.failed:,} more failed: {self.cause}" if self.failed else ""
        counts = f"{self.tripped:,} of {self.computed:,} tripped"
        return f"{counts}, {percent(self.probability)} ({low} to {high}){failed}"


@dataclass(frozen=True)
class Improvement:
    """One case against another, run by run."""

    percent: float
    """NaN if no run completes in both."""
    interval: tuple[float, float]
    pairs: int
    """The runs that complete in both."""
    saved: int
    """The runs that trip in the base and complete in the case."""
    lost: int
    """The runs that complete in the base and trip in the case."""


@dataclass(frozen=True)
class Driver:
    """What one drawn value has to do with the trips."""

    name: str
    share: float
    """Of the variance of tripping, the part that this value explains alone, corrected for chance."""
    p_value: float
    """The probability of so clear a pattern if the value did not matter, by a χ² test."""
    worst: str
    """The option or range that trips most often."""
    worst_probability: float


def percent(share: float) -> str:
    return "unknown" if math.isnan(share) else f"{number(100 * share, 3)} %"


def binomial_interval(
    events: int, trials: int, unknown_trials: int = 0, tail: float = TAIL
) -> tuple[float, float]:
    """An exact interval, which holds the probability at least 95 times in 100 whatever that is."""
    from scipy.special import betaincinv

    most = events + unknown_trials
    low = float(betaincinv(events, trials - events + 1, tail)) if events else 0.0
    return low, float(betaincinv(most + 1, trials - most, 1 - tail)) if most < trials else 1.0


def tail_of(result: StudyRows) -> float:
    """The risk on each side of an interval. A study that may stop early shares it among its looks."""
    return TAIL / len(looks(result.header.runs)) if result.header.precision else TAIL


def interval_after(result: StudyRows, case: int, runs: int) -> tuple[float, float]:
    """That of the trip probability, from a case's first runs."""
    outcomes = result.numbers(OUTCOME, case)[:runs]
    tripped, failed = (int((outcomes == each).sum()) for each in (TRIPPED, FAILED))
    return binomial_interval(tripped, runs, failed, tail_of(result))


def looks_done(result: StudyRows) -> list[int]:
    """The looks for which every case has all its runs."""
    done = result.finished.reshape(len(result.cases), -1)
    return [runs for runs in looks(result.header.runs) if done[:, :runs].all()]


def is_precise(result: StudyRows) -> bool:
    """Whether the study has a precision, and every case has reached it at the latest look."""
    if not result.header.precision or not (done := looks_done(result)):
        return False
    precision, cases = Precision.of(result.header.precision), range(len(result.cases))
    return all(precision.is_met(interval_after(result, case, done[-1])) for case in cases)


def is_complete(result: StudyRows) -> bool:
    return result.finished_runs == result.planned_runs or is_precise(result)


def trips(result: StudyRows, case: int) -> Trips:
    outcomes = result.numbers(OUTCOME, case)
    completed, tripped, failed = (int((outcomes == each).sum()) for each in (COMPLETED, TRIPPED, FAILED))
    runs, labels = completed + tripped + failed, result.column(TRIP).labels
    limits = Counter(labels[int(index)] for index in result.numbers(TRIP, case)[outcomes == TRIPPED])
    probability = tripped / (completed + tripped) if completed + tripped else math.nan
    interval = binomial_interval(tripped, runs, failed, tail_of(result))
    cause = result.failures.get(case * result.header.runs + int((outcomes == FAILED).argmax()), "")
    return Trips(runs, tripped, failed, probability, interval, dict(limits.most_common()), cause)


def survival(result: StudyRows, case: int) -> tuple[Vector, Vector]:
    outcomes, ends = result.numbers(OUTCOME, case), result.numbers(END_TIME, case)
    times, events = np.unique(ends[outcomes == TRIPPED], return_counts=True)
    ends = np.sort(ends[outcomes < FAILED])
    if not ends.size:
        return np.empty(0), np.empty(0)
    surviving = np.cumprod([1.0, *(1 - events / (len(ends) - np.searchsorted(ends, times)))])
    return np.array([0.0, *times, ends[-1]]), np.append(surviving, surviving[-1])


def percentiles(result: StudyRows, metric: str, case: int, levels: Sequence[float] = LEVELS) -> Vector:
    _check_levels(levels)
    if result.column(result.column_name(metric)).labels:
        raise InputError(f"{metric} holds names, which have no percentiles; name a column of numbers")
    values = result.numbers(metric, case)[result.numbers(OUTCOME, case) == COMPLETED]
    values = values[~np.isnan(values)]
    return np.percentile(values, levels) if values.size else np.full(len(levels), np.nan)


def _check_levels(levels: Sequence[float]) -> None:
    if np.ndim(levels) != 1 or not all(0 <= level <= 100 for level in levels):
        raise InputError(f"levels is a list of percentiles from 0 to 100, but got {levels}")


def paired_outcomes(result: StudyRows, case: int, base: int) -> tuple[NDArray[np.bool_], int, int]:
    """The runs that complete in both cases, and how many are saved and lost against the base."""
    new, old = result.numbers(OUTCOME, case), result.numbers(OUTCOME, base)
    saved, lost = (old == TRIPPED) & (new == COMPLETED), (old == COMPLETED) & (new == TRIPPED)
    return (new == COMPLETED) & (old == COMPLETED), int(saved.sum()), int(lost.sum())


def improvement(result: StudyRows, metric: str, case: int, base: int) -> Improvement:
    """The interval is that of a ratio of paired means, by the delta method and Student's t."""
    from scipy.special import stdtrit

    both, saved, lost = paired_outcomes(result, case, base)
    new, old = result.numbers(metric, case)[both], result.numbers(metric, base)[both]
    value = half_width = math.nan
    if old.any():
        value = float(eip(new.sum(), old.sum()))
        if len(old) > 1:
            error = np.std(new - new.sum() / old.sum() * old, ddof=1) / math.sqrt(len(old)) / abs(old.mean())
            half_width = float(100 * stdtrit(len(old) - 1, 1 - tail_of(result)) * error)
    return Improvement(value, (value - half_width, value + half_width), len(old), saved, lost)


def comparisons(result: StudyRows) -> list[tuple[int, int]]:
    """Each (case, base): the base differs only in the last sweep, and has that sweep's first value."""
    bases: dict[tuple[object, ...], int] = {}
    pairs = [
        (index, bases.setdefault(tuple(case.values.items())[:-1], index))
        for index, case in enumerate(result.header.cases)
    ]
    return [(case, base) for case, base in pairs if case != base]


def drivers(result: StudyRows, case: int) -> list[Driver]:
    """A draw inside an option is judged among the runs that took that option."""
    from scipy.special import chdtrc

    outcomes, found = result.numbers(OUTCOME, case), []
    for name in (name for name, column in result.header.columns.items() if column.role == "draw"):
        known = (outcomes < FAILED) & ~np.isnan(result.numbers(name, case))
        values, tripped = result.numbers(name, case)[known], outcomes[known] == TRIPPED
        if tripped.all() or not tripped.any():
            continue
        groups, labels = _grouped(result, name, values)
        if not 1 < len(labels) < len(values):
            continue
        sizes = np.bincount(groups)
        rates = np.bincount(groups, tripped) / sizes
        explained = float(sizes @ (rates - tripped.mean()) ** 2 / (len(values) * tripped.var()))
        share = max(0.0, 1 - (1 - explained) * (len(values) - 1) / (len(values) - len(labels)))
        p_value = float(chdtrc(len(labels) - 1, len(values) * explained))
        found.append(Driver(name, share, p_value, labels[rates.argmax()], float(rates.max())))
    return sorted(found, key=lambda driver: (-driver.share, driver.p_value))


def _grouped(result: StudyRows, name: str, values: Vector) -> tuple[NDArray[np.int64], list[str]]:
    """Each value's group and the groups' labels: the options, or ranges that hold equally many."""
    column = result.column(name)
    distinct, groups = np.unique(values, return_inverse=True)
    if column.labels:
        return groups, [column.labels[int(index)] for index in distinct]
    if len(distinct) <= min(2 * _MOST_BINS, len(values) // 2):
        return groups, [quantity(value, column.unit) for value in distinct]
    bins = min(_MOST_BINS, max(2, len(values) // _FEWEST_IN_A_BIN))
    edges = np.quantile(values, np.linspace(0, 1, bins + 1))
    used, groups = np.unique(np.searchsorted(edges[1:-1], values, side="right"), return_inverse=True)
    return groups, [f"{number(edges[i], 3)} to {quantity(edges[i + 1], column.unit, 3)}" for i in used]


def envelope(
    result: StudyRows, signal: str, case: int, levels: Sequence[float] = LEVELS
) -> tuple[Vector, Vector]:
    """From at most the first thousand kept runs, at no more than a thousand times."""
    _check_levels(levels)
    rows = sorted(row for row in result.trajectories if row // result.header.runs == case)[:_ENVELOPE_RUNS]
    if not rows:
        raise InputError(
            f'no trajectories of "{result.cases[case]}" were kept; run the study with signals = ["{signal}"]'
        )
    time = result.trajectories[max(rows, key=result.numbers(END_TIME).__getitem__)]["time"]
    time = time[np.unique(np.linspace(0, len(time) - 1, _ENVELOPE_POINTS).round().astype(int))]
    values = np.empty((len(rows), len(time)))
    for index, row in enumerate(rows):
        kept = result.trajectories[row]
        if signal not in kept:
            raise unknown("kept signal", signal, kept)
        values[index] = np.interp(time, kept["time"], kept[signal], right=np.nan)
    return time, np.nanpercentile(values, levels, axis=0)
