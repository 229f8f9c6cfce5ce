"""Writes a program as LLVM IR over vectors, one run to a lane.

The function is `i64 @advance(ptr memory, ptr records, ptr counters, i64 steps)`. It takes up to
`steps` steps and returns how many; it stops early when a lane halts or the records are full.
`memory` is [slot][lane], `records` is [row][1 + column][lane] with a first column that marks the
lanes which the row is for, and `counters` holds the steps ever taken, the rows, and their limit.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable

from bumpless.engine.compiler.elementary import bits_of
from bumpless.engine.compiler.graph import MASKS, Graph, Node
from bumpless.engine.compiler.lowering import Action, lower, needed, walk
from bumpless.engine.compiler.pieces import FREE, LONGEST_WHOLE, Piece, cut
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.schedule import schedule

# {F}, {I} and {M} are the types of numbers, integers and masks; {S} is an intrinsic's suffix.
_INTEGER_RESULTS = {
    "bits": "bitcast {F} {0} to {I}",
    "integer_add": "add {I} {0}, {1}",
    "integer_mul": "mul {I} {0}, {1}",
    "bit_and": "and {I} {0}, {1}",
    "bit_or": "or {I} {0}, {1}",
    "bit_xor": "xor {I} {0}, {1}",
    "shift_left": "shl {I} {0}, {1}",
    "shift_right": "lshr {I} {0}, {1}",
}
_INSTRUCTIONS = {
    "add": "fadd {F} {0}, {1}",
    "sub": "fsub {F} {0}, {1}",
    "mul": "fmul {F} {0}, {1}",
    "neg": "fneg {F} {0}",
    "div": "fdiv {F} {0}, {1}",
    "reciprocal": "fdiv {F} {one}, {0}",
    "fma": "call {F} @llvm.fma.{S}({F} {0}, {F} {1}, {F} {2})",
    "sqrt": "call {F} @llvm.sqrt.{S}({F} {0})",
    "abs": "call {F} @llvm.fabs.{S}({F} {0})",
    "floor": "call {F} @llvm.floor.{S}({F} {0})",
    "ceil": "call {F} @llvm.ceil.{S}({F} {0})",
    "copysign": "call {F} @llvm.copysign.{S}({F} {0}, {F} {1})",
    "lt": "fcmp olt {F} {0}, {1}",
    "le": "fcmp ole {F} {0}, {1}",
    "eq": "fcmp oeq {F} {0}, {1}",
    "ne": "fcmp une {F} {0}, {1}",
    "not": "xor {M} {0}, {true}",
    "and": "and {M} {0}, {1}",
    "or": "or {M} {0}, {1}",
    "select": "select {M} {0}, {F} {1}, {F} {2}",
    "from_bits": "bitcast {I} {0} to {F}",
    **_INTEGER_RESULTS,
}
# Without alignstack, spilt vectors straddle cache lines or not as the caller's stack happens to lie.
_FUNCTION = """\
define i64 @advance(ptr noalias %memory, ptr noalias %records, ptr noalias %counters, i64 %steps) #0 {{
entry:
{scratch}
%constants = load volatile ptr, ptr @table.at
%rows.at = getelementptr i64, ptr %counters, i64 1
%limit.at = getelementptr i64, ptr %counters, i64 2
%first = load i64, ptr %counters
br label %step
step:
%done = phi i64 [0, %entry], [%next, %latch]
%tick = add i64 %first, %done
{body}
br label %latch
latch:
%next = add i64 %done, 1
%rows = load i64, ptr %rows.at
%limit = load i64, ptr %limit.at
%full = icmp sge i64 %rows, %limit
%finished = icmp sge i64 %next, %steps
%enough = or i1 %full, %finished
%stop = or i1 %enough, {halt}
br i1 %stop, label %exit, label %step
exit:
%last = add i64 %first, %next
store i64 %last, ptr %counters
ret i64 %next
}}
attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
@table = private constant [{count} x i64] [{constants}], align 64
@table.at = private global ptr @table
{declarations}
"""
# A piece never writes a slot that it reads. Telling LLVM so, by a second name, cuts its time by a third.
_PIECE = """\
define internal void @{name}(
  ptr noalias readonly %memory, ptr noalias readonly %earlier, ptr noalias %scratch,
  ptr noalias readonly %constants
) noinline #0 {{
{body}
ret void
}}"""

Scope = dict[Node, str]
"""The nodes that are computed on every path to here, with their IR names."""


def emit(program: Program, lanes: int, *, fused_multiply_add: bool) -> str:
    """The IR module for a program."""
    graph = Graph(fused_multiply_add=fused_multiply_add)
    actions, halt = lower(program, graph)
    actions.append(Action("keep", [halt]))
    writer = _Writer(graph, lanes, actions)
    scope: Scope = {}
    writer.block(actions, scope, mask=None)
    halted = writer.any_lane(scope[halt])
    return _FUNCTION.format(
        scratch=f"%scratch = alloca [{writer.scratch} x {writer.number}], align 64" if writer.scratch else "",
        body="\n".join(writer.lines),
        halt=halted,
        count=len(writer.constants),
        constants=", ".join(f"i64 {_signed(bits)}" for bits in writer.constants),
        declarations="\n".join(sorted(writer.declarations)),
    )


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
        self.loads: dict[int | None, list[Node]] = defaultdict(list)
        for node in sorted(self.last_use):
            if graph.operations[node].name == "load":
                self.loads[graph.operations[node].detail[0]].append(node)

    def block(self, actions: list[Action], scope: Scope, mask: str | None) -> None:
        unconditional = needed(self.graph, (n for a in actions if a.kind != "repeat" for n in a.nodes), scope)
        for place, action in enumerate(actions):
            if place == 0 or actions[place - 1].kind != "store":  # schedule a run of stores as a whole
                run = itertools.takewhile(lambda each: each.kind == "store", actions[place:])
                self.compute([each.nodes[0] for each in run], scope)
            self.load_before_overwriting(action, scope)
            if action.body:
                inside = needed(self.graph, (node for inner in walk([action]) for node in inner.nodes), scope)
                self.compute(inside & unconditional, scope)
            if action.kind != "repeat":
                self.compute(action.nodes, scope)
            if action.body:
                self.branch(action, scope, mask)
            elif action.kind == "store":
                self.store(scope[action.nodes[0]], self.address("%memory", action.slot), mask)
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
        for slot in {each.slot for each in inner} - {None}:
            earlier = [load for load in self.loads[slot] if load < action.born]
            outliving = [load for load in earlier if self.last_use[load] > after]
            self.compute(outliving, scope)
            self.overwritten.update(outliving)

    def branch(self, action: Action, scope: Scope, outer: str | None) -> None:
        label = f"b{next(self.numbers)}"
        for node in [x for x in scope if self.graph.operations[x].name == "load"]:
            if node not in self.overwritten:
                del scope[node]  # loading it again costs less than spilling it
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

    def compute(self, nodes: Iterable[Node], scope: Scope) -> None:
        wanted = needed(self.graph, nodes, scope)
        if len(wanted) > LONGEST_WHOLE:
            wanted = needed(self.graph, self.compute_in_pieces(wanted, scope), scope)
        self.write(schedule(self.graph, wanted), scope)

    def compute_in_pieces(self, wanted: set[Node], scope: Scope) -> set[Node]:
        """Returns the nodes that something else uses. Only those come into scope, short of the free ones."""
        operations = self.graph.operations
        used = {node for action in self.place for node in action.nodes}
        used.update(*(operations[node].operands for node in self.last_use.keys() - wanted))
        used.update(*[operations[node].operands for node in used if operations[node].name in FREE])
        results = [node for node in used & wanted if operations[node].name not in FREE]
        division = cut(self.graph, wanted, results)
        self.scratch = max(self.scratch, division.slots)
        for node, slot in division.given.items():
            self.compute([node], scope)
            self.park(node, scope[node], slot)
        for piece in division.pieces:
            name = self.function(piece)
            self.lines.append(f"call void @{name}(ptr %memory, ptr %scratch, ptr %scratch, ptr %constants)")
        scope |= {node: self.fetch(node, "%scratch", slot) for node, slot in division.results.items()}
        return used & wanted

    def function(self, piece: Piece) -> str:
        caller, self.lines = self.lines, []
        scope: Scope = {}
        for node in piece.nodes:
            for operand in self.graph.operations[node].operands:
                if operand not in scope:
                    scope[operand] = self.fetch(operand, "%earlier", piece.fetched[operand])
            self.write([node], scope)
            if node in piece.parked:
                self.park(node, scope[node], piece.parked[node])
        name = f"piece{next(self.numbers)}"
        self.declarations.add(_PIECE.format(name=name, body="\n".join(self.lines)))
        self.lines = caller
        return name

    def park(self, node: Node, value: str, slot: int) -> None:
        self.lines.append(f"store {self.type_of(node)} {value}, ptr {self.address('%scratch', slot)}")

    def fetch(self, node: Node, base: str, slot: int) -> str:
        return self.value(f"load {self.type_of(node)}, ptr {self.address(base, slot)}")

    def type_of(self, node: Node) -> str:
        name = self.graph.operations[node].name
        return self.words["M" if name in MASKS else "I" if name in _INTEGER_RESULTS else "F"]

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
                scope[node] = self.load(self.address("%memory", detail[0]))
            elif name == "call":
                scope[node] = self.call(detail, arguments)
            else:
                scope[node] = self.value(_INSTRUCTIONS[name].format(*arguments, **self.words))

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
        address = self.value(f"getelementptr inbounds i64, ptr %constants, i64 {place}")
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
        self.store(self.load(address), self.address("%memory", action.slot))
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
            self.store(found, self.address("%memory", action.slot), mask)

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
        if self.lanes == 1:
            return mask
        bits = self.value(f"bitcast {self.mask} {mask} to i{self.lanes}")
        return self.value(f"icmp ne i{self.lanes} {bits}, 0")

    def address(self, base: str, index: object) -> str:
        return self.value(f"getelementptr inbounds {self.number}, ptr {base}, i64 {index}")

    def load(self, address: str) -> str:
        return self.value(f"load {self.number}, ptr {address}, align {min(64, 8 * self.lanes)}")

    def store(self, value: str, address: str, mask: str | None = None) -> None:
        if mask is not None:
            value = self.value(_INSTRUCTIONS["select"].format(mask, value, self.load(address), **self.words))
        self.lines.append(f"store {self.number} {value}, ptr {address}, align {min(64, 8 * self.lanes)}")

    def value(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def vector(self, scalar: str) -> str:
        return scalar if self.lanes == 1 else f"<{self.lanes} x {scalar}>"

    def splat(self, scalar: str, text: str) -> str:
        return text if self.lanes == 1 else f"splat ({scalar} {text})"
