"""The layout of the fault-detection files of Russell, Chiang and Braatz (2000): 52 columns and no header."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bumpless.datasets.samples import NORMAL
from bumpless.model.errors import InputError, at_place
from bumpless.model.files import PathLike
from bumpless.model.plant import fold_name
from bumpless.model.tables import CsvNumbers, read_table

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (*(f"xmeas{n}" for n in range(1, 42)), *(f"xmv{n}" for n in range(1, 12)))
_SAMPLES_PER_HOUR = 20
_NORMAL_IN_TESTING, _DROPPED_IN_TRAINING = 160, 20
_PUBLIC_NAME = re.compile(r"d([01]\d|2[01])(_te)?(_run\d+)?", re.I)


def read_braatz(path: PathLike) -> pd.DataFrame:
    """A file such as d01_te.dat, or the transposed d00.dat, with a row for each sample.

    The columns are `sample` (from 1), `time` (in hours, at a sample every 3 min), xmeas1…41 and the commands
    xmv1…11. The files hold no labels. One that is named like a public one gets `label` and `faulty` by
    their convention: in dNN_te the fault starts after row 160, and all of dNN is faulty.
    """
    import pandas as pd

    table = read_table(path, row_labels=False)
    with at_place(path):
        values = _samples_as_rows(table)
    frame = pd.DataFrame(values, columns=list(COLUMNS))
    sample = np.arange(1, len(values) + 1)
    name = _PUBLIC_NAME.fullmatch(Path(path).stem)
    fault, testing = (int(name[1]), bool(name[2])) if name else (0, False)
    frame.insert(0, "sample", sample)
    dropped = _DROPPED_IN_TRAINING if fault and not testing else 0
    frame.insert(1, "time", (sample + dropped) / _SAMPLES_PER_HOUR)
    if name:
        faulty = (sample > (_NORMAL_IN_TESTING if testing else 0)) & (fault > 0)
        label = "xmv4 stuck" if fault == 21 else f"idv{fault}"
        frame.insert(2, "label", pd.Categorical(np.where(faulty, label, NORMAL)))
        frame.insert(3, "faulty", faulty)
    return frame


def _samples_as_rows(table: CsvNumbers) -> NDArray[np.float64]:
    values, named = table.values, [fold_name(name) for name in table.columns]
    if set(COLUMNS) <= set(named):
        return values[:, [named.index(name) for name in COLUMNS]]
    fitting = [each for each in (values, values.T) if each.shape[1] == len(COLUMNS)]
    if not fitting:
        raise InputError(
            f"it has {values.shape[0]} rows of {values.shape[1]} numbers, and this layout has {len(COLUMNS)} "
            "columns, or rows if transposed; check that the file is whole, and has no further columns"
        )
    # A square file: a signal varies far less over time than the signals differ from each other.
    return min(fitting, key=lambda each: each.std(axis=0).sum())


def as_braatz_text(values: NDArray[np.float64]) -> str:
    """Rows as the public files have them, though with eight significant digits for their five."""
    return ("%16.7e" * values.shape[1] + "\n") * len(values) % tuple(values.ravel().tolist())
