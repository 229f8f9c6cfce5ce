"""Runs side by side, over a window that they all cover."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bumpless.model.errors import InputError
from bumpless.results import plots, summary
from bumpless.results.records import Bound, place_of
from bumpless.results.run_data import RunData, eip, window_of
from bumpless.results.summary import Table, if_defined, limit_cells, nearest_bounds, signal_cells
from bumpless.results.windows import ROUNDING, Moment
from bumpless.results.wording import number, quantity

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Metrics of several runs from `start` to `end`. Each comes as a dict by the runs' `names`."""

    runs: tuple[RunData, ...]
    """The first is the base."""
    names: tuple[str, ...]
    start: float
    end: float
    flags: tuple[str, ...]
    """What the numbers do not show: trips, and runs that were cut short to match the others."""

    def iae(self, name: str) -> dict[str, float]:
        """See `Run.iae`."""
        return self._each(lambda run: run.iae, name)

    def ise(self, name: str) -> dict[str, float]:
        """See `Run.ise`."""
        return self._each(lambda run: run.ise, name)

    def emax(self, name: str) -> dict[str, float]:
        """See `Run.emax`."""
        return self._each(lambda run: run.emax, name)

    def eu(self, name: str) -> dict[str, float]:
        """See `Run.eu`."""
        return self._each(lambda run: run.eu, name)

    def total(self, name: str) -> dict[str, float]:
        """See `Run.total`."""
        return self._each(lambda run: run.total, name)

    def eip(self, name: str) -> dict[str, float]:
        """100·(1 − IAE / IAE of the base): the percentage by which each run is better than the base."""
        iae = self.iae(name)
        base = iae[self.names[0]]
        if base == 0:
            raise InputError(
                f'the EIP of {name} is undefined: its IAE in "{self.names[0]}" is 0; compare IAEs'
            )
        return {run: eip(value, base) for run, value in iae.items()}

    def to_pandas(self) -> pd.DataFrame:
        """A row for each metric and signal, and a column for each run. `attrs["flags"]` has the flags."""
        import pandas as pd

        rows = {
            (metric, tag): row for metric, by_tag in all_metrics(self).items() for tag, row in by_tag.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["metric", "signal"])
        table.attrs["flags"] = self.flags
        return table

    def plot(self, signals: str | Sequence[str] | None = None) -> Figure:
        """The whole runs, overlaid. See `plot_runs`."""
        return plots.plot_runs(self.runs, signals)

    def __repr__(self) -> str:
        window = f"{self.start:g} to {self.end:g} {self.runs[0].time_unit}"
        return " ".join([f"<Comparison of {', '.join(self.names)} from {window}.", *self.flags]) + ">"

    def _repr_html_(self) -> str:
        lines = [
            f"{name} {summary.outcome_text(run)}" for name, run in zip(self.names, self.runs, strict=True)
        ]
        return summary.as_html([*lines, *self.flags], comparison_tables(self))

    def _each(self, metric: Callable[[RunData], Callable[..., float]], name: str) -> dict[str, float]:
        pairs = zip(self.names, self.runs, strict=True)
        return {label: metric(run)(name, start=self.start, end=self.end) for label, run in pairs}


def comparison_tables(comparison: Comparison, signals: Sequence[str] | None = None) -> list[Table]:
    runs, names, base = comparison.runs, comparison.names, comparison.runs[0]
    outputs, others = summary.outputs_and_others(runs, signals)
    window = f"from {number(comparison.start)} to {quantity(comparison.end, base.time_unit)}"

    def across(metric: Callable[[str], dict[str, float]], name: str) -> list[float | None]:
        return [(if_defined(metric, name) or {}).get(run) for run in names]

    def errors(column: str) -> list[object]:
        gains = [None if gain is None else round(gain, 1) for gain in across(comparison.eip, column)[1:]]
        return [*signal_cells(base, column), *across(comparison.iae, column), *gains]

    def nearest(run: RunData, like: Bound) -> float | None:
        return next((bound.nearest for bound in run.bounds if place_of(bound) == place_of(like)), None)

    limits = [[*limit_cells(base, x), *(nearest(run, x) for run in runs)] for x in nearest_bounds(runs)]
    efforts = [[*signal_cells(base, x), *across(comparison.eu, x)] for x in others]
    totals = [[x.replace("_", " "), base.totals[x][0], *across(comparison.total, x)] for x in base.totals]
    gains = ["EIP %"] if len(runs) == 2 else [f"EIP % {name}" for name in names[1:]]
    return [
        summary.event_table(runs, names),
        Table("Nearest approach to shutdown limits", ["signal", "unit", "limit", *names], limits),
        Table(f"IAE {window}", ["signal", "unit", *names, *gains], [errors(x) for x in outputs]),
        Table(f"Eu {window}", ["signal", "unit", *names], efforts),
        Table(f"Totals {window}", ["", "unit", *names], totals),
    ]


def all_metrics(comparison: Comparison) -> dict[str, dict[str, dict[str, float]]]:
    """By metric, signal and run, all that is defined."""
    base = comparison.runs[0]
    subjects = dict.fromkeys(("iae", "ise", "emax", "eip"), base.tags("output"))
    subjects |= {"eu": base.tags("input"), "total": list(base.totals)}
    found: dict[str, dict[str, dict[str, float]]] = {metric: {} for metric in subjects}
    for metric, names in subjects.items():
        for name in names:
            with suppress(InputError):
                found[metric][name] = getattr(comparison, metric)(name)
    return found


def compare(base: RunData, *others: RunData, start: Moment = None, end: Moment = None) -> Comparison:
    """Compare runs of one plant with a base run.

    The window ends where the shortest run does, unless `end` is given. A trip or unequal lengths are
    listed in the result's `flags` and, if `end` is not given, also raise a warning.
    """
    return compare_runs((base, *others), start, end, warn=True)


def compare_runs(runs: Sequence[RunData], start: Moment, end: Moment, *, warn: bool) -> Comparison:
    names = summary.names_side_by_side(runs)
    if len(runs) < 2:
        raise InputError("a comparison needs two runs or more; give the base first, then the others")
    shortest = min(runs, key=lambda run: run.end_time)
    window = window_of(shortest, start or 0.0, end)
    unit = shortest.time_unit
    flags = [
        f"{name} tripped at {quantity(run.end_time, unit)}."
        for name, run in zip(names, runs, strict=True)
        if run.trip
    ]
    if end is None and any(run.end_time > window.end * (1 + ROUNDING) for run in runs):
        flags.append(
            f"The runs differ in length, so the metrics stop at {quantity(window.end, unit)} for all."
        )
    if flags and warn and end is None:
        warnings.warn(" ".join(flags) + " Give end= to choose the window yourself.", stacklevel=3)
    return Comparison(tuple(runs), names, window.start, window.end, tuple(flags))
