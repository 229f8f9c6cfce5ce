"""Spare hardware, as a file states it, and the plant that has it as further signals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from keyword import iskeyword
from typing import Any

import casadi as ca
from pydantic import field_validator

from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant, fold_name
from bumpless.model.signals import Input, Output
from bumpless.model.spec import Spec
from bumpless.reconfig.bypasses import with_bypasses

MAX_SPARES = 200


class Spare(Spec):
    """A further transmitter on an output, or a bypass valve beside an input.

    Attributes
    ----------
    name
        The new signal's name, by which loops, faults and rules know it.
    of
        The plant's sensor or valve that it backs up.
    """

    name: str
    of: str

    @field_validator("name")
    @classmethod
    def _is_a_tag(cls, name: str) -> str:
        if not name.isidentifier() or iskeyword(name):
            raise InputError(f'"{name}" cannot be a tag; use letters, digits and underscores')
        return name


class _Listed(Spec):
    spares: tuple[Spare, ...]


def with_spares(plant: Plant, spares: Sequence[Spare | Mapping[str, Any]]) -> Plant:
    """The plant with these spares among its outputs and inputs, for linear models and the design tools.

    A scenario, study or campaign needs only its own `spares`. A spare that is listed twice counts once.
    """
    if not isinstance(plant, Plant):
        raise InputError(f"expected a Plant, but got {plant!r:.60}; get one from bumpless.load_plant(name)")
    if not spares:
        return plant
    listed = _Listed(spares=spares).spares
    wanted = _distinct(plant, listed)
    return plant if wanted == spares_of(plant) else _fitted(plant.without_spares or plant, wanted)


def spares_of(plant: str | Plant) -> tuple[Spare, ...]:
    """Those that `with_spares` has given a plant. One that is known by its name has none."""
    if not isinstance(plant, Plant) or plant.without_spares is None:
        return ()
    return tuple(Spare(name=x.tag, of=x.spare_of) for x in (*plant.outputs, *plant.inputs) if x.spare_of)


def joined(*lists: Iterable[Spare]) -> tuple[Spare, ...]:
    """The spares of all the lists, each once."""
    return tuple(dict.fromkeys(spare for spares in lists for spare in spares))


def twins(plant: Plant, tag: str) -> list[str]:
    """This signal, and then the other transmitters of its quantity or the other valves in its line."""
    if plant.without_spares is None or tag not in plant.signals:
        return [tag]
    main = plant.signals[tag].spare_of or tag
    others = [x.tag for x in (*plant.outputs, *plant.inputs) if main in (x.tag, x.spare_of) and x.tag != tag]
    return [tag, *others]


@lru_cache(maxsize=64)
def _distinct(plant: Plant, spares: tuple[Spare, ...]) -> tuple[Spare, ...]:
    """With those that the plant has already: each once, naming a tag, and the transmitters first."""
    bare, found = plant.without_spares or plant, {fold_name(x.name): x for x in spares_of(plant)}
    for spare in spares:
        with at_place(f'the spare "{spare.name}"'):
            name = fold_name(spare.name)
            if name in bare.spellings or name == "time":
                raise InputError(f"its name is taken by {bare.spellings.get(name, name)}; choose another")
            if other := found.get(fold_name(spare.of)):
                raise InputError(f'{other.name} is itself a spare; write of = "{other.of}"')
            tagged = spare.replace(of=_original(bare, spare.of))
            if (earlier := found.setdefault(name, tagged)) != tagged:
                raise InputError(f"its name is taken by {earlier.name}, a spare of {earlier.of}; rename one")
        if len(found) > MAX_SPARES:
            raise InputError(f"a plant can have {MAX_SPARES} spares; list only those that you use")
    return tuple(sorted(found.values(), key=lambda spare: isinstance(bare.signals[spare.of], Input)))


def _original(plant: Plant, name: str) -> str:
    part = plant.find(name, Output, Input)
    if isinstance(part, Output) and part.derived:
        sensors = [x.tag for x in plant.outputs if x.tag in plant.sensors_behind[part.tag] and not x.derived]
        raise InputError(
            f"{part.tag} is computed from other readings, and has no transmitter; give spares to "
            f"{' and '.join(sensors) or 'the sensors'}, and compute it again in a formula block"
        )
    return part.tag


@lru_cache(maxsize=64)  # runs share a kernel only if they have the very same plant
def _fitted(bare: Plant, spares: tuple[Spare, ...]) -> Plant:
    transmitters = [
        replace(sensor, tag=spare.name, name=spare.name, symbol=ca.SX.sym(spare.name), spare_of=sensor.tag)
        for spare in spares
        if isinstance(sensor := bare.signals[spare.of], Output)
    ]
    plant = replace(bare, outputs=(*bare.outputs, *transmitters), without_spares=bare)
    bypasses = {x.name: x.of for x in spares if isinstance(bare.signals[x.of], Input)}
    return with_bypasses(plant, bypasses) if bypasses else plant
