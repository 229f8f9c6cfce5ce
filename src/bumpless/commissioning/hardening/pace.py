"""A search's wall time: its budget, and a guess at how far it has come. No result depends on either."""

import math
import time

from bumpless.commissioning.evaluation import Progress
from bumpless.model.errors import at_place
from bumpless.model.units import parse_time

_FIRST_STEP_S = 20.0  # a guess, until one has been timed


class OutOfTimeError(Exception):
    """The budget is spent."""


class Pace:
    def __init__(self, budget: float | str | None, progress: Progress | None) -> None:
        with at_place("budget"):
            self._budget_s = math.inf if budget is None else parse_time(budget, "s")
        self._progress, self._share, self._next_share = progress, 0.0, 0.0
        self._start = self._last_step = time.monotonic()
        self._steps = 0

    def reached(self, done: int, total: int) -> None:
        """Call this at the start, and after each step."""
        self._share, self._next_share = done / total, min(done + 1, total) / total
        self._steps, self._last_step = self._steps + 1, time.monotonic()
        self._report()

    def check(self) -> None:
        if time.monotonic() - self._start >= self._budget_s:
            raise OutOfTimeError
        self._report()

    def _report(self) -> None:
        """Nobody knows how long a step will take, so the share creeps towards the next, ever more slowly."""
        if self._progress:
            now, timed = time.monotonic(), self._steps - 1
            usual_s = (self._last_step - self._start) / timed if timed > 0 else _FIRST_STEP_S
            crept = math.tanh((now - self._last_step) / (usual_s or _FIRST_STEP_S))
            spent = (now - self._start) / self._budget_s if self._budget_s else 1.0
            self._progress(min(max(self._share + crept * (self._next_share - self._share), spent), 1.0))
