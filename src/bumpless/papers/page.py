"""The report on a reproduction."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bumpless.papers import tables
from bumpless.papers.records import Item, Paper, Plot, Value, headline
from bumpless.reports.charts import chart
from bumpless.reports.html.page import Cell, Charts, Commands, Heading, Matrix, Page, Part
from bumpless.results.figures import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HOW_TO_READ = (
    "Each of our values was computed for this page, and judged by the criterion that stands above its table. "
    "A cell shows ours in bold, over the published one. One that differs is red, and points to a reason "
    "under the table. The charts are our own runs of the papers' experiments."
)


def papers_page(papers: Sequence[Paper]) -> Page:
    items = [item for paper in papers for item in paper.items]
    values = [value for item in items for value in item.values]
    differing = [value for value in values if not value.reproduces]
    only = papers[0] if len(papers) == 1 else None
    command = " ".join(["bumpless reproduce", *([only.name] if only else []), "--report papers.html"])
    sections: dict[str, list[Part]] = {
        "Summary": [_HOW_TO_READ, *map(tables.overview, papers), Commands([command])]
    }
    for paper in papers:
        parts = [part for item in paper.items for part in _parts(item)]
        sections[paper.title] = [paper.citation, paper.note, *parts]
    return Page(
        kind="Reproduction",
        title=only.title if only else "Published results, computed again",
        headline=headline(items),
        tone="thin" if differing else "good",
        facts={
            "values compared": str(len(values)),
            "agree": str(len(values) - len(differing)),
            "differ, with a likely reason": str(sum(value.reason is not None for value in differing)),
            "differ, unexplained": str(sum(value.reason is None for value in differing)),
        },
        sections=dict(sections),
    )


def _parts(item: Item) -> list[Part]:
    def cell(value: Value | None) -> Cell | None:
        if value is None:
            return None
        ours = tables.shown(value.ours) + tables.mark(item, value)
        return Cell(ours, "good" if value.reproduces else "bad", tables.shown(value.published))

    cells = [(row, [cell(value) for value in values]) for row, values in tables.grid(item).items()]
    return [
        Heading(f"{item.source}: {item.title}", tables.verdict(item)),
        " ".join(tables.remarks(item)),
        Matrix("Ours, over the published value", ["", *item.columns], cells),
        *tables.numbered_reasons(item),
        Charts([chart(partial(_draw, plot=plot), 2.3, fitted=False) for plot in item.plots]),
    ]


def _draw(axes: Axes, plot: Plot) -> None:
    for curve, colour in zip(plot.curves, itertools.cycle(COLOURS)):
        x, y = np.asarray(curve.x), np.asarray(curve.y)
        label = curve.name + " (trips)" * curve.tripped
        axes.plot(x, y, "o-" if plot.dotted else "-", color=colour, linewidth=1, markersize=4, label=label)
        if curve.tripped:
            axes.plot(x[-1], y[-1], "X", color=colour, markeredgecolor="white", markersize=9, zorder=3)
    axes.set(title=plot.title, xscale="log" if plot.logarithmic_x else "linear")
    if plot.logarithmic_x:
        axes.xaxis.set_major_formatter("{x:g}")  # the default needs mathtext
        axes.xaxis.set_minor_formatter("")
    axes.set_xlabel(plot.x_label, labelpad=2)
    axes.margins(x=0.05 * plot.dotted)
    axes.tick_params(which="both", labelsize=8.5, length=0, pad=4)
    axes.legend(loc=(0, 1), ncols=4, fontsize=8.5, handlelength=1.2, columnspacing=1, borderpad=0.2)
