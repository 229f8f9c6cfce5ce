"""Pictures of runs: their outcomes, a time line of events, and a panel for each signal."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from bumpless.model.errors import InputError
from bumpless.results import summary
from bumpless.results.figures import COLOURS, FAINT_INK, styled_figure
from bumpless.results.panels import LINE_KEY, MARKERS, Mark, Trace, draw_panel, marks_of
from bumpless.results.run_data import RunData, window_of
from bumpless.results.windows import Moment, Window
from bumpless.results.wording import quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 90
_MOST_EVENT_ROWS = 8
# In inches. They are set by hand, because Matplotlib's layout engines would double the drawing time.
_WIDTH, _LEFT, _RIGHT, _BOTTOM, _GUTTER = 11.0, 0.65, 0.25, 0.55, 0.62
_OUTCOME_ROW, _EVENT_ROW, _MAIN_PANEL, _PANEL, _TITLE_GAP = 0.29, 0.21, 2.1, 1.15, 0.66


def plot_runs(
    runs: Iterable[RunData],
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
        Trace(run, names[n], colours[n], Window(run.time, shown.start, min(shown.end, run.end_time)))
        for n, run in enumerate(runs)
    ]
    marks = marks_of(traces, shown)
    time_line_top = 0.3 + _OUTCOME_ROW * len(runs)
    time_line_height = _EVENT_ROW * min(len(marks), _MOST_EVENT_ROWS)
    boxes = _panel_boxes(len(columns), time_line_top + time_line_height + 0.36)
    height = boxes[-1][1] + boxes[-1][3] + _BOTTOM

    with styled_figure(_WIDTH, height) as figure:
        lines_used: set[str] = set()
        for column, box in zip(columns, boxes, strict=True):
            axes = _add_axes(figure, *box)
            lines_used |= draw_panel(axes, column, [traces[n] for n in survivors_first], marks)
            if not any(other[0] == box[0] and other[1] > box[1] for other in boxes):
                axes.set_xlabel(f"time, {runs[0].time_unit}", labelpad=2)
        if marks:
            time_line = _add_axes(figure, _LEFT, time_line_top, boxes[0][2], time_line_height)
            _draw_time_line(time_line, marks, shown, runs[0].time_unit)
        for axes in figure.axes:
            axes.set_xlim(shown.start, shown.end if shown.end > shown.start else 1.0)
        _write_outcomes(figure, traces)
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


def _write_outcomes(figure: Figure, traces: Sequence[Trace]) -> None:
    for row, trace in enumerate(traces):
        place = (_LEFT / _WIDTH, 1 - (0.36 + _OUTCOME_ROW * row) / figure.get_figheight())
        text = f"{trace.name} {summary.outcome_text(trace.run)}"
        size = min(13.0, 1150 / len(text))
        figure.text(*place, text, color=trace.colour, size=size, weight="bold")


def _draw_time_line(axes: Axes, marks: Sequence[Mark], shown: Window, unit: str) -> None:
    """A row for each event. If there are too many, the most serious get one."""
    most_serious = sorted(marks, key=lambda mark: list(MARKERS).index(mark.event.kind))[:_MOST_EVENT_ROWS]
    axes.set_axis_off()
    axes.set_ylim(len(most_serious) - 0.5, -0.5)
    for row, mark in enumerate(sorted(most_serious, key=lambda mark: mark.event.time)):
        time = mark.event.time
        side = 1 if time <= (shown.start + shown.end) / 2 else -1
        axes.plot(time, row, MARKERS[mark.event.kind], color=mark.colour, markersize=6, clip_on=False)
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


def _explain_lines(axes: Axes, used: set[str]) -> None:
    from matplotlib.lines import Line2D

    key = [
        Line2D([], [], color=FAINT_INK, label=kind, **style)
        for kind, style in LINE_KEY.items()
        if kind in used
    ]
    if key:
        key.insert(0, Line2D([], [], color=FAINT_INK, label="true value"))
        placement: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(handles=key, ncols=len(key), fontsize=8.5, labelcolor=FAINT_INK, **placement)
