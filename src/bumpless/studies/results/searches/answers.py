"""What each kind of search finds for one case. Every answer is plain data, and lists its `doubts`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bumpless.results.wording import number

RARE, STRESS, SENSITIVITY, MAP = "rare", "stress", "sensitivity", "map"
NOISE = "noise"
"""Stands among the draws for all else that is random."""


def chance(probability: float) -> str:
    return f"{probability:.3g}" if probability >= 0.01 or not probability else f"{probability:.2e}"


@dataclass(frozen=True)
class RareTrips:
    """The probability of a trip, by subset simulation."""

    probability: float
    interval: tuple[float, float]
    runs: int
    effective_trips: float
    """How many independent trips of plain sampling would tell as much."""
    limits: dict[str, float]
    """The share of the probability at each limit that tripped, the largest first."""
    rows: dict[str, int]
    """For each of those limits, a typical row that trips at it."""
    history: tuple[tuple[int, float, float, float], ...]
    """After each repeat: the runs so far, the probability, and the two ends of its interval."""
    approach: dict[str, tuple[tuple[float, float], ...]]
    """By limit, pairs of a share of its median margin and the probability of coming that near."""
    doubts: tuple[str, ...]
    """Why it cannot be trusted; empty if no reason is known."""

    def __str__(self) -> str:
        low, high = map(chance, self.interval)
        return f"trip probability {chance(self.probability)} ({low} to {high}), from {self.runs:,} runs"


@dataclass(frozen=True)
class Extreme:
    """One run that `stress` singles out."""

    row: int
    outcome: str
    margin: float
    """The least share that is left of the way from the operating point to a trip limit. After a trip it is
    minus the share of the duration that was left, so an earlier trip is worse."""
    end_time: float
    limit: str
    """The one that tripped, or else the nearest."""
    values: dict[str, float | str]
    """The draws, with times in the plant's unit."""
    failure_times: dict[str, float | None] = field(default_factory=dict)
    """When each random failure, such as "failures.1", is first due; None if not within the duration."""


@dataclass(frozen=True)
class WorstCase:
    """The run with the least margin, and the trip whose draws are nearest to the usual ones."""

    worst: Extreme
    mildest: Extreme | None
    runs: int
    doubts: tuple[str, ...]

    def __str__(self) -> str:
        worst = self.worst
        if worst.outcome == "tripped":
            return f"the worst of {self.runs:,} runs trips on {worst.limit}"
        return (
            f"no trip in {self.runs:,} runs; the worst keeps {number(100 * worst.margin, 3)} % of its margin"
        )


@dataclass(frozen=True)
class SobolIndex:
    """The share of the variance that one draw explains: alone, and with all its interactions."""

    first_order: float
    first_order_interval: tuple[float, float]
    total: float
    total_interval: tuple[float, float]


@dataclass(frozen=True)
class Sensitivity:
    """Sobol indices by draw, the largest total first. There are none of a quantity that never varies."""

    trips: dict[str, SobolIndex]
    margin: dict[str, SobolIndex]
    runs: int
    doubts: tuple[str, ...]

    def __str__(self) -> str:
        named = (("the trips", self.trips), ("the margin", self.margin))
        leaders = [f"{next(iter(indices))} drives {what} most" for what, indices in named if indices]
        return ", and ".join(leaders) or "neither the outcome nor the margin varies"


@dataclass(frozen=True)
class SurvivalMap:
    """Where the plant survives, over the ranges of two draws."""

    names: tuple[str, str]
    units: tuple[str, str]
    logarithmic: tuple[bool, bool]
    points: tuple[tuple[float, float, float], ...]
    """The two values, and the share of the runs there that survive; NaN if they all failed."""
    surviving: float
    """That share, averaged over the area of the map."""
    runs: int
    doubts: tuple[str, ...]
    held: dict[str, str] = field(default_factory=dict)
    """What the other draws are held at, in words."""

    @property
    def percentage(self) -> str:
        """With enough digits that it is 100 only if nothing trips."""
        if math.isnan(self.surviving):
            return "unknown"
        digits = 2 - math.floor(math.log10(1 - self.surviving)) if 0.999 < self.surviving < 1 else 3
        return f"{number(100 * self.surviving, digits)} %"

    def __str__(self) -> str:
        held = ", ".join(f"{name} = {value}" for name, value in self.held.items())
        return f"survives {self.percentage} of the map of {' and '.join(self.names)}" + (
            f", with {held}" if held else ""
        )


Answer = RareTrips | WorstCase | Sensitivity | SurvivalMap


def answer_from(method: str, content: Mapping[str, Any]) -> Answer:
    """From the JSON of its fields."""
    fields = _with_tuples(content)
    if method == STRESS:
        return WorstCase(
            **fields | {key: fields[key] and Extreme(**fields[key]) for key in ("worst", "mildest")}
        )
    if method == SENSITIVITY:
        for key in ("trips", "margin"):
            fields[key] = {name: SobolIndex(**index) for name, index in fields[key].items()}
        return Sensitivity(**fields)
    return {RARE: RareTrips, MAP: SurvivalMap}[method](**fields)


def _with_tuples(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list | tuple) else value
