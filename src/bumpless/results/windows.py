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
    steps: tuple[float, ...] = ()
    """The times at which a set point changes."""

    @property
    def is_whole(self) -> bool:
        return self.end - self.start >= self.time[-1] * (1 - ROUNDING)

    def integral(self, values: NDArray[np.float64]) -> float:
        times, inside = self.cut(values)
        return float(np.trapezoid(inside, times))

    def error_integral(self, values: NDArray[np.float64]) -> float:
        """As `integral`, but what jumps with a set point at an edge belongs to the window that follows."""
        return self.integral(values) + self._jump(values, self.start) - self._jump(values, self.end)

    def peak(self, values: NDArray[np.float64]) -> float:
        return float(self.cut(values)[1][: -1 if self._step_at(self.end) else None].max())

    def _step_at(self, edge: float) -> int:
        """The number of the record at this edge, if a set point changes there in mid-run; else 0."""
        slack = ROUNDING * self.time[-1]
        record = int(self.time.searchsorted(edge - slack))
        on_a_record = record < len(self.time) - 1 and self.time[record] - edge <= slack
        return record if on_a_record and any(abs(step - edge) <= slack for step in self.steps) else 0

    def _jump(self, values: NDArray[np.float64], edge: float) -> float:
        """What the trapezoid before a step takes from the value after it."""
        at = self._step_at(edge)
        return float((values[at] - values[at - 1]) * (self.time[at] - self.time[at - 1]) / 2) if at else 0.0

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
    steps = tuple(event.time for event in run.events if event.kind == "setpoint")
    return Window(run.time, first, min(last, run.end_time), steps)


def _time(edge: str, time: Moment, unit: str, default: float) -> float:
    if time is None:
        return default
    with at_place(edge):
        if isinstance(time, bool) or not isinstance(time, str | numbers.Real):
            raise InputError(f'expected a time such as "10 h", but got {time!r:.60}')
        return parse_time(time, unit)
