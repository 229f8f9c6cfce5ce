"""What a search returns: candidate structures with their scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bumpless.design.mu import Array
from bumpless.design.selection import Problem
from bumpless.model.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        from bumpless.design.pareto_plot import plot_ranking

        return plot_ranking(self, path)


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
