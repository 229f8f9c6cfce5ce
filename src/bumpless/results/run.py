"""The record of one run, as users get it."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bumpless.model import file_kinds
from bumpless.model.files import PathLike
from bumpless.model.outputs import replacing
from bumpless.results import summary
from bumpless.results.run_data import RunData, column_unit
from bumpless.results.windows import Moment
from bumpless.results.wording import spreadsheet_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Run(RunData):
    """Trajectories, events and outcome of one scenario.

    `run["xmeas7"]` is a signal's values at `run.time`, under any of its names. An output is what the
    controllers read, and has the aspects `"xmeas7.true"`, `.healthy` (read by a sensor without faults),
    `.sp` and `.target`. An input is what reaches the valve, and has `.command` and `.position`.

    Metrics cover the whole run, or the window from `start` to `end`: texts such as "10 h", or numbers in
    `time_unit`. Those of the whole run do not depend on `record_every`. One of a window warns if the records
    are too coarse for it.
    """

    def eip(self, name: str, base: Run, *, start: Moment = None, end: Moment = None) -> float:
        """100·(1 − IAE / IAE of `base`): the percentage by which this run is better. See `compare`."""
        from bumpless.results.comparison import compare_runs

        comparison = compare_runs((base, self), start, end, warn=True)
        return comparison.eip(name)[comparison.names[1]]

    def to_pandas(self) -> pd.DataFrame:
        """A table with the index `time`, the columns of `to_csv`, and their units in `attrs["units"]`."""
        import pandas as pd

        index = pd.Index(self.time, name="time")
        table = pd.DataFrame({name: self.columns[name] for name in self}, index=index)
        table.attrs["units"] = {"time": self.time_unit} | {name: column_unit(self, name) for name in self}
        return table

    def to_csv(self, path: PathLike) -> None:
        """Write time, the measurements, the inputs and then all other records, at full precision."""
        names = ["time", *self]
        columns = [self[name] for name in names]
        with (
            replacing(path, file_kinds.TABLE) as draft,
            draft.open("w", encoding="utf-8", newline="") as file,
        ):
            csv.writer(file, lineterminator="\n").writerow(map(spreadsheet_text, names))
            for first in range(0, len(self.time), _ROWS_AT_ONCE):
                rows = np.column_stack([values[first : first + _ROWS_AT_ONCE] for values in columns])
                file.writelines(",".join(map(repr, row)) + "\n" for row in rows.tolist())

    def save(self, path: PathLike) -> None:
        """Write the whole run, with its scenario, as an HDF5 file for `load_run`."""
        from bumpless.results import run_file

        run_file.write(self, path)

    def plot(
        self, signals: str | Sequence[str] | None = None, *, start: Moment = None, end: Moment = None
    ) -> Figure:
        """A panel for each signal, with events and limits marked. See `plot_runs`."""
        from bumpless.results import plots

        return plots.plot_runs([self], signals, start=start, end=end)

    def __repr__(self) -> str:
        return f"<Run {self.name} {summary.outcome_text(self)}; {len(self.time):,} records>"

    def _repr_html_(self) -> str:
        return summary.as_html([f"{self.name} {summary.outcome_text(self)}"], summary.run_tables(self))


def load_run(path: PathLike) -> Run:
    """The run that `Run.save`, or `bumpless run -o`, stored."""
    from bumpless.results import run_file

    return Run(**run_file.read(path))
