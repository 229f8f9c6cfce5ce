"""What a run added up between its records, and the checks on metrics that must do with the records alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.results.windows import ROUNDING, Window

Values = NDArray[np.float64]
Metric = Callable[[Window, Values], float]
TOLERANCE = 0.05
"""The share by which a metric may be off before the records count as too coarse for it."""
_EDGE_TOLERANCE = 0.02  # of an IAE, for the worst that interpolation at its window's edges could do


class Tally(NamedTuple):
    period: float
    """The control period."""
    time: Values
    iae: Mapping[str, Values]
    """By signal, its IAE from the start to each of these times."""
    sparse: bool
    """Whether the records may be too far apart to stand for the run."""
    whole: Mapping[str, float]
    """If so, the whole run's metrics: `iae_`, `ise_`, `emax_` and `eu_<tag>`, and `integral_<column>`."""

    def iae_in(self, window: Window, tag: str) -> tuple[float, bool]:
        """The IAE, and whether it is certain: between two times it is known only that it does not fall."""
        running, slack = self.iae[tag], ROUNDING * self.time[-1]
        edges, leeway = [], 0.0
        for edge in (window.start, window.end):
            after = int(self.time.searchsorted(edge - slack))
            if self.time[after] - edge <= slack:
                edges.append(running[after])
                continue
            edges.append(np.interp(edge, self.time, running))
            if self.time[after] - self.time[after - 1] > 1.5 * self.period:
                leeway += max(edges[-1] - running[after - 1], running[after] - edges[-1])
        iae = float(edges[1] - edges[0])
        return iae, leeway <= _EDGE_TOLERANCE * iae + ROUNDING * running[-1]


def running_iae(sums: Values, errors: Values, steps: NDArray[np.intp]) -> Values:
    """The trapezoid rule in control periods, from the `sums` of all errors up to and with these `errors`.

    At the `steps`, which number some of them, the error counts only from there on.
    """
    closing = errors.copy()
    closing[steps[steps > 0]] = 0
    return (sums - errors) + (closing - errors[0]) / 2


def no_tally(*, sparse: bool = False) -> Tally:
    """For a run of which only the records are known."""
    return Tally(0.0, np.empty(0), {}, sparse, {})


def differ(one: float, other: float, size: float = 0.0, tolerance: float = TOLERANCE) -> bool:
    """Whether two values of a metric disagree. `size` is for a signal whose signs may cancel."""
    return abs(one - other) > tolerance * max(abs(one), abs(other), size)


def needs_every_record(metric: Metric, window: Window, values: Values) -> bool:
    """Whether the metric changes without every other record. If so, it would with more of them too."""
    found, size, last = metric(window, values), metric(window, np.abs(values)), len(values) - 1
    kept = np.unique(np.clip(window.time.searchsorted([window.start, window.end]), 0, last))
    thinned = [np.unique([0, *range(first, last, 2), *kept, last]) for first in (0, 1)]
    coarser = (metric(replace(window, time=window.time[at]), values[at]) for at in thinned)
    return any(differ(found, each, size) for each in coarser)
