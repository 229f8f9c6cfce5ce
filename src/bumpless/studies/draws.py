"""Turns a case and a run's quantiles, one number from 0 to 1 for each draw, into a scenario.

A draw is known by its place, so that cases which draw at the same place get the same quantile.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.spec import as_number
from bumpless.scenarios.scenario import Scenario
from bumpless.studies import variations
from bumpless.studies.failures import FAILURES, LUCK, Failure, Failures, random_faults
from bumpless.studies.results.records import Case, Column
from bumpless.studies.sampling import quantile_of
from bumpless.studies.variations import (
    CHOICE,
    HIGHEST_QUANTILE,
    Place,
    children,
    dotted,
    variation,
    written_as,
)

_ALWAYS_CHECKED = 16  # runs of each case, for mistakes that only some combinations of draws reveal
NORMAL_REACH = 6
"""In standard deviations, how far a normal draw is taken to reach. One draw in 500 million goes further."""
_FIRST_OPTION = 3  # from here on, a quantile counts options; one may be too rare for any from 0 to 1


@dataclass(frozen=True)
class DrawnNumber:
    dimension: int
    column: str
    distribution: variations.Distribution


@dataclass(frozen=True)
class DrawnChoice:
    dimension: int
    column: str
    edges: list[float]
    """The quantiles at which the next option starts."""
    entries: Sequence[float]
    """What the column holds for each option."""
    options: list[Any]
    weights: list[float]
    """They add up to 1."""

    @property
    def possible(self) -> list[int]:
        return [option for option, weight in enumerate(self.weights) if weight]

    def option_at(self, quantile: float) -> int:
        if quantile >= _FIRST_OPTION:
            return int(quantile) - _FIRST_OPTION
        return bisect.bisect_right(self.edges, min(max(quantile, 0), HIGHEST_QUANTILE))

    def quantile_of(self, option: int) -> float:
        middle = sum([0, *self.edges, 1][option : option + 2]) / 2
        return middle if self.option_at(middle) == option else _FIRST_OPTION + option


@dataclass(frozen=True)
class DrawnContainer:
    """A table or list with a draw somewhere inside."""

    written: dict[str, Any] | list[Any]
    drawn: dict[Any, Any]


Drawn = DrawnNumber | DrawnChoice | DrawnContainer


class Range(NamedTuple):
    """What a search must know of one quantile of a case."""

    dimension: int
    name: str
    bands: list[tuple[float, float]]
    """For a choice, the quantiles between which each possible option is taken."""


class Draws:
    """The draws of all the cases of a study."""

    def __init__(self, cases: Sequence[Case], plant: str | Plant, time_unit: str) -> None:
        self.dimensions: list[str] = []
        """The name of each quantile."""
        self.columns: dict[str, Column] = {}
        self.unbounded = False
        """Whether any draw is a normal one that nothing truncates."""
        self._plant, self.time_unit = plant, time_unit
        self._column_names: dict[tuple[str, str], str] = {}
        self._taken = {path for case in cases for path in case.values}
        self.trees = [self._parse(dict(case.scenario), (), 0) for case in cases]
        self._fixed: dict[int, dict[str, Any]] = {}

    def scenario(self, case: int, run: int, quantiles: Sequence[float], drawn: dict[str, float]) -> Scenario:
        """One run's scenario. What was drawn goes into `drawn`, by column, even if it is then refused."""
        scenario, failures = self.before_failures(case, run, quantiles, drawn)
        if not failures:
            return scenario
        faults = random_faults(failures, scenario, self.time_unit)
        return scenario.model_copy(update={"faults": (*scenario.faults, *faults)})

    def before_failures(
        self, case: int, run: int, quantiles: Sequence[float], drawn: dict[str, float]
    ) -> tuple[Scenario, tuple[Failure, ...]]:
        """The scenario without its random faults, and what they come from."""
        tree = self.trees[case]
        values = dict(fill(tree, quantiles, drawn))
        failures = Failures(failures=values.pop(FAILURES)).failures if FAILURES in values else ()
        own = {"plant": self._plant, "run": values["run"] + run}
        scenario = Scenario(**values | self._fixed.get(case, {}) | own)
        if case not in self._fixed:  # values that have been checked once are not checked again
            varied = tree.drawn if isinstance(tree, DrawnContainer) else {}
            self._fixed[case] = {key: getattr(scenario, key) for key in values if key not in varied}
        return scenario, failures

    def ranges(self, case: int) -> list[Range]:
        """One for each quantile that the case uses. Where options share one, it serves them all."""
        sharing: dict[int, list[DrawnNumber | DrawnChoice]] = {}
        for draw in all_draws(self.trees[case]):
            sharing.setdefault(draw.dimension, []).append(draw)
        ranges = []
        for dimension, draws in sorted(sharing.items()):
            has_number = any(isinstance(draw, DrawnNumber) for draw in draws)
            edges = {edge for draw in draws if isinstance(draw, DrawnChoice) for edge in draw.edges}
            bands = list(itertools.pairwise(sorted({0.0, *edges, 1.0}))) if edges or not has_number else []
            ranges.append(Range(dimension, self.dimensions[dimension], bands))
        return ranges

    def has_draws(self, case: int) -> bool:
        """If not, its runs differ only in their noise."""
        return isinstance(self.trees[case], Drawn)

    def extreme_runs(self, case: int, quantiles: NDArray[np.float64], most_combinations: int) -> list[int]:
        """The runs that reveal what a case needs and what is wrong with it.

        They have each number at its lowest and highest, each option, and each combination of options.
        """
        if not self.has_draws(case):
            return [0]
        runs = set(range(min(len(quantiles), _ALWAYS_CHECKED)))
        combination = np.zeros(len(quantiles), np.int64)
        for draw, among in _reached(self.trees[case], quantiles, np.arange(len(quantiles))):
            drawn = quantiles[among, draw.dimension]
            if isinstance(draw, DrawnNumber):
                runs.update(among[[drawn.argmin(), drawn.argmax()]].tolist())
            else:
                picked = np.searchsorted(draw.edges, drawn, side="right")
                runs.update(among[np.unique(picked, return_index=True)[1]].tolist())
                combination *= len(draw.options) + 1
                combination[among] += picked + 1
                combination = np.unique(combination, return_inverse=True)[1]
        firsts = np.sort(np.unique(combination, return_index=True)[1])
        return sorted(runs.union(firsts[:most_combinations].tolist()))

    def _parse(self, node: Any, place: Place, choices_here: int) -> Any:
        found = variation(node, place)
        if found is None:
            if len(place) == 2 and place[0] == FAILURES and isinstance(node, dict):
                node = {LUCK: {variations.UNIFORM: [0, 1]}} | node
            inside = {key: self._parse(value, inner, 0) for key, value, inner in children(node, place)}
            drawn = {key: value for key, value in inside.items() if isinstance(value, Drawn)}
            return DrawnContainer(node, drawn) if drawn else node
        (kind, keys), path = found, dotted(place)
        name = path + "'" * choices_here  # an option that is itself a draw needs a quantile of its own
        if name not in self.dimensions:
            self.dimensions.append(name)
        dimension = self.dimensions.index(name)
        with at_place(path):
            if kind != CHOICE:
                distribution = variations.distribution(kind, keys, self.time_unit)
                self.unbounded |= math.isinf(distribution.high)
                return DrawnNumber(dimension, self._column(path, distribution.unit), distribution)
            offered = variations.options(keys[CHOICE], CHOICE, self.time_unit)
            edges, weights = _edges_and_weights(
                keys.get("weights", [1] * len(offered.values)), len(offered.values)
            )
        column = self._column(path, offered.unit, None if offered.numbers else offered.labels)
        entries = offered.numbers or [self.columns[column].labels.index(label) for label in offered.labels]
        parsed = [self._parse(value, place, choices_here + 1) for value in offered.values]
        return DrawnChoice(dimension, column, edges, entries, parsed, weights)

    def _column(self, path: str, unit: str, labels: Sequence[str] | None = None) -> str:
        """The column for a draw. Different sorts of value at one place get one each."""
        sort = CHOICE if labels else "%" if unit == "%" else "number"
        free_name = f"{path} ({sort})" if path in self._taken else path
        name = self._column_names.setdefault((path, sort), free_name)
        self._taken.add(path)
        column = self.columns.get(name, Column("draw"))
        known = tuple(dict.fromkeys((*column.labels, *(labels or ()))))
        self.columns[name] = replace(column, unit=column.unit or unit, labels=known)
        return name


class Draw:
    """One drawn number, time or percentage on its own, for runs whose count is not known beforehand."""

    def __init__(self, written: dict[str, Any], place: str, time_unit: str) -> None:
        draws = Draws([Case("", {}, {place: written})], "", time_unit)
        self.place, self._dimensions, self._tree = place, draws.dimensions, draws.trees[0].drawn[place]
        self.median = _median(self._tree)
        self.ends = list(dict.fromkeys(_ends(self._tree)))
        """Every option, and the lowest and highest value of every range."""
        self.is_unbounded = draws.unbounded and isinstance(self._tree, DrawnNumber)

    def of_run(self, seed: int, run: int) -> Any:
        return fill(self._tree, [quantile_of(seed, run, name) for name in self._dimensions], {})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Draw) and (self.place, self._tree) == (other.place, other._tree)

    def __hash__(self) -> int:
        return hash(self.place)


def _median(node: Any) -> Any:
    """Options that are not all numbers count in the order in which they are written."""
    if isinstance(node, DrawnChoice):
        order, weights = np.argsort(node.entries, kind="stable"), np.diff([0, *node.edges, 1])
        return _median(node.options[order[np.searchsorted(weights[order].cumsum(), 0.5)]])
    return (
        written_as(node.distribution.at(0.5), node.distribution.unit)
        if isinstance(node, DrawnNumber)
        else node
    )


def _ends(node: Any) -> list[Any]:
    if isinstance(node, DrawnChoice):
        return [end for option in node.options for end in _ends(option)]
    if not isinstance(node, DrawnNumber):
        return [node]
    drawn = node.distribution
    ends = [drawn.low, drawn.high]
    if math.isinf(drawn.high):
        ends = [drawn.first + sign * NORMAL_REACH * drawn.second for sign in (-1, 1)]
    return [written_as(end, drawn.unit) for end in ends]


def _edges_and_weights(weights: object, count: int) -> tuple[list[float], list[float]]:
    if not isinstance(weights, list) or len(weights) != count:
        raise InputError(f"weights needs a list of {count} numbers, one for each value of the choice")
    numbers = [as_number(weight) for weight in weights]
    if min(numbers) < 0 or not any(numbers):
        raise InputError("weights cannot be negative, and at least one must be above zero")
    *partial, total = itertools.accumulate(numbers)
    return [weight / total for weight in partial], [weight / total for weight in numbers]


def fill(node: Any, quantiles: Sequence[float], drawn: dict[str, float]) -> Any:
    if isinstance(node, DrawnNumber):
        drawn[node.column] = node.distribution.at(quantiles[node.dimension])
        return written_as(drawn[node.column], node.distribution.unit)
    if isinstance(node, DrawnChoice):
        index = node.option_at(quantiles[node.dimension])
        drawn[node.column] = node.entries[index]
        return fill(node.options[index], quantiles, drawn)
    if isinstance(node, DrawnContainer):
        filled = node.written.copy()
        for key, inner in node.drawn.items():
            filled[key] = fill(inner, quantiles, drawn)
        return filled
    return node


def all_draws(node: Any) -> Iterator[DrawnNumber | DrawnChoice]:
    if isinstance(node, DrawnNumber | DrawnChoice):
        yield node
    if isinstance(node, DrawnChoice | DrawnContainer):
        for inner in node.options if isinstance(node, DrawnChoice) else node.drawn.values():
            yield from all_draws(inner)


def _reached(
    node: Any, quantiles: NDArray[np.float64], among: NDArray[np.int64]
) -> Iterator[tuple[DrawnNumber | DrawnChoice, NDArray[np.int64]]]:
    """Each draw that some of the runs `among` come to, and those runs."""
    if not among.size:
        return
    if isinstance(node, DrawnNumber | DrawnChoice):
        yield node, among
    if isinstance(node, DrawnChoice):
        picked = np.searchsorted(node.edges, quantiles[among, node.dimension], side="right")
        for index, option in enumerate(node.options):
            yield from _reached(option, quantiles, among[picked == index])
    if isinstance(node, DrawnContainer):
        for inner in node.drawn.values():
            yield from _reached(inner, quantiles, among)
