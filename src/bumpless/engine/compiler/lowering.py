"""Lowers a program to stores of graph nodes, and drops those that nothing needs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

import casadi as ca

from bumpless.engine.compiler import random_numbers
from bumpless.engine.compiler.expressions import translate
from bumpless.engine.compiler.graph import Graph, Node
from bumpless.engine.compiler.program import (
    HALT,
    STREAM_KEY,
    Arithmetic,
    Assign,
    Branch,
    Delay,
    Draw,
    Indexed,
    Program,
    Record,
    Statement,
)


@dataclass(eq=False)
class Action:
    """An effect on memory, and the nodes that it needs.

    "store" puts a node into `slot`; "delay" passes it through a ring into `slot`; "fetch" and "put"
    read and write `ring` at an index; "record" appends a row;
    "when" and "repeat" run their body under the mask that is their one node.
    """

    kind: str
    nodes: list[Node]
    slot: int | None = None
    ring: range = range(0)
    body: list[Action] = field(default_factory=list)
    born: int = 0
    """The loads that are older nodes than this read memory as it was before the action."""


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


class _Lowering:
    def __init__(self, program: Program, graph: Graph) -> None:
        self.program, self.graph = program, graph
        self.values = {slot: graph.constant(value) for slot, value in program.constants.items()}
        # A load is of one version of a slot, so that loads before and after a store stay apart.
        self.versions: dict[int, int] = defaultdict(int)

    def read(self, symbol: ca.SX) -> Node:
        slot = self.program.slot_of(symbol)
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
            case Draw(target, distribution, source, counter):
                draw = random_numbers.normal if distribution == "normal" else random_numbers.uniform
                number = draw(self.graph, self.read(self.program[STREAM_KEY]), source, *self.nodes(counter))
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
                slots += map(self.program.slot_of, ca.vertsplit(statement.targets))
            elif isinstance(statement, Draw | Delay):
                slots.append(self.program.slot_of(statement.target))
            elif isinstance(statement, Indexed) and not statement.writes:
                slots.append(self.program.slot_of(statement.value))
            elif isinstance(statement, Branch):
                slots += self.written(statement.body)
        return slots


def _live_actions(graph: Graph, actions: list[Action], kept: set[int]) -> set[Action]:
    writers: dict[int | None, list[Action]] = defaultdict(list)
    parents: dict[Action, Action] = {}
    for action in walk(actions):
        writers[action.slot].append(action)
        parents |= dict.fromkeys(action.body, action)
    pending = [action for action in walk(actions) if action.kind in ("record", "put") or action.slot in kept]
    live: set[Action] = set()
    nodes: set[Node] = set()
    while pending:
        action = pending.pop()
        if action in live:
            continue
        live.add(action)
        if action in parents:
            pending.append(parents[action])
        for node in needed(graph, action.nodes, nodes):
            nodes.add(node)
            if graph.operations[node].name == "load":
                pending += writers[graph.operations[node].detail[0]]
    return live


def _without_dead(actions: list[Action], live: set[Action]) -> list[Action]:
    for action in actions:
        action.body = _without_dead(action.body, live)
    return [action for action in actions if action in live]
