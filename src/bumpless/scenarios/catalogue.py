"""Finds plants by name, and the scenarios that come with them."""

from __future__ import annotations

import pkgutil
from functools import cache
from pathlib import Path

from bumpless.model.errors import InputError, choose
from bumpless.model.plant import Plant
from bumpless.model.toml import read_toml

ENTRY_POINT_GROUP = "bumpless.plants"
_PACKAGE = Path(__file__).parent.parent


@cache
def _builtin_plants() -> dict[str, str]:
    """By name, the function that builds it. Each plant's folder lists its own in `plants.toml`."""
    listings = sorted(_PACKAGE.glob("*/plants.toml"))
    return {name: function for listing in listings for name, function in read_toml(listing).items()}


def _all_plants() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)} | _builtin_plants()


def plant_names() -> list[str]:
    """The built-in plants, and those that other installed packages provide."""
    return sorted(_all_plants())


def load_plant(plant: str | Plant) -> Plant:
    """The plant of this name."""
    return plant if isinstance(plant, Plant) else _named_plant(plant.strip().casefold())


@cache
def _named_plant(name: str) -> Plant:
    plants = _builtin_plants() if name in _builtin_plants() else _all_plants()  # the search is slow
    function = plants[choose("plant", name, plants)]
    plant = pkgutil.resolve_name(function)()
    if not isinstance(plant, Plant):
        raise InputError(f"{function} did not return a Plant; end it with return builder.build(…)")
    return plant


@cache
def builtin_scenarios() -> dict[str, Path]:
    """The files of the built-in scenarios, by name."""
    paths = sorted(_PACKAGE.glob("*/scenarios/*.toml"), key=lambda path: (path.parent, path.stem.casefold()))
    return {path.stem: path for path in paths}
