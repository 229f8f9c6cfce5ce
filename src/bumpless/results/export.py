"""A run's records as one table."""

from __future__ import annotations

import csv
from typing import TYPE_CHECKING

import numpy as np

from bumpless.model import file_kinds
from bumpless.model.aspects import signal_of
from bumpless.model.files import PathLike
from bumpless.model.outputs import replacing
from bumpless.results.run_data import RunData
from bumpless.results.wording import spreadsheet_text

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 2000


def column_unit(run: RunData, column: str) -> str:
    return run.signals[signal_of(column)].unit


def to_pandas(run: RunData) -> pd.DataFrame:
    import pandas as pd

    table = pd.DataFrame({name: run.columns[name] for name in run}, index=pd.Index(run.time, name="time"))
    table.attrs["units"] = {"time": run.time_unit} | {name: column_unit(run, name) for name in run}
    return table


def to_csv(run: RunData, path: PathLike) -> None:
    names = ["time", *run]
    columns = [run[name] for name in names]
    with replacing(path, file_kinds.TABLE) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(spreadsheet_text, names))
        for first in range(0, len(run.time), _ROWS_AT_ONCE):
            rows = np.column_stack([values[first : first + _ROWS_AT_ONCE] for values in columns])
            file.writelines(",".join(map(repr, row)) + "\n" for row in rows.tolist())
