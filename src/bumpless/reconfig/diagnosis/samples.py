"""Takes the samples that a detector sees out of runs and data frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bumpless.model.aspects import COMMAND
from bumpless.model.errors import InputError, unknown
from bumpless.model.plant import fold_name
from bumpless.results.records import LABEL_COLUMNS
from bumpless.results.run import Run

if TYPE_CHECKING:
    import pandas as pd

Data: TypeAlias = "Run | pd.DataFrame"


@dataclass(frozen=True, eq=False)
class Samples:
    signals: tuple[str, ...]
    values: NDArray[np.float64]
    """A row for each sample."""
    index: Any
    """A run's times, or a frame's own index."""
    interval: float | str | None

    def varying(self) -> Samples:
        """Without the signals that are constant, to rounding."""
        varies = np.ptp(self.values, axis=0) > 1e-12 * np.abs(self.values).max(axis=0)
        signals = tuple(name for name, kept in zip(self.signals, varies, strict=True) if kept)
        return replace(self, signals=signals, values=self.values[:, varies])


def samples_of(
    data: Data | Sequence[Data], signals: Sequence[str] | None, *, normal: bool = False
) -> Samples:
    """Readings and commands, of several runs one after the other. `normal` refuses known faults."""
    pieces = list(data) if isinstance(data, list | tuple) else [data]
    if not pieces:
        raise InputError("there is no data; give at least one run or data frame")
    first = _samples(pieces[0], [signals] if isinstance(signals, str) else signals, normal)
    if len(pieces) == 1:
        return first
    values = np.vstack([first.values, *(_samples(each, first.signals, normal).values for each in pieces[1:])])
    return replace(first, values=values, index=range(len(values)))


def _samples(data: Any, signals: Sequence[str] | None, normal: bool) -> Samples:
    import pandas as pd

    if isinstance(data, Run):
        samples, faulty = _of_run(data, signals), any(event.kind == "fault" for event in data.events)
    elif isinstance(data, pd.DataFrame):
        samples, faulty = _of_frame(data, signals), "faulty" in data and data["faulty"].any()
    else:
        raise InputError(f"expected a Run or a DataFrame with named columns, but got {data!r:.60}")
    if normal and faulty:
        raise InputError('the data holds a fault; train on fault-free runs, or on frame[~frame["faulty"]]')
    if not len(samples.values):
        raise InputError("the data has no samples")
    if not np.isfinite(samples.values).all():
        row, column = np.argwhere(~np.isfinite(samples.values))[0]
        raise InputError(f"{samples.signals[column]} has no value in row {row + 1}; drop or fill such rows")
    return samples


def _of_run(run: Run, signals: Sequence[str] | None) -> Samples:
    import pandas as pd

    seen = {tag: info for tag, info in run.signals.items() if info.kind in ("output", "input")}
    spellings = {info.name: tag for tag, info in seen.items()} | dict(run.aliases) | {x: x for x in seen}
    tags = tuple(seen) if signals is None else _found(signals, spellings)
    columns = [run.columns[COMMAND.of(tag) if seen[tag].kind == "input" else tag] for tag in tags]
    interval = f"{run.time[1] - run.time[0]:.12g} {run.time_unit}" if len(run.time) > 1 else None
    return Samples(tags, np.column_stack(columns), pd.Index(run.time, name="time"), interval)


def _of_frame(frame: pd.DataFrame, signals: Sequence[str] | None) -> Samples:
    numeric = frame.select_dtypes("number").rename(columns=str)
    if not numeric.columns.is_unique:
        raise InputError("two columns of the data have the same name; rename one")
    if signals is None:
        names = tuple(name for name in numeric.columns if name not in LABEL_COLUMNS and "." not in name)
    else:
        names = _found(signals, {name: name for name in numeric.columns})
    columns = [COMMAND.of(name) if COMMAND.of(name) in numeric else name for name in names]
    steps = np.diff(numeric["time"].to_numpy(dtype=float)[:1000]) if "time" in numeric else np.empty(0)
    interval = float(f"{np.median(steps[steps > 0]):.12g}") if (steps > 0).any() else None
    return Samples(names, numeric[columns].to_numpy(dtype=np.float64), frame.index, interval)


def _found(names: Sequence[str], spellings: dict[str, str]) -> tuple[str, ...]:
    folded = {fold_name(spelling): tag for spelling, tag in spellings.items()}
    for name in names:
        if fold_name(name) not in folded:
            raise unknown("signal", name, spellings)
    return tuple(dict.fromkeys(folded[fold_name(name)] for name in names))
