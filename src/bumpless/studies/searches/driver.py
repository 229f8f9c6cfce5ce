"""Runs the batches that a search asks for, stores them, and gives it their outcomes.

A search is a generator that depends on the seed and on those outcomes alone. So it is resumed by starting it
again, with the stored rows in place of runs.
"""

import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError
from bumpless.model.files import PathLike, user_path
from bumpless.model.spec import as_number
from bumpless.scenarios.scenario import Scenario
from bumpless.studies.cluster import check_workers, connect
from bumpless.studies.definition import MAX_RUNS, Study
from bumpless.studies.draws import Draws, Range
from bumpless.studies.preparation import prepare_study
from bumpless.studies.results.file import StudyWriter
from bumpless.studies.results.records import MARGIN, OUTCOME, TRIP
from bumpless.studies.results.searches.answers import Answer
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.results.searches.rows import origin_columns
from bumpless.studies.running import rows_of
from bumpless.studies.variations import HIGHEST_QUANTILE

Array = NDArray[Any]
Progress = Callable[[float], None] | None
_SURVEYED_RUNS = 256  # the sample whose extremes are checked before the first run
LUCK = "repairs, later failures and ideal diagnosers' errors"
"""What a problem that `has_luck` leaves to a run's number."""


class Batch(NamedTuple):
    """Runs to make. Each field has an entry for each run, or one for all."""

    quantiles: Array
    """A column for each of the case's ranges."""
    runs: Array | int = 0
    parents: Array | int = -1
    """The rows whose noise is moved by `steps` towards that of the runs `fresh`."""
    steps: Array | float = 0.0
    fresh: Array | int = 0


class Outcomes(NamedTuple):
    rows: Array
    outcome: Array
    limit: Array
    """The place of the limit that tripped among the `limits`, or −1."""
    margins: Array
    """A column for each of the `limits`, in its own unit. Like `margin`, it is NaN for a failed run."""
    margin: Array


class Problem(NamedTuple):
    """One case, as a search sees it."""

    ranges: Sequence[Range]
    limits: Sequence[str]
    """Those that trip."""
    seed: int
    is_noisy: bool
    has_luck: bool = False
    """Whether a run's number decides more than its noise, in a way that no chain can steer."""
    case: int = 0

    @property
    def is_random(self) -> bool:
        """Whether runs with the same draws may differ."""
        return self.is_noisy or self.has_luck

    def quantiles_at(self, normal: Array) -> Array:
        """For standard normal numbers, a column for each range.

        A choice's options lie along its axis from the likeliest to the rarest, however they are listed. So a
        rare option is a tail, which the search is drawn to, and not a sliver among the usual draws.
        """
        from scipy.special import ndtr

        quantiles: Array = ndtr(normal)
        for column, each in enumerate(self.ranges):
            if each.bands:
                low, high = np.array(sorted(each.bands, key=lambda x: float(f"{x[0] - x[1]:.6g}"))).T
                starts = np.append(0, (high - low).cumsum()[:-1])
                at = starts.searchsorted(quantiles[:, column], side="right") - 1
                moved = low[at] + (quantiles[:, column] - starts[at])
                quantiles[:, column] = np.minimum(moved, np.nextafter(high[at], 0))
        return quantiles


Procedure = Generator[Batch, Outcomes, Answer]


def as_study(study: Study | Scenario | Mapping[str, Any]) -> Study:
    if isinstance(study, Study):
        return study
    return Study(study, **({} if isinstance(study, Mapping) and "runs" in study else {"runs": 1}))


def checked_count(name: str, count: object, least: int, most: int) -> int:
    if not (least <= as_number(count) <= most and as_number(count).is_integer()):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {count}")
    return int(as_number(count))


class Search:
    """A study that is checked and ready to be searched. `options` are all else that decides the rows."""

    def __init__(self, study: Study, method: str, **options: Any) -> None:
        settings = study.settings
        lean = dict.fromkeys(("trajectories", "signals", "precision", "sampling", "downtime", "production"))
        runs = max(1, min(_SURVEYED_RUNS, MAX_RUNS // 100 // len(study.cases)))
        study = study.replace(**lean, runs=runs, metrics=settings.metrics or [])
        self._runner, empty, _ = prepare_study(study, {"method": method, **options})
        self.result = SearchResult(empty.header, empty.quantiles, empty.plant)
        self.result.warnings = empty.warnings
        header = empty.header
        self._tripping = [index for index, limit in enumerate(header.limits) if limit.trips]
        if not self._tripping:
            raise InputError(f'the plant "{header.plant}" cannot trip; give an output trip_low or trip_high')
        labels = [header.columns[TRIP].labels[index] for index in self._tripping]
        labels = [x if labels.count(x) == 1 else f"{x} ({n})" for n, x in enumerate(labels, start=1)]
        self.draws = Draws(header.cases, settings.plant, header.time_unit)
        runner = self._runner
        self.problems = [
            Problem(self.draws.ranges(x), labels, settings.seed, runner.is_noisy, runner.has_luck(x), x)
            for x in range(len(header.cases))
        ]

    def run(
        self,
        procedure: Callable[[Problem], Procedure],
        expected_runs: int,
        path: PathLike | None,
        workers: int | None,
        scheduler: Any,
        progress: Progress,
    ) -> SearchResult:
        """All cases take their steps together. `expected_runs`, of one case, serves the progress."""
        check_workers(workers, scheduler)
        expected = expected_runs * len(self.problems)
        if expected > MAX_RUNS:
            raise InputError(
                f"it would take about {expected:,} runs, and the limit is {MAX_RUNS:,}; ask for fewer"
            )
        empty = self.result
        for text in empty.warnings:
            warnings.warn(text, stacklevel=3)
        with ExitStack() as stack:
            client = None if scheduler is None else stack.enter_context(connect(scheduler))
            writer = None if path is None else stack.enter_context(StudyWriter(user_path(path), empty))
            result = self.result = cast(SearchResult, writer.result) if writer else empty
            result.plant, result.warnings = empty.plant, empty.warnings
            if result.is_complete:
                return result
            going = {case: procedure(problem) for case, problem in enumerate(self.problems)}
            batches, answers, count = {case: next(each) for case, each in going.items()}, {}, 0
            names = origin_columns(result.quantiles.shape[1])
            while batches:
                origins = [self._origins(case, batch) for case, batch in batches.items()]
                ends = count + np.cumsum([len(each) for each in origins])
                left = self._left(count, np.vstack(origins), names, path)
                points = (result.point_at(row, origin) for row, origin in left.items())
                with closing(rows_of(self._runner, client, workers, 0, points, len(left))) as rows:
                    for done, row in enumerate(rows if left else (), start=count + 1):
                        values = {**row.values, **dict(zip(names, left[row.number], strict=True))}
                        (writer or result).add(row._replace(values=values))
                        if progress:
                            progress(done / max(expected, 1.05 * ends[-1]))
                for case, end in zip(list(batches), ends.tolist(), strict=True):
                    try:
                        batches[case] = going[case].send(self._outcomes(np.arange(count, end)))
                    except StopIteration as ending:
                        answers[case] = asdict(ending.value)
                        del batches[case]
                    count = end
            result.conclude([answers[case] for case in going], count)
            if writer:
                writer.finish()
        return result

    def _origins(self, case: int, batch: Batch) -> Array:
        """The values of the `origin_columns`, a row for each run."""
        quantiles = np.full((len(batch.quantiles), self.result.quantiles.shape[1]), 0.5)
        own = [each.dimension for each in self.problems[case].ranges]
        quantiles[:, own] = np.where(batch.quantiles == 1, HIGHEST_QUANTILE, batch.quantiles)
        parents = batch.parents if self._runner.is_noisy else -1
        others = (case, batch.runs, parents, batch.steps, batch.fresh)
        return np.column_stack([*(np.broadcast_to(x, len(quantiles)) for x in others), quantiles])

    def _left(
        self, first: int, origins: Array, names: list[str], path: PathLike | None
    ) -> dict[int, list[float]]:
        """By row, the origins of those that are not stored already."""
        self.result.make_room(first + len(origins))
        stored = np.column_stack([self.result.stored[name][first : first + len(origins)] for name in names])
        done = ~np.isnan(stored[:, 0])
        if not np.allclose(stored[done], origins[done], rtol=0, atol=1e-9):
            raise InputError(
                f"the search in {path} takes another course here, as it may on another processor or with "
                "another NumPy or SciPy; complete it where it was begun, or choose another file"
            )
        return dict(zip((first + np.flatnonzero(~done)).tolist(), origins[~done].tolist(), strict=True))

    def _outcomes(self, rows: Array) -> Outcomes:
        stored, limits = self.result.stored, [self.result.header.limits[index] for index in self._tripping]
        margins = [(x.limit - stored[x.column][rows]) * (1 if x.side == "high" else -1) for x in limits]
        tripped = stored[TRIP][rows, None] == self._tripping
        limit = np.where(tripped.any(axis=1), tripped.argmax(axis=1), -1)
        return Outcomes(rows, stored[OUTCOME][rows], limit, np.column_stack(margins), stored[MARGIN][rows])
