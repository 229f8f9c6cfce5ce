"""A map of survival over two draws: a grid whose cells are quartered where the outcome changes."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bumpless.model.files import PathLike
from bumpless.studies.definition import Study
from bumpless.studies.results.records import COMPLETED, FAILED
from bumpless.studies.results.searches.answers import MAP, SurvivalMap
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.searches.axes import Plane
from bumpless.studies.searches.coverage import Coverage
from bumpless.studies.searches.driver import (
    LUCK,
    Batch,
    Problem,
    Procedure,
    Progress,
    Search,
    as_study,
    checked_count,
)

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
        Two drawn numbers, by their place, such as "faults.1.at". A failure's `luck` is mapped as its time.
    runs
        At each point. With 1, the other draws are `held` at typical values; with more, they and the noise are
        random, and the same at every point. The study's own `runs` is not used.
    """
    runs = checked_count("runs", runs, 1, _MOST_RUNS)
    search = Search(as_study(study), MAP, runs=runs, values=[str(across).casefold(), str(up).casefold()])
    planes = [Plane(Coverage(search.draws, x.case), across, up, runs, x.seed) for x in search.problems]
    procedure = partial(_survival_map, planes=planes, runs=runs)
    return search.run(procedure, _USUAL_POINTS * runs, path, workers, scheduler, progress)


def _survival_map(problem: Problem, planes: Sequence[Plane], runs: int) -> Procedure:
    plane = planes[problem.case]
    shares, failed = dict[tuple[int, int], float](), 0
    cells = [(x, y, _COARSEST) for x, y in itertools.product(range(0, _SIDE, _COARSEST), repeat=2)]
    while True:
        if new := sorted({corner for cell in cells for corner in _corners(cell)} - shares.keys()):
            quantiles = np.vstack([plane.quantiles((x / _SIDE, y / _SIDE)) for x, y in new])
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
    first, second = plane.axes
    doubts = [f"{failed:,} runs failed, and are left out"] * bool(failed)
    if problem.has_luck and runs == 1:
        doubts.append(f"{LUCK} are not searched, but are the same at every point; sample them with more runs")
    return SurvivalMap(
        names=(first.name, second.name),
        units=(first.unit, second.unit),
        logarithmic=(first.is_logarithmic, second.is_logarithmic),
        points=tuple(
            (first.value(x / _SIDE), second.value(y / _SIDE), share)
            for (x, y), share in sorted(shares.items())
        ),
        surviving=float(np.nansum(areas * corners) / areas.sum()) if areas.any() else np.nan,
        runs=len(shares) * runs,
        doubts=(*doubts, *plane.doubts),
        held=plane.held,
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
