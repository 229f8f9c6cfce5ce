"""The picture of a search: what a smaller SSD costs in interaction or controllability."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

from bumpless.model.files import PathLike
from bumpless.results.figures import COLOURS, FAINT_INK, save_figure, styled_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bumpless.design.candidates import Candidate, Ranking

_WIDE_RANGE = 30  # a ratio of largest to smallest above which an axis is logarithmic


def plot_ranking(ranking: Ranking, path: PathLike | None) -> Figure:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    by_msv, shown = ranking.trade_off == "msv", (*ranking.candidates, *ranking.pareto)

    def measure(each: Candidate) -> float:
        return each.min_singular_value if by_msv else each.mu

    with styled_figure(8, 5, layout="constrained") as figure:
        axes = figure.subplots()
        for size, colour, marker in zip(
            sorted({each.loops for each in shown}), cycle(COLOURS), cycle("osD^v")
        ):
            for group, is_front in ((ranking.candidates, False), (ranking.pareto, True)):
                chosen = [each for each in group if each.loops == size]
                points = [each.objective for each in chosen], [measure(each) for each in chosen]
                label = f"{size} loop{'s' * (size != 1)}" if is_front or not ranking.pareto else None
                look = {"drawstyle": "steps-post"} if is_front else {"linestyle": "none", "alpha": 0.35}
                axes.plot(
                    *points, marker=marker, markersize=5, linewidth=1, color=colour, label=label, **look
                )
        if len({each.cost for each in shown}) > 1:
            for each in ranking.pareto:
                place = each.objective, measure(each)
                axes.annotate(f"{each.cost:g}", place, (4, 5), textcoords="offset points", fontsize=8)
            axes.set_title("numbers: hardware cost", loc="right", color=FAINT_INK, fontsize=9)
        if not by_msv and any(each.mu > 0.8 for each in shown):
            axes.axhline(
                1, color=FAINT_INK, linestyle=":", linewidth=1, label="μ = 1: integrity is proven below"
            )
        for axis, set_scale, values in (
            (axes.xaxis, axes.set_xscale, [each.objective for each in shown]),
            (axes.yaxis, axes.set_yscale, [measure(each) for each in shown]),
        ):
            if values and 0 < _WIDE_RANGE * min(values) < max(values):
                set_scale("log")
                if max(values) < 1e3 * min(values):
                    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter(FormatStrFormatter("%g"))
                axis.set_minor_formatter(NullFormatter())
        of_inputs = any(each.objective != each.ssd for each in shown)
        axes.set_xlabel(
            "SSD" + " (of the inputs where every output is controlled)" * of_inputs + ", less is better"
        )
        axes.set_ylabel("minimum singular value, more is better" if by_msv else "μ(E), less is better")
        subject = "Pareto sets (lines) and other candidates" if ranking.pareto else "Candidates"
        axes.set_title(
            f"{subject}, by {ranking.method} search" if shown else "No structure meets the request"
        )
        if shown:
            figure.legend(loc="outside lower center", ncols=5)
        if path is not None:
            save_figure(figure, path)
    return figure
