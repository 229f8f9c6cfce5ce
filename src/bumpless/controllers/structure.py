"""A control structure: blocks added to, and dropped from, another structure."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.kinds import AnyBlock, AnyLoop
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.ordering.running_order import in_running_order
from bumpless.model.aspects import SETPOINT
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
    loops: tuple[AnyLoop, ...] = ()
    blocks: tuple[AnyBlock, ...] = ()
    period: Time | None = None

    def _blocks(self) -> tuple[Block, ...]:
        return tuple(part for block in (*self.loops, *self.blocks) for part in block.parts())


# Now, or every value that holds them would make their schemas again, which slows each command's start.
Loop.model_rebuild()
Structure.model_rebuild()


class Resolver:
    """Turns named structures into blocks, and works out each base only once."""

    def __init__(self, plant: Plant, known: Mapping[str, Structure]) -> None:
        self._plant, self._lineage = plant, _Lineage(known)
        self._collected: dict[str, list[Block]] = {}
        self._resolved: dict[str, tuple[Block, ...]] = {}

    def blocks(self, name: str) -> tuple[Block, ...]:
        """Every block of a structure, checked, in the order in which they run."""
        name = self._lineage.spelt(name)
        if name not in self._resolved:
            with at_place(f'structure "{name}"'):
                blocks = self._collect(name)
                _check_connections(self._plant, blocks)
                self._resolved[name] = in_running_order(blocks)
        return self._resolved[name]

    def _collect(self, name: str) -> list[Block]:
        lineage, collected = self._lineage, self._collected
        for each in reversed(list(takewhile(lambda x: x not in collected, lineage.of(name)))):
            base = lineage.base_of(each)
            blocks = _built_on(self._plant, lineage.known[each], base, collected.get(base, []))
            if len(blocks) > MAX_BLOCKS:
                which = "it" if each == name else f'its base "{each}"'
                raise InputError(f"{which} has {len(blocks)} blocks, and the limit is {MAX_BLOCKS}")
            collected[each] = blocks
        return collected.get(name, [])


class _Lineage:
    """Which structure starts from which."""

    def __init__(self, known: Mapping[str, Structure]) -> None:
        self.known = known
        self._names = [*known, STABILISING, NOTHING]
        self._spellings = {name.casefold(): name for name in reversed(self._names)}

    def spelt(self, name: str) -> str:
        return self._spellings.get(str(name).strip().casefold()) or choose("structure", name, self._names)

    def base_of(self, name: str) -> str:
        with at_place("base"):
            return self.spelt(self.known[name].base or (NOTHING if name == STABILISING else STABILISING))

    def of(self, name: str) -> Iterator[str]:
        """The structure, its base, the base of that, and so on."""
        seen: dict[str, None] = {}
        while name in self.known:
            if name in seen:
                chain = [*seen, name]
                shown = chain if len(chain) <= 10 else [*chain[:3], "…", *chain[-3:]]
                raise InputError(f"its bases form a cycle, {' → '.join(shown)}; start from another base")
            yield name
            seen[name] = None
            name = self.base_of(name)


def default_period(name: str, known: Mapping[str, Structure]) -> float | str | None:
    """The period that a structure which resolves, or else its nearest base, states."""
    lineage = _Lineage(known)
    periods = (known[each].period for each in lineage.of(lineage.spelt(name)))
    return next((period for period in periods if period is not None), None)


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


def _built_on(plant: Plant, structure: Structure, base: str, of_base: list[Block]) -> list[Block]:
    blocks = {block.output: block for block in of_base}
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
            bound = block.bind(names)
        if bound.output in added:
            raise InputError(
                f"two loops move {bound.output} ({added[bound.output].describe()}; {bound.describe()}); "
                "remove one, or give it another valve"
            )
        if isinstance(old := blocks.get(bound.output), Gate) and not isinstance(bound, Gate):
            raise InputError(
                f'{bound.output} has an interlock in "{base}" ({old.describe()}); move the signal that it '
                f'passes on, or remove it with drop = ["{bound.output}"]'
            )
        added[bound.output] = bound
    blocks |= added
    read = {name for block in blocks.values() for name in block.inputs}
    for gate in blocks.values():
        if isinstance(gate, Gate) and not isinstance(blocks.get(gate.trip), Trip):
            raise InputError(f'{gate.trip} belongs to an interlock; to remove that, drop = ["{gate.output}"]')
    # An interlock's logic goes with the last block that reads it.
    return [block for block in blocks.values() if block.output in read or not isinstance(block, Trip)]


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
        if not block.traits.may_go_unread and block.output in internal and block.output not in read:
            choices = [valve.tag for valve in plant.inputs] + [valve.name for valve in plant.inputs]
            error = unknown("input", block.output, choices)
            if isinstance(block, Loop):
                raise error
            raise InputError(
                f"nothing reads {block.output}; let another block read it, or remove its block. "
                f"If it is meant as a valve: {error}"
            )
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
