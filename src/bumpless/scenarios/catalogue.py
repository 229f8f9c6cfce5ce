"""Finds plants by name, and the scenarios that come with them."""

import importlib
import os
import runpy
import traceback
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from bumpless.model import file_kinds
from bumpless.model.claims import claiming_opened_files
from bumpless.model.errors import InputError, choose
from bumpless.model.files import PathLike, user_path
from bumpless.model.plant import Plant
from bumpless.model.toml import read_toml

ENTRY_POINT_GROUP = "bumpless.plants"
_PACKAGE = Path(__file__).parent.parent
_ADDED: dict[str, tuple[Plant, str | Plant]] = {}


@cache
def _builtin_plants() -> dict[str, str]:
    """By name, the function that builds it. Each family's folder lists its own in `plants.toml`."""
    listings = sorted(_PACKAGE.glob("*/plants.toml"))
    return {name: function for listing in listings for name, function in read_toml(listing).items()}


@cache
def _builtin_files() -> dict[str, str]:
    """The built-in plant files, by name. A plant that a user adds or installs may take such a name."""
    return {path.stem: str(path) for path in sorted(_PACKAGE.glob("*/plants/*.toml"))}


def _all_plants() -> dict[str, str]:
    from importlib.metadata import entry_points

    installed = {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)}
    files = {
        name: path for name, path in _builtin_files().items() if name not in map(str.casefold, installed)
    }
    return files | installed | _builtin_plants()


def plant_names() -> list[str]:
    """The built-in plants, those that other installed packages provide, and those added here."""
    return sorted({*_all_plants(), *(plant.name for plant, _ in _ADDED.values())})


def add_plant(source: str | Plant) -> Plant:
    """Let scenario files in this process name a plant of your own.

    `source` is a `Plant`, or the function that returns one: `"tank.py:quadruple_tank"` or
    `"package.module:quadruple_tank"`. This runs that code, which is why no scenario file can ask for it.
    """
    if isinstance(source, Plant) or is_plant_path(source):
        plant = load_plant(source)
    else:
        with claiming_opened_files(file_kinds.PLANT_SOURCE):
            plant = _built_by(source)
    if plant.name.casefold() in _builtin_plants():
        raise InputError(f'the plant name "{plant.name}" is built in; give yours another')
    _ADDED[plant.name.casefold()] = plant, source
    return plant


def added_plants() -> list[str | Plant]:
    """What `add_plant` was given, so that another process can be given the same."""
    return [source for _, source in _ADDED.values()]


def is_installed(name: str) -> bool:
    """Whether a new process would find this plant without `add_plant`."""
    name = name.strip().casefold()
    return name in _builtin_plants() or (name not in _ADDED and name in map(str.casefold, _all_plants()))


def is_builtin(plant: Plant) -> bool:
    """False also for a user's plant with the name of a built-in one."""
    return plant.name in (*_builtin_plants(), *_builtin_files()) and plant is _named_plant(plant.name)


def source_of(name: str) -> str | None:
    """The function that `add_plant` was given for this plant, if it was given one."""
    _, source = _ADDED.get(name.strip().casefold(), (None, None))
    return source if isinstance(source, str) else None


def is_plant_path(plant: object) -> bool:
    """Whether it stands for a plant file, and not for a plant's name."""
    if not isinstance(plant, str):
        return isinstance(plant, os.PathLike)
    name = plant.strip().casefold()
    return name.endswith(".toml") and name not in _ADDED


def load_plant(plant: PathLike | Plant | Mapping[str, Any]) -> Plant:
    """The plant of this name, or the one in a plant file, whose path ends in `.toml`.

    The table that a stored scenario has in place of a plant file will do too.
    """
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, Mapping):
        from bumpless.scenarios.plant_files.building import stored_plant

        return stored_plant(plant)
    if not isinstance(plant, str) or is_plant_path(plant):
        from bumpless.scenarios.plant_files.building import read_plant

        return read_plant(plant.strip() if isinstance(plant, str) else plant)
    name = plant.strip().casefold()
    return _ADDED[name][0] if name in _ADDED else _named_plant(name)


def as_stored(plant: str | Plant) -> str | dict[str, str]:
    """A plant as plain data: its name, or the whole of its file."""
    if isinstance(plant, str):
        return plant
    return {"name": plant.name, "text": plant.file.text} if plant.file else plant.name


@cache
def _named_plant(name: str) -> Plant:
    plants = _builtin_plants() if name in _builtin_plants() else _all_plants()  # the search is slow
    try:
        source = plants[choose("plant", name, plants)]
        return load_plant(source) if is_plant_path(source) else _built_by(source)
    except InputError as error:
        if name in map(str.casefold, plants):
            raise
        remedy = "for a plant of your own, name its FILE.toml, or use --add-plant FILE.py:FUNCTION"
        raise InputError(f"{error} ({remedy})") from None


def _built_by(reference: str) -> Plant:
    place, _, function = reference.rpartition(":")
    if not place or not function.isidentifier():
        raise InputError(f'"{reference}" names no function; write FILE.py:FUNCTION or MODULE:FUNCTION')
    place = str(user_path(place))
    try:
        names = runpy.run_path(place) if place.endswith(".py") else vars(importlib.import_module(place))
        plant = names[choose("function", function, [name for name in names if callable(names[name])])]()
    except Exception as error:  # the user's own code may raise anything
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == place]
        line = f", line {frames[-1].lineno}" if frames else ""
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"cannot build the plant {reference}{line}: {kind}{error}") from error
    if not isinstance(plant, Plant):
        raise InputError(f"{reference} did not return a Plant; end it with return builder.build(…)")
    return plant


@cache
def builtin_scenarios() -> dict[str, Path]:
    """The files of the built-in scenarios, by name."""
    paths = sorted(_PACKAGE.glob("*/scenarios/*.toml"), key=lambda path: (path.parent, path.stem.casefold()))
    return {path.stem: path for path in paths}


def builtin_studies() -> dict[str, Path]:
    """The files of the built-in studies, by name."""
    return {path.stem: path for path in sorted(_PACKAGE.glob("*/studies/*.toml"))}
