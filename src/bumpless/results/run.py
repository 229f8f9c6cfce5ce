"""The record of one run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.model.errors import InputError, unknown
from bumpless.model.files import PathLike
from bumpless.model.plant import fold_name
from bumpless.results import export, plots, run_file, summary
from bumpless.results.comparison import compare_runs
from bumpless.results.detection import detection_scores
from bumpless.results.records import Bound, Event, Outcome, SignalInfo, Trip
from bumpless.results.tally import TOLERANCE, Metric, Tally, Values, differ, needs_every_record, no_tally
from bumpless.results.windows import ROUNDING, Moment, Window, window_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ASPECTS = {
    "output": ("true", "healthy", "sp", "target"),
    "input": ("command", "position", "sp", "target"),
    "internal": ("sp", "target"),
}
_PLAIN_UNLESS_RECORDED = ("healthy", "position")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Run:
    """Trajectories, events and outcome of one scenario.

    `run["xmeas7"]` is a signal's values at `run.time`, under any of its names. An output is what the
    controllers read, and has the aspects `"xmeas7.true"`, `.healthy` (read by a sensor without faults),
    `.sp` and `.target`. An input is what reaches the valve, and has `.command` and `.position`.

    Metrics cover the whole run, or the window from `start` to `end`: texts such as "10 h", or numbers in
    `time_unit`. Those of the whole run do not depend on `record_every`. One of a window warns if the records
    are too coarse for it.
    """

    name: str
    time: NDArray[np.float64]
    time_unit: str
    columns: Mapping[str, NDArray[np.float64]]
    """The recorded trajectories, by `tag` or `tag.aspect`."""
    signals: Mapping[str, SignalInfo]
    """By tag."""
    aliases: Mapping[str, str]
    """Further spellings of tags."""
    key_signals: tuple[str, ...]
    totals: Mapping[str, tuple[str, str, str | None]]
    """By name: the unit, the output that is integrated, and the one whose integral divides it, if any."""
    events: tuple[Event, ...]
    bounds: tuple[Bound, ...]
    trip: Trip | None
    scenario: Mapping[str, Any]
    """The whole scenario as plain data; `simulate` repeats the run from it."""
    tally: Tally = field(default_factory=no_tally)
    """What the metrics need beyond the records."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", _read_only(self.time))
        object.__setattr__(self, "columns", {name: _read_only(x) for name, x in self.columns.items()})

    @property
    def outcome(self) -> Outcome:
        """Either "completed" or "tripped"."""
        return Outcome.TRIPPED if self.trip else Outcome.COMPLETED

    @property
    def end_time(self) -> float:
        """The duration, or the time of the trip."""
        return float(self.time[-1])

    @property
    def plant(self) -> str:
        """The plant's name."""
        return str(self.scenario.get("plant", "")).strip().casefold()

    @property
    def detection(self) -> dict[str, float]:
        """How the diagnosers did: delays, NaN where there is none, and counts of their mistakes."""
        return detection_scores(self.events)

    def tag(self, name: str) -> str:
        """The one spelling of a name: "xmeas7.true" for "Reactor pressure.true"."""
        if not isinstance(name, str):
            raise InputError(f"expected the name of a signal, but got {name!r:.60}")
        signal, dot, aspect = name.partition(".")
        tag = signal if signal in self.signals else self._spellings.get(fold_name(signal))
        if tag is None:
            raise unknown("signal", signal, [*self.signals, *(info.name for info in self.signals.values())])
        return column_of(tag, self.signals[tag].kind, aspect) if dot else tag

    def tags(self, kind: str) -> list[str]:
        """The recorded signals of one kind: "output", "input", "disturbance" or "internal"."""
        return [tag for tag, info in self.signals.items() if info.kind == kind and tag in self.columns]

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        if name == "time":
            return self.time
        column = self.tag(name)
        if column in self.columns:
            return self.columns[column]
        tag, _, aspect = column.partition(".")
        if aspect in _PLAIN_UNLESS_RECORDED:
            return self[tag]
        if aspect == "target" or self.signals[tag].kind == "disturbance":
            return _read_only(np.full(len(self.time), self.signals[tag].nominal))
        if aspect == "sp" and tag in self.columns:
            raise InputError(f'no loop controls {tag}, so it has no set point; see "{tag}.target"')
        raise InputError(f"{column} was not recorded in this run")

    def __iter__(self) -> Iterator[str]:
        return iter(export.column_order(self))

    def __contains__(self, name: str) -> bool:
        try:
            self[name]
        except InputError:
            return False
        return True

    def iae(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫|r − y| dt. r is the output's target, or its nominal value; y is a healthy sensor's reading."""
        window, subject = window_of(self, start, end), self.tag(name).removesuffix(".healthy")
        if subject not in self.tally.iae:
            return self._of_error("iae", name, window, Window.error_integral)
        iae, is_certain = self.tally.iae_in(window, subject)
        if not is_certain:
            warnings.warn(
                f'the IAE of {subject} in "{self.name}" is an estimate, since an edge of its window lies '
                "between two records; move the edge to a record, or shorten record_every",
                stacklevel=2,
            )
        return iae

    def ise(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫(r − y)² dt, with r and y as in `iae`."""
        return self._of_error("ise", name, window_of(self, start, end), Window.error_integral)

    def emax(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """max|r − y|, with r and y as in `iae`."""
        return self._of_error("emax", name, window_of(self, start, end), Window.peak)

    def eu(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫(u − u₀)² dt. u is what reaches the valve, and u₀ its value at the operating point."""
        info = self.signals[self.tag(name).partition(".")[0]]
        if info.kind != "input":
            raise InputError(f"Eu measures an input's effort, and {name} is not an input; try iae or ise")
        window, squares = window_of(self, start, end), (self[name] - info.nominal) ** 2
        return self._metric("eu", self._column(name), window, Window.error_integral, squares)

    def eip(self, name: str, base: Run, *, start: Moment = None, end: Moment = None) -> float:
        """100·(1 − IAE / IAE of `base`): the percentage by which this run is better. See `compare`."""
        comparison = compare_runs((base, self), start, end, warn=True)
        return comparison.eip(name)[comparison.names[1]]

    def mean(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """The time average of `run[name]`."""
        window = window_of(self, start, end)
        length = window.end - window.start
        return self._integral(self._column(name), window) / length if length else float(self[name][0])

    def total(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """One of the plant's `totals`, or any signal's integral (of an output's healthy reading)."""
        window = window_of(self, start, end)
        named = {fold_name(total): definition for total, definition in self.totals.items()}
        if fold_name(str(name)) not in named and name not in self:
            raise unknown("total or signal", name, [*self.totals, *self.columns])
        _, integrated, per = named.get(fold_name(name), ("", name, None))
        divisor = 1.0 if per is None else self._integral(self._healthy(per), window)
        if divisor == 0:
            raise InputError(f"{name} is undefined, since it divides by the integral of {per}, which is zero")
        return self._integral(self._healthy(integrated), window) / divisor

    def cost(self, *, start: Moment = None, end: Moment = None) -> float:
        """The integral of the plant's operating cost. `mean("cost")` is its rate."""
        return self.total("cost", start=start, end=end)

    def to_pandas(self) -> pd.DataFrame:
        """A table with the index `time`, the columns of `to_csv`, and their units in `attrs["units"]`."""
        return export.to_pandas(self)

    def to_csv(self, path: PathLike) -> None:
        """Write time, the measurements, the inputs and then all other records, at full precision."""
        export.to_csv(self, path)

    def save(self, path: PathLike) -> None:
        """Write the whole run, with its scenario, as an HDF5 file for `load_run`."""
        run_file.write(self, path)

    def plot(
        self, signals: str | Sequence[str] | None = None, *, start: Moment = None, end: Moment = None
    ) -> Figure:
        """A panel for each signal, with events and limits marked. See `plot_runs`."""
        return plots.plot_runs([self], signals, start=start, end=end)

    def __repr__(self) -> str:
        return f"<Run {self.name} {summary.verdict(self)}; {len(self.time):,} records>"

    def _repr_html_(self) -> str:
        return summary.as_html([f"{self.name} {summary.verdict(self)}"], summary.run_tables(self))

    @cached_property
    def _spellings(self) -> dict[str, str]:
        names = {info.name: tag for tag, info in self.signals.items()}
        names |= {alias: tag for alias, tag in self.aliases.items() if tag in self.signals}
        return {fold_name(name): tag for name, tag in (names | {tag: tag for tag in self.signals}).items()}

    def _column(self, name: str) -> str:
        """The column that holds a name's values, if one does."""
        column = name if name == "time" else self.tag(name)
        tag, _, aspect = column.partition(".")
        return tag if aspect in _PLAIN_UNLESS_RECORDED and column not in self.columns else column

    def _healthy(self, name: str) -> str:
        column = self._column(name)
        return f"{column}.healthy" if f"{column}.healthy" in self.columns else column

    def _integral(self, column: str, window: Window) -> float:
        return self._metric("integral", column, window, Window.integral, self[column])

    def _of_error(self, metric: str, name: str, window: Window, compute: Metric) -> float:
        errors, subject = self._error_size(name), self.tag(name).removesuffix(".healthy")
        tag, missed = subject.partition(".")[0], False
        if self.tally.sparse and subject in self.tally.iae:  # the exact IAE shows what the records miss here
            rounding = ROUNDING * abs(self.signals[tag].nominal) * self.end_time / TOLERANCE
            missed = differ(window.error_integral(errors), self.tally.iae_in(window, subject)[0], rounding)
        return self._metric(
            metric, subject, window, compute, errors**2 if metric == "ise" else errors, missed
        )

    def _metric(
        self, metric: str, subject: str, window: Window, compute: Metric, values: Values, missed: bool = False
    ) -> float:
        """From the tally if it has it. Otherwise from the records, with a warning if they are too coarse."""
        whole = self.tally.whole.get(f"{metric}_{subject}")
        if whole is not None and window.is_whole:
            return whole
        if self.tally.sparse and not self._rests(subject):
            all_of_it = window_of(self)
            size = compute(all_of_it, np.abs(values))
            missed |= whole is not None and differ(compute(all_of_it, values), whole, size)
            if missed or needs_every_record(compute, window, values):
                warnings.warn(
                    f'the records of "{self.name}" are too coarse for the {metric} of {subject} '
                    f"from {window.start:g} to {window.end:g} {self.time_unit}; shorten record_every",
                    stacklevel=4,
                )
        return compute(window, values)

    def _rests(self, column: str) -> bool:
        """Whether a signal is known to have stayed at its nominal value, but for rounding."""
        tag = column.partition(".")[0]
        whole, nominal = self.tally.whole, self.signals[tag].nominal if tag in self.signals else 0.0
        squares = whole.get(f"eu_{tag}", whole.get(f"ise_{tag}", np.inf))
        rounding = ROUNDING * abs(nominal)
        return bool(squares <= rounding**2 * self.end_time and np.ptp(self[column]) <= rounding)

    def _error_size(self, name: str) -> NDArray[np.float64]:
        tag = self.tag(name).partition(".")[0]
        if self.signals[tag].kind != "output" and f"{tag}.target" not in self.columns:
            raise InputError(f"{tag} is not an output and has no target, so it has no error; try eu or mean")
        return np.abs(self[f"{tag}.target"] - self[self._healthy(name)])


def load_run(path: PathLike) -> Run:
    """The run that `Run.save`, or `bumpless run -o`, stored."""
    return Run(**run_file.read(path))


def column_of(tag: str, kind: str, aspect: str) -> str:
    """The one spelling of `tag.aspect`, which a signal of this kind must have."""
    columns = [f"{tag}.{each}" for each in _ASPECTS.get(kind, ())]
    column = f"{tag}.{aspect.strip().casefold()}"
    if column not in columns:
        raise unknown("signal", f"{tag}.{aspect}", [tag, *columns])
    return column


def _read_only(values: ArrayLike) -> NDArray[np.float64]:
    view = np.asarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view
