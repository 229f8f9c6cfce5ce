"""A run's trajectories and events, and the metrics that they give."""

import numbers
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.model.aspects import COMMAND, HEALTHY, POSITION, SETPOINT, TARGET, TRUE, signal_of, split_aspect
from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.plant import fold_name, spellings_of
from bumpless.model.units import parse_time
from bumpless.results.detection import detection_scores
from bumpless.results.records import Bound, Event, Outcome, SignalInfo, Trip
from bumpless.results.tally import TOLERANCE, Metric, Tally, Values, differ, needs_every_record, no_tally
from bumpless.results.windows import ROUNDING, Moment, Window

_ASPECTS = {
    "output": (TRUE, HEALTHY, SETPOINT, TARGET),
    "input": (COMMAND, POSITION, SETPOINT, TARGET),
    "internal": (SETPOINT, TARGET),
}
_PLAIN_UNLESS_RECORDED = (HEALTHY, POSITION)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RunData:
    """All of a `Run` that its plots, summary and file need."""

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
        plant = self.scenario.get("plant", "")
        return str(plant.get("name", "") if isinstance(plant, Mapping) else plant).strip().casefold()

    @property
    def detection(self) -> dict[str, float]:
        """How the diagnosers did: delays, NaN where there is none, and counts of their mistakes."""
        return detection_scores(self.events)

    def tag(self, name: str) -> str:
        """The one spelling of a name: "xmeas7.true" for "Reactor pressure.true"."""
        if not isinstance(name, str):
            raise InputError(f"expected the name of a signal, but got {name!r:.60}")
        signal, suffix = split_aspect(name)
        tag = signal if signal in self.signals else self._spellings.get(fold_name(signal))
        if tag is None:
            raise unknown("signal", signal, [*self.signals, *(info.name for info in self.signals.values())])
        return column_of(tag, self.signals[tag].kind, suffix)

    def tags(self, kind: str) -> list[str]:
        """The recorded signals of one kind: "output", "input", "disturbance" or "internal"."""
        return [tag for tag, info in self.signals.items() if info.kind == kind and tag in self.columns]

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        if name == "time":
            return self.time
        column = self.tag(name)
        if column in self.columns:
            return self.columns[column]
        tag = signal_of(column)
        if column.endswith(_PLAIN_UNLESS_RECORDED):
            return self[tag]
        if column.endswith(TARGET) or self.signals[tag].kind == "disturbance":
            return _read_only(np.full(len(self.time), self.signals[tag].nominal))
        if column.endswith(SETPOINT) and tag in self.columns:
            raise InputError(f'no loop controls {tag}, so it has no set point; see "{TARGET.of(tag)}"')
        raise InputError(f"{column} was not recorded in this run")

    def __iter__(self) -> Iterator[str]:
        """The measurements, the inputs, their commands, and whatever else is recorded."""
        inputs = self.tags("input")
        first = [*self.tags("output"), *inputs, *(COMMAND.of(tag) for tag in inputs)]
        return (name for name in dict.fromkeys([*first, *self.columns]) if name in self.columns)

    def __contains__(self, name: str) -> bool:
        try:
            self[name]
        except InputError:
            return False
        return True

    def iae(self, name: str, *, start: Moment = None, end: Moment = None) -> float:
        """∫|r − y| dt. r is the output's target, or its nominal value; y is a healthy sensor's reading."""
        window, subject = window_of(self, start, end), self.tag(name).removesuffix(HEALTHY)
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
        info = self.signals[signal_of(self.tag(name))]
        if info.kind != "input":
            raise InputError(f"Eu measures an input's effort, and {name} is not an input; try iae or ise")
        window, squares = window_of(self, start, end), (self[name] - info.nominal) ** 2
        return self._metric("eu", self._column(name), window, Window.error_integral, squares)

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

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return spellings_of(self.signals, self.aliases)

    def _column(self, name: str) -> str:
        """The column that holds a name's values, if one does."""
        column = name if name == "time" else self.tag(name)
        is_plain = column.endswith(_PLAIN_UNLESS_RECORDED) and column not in self.columns
        return signal_of(column) if is_plain else column

    def _healthy(self, name: str) -> str:
        column = self._column(name)
        return HEALTHY.of(column) if HEALTHY.of(column) in self.columns else column

    def _integral(self, column: str, window: Window) -> float:
        return self._metric("integral", column, window, Window.integral, self[column])

    def _of_error(self, metric: str, name: str, window: Window, compute: Metric) -> float:
        errors, subject = self._error_size(name), self.tag(name).removesuffix(HEALTHY)
        tag, missed = signal_of(subject), False
        if self.tally.sparse and subject in self.tally.iae:  # the exact IAE shows what the records miss here
            rounding = ROUNDING * abs(self.signals[tag].nominal) * self.end_time / TOLERANCE
            missed = differ(window.error_integral(errors), self.tally.iae_in(window, subject)[0], rounding)
        values = errors**2 if metric == "ise" else errors
        return self._metric(metric, subject, window, compute, values, missed)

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
        tag = signal_of(column)
        whole, nominal = self.tally.whole, self.signals[tag].nominal if tag in self.signals else 0.0
        squares = whole.get(f"eu_{tag}", whole.get(f"ise_{tag}", np.inf))
        rounding = ROUNDING * abs(nominal)
        return bool(squares <= rounding**2 * self.end_time and np.ptp(self[column]) <= rounding)

    def _error_size(self, name: str) -> NDArray[np.float64]:
        tag = signal_of(self.tag(name))
        if self.signals[tag].kind != "output" and TARGET.of(tag) not in self.columns:
            raise InputError(f"{tag} is not an output and has no target, so it has no error; try eu or mean")
        return np.abs(self[TARGET.of(tag)] - self[self._healthy(name)])


def eip(iae: float, base_iae: float) -> float:
    """The error improvement percentage: 100 for no error, 0 for that of the base, and negative for more."""
    return 100 * (1 - iae / base_iae)


def window_of(run: RunData, start: Moment = None, end: Moment = None) -> Window:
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


def column_of(tag: str, kind: str, suffix: str) -> str:
    """The one spelling of a tag with a suffix, which is empty or an aspect of this kind of signal."""
    columns = [each.of(tag) for each in _ASPECTS.get(kind, ())]
    column = f"{tag}.{suffix[1:].strip().casefold()}" if suffix else tag
    if column not in (tag, *columns):
        raise unknown("signal", tag + suffix, [tag, *columns])
    return column


def column_unit(run: RunData, column: str) -> str:
    return run.signals[signal_of(column)].unit


def _read_only(values: ArrayLike) -> NDArray[np.float64]:
    view = np.asarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view
