"""The record of a study, as users get it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bumpless.results.summary import as_html
from bumpless.studies.results import missions, plots, statistics, summary
from bumpless.studies.results.rows import StudyRows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyResult(StudyRows):
    """What `run_study` found.

    `result["iae_xmeas7"]` is a column of `to_pandas()`. A case is named by its label or its index. Every
    interval is for 95 % confidence.

    Attributes
    ----------
    cases
        The cases' labels.
    trajectories
        By row, the kept "time" and signals. Those in a file are read when they are asked for.
    failures
        By row, why a run failed.
    warnings
        The "warning" events of its runs, each once. A file does not hold them, since the plant gives them.
    """

    @property
    def is_complete(self) -> bool:
        """Whether it has all its runs, or has reached its `precision`."""
        return statistics.is_complete(self)

    def mission(self, case: str | int = 0) -> missions.Mission:
        """For a study with `failures`: a case's trips a year and production lost, with their intervals."""
        return missions.mission(self, self.case_index(case))

    def trips(self, case: str | int = 0) -> statistics.Trips:
        """A case's trip probability with its interval, and the counts behind it."""
        return statistics.trips(self, self.case_index(case))

    def survival(self, case: str | int = 0) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Times, and the share of the runs that is still up just after each (Kaplan–Meier)."""
        return statistics.survival(self, self.case_index(case))

    def percentiles(
        self, metric: str, case: str | int = 0, levels: Sequence[float] = statistics.LEVELS
    ) -> NDArray[np.float64]:
        """Of a column, such as "iae_xmeas7", over a case's completed runs; NaN if there are none."""
        return statistics.percentiles(self, metric, self.case_index(case), levels)

    def eip(self, signal: str, case: str | int = 1, base: str | int = 0) -> statistics.Improvement:
        """100·(1 − mean IAE of `case` / mean IAE of `base`), over the runs that complete in both."""
        return statistics.improvement(self, f"iae_{signal}", self.case_index(case), self.case_index(base))

    def drivers(self, case: str | int = 0) -> list[statistics.Driver]:
        """How much each drawn value has to do with a case's trips, the strongest first."""
        return statistics.drivers(self, self.case_index(case))

    def envelope(
        self, signal: str, case: str | int = 0, levels: Sequence[float] = statistics.LEVELS
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Times, and a row for each percentile of the kept trajectories that are still running then."""
        return statistics.envelope(self, self.tag(signal), self.case_index(case), levels)

    def plot(self, signals: str | Sequence[str] | None = None) -> Figure:
        """Trip probabilities, survival, limits, drivers, metrics, EIP and any envelopes on one page."""
        return plots.plot_study(self, summary.shown_signals(self, signals))

    def __str__(self) -> str:
        lines = [summary.headline(self)]
        lines += [f"  {label}: {self.trips(index)}" for index, label in enumerate(self.cases)]
        for label, _, rate, lost, *made_up in summary.mission_rows(self):
            surplus = "".join(f", {x} % more made up by surplus" for x in made_up if x not in (None, "0"))
            lines.append(f"  {label}: {rate} trips a year, {lost} % lost{surplus}")
        lines += [f"  warning: {text}" for text in self.warnings]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<StudyResult {summary.headline(self)}>"

    def _repr_html_(self) -> str:
        return as_html([summary.headline(self)], summary.tables(self))
