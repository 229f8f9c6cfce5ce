"""Writes single operations, loads and stores as LLVM IR. `emit` decides their order."""

import itertools
from collections.abc import Iterable, Mapping
from functools import cache

from bumpless.engine.compiler.elementary import bits_of
from bumpless.engine.compiler.graph import CONSTANTS, MASKS, Graph, Node
from bumpless.engine.compiler.lowering import Action
from bumpless.engine.compiler.packing import Pack
from bumpless.engine.compiler.templates import INSTRUCTIONS, INTEGER_RESULTS, MODULE

_NARROW = 4  # lanes; wider instruction sets broadcast and mask for nothing
_MOST_WIDE_CONSTANTS = 512  # more would crowd the first-level cache
Scope = dict[Node, str]
"""The nodes that are computed on every path to here, with their IR names."""


def _signed(bits: int) -> int:
    return bits - 2**64 * (bits >= 2**63)


@cache
def _words(width: int) -> dict[str, str]:
    """Those that `INSTRUCTIONS` need."""
    if width == 1:
        return {"F": "double", "I": "i64", "M": "i1", "S": "f64", "one": "1.0", "true": "true"}
    types = {"F": f"<{width} x double>", "I": f"<{width} x i64>", "M": f"<{width} x i1>", "S": f"v{width}f64"}
    return types | {"one": "splat (double 1.0)", "true": "splat (i1 true)"}


class Instructions:
    """The lines of a module, which computes these nodes."""

    def __init__(self, graph: Graph, lanes: int, nodes: Iterable[Node]) -> None:
        self.graph, self.lanes = graph, lanes
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.numbers = itertools.count()
        self.constants: dict[int, int] = {}
        """By a constant's bits, its place in the table."""
        constants = sum(graph.operations[node].name in ("constant", "integer") for node in nodes)
        self.copies = lanes if lanes <= _NARROW and constants <= _MOST_WIDE_CONSTANTS else 1
        """Of each constant in the table. Narrow instructions can take a whole vector straight from memory."""
        self.in_piece = False
        self.elements: Mapping[int, str] = {}
        """Inside an "each", the addresses that its variables stand for."""
        self.words = _words(lanes)
        self.number, self.mask = self.words["F"], self.words["M"]

    def module(self, function: str) -> str:
        return MODULE.format(
            function=function,
            count=len(self.constants) * self.copies,
            constants=", ".join(
                f"i64 {_signed(bits)}" for bits in self.constants for _ in range(self.copies)
            ),
            declarations="\n".join(sorted(self.declarations)),
        )

    def park(self, node: Node, value: str, slot: int) -> None:
        self.lines.append(f"store {self.type_of(node)} {value}, ptr {self.address('%scratch', slot)}")

    def fetch(self, node: Node, base: str, slot: int) -> str:
        return self.value(f"load {self.type_of(node)}, ptr {self.address(base, slot)}")

    def type_of(self, node: Node) -> str:
        name = self.graph.operations[node].name
        return self.words[
            "M" if name in MASKS else "I" if name in INTEGER_RESULTS or name == "integer" else "F"
        ]

    def write(self, nodes: Iterable[Node], scope: Scope) -> None:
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

    def write_pack(self, pack: Pack, operands: list[Pack], vectors: dict[Pack, str], scope: Scope) -> None:
        """In a kernel for one run. `vectors` has the packs and operands that are written already."""
        width = 2 if len(pack) == 2 else 4
        for operand in operands:
            if operand not in vectors:  # a spare place repeats the last, since garbage may be slow to compute
                vectors[operand] = self.gathered((*operand, operand[-1])[:width], scope)
        instruction = INSTRUCTIONS[self.graph.operations[pack[0]].name]
        vectors[pack] = self.value(instruction.format(*(vectors[x] for x in operands), **_words(width)))
        for place, node in enumerate(pack):
            scope[node] = self.value(
                f"extractelement <{width} x {self.type_of(node)}> {vectors[pack]}, i32 {place}"
            )

    def gathered(self, nodes: Pack, scope: Scope) -> str:
        scalar, vector = self.type_of(nodes[0]), "poison"
        if all(self.graph.operations[node].name in CONSTANTS for node in nodes):
            return f"<{', '.join(f'{scalar} {scope[node]}' for node in nodes)}>"
        for place, node in enumerate(nodes):
            vector = self.value(
                f"insertelement <{len(nodes)} x {scalar}> {vector}, {scalar} {scope[node]}, i32 {place}"
            )
        return vector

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
