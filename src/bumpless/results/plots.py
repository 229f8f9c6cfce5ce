"""Pictures of runs: their verdicts, a time line of events, and a panel for each signal."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError
from bumpless.results import summary
from bumpless.results.detection import ALARMS
from bumpless.results.figures import COLOURS, DANGER, FAINT_INK, INK, styled_figure
from bumpless.results.records import Event
from bumpless.results.windows import Moment, Window, window_of
from bumpless.results.wording import number, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bumpless.results.run import Run

MAX_PANELS = 90
_MOST_EVENT_ROWS, _MOST_POINTS = 8, 3000
_MARKERS = {"trip": "X", "fault": "v", "switch": "D", "repair": "^", "disturbance": "o", "setpoint": "s"}
_MARKERS |= dict.fromkeys(ALARMS, "*")
# In inches. They are set by hand, because Matplotlib's layout engines would double the drawing time.
_WIDTH, _LEFT, _RIGHT, _BOTTOM, _GUTTER = 11.0, 0.65, 0.25, 0.55, 0.62
_VERDICT_ROW, _EVENT_ROW, _MAIN_PANEL, _PANEL, _TITLE_GAP = 0.29, 0.21, 2.1, 1.15, 0.66
_TARGET: dict[str, Any] = {"linestyle": (0, (5, 3)), "linewidth": 0.9}
_COMMAND: dict[str, Any] = {"linestyle": (0, (1, 1.6)), "linewidth": 1.2}
_READING: dict[str, Any] = {"linewidth": 1.0, "alpha": 0.3}
_LINE_KEY = {"reading": _READING | {"linewidth": 4}, "set point": _TARGET, "command": _COMMAND}


@dataclass(frozen=True)
class _Trace:
    run: Run
    name: str
    colour: str
    window: Window


@dataclass(frozen=True)
class _Mark:
    event: Event
    text: str
    colour: str


def plot_runs(
    runs: Iterable[Run],
    signals: str | Sequence[str] | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
) -> Figure:
    """Overlay runs of one plant, with their faults, switches, disturbances, trips and limits marked.

    An output's true value is a solid line, its reading a pale one and its set point is dashed. A valve's
    command is dotted where it differs from what reaches the valve. Overlays show only faulty sensors'
    readings. The figure's `axes` are the panels, in the order of `signals`, and then the time line.

    Parameters
    ----------
    signals
        By default: what tripped, the plant's key signals, faulty parts and re-assigned valves.
    start, end
        The stretch of time to show.
    """
    runs = list(runs)
    if not runs:
        raise InputError("there is no run to plot; give at least one")
    names = summary.names_side_by_side(runs)
    columns = summary.shown_signals(runs, signals)
    if not 0 < len(columns) <= MAX_PANELS:
        raise InputError(
            f"a picture holds 1 to {MAX_PANELS} signals, not {len(columns)}; name the ones to show"
        )
    shown = window_of(max(runs, key=lambda run: run.end_time), start, end)
    survivors_first = sorted(range(len(runs)), key=lambda position: runs[position].trip is not None)
    colours = dict(zip(survivors_first, itertools.cycle(COLOURS)))
    traces = [
        _Trace(run, names[n], colours[n], Window(run.time, shown.start, min(shown.end, run.end_time)))
        for n, run in enumerate(runs)
    ]
    marks = _marks(traces, shown)
    time_line_top = 0.3 + _VERDICT_ROW * len(runs)
    time_line_height = _EVENT_ROW * min(len(marks), _MOST_EVENT_ROWS)
    boxes = _panel_boxes(len(columns), time_line_top + time_line_height + 0.36)
    height = boxes[-1][1] + boxes[-1][3] + _BOTTOM

    with styled_figure(_WIDTH, height) as figure:
        lines_used: set[str] = set()
        for column, box in zip(columns, boxes, strict=True):
            axes = _add_axes(figure, *box)
            lines_used |= _draw_panel(axes, column, [traces[n] for n in survivors_first], marks)
            if not any(other[0] == box[0] and other[1] > box[1] for other in boxes):
                axes.set_xlabel(f"time, {runs[0].time_unit}", labelpad=2)
        if marks:
            time_line = _add_axes(figure, _LEFT, time_line_top, boxes[0][2], time_line_height)
            _draw_time_line(time_line, marks, shown, runs[0].time_unit)
        for axes in figure.axes:
            axes.set_xlim(shown.start, shown.end if shown.end > shown.start else 1.0)
        _write_verdicts(figure, traces)
        _explain_lines(figure.axes[0], lines_used)
    return figure


def _panel_boxes(count: int, top: float) -> list[tuple[float, float, float, float]]:
    """Left, top, width and height of each panel. The first has the full width, and so do up to three."""
    full = _WIDTH - _LEFT - _RIGHT
    across = 1 if count <= 3 else {5: 2, 8: 4, 9: 4}.get(count, 3)
    width = (full - _GUTTER * (across - 1)) / across
    height = _PANEL if across > 1 else 1.5
    boxes = [(_LEFT, top, full, _MAIN_PANEL)]
    for row, column in (divmod(position, across) for position in range(count - 1)):
        down = _MAIN_PANEL + _TITLE_GAP + row * (height + _TITLE_GAP)
        boxes.append((_LEFT + column * (width + _GUTTER), top + down, width, height))
    return boxes


def _add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, down = figure.get_size_inches()
    axes = figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
    axes.tick_params(labelsize=8.5, length=0, pad=4)
    return axes


def _write_verdicts(figure: Figure, traces: Sequence[_Trace]) -> None:
    for row, trace in enumerate(traces):
        place = (_LEFT / _WIDTH, 1 - (0.36 + _VERDICT_ROW * row) / figure.get_figheight())
        text = f"{trace.name} {summary.verdict(trace.run)}"
        size = min(13.0, 1150 / len(text))
        figure.text(*place, text, color=trace.colour, size=size, weight="bold")


def _marks(traces: Sequence[_Trace], shown: Window) -> list[_Mark]:
    marks = []
    for event, owners in summary.merged_events([trace.run for trace in traces]):
        if event.kind in _MARKERS and shown.start <= event.time <= shown.end:
            owner = traces[owners[0]]
            if event.kind == "diagnosis" and not owner.run.scenario.get("diagnosers"):
                continue  # it follows each fault after a fixed delay, which tells nothing
            colour = owner.colour if len(owners) == 1 and len(traces) > 1 else INK
            text = f"{owner.name} trips" if event.kind == "trip" else summary.event_text(owner.run, event)
            marks.append(_Mark(event, text, colour))
    return marks


def _draw_time_line(axes: Axes, marks: Sequence[_Mark], shown: Window, unit: str) -> None:
    """A row for each event. If there are too many, the gravest get one."""
    gravest = sorted(marks, key=lambda mark: list(_MARKERS).index(mark.event.kind))[:_MOST_EVENT_ROWS]
    axes.set_axis_off()
    axes.set_ylim(len(gravest) - 0.5, -0.5)
    for row, mark in enumerate(sorted(gravest, key=lambda mark: mark.event.time)):
        time = mark.event.time
        side = 1 if time <= (shown.start + shown.end) / 2 else -1
        axes.plot(time, row, _MARKERS[mark.event.kind], color=mark.colour, markersize=6, clip_on=False)
        axes.annotate(
            f"{quantity(time, unit)}: {mark.text}",
            (time, row),
            xytext=(7 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center_baseline",
            color=mark.colour,
            annotation_clip=False,
        )


def _draw_panel(axes: Axes, column: str, traces: Sequence[_Trace], marks: Sequence[_Mark]) -> set[str]:
    """Returns the kinds of secondary line that it drew."""
    first = traces[0].run
    tag = column.partition(".")[0]
    unit = first.signals[tag].unit
    title = summary.labelled(first, column) + ("" if unit in ("", "1") else f", {unit}")
    axes.set_title(title, y=1.0, pad=6, size=min(10.0, 140 * axes.get_position().width * _WIDTH / len(title)))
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


def _draw_trace(axes: Axes, column: str, trace: _Trace, *, alone: bool) -> set[str]:
    run = trace.run
    main = run.columns.get(f"{column}.true", run[column])
    faulty = f"{column}.healthy" in run.columns
    secondary = {
        "reading": (run[column] if alone or faulty else None, _READING),  # overlaid noise hides the curves
        "set point": (run.columns.get(f"{column}.sp"), _TARGET),
        "command": (run.columns.get(f"{column}.command"), _COMMAND),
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


def _draw_limits(axes: Axes, tag: str, traces: Sequence[_Trace]) -> None:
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


def _explain_lines(axes: Axes, used: set[str]) -> None:
    from matplotlib.lines import Line2D

    key = [
        Line2D([], [], color=FAINT_INK, label=kind, **style)
        for kind, style in _LINE_KEY.items()
        if kind in used
    ]
    if key:
        key.insert(0, Line2D([], [], color=FAINT_INK, label="true value"))
        placement: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(handles=key, ncols=len(key), fontsize=8.5, labelcolor=FAINT_INK, **placement)


def _thinned(
    times: NDArray[np.float64], values: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """No more points than a picture can show. The extremes of each stretch stay, so no spike is lost."""
    if len(times) <= _MOST_POINTS:
        return times, values
    length = math.ceil(2 * len(times) / _MOST_POINTS)
    stretches = np.pad(values, (0, -len(values) % length), mode="edge").reshape(-1, length)
    starts = np.arange(0, len(values), length)
    kept = np.unique(
        np.hstack([0, starts + stretches.argmin(1), starts + stretches.argmax(1), len(times) - 1])
    )
    return times[kept], values[kept]
