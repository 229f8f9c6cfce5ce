"""Orders operations so that the processor has other work while it waits for a result.

CasADi lists one long chain after another, and the processor looks too short a way ahead to overlap
them. This list scheduler interleaves them, but keeps near the written order, which needs few registers.
"""

import heapq
from collections.abc import Iterable, Sequence

from bumpless.engine.compiler.graph import Graph, Node, Operation
from bumpless.engine.compiler.packing import Pack

_ISSUED_PER_CYCLE = 2
_PLACES_PER_CYCLE_OF_URGENCY = 6  # measured best on Tennessee Eastman; more spills registers
_USUAL_CYCLES = 4
_CYCLES = {
    "reciprocal": 18,
    "div": 18,
    "sqrt": 24,
    "integer_mul": 15,
    **dict.fromkeys(("select", "and", "or", "not", "integer_add", "shift_left", "shift_right"), 1),
    **dict.fromkeys(("bit_and", "bit_or", "bit_xor"), 1),
    **dict.fromkeys(("constant", "integer", "mask", "load", "neg", "bits", "from_bits"), 0),
}


def schedule_packed(graph: Graph, wanted: set[Node], packs: Iterable[Pack]) -> list[Pack]:
    """`schedule` for packs. Each of the other nodes is a pack of its own."""
    pack_of = {node: (node,) for node in wanted} | {node: pack for pack in packs for node in pack}
    merged: list[Operation] = []
    place: dict[Node, int] = {}
    pending = sorted(wanted, reverse=True)
    while pending:
        if (node := pending.pop()) in place:
            continue
        operands = [x for each in pack_of[node] for x in graph.operations[each].operands if x in wanted]
        if missing := [x for x in operands if x not in place]:
            pending += [node, *reversed(missing)]
        else:
            place |= dict.fromkeys(pack_of[node], len(merged))
            name = graph.operations[node].name
            merged.append(Operation(name, tuple(place[x] for x in operands), pack_of[node]))
    return [merged[at].detail for at in schedule(merged, set(range(len(merged))))]


def schedule(operations: Sequence[Operation], wanted: set[Node]) -> list[Node]:
    """The nodes, each after those of its operands that are among them."""
    nodes = sorted(wanted)
    cycles = {node: _CYCLES.get(operations[node].name, _USUAL_CYCLES) for node in nodes}
    users: dict[Node, list[Node]] = {node: [] for node in nodes}
    missing = dict.fromkeys(nodes, 0)
    for node in nodes:
        for operand in wanted.intersection(operations[node].operands):
            users[operand].append(node)
            missing[node] += 1
    urgency: dict[Node, int] = {}  # the cycles of the longest chain that waits for it
    for node in reversed(nodes):
        urgency[node] = cycles[node] + max((urgency[user] for user in users[node]), default=0)
    rank = {node: place - _PLACES_PER_CYCLE_OF_URGENCY * urgency[node] for place, node in enumerate(nodes)}

    order: list[Node] = []
    ready: list[tuple[int, Node]] = []
    earliest, now = dict.fromkeys(nodes, 0.0), 0.0
    waiting = [(0.0, node) for node in nodes if not missing[node]]
    while ready or waiting:
        if not ready:
            now = max(now, waiting[0][0])
        while waiting and waiting[0][0] <= now:
            _, node = heapq.heappop(waiting)
            heapq.heappush(ready, (rank[node], node))
        _, node = heapq.heappop(ready)
        order.append(node)
        for user in users[node]:
            earliest[user] = max(earliest[user], now + cycles[node])
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(waiting, (earliest[user], user))
        now += bool(cycles[node]) / _ISSUED_PER_CYCLE
    return order
