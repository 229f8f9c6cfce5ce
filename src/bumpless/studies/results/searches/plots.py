"""A search's answers as pictures. Each `_draw_…` fills one pair of axes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bumpless.results.figures import COLOURS, DANGER, FAINT_INK, INK
from bumpless.results.wording import shown_unit
from bumpless.studies.results.plots import MOST_CASES, a_line_each, dot_and_range
from bumpless.studies.results.records import MARGIN
from bumpless.studies.results.searches import answers
from bumpless.studies.results.searches.rows import SearchRows
from bumpless.studies.results.searches.summary import labelled_answers

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_DETAILED = 6
"""The cases that get panels of their own."""
_MOST_DRAWS, _MOST_SCATTERS, _MOST_DOTS = 10, 2, 1500
_SURVIVAL_COLOURS = ["#F0B9A0", "#F8E1C4", "#E3EEDA", "#BBDDF0"]


def search_panels(result: SearchRows) -> list[Callable[[Axes], None]]:
    panels: list[Callable[[Axes], None]] = []
    if result.method == answers.RARE and len(result.answers) > 1:
        panels.append(partial(_draw_probabilities, result=result))
    for case, (label, answer) in enumerate(labelled_answers(result)[:MOST_DETAILED]):
        suffix = f": {label}" if len(result.cases) > 1 else ""
        match answer:
            case answers.RareTrips():
                panels += [partial(_draw_approach, answer=answer, suffix=suffix)] * bool(answer.approach)
                if len(answer.history) > 1 or not answer.approach:
                    panels.append(partial(_draw_history, answer=answer, suffix=suffix))
            case answers.WorstCase():
                for name in (None, *_telling_draws(result, case)):
                    panels.append(partial(_draw_margins, result=result, case=case, name=name, suffix=suffix))
            case answers.Sensitivity():
                for what, indices in (("trips", answer.trips), ("margin", answer.margin)):
                    title = f"What drives the {what}{suffix}"
                    panels += [partial(_draw_indices, indices=indices, title=title)] * bool(indices)
            case answers.SurvivalMap():
                panels.append(partial(_draw_map, answer=answer, suffix=suffix))
    return panels


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if shown_unit(unit) else name


def _draw_probabilities(axes: Axes, result: SearchRows) -> None:
    found = labelled_answers(result)[:MOST_CASES]
    for line, (_, answer) in enumerate(found):
        dot_and_range(axes, line, answer.probability or np.nan, answer.interval, COLOURS[0])
    a_line_each(axes, [label + " (in doubt)" * bool(answer.doubts) for label, answer in found])
    axes.set(title="Trip probability, with 95 % interval", xscale="log")
    _plain_powers(axes.xaxis)


def _plain_powers(axis: Axis) -> None:
    """The usual labels of a logarithmic axis are mathematical text, which the style turns off."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if high < 20 * low and f"{x:.0e}"[0] in "235" else "")


def _draw_approach(axes: Axes, answer: answers.RareTrips, suffix: str) -> None:
    nearest = sorted(answer.approach, key=lambda limit: min(answer.approach[limit]))[: len(COLOURS) - 1]
    for limit, colour in zip(nearest, COLOURS, strict=False):
        share, probability = np.array(answer.approach[limit]).T
        axes.plot(100 * share, probability, "o", color=colour, markersize=3.5, alpha=0.7, label=limit)
    if answer.probability:
        axes.plot([0, 0], answer.interval, color=INK, linewidth=2)
        axes.plot(0, answer.probability, "D", color=INK, markersize=5, label="any trip")
    axes.set(title=f"How near each limit comes{suffix}", yscale="log", ylabel="probability")
    axes.set_xlabel("margin left, in % of its median")
    axes.legend(fontsize="x-small")
    _plain_powers(axes.yaxis)


def _draw_history(axes: Axes, answer: answers.RareTrips, suffix: str) -> None:
    history = [*answer.history[:-1], (answer.runs, answer.probability, *answer.interval)]
    runs, probability, low, high = np.array(history).T
    axes.vlines(runs, low, high, color=COLOURS[0], linewidth=2, alpha=0.5)
    axes.plot(runs, np.where(probability > 0, probability, np.nan), "o", color=COLOURS[0], markersize=4)
    axes.set(title=f"After each repeat, with 95 % interval{suffix}", xlabel="runs", ylabel="trip probability")
    axes.set(yscale="log", xlim=(0, 1.05 * answer.runs))
    _plain_powers(axes.yaxis)


def _telling_draws(result: SearchRows, case: int) -> list[str]:
    """Those of which the worst tenth of the runs covers the least of the range."""
    margin, spreads = result.numbers(MARGIN, case), {}
    worst = margin <= np.nanquantile(margin, 0.1)
    for name, column in result.header.columns.items():
        values = result.numbers(name, case)
        if column.role == "draw" and np.isfinite(values[worst]).any() and np.nanstd(values):
            spreads[name] = np.nanstd(values[worst]) / np.nanstd(values)
    return sorted(spreads, key=spreads.__getitem__)[:_MOST_SCATTERS]


def _draw_margins(axes: Axes, result: SearchRows, case: int, name: str | None, suffix: str) -> None:
    """Against a draw, or in the order of the runs."""
    answer, margin = result.answers[case], result.numbers(MARGIN, case)
    assert isinstance(answer, answers.WorstCase)
    across = result.numbers(name, case) if name else np.arange(1.0, len(margin) + 1)
    few = slice(None, None, 1 + len(margin) // _MOST_DOTS)
    for among, colour in ((margin >= 0, COLOURS[0]), (margin < 0, COLOURS[1])):
        axes.plot(across[among][few], margin[among][few], ".", color=colour, markersize=3, alpha=0.6)
    for extreme, marker, label in ((answer.worst, "v", "worst"), (answer.mildest, "o", "mildest trip")):
        if extreme:
            place = (
                result.numbers(name)[extreme.row]
                if name
                else result.rows_of(case).searchsorted(extreme.row) + 1
            )
            axes.plot(
                place, extreme.margin, marker, color=INK, markerfacecolor="none", markersize=9, label=label
            )
    axes.axhline(0, color=DANGER, linewidth=0.9)
    axes.set(
        title=f"Margin against {name or 'the order of the runs'}{suffix}", ylabel="margin; below 0, a trip"
    )
    axes.set_xlabel(_with_unit(name, result.column(name).unit) if name else "run")
    if name and (labels := result.column(name).labels):
        axes.set_xticks(range(len(labels)), labels)
    axes.legend(fontsize="x-small", frameon=True, framealpha=1, markerscale=0.7)


def _draw_indices(axes: Axes, indices: Mapping[str, answers.SobolIndex], title: str) -> None:
    shown = dict(itertools.islice(indices.items(), _MOST_DRAWS))
    for shift, key, colour in ((-0.19, "first_order", COLOURS[5]), (0.19, "total", COLOURS[0])):
        lines = np.arange(len(shown)) + shift
        axes.barh(
            lines, [getattr(x, key) for x in shown.values()], 0.36, color=colour, label=key.replace("_", " ")
        )
        low, high = np.array([getattr(x, f"{key}_interval") for x in shown.values()]).T
        axes.hlines(lines, low, high, color=INK, linewidth=1)
    a_line_each(axes, list(shown))
    axes.set(title=title, xlabel="share of the variance, with 95 % interval", xlim=(0, 1))
    axes.legend(fontsize="x-small", loc="lower right")


def _draw_map(axes: Axes, answer: answers.SurvivalMap, suffix: str) -> None:
    from matplotlib.patches import Patch
    from matplotlib.tri import Triangulation

    x, y, share = np.array(answer.points).T
    evenly = [np.log(each) if log else each for each, log in zip((x, y), answer.logarithmic, strict=True)]
    triangles = Triangulation(*((each - each.min()) / np.ptp(each) for each in evenly)).triangles
    triangles = triangles[~np.isnan(share[triangles]).any(axis=1)]
    if np.isin(share[~np.isnan(share)], (0, 1)).all():
        levels, colours, labels = [-1, 0.5, 2], _SURVIVAL_COLOURS[::3], ["trips", "survives"]
    else:
        levels, colours = [-1, 1e-6, 0.5, 1 - 1e-6, 2], _SURVIVAL_COLOURS
        labels = ["all trip", "most trip", "some trip", "none trips"]
    if len(triangles):
        axes.tricontourf(Triangulation(x, y, triangles), np.nan_to_num(share), levels, colors=colours)
    axes.plot(x, y, ".", color=FAINT_INK, markersize=1.5)
    key: list[Artist] = [
        Patch(color=colour, label=label) for colour, label in zip(colours, labels, strict=True)
    ]
    if (failed := np.isnan(share)).any():
        key += axes.plot(x[failed], y[failed], "x", color=INK, markersize=3, label="failed")
    axes.set(
        title=f"Survival, and the points tried{suffix}", xlim=(x.min(), x.max()), ylim=(y.min(), y.max())
    )
    for letter, axis, name, unit, log in zip(
        "xy", (axes.xaxis, axes.yaxis), answer.names, answer.units, answer.logarithmic, strict=True
    ):
        axis.set_label_text(_with_unit(name, unit))
        if log:
            axes.set(**{f"{letter}scale": "log"})
            _plain_powers(axis)
    axes.legend(handles=key, fontsize="x-small", frameon=True)
