"""A report's charts. Each is a small picture of its own, so that they can rearrange on a narrow page."""

from __future__ import annotations

import base64
import io
import itertools
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bumpless.reports.html.page import Chart, Charts
from bumpless.results import summary
from bumpless.results.figures import COLOURS, DANGER, FAINT_INK, INK, styled_figure
from bumpless.results.panels import Trace, draw_panel, marks_of
from bumpless.results.run import Run
from bumpless.results.run_data import window_of
from bumpless.results.wording import quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH_INCHES, _MOST_EVENTS = 4.8, 12
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "bumpless", "path.simplify_threshold": 0.4}
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Format", "Type"))


class ParetoPoint(NamedTuple):
    """A point of a Pareto plot."""

    x: float
    y: float
    name: str = ""
    passes: bool = True
    chosen: bool = False


def chart(draw: Callable[[Axes], None], height_inches: float = 2.9, *, fitted: bool = True) -> Chart:
    """What `draw` puts on a pair of axes, whose title becomes the caption. Fitting doubles the time."""
    import matplotlib

    picture = io.StringIO()
    with (
        matplotlib.rc_context(_SVG),
        styled_figure(_WIDTH_INCHES, height_inches, layout="constrained" if fitted else None) as figure,
    ):
        axes = figure.add_subplot() if fitted else figure.add_axes((0.115, 0.2, 0.85, 0.7))
        draw(axes)
        if legend := axes.get_legend():
            legend.set_in_layout(False)  # long names would leave no room for the chart
        title = axes.get_title("left")
        axes.set_title("", y=1.0)
        figure.savefig(picture, format="svg", metadata=_NO_METADATA)
    return Chart(title, "data:image/svg+xml;base64," + base64.b64encode(_lean(picture.getvalue())).decode())


def _lean(svg: str) -> bytes:
    """Without the document type, what XML forbids, and digits of paths that no printer resolves."""
    svg = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", svg[svg.index("<svg") :])
    svg = re.sub(r'<path d="[^"]*"', lambda path: re.sub(r"(\.\d)\d+|\s+(?=[ML])", r"\1", path[0]), svg)
    return re.sub(r">\s+<", "><", svg).encode(errors="replace")


def trends(runs: Sequence[Run], most: int) -> Charts:
    """The first `most` signals worth showing, overlaid, with limits and numbered events."""
    names, unit = summary.names_side_by_side(runs), runs[0].time_unit
    traces = [
        Trace(run, name, colour, window_of(run, None, None))
        for run, name, colour in zip(runs, names, itertools.cycle(COLOURS))
    ]
    shown = window_of(max(runs, key=lambda run: run.end_time), None, None)
    marks = marks_of(traces, shown)
    moments: dict[float, list[str]] = {}
    for mark in marks:
        moments.setdefault(mark.event.time, []).append(mark.text)
    times = list(moments)[:_MOST_EVENTS]
    numbers: dict[float, list[int]] = {}
    for count, time in enumerate(times, start=1):  # those too close to tell apart share a label
        near = [other for other in numbers if time - other < 0.06 * shown.end]
        numbers.setdefault(near[0] if near else time, []).append(count)
    lines: set[str] = set()

    def panel(axes: Axes, column: str) -> None:
        lines.update(draw_panel(axes, column, traces, marks))
        axes.set(xlim=(0, shown.end or 1.0))
        axes.set_xlabel(f"time, {unit}", labelpad=2)
        axes.tick_params(labelsize=8.5, length=0, pad=4)
        for time, counts in numbers.items():
            label = "–".join(map(str, sorted({counts[0], counts[-1]})))
            axes.text(time, 1.03, label, transform=axes.get_xaxis_transform(), ha="center", size=8.5)

    columns = summary.shown_signals(runs)[:most] or runs[0].tags("output")[:most]
    charts = [chart(partial(panel, column=column), 2.1, fitted=False) for column in columns]
    styles = {"reading": "pale", "set point": "dashed", "command": "dotted"}
    key = "".join(f"; {style}, the {kind}" for kind, style in styles.items() if kind in lines)
    return Charts(
        charts,
        [(trace.colour, f"{trace.name} {summary.outcome_text(trace.run)}") for trace in traces],
        [f"{quantity(time, unit)}: {'; '.join(moments[time])}" for time in times],
        f"Solid lines are true values{key}.",
    )


def pareto_front(options: Sequence[ParetoPoint], *, maximise: bool) -> list[ParetoPoint]:
    """Of those that pass, the ones that no other beats in both a low x and a good y, by rising x."""
    sign, front = -1 if maximise else 1, list[ParetoPoint]()
    for option in sorted((x for x in options if x.passes), key=lambda x: (x.x, sign * x.y)):
        if not front or sign * option.y < sign * front[-1].y:
            front.append(option)
    return front


def pareto(
    title: str, options: Sequence[ParetoPoint], x_label: str, y_label: str, *, maximise: bool
) -> Chart:
    """Dots for those that pass, crosses for those that fail, a ring on the chosen, and the front."""

    def draw(axes: Axes) -> None:
        front = pareto_front(options, maximise=maximise)
        axes.step([x.x for x in front], [x.y for x in front], where="post", color=COLOURS[0], linewidth=1)
        for members, look in (
            ([x for x in options if not x.passes], {"marker": "x", "color": DANGER, "ms": 5}),
            ([x for x in options if x.passes], {"marker": "o", "color": FAINT_INK, "ms": 4}),
            (front, {"marker": "o", "color": COLOURS[0], "ms": 6}),
            ([x for x in options if x.chosen], {"marker": "o", "color": COLOURS[2], "ms": 13, "mfc": "none"}),
        ):
            axes.plot([x.x for x in members], [x.y for x in members], linestyle="", **look)  # type: ignore[arg-type]
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        axes.margins(0.12, 0.18)
        axes.locator_params(nbins=5)
        _name_points(axes, [option for option in options if option.name])

    return chart(draw)


def _name_points(axes: Axes, options: Sequence[ParetoPoint]) -> None:
    """Points that nearly coincide share a label, which leans towards the middle."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    groups: dict[tuple[float, float], list[str]] = {}
    for option in options:
        place = ((option.x - left) / (right - left), (option.y - bottom) / (top - bottom))
        near = [other for other in groups if abs(other[0] - place[0]) < 0.1 > 1.5 * abs(other[1] - place[1])]
        groups.setdefault(near[0] if near else place, []).append(option.name)
    for place, names in groups.items():
        text = ", ".join(names)
        label = axes.annotate(
            text if len(text) <= 40 else text[:39] + "…",
            place,
            (0, 9),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center" if len(text) < 12 else "left" if place[0] < 0.5 else "right",
            size=8.5,
            color=INK,
        )
        label.set_in_layout(False)
