"""Integrals and peaks of recorded values over a stretch of time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
