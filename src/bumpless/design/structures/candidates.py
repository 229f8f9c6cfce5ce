"""What a search returns: candidate structures with their scores, and their picture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from bumpless.design.measures.mu import Array
from bumpless.design.structures.selection import Problem
from bumpless.model.files import PathLike
from bumpless.results.figures import COLOURS, FAINT_INK, save_figure, styled_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE_RANGE = 30  # a ratio of largest to smallest above which an axis is logarithmic


@dataclass(frozen=True)
class Candidate:
    """A paired selection of outputs and inputs."""

    pairs: tuple[tuple[str, str], ...]
    """(output, input) for each loop."""
    ssd: float
    """The sum of the uncontrolled outputs' squared deviations."""
    input_ssd: float
    """The sum of the selected inputs' squared deviations."""
    mu: float
    rga_number: float
    min_singular_value: float
    cost: float
    kept_loops: int
    """How many loops of the nominal structure it has."""
    deviations: Mapping[str, float] = field(repr=False, hash=False)
    """The squared deviation of each uncontrolled output and each selected input."""

    @property
    def loops(self) -> int:
        """The number of loops."""
        return len(self.pairs)

    @property
    def objective(self) -> float:
        """The SSD; or that of the inputs, if every output is controlled."""
        return self.input_ssd if len(self.deviations) == self.loops else self.ssd


@dataclass(frozen=True)
class Ranking:
    """The outcome of a search."""

    candidates: tuple[Candidate, ...]
    """The best of each size, all in one order with the best first."""
    pareto: tuple[Candidate, ...]
    """For each size in turn, the Pareto set of SSD and `trade_off`, least SSD first."""
    trade_off: str
    method: str
    """ "exact", which proves the optimum, or "genetic", which does not."""
    pairing: str
    """ "branch-and-bound" or "assignment". Either field names both if sizes differed in it."""
    selections: int
    """How many selections the request allows."""
    evaluated: int
    notes: tuple[str, ...]
    """What to know before trusting the result, or why it is empty."""

    @property
    def cheapest(self) -> Candidate | None:
        """In the Pareto set, the least hardware cost and then the largest minimum singular value."""
        return min(self.pareto, key=lambda each: (each.cost, -each.min_singular_value), default=None)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `bumpless design --json` prints it."""
        return asdict(self) | {"cheapest": self.cheapest and asdict(self.cheapest)}

    def plot(self, path: PathLike | None = None) -> Figure:
        """The Pareto sets and the other candidates, saved to `path` if one is given."""
        return _plot_ranking(self, path)


def describe(problem: Problem, selections: Array, columns: Array, mu: Array) -> list[Candidate]:
    """Candidates from selections of one size and their pairings."""
    candidates, loops, outputs = [], columns.shape[1], len(problem.gains.outputs)
    scores = problem.scores(selections)
    numbers = scores.squares.rga_numbers(np.arange(len(selections)), columns).tolist()
    weakest, costs = problem.min_singular_values(selections).tolist(), problem.cost(selections).tolist()
    squared = scores.deviations.tolist()
    for index, (chosen, deviations) in enumerate(zip(selections.tolist(), squared, strict=True)):
        names = [problem.parts[place] for place in chosen]
        pairs = tuple((names[row], names[loops + column]) for row, column in enumerate(columns[index]))
        shown = [place for place in range(outputs) if place not in chosen] + chosen[loops:]
        candidates.append(
            Candidate(
                pairs=pairs,
                ssd=sum(deviations[:outputs]),
                input_ssd=sum(deviations[outputs:]),
                mu=float(mu[index]),
                rga_number=numbers[index],
                min_singular_value=weakest[index],
                cost=costs[index],
                kept_loops=len(set(pairs) & set(problem.nominal)),
                deviations={problem.parts[place]: deviations[place] for place in shown},
            )
        )
    return candidates


def _plot_ranking(ranking: Ranking, path: PathLike | None) -> Figure:
    """What a smaller SSD costs in interaction or controllability."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    by_msv, shown = ranking.trade_off == "msv", (*ranking.candidates, *ranking.pareto)

    def measure(each: Candidate) -> float:
        return each.min_singular_value if by_msv else each.mu

    with styled_figure(8, 5, layout="constrained") as figure:
        axes = figure.subplots()
        sizes = sorted({each.loops for each in shown})
        for size, colour, marker in zip(sizes, cycle(COLOURS), cycle("osD^v")):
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
        remark = " (of the inputs where every output is controlled)" if of_inputs else ""
        axes.set_xlabel(f"SSD{remark}, less is better")
        axes.set_ylabel("minimum singular value, more is better" if by_msv else "μ(E), less is better")
        subject = "Pareto sets (lines) and other candidates" if ranking.pareto else "Candidates"
        title = f"{subject}, by {ranking.method} search" if shown else "No structure meets the request"
        axes.set_title(title)
        if shown:
            figure.legend(loc="outside lower center", ncols=5)
        if path is not None:
            save_figure(figure, path)
    return figure
