"""Which signals stand for one quantity, and so share the operator's set point and the target of the IAE."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.characterisers import DeadBand
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Relation, Selector
from bumpless.model.aspects import SETPOINT, TARGET, signal_of
from bumpless.model.plant import Plant
from bumpless.reconfig.spares import twins


class Line(NamedTuple):
    """At rest a signal is slope × quantity + offset. `sensor` is the plant's own on that quantity."""

    sensor: str
    slope: float = 1.0
    offset: float = 0.0


def straight_lines(plant: Plant, blocks: Sequence[Block]) -> dict[str, Line]:
    """The readings, and the computed signals that at rest are a straight line in one quantity."""
    lines = {sensor.tag: Line(sensor.spare_of or sensor.tag) for sensor in plant.outputs}
    for block in blocks:
        is_computed = block.output not in plant.signals and "." not in block.output
        if is_computed and isinstance(block, Relation) and (line := _line_of(block, lines)):
            lines[block.output] = line
        elif isinstance(block, Observer):
            lines[block.output] = lines[block.estimates]
    return lines


def _line_of(block: Relation, lines: Mapping[str, Line]) -> Line | None:
    if isinstance(block, DeadBand):  # it hides small errors, and leaves the aim as it is
        return lines.get(block.of)
    sources = {lines.get(name) for name in block.inputs}
    sensors = {line.sensor for line in sources if line}
    if None in sources or len(sensors) != 1:
        return None
    if isinstance(block, Selector):
        return sources.pop() if len(sources) == 1 else None
    quantity = ca.SX.sym("quantity")
    values = {line: line.slope * quantity + line.offset for line in sources if line}
    value = ca.SX(block.law(lambda name: values[lines[name]]))
    if not ca.is_linear(value, quantity) or not _is_smooth(value, quantity):
        return None
    slope, offset = ca.Function("line", [quantity], [ca.jacobian(value, quantity), value])(0)
    return Line(sensors.pop(), float(f"{float(slope):.14g}"), float(offset))  # three thirds are one


def _is_smooth(value: ca.SX, quantity: ca.SX) -> bool:
    """Derivatives do not show steps, such as those of floor(x) or x > 1."""
    function = ca.Function("value", [quantity], [value])
    plain = (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG)
    return all(
        function.instruction_id(at) in (*plain, ca.OP_TWICE) for at in range(function.n_instructions())
    )


@lru_cache(maxsize=256)
def lines_of(structure: Configuration) -> dict[str, Line]:
    return straight_lines(structure.plant, structure.blocks)


def stand_ins(plant: Plant, blocks: Sequence[Block], lines: Mapping[str, Line]) -> dict[str, list[str]]:
    """By each output that is not itself controlled, the controlled signals of its quantity.

    Those whose loops only override others come last.
    """
    overriding = {name for block in blocks if isinstance(block, Selector) for name in block.of[1:]}
    guarded = {block.cv for block in blocks if isinstance(block, Loop) and block.mv in overriding}
    controlled, by_sensor = _controlled(blocks), defaultdict(list)
    for signal in sorted(filter(lines.__contains__, controlled), key=guarded.__contains__):
        by_sensor[lines[signal].sensor].append(signal)
    others = (output.tag for output in plant.outputs if output.tag not in controlled)
    return {tag: by_sensor[lines[tag].sensor] for tag in others if lines[tag].sensor in by_sensor}


@lru_cache(maxsize=256)
def borrowed_targets(structure: Configuration) -> dict[str, tuple[str, Line]]:
    """By each output that is controlled through another signal, that signal and its line."""
    lines, signals, found = lines_of(structure), structure.signals, {}
    for tag, others in stand_ins(structure.plant, structure.blocks, lines).items():
        if other := next((name for name in others if lines[name].slope), None):
            line = lines[other]
            if any(isinstance(block, DeadBand) for block in _leading_to(structure, other)):
                line = line._replace(offset=signals[other] - line.slope * signals[tag])
            found[tag] = other, line
    return found


def _without_target(structure: Configuration, signal: str) -> list[str]:
    """The outputs that a computed signal's set point moves, and that get no target from it."""
    plant = structure.plant
    if signal not in _controlled(structure.blocks):
        return []
    aimed = {*_controlled(structure.blocks), *borrowed_targets(structure)}
    read = {name for block in _leading_to(structure, signal) for name in block.inputs}
    if signal in plant.signals:  # a derived output has an IAE of its own, so only the key signals can mislead
        read = set(plant.sensors_behind.get(signal, ())).intersection(plant.key_signals)
    return [x.tag for x in plant.outputs if x.tag in read - aimed]


def misleading_scores(structure: Configuration, signal: str) -> str:
    """What to say if this signal's set point is moved; empty if every metric follows it."""
    if not (outputs := " and ".join(_without_target(structure, signal))):
        return ""
    cause, remedy = "is no straight line in one reading", "compute it in the plant, as a key signal"
    if signal in structure.plant.signals:
        cause, remedy = "is a derived output", f"leave {outputs} out of the plant's key_signals"
    return (
        f"the IAE of {outputs} counts from the operating point, although the set point of {signal} is moved, "
        f"since that {cause}; judge the loop by {signal}, and for validate and tune {remedy}"
    )


def sharing_target(structures: Sequence[Configuration], signal: str) -> list[str]:
    """This signal, and then the others whose target moves with its own in a run with these structures.

    They are its spares, and the computed signals that at rest equal its quantity. A structure that
    controls both such a signal and another of them means the two to differ.
    """
    passed_on = _passed_on(structures)
    sensors = twins(structures[0].plant, passed_on.get(signal, signal))
    computed = [name for name, sensor in passed_on.items() if sensor in sensors]
    together = [{*sensors, *computed}.intersection(_controlled(each.blocks)) for each in structures]
    shared = [name for name in computed if not any(name in each and len(each) > 1 for each in together)]
    return list(dict.fromkeys((signal, *sensors, *shared))) if signal in (*sensors, *shared) else [signal]


def why_not_operated(structures: Sequence[Configuration], signal: str) -> tuple[str, str] | None:
    """The cause and the remedy, if the signal's loop takes its set point from a formula."""
    loops = (each.main_loops.get(tag) for each in structures for tag in sharing_target(structures, signal))
    for loop in loops:
        if loop and isinstance(loop.setpoint, str):
            remedy = f"write a plain number without quotes there, or use {TARGET.of(loop.cv)} in the formula"
            return f'its loop has the formula setpoint = "{loop.setpoint}"', remedy
    return None


def left_behind(old: Configuration, new: Configuration, moved: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each `moved` target that a switch abandons, with a new one on the same sensors that is not moved."""
    for signal, heir in _successions(old, new):
        if signal in moved and heir not in moved and not {signal, heir} <= old.plant.signals.keys():
            yield signal, heir


def stated_and_lost(old: Configuration, new: Configuration) -> Iterator[tuple[str, str]]:
    """Each signal whose loop states a set point, with its heir in a switch, whose loop states none."""
    for signal, heir in _successions(old, new):
        before, after = old.main_loops.get(signal), new.main_loops.get(heir)
        is_lost = before and after and before.setpoint is not None and after.setpoint is None
        if is_lost and old.targets[signal] != old.signals[signal]:
            yield signal, heir


@lru_cache(maxsize=256)
def _successions(old: Configuration, new: Configuration) -> list[tuple[str, str]]:
    before, after, found = set(operated(old.blocks)), set(operated(new.blocks)), []
    for signal in sorted(before - after):
        for heir in sorted(after - before):
            is_alike = heir in twins(old.plant, signal) or not {signal, heir} <= old.plant.signals.keys()
            if is_alike and not _sensors(old, signal).isdisjoint(_sensors(new, heir)):
                found.append((signal, heir))
    return found


@lru_cache(maxsize=256)
def aims(structure: Configuration) -> tuple[str, ...]:
    """The outputs that it is there to hold: not those of slaves, nor those that a loop only guards."""
    plant, blocks = structure.plant, structure.blocks
    overriding = {name for block in blocks if isinstance(block, Selector) for name in block.of[1:]}
    guarded = {x.cv for x in blocks if isinstance(x, Loop) and x.mv in overriding}
    guarded -= {x.cv for x in blocks if isinstance(x, Loop) and x.mv not in overriding}
    slaved = {signal_of(x.output) for x in blocks if x.output.endswith(SETPOINT)} - set(operated(blocks))
    wanted = _controlled(blocks).keys() - guarded - slaved
    wanted |= {tag for tag, (signal, _) in borrowed_targets(structure).items() if signal in wanted}
    return tuple(output.tag for output in plant.outputs if output.tag in wanted)


def operated(blocks: Sequence[Block]) -> list[str]:
    """The signals whose target some block takes from the operator."""
    return [signal_of(name) for block in blocks for name in block.inputs if name.endswith(TARGET)]


def controlled_outputs(structure: Configuration) -> tuple[str, ...]:
    """The plant's outputs that it controls, themselves or through a filter, a vote or a spare."""
    lines = lines_of(structure)
    sensors = {lines[signal].sensor for signal in _controlled(structure.blocks) if signal in lines}
    return tuple(output.tag for output in structure.plant.outputs if output.tag in sensors)


def _controlled(blocks: Sequence[Block]) -> dict[str, None]:
    return dict.fromkeys([*(block.cv for block in blocks if isinstance(block, Loop)), *operated(blocks)])


def _leading_to(structure: Configuration, signal: str) -> Iterator[Block]:
    """The blocks that compute a signal from the readings."""
    plant, names = structure.plant, {signal}
    for block in reversed(structure.blocks):
        if block.output in names and isinstance(block, Relation) and block.output not in plant.signals:
            names.update(block.inputs)
            yield block


def _sensors(structure: Configuration, signal: str) -> set[str]:
    """The plant's own sensors that a signal is computed from. A spare or an estimate is its original."""
    plant, names = structure.plant, {signal}.union(*(x.inputs for x in _leading_to(structure, signal)))
    names |= {x.estimates for x in structure.blocks if isinstance(x, Observer) and x.output in names}
    behind = (tag for name in names for tag in plant.sensors_behind.get(name, ()))
    return {plant.signals[tag].spare_of or tag for tag in behind}


def _passed_on(structures: Sequence[Configuration]) -> dict[str, str]:
    """By each signal that only passes one quantity on, in whichever structure, that quantity's sensor."""
    found: dict[str, set[Line | None]] = defaultdict(set)
    for structure in structures:
        for block in structure.blocks:
            if block.output not in structure.plant.signals:
                found[block.output].add(lines_of(structure).get(block.output))
    agreed = {name: each.pop() for name, each in found.items() if len(each) == 1}
    return {name: line.sensor for name, line in agreed.items() if line and line == Line(line.sensor)}
