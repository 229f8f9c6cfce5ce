"""A stored run: `/time`, `/columns/<name>`, `/iae`, and the JSON of `/scenario` and `/record`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.files import PathLike
from bumpless.results.records import Bound, Event, SignalInfo, Trip
from bumpless.results.run_data import RunData, column_unit
from bumpless.results.storage import creating, read_array, read_json, reading, write_array, write_json
from bumpless.results.tally import Tally, no_tally

if TYPE_CHECKING:
    import h5py

KIND, FORMAT_VERSION = "run", 2


def write(run: RunData, path: PathLike) -> None:
    record = {
        "name": run.name,
        "time_unit": run.time_unit,
        "columns": list(run.columns),
        "signals": {tag: asdict(info) for tag, info in run.signals.items()},
        "aliases": dict(run.aliases),
        "key_signals": run.key_signals,
        "totals": dict(run.totals),
        "events": [asdict(event) for event in run.events],
        "bounds": [asdict(bound) for bound in run.bounds],
        "trip": asdict(run.trip) if run.trip else None,
        "tally": {
            "period": run.tally.period,
            "iae": list(run.tally.iae),
            "sparse": run.tally.sparse,
            "whole": dict(run.tally.whole),
        },
    }
    with creating(path, KIND, FORMAT_VERSION) as file:
        write_json(file, "record", record)
        write_json(file, "scenario", dict(run.scenario))
        write_array(file, "time", run.time, run.time_unit)
        columns = file.create_group("columns")
        for name, values in run.columns.items():
            write_array(columns, name, values, column_unit(run, name))
        write_array(file, "iae", np.column_stack([run.tally.time, *run.tally.iae.values()]))


def read(path: PathLike) -> dict[str, Any]:
    """The fields of a stored run."""
    with reading(path, KIND, FORMAT_VERSION) as file:
        record, time = read_json(file, "record"), read_array(file, "time").astype(float, copy=False)
        columns = {name: read_array(file, f"columns/{name}") for name in record["columns"]}
        if time.ndim != 1 or not len(time) or not (time[1:] > time[:-1]).all():
            raise ValueError("its times do not rise")
        for name, values in columns.items():
            if values.shape != time.shape or values.dtype.kind != "f":
                raise ValueError(f"{name} does not have one number for each time")
        scenario = dict(read_json(file, "scenario"))
        if file.attrs["format_version"] == 1:
            tally = no_tally(sparse=scenario.get("record_every") is not None)
        else:
            tally = _read_tally(file, record["tally"], time)
        return {
            "name": record["name"],
            "time": time,
            "time_unit": record["time_unit"],
            "columns": columns,
            "signals": {tag: SignalInfo(**info) for tag, info in record["signals"].items()},
            "aliases": dict(record["aliases"]),
            "key_signals": tuple(record["key_signals"]),
            "totals": {name: tuple(total) for name, total in record["totals"].items()},
            "events": tuple(
                Event(**event | {"valves": tuple(event["valves"])}) for event in record["events"]
            ),
            "bounds": tuple(Bound(**bound) for bound in record["bounds"]),
            "trip": Trip(**record["trip"]) if record["trip"] else None,
            "scenario": scenario,
            "tally": tally,
        }


def _read_tally(file: h5py.File, facts: dict[str, Any], records: NDArray[np.float64]) -> Tally:
    time, *columns = read_array(file, "iae").astype(float).T
    if columns and not (np.isin(records, time).all() and (time[1:] > time[:-1]).all()):
        raise ValueError("the times of its IAE are not those of its records")
    iae = dict(zip(facts["iae"], columns, strict=True))
    whole = {name: float(value) for name, value in facts["whole"].items()}
    return Tally(float(facts["period"]), time, iae, bool(facts["sparse"]), whole)
