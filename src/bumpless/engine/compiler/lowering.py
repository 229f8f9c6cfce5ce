"""Lowers a program to stores of graph nodes, and drops those that nothing needs."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from bumpless.engine.compiler import random_numbers
from bumpless.engine.compiler.expressions import translate
from bumpless.engine.compiler.graph import Graph, Node
from bumpless.engine.compiler.program import HALT, Program
from bumpless.engine.compiler.statements import (
    Arithmetic,
    Assign,
    Branch,
    Delay,
    Draw,
    Each,
    Indexed,
    Record,
    Routine,
    Statement,
)


@dataclass(eq=False)
class Action:
    """An effect on memory, and the nodes that it needs.

    "store" puts a node into `slot`; "delay" passes it through a ring into `slot`; "fetch" and "put"
    read and write `ring` at an index; "record" appends a row;
    "when" and "repeat" run their body under the mask that is their one node;
    "each" runs its body for each place of its `columns`; and "call" runs a `routine`.
    """

    kind: str
    nodes: list[Node]
    slot: int | None = None
    ring: range = range(0)
    body: list[Action] = field(default_factory=list)
    born: int = 0
    """The loads that are older nodes than this read memory as it was before the action."""
    columns: Mapping[int, range] = field(default_factory=dict)
    routine: Lowered | None = None
    reads: Collection[int] = ()
    writes: Collection[int] = ()
    """The slots that an "each" or a "call" may read and write, although no node or store says so."""

    @property
    def written(self) -> Collection[int]:
        return self.writes if self.slot is None else (self.slot,)


@dataclass(frozen=True, eq=False)
class Lowered:
    """A routine that is compiled apart."""

    graph: Graph | None
    """None if it comes from the disk, with its `modules` made already."""
    actions: list[Action]
    reads: set[int]
    writes: set[int]
    results: set[int]
    """The temporaries that it only sets, once, for its callers. It may set them in every lane."""
    modules: dict[int, Any] = field(default_factory=dict)
    """By the number of lanes, what has been emitted for it."""


def walk(actions: Iterable[Action]) -> Iterator[Action]:
    """The actions and those inside them, in order."""
    for action in actions:
        yield action
        yield from walk(action.body)


def needed(graph: Graph, nodes: Iterable[Node], known: Container[Node] = ()) -> set[Node]:
    """These nodes and all that they are computed from, short of the `known` ones."""
    found: set[Node] = set()
    pending = list(nodes)
    while pending:
        node = pending.pop()
        if node not in found and node not in known:
            found.add(node)
            pending.extend(graph.operations[node].operands)
    return found


def lower(program: Program, graph: Graph) -> tuple[list[Action], Node]:
    """The program's live actions, and the mask of the lanes that then ask to halt."""
    lowering = _Lowering(program, graph)
    actions = lowering.statements(program.statements)
    halt = graph.as_mask(lowering.read(program[HALT]))
    return _without_dead(actions, _live_actions(graph, actions, program.kept)), halt


def lower_routine(routine: Routine, program: Program, *, fused_multiply_add: bool) -> Lowered:
    """`program` has its variables. Whoever calls it, all that it writes to a lane is kept."""
    if fused_multiply_add not in routine.lowered:
        graph = Graph(fused_multiply_add=fused_multiply_add)
        actions = _Lowering(program, graph).statements(routine.body)
        kept = {slot for action in walk(actions) for slot in action.written if slot >= 0} | routine.results
        actions = _without_dead(actions, _live_actions(graph, actions, kept))
        nodes = needed(graph, (node for action in walk(actions) for node in action.nodes))
        reads = {graph.operations[node].detail[0] for node in nodes if graph.operations[node].name == "load"}
        reads.update(*(action.reads for action in walk(actions)))
        writes = Counter(slot for action in walk(actions) for slot in action.written)
        results = {slot for slot in routine.results - reads if writes[slot] == 1}
        routine.lowered[fused_multiply_add] = Lowered(graph, actions, reads, set(writes), results)
    return routine.lowered[fused_multiply_add]


class _Lowering:
    def __init__(self, program: Program, graph: Graph) -> None:
        self.program, self.graph = program, graph
        self.values = {slot: graph.constant(value) for slot, value in program.constants.items()}
        # A load is of one version of a slot, so that loads before and after a store stay apart.
        self.versions: dict[int, int] = defaultdict(int)
        self.elements: dict[int, int] = {}
        """While an `Each` is written out, the slots that its variables stand for."""

    def slot_of(self, symbol: ca.SX) -> int:
        slot = self.program.slot_of(symbol)
        return self.elements.get(slot, slot)

    def read(self, symbol: ca.SX) -> Node:
        slot = self.slot_of(symbol)
        if slot in self.values:
            return self.values[slot]
        return self.graph.node("load", (), (slot, self.versions[slot]))

    def nodes(self, expressions: ca.SX, arithmetic: Arithmetic = Arithmetic.QUICK) -> list[Node]:
        return translate(self.graph, expressions, self.read, arithmetic)

    def statements(self, statements: list[Statement]) -> list[Action]:
        return [action for statement in statements for action in self.statement(statement)]

    def statement(self, statement: Statement) -> list[Action]:
        match statement:
            case Assign(_, values, arithmetic):
                return list(map(self.store, self.written([statement]), self.nodes(values, arithmetic)))
            case Draw(target, distribution, source, counter, key):
                draw = random_numbers.normal if distribution == "normal" else random_numbers.uniform
                number = draw(self.graph, self.read(key), source, *self.nodes(counter))
                return [self.store(self.program.slot_of(target), number)]
            case Delay(target, source, first_slot, steps):
                ring = range(first_slot, first_slot + steps)
                nodes = self.nodes(source)
                action = Action("delay", nodes, self.program.slot_of(target), ring, born=self.now())
                self.forget(self.written([statement]))
                return [action]
            case Indexed(array, index, value, True):
                return [Action("put", [*self.nodes(index), *self.nodes(value)], ring=array)]
            case Indexed(array, index, target, _):
                action = Action(
                    "fetch", self.nodes(index), self.program.slot_of(target), array, born=self.now()
                )
                self.forget(self.written([statement]))
                return [action]
            case Record(values):
                return [Action("record", self.nodes(values))]
            case Branch(condition, repeats, body):
                written, born = self.written(body), self.now()
                if repeats:
                    self.forget(written)
                mask = self.graph.as_mask(*self.nodes(condition))
                actions = self.statements(body)
                self.forget(written)
                return [Action("repeat" if repeats else "when", [mask], body=actions, born=born)]
            case Each(columns, count, body) if not statement.is_loop:
                actions = []
                for place in range(count):
                    self.elements = {element: slots[place] for element, slots in columns.items()}
                    actions += self.statements(body)
                self.elements = {}
                return actions
            case Each(columns, _, body):
                written, born = self.written([statement]), self.now()
                self.forget([*written, *columns])
                actions = self.statements(body)
                self.forget([*written, *columns])
                reads = [slot for slots in columns.values() for slot in slots]
                return [
                    Action("each", [], body=actions, born=born, columns=columns, reads=reads, writes=written)
                ]
            case Routine(is_apart=False):
                return self.statements(statement.body)
            case Routine():
                routine, born = self.lowered(statement), self.now()
                self.forget(routine.writes)
                return [
                    Action("call", [], born=born, routine=routine, reads=routine.reads, writes=routine.writes)
                ]

    def lowered(self, routine: Routine) -> Lowered:
        return lower_routine(routine, self.program, fused_multiply_add=self.graph.fuses)

    def store(self, slot: int, node: Node) -> Action:
        self.values[slot] = node
        return Action("store", [node], slot, born=self.now())

    def now(self) -> int:
        return len(self.graph.operations)

    def forget(self, slots: Iterable[int]) -> None:
        """From here on these variables' values are known only to memory."""
        for slot in slots:
            self.values.pop(slot, None)
            self.versions[slot] += 1

    def written(self, statements: list[Statement]) -> list[int]:
        slots: list[int] = []
        for statement in statements:
            if isinstance(statement, Assign):
                slots += map(self.slot_of, statement.targets.elements())
            elif isinstance(statement, Draw | Delay):
                slots.append(self.program.slot_of(statement.target))
            elif isinstance(statement, Indexed) and not statement.writes:
                slots.append(self.program.slot_of(statement.value))
            elif isinstance(statement, Branch):
                slots += self.written(statement.body)
            elif isinstance(statement, Routine):
                slots += (
                    self.lowered(statement).writes if statement.is_apart else self.written(statement.body)
                )
            elif isinstance(statement, Each):
                for slot in self.written(statement.body):
                    slots += statement.columns.get(slot, (slot,))
        return slots


def _live_actions(graph: Graph, actions: list[Action], kept: set[int]) -> set[Action]:
    writers: dict[int | None, list[Action]] = defaultdict(list)
    parents: dict[Action, Action] = {}
    for action in walk(actions):
        writers[action.slot].append(action)
        parents |= dict.fromkeys(action.body, action)
    kept = kept.union(*(action.columns for action in walk(actions)))
    pending = [x for x in walk(actions) if x.kind in ("record", "put", "call") or x.slot in kept]
    live: set[Action] = set()
    nodes: set[Node] = set()
    while pending:
        action = pending.pop()
        if action in live:
            continue
        live.add(action)
        if action in parents:
            pending.append(parents[action])
        pending += (writer for slot in action.reads for writer in writers.pop(slot, ()))
        for node in needed(graph, action.nodes, nodes):
            nodes.add(node)
            if graph.operations[node].name == "load":
                pending += writers.pop(graph.operations[node].detail[0], ())
    return live


def _without_dead(actions: list[Action], live: set[Action]) -> list[Action]:
    for action in actions:
        action.body = _without_dead(action.body, live)
    return [action for action in actions if action in live]
