"""Time series for disturbances and set points: from a CSV file, or from the plant's own library."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.plant import Plant
from bumpless.model.toml import read_toml
from bumpless.model.units import parse_time
from bumpless.reconfig.entries import Timing
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.changes import Disturbance, Points, SetPoint

Entry = TypeVar("Entry", Disturbance, SetPoint)
Vector = NDArray[np.float64]


def with_file_read(entry: Entry, plant: str | Plant, folder: Path) -> Entry:
    """The entry with the points of its CSV file in place of the file's name."""
    if not isinstance(entry.series, str):
        return entry
    plant = load_plant(plant)
    provided, path = _provided(plant, "series"), folder / entry.series
    if provided and not path.suffix and not path.exists():
        return entry.replace(series=choose("file or series", entry.series, provided))
    points = _read_points(path, plant.time_unit)
    with at_place(path):
        return entry.replace(series=points)


def _read_points(path: Path, time_unit: str) -> list[tuple[float, float]]:
    from bumpless.model.tables import read_table

    table = read_table(path, row_labels=False)
    if table.values.shape[1] != 2:
        raise InputError(f"{path} has {table.values.shape[1]} columns; a series has two: time, then value")
    stated = re.search(
        r"[(\[/_ ]\s*(ms|s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days)\s*[)\]]?$", table.columns[0], re.I
    )
    factor = parse_time(f"1 {stated[1]}", time_unit) if stated else 1.0
    return [(time * factor, value) for time, value in table.values.tolist()]


@lru_cache(maxsize=16)
def sampled(
    plant: Plant, series: str | Points, through: str | None, timing: Timing
) -> tuple[list[int], list[float]]:
    """Periods from the start, and values, between which straight lines give the series at every instant."""
    times, values = _function(plant, "series", series)() if isinstance(series, str) else np.array(series).T
    if through is not None:
        times, values = _function(plant, "converters", through)(times, values)
    places = np.minimum(np.asarray(times) / timing.period, timing.last_instant + 1)
    instants = np.unique(np.concatenate([[0], np.floor(places + 1e-6), np.ceil(places - 1e-6)]))
    return instants.astype(int).tolist(), np.interp(instants * timing.period, times, values).tolist()


def _function(plant: Plant, section: str, name: str) -> Callable[..., tuple[Vector, Vector]]:
    provided = _provided(plant, section)
    function: Callable[..., tuple[Vector, Vector]] = pkgutil.resolve_name(
        provided[choose("series" if section == "series" else "conversion", name, provided)]
    )
    return function


@lru_cache(maxsize=32)
def _provided(plant: Plant, section: str) -> dict[str, Any]:
    """By name, the functions that the plant's `series.toml` lists: its series, or its converters."""
    if plant.library is None or not (plant.library / "series.toml").is_file():
        return {}
    listing = read_toml(plant.library / "series.toml")
    converters = listing.pop("converters", {})
    return dict(converters if section == "converters" else listing)
