"""Writes a program as LLVM IR over vectors, one run to a lane: see `templates`."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from bumpless.engine.compiler.elementary import bits_of
from bumpless.engine.compiler.graph import MASKS, Graph, Node
from bumpless.engine.compiler.lowering import Action, Lowered, lower, needed, walk
from bumpless.engine.compiler.pieces import FREE, LONGEST_WHOLE, Piece, cut
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.schedule import schedule
from bumpless.engine.compiler.templates import ADVANCE, INSTRUCTIONS, INTEGER_RESULTS, MODULE, PIECE, ROUTINE

_NARROW = 4  # lanes; wider instruction sets broadcast and mask for nothing
_MOST_WIDE_CONSTANTS = 512  # more would crowd the first-level cache
Scope = dict[Node, str]
"""The nodes that are computed on every path to here, with their IR names."""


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


def _signed(bits: int) -> int:
    return bits - 2**64 * (bits >= 2**63)


class _Writer:
    """Computes each node where it is first needed, so that rare branches carry their own work."""

    def __init__(self, graph: Graph, lanes: int, actions: list[Action]) -> None:
        self.graph, self.lanes = graph, lanes
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.numbers = itertools.count()
        self.constants: dict[int, int] = {}
        """By a constant's bits, its place in the table."""
        self.scratch = 0
        """The slots of scratch memory that pieces need."""
        self.called: dict[str, None] = {}
        """The modules of the routines that are called."""
        self.in_piece = False
        self.stored: set[Action] = set()
        """The stores that pieces have made."""
        self.elements: Mapping[int, str] = {}
        """Inside an "each", the addresses that its variables stand for."""
        self.number, self.mask = self.vector("double"), self.vector("i1")
        self.words = {"F": self.number, "I": self.vector("i64"), "M": self.mask}
        self.words["S"] = "f64" if lanes == 1 else f"v{lanes}f64"
        self.words |= {"one": self.splat("double", "1.0"), "true": self.splat("i1", "true")}
        self.place = {action: place for place, action in enumerate(walk(actions))}
        self.last_use: dict[Node, int] = {}
        for action, place in reversed(self.place.items()):
            self.last_use |= dict.fromkeys(needed(graph, action.nodes, self.last_use), place)
        self.overwritten: set[Node] = set()
        """The loads that are still needed when memory no longer holds their value."""
        self.loads: dict[int, list[Node]] = defaultdict(list)
        for node in sorted(self.last_use):
            if graph.operations[node].name == "load":
                self.loads[graph.operations[node].detail[0]].append(node)
        constants = sum(graph.operations[node].name in ("constant", "integer") for node in self.last_use)
        self.copies = lanes if lanes <= _NARROW and constants <= _MOST_WIDE_CONSTANTS else 1
        """Of each constant in the table. Narrow instructions can take a whole vector straight from memory."""

    def module(self, function: str) -> str:
        return MODULE.format(
            function=function,
            count=len(self.constants) * self.copies,
            constants=", ".join(
                f"i64 {_signed(bits)}" for bits in self.constants for _ in range(self.copies)
            ),
            declarations="\n".join(sorted(self.declarations)),
        )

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
        self.write(schedule(self.graph, wanted), scope)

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

    def park(self, node: Node, value: str, slot: int) -> None:
        self.lines.append(f"store {self.type_of(node)} {value}, ptr {self.address('%scratch', slot)}")

    def fetch(self, node: Node, base: str, slot: int) -> str:
        return self.value(f"load {self.type_of(node)}, ptr {self.address(base, slot)}")

    def type_of(self, node: Node) -> str:
        name = self.graph.operations[node].name
        return self.words["M" if name in MASKS else "I" if name in INTEGER_RESULTS else "F"]

    def write(self, nodes: list[Node], scope: Scope) -> None:
        for node in nodes:
            name, operands, detail = self.graph.operations[node]
            is_shift = name.startswith("shift")
            arguments = [scope[x] if is_shift else self.operand(x, scope) for x in operands]
            if name == "constant":
                scope[node] = self.splat("double", f"0x{bits_of(float.fromhex(detail)):016X}")
            elif name == "integer":
                scope[node] = self.splat("i64", str(_signed(detail)))
            elif name == "mask":
                scope[node] = self.splat("i1", "true" if detail else "false")
            elif name == "load":
                scope[node] = self.load(self.slot(detail[0]))
            elif name == "call":
                scope[node] = self.call(detail, arguments)
            else:
                scope[node] = self.value(INSTRUCTIONS[name].format(*arguments, **self.words))

    def operand(self, node: Node, scope: Scope) -> str:
        """A constant is read from a table at each use.

        Under the JIT's code model LLVM would copy every literal to the stack, in full vector width,
        which overflows the first-level cache and slows a study by a third.
        """
        name, _, detail = self.graph.operations[node]
        bits = bits_of(float.fromhex(detail)) if name == "constant" else detail if name == "integer" else 0
        if not bits or self.lanes == 1:
            return scope[node]
        scalar = "double" if name == "constant" else "i64"
        place = self.constants.setdefault(bits, len(self.constants))
        address = self.value(f"getelementptr inbounds i64, ptr %constants, i64 {place * self.copies}")
        if self.copies > 1:
            how = "" if self.in_piece else "volatile "  # or LLVM would load it once, and then spill it
            return self.value(f"load {how}{self.vector(scalar)}, ptr {address}, align {8 * self.lanes}")
        value = self.value(f"load {scalar}, ptr {address}, align 8")
        vector, indices = self.vector(scalar), self.vector("i32")
        first = self.value(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        return self.value(f"shufflevector {vector} {first}, {vector} poison, {indices} zeroinitializer")

    def call(self, function: str, arguments: list[str]) -> str:
        """A C library function, lane by lane."""
        self.declarations.add(f"declare double @{function}({', '.join(['double'] * len(arguments))})")
        result = "poison"
        for lane in range(self.lanes):
            scalars = ", ".join(f"double {self.element(argument, lane)}" for argument in arguments)
            result = self.with_element(
                result, lane, self.value(f"call double @{function}({scalars}) nobuiltin")
            )
        return result

    def delay(self, action: Action, value: str) -> None:
        # Every lane is at the same place of the ring. A new run fills its ring with one value.
        place = self.value(f"urem i64 %tick, {len(action.ring)}")
        address = self.address(self.address("%memory", action.ring.start), place)
        self.store(self.load(address), self.slot(action.slot))
        self.store(value, address)

    def indexed(self, action: Action, operands: list[str], mask: str | None) -> None:
        """Lane by lane, each at its own index."""
        self.declarations.add("declare i64 @llvm.fptoui.sat.i64.f64(double)")
        first, last, found = self.address("%memory", action.ring.start), len(action.ring) - 1, "poison"
        for lane in range(self.lanes):
            whole = self.value(f"call i64 @llvm.fptoui.sat.i64.f64(double {self.element(operands[0], lane)})")
            inside = self.value(
                f"select i1 {self.value(f'icmp ult i64 {whole}, {last}')}, i64 {whole}, i64 {last}"
            )
            address = self.value(
                f"getelementptr inbounds double, ptr {self.address(first, inside)}, i64 {lane}"
            )
            old = self.value(f"load double, ptr {address}")
            if action.kind == "put":
                applies = self.element(mask or self.words["true"], lane, self.mask)
                new = self.value(
                    f"select i1 {applies}, double {self.element(operands[1], lane)}, double {old}"
                )
                self.lines.append(f"store double {new}, ptr {address}")
            else:
                found = self.with_element(found, lane, old)
        if action.kind == "fetch":
            self.store(found, self.slot(action.slot), mask)

    def element(self, vector: str, lane: int, kind: str = "") -> str:
        return (
            vector
            if self.lanes == 1
            else self.value(f"extractelement {kind or self.number} {vector}, i32 {lane}")
        )

    def with_element(self, vector: str, lane: int, value: str) -> str:
        return (
            value
            if self.lanes == 1
            else self.value(f"insertelement {self.number} {vector}, double {value}, i32 {lane}")
        )

    def record(self, values: list[str], mask: str | None) -> None:
        row = self.value("load i64, ptr %rows.at")
        start = self.address("%records", self.value(f"mul i64 {row}, {len(values) + 1}"))
        marks = self.value(f"uitofp {self.mask} {mask or self.words['true']} to {self.number}")
        for column, value in enumerate([marks, *values]):
            self.store(value, self.address(start, column))
        self.lines.append(f"store i64 {self.value(f'add i64 {row}, 1')}, ptr %rows.at")

    def any_lane(self, mask: str) -> str:
        return mask if self.lanes == 1 else self.value(f"icmp ne i{self.lanes} {self.as_bits(mask)}, 0")

    def as_bits(self, mask: str) -> str:
        return self.value(f"bitcast {self.mask} {mask} to i{self.lanes}")

    def slot(self, slot: int | None) -> str:
        """A variable's address."""
        assert slot is not None
        base = "%memory" if slot >= 0 else "%earlier" if self.in_piece else "%scratch"
        return self.elements.get(slot) or self.address(base, slot)

    def address(self, base: str, index: object) -> str:
        return self.value(f"getelementptr inbounds {self.number}, ptr {base}, i64 {index}")

    def load(self, address: str, how: str = "") -> str:
        return self.value(f"load {how}{self.number}, ptr {address}, align {min(64, 8 * self.lanes)}")

    def store(self, value: str, address: str, mask: str | None = None) -> None:
        if mask is not None:
            # A volatile load keeps LLVM from making a masked store, which is slow in AVX2.
            old = self.load(address, "volatile " * (self.lanes <= _NARROW))
            value = self.value(INSTRUCTIONS["select"].format(mask, value, old, **self.words))
        self.lines.append(f"store {self.number} {value}, ptr {address}, align {min(64, 8 * self.lanes)}")

    def value(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def vector(self, scalar: str) -> str:
        return scalar if self.lanes == 1 else f"<{self.lanes} x {scalar}>"

    def splat(self, scalar: str, text: str) -> str:
        return text if self.lanes == 1 else f"splat ({scalar} {text})"
