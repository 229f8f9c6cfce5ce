"""Writes a program as LLVM IR over vectors, one run to a lane: see `templates`."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from bumpless.engine.compiler.graph import Graph, Node
from bumpless.engine.compiler.instructions import Instructions, Scope
from bumpless.engine.compiler.lowering import Action, Lowered, lower, needed, walk
from bumpless.engine.compiler.packing import Pack, packs_in
from bumpless.engine.compiler.pieces import FREE, LONGEST_WHOLE, Piece, cut
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.schedule import schedule, schedule_packed
from bumpless.engine.compiler.templates import ADVANCE, PIECE, ROUTINE


class Emitted(NamedTuple):
    """A routine as IR."""

    name: str
    modules: list[str]
    """Its own, and those of the routines that it calls."""
    scratch: int


def emit(program: Program, lanes: int, *, fused_multiply_add: bool) -> list[str]:
    """The IR modules for a program. That of a routine is the same in every program that calls it."""
    graph = Graph(fused_multiply_add=fused_multiply_add)
    actions, halt = lower(program, graph)
    actions.append(Action("keep", [halt]))
    writer = _Writer(graph, lanes, actions)
    scope: Scope = {}
    writer.block(actions, scope, mask=None)
    halted, temporaries = writer.any_lane(scope[halt]), program.temporary_count
    function = ADVANCE.format(
        room=temporaries + writer.scratch,
        temporaries=temporaries,
        number=writer.number,
        body="\n".join(writer.lines),
        halt=halted,
    )
    return [writer.module(function), *writer.called]


def emit_routine(routine: Lowered, lanes: int) -> Emitted:
    if lanes not in routine.modules:
        assert routine.graph, "a stored routine serves only its own lanes"
        writer, mask = _Writer(routine.graph, lanes, routine.actions), None
        if lanes > 1:
            mask = writer.value(
                f"bitcast i{lanes} {writer.value(f'trunc i64 %lanes to i{lanes}')} to {writer.mask}"
            )
        writer.block(routine.actions, {}, mask, routine.results)
        module = writer.module(ROUTINE.format(name="unnamed", body="\n".join(writer.lines)))
        name = f"routine{hashlib.sha256(module.encode()).hexdigest()[:32]}"
        modules = [module.replace("unnamed", name, 1), *writer.called]
        routine.modules[lanes] = Emitted(name, modules, writer.scratch)
    return routine.modules[lanes]


class _Writer(Instructions):
    """Computes each node where it is first needed, so that rare branches carry their own work."""

    def __init__(self, graph: Graph, lanes: int, actions: list[Action]) -> None:
        self.place = {action: place for place, action in enumerate(walk(actions))}
        self.last_use: dict[Node, int] = {}
        for action, place in reversed(self.place.items()):
            self.last_use |= dict.fromkeys(needed(graph, action.nodes, self.last_use), place)
        super().__init__(graph, lanes, self.last_use)
        self.loads: dict[int, list[Node]] = defaultdict(list)
        for node in sorted(self.last_use):
            if graph.operations[node].name == "load":
                self.loads[graph.operations[node].detail[0]].append(node)
        self.overwritten: set[Node] = set()
        """The loads that are still needed when memory no longer holds their value."""
        self.stored: set[Action] = set()
        """The stores that pieces have made."""
        self.scratch = 0
        """The slots of scratch memory that pieces need."""
        self.called: dict[str, None] = {}
        """The modules of the routines that are called."""

    def block(
        self, actions: list[Action], scope: Scope, mask: str | None, results: Container[int] = ()
    ) -> None:
        """Pieces store the `results` themselves, since a block of thousands of stores compiles slowly."""
        unconditional = needed(self.graph, (n for a in actions if a.kind != "repeat" for n in a.nodes), scope)
        for place, action in enumerate(actions):
            if place == 0 or actions[place - 1].kind != "store":  # schedule a run of stores as a whole
                run = list(itertools.takewhile(lambda each: each.kind == "store", actions[place:]))
                self.compute([each.nodes[0] for each in run], scope, [x for x in run if x.slot in results])
            if action in self.stored:
                continue
            self.load_before_overwriting(action, scope)
            if action.body:
                inside = needed(self.graph, (node for inner in walk([action]) for node in inner.nodes), scope)
                self.compute(inside & unconditional, scope)
            if action.kind != "repeat":
                self.compute(action.nodes, scope)
            if action.body or action.routine:
                self.forget_loads(scope)
            if action.routine:
                self.call_routine(action.routine, mask)
            elif action.kind == "each":
                self.each(action, scope, mask)
            elif action.body:
                self.branch(action, scope, mask)
            elif action.kind == "store":
                self.store(scope[action.nodes[0]], self.slot(action.slot), mask)
            elif action.kind == "delay":
                self.delay(action, scope[action.nodes[0]])
            elif action.kind in ("fetch", "put"):
                self.indexed(action, [scope[node] for node in action.nodes], mask)
            elif action.kind == "record":
                self.record([scope[node] for node in action.nodes], mask)

    def load_before_overwriting(self, action: Action, scope: Scope) -> None:
        inner = list(walk([action]))
        # Each round of a loop may need the old value; other branches load it inside, if only they do.
        after = self.place[inner[-1]] if action.kind == "when" else self.place[action] - 1
        for slot in sorted(self.loads.keys() & {slot for each in inner for slot in each.written}):
            earlier = [load for load in self.loads[slot] if load < action.born]
            outliving = [load for load in earlier if self.last_use[load] > after]
            self.compute(outliving, scope)
            self.overwritten.update(outliving)

    def forget_loads(self, scope: Scope) -> None:
        """Before a jump, since loading a value again costs less than spilling it."""
        for node in [x for x in scope if self.graph.operations[x].name == "load"]:
            if node not in self.overwritten:
                del scope[node]

    def call_routine(self, routine: Lowered, mask: str | None) -> None:
        name, modules, scratch = emit_routine(routine, self.lanes)
        self.called |= dict.fromkeys(modules)
        self.scratch = max(self.scratch, scratch)
        self.declarations.add(f"declare void @{name}(ptr, ptr, i64, i64)")
        lanes = "-1" if mask is None else self.value(f"zext i{self.lanes} {self.as_bits(mask)} to i64")
        self.lines.append(f"call void @{name}(ptr %memory, ptr %scratch, i64 %tick, i64 {lanes})")

    def each(self, action: Action, scope: Scope, mask: str | None) -> None:
        label, [count] = f"b{next(self.numbers)}", {*map(len, action.columns.values())}
        self.lines += [f"br label %{label}.start", f"{label}.start:", f"br label %{label}", f"{label}:"]
        place = self.value(f"phi i64 [0, %{label}.start], [%{label}.next, %{label}.test]")
        self.elements = {
            x: self.address(self.slot(slots.start), place) for x, slots in action.columns.items()
        }
        self.block(action.body, dict(scope), mask)
        self.elements = {}
        self.lines += [f"br label %{label}.test", f"{label}.test:", f"%{label}.next = add i64 {place}, 1"]
        goes_on = self.value(f"icmp ult i64 %{label}.next, {count}")
        self.lines += [f"br i1 {goes_on}, label %{label}, label %{label}.end", f"{label}.end:"]

    def branch(self, action: Action, scope: Scope, outer: str | None) -> None:
        label = f"b{next(self.numbers)}"
        if action.kind == "repeat":
            self.lines += [f"br label %{label}.test", f"{label}.test:"]
        inner = dict(scope)
        self.compute(action.nodes, inner)
        mask = inner[action.nodes[0]]
        if outer is not None:
            mask = self.value(f"and {self.mask} {mask}, {outer}")
        self.lines += [f"br i1 {self.any_lane(mask)}, label %{label}, label %{label}.end", f"{label}:"]
        self.block(action.body, inner, mask if self.lanes > 1 else None)
        self.lines += [f"br label %{label}.{'test' if action.kind == 'repeat' else 'end'}", f"{label}.end:"]

    def compute(self, nodes: Iterable[Node], scope: Scope, stores: Sequence[Action] = ()) -> None:
        wanted = needed(self.graph, nodes, scope)
        if len(wanted) > LONGEST_WHOLE and not self.elements:
            wanted = needed(self.graph, self.compute_in_pieces(wanted, scope, stores), scope)
        if self.lanes > 1 or not (packs := packs_in(self.graph, wanted)):
            self.write(schedule(self.graph.operations, wanted), scope)
            return
        vectors: dict[Pack, str] = {}
        for pack in schedule_packed(self.graph, wanted, packs):
            if pack in packs:
                self.write_pack(pack, packs[pack], vectors, scope)
            else:
                self.write(pack, scope)

    def compute_in_pieces(self, wanted: set[Node], scope: Scope, stores: Sequence[Action]) -> set[Node]:
        """Returns the nodes that something else uses. Only those come into scope, short of the free ones."""
        homes: dict[Node, list[int | None]] = defaultdict(list)
        for store in stores:
            if store.nodes[0] in wanted:
                homes[store.nodes[0]].append(store.slot)
                self.stored.add(store)
        operations = self.graph.operations
        used = {node for action in self.place.keys() - self.stored for node in action.nodes}
        used.update(*(operations[node].operands for node in self.last_use.keys() - wanted))
        used.update(*[operations[node].operands for node in used if operations[node].name in FREE])
        results = [node for node in used & wanted if operations[node].name not in FREE]
        division = cut(self.graph, wanted, results, homes)
        self.scratch = max(self.scratch, division.slots)
        for node, slot in division.given.items():
            self.compute([node], scope)
            self.park(node, scope[node], slot)
        for piece in division.pieces:
            name = self.function(piece, homes)
            self.lines.append(f"call void @{name}(ptr %memory, ptr %scratch, ptr %scratch, ptr %constants)")
        scope |= {node: self.fetch(node, "%scratch", slot) for node, slot in division.results.items()}
        return used & wanted

    def function(self, piece: Piece, homes: dict[Node, list[int | None]]) -> str:
        caller, self.lines, self.in_piece = self.lines, [], True
        scope: Scope = {}
        for node in piece.nodes:
            for operand in self.graph.operations[node].operands:
                if operand not in scope:
                    scope[operand] = self.fetch(operand, "%earlier", piece.fetched[operand])
            self.write([node], scope)
            if node in piece.parked:
                self.park(node, scope[node], piece.parked[node])
            for slot in homes.pop(node, ()):
                self.store(scope[node], self.address("%scratch", slot))
        name = f"piece{next(self.numbers)}"
        self.declarations.add(PIECE.format(name=name, body="\n".join(self.lines)))
        self.lines, self.in_piece = caller, False
        return name
