"""Runs a study, or what is left of it, and replays its rows."""

import numbers
import shutil
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike, user_path
from bumpless.model.plant import Plant
from bumpless.results.run import Run
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.parallel import threads_for
from bumpless.simulation.repeats import checked_against, difference, ending_of, warn_of, with_warning
from bumpless.simulation.simulate import simulate
from bumpless.studies.cluster import check_workers, connect, rows_from_cluster
from bumpless.studies.definition import Study
from bumpless.studies.draws import Draws
from bumpless.studies.preparation import Job, PreparedStudy, RowRunner, prepare_study, with_noise_of
from bumpless.studies.results.file import StudyWriter, load_study_result
from bumpless.studies.results.precision import looks
from bumpless.studies.results.records import Row
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.stored import ending_of_row, review

MAX_BYTES_IN_MEMORY = 2 * 2**30
_FEWER = "name fewer signals, or lengthen record_every"


def run_study(
    study: Study | Mapping[str, Any],
    path: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Callable[[float], None] | None = None,
) -> StudyResult:
    """Run every case of a study. The numbers are the same however the work is shared out.

    Parameters
    ----------
    path
        An HDF5 file that gets each run as it ends. If it holds part of this study, the rest is run.
        If it holds all of it, that is returned, with a warning if another release computed it.
    workers
        The number of this machine's cores to use; by default all.
    scheduler
        The address of a Dask scheduler, or a Dask cluster or client, whose workers do the runs instead.
    progress
        Is called after each run with the share done of the runs that were left.

    Raises
    ------
    InputError
        Before any run, if the study does not fit its plant, or the file is in use or holds another study.
    BumplessError
        If the disk is full or the cluster is lost. The file keeps the finished runs.
    """
    prepared = prepare_study(study if isinstance(study, Study) else Study(study))
    return run_prepared_study(prepared, path, workers, scheduler, progress)


def run_prepared_study(
    prepared: PreparedStudy,
    path: PathLike | None,
    workers: int | None,
    scheduler: Any,
    progress: Callable[[float], None] | None,
) -> StudyResult:
    """The part of `run_study` that follows the checks on the study itself."""
    runner, result, row_bytes = prepared
    plant, warning_texts = result.plant, result.warnings
    check_workers(workers, scheduler)
    path = None if path is None else user_path(path)
    _check_size(runner, row_bytes, path)
    for text in warning_texts:
        warnings.warn(text, stacklevel=3)
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        writer = None if path is None else stack.enter_context(StudyWriter(path, result))
        result = cast(StudyResult, writer.result) if writer else result
        result.warnings = warning_texts
        left, kept_bytes = result.planned_runs - result.finished_runs, 0
        if left:
            rows = _rows_left(result, partial(rows_of, runner, client, workers, row_bytes))
            for done, row in enumerate(stack.enter_context(closing(rows)), start=1):
                if writer:
                    writer.add(row)
                else:
                    result.add(row)
                    kept_bytes += sum(values.nbytes for values in row.trajectory.values())
                    if kept_bytes > MAX_BYTES_IN_MEMORY:
                        raise BumplessError(f"the trajectories outgrow 2 GiB; store them in a file, {_FEWER}")
                if progress:
                    progress(done / left)
        if writer:
            writer.finish()
    result.plant = plant
    return result


def rows_of(
    runner: RowRunner, client: Any, workers: int | None, row_bytes: int, jobs: Iterator[Job], count: int
) -> Generator[Row]:
    """The rows of `count` jobs as they end, on a cluster or on this machine."""
    if client:
        return rows_from_cluster(client, runner, jobs, count, row_bytes)
    return runner.rows(jobs, threads_for(count, workers))


def _rows_left(
    result: StudyResult, compute: Callable[[Iterator[Job], int], Generator[Row]]
) -> Generator[Row]:
    """The caller adds each to `result`. No run is begun beyond the next look."""
    header = result.header
    for runs in looks(header.runs) if header.precision else [header.runs]:
        left = ~result.finished.reshape(len(result.cases), -1)[:, :runs]
        if left.any() and not result.is_complete:
            yield from compute(_jobs(result, left), int(left.sum()))


def _jobs(result: StudyResult, left: NDArray[np.bool_]) -> Iterator[Job]:
    """A run of every case at a time, so that an unfinished study is still paired."""
    for run in np.flatnonzero(left.any(axis=0)).tolist():
        for case in np.flatnonzero(left[:, run]).tolist():
            yield case * result.header.runs + run, result.quantiles[run].tolist()


def _check_size(runner: RowRunner, row_bytes: int, path: Path | None) -> None:
    header = runner.header
    rows = header.runs * len(header.cases)
    if header.trajectories != "all":
        return
    size = f"its trajectories would take up to {rows * row_bytes / 2**30:.1f} GiB"
    if path is None and rows * row_bytes > MAX_BYTES_IN_MEMORY:
        raise InputError(f"{size}, and the limit in memory is 2; store them in a file, {_FEWER}")
    if path is not None and path.parent.is_dir() and not path.exists():
        free = shutil.disk_usage(path.parent).free
        if 2 * rows * row_bytes > free:
            raise InputError(f"{size}, and twice that at the end, but {free / 2**30:.1f} are free; {_FEWER}")


def scenario_of(result: StudyRows, row: int, plant: Plant | None = None) -> Scenario:
    """The scenario that a row ran."""
    if isinstance(row, bool) or not isinstance(row, numbers.Integral) or not 0 <= row < result.planned_runs:
        raise InputError(f"there is no row {row!r}; the rows are 0 to {result.planned_runs - 1}")
    header, point = result.header, result.point(int(row))
    case = header.cases[point.case]
    draws = Draws(header.cases, plant or result.plant, header.time_unit)
    parts = (
        header.name,
        case.label if case.values else "",
        f"row {row}" if header.search else f"run {point.run}",
    )
    scenario = with_noise_of(point, draws.scenario(point.case, point.run, point.quantiles, {}))
    return scenario.replace(name=", ".join(filter(None, parts)))


def replay(
    study: StudyResult | SearchResult | Run | PathLike, row: int | None = None, *, plant: Plant | None = None
) -> Run:
    """The full record of one row of a study, or of a run, computed again. `run.scenario` is what it ran.

    If the plant or the numbers are not the stored ones, it warns, and the run has a "warning" event.

    Parameters
    ----------
    study
        A study's result, or its file; or a `Run`.
    row
        For a study, the row's number: the index of `result.to_pandas()`, or the CSV's column "row".
    plant
        The plant, if the result knows it only by a name that is not registered.
    """
    if isinstance(study, Run):
        if row is not None:
            raise InputError("a run has no rows; leave out the row")
        return checked_against(study, simulate({**study.scenario, **({"plant": plant} if plant else {})}))
    result = study if isinstance(study, StudyRows) else load_study_result(study)
    if row is None:
        raise InputError(f"say which row to replay; the rows are 0 to {result.planned_runs - 1}")
    run = simulate(scenario_of(result, row, plant))
    return checked_against_row(result, row, run, plant)


def checked_against_row(result: StudyRows, row: int, run: Run, plant: Plant | None = None) -> Run:
    """The replayed run, with a warning if it or the plant differs from the stored one, or none is stored."""
    if not result.finished[row]:
        text = f"the study stopped before row {row}, so this run is not among its results"
        warnings.warn(text, stacklevel=3)
        run = with_warning(run, text)
    other = difference(ending_of_row(result, row), ending_of(run)) if result.finished[row] else ""
    return with_warning(run, warn_of(f"row {row}", review(result, plant).change, other))
