"""A study's answers as pictures. Each `_draw_…` fills one pair of axes."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bumpless.results.figures import COLOURS, DANGER, FAINT_INK, INK, styled_figure
from bumpless.results.wording import shown_unit
from bumpless.studies.results import statistics
from bumpless.studies.results.missions import has_missions, mission
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.statistics import comparisons
from bumpless.studies.results.summary import headline, labelled, shown_metrics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CASES = 28
_LINE_STYLES = ("-", "--", ":", "-.")
_MOST_DRAWS, _LABEL_WIDTH = 8, 40
_COLUMNS, _PANEL_INCHES = 3, 5.0


def plot_study(result: StudyRows, signals: Sequence[str]) -> Figure:
    """Every panel that has something to show, for the first `MOST_CASES` cases."""
    cut = f" (the first {MOST_CASES} cases)" if len(result.cases) > MOST_CASES else ""
    height = max(2.8, 1.2 + 0.24 * len(_cases(result)))
    return page_of(headline(result) + cut, study_panels(result, signals), height)


def page_of(title: str, panels: Sequence[Callable[[Axes], None]], panel_height_inches: float) -> Figure:
    columns = min(_COLUMNS, len(panels)) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    height = rows * panel_height_inches + 0.5
    with styled_figure(columns * _PANEL_INCHES, height, layout="constrained") as figure:
        figure.suptitle(title, x=0.01, ha="left", weight="bold", wrap=True)
        for place, panel in enumerate(panels, start=1):
            panel(figure.add_subplot(rows, columns, place))
    return figure


def study_panels(result: StudyRows, signals: Sequence[str]) -> list[Callable[[Axes], None]]:
    """The panels that have something to show."""
    cases = _cases(result)
    panels: list[Callable[..., None]] = [_draw_trips, _draw_survival]
    panels += [_draw_trip_rates, _draw_production] * has_missions(result)
    panels += [_draw_narrowing] * bool(result.header.precision)
    panels += [_draw_limits] * any(statistics.trips(result, case).tripped for case in cases)
    panels += [_draw_drivers] * any(statistics.drivers(result, case) for case in cases)
    for metric in shown_metrics(result, signals):
        if any(np.isfinite(statistics.percentiles(result, metric, case)).all() for case in cases):
            panels.append(partial(_draw_percentiles, metric=metric))
    for tag in signals:
        improvements = (statistics.improvement(result, f"iae_{tag}", *pair) for pair in _pairs(result))
        if f"iae_{tag}" in result.stored and any(each.pairs for each in improvements):
            panels.append(partial(_draw_eip, signal=tag))
    kept = result.trajectories[min(result.trajectories)] if result.trajectories else {}
    panels += [partial(_draw_envelopes, signal=tag) for tag in signals if tag in kept]
    return [partial(panel, result=result) for panel in panels]


def _cases(result: StudyRows) -> range:
    return range(min(len(result.cases), MOST_CASES))


def _pairs(result: StudyRows) -> list[tuple[int, int]]:
    return [pair for pair in comparisons(result) if pair[0] < MOST_CASES]


def _look(result: StudyRows, case: int) -> tuple[str, str]:
    """A colour and a line style. With two sweeps, cases that are compared share the colour."""
    bases = dict(comparisons(result))
    groups = [index for index in _cases(result) if index not in bases]
    base = bases.get(case, case)
    if 1 < len(groups) <= len(COLOURS) and len(_cases(result)) <= len(groups) * len(_LINE_STYLES):
        return COLOURS[groups.index(base)], _LINE_STYLES[(case - base) % len(_LINE_STYLES)]
    return COLOURS[case % len(COLOURS)], _LINE_STYLES[case // len(COLOURS)]


def a_line_each(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), [textwrap.fill(label, _LABEL_WIDTH, max_lines=2) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.grid(visible=False, axis="y")


def dot_and_range(axes: Axes, line: int, value: float, ends: Sequence[float], colour: str) -> None:
    axes.plot(ends, [line, line], color=colour, linewidth=2, solid_capstyle="butt")
    axes.plot(value, line, "o", color=colour, markersize=5, clip_on=False)


def _draw_trips(axes: Axes, result: StudyRows) -> None:
    for case in _cases(result):
        trips = statistics.trips(result, case)
        interval = [100 * end for end in trips.interval]
        dot_and_range(axes, case, 100 * trips.probability, interval, _look(result, case)[0])
    a_line_each(axes, result.cases[:MOST_CASES])
    axes.set(title="Trip probability, with 95 % interval", xlabel="%")
    axes.set_xlim(0, min(100, axes.get_xlim()[1]))


def _draw_trip_rates(axes: Axes, result: StudyRows) -> None:
    for case in _cases(result):
        found = mission(result, case)
        dot_and_range(axes, case, found.trips_per_year, found.trips_interval, _look(result, case)[0])
    a_line_each(axes, result.cases[:MOST_CASES])
    axes.set(title="Trips a year, with 95 % interval", xlabel="trips a year", xlim=(0, None))


def _draw_production(axes: Axes, result: StudyRows) -> None:
    for case in _cases(result):
        found = mission(result, case)
        interval = [100 * end for end in found.production_interval]
        dot_and_range(axes, case, 100 * found.production_lost, interval, _look(result, case)[0])
    axes.axvline(0, color=FAINT_INK, linewidth=0.8)
    a_line_each(axes, result.cases[:MOST_CASES])
    axes.set(title="Production lost, with 95 % interval", xlabel="% of nominal")


def _draw_narrowing(axes: Axes, result: StudyRows) -> None:
    done = statistics.looks_done(result)
    for case in _cases(result) if done else ():
        ends = 100 * np.array([statistics.interval_after(result, case, runs) for runs in done])
        colour, style = _look(result, case)
        axes.fill_between(done, *ends.T, color=colour, alpha=0.15, linewidth=0)
        axes.plot(done, ends, color=colour, linestyle=style, linewidth=1, marker=".")
    axes.set(title="The interval at each look", xlabel="runs in each case", ylabel="trip probability [%]")


def _draw_survival(axes: Axes, result: StudyRows) -> None:
    lines = []
    for case in _cases(result):
        (time, share), (colour, style) = statistics.survival(result, case), _look(result, case)
        lines += axes.step(time, 100 * share, where="post", color=colour, linestyle=style, linewidth=1.4)
    axes.set(title="Runs still up", xlabel=f"time [{result.header.time_unit}]", ylabel="%")
    axes.margins(x=0)
    if len(lines) > 1:
        axes.legend(lines, result.cases[:MOST_CASES], fontsize="x-small", loc="best")


def _draw_limits(axes: Axes, result: StudyRows) -> None:
    trips = [statistics.trips(result, case) for case in _cases(result)]
    names = list(dict.fromkeys(name for each in trips for name in each.limits))
    left, bars = np.zeros(len(trips)), []
    for index, name in enumerate(names):
        widths = np.array([each.limits.get(name, 0) for each in trips])
        hatch = "//" * (index // len(COLOURS))
        colour = COLOURS[index % len(COLOURS)]
        bars.append(axes.barh(_cases(result), widths, 0.6, left, color=colour, hatch=hatch))
        left += widths
    a_line_each(axes, result.cases[:MOST_CASES])
    axes.set(title="Which limit tripped", xlabel="trips", xlim=(0, 1.45 * left.max()))
    axes.legend(bars, names, fontsize="x-small", loc="upper right")


def _draw_drivers(axes: Axes, result: StudyRows) -> None:
    found = [(case, driver) for case in _cases(result) for driver in statistics.drivers(result, case)]
    found.sort(key=lambda each: -each[1].share)
    names = list(dict.fromkeys(driver.name for _, driver in found))[:_MOST_DRAWS]
    for case, driver in found:
        if driver.name in names:
            colour, style = _look(result, case)
            line = names.index(driver.name) + 0.6 * ((case + 0.5) / len(_cases(result)) - 0.5)
            fill = colour if style == "-" else "white"
            axes.plot(
                100 * driver.share, line, "o", color=colour, markerfacecolor=fill, markersize=5, clip_on=False
            )
    a_line_each(axes, names)
    axes.set(title="Draws that drive the trips", xlabel="variance explained [%]", xlim=(0, 100))


def _draw_percentiles(axes: Axes, result: StudyRows, metric: str) -> None:
    for case in _cases(result):
        low, median, high = statistics.percentiles(result, metric, case)
        dot_and_range(axes, case, median, (low, high), _look(result, case)[0])
    a_line_each(axes, result.cases[:MOST_CASES])
    axes.set(title="Completed runs: median, 5 to 95 %", xlabel=labelled(result, metric))
    axes.locator_params(axis="x", nbins=4)


def _draw_eip(axes: Axes, result: StudyRows, signal: str) -> None:
    for line, (case, base) in enumerate(_pairs(result)):
        eip = statistics.improvement(result, f"iae_{signal}", case, base)
        dot_and_range(axes, line, eip.percent, eip.interval, _look(result, case)[0])
    axes.axvline(0, color=FAINT_INK, linewidth=0.8)
    a_line_each(axes, [result.cases[case] for case, _ in _pairs(result)])
    axes.set(title=f"Paired EIP of {signal}, with 95 % interval", xlabel="% better than its base")


def _draw_envelopes(axes: Axes, result: StudyRows, signal: str) -> None:
    kept = {row // result.header.runs for row in result.trajectories}
    for case in sorted(kept.intersection(_cases(result))):
        time, (low, median, high) = statistics.envelope(result, signal, case)
        colour, style = _look(result, case)
        axes.fill_between(time, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(time, median, color=colour, linestyle=style, linewidth=1)
    bottom, top = axes.get_ylim()
    for limit in result.header.limits:
        if limit.signal == signal and limit.trips and 2 * bottom - top < limit.limit < 2 * top - bottom:
            axes.axhline(limit.limit, color=DANGER, linewidth=0.9)
    which = "tripped runs" if result.header.trajectories == "tripped" else "runs still up"
    unit = shown_unit(result.header.signals[signal].unit)
    axes.set(title=f"{signal} of {which}: median, 5 to 95 %", ylabel=unit)
    axes.set_xlabel(f"time [{result.header.time_unit}]")
    axes.margins(x=0)
