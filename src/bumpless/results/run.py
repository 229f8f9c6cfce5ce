"""The record of one run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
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
from bumpless.results.windows import Moment, window_of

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

    Metrics use the trapezoid rule over the records. They cover the whole run, or the window from `start`
    to `end`: texts such as "10 h", or numbers in `time_unit`.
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
        return window_of(self, start, end).integral(self._error_size(name))

    def ise(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫(r − y)² dt, with r and y as in `iae`."""
        return window_of(self, start, end).integral(self._error_size(name) ** 2)

    def emax(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """max|r − y|, with r and y as in `iae`."""
        return window_of(self, start, end).peak(self._error_size(name))

    def eu(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫(u − u₀)² dt. u is what reaches the valve, and u₀ its value at the operating point."""
        info = self.signals[self.tag(name).partition(".")[0]]
        if info.kind != "input":
            raise InputError(f"Eu measures an input's effort, and {name} is not an input; try iae or ise")
        return window_of(self, start, end).integral((self[name] - info.nominal) ** 2)

    def eip(self, name: str, base: Run, *, start: Moment = None, end: Moment = None) -> float:
        """100·(1 − IAE / IAE of `base`): the percentage by which this run is better. See `compare`."""
        comparison = compare_runs((base, self), start, end, warn=True)
        return comparison.eip(name)[comparison.names[1]]

    def mean(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """The time average of `run[name]`."""
        return window_of(self, start, end).mean(self[name])

    def total(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """One of the plant's `totals`, or any signal's integral (of an output's healthy reading)."""
        window = window_of(self, start, end)
        named = {fold_name(total): definition for total, definition in self.totals.items()}
        if fold_name(str(name)) not in named and name not in self:
            raise unknown("total or signal", name, [*self.totals, *self.columns])
        _, integrated, per = named.get(fold_name(name), ("", name, None))
        divisor = 1.0 if per is None else window.integral(self._healthy(per))
        if divisor == 0:
            raise InputError(f"{name} is undefined, since it divides by the integral of {per}, which is zero")
        return window.integral(self._healthy(integrated)) / divisor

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

    def _healthy(self, name: str) -> NDArray[np.float64]:
        column = self.tag(name)
        return self.columns.get(f"{column}.healthy", self[column])

    def _error_size(self, name: str) -> NDArray[np.float64]:
        tag = self.tag(name).partition(".")[0]
        if self.signals[tag].kind != "output" and f"{tag}.target" not in self.columns:
            raise InputError(f"{tag} is not an output and has no target, so it has no error; try eu or mean")
        return np.abs(self[f"{tag}.target"] - self._healthy(name))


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
