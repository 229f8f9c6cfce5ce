"""The two axes of a map, and what the other draws are at each of its points."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bumpless.model.errors import InputError, choose
from bumpless.results.wording import quantity
from bumpless.studies.draws import DrawnChoice, DrawnContainer, DrawnNumber, all_draws
from bumpless.studies.sampling import RANDOM, sample
from bumpless.studies.searches.coverage import Coverage
from bumpless.studies.variations import LOG_UNIFORM

_RARE = 0.01  # of the likeliest option's weight; a rarer one is not typical, even if it is the median


class Axis(NamedTuple):
    draw: DrawnNumber
    name: str
    unit: str
    times: tuple[float, float] | None = None
    """For a failure's luck, the ends of the axis."""

    @property
    def is_logarithmic(self) -> bool:
        return self.draw.distribution.kind == LOG_UNIFORM

    def value(self, share: float) -> float:
        if self.times:
            return (1 - share) * self.times[0] + share * self.times[1]
        return self.draw.distribution.at(self.draw.distribution.quantile_along(share))


class Plane:
    """The runs at every point of one case's map. They all take options that hold both axes."""

    def __init__(self, coverage: Coverage, across: str, up: str, runs: int, seed: int) -> None:
        self._coverage, self._draws, self._is_typical = coverage, _axis_draws(coverage, across, up), runs == 1
        self.doubts = [
            f"{coverage.path(draw)} has different ranges under different options, and only the "
            "likeliest is mapped; sweep those options with each"
            for draw in self._draws
            if any(other != draw for other in coverage.sharing(draw.dimension))
        ]
        self.held: dict[str, str] = {}
        names = [coverage.draws.dimensions[dimension] for dimension in coverage.places]
        self._others = sample(RANDOM, runs, names, seed).tolist() if runs > 1 else [[0.5] * len(names)]
        for quantiles in self._others:
            reached = coverage.reached(partial(self._pick, quantiles=quantiles))
        self.axes = [self._axis(draw) for draw in self._draws]
        self._timed: dict[DrawnNumber, float] = {}
        if self._is_typical:
            self._hold(reached)

    def quantiles(self, shares: Sequence[float]) -> list[list[float]]:
        """Of each run at the point that lies these shares of the way along the axes."""
        timed = self._timed | {x.draw: x.value(y) for x, y in zip(self.axes, shares, strict=True) if x.times}
        rows = self._untimed(shares)
        for row in rows if timed else ():
            waits = self._coverage.waits(row)
            for luck, time in timed.items():
                if wait := waits.get(self._coverage.failure(luck) or ""):
                    row[self._coverage.places[luck.dimension]] = wait.quantile(luck, time)
        return rows

    def _untimed(self, shares: Sequence[float]) -> list[list[float]]:
        own = {
            self._coverage.places[draw.dimension]: draw.distribution.quantile_along(share)
            for draw, share in zip(self._draws, shares, strict=True)
        }
        return [[own.get(place, x) for place, x in enumerate(row)] for row in self._others]

    def _pick(self, choice: DrawnChoice, quantiles: list[float]) -> int:
        """The option of one run, whose quantile is changed to take it."""
        place, column = self._coverage.places[choice.dimension], self._coverage.draws.columns[choice.column]
        inside = _inside(choice, self._draws)
        weights = np.array(choice.weights) * [_chance(option, inside) for option in choice.options]
        if not self._is_typical:
            order, share = np.flatnonzero(weights), quantiles[place]
            if len(order) < len(choice.possible):
                self.held[choice.column] = " or ".join(
                    column.labels[int(choice.entries[x])] for x in order.tolist()
                )
        elif column.labels:
            order, share = np.array([weights.argmax()]), 0.5
        else:
            order, share = np.argsort(choice.entries, kind="stable"), 0.5
            order = order[weights[order] >= _RARE * weights.max()]
        ends = weights[order].cumsum()
        option = int(order[ends[:-1].searchsorted(share * ends[-1], side="right")])
        quantiles[place] = choice.quantile_of(option)
        return option

    def _spans(self, luck: DrawnNumber) -> list[tuple[float, float, float]]:
        """For the runs at the map's corners: the failure's first and last time, and the duration."""
        if not (failure := self._coverage.failure(luck)):
            return []
        rows = (row for corner in itertools.product((0, 1), repeat=2) for row in self._untimed(corner))
        waits = {self._coverage.waits(row).get(failure) for row in rows}
        return [(*wait.span(luck), wait.duration) for wait in waits if wait]

    def _axis(self, draw: DrawnNumber) -> Axis:
        if spans := self._spans(draw):
            name, first = f"time of {self._coverage.failure(draw)}", max(x for x, *_ in spans)
            latest = max(last for _, last, _ in spans)
            last = min((last for _, last, duration in spans if last < duration), default=latest)
            if first < last:
                if last < latest:
                    self.doubts.append(f"the {name} is mapped only as far as its shortest mttf allows")
                return Axis(draw, name, self._coverage.draws.time_unit, (first, last))
        return Axis(draw, self._coverage.name(draw), draw.distribution.unit)

    def _hold(self, reached: Sequence[DrawnNumber | DrawnChoice]) -> None:
        """Notes each other draw. A failure with an axis in it must happen, or that axis would do nothing."""
        coverage, values = self._coverage, self._coverage.values(self._others[0])
        names = [coverage.path(draw).casefold() for draw in self._draws]
        waits, unit = coverage.waits(self._others[0]), coverage.draws.time_unit
        for draw in reached:
            if draw in self._draws:
                continue
            column, value = coverage.draws.columns[draw.column], values[draw.column]
            failure = coverage.failure(draw) or ""
            if isinstance(draw, DrawnNumber) and failure in waits and f"{failure}.mttf" not in names:
                time, spans = waits[failure].time(value), self._spans(draw)
                shortest = min((duration for *_, duration in spans), default=math.inf)
                if time >= shortest and any(name.startswith(f"{failure}.") for name in names):
                    time = self._timed[draw] = (spans[0][0] + min(last for _, last, _ in spans)) / 2
                is_late = all(time >= duration for *_, duration in spans)
                self.held[f"time of {failure}"] = "never" if is_late else quantity(time, unit)
            else:
                text = column.labels[int(value)] if column.labels else quantity(value, column.unit)
                self.held[draw.column] = text


def _axis_draws(coverage: Coverage, across: str, up: str) -> tuple[DrawnNumber, ...]:
    """Where options draw them differently, the likeliest pair."""
    numbers: dict[str, list[DrawnNumber]] = {}
    for draw in all_draws(coverage.tree):
        if isinstance(draw, DrawnNumber):
            numbers.setdefault(coverage.name(draw), []).append(draw)
    for name in map(coverage.name, all_draws(coverage.tree)):
        if name not in numbers and name.casefold() in (str(across).casefold(), str(up).casefold()):
            raise InputError(
                f"{name} is a choice, which cannot be an axis; give it a range, as in "
                "{ uniform = [0, 1] }, or sweep it with each for a map of every option"
            )
    if len(numbers) < 2:
        raise InputError(
            "a map needs two drawn numbers in every case; give each a range, as in { uniform = [0, 1] }"
        )
    names = [choose("drawn number", name, numbers) for name in (across, up)]
    pairs = itertools.product(*(dict.fromkeys(numbers[name]) for name in names))
    pair = max(pairs, key=partial(_chance, coverage.tree))
    if names[0] == names[1] or any(x.distribution.low == x.distribution.high for x in pair):
        raise InputError("a map needs two different values, each with a range that has two different ends")
    if not _chance(coverage.tree, pair):
        raise InputError(
            f"no run draws both {names[0]} and {names[1]}; put them in the same option of their choice, "
            "and give it a weight above zero"
        )
    return pair


def _inside(node: object, draws: Sequence[DrawnNumber]) -> list[DrawnNumber]:
    return [draw for draw in draws if draw in all_draws(node)]


def _chance(node: object, draws: Sequence[DrawnNumber]) -> float:
    """That a run which comes to the node makes all these draws in it."""
    if not draws or len(_inside(node, draws)) < len(draws):
        return float(not draws)
    if isinstance(node, DrawnChoice):
        return sum(x * _chance(option, draws) for x, option in zip(node.weights, node.options, strict=True))
    if isinstance(node, DrawnContainer):
        return math.prod(_chance(inner, _inside(inner, draws)) for inner in node.drawn.values())
    return 1.0
