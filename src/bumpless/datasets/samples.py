"""Labelled samples, run by run, and the table that they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.results.records import Trip

if TYPE_CHECKING:
    import pandas as pd

NORMAL = "normal"


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What a data set will hold."""

    cases: tuple[str, ...]
    runs: int
    """In each case."""
    units: Mapping[str, str]
    """By signal, in the order of the columns."""
    time_unit: str
    study: Mapping[str, Any]


@dataclass(frozen=True)
class Segment:
    """Consecutive samples of a run with the same marks, as a slice of its rows."""

    start: int
    stop: int
    label: str
    shutdown: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledRun:
    case: int
    run: int
    time: NDArray[np.float64]
    values: NDArray[np.float64]
    """A row for each sample, a column for each signal."""
    segments: Sequence[Segment]
    trip: Trip | None


@dataclass
class DatasetSummary:
    """What was written."""

    runs: int = 0
    samples: int = 0
    tripped: int = 0
    labels: dict[str, int] = field(default_factory=dict)
    """The number of samples with each label."""
    failed: list[str] = field(default_factory=list)
    """Each run that could not be computed and is left out, with the reason."""
    warnings: list[str] = field(default_factory=list)
    """Why some runs leave the operating point at once, which no label shows."""

    def add(self, run: LabelledRun) -> None:
        self.runs += 1
        self.samples += len(run.time)
        self.tripped += run.trip is not None
        for segment in run.segments:
            self.labels[segment.label] = self.labels.get(segment.label, 0) + segment.stop - segment.start


def label_columns(runs: Sequence[LabelledRun], codes: dict[str, int]) -> dict[str, NDArray[Any]]:
    """`LABEL_COLUMNS`, with cases and labels as numbers. New labels are added to `codes`."""
    segments = [segment for run in runs for segment in run.segments]
    run_lengths, lengths = [len(run.time) for run in runs], [each.stop - each.start for each in segments]
    labels = [codes.setdefault(each.label, len(codes)) for each in segments]
    return {
        "case": np.repeat(np.array([run.case for run in runs], np.int32), run_lengths),
        "run": np.repeat(np.array([run.run for run in runs], np.int32), run_lengths),
        "sample": np.concatenate([np.arange(1, length + 1, dtype=np.int32) for length in run_lengths]),
        "time": np.concatenate([run.time for run in runs]),
        "label": np.repeat(np.array(labels, np.int32), lengths),
        "faulty": np.repeat([each.label != NORMAL for each in segments], lengths),
        "tripped": np.repeat([run.trip is not None for run in runs], run_lengths),
        "shutdown": np.repeat([each.shutdown for each in segments], lengths),
    }


def as_frame(runs: Sequence[LabelledRun], contents: Contents) -> pd.DataFrame:
    import pandas as pd

    codes = {NORMAL: 0}
    columns: dict[str, Any] = label_columns(runs, codes)
    columns["case"] = pd.Categorical.from_codes(columns["case"], contents.cases)
    columns["label"] = pd.Categorical.from_codes(columns["label"], list(codes))
    signals = pd.DataFrame(np.vstack([run.values for run in runs]), columns=list(contents.units), copy=False)
    frame = pd.concat([pd.DataFrame(columns), signals], axis=1)
    frame.attrs["units"] = {"time": contents.time_unit, **contents.units}
    return frame
