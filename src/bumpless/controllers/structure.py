"""A control structure: blocks added to, and dropped from, another structure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.kinds import AnyBlock
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import SETPOINT, Names
from bumpless.model.errors import InputError, at_place, choose, unknown
from bumpless.model.plant import Plant
from bumpless.model.spec import Names as NameList
from bumpless.model.spec import Spec, Time

STABILISING, NOTHING = "stabilising", "none"
MAX_BLOCKS = 500


class Structure(Spec):
    """A set of loops and other blocks.

    Attributes
    ----------
    base
        The structure that it starts from: by default the plant's stabilising loops, or "none".
    drop
        The loops of the base to leave out, each named by what it moves.
    loops
        Its own loops. One that moves the same thing as a loop of the base replaces it.
    blocks
        Its formulas, ratio stations, selectors and other blocks, which replace the base's likewise.
    period
        The control period of a scenario that starts with it and states none; by default its base's.
    """

    description: str = ""
    base: str | None = None
    drop: NameList = ()
    loops: tuple[Loop, ...] = ()
    blocks: tuple[AnyBlock, ...] = ()
    period: Time | None = None

    def _blocks(self) -> tuple[Block, ...]:
        return tuple(part for block in (*self.loops, *self.blocks) for part in block._parts())


def resolve(plant: Plant, name: str, known: Mapping[str, Structure]) -> tuple[Block, ...]:
    """Every block of a structure, checked, in the order in which they run."""
    name = choose("structure", name, [*known, STABILISING, NOTHING])
    with at_place(f'structure "{name}"'):
        blocks = _collect(plant, name, known, ())
        if len(blocks) > MAX_BLOCKS:
            raise InputError(f"it has {len(blocks)} blocks, and the limit is {MAX_BLOCKS}")
        _check_connections(plant, blocks)
        return _in_running_order(blocks)


def default_period(name: str, known: Mapping[str, Structure]) -> float | str | None:
    """The period that a structure which resolves, or else its nearest base, states."""
    name = choose("structure", name, [*known, STABILISING, NOTHING])
    if name not in known:
        return None
    period = known[name].period
    return default_period(_base_of(name, known), known) if period is None else period


def with_operator(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """The blocks, after one for each set point that they read and that no master moves."""
    moved = {block.output for block in blocks}
    free = dict.fromkeys(name for block in blocks for name in block.inputs if name.endswith(SETPOINT))
    operator = (OperatorSetPoint(signal=name.removesuffix(SETPOINT)) for name in free if name not in moved)
    return (*operator, *blocks)


def internal_signals(plant: Plant, blocks: Iterable[Block]) -> list[str]:
    """The signals that exist only because these blocks write them."""
    outputs = dict.fromkeys(block.output for block in blocks)
    return [name for name in outputs if name not in plant.signals and not name.endswith(SETPOINT)]


def _base_of(name: str, known: Mapping[str, Structure]) -> str:
    default = NOTHING if name == STABILISING else STABILISING
    with at_place("base"):
        return choose("structure", known[name].base or default, [*known, STABILISING, NOTHING])


def _collect(plant: Plant, name: str, known: Mapping[str, Structure], users: tuple[str, ...]) -> list[Block]:
    if name in users:
        raise InputError(f"its bases form a cycle, {' → '.join((*users, name))}; start from another base")
    if name not in known:
        return []
    structure = known[name]
    base = _base_of(name, known)
    blocks = {block.output: block for block in _collect(plant, base, known, (*users, name))}

    inherited = Names(plant, internal_signals(plant, blocks.values()))
    for dropped in structure.drop:
        with at_place("drop"):
            if blocks.pop(inherited.writable(dropped), None) is None:
                raise InputError(f'no loop of "{base}" moves {dropped}; its loops move {", ".join(blocks)}')

    own = structure._blocks()
    new = [block.output.strip().casefold() for block in own if inherited.is_new(block.output)]
    names = Names(plant, [*new, *internal_signals(plant, blocks.values())])
    added: dict[str, Block] = {}
    for block in own:
        with at_place(_place_of(block)):
            bound = block._bound(names)
        if bound.output in added:
            raise InputError(
                f"two loops move {bound.output} ({added[bound.output].describe()}; {bound.describe()}); "
                "remove one, or give it another valve"
            )
        added[bound.output] = bound
    return list((blocks | added).values())


def _place_of(block: Block) -> str:
    return f"the {'loop on' if isinstance(block, Loop) else 'block that writes'} {block.output}"


def _check_connections(plant: Plant, blocks: list[Block]) -> None:
    read = {name for block in blocks for name in block.inputs}
    internal = internal_signals(plant, blocks)
    names = Names(plant, internal)
    for block in blocks:
        if block.output.endswith(SETPOINT) and block.output not in read:
            controlled = block.output.removesuffix(SETPOINT)
            raise InputError(
                f"a loop moves {block.output}, but no loop follows it; add one with cv = {controlled}"
            )
        if not block._may_go_unread and block.output in internal and block.output not in read:
            choices = [valve.tag for valve in plant.inputs] + [valve.name for valve in plant.inputs]
            raise unknown("input", block.output, choices)
        family = block.output.rstrip("0123456789")
        siblings = [valve.tag for valve in plant.inputs if valve.tag.rstrip("0123456789") == family]
        if siblings and family != block.output and block.output in internal and block.output not in read:
            raise unknown("input", block.output, siblings)
        for name in block.inputs:
            with at_place(_place_of(block)):
                names.readable(name)  # a dropped block may have written it
    setpoints: dict[str, float] = {}
    for loop in blocks:
        if not isinstance(loop, Loop) or not isinstance(loop.setpoint, float):
            continue
        if setpoints.setdefault(loop.cv, loop.setpoint) != loop.setpoint:
            raise InputError(
                f'{loop.cv} has two set points; write the second as a formula, "{loop.setpoint}"'
            )


def _in_running_order(blocks: list[Block]) -> tuple[Block, ...]:
    """Each block after those that it reads, and otherwise as listed."""
    writers = {block.output: block for block in blocks}
    ordered: dict[str, Block] = {}

    def place(block: Block, readers: tuple[str, ...]) -> None:
        if block.output in readers:
            cycle = " → ".join((*readers[readers.index(block.output) :], block.output)[::-1])
            raise InputError(f"its cascade is a cycle, {cycle}; let one of these loops move a valve")
        if block.output not in ordered:
            for name in block.inputs:
                # The target of a computed measurement starts at that measurement's value.
                stem = name.partition(".")[0]
                for earlier in dict.fromkeys((name, stem if stem not in (*readers, block.output) else name)):
                    if earlier in writers:
                        place(writers[earlier], (*readers, block.output))
            ordered[block.output] = block

    for block in blocks:
        place(block, ())
    return tuple(ordered.values())
