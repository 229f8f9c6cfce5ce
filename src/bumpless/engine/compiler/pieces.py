"""Cuts a very long computation into pieces that hand their values on through scratch memory.

LLVM's register allocator takes time that grows with the square of a block's length. Values that
would not fit in the registers anyway lose little by going to memory at once.
"""

from collections.abc import Collection, Container
from dataclasses import dataclass, field

from bumpless.engine.compiler.graph import Graph, Node

LONGEST_WHOLE = 4000
"""The most operations that are compiled as one block."""
_PIECE_LENGTH = 200
FREE = frozenset({"constant", "integer", "mask", "load", "neg"})
"""Cheaper to repeat than to hand on: they become part of the instruction that uses them."""


@dataclass
class Piece:
    """Operations in running order, with the scratch slots of the values that come in and go out."""

    nodes: list[Node]
    fetched: dict[Node, int] = field(default_factory=dict)
    parked: dict[Node, int] = field(default_factory=dict)


@dataclass
class Pieces:
    """Park `given`, run the pieces in order, and fetch `results`. Both are slots by node."""

    given: dict[Node, int]
    pieces: list[Piece]
    results: dict[Node, int]
    slots: int


def cut(graph: Graph, wanted: set[Node], results: Collection[Node], stored: Container[Node]) -> Pieces:
    """Pieces that compute `wanted`, of which `results` are needed afterwards, and others `stored` at once."""
    operations = graph.operations
    costly = [node for node in sorted(wanted) if operations[node].name not in FREE or node in stored]
    pieces: list[Piece] = []
    last_use: dict[Node, int] = {}
    for start in range(0, len(costly), _PIECE_LENGTH):
        own = set(costly[start : start + _PIECE_LENGTH])
        pending = [operand for node in own for operand in operations[node].operands]
        fetched = set()
        while pending:
            if (node := pending.pop()) in own:
                continue
            name, operands, _ = operations[node]
            if name in FREE and (node in wanted or name != "load"):  # memory may have changed since a load
                own.add(node)
                pending += operands
            else:
                fetched.add(node)
        last_use |= dict.fromkeys(fetched, len(pieces))
        pieces.append(Piece(sorted(own), dict.fromkeys(sorted(fetched), 0)))
    last_use |= dict.fromkeys(results, len(pieces))

    given = {node: slot for slot, node in enumerate(sorted(last_use.keys() - wanted))}
    slot_of, count = dict(given), len(given)
    vacant: list[int] = []  # the latest to be vacated is the likeliest to be in the cache
    for number, piece in enumerate(pieces):
        for node in piece.nodes:
            if node in last_use and node not in slot_of:
                slot_of[node] = piece.parked[node] = vacant.pop() if vacant else count
                count = max(count, slot_of[node] + 1)
        piece.fetched = {node: slot_of[node] for node in piece.fetched}
        vacant += [slot for node, slot in piece.fetched.items() if last_use[node] == number]
    return Pieces(given, pieces, {node: slot_of[node] for node in sorted(results)}, count)
