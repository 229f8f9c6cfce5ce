"""Turns a study into labelled samples for fault detection and machine learning."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.datasets import braatz
from bumpless.datasets.files import BRAATZ, format_for
from bumpless.datasets.samples import NORMAL, Contents, DatasetSummary, LabelledRun, Segment, as_frame
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import InputError, SimulationError, at_place
from bumpless.model.files import PathLike, user_path
from bumpless.model.signals import Disturbance, Input, Output
from bumpless.reconfig.spares import with_spares
from bumpless.results.records import LABEL_COLUMNS
from bumpless.scenarios.catalogue import load_plant
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.parallel import run_in_threads, threads_for
from bumpless.simulation.preparation import PreparedRun
from bumpless.simulation.recording import TIME
from bumpless.studies.definition import Study
from bumpless.studies.preparation import prepare_study

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES_IN_MEMORY = 2 * 2**30
_BATCH_BYTES = 32 * 2**20
_FEWER = "ask for fewer runs or signals, or lengthen record_every"
Progress = Callable[[float], None] | None


def make_dataset(
    study: Study | Mapping[str, Any],
    *,
    normal: Sequence[str] = (),
    pad: bool = False,
    workers: int | None = None,
    progress: Progress = None,
) -> pd.DataFrame:
    """Run a study, and return a row for each sample, by case and run.

    The columns are `case`, `run`, `sample`, `time`, `label`, `faulty`, `tripped` and `shutdown`, and then the
    study's `signals`, by default every sensor and valve. They are what a control room sees: a sensor's
    reading, and a valve's command.

    Parameters
    ----------
    normal
        Disturbances that are part of normal operation. Any other labels its samples, as a fault does.
    pad
        Repeat the sample of a trip up to the scenario's end, so that runs are of equal length.
    workers, progress
        As for `run_study`.
    """
    source = _Source(study, None, normal, pad, workers, progress)
    if (size := 8 * source.most_values) > MAX_BYTES_IN_MEMORY:
        raise InputError(
            f"it would take {size / 2**30:.1f} GiB, past the limit of 2; call write_dataset, or {_FEWER}"
        )
    runs = [run for batch in source.batches() for run in batch]
    if failed := source.summary.failed:
        warnings.warn(f"{len(failed)} runs failed and are left out, first {failed[0]}", stacklevel=2)
    return as_frame(runs, source.contents)


def write_dataset(
    study: Study | Mapping[str, Any],
    path: PathLike,
    *,
    format: str | None = None,
    normal: Sequence[str] = (),
    pad: bool = False,
    workers: int | None = None,
    progress: Progress = None,
) -> DatasetSummary:
    """Write the table of `make_dataset`, of any size, as its runs end.

    `format` is "csv", "parquet" or "hdf5", by default after the path's suffix; or "braatz" for a folder with
    a 52-column .dat file for each run and their labels in labels.csv.
    """
    chosen = format_for(path, format)
    source = _Source(study, braatz.COLUMNS if chosen.name == BRAATZ else None, normal, pad, workers, progress)
    size = chosen.bytes_per_value * source.most_values
    free = shutil.disk_usage(user_path(path).resolve().parent).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 2**30:.1f} GiB, and {free / 2**30:.1f} are free; {_FEWER}"
        )
    with closing(source.batches()) as batches:
        chosen.write(user_path(path), source.contents, batches)
    return source.summary


class _Source:
    def __init__(
        self,
        study: Study | Mapping[str, Any],
        layout: Sequence[str] | None,
        normal: Sequence[str],
        pad: bool,
        workers: int | None,
        progress: Progress,
    ) -> None:
        if not isinstance(study, Study | Mapping):
            raise InputError(
                f"expected a Study, but got {study!r:.60}; call load_study, or Study(it, runs=N)"
            )
        study = study if isinstance(study, Study) else Study(study)
        plant = with_spares(load_plant(study.settings.plant), study.cases[0].scenario.get("spares", ()))
        if layout and not set(layout) <= set(plant.signals):
            raise InputError(f"{plant.name} lacks the 52 signals of this layout; choose another format")
        seen = [part.tag for part in plant.outputs if not part.derived] + [part.tag for part in plant.inputs]
        with at_place("signals"):
            parts = [
                plant.find(x, Output, Input, Disturbance) for x in layout or study.settings.signals or seen
            ]
            if clash := next((part.tag for part in parts if part.tag in LABEL_COLUMNS), None):
                raise InputError(f'"{clash}" is also a column of every data set; leave it out, or rename it')
        with at_place("normal"):
            names = [normal] if isinstance(normal, str) else normal
            self._normal = {plant.find(name, Disturbance).tag for name in names}
        self._columns = {x.tag: x.tag + (COMMAND if isinstance(x, Input) else "") for x in parts}
        prepared = prepare_study(study)
        self._runner, self._quantiles = prepared.runner, prepared.empty.quantiles
        self.contents = Contents(
            cases=tuple(case.label for case in study.cases),
            runs=study.settings.runs,
            units={part.tag: part.unit for part in parts},
            time_unit=plant.time_unit,
            study=study.to_dict(),
        )
        remark = f'The transient that follows counts as "{NORMAL}"'
        self.summary = DatasetSummary(warnings=[f"{text}. {remark}" for text in prepared.empty.warnings])
        for text in self.summary.warnings:
            warnings.warn(text, stacklevel=3)
        self._rows = len(study.cases) * study.settings.runs
        self._threads, self._pad, self._progress = threads_for(self._rows, workers), pad, progress
        firsts = [self._prepared(row) for row in range(0, self._rows, study.settings.runs)]
        self.most_values = sum(map(_samples, firsts)) * study.settings.runs * (len(parts) + 4)

    def _prepared(self, row: int) -> PreparedRun:
        return self._runner.prepare((row, self._quantiles[row % self.contents.runs].tolist()), {})

    def _fail(self, row: int, reason: object) -> None:
        case, run = divmod(row, self.contents.runs)
        self.summary.failed.append(f'case "{self.contents.cases[case]}", run {run}: {reason}')

    def _prepared_runs(self) -> Iterator[tuple[int, PreparedRun]]:
        for row in range(self._rows):
            try:
                yield row, self._prepared(row)
            except InputError as error:
                self._fail(row, error)

    def _in_order(self) -> Generator[tuple[int, Finished]]:
        """Rows that follow each other and fit one kernel share it. Those that end early wait their turn."""
        shared = replace(self._runner.layout, recorded=frozenset(self._columns), scored=frozenset())

        def layout_for(job: tuple[int, PreparedRun]) -> Layout:
            own = job[1].layout
            return replace(shared | own, period=own.period, integrator=own.integrator)

        for layout, jobs in groupby(self._prepared_runs(), layout_for):
            numbered = (((turn, row), prepared) for turn, (row, prepared) in enumerate(jobs))
            waiting: dict[int, tuple[int, Finished]] = {}
            next_turn = 0
            with closing(run_in_threads(numbered, layout, self._threads)) as results:
                for (turn, row), finished in results:
                    waiting[turn] = row, finished
                    while next_turn in waiting:
                        yield waiting.pop(next_turn)
                        next_turn += 1

    def batches(self) -> Generator[list[LabelledRun]]:
        batch: list[LabelledRun] = []
        size = 0
        with closing(self._in_order()) as results:
            for row, finished in results:
                if finished.failure:
                    self._fail(row, finished.failure)
                    continue
                batch.append(self._labelled(row, finished))
                self.summary.add(batch[-1])
                size += batch[-1].values.nbytes
                if self._progress:
                    self._progress((row + 1) / self._rows)
                if size > _BATCH_BYTES:
                    yield batch
                    batch, size = [], 0
        if not self.summary.runs:
            raise SimulationError(f"every run failed, first {self.summary.failed[0]}")
        if batch:
            yield batch

    def _labelled(self, row: int, finished: Finished) -> LabelledRun:
        prepared, columns = finished.prepared, finished.columns
        first = min(1, len(columns[TIME]) - 1)  # t = 0 has no noise, so it is left out unless it is the trip
        time, point = columns[TIME][first:], prepared.start.point
        values = np.empty((len(time), len(self._columns)))
        for place, (tag, column) in enumerate(self._columns.items()):
            values[:, place] = columns[column][first:] if column in columns else point[tag]
        instants = np.rint(time / prepared.timing.period)
        segments = _segments(prepared, instants, self._normal, finished.trip is not None)
        if self._pad and finished.trip:
            samples = np.arange(1, _samples(prepared) + 1) * prepared.record_periods
            time = prepared.timing.time(np.minimum(samples, prepared.timing.last_sample).astype(float))
            values = np.pad(values, ((0, len(time) - len(values)), (0, 0)), mode="edge")
            segments[-1] = replace(segments[-1], stop=len(time))
        case, run = divmod(row, self.contents.runs)
        return LabelledRun(
            case=case, run=run, time=time, values=values, segments=segments, trip=finished.trip
        )


def _samples(prepared: PreparedRun) -> int:
    return -(-prepared.timing.last_sample // prepared.record_periods)


def _segments(
    prepared: PreparedRun, samples: NDArray[np.float64], normal: set[str], tripped: bool
) -> list[Segment]:
    """Where each label holds. Of several entries on one disturbance, the latest to start is in force."""
    point = prepared.start.point
    changes = [each for each in prepared.changes if each.kind == "disturbance" and each.signal not in normal]
    changes.sort(key=lambda each: each.start)
    faults = prepared.faults
    spans = [(each.start, each.end) for each in faults] + [(each.start, each.end) for each in changes]
    moments = [at for span in spans for at in span if at is not None]
    last = len(samples) - 1
    cuts = {0, last + 1, last if tripped else 0, *np.searchsorted(samples, moments).tolist()}
    segments: list[Segment] = []
    for start, stop in pairwise(sorted(cuts)):
        now = samples[start]
        in_force = {each.signal: each for each in changes if each.start <= now < (each.end or np.inf)}
        causes = {tag for tag, each in in_force.items() if each.value != point[tag] or each.series}
        causes |= {f"{x.target} {x.kind}" for x in faults if x.start <= now < (x.end or np.inf)}
        segments.append(Segment(start, stop, " + ".join(sorted(causes)) or NORMAL, tripped and start == last))
    return segments
