"""Integrals and peaks of recorded values over a stretch of time."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, at_place
from bumpless.model.units import parse_time

if TYPE_CHECKING:
    from bumpless.results.run import Run

Moment = float | str | None
"""A time such as "10 h", a number in the plant's unit, or None for the run's own start or end."""

ROUNDING = 1e-9  # of a run's length


@dataclass(frozen=True, eq=False)
class Window:
    """Part of a run. Values are linear between records, so the integrals of adjoining windows add up."""

    time: NDArray[np.float64]
    start: float
    end: float

    def integral(self, values: NDArray[np.float64]) -> float:
        times, inside = self.cut(values)
        return float(np.trapezoid(inside, times))

    def mean(self, values: NDArray[np.float64]) -> float:
        return self.integral(values) / (self.end - self.start) if self.end > self.start else float(values[0])

    def peak(self, values: NDArray[np.float64]) -> float:
        return float(self.cut(values)[1].max())

    def cut(self, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The times and values of the records inside, and of both edges."""
        inside = slice(self.time.searchsorted(self.start, "right"), self.time.searchsorted(self.end))
        first, last = np.interp([self.start, self.end], self.time, values)
        return np.hstack([self.start, self.time[inside], self.end]), np.hstack([first, values[inside], last])


def window_of(run: Run, start: Moment = None, end: Moment = None) -> Window:
    """The window between two times, which must both lie within the run."""
    unit, slack = run.time_unit, ROUNDING * run.end_time
    first, last = _time("start", start, unit, 0.0), _time("end", end, unit, run.end_time)
    for edge, time in (("start", first), ("end", last)):
        if time > run.end_time + slack:
            raise InputError(
                f'the window\'s {edge}, {time:g} {unit}, is after "{run.name}" '
                f"{'tripped' if run.trip else 'ended'} at {run.end_time:.10g} {unit}; make it earlier"
            )
    if last - first <= slack and (start, end) != (None, None):  # a run that trips at once has no length
        raise InputError(
            f"the window from {first:g} to {last:g} {unit} is empty; put its start before its end"
        )
    return Window(run.time, first, min(last, run.end_time))


def _time(edge: str, time: Moment, unit: str, default: float) -> float:
    if time is None:
        return default
    with at_place(edge):
        if isinstance(time, bool) or not isinstance(time, str | numbers.Real):
            raise InputError(f'expected a time such as "10 h", but got {time!r:.60}')
        return parse_time(time, unit)
