"""Which controlled signals stand for one quantity, and so share the operator's set point."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.compensators import DeadTime, Filter
from bumpless.controllers.relations import Formula, Relation, Selector
from bumpless.model.aspects import TARGET, signal_of
from bumpless.model.plant import Plant
from bumpless.reconfig.spares import twins


def sharing_target(structures: Sequence[Configuration], signal: str) -> list[str]:
    """This signal, and then the others whose target moves with its own in a run with these structures.

    They are its spares, and the filters, dead times and selectors that pass on nothing but its quantity.
    A structure that has targets for both such a block and another of them means the two to differ.
    """
    plant = structures[0].plant
    passed_on = _passed_on(plant, structures)
    sensors = twins(plant, passed_on.get(signal, signal))
    computed = [name for name, sensor in passed_on.items() if sensor in sensors]
    together = [_operated(each).intersection((*sensors, *computed)) for each in structures]
    shared = [name for name in computed if not any(name in each and len(each) > 1 for each in together)]
    return list(dict.fromkeys((signal, *sensors, *shared))) if signal in (*sensors, *shared) else [signal]


def left_behind(old: Configuration, new: Configuration, moved: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each `moved` target that a switch abandons, with a new one on the same sensors that is not moved."""
    before, after = _operated(old), _operated(new)
    for signal in sorted((before - after).intersection(moved)):
        for heir in sorted((after - before).difference(moved)):
            is_computed = not {signal, heir} <= old.plant.signals.keys()
            if is_computed and not _sensors(old, signal).isdisjoint(_sensors(new, heir)):
                yield signal, heir


def _operated(structure: Configuration) -> set[str]:
    return {signal_of(name) for block in structure.blocks for name in block.inputs if name.endswith(TARGET)}


def _sensors(structure: Configuration, signal: str) -> set[str]:
    """The plant's own sensors that a signal is computed from. A spare counts as its original."""
    plant, names = structure.plant, {signal}
    for block in reversed(structure.blocks):
        if block.output in names and isinstance(block, Relation) and block.output not in plant.signals:
            names.update(block.inputs)
    behind = (tag for name in names for tag in plant.sensors_behind.get(name, ()))
    return {plant.signals[tag].spare_of or tag for tag in behind}


def _passed_on(plant: Plant, structures: Sequence[Configuration]) -> dict[str, str]:
    """By each signal that only passes one quantity on, in whichever structure, that quantity's sensor."""
    found: dict[str, set[str | None]] = defaultdict(set)
    for structure in structures:
        known = {sensor.tag: sensor.spare_of or sensor.tag for sensor in plant.outputs}
        for block in structure.blocks:
            if block.output not in plant.signals:
                sources = {known.get(name) for name in block.inputs}
                sensor = sources.pop() if len(sources) == 1 and _passes_on(block) else None
                found[block.output].add(sensor)
                if sensor:
                    known[block.output] = sensor
    # A formula that merely renames a signal is the way to give it a target of its own.
    blocks = (block for structure in structures for block in structure.blocks)
    not_renamed = {block.output for block in blocks if not isinstance(block, Formula)}
    agreed = {name: each.pop() for name, each in found.items() if len(each) == 1 and name in not_renamed}
    return {name: sensor for name, sensor in agreed.items() if sensor}


def _passes_on(block: Block) -> bool:
    renames = isinstance(block, Formula) and block.inputs == (block.formula,)
    return renames or isinstance(block, Filter | DeadTime | Selector)
