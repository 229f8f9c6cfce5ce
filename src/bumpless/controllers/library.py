"""The structures that come with a plant, from the `structures.toml` of its library or from its file."""

from collections.abc import Mapping
from functools import lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.structure import Resolver, Structure
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.spec import Spec
from bumpless.model.toml import read_toml


class _Library(Spec):
    format_version: int = 1
    structures: dict[str, Structure] = {}  # noqa: RUF012  (pydantic copies it)


@lru_cache(maxsize=32)
def builtin_structures(plant: Plant) -> dict[str, Structure]:
    """The plant's own structures, by name."""
    structures: dict[str, Structure] = {}
    for name, content in plant.file.table("structures").items() if plant.file else ():
        with at_place(plant.file and plant.file.place("structures", name)):
            if not isinstance(content, dict):
                raise InputError(f"expected a table; start it with [structures.{name}]")
            if name.casefold() in map(str.casefold, structures):
                raise InputError("two structures' names differ only in letter case; rename one")
            structures[name] = Structure(**content)
    for path in sorted(plant.library.glob("structures*.toml"), key=lambda p: p.stem) if plant.library else ():
        content = read_toml(path)
        with at_place(path):
            structures |= _Library(**content).structures
    return structures


def resolve_structure(
    plant: Plant, name: str, own: Mapping[str, Structure] | None = None
) -> tuple[Block, ...]:
    """Every block of a built-in structure, or of one of `own`, in the order in which they run."""
    return resolver(plant, own or {}).blocks(name)


def resolver(plant: Plant, own: Mapping[str, Structure]) -> Resolver:
    """For the built-in structures and `own`. To resolve many, ask for it once."""
    return _resolver(plant, tuple(own.items()))


@lru_cache(maxsize=256)
def _resolver(plant: Plant, own: tuple[tuple[str, Structure], ...]) -> Resolver:
    return Resolver(plant, builtin_structures(plant) | dict(own))
