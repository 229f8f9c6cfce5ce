"""Searches the ranges of the draws for the least margin, and for the mildest trip.

The search is a topographical multistart (Törn and Viitanen, 1992) in the unit cube. Each round samples around
the points that beat their neighbours, in the margin as a whole or in that of one limit, and around those that
lie further below their neighbours' trend, since that may be the rim of a narrow dip.
"""

import itertools
import math
from collections.abc import Generator, Mapping
from functools import partial
from typing import Any

import numpy as np

from bumpless.model.errors import InputError, SimulationError
from bumpless.model.files import PathLike
from bumpless.studies.definition import Study
from bumpless.studies.draws import DrawnChoice, DrawnNumber
from bumpless.studies.results.records import END_TIME, FAILED, NEAREST, OUTCOMES, TRIPPED
from bumpless.studies.results.searches.answers import STRESS, Extreme, WorstCase
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.sampling import SOBOL, sample
from bumpless.studies.searches.coverage import Coverage, Wait
from bumpless.studies.searches.driver import (
    LUCK,
    Array,
    Batch,
    Outcomes,
    Problem,
    Procedure,
    Progress,
    Search,
    as_study,
    checked_count,
)

DEFAULT_RUNS, _FEWEST_RUNS, _MOST_RUNS = 800, 50, 20_000
_SCAN, _FOR_THE_MILDEST = 0.3, 0.15  # shares of the runs
_ROUNDS, _MILD_ROUNDS = 20, 10
_MOST_FITTED_DRAWS = 10
_FAILING, _FAILING_TOGETHER = 0.8, 1.5  # at most: the share of the scan in which a part fails; parts in a run


def stress(
    study: Study | Mapping[str, Any],
    path: PathLike | None = None,
    *,
    runs: int = DEFAULT_RUNS,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> SearchResult:
    """For each case, the draws that leave the least margin, and the mildest ones that still trip.

    Each answer has a `worst` and a `mildest`, with their `margin`, `values` and `row`. A normal draw without
    `within` ranges over four standard deviations. All runs have the noise of the study's first. The other
    arguments are those of `run_study`.

    Parameters
    ----------
    runs
        The most that each case may take. The study's own `runs` is not used.
    """
    runs = checked_count("runs", runs, _FEWEST_RUNS, _MOST_RUNS)
    search = Search(as_study(study), STRESS, runs=runs)
    if not any(problem.ranges for problem in search.problems):
        raise InputError("there is no range to search; draw a value, as in value = { uniform = [0, 1] }")
    return search.run(
        partial(_worst_case, runs=runs, search=search), runs, path, workers, scheduler, progress
    )


class _Cube:
    """The points tried so far. A number runs through its range from 0 to 1, and options have equal parts.

    A failure's luck runs through the times of the run, and the rest of its range stands for never.
    """

    def __init__(self, coverage: Coverage) -> None:
        self._coverage, self._seen = coverage, set[bytes]()
        sharing = [coverage.sharing(dimension) for dimension in coverage.places]
        counts = [{len(x.possible) if isinstance(x, DrawnChoice) else 0 for x in each} for each in sharing]
        self.options = np.array([max(each) if len(each) == 1 else 0 for each in counts], int)
        parts = sum(any(map(coverage.failure, each)) for each in sharing)
        self._failing = min(_FAILING, _FAILING_TOGETHER / max(parts, 1))
        self.points = np.empty((0, len(sharing)))
        self.found: Outcomes

    def middle(self) -> Array:
        """Each number's median, and each choice's likeliest option."""
        coverage = self._coverage
        middle = np.full(len(coverage.places), 0.5)
        usual = coverage.reached(lambda choice: int(np.argmax(choice.weights)))
        for draw in (*(coverage.sharing(dimension)[0] for dimension in coverage.places), *usual):
            if isinstance(draw, DrawnNumber):
                share = 1.0 if coverage.failure(draw) else draw.distribution.median_along
            else:
                share = (draw.possible.index(int(np.argmax(draw.weights))) + 0.5) / len(draw.possible)
            middle[coverage.places[draw.dimension]] = share
        for luck, wait in self._steer(middle)[1].items():
            (first, last), median = wait.span(luck), wait.time(luck.distribution.at(0.5))
            if median < last:
                middle[coverage.places[luck.dimension]] = self._failing * (median - first) / (last - first)
        return middle

    def failure_times(self, point: Array) -> dict[str, float | None]:
        quantiles, waits = self._steer(point)
        times = {}
        for luck, wait in waits.items():
            time = wait.time(luck.distribution.at(quantiles[self._coverage.places[luck.dimension]]))
            times[str(self._coverage.failure(luck))] = time if time < wait.duration else None
        return times

    def _steer(self, point: Array) -> tuple[list[float], dict[DrawnNumber, Wait]]:
        """The point's quantiles, and the wait that each luck among them decides."""
        coverage, quantiles = self._coverage, [0.5] * len(point)

        def pick(choice: DrawnChoice) -> int:
            possible, share = choice.possible, point[coverage.places[choice.dimension]]
            return possible[min(int(share * len(possible)), len(possible) - 1)]

        lucks: dict[DrawnNumber, str] = {}
        for draw in coverage.reached(pick):
            place = coverage.places[draw.dimension]
            if isinstance(draw, DrawnChoice):
                quantiles[place] = draw.quantile_of(pick(draw))
            else:
                quantiles[place] = draw.distribution.quantile_along(point[place].item())
                lucks |= {draw: failure} if (failure := coverage.failure(draw)) else {}
        every = coverage.waits(quantiles) if lucks else {}
        waits = {luck: every[failure] for luck, failure in lucks.items() if every}
        for luck, wait in waits.items():
            (first, last), place = wait.span(luck), coverage.places[luck.dimension]
            share = point[place].item() / self._failing
            quantiles[place] = wait.quantile(luck, first + share * (last - first) if share < 1 else math.inf)
        return quantiles, waits

    def run(self, points: Array, most: int) -> Generator[Batch, Outcomes]:
        """The first of the points that are new."""
        points, counts = np.clip(points, 0, 1), np.maximum(self.options, 1)
        option = np.minimum(points * counts, counts - 1).astype(int)
        points = np.where(self.options, (option + 0.5) / counts, points)
        new = [*{x.tobytes(): n for n, x in enumerate(points) if x.tobytes() not in self._seen}.values()][
            :most
        ]
        if not new:
            return
        points = points[new]
        self._seen.update(point.tobytes() for point in points)
        found = yield Batch(np.array([self._steer(point)[0] for point in points]))
        if len(self.points):
            found = Outcomes(*map(np.concatenate, zip(self.found, found, strict=True)))
        self.points, self.found = np.vstack([self.points, points]), found

    def distances(self, anchor: Array) -> Array:
        """Another option counts as a whole range."""
        offsets = self.points - anchor
        return np.linalg.norm(np.where(self.options, np.abs(offsets) > 1e-9, offsets), axis=1)


def _worst_case(problem: Problem, runs: int, search: Search) -> Procedure:
    generator, size = np.random.default_rng(problem.seed), len(problem.ranges)
    cube = _Cube(Coverage(search.draws, problem.case))
    even = sample(SOBOL, runs, [each.name for each in problem.ranges], problem.seed)
    corners = generator.integers(2, size=(runs // 25, size)).astype(float)
    if 2**size <= len(corners):
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    used = round(_SCAN * runs)
    yield from cube.run(np.vstack([cube.middle(), corners, even[:used]]), runs)
    if (cube.found.outcome == FAILED).all():
        raise SimulationError(f"every run fails: {search.result.failures[cube.found.rows[0]]}")
    for rounds_left in range(_ROUNDS if size else 0, 0, -1):
        reserve = round(_FOR_THE_MILDEST * runs) if (cube.found.outcome == TRIPPED).any() else 0
        if (count := -(-(runs - reserve - len(cube.points)) // rounds_left)) > 0:
            scanned, used = even[used : used + count // 5], used + count // 5
            near = _near_the_promising(cube, 2 * count, generator)
            yield from cube.run(np.vstack([scanned, near]), count)
    mildest = yield from _mildest(cube, runs, generator)
    found, doubts = cube.found, []
    if (failed := found.rows[found.outcome == FAILED]).size:
        doubts.append(f"{len(failed):,} runs failed, such as row {failed[0]}, and may hide a worse case")
    if size and mildest is None and np.nanmin(found.margin) == np.nanmax(found.margin):
        doubts.append("the margin is the same in every run, so it could not guide the search")
    if problem.has_luck:
        doubts.append(
            f"{LUCK} are not searched, but are the same in every run, so a plain study may find worse; "
            "to search a repair, list the fault under faults, and draw its at and until"
        )

    def extreme(place: int) -> Extreme:
        result, row = search.result, int(found.rows[place])
        values: dict[str, float | str] = {}
        for name, column in result.header.columns.items():
            if column.role == "draw" and not np.isnan(value := result.stored[name][row].item()):
                values[name] = column.labels[int(value)] if column.labels else value
        limit = result.column(NEAREST).labels[int(result.stored[NEAREST][row])]
        outcome, end = OUTCOMES[int(found.outcome[place])], result.stored[END_TIME][row].item()
        times = cube.failure_times(cube.points[place])
        return Extreme(row, outcome, found.margin[place].item(), end, limit, values, times)

    worst = extreme(int(np.nanargmin(found.margin)))
    return WorstCase(worst, None if mildest is None else extreme(mildest), len(found.rows), tuple(doubts))


def _near_the_promising(cube: _Cube, count: int, generator: np.random.Generator) -> Array:
    """A third of them are near the worst so far."""
    from scipy.spatial import KDTree

    known = cube.found.outcome != FAILED
    points, margin, size = cube.points[known], cube.found.margin[known], cube.points.shape[1]
    if len(points) < 2 * size + 4:
        return generator.random((count, size))
    distances, neighbours = (x[:, 1:] for x in KDTree(points).query(points, 2 * size + 3))
    radius, promise = distances[:, size], np.zeros(len(points))
    for weight, values in ((1, margin), *((0.5, each) for each in cube.found.margins[known].T)):
        around = values[neighbours]
        minima = np.flatnonzero((values <= around.min(axis=1)) & (values < around.max(axis=1)))
        minima = minima[np.argsort(values[minima], kind="stable")]
        # A point's neighbours close in as it is refined, and so others get their turn.
        promise[minima] = np.maximum(promise[minima], weight * radius[minima] / np.arange(1, len(minima) + 1))
    centres = [np.argsort(-promise, kind="stable")[:2]]
    if size <= _MOST_FITTED_DRAWS:
        terms = np.dstack([np.ones(neighbours.shape), points[neighbours] - points[:, None]])
        trend = (np.linalg.pinv(terms, rcond=1e-6)[:, 0] * margin[neighbours]).sum(axis=1)
        below = np.minimum(trend, margin[neighbours].max(axis=1)) - margin
        centres.append(np.argsort(-(below * radius).round(12), kind="stable")[:2])
    chosen = np.resize(np.concatenate([[margin.argmin()] * 2, *centres]), count)
    spread = radius[chosen, None] * 2 ** generator.uniform(-1, 2, (count, 1)) / np.sqrt(size)
    moved = points[chosen] + spread * generator.standard_normal((count, size))
    # Worst cases often lie on a face of the cube, or under another option.
    jumps = generator.random((count, size)) < 0.15 / size
    ends = np.where(cube.options, generator.random((count, size)), generator.integers(2, size=(count, size)))
    stays = generator.random((count, size)) < (1 - 1 / size) * generator.random((count, 1)) ** 2
    return np.where(jumps, ends, np.where(stays, points[chosen], moved))


def _mildest(
    cube: _Cube, runs: int, generator: np.random.Generator
) -> Generator[Batch, Outcomes, int | None]:
    """The trip nearest to the middle of the draws; or, if that does not survive, to the safest run."""
    tripped, margin = cube.found.outcome == TRIPPED, cube.found.margin
    if not tripped.any():
        return None
    if np.nanmax(margin) < 0:
        return int(np.nanargmax(margin))
    anchor = cube.points[0 if margin[0] >= 0 else np.nanargmax(margin)]

    def nearest() -> int:
        return int(np.where(cube.found.outcome == TRIPPED, cube.distances(anchor), np.inf).argmin())

    for rounds_left in range(_MILD_ROUNDS, 0, -1):
        count, best = -(-(runs - len(cube.points)) // rounds_left), cube.points[nearest()]
        offset, shape = np.where(cube.options, 0, best - anchor), (count, len(anchor))
        length, scale = np.linalg.norm(offset), 2 ** generator.uniform(-2, 1, (count, 1)) * 0.1
        turned = offset + (cube.options == 0) * length * scale * 2 * generator.standard_normal(shape)
        turned[::3] = offset
        turned *= generator.random(shape) > 0.1 / len(anchor)
        shorter = length * (1 - scale * rounds_left / 4 * generator.random((count, 1)))
        moved = anchor + turned * shorter / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
        options = np.where(generator.random(shape) < 0.2, anchor, best)
        yield from cube.run(np.where(cube.options, options, moved), count)
    return nearest()
