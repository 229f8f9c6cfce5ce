"""First-order and total Sobol indices of tripping and of the margin."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bumpless.model.errors import InputError, SimulationError
from bumpless.model.files import PathLike
from bumpless.studies.definition import Study
from bumpless.studies.results.records import FAILED, TRIPPED
from bumpless.studies.results.searches.answers import NOISE, SENSITIVITY, Sensitivity, SobolIndex
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.results.statistics import TAIL
from bumpless.studies.sampling import SOBOL, sample
from bumpless.studies.searches.driver import (
    LUCK,
    Array,
    Batch,
    Problem,
    Procedure,
    Progress,
    Search,
    as_study,
)

_SMALLEST_SAMPLE, _RESAMPLES, _FEWEST_EVENTS = 16, 200, 30


def find_sensitivity(
    study: Study | Mapping[str, Any],
    path: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> SearchResult:
    """For each case, the Sobol indices of every draw, and of the noise as one more.

    Each answer has them for the `trips` and for the `margin`. The study's `runs` is rounded up to a power of
    two, and with k draws a case takes k + 2 times that. The other arguments are those of `run_study`.
    """
    study = as_study(study)
    size = max(_SMALLEST_SAMPLE, 1 << (study.settings.runs - 1).bit_length())
    search = Search(study, SENSITIVITY, runs=size)
    if not (most := max(len(problem.ranges) for problem in search.problems)):
        raise InputError("there is no draw to judge; draw a value, as in value = { uniform = [0, 1] }")
    procedure = partial(_sensitivity, size=size, search=search)
    return search.run(procedure, size * (most + 3), path, workers, scheduler, progress)


def _sensitivity(problem: Problem, size: int, search: Search) -> Procedure:
    """Saltelli's design: two samples, and the first with each column in turn from the second.

    The run's number is one more column. Otherwise the noise would count towards every total index.
    """
    names = [each.name for each in problem.ranges]
    halves = np.hsplit(sample(SOBOL, size, names * 2, problem.seed), 2)
    first, second = (np.column_stack([x, n * size + np.arange(size)]) for n, x in enumerate(halves))
    names += [NOISE] * (problem.is_random or not names)
    swapped = (np.where(np.arange(first.shape[1]) == column, second, first) for column in range(len(names)))
    design = np.vstack([first, second, *swapped])
    found = yield Batch(design[:, :-1], design[:, -1])
    outcome, margin = (values.reshape(-1, size) for values in (found.outcome, found.margin))
    whole, doubts = np.flatnonzero((outcome != FAILED).all(axis=0)), []
    if len(whole) < 2:
        raise SimulationError(f"too many runs fail: {search.result.failures[min(search.result.failures)]}")
    if len(whole) < size:
        doubts.append(f"{size - len(whole):,} of {size:,} samples had a failed run, and are left out")
    if problem.has_luck:
        doubts.append(f'{LUCK} have no index of their own, but count as "{NOISE}"')
    tripped = outcome[:, whole] == TRIPPED
    if tripped.any() and not tripped.all():
        rarer = int(min(tripped[:2].sum(), (~tripped[:2]).sum()))
        if rarer < _FEWEST_EVENTS:
            doubts.append(
                f"only {rarer} independent runs have the rarer outcome, too few for the trips' indices"
            )
    indices = [_indices(values, size, names, problem.seed) for values in (tripped * 1.0, margin[:, whole])]
    return Sensitivity(indices[0], indices[1], len(design), tuple(doubts))


def _indices(values: Array, size: int, names: list[str], seed: int) -> dict[str, SobolIndex]:
    """`values` has a row for each part of the design. The intervals are percentiles of a bootstrap.

    SciPy's own bootstrap takes time as the square of the size.
    """
    from scipy.stats import sobol_indices

    def estimate(columns: Array) -> Array:
        taken = values[:, None, np.resize(columns, size)]  # SciPy needs a power of two
        with np.errstate(invalid="ignore", divide="ignore"):
            found = sobol_indices(func={"f_A": taken[0], "f_B": taken[1], "f_AB": taken[2:]}, n=size)
        return np.array([np.ravel(found.first_order), np.ravel(found.total_order)])

    if np.ptp(values[:2]) == 0:
        return {}
    generator, count = np.random.default_rng(seed), values.shape[1]
    resampled = [estimate(generator.choice(np.arange(count), count)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [TAIL, 1 - TAIL], axis=0)
    table = np.clip([estimate(np.arange(count)), low, high], 0, 1).T.tolist()
    found = {
        name: SobolIndex(first[0], (first[1], first[2]), total[0], (total[1], total[2]))
        for name, (first, total) in zip(names, table, strict=True)
    }
    return dict(sorted(found.items(), key=lambda each: -each[1].total))
