"""What all timed entries of a scenario share, and the agenda on which they are carried out."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.kernel import Lane
from bumpless.model.errors import InputError
from bumpless.model.units import first_sample, parse_time
from bumpless.results.records import Event

Samples = TypeVar("Samples", float, NDArray[np.float64])


@dataclass(frozen=True)
class Timing:
    """Turns a scenario's times into control instants."""

    unit: str
    period: float
    last_sample: int

    def periods(self, time: float | str) -> int:
        return first_sample(parse_time(time, self.unit), self.period)

    def time(self, sample: Samples) -> Samples:
        """The time of an instant, free of the rounding in instant × period."""
        return sample / (1 / self.period) if self.period < 1 else sample * self.period

    def span(self, at: float | str, until: float | str | None) -> tuple[int, int | None]:
        """The instants at which an entry starts and ends. It lasts for at least one period."""
        start = self.periods(at)
        if start > self.last_sample:
            end = f"{self.time(self.last_sample):g} {self.unit}"
            raise InputError(
                f"at = {at!r} is after the end, {end}; choose an earlier time or a longer duration"
            )
        if until is None:
            return start, None
        if parse_time(until, self.unit) <= parse_time(at, self.unit):
            raise InputError(f"until = {until!r} is not after at = {at!r}; both count from the run's start")
        return start, max(start + 1, self.periods(until))


class Turn(IntEnum):
    """The order of the events of one instant."""

    ENDING = 0
    STARTING = 1
    DIAGNOSIS = 2
    SWITCH = 3
    OPERATOR = 4


class Agenda:
    """What Python will do to one run and when, and the log of what has happened."""

    def __init__(self, lane: Lane, timing: Timing) -> None:
        self.lane, self.timing = lane, timing
        self.events: list[Event] = []
        self._pending: list[tuple[int, Turn, int, Callable[[], None]]] = []
        self._added = 0

    @property
    def now(self) -> int:
        """The instant that is about to run."""
        return int(self.lane[SAMPLE])

    @property
    def next_sample(self) -> float:
        return self._pending[0][0] if self._pending else math.inf

    def add(self, sample: int | None, turn: Turn, action: Callable[[], None]) -> None:
        """Carry out `action` just before an instant; None is never."""
        if sample is not None:
            self._added += 1
            heapq.heappush(self._pending, (sample, turn, self._added, action))

    def carry_out_due(self) -> None:
        now = self.now
        while self.next_sample <= now:
            heapq.heappop(self._pending)[-1]()

    def clear(self) -> None:
        """At the run's end. What is pending refers back to the agenda, and would keep it in memory."""
        self._pending.clear()

    def log(self, kind: str, target: str, text: str, sample: int | None = None) -> None:
        time = self.timing.time(self.now if sample is None else sample)
        self.events.append(Event(time, kind, target, text))
