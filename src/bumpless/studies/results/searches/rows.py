"""The rows of a search. Their number is not known beforehand, and each says where it was run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.studies.results.records import MARGIN, NEAREST, TRIP, Column, Header, Point, Row
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.searches.answers import Answer, answer_from

ORIGIN = CASE, RUN, PARENT, STEP, FRESH = "$case", "$run", "$noise parent", "$noise step", "$noise run"
"""A row's noise is that of its parent row, moved by a step towards that of a fresh run."""


def origin_columns(dimensions: int) -> list[str]:
    return [*ORIGIN, *(f"$quantile {index}" for index in range(dimensions))]


class SearchRows(StudyRows):
    """All of a `SearchResult` that its summary and plots need."""

    def __init__(self, header: Header, quantiles: NDArray[np.float64], plant: str | Plant) -> None:
        origins = dict.fromkeys(origin_columns(quantiles.shape[1]), Column("origin"))
        columns = {**header.columns, MARGIN: Column("outcome"), NEAREST: header.columns[TRIP], **origins}
        super().__init__(replace(header, columns=columns), quantiles, plant)
        self.method: str = header.search["method"]
        self.answers: tuple[Answer, ...] = ()
        self.resize(0)

    @property
    def is_complete(self) -> bool:
        """If not, it has its rows so far, and no answers."""
        return bool(self.answers)

    def resize(self, rows: int) -> None:
        more = np.full(max(0, rows - self.planned_runs), np.nan)
        self.stored = {name: np.append(values[:rows], more) for name, values in self.stored.items()}
        self.planned_runs = rows

    def make_room(self, rows: int) -> None:
        if rows > self.planned_runs:
            self.resize(max(rows, self.planned_runs * 5 // 4))

    def add(self, row: Row) -> None:
        self.make_room(row.number + 1)
        super().add(row)

    def conclude(self, answers: Sequence[Mapping[str, Any]], rows: int) -> None:
        """Take in the answers, as plain data."""
        self.resize(rows)
        self.answers = tuple(answer_from(self.method, answer) for answer in answers)

    def point(self, row: int) -> Point:
        origin = [self.stored[name][row].item() for name in origin_columns(self.quantiles.shape[1])]
        if math.isnan(origin[0]):
            raise InputError(f"row {row} has not been run; complete the search, or name another row")
        return self.point_at(row, origin)

    def point_at(self, row: int, origin: Sequence[float]) -> Point:
        """`origin` has the values of the `origin_columns`."""
        case, run, parent, step, fresh, *quantiles = origin
        mix, share, own = [], 1.0, run
        while parent >= 0 and share:
            mix.append((int(fresh), share * step))
            share, at = share * math.sqrt(1 - step * step), int(parent)
            own, parent, step, fresh = (self.stored[name][at].item() for name in ORIGIN[1:])
        mix += [(int(own), share)] if mix and share else []
        return Point(row, quantiles, int(case), int(run), tuple(mix))

    def _cases_and_runs(self, rows: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        return self.stored[CASE][rows].astype(int), self.stored[RUN][rows].astype(int)

    def rows_of(self, case: str | int) -> NDArray[np.int64]:
        return np.flatnonzero(self.stored[CASE] == self.case_index(case))

    def numbers(self, name: str, case: str | int | None = None) -> NDArray[np.float64]:
        values = super().numbers(name)
        return values if case is None else values[self.rows_of(case)]
