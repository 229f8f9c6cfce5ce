"""Time series for disturbances and set points: from a CSV file, or from the plant's own library."""

import pkgutil
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import at_place, choose
from bumpless.model.files import user_path
from bumpless.model.plant import Plant, fold_name
from bumpless.model.toml import read_toml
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
    provided, path = _provided(plant, "series"), user_path(entry.series, folder)
    if provided and not path.suffix and not path.exists():
        return entry.model_copy(update={"series": choose("file or series", entry.series, provided)})

    from bumpless.scenarios.series_file import read_points

    points = read_points(path, plant.time_unit, _unit_of(entry, plant))
    with at_place(path):
        return entry.replace(series=points)


def _unit_of(entry: Entry, plant: Plant) -> str:
    """The unit that the entry's series must have. Empty if the plant does not know the signal."""
    if entry.through is not None:
        return str(_converter(plant, entry.through).get("unit", ""))
    name = entry.name if isinstance(entry, Disturbance) else entry.signal
    signal = plant.signals.get(plant.spellings.get(fold_name(name.removesuffix(SETPOINT)), ""))
    return signal.unit if signal else ""


@lru_cache(maxsize=16)
def sampled(
    plant: Plant, series: str | Points, through: str | None, timing: Timing
) -> tuple[list[int], list[float]]:
    """Periods from the start, and values, between which straight lines give the series at every instant."""
    times, values = _own_series(plant, series) if isinstance(series, str) else np.array(series).T
    if through is not None:
        times, values = pkgutil.resolve_name(_converter(plant, through)["function"])(times, values)
    places = np.minimum(np.asarray(times) / timing.period, timing.last_sample + 1)
    samples = np.unique(np.concatenate([[0], np.floor(places + 1e-6), np.ceil(places - 1e-6)]))
    return samples.astype(int).tolist(), np.interp(samples * timing.period, times, values).tolist()


def _own_series(plant: Plant, name: str) -> tuple[Vector, Vector]:
    provided = _provided(plant, "series")
    times, values = pkgutil.resolve_name(provided[choose("series", name, provided)])()
    return times, values


def _converter(plant: Plant, name: str) -> dict[str, str]:
    """Its `function`, and the `unit` that this takes."""
    provided = _provided(plant, "converters")
    return dict(provided[choose("conversion", name, provided)])


@lru_cache(maxsize=32)
def _provided(plant: Plant, section: str) -> dict[str, Any]:
    """By name, the functions that the plant's `series.toml` lists: its series, or its converters."""
    if plant.library is None or not (plant.library / "series.toml").is_file():
        return {}
    listing = read_toml(plant.library / "series.toml")
    converters = listing.pop("converters", {})
    return dict(converters if section == "converters" else listing)
