"""A row for each run, and the trajectories that were asked for."""

from __future__ import annotations

import csv
import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model import file_kinds
from bumpless.model.aspects import split_aspect
from bumpless.model.errors import choose, unknown
from bumpless.model.files import PathLike
from bumpless.model.outputs import replacing
from bumpless.model.plant import Plant, fold_name
from bumpless.results.wording import shown_unit, spreadsheet_text
from bumpless.studies.results.records import OUTCOME, PRODUCED, SHORT, Column, Header, Point, Row

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 500
_METRICS = ("iae", "emax", "eu")


class StudyRows:
    """All of a `StudyResult` that its statistics, summary and plots need."""

    def __init__(self, header: Header, quantiles: NDArray[np.float64], plant: str | Plant) -> None:
        self.header, self.quantiles, self.plant = header, quantiles, plant
        self.cases = tuple(case.label for case in header.cases)
        self.planned_runs = header.runs * len(header.cases)
        self.failures: dict[int, str] = {}
        self.warnings: tuple[str, ...] = ()
        self.trajectories: Any = {}
        self.stored = {
            name: np.full(self.planned_runs, np.nan) for name in (*header.columns, *header.metrics)
        }
        """Every column as numbers, with NaN for what a row lacks."""

    def add(self, row: Row) -> None:
        """Take in a finished run."""
        for name, value in row.values.items():
            if name not in self.stored:
                self.stored[name] = np.full(self.planned_runs, np.nan)
            self.stored[name][row.number] = value
        if row.failure:
            self.failures[row.number] = row.failure
        if row.trajectory:
            self.trajectories[row.number] = row.trajectory

    @property
    def finished(self) -> NDArray[np.bool_]:
        """For each row, whether it has been run."""
        return ~np.isnan(self.stored[OUTCOME])

    @property
    def finished_runs(self) -> int:
        """Fewer than `planned_runs` if the study was interrupted."""
        return int(self.finished.sum())

    def point(self, row: int) -> Point:
        case, run = divmod(row, self.header.runs)
        return Point(row, self.quantiles[run].tolist(), case, run)

    def _cases_and_runs(self, rows: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        return np.divmod(rows, self.header.runs)

    def case_index(self, case: str | int) -> int:
        if isinstance(case, numbers.Integral) and 0 <= int(case) < len(self.cases):
            return int(case)
        return self.cases.index(case if case in self.cases else choose("case", case, self.cases))

    def tag(self, name: str) -> str:
        """The one spelling of a signal's name."""
        spellings = {info.name: tag for tag, info in self.header.signals.items()} | dict(self.header.aliases)
        spellings |= {tag: tag for tag in self.header.signals}
        signal, suffix = split_aspect(str(name))
        found = [tag for spelling, tag in spellings.items() if fold_name(spelling) == fold_name(signal)]
        if not found:
            raise unknown("signal", signal, spellings)
        return found[-1] + suffix.casefold()

    def column_name(self, name: str) -> str:
        """The one spelling of a column's name: "iae_xmeas7" for "IAE_reactor_pressure"."""
        if name in self.stored:
            return name
        metric, _, signal = str(name).casefold().partition("_")
        return choose("column", f"{metric}_{self.tag(signal)}" if metric in _METRICS else name, self.stored)

    def column(self, name: str) -> Column:
        """The role, unit and labels of a stored column."""
        header, (metric, _, tag) = self.header, name.partition("_")
        if name in header.columns:
            return header.columns[name]
        if header.production and name in (PRODUCED, SHORT):
            return Column("outcome", header.time_unit)
        if metric not in _METRICS or tag not in header.signals:
            return Column("metric", header.totals.get(name, header.time_unit if "delay" in name else ""))
        unit = shown_unit(header.signals[tag].unit)
        unit = f"({unit})²" if metric == "eu" and unit else unit
        return Column("metric", unit if metric == "emax" else f"{unit} {header.time_unit}".strip())

    def numbers(self, name: str, case: str | int | None = None) -> NDArray[np.float64]:
        """A stored column, for every planned row or for every run of one case."""
        values = self.stored[self.column_name(name)]
        return values if case is None else values.reshape(len(self.cases), -1)[self.case_index(case)]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            name = self.column_name(name)
        return self._table(np.flatnonzero(self.finished), only=name)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table(np.arange(0)))

    def _table(self, rows: NDArray[np.int64], only: str | None = None) -> dict[str, NDArray[Any]]:
        """The columns as people read them. Texts are objects, and None where a row has none."""
        cases, runs = self._cases_and_runs(rows)
        table = {"run": runs, "case": np.array(self.cases, object)[cases], "row": rows}
        for path in dict.fromkeys(path for case in self.header.cases for path in case.values):
            swept = [case.values.get(path) for case in self.header.cases]
            table[path] = np.array(swept, object if any(isinstance(x, str) for x in swept) else float)[cases]
        for name in self.stored if only is None else {only} & set(self.stored):
            if self.column(name).role == "origin":
                continue
            table[name], labels = self.stored[name][rows], self.column(name).labels
            if labels:
                codes = np.nan_to_num(table[name], nan=-1).astype(int)
                table[name] = np.array([*labels, None], object)[codes]
        table["failure"] = np.array([self.failures.get(row) for row in rows.tolist()], object)
        return table

    def to_pandas(self) -> pd.DataFrame:
        """A row for each finished run, with the index that `replay` takes. Units are in `attrs["units"]`."""
        import pandas as pd

        table = pd.DataFrame(self._table(np.flatnonzero(self.finished))).set_index("row")
        table.attrs["units"] = {name: self.column(name).unit for name in self.stored if name in table}
        return table

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each finished run, at full precision."""

        def cell(value: Any) -> object:
            return spreadsheet_text(value) if isinstance(value, str) else None if value != value else value

        rows = np.flatnonzero(self.finished)
        with (
            replacing(path, file_kinds.TABLE) as draft,
            draft.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(cell, self._table(rows[:0])))
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                columns = self._table(rows[first : first + _ROWS_AT_ONCE]).values()
                writer.writerows(zip(*(map(cell, values.tolist()) for values in columns), strict=True))
