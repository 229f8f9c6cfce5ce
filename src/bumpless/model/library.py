"""What comes with a plant beyond its equations: from its library folder, or from its own file."""

from collections.abc import Callable
from typing import TypeVar

from bumpless.model.errors import at_place
from bumpless.model.plant import Plant
from bumpless.model.toml import read_toml

Part = TypeVar("Part")


def library_part(plant: Plant, name: str, read: Callable[..., Part]) -> Part | None:
    """`read` of the keys in the folder's NAME.toml, or in the file's table [NAME], if there is one."""
    if plant.file is not None and (content := plant.file.table(name)):
        place = plant.file.place(name)
    elif plant.library is not None and (path := plant.library / f"{name}.toml").is_file():
        place, content = str(path), read_toml(path)
    else:
        return None
    with at_place(place):
        return read(**content)
