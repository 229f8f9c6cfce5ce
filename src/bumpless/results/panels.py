"""One signal of some runs on a pair of axes, with its limits and events: for pictures and reports alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.aspects import COMMAND, HEALTHY, SETPOINT, TRUE, signal_of
from bumpless.results import summary
from bumpless.results.detection import ALARMS
from bumpless.results.figures import DANGER, FAINT_INK, INK
from bumpless.results.records import Event
from bumpless.results.run_data import RunData
from bumpless.results.windows import Window
from bumpless.results.wording import number, shown_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 3000
MARKERS = {"trip": "X", "interlock": "P", "fault": "v", "switch": "D", "repair": "^", "reset": ">"}
MARKERS |= {"disturbance": "o", "setpoint": "s"}
MARKERS |= dict.fromkeys(ALARMS, "*")
_TARGET: dict[str, Any] = {"linestyle": (0, (5, 3)), "linewidth": 0.9}
_COMMAND: dict[str, Any] = {"linestyle": (0, (1, 1.6)), "linewidth": 1.2}
_READING: dict[str, Any] = {"linewidth": 1.0, "alpha": 0.3}
LINE_KEY = {"reading": _READING | {"linewidth": 4}, "set point": _TARGET, "command": _COMMAND}


@dataclass(frozen=True)
class Trace:
    """The stretch of a run that is drawn."""

    run: RunData
    name: str
    colour: str
    window: Window


@dataclass(frozen=True)
class Mark:
    """An event that is drawn."""

    event: Event
    text: str
    colour: str


def marks_of(traces: Sequence[Trace], shown: Window) -> list[Mark]:
    marks = []
    for event, owners in summary.merged_events([trace.run for trace in traces]):
        if event.kind in MARKERS and shown.start <= event.time <= shown.end:
            owner = traces[owners[0]]
            if event.kind == "diagnosis" and not owner.run.scenario.get("diagnosers"):
                continue  # it follows each fault after a fixed delay, which tells nothing
            colour = owner.colour if len(owners) == 1 and len(traces) > 1 else INK
            text = f"{owner.name} trips" if event.kind == "trip" else summary.event_text(owner.run, event)
            marks.append(Mark(event, text, colour))
    return marks


def draw_panel(axes: Axes, column: str, traces: Sequence[Trace], marks: Sequence[Mark]) -> set[str]:
    """Returns the kinds of secondary line that it drew."""
    first = traces[0].run
    tag = signal_of(column)
    unit = shown_unit(first.signals[tag].unit)
    title = summary.labelled(first, column) + (f", {unit}" if unit else "")
    inches = axes.bbox.width / axes.figure.dpi
    axes.set_title(title, y=1.0, pad=6, size=min(10.0, 140 * inches / len(title)))
    axes.locator_params(axis="y", nbins=4)
    used = set()
    for trace in traces:
        if column in trace.run and trace.window.start <= trace.window.end:
            used |= _draw_trace(axes, column, trace, alone=len(traces) == 1)
    _draw_limits(axes, tag, traces)
    for colour in dict.fromkeys(mark.colour for mark in marks):
        times = [mark.event.time for mark in marks if mark.colour == colour]
        axes.vlines(times, 0, 1, colour, transform=axes.get_xaxis_transform(), lw=0.7, alpha=0.4, zorder=1)
    return used


def _draw_trace(axes: Axes, column: str, trace: Trace, *, alone: bool) -> set[str]:
    run = trace.run
    main = run.columns.get(TRUE.of(column), run[column])
    faulty = HEALTHY.of(column) in run.columns
    secondary = {
        "reading": (run[column] if alone or faulty else None, _READING),  # overlaid noise hides the curves
        "set point": (run.columns.get(SETPOINT.of(column)), _TARGET),
        "command": (run.columns.get(COMMAND.of(column)), _COMMAND),
    }
    used = set()
    for kind, (values, style) in secondary.items():
        if values is not None and not np.array_equal(values, main):
            axes.plot(*_thinned(*trace.window.cut(values)), color=trace.colour, **style)
            used.add(kind)
    times, values = _thinned(*trace.window.cut(main))
    axes.plot(times, values, color=trace.colour, linewidth=1.1, label=trace.name, zorder=3)
    if run.trip and trace.window.end == run.end_time:
        size = 10 if run.trip.signal == column else 6
        axes.plot(
            times[-1], values[-1], "X", color=trace.colour, mec="white", ms=size, clip_on=False, zorder=4
        )
    return used


def _draw_limits(axes: Axes, tag: str, traces: Sequence[Trace]) -> None:
    """Only those near enough not to flatten the curves."""
    low, high = axes.get_ylim()
    reach = high - low
    limits = {(x.limit, x.side, x.trips) for trace in traces for x in trace.run.bounds if x.signal == tag}
    for limit, side, trips in sorted(limits):
        if low - reach <= limit <= high + reach:
            colour = DANGER if trips else FAINT_INK
            axes.axhline(limit, color=colour, linewidth=1.0 if trips else 0.6, zorder=2)
            axes.annotate(
                f"{'shutdown' if trips else 'alarm'} at {number(limit)}",
                (1, limit),
                xycoords=axes.get_yaxis_transform(),
                xytext=(-2, -3 if side == "high" else 3),
                textcoords="offset points",
                ha="right",
                va="top" if side == "high" else "bottom",
                size=8.5,
                color=colour,
            )
            bottom, top = axes.get_ylim()
            axes.set_ylim(min(bottom, limit - 0.06 * reach), max(top, limit + 0.06 * reach))


def _thinned(
    times: NDArray[np.float64], values: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """No more points than a picture can show. The extremes of each stretch stay, so no spike is lost."""
    if len(times) <= _MOST_POINTS:
        return times, values
    length = math.ceil(2 * len(times) / _MOST_POINTS)
    stretches = np.pad(values, (0, -len(values) % length), mode="edge").reshape(-1, length)
    starts = np.arange(0, len(values), length)
    lowest, highest = starts + stretches.argmin(1), starts + stretches.argmax(1)
    kept = np.unique(np.hstack([0, lowest, highest, len(times) - 1]))
    return times[kept], values[kept]
