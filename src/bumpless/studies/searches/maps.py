"""A map of survival over two draws: a grid whose cells are quartered where the outcome changes."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bumpless.model.errors import InputError, choose
from bumpless.model.files import PathLike
from bumpless.studies.definition import Study
from bumpless.studies.results.records import COMPLETED, FAILED
from bumpless.studies.results.searches.answers import MAP, SurvivalMap
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.sampling import RANDOM, sample
from bumpless.studies.searches.driver import (
    LUCK,
    Batch,
    Problem,
    Procedure,
    Progress,
    Search,
    as_study,
    checked_count,
    uneven_ranges,
)
from bumpless.studies.variations import LOG_UNIFORM, Distribution

_SIDE, _COARSEST = 64, 8  # the map and its largest cell, in finest cells
_USUAL_POINTS, _MOST_RUNS = 500, 2000
Cell = tuple[int, int, int]
"""Its lower corner, and its side."""


def map_survival(
    study: Study | Mapping[str, Any],
    across: str,
    up: str,
    path: PathLike | None = None,
    *,
    runs: int = 1,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> SearchResult:
    """For each case, where the plant survives over the ranges of two draws, to 1/64 of each.

    Each answer has the `points` that were tried. The other arguments are those of `run_study`.

    Parameters
    ----------
    across, up
        Two drawn numbers, by their place, such as "faults.1.at".
    runs
        At each point. With 1, the other draws are at their medians; with more, they and the noise are random,
        and the same at every point. The study's own `runs` is not used.
    """
    runs = checked_count("runs", runs, 1, _MOST_RUNS)
    search = Search(as_study(study), MAP, runs=runs, values=[str(across).casefold(), str(up).casefold()])
    for problem in search.problems:
        _axes(problem, across, up)
    procedure = partial(_survival_map, across=across, up=up, runs=runs)
    return search.run(procedure, _USUAL_POINTS * runs, path, workers, scheduler, progress)


def _axes(problem: Problem, across: str, up: str) -> dict[int, Distribution]:
    """By their place among the ranges."""
    numbers = {x.name: (place, x.distribution) for place, x in enumerate(problem.ranges) if x.distribution}
    for each in problem.ranges:
        if not each.distribution and each.name.casefold() in (str(across).casefold(), str(up).casefold()):
            raise InputError(
                f"{each.name} is a choice, which cannot be an axis; give it a range, as in "
                "{ uniform = [0, 1] }, or sweep it with each for a map of every option"
            )
    if len(numbers) < 2:
        raise InputError(
            "a map needs two drawn numbers in every case; give each a range, as in { uniform = [0, 1] }"
        )
    axes = dict(numbers[choose("drawn number", name, numbers)] for name in (across, up))
    if len(axes) < 2 or any(each.low == each.high for each in axes.values()):
        raise InputError("a map needs two different values, each with a range that has two different ends")
    return axes


def _survival_map(problem: Problem, across: str, up: str, runs: int) -> Procedure:
    axes, names = _axes(problem, across, up), [each.name for each in problem.ranges]
    others = sample(RANDOM, runs, names, problem.seed) if runs > 1 else np.full((1, len(names)), 0.5)
    lattice = np.array([[x.quantile_along(n / _SIDE) for n in range(_SIDE + 1)] for x in axes.values()])
    shares, failed = dict[tuple[int, int], float](), 0
    cells = [(x, y, _COARSEST) for x, y in itertools.product(range(0, _SIDE, _COARSEST), repeat=2)]
    while True:
        if new := sorted({corner for cell in cells for corner in _corners(cell)} - shares.keys()):
            quantiles = np.tile(others, (len(new), 1))
            quantiles[:, list(axes)] = np.repeat(lattice[[0, 1], np.array(new)], runs, axis=0)
            found = yield Batch(quantiles, np.tile(np.arange(runs), len(new)))
            survived, lost = ((found.outcome == x).reshape(-1, runs).sum(axis=1) for x in (COMPLETED, FAILED))
            with np.errstate(invalid="ignore"):
                shares.update(zip(new, (survived / (runs - lost)).tolist(), strict=True))
            failed += int(lost.sum())
        finer = [part for cell in cells for part in _refined(cell, shares)]
        if len(finer) == len(cells):
            break
        cells = finer
    corners = np.array([[shares[corner] for corner in _corners(cell)] for cell in cells])
    areas = np.array([[side**2] for *_, side in cells]) * ~np.isnan(corners)
    first, second = axes.values()
    doubts = [f"{failed:,} runs failed, and are left out"] * bool(failed)
    if problem.has_luck and runs == 1:
        doubts.append(f"{LUCK} are not searched, but are the same at every point; sample them with more runs")
    doubts += uneven_ranges([problem.ranges[place] for place in axes])
    return SurvivalMap(
        names=(names[next(iter(axes))], names[list(axes)[1]]),
        units=(first.unit, second.unit),
        logarithmic=(first.kind == LOG_UNIFORM, second.kind == LOG_UNIFORM),
        points=tuple(
            (first.at(lattice[0, x].item()), second.at(lattice[1, y].item()), share)
            for (x, y), share in sorted(shares.items())
        ),
        surviving=float(np.nansum(areas * corners) / areas.sum()) if areas.any() else np.nan,
        runs=len(shares) * runs,
        doubts=tuple(doubts),
    )


def _corners(cell: Cell) -> list[tuple[int, int]]:
    x, y, side = cell
    return list(itertools.product((x, x + side), (y, y + side)))


def _refined(cell: Cell, shares: Mapping[tuple[int, int], float]) -> list[Cell]:
    """Its quarters, if the points on its border differ in whether none, under half, most or all survive.

    Finer neighbours' points count too, so an edge is followed into a cell whose own corners agree.
    """
    x, y, side = cell
    on_it = (shares.get(point) for point in itertools.product(range(x, x + side + 1), range(y, y + side + 1)))
    kinds = {(share >= 0, share > 0, share >= 0.5, share == 1) for share in on_it if share is not None}
    if side == 1 or len(kinds) == 1:
        return [cell]
    return [(*corner, side // 2) for corner in _corners((x, y, side // 2))]
