"""What a study's numbers depend on beyond its own keys, as one text that is the same on every platform."""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from bumpless import __version__
from bumpless.controllers.library import builtin_structures
from bumpless.controllers.structure import STABILISING
from bumpless.model.digest import digest
from bumpless.model.plant import Plant
from bumpless.reconfig.diagnosis.functions import function_of
from bumpless.reconfig.diagnosis.valves import known_flows
from bumpless.scenarios.changes import Points
from bumpless.scenarios.series import sampled
from bumpless.simulation.preparation import MAX_STEPS, PreparedRun

# Every other field of a plant and of its parts counts, so that a new one cannot be forgotten.
_WORDS_AND_PLACES = frozenset(
    {
        "Plant.title",
        "Plant.key_signals",
        "Plant.states_key_signals",
        "Plant.library",
        "Plant.file",
        "Limit.description",
        "Parameter.source",
        "State.is_recorded",
    }
)


def model_fingerprint(plant: Plant, prepared_runs: Iterable[PreparedRun] = ()) -> str:
    """A text that changes with the release, the plant, and whatever these runs take by its name alone."""
    used: dict[Reference, object] = {}
    for prepared in prepared_runs:
        for reference in references(prepared):
            if reference not in used:
                used[reference] = _content(reference, prepared)
    return f"{__version__} {digest([plant_fingerprint(plant), used])}"


@lru_cache(maxsize=32)
def plant_fingerprint(plant: Plant) -> str:
    """Changes with any declared part of the plant. Its spares are among a scenario's own keys."""
    return digest(plant.without_spares or plant, _WORDS_AND_PLACES)


class Reference(NamedTuple):
    """Something that a scenario names but does not hold."""

    kind: str
    name: str = ""
    through: str = ""


def references(prepared: PreparedRun) -> Iterator[Reference]:
    """What a run takes from its plant's library, and its detector functions."""
    scenario, library = prepared.scenario, builtin_structures(prepared.plant)
    names = [STABILISING if each.base is None else each.base for each in scenario.structures.values()]
    names += [switch.name for switch in prepared.switches]
    unseen = {name.casefold(): name for name in library}
    while names:
        if name := unseen.pop(names.pop().strip().casefold(), None):
            yield Reference("structure", name)
            names.append(library[name].base or STABILISING)
    yield from _series(prepared)
    for diagnoser in scenario.diagnosers:
        if diagnoser.detector:
            yield Reference("detector", diagnoser.detector)
        elif diagnoser.kind == "valve" and not diagnoser.flow:
            yield Reference("flows")


def _series(prepared: PreparedRun) -> dict[Reference, str | Points]:
    """The library's series, and one series for each of its conversions."""
    found: dict[Reference, str | Points] = {}
    for entry in (*prepared.scenario.disturbances, *prepared.scenario.setpoints):
        name = entry.series if isinstance(entry.series, str) else ""
        if entry.series is not None and (name or entry.through):
            found[Reference("series", name, entry.through or "")] = entry.series
    return found


def _content(reference: Reference, prepared: PreparedRun) -> object:
    plant = prepared.plant
    match reference.kind:
        case "structure":
            return builtin_structures(plant)[reference.name].to_dict() | {"description": ""}
        case "series":  # all of it, since other runs may be longer
            endless = replace(prepared.timing, last_sample=MAX_STEPS)
            return sampled(plant, _series(prepared)[reference], reference.through or None, endless)
        case "flows":
            return {valve: known.to_dict() for valve, known in known_flows(plant).items()}
    try:
        return inspect.getsource(function_of(reference.name))
    except (OSError, TypeError):  # typed at a prompt, or no plain function
        return None
