"""Finds like operations that a kernel for one run can do as one vector instruction.

A plant repeats its work for each component, and so do its noise sources. Each place of a vector rounds as the
scalar instruction does, so packing changes no bit. LLVM's own SLP vectoriser gains less, and doubles the time
that compiling takes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

from bumpless.engine.compiler.graph import CONSTANTS, MASKS, Graph, Node
from bumpless.engine.compiler.templates import INSTRUCTIONS

Pack = tuple[Node, ...]
"""Nodes with one operation, none of which depends on another."""
Packs = dict[Pack, list[Pack]]
"""Each with its operands side by side. Those that are no packs themselves have to be gathered."""

_WIDTH = 4
_USES_COMPARED = 3  # how far on the users of two nodes must be alike, for a pack to start with them
_FEWEST_OPERATIONS = 30


def packs_in(graph: Graph, wanted: set[Node]) -> Packs:
    """Even a lone pack is worth its gathering and taking apart, since it saves registers and loads."""
    users: dict[Node, list[Node]] = {
        x: [] for x in sorted(wanted) if graph.operations[x].name in INSTRUCTIONS
    }
    if len(users) < _FEWEST_OPERATIONS:
        return {}
    for node in users:
        for operand in users.keys() & graph.operations[node].operands:
            users[operand].append(node)
    packs = _Packer(graph, users).packs(wanted)
    while broken := [*_splitting_masks(graph, packs, users)]:
        for pack in broken:
            packs.pop(pack, None)
    return packs


class _Packer:
    """A pack's nodes are equally deep in the graph, so that packs never wait for each other in a circle."""

    def __init__(self, graph: Graph, users: dict[Node, list[Node]]) -> None:
        self._operations = graph.operations
        self._users = users
        self._uses = Counter(operand for node in users for operand in graph.operations[node].operands)
        self._packs: Packs = {}
        self._pack_of: dict[Node, Pack] = {}
        self._number: dict[Node, int] = {}
        """That of the pack that a node is in."""

    def packs(self, wanted: set[Node]) -> Packs:
        depth: dict[Node, int] = defaultdict(int)
        levels: dict[int, list[Node]] = defaultdict(list)
        for node in sorted(wanted):
            depth[node] = max((depth[x] + 1 for x in self._operations[node].operands), default=0)
            if node in self._users:
                levels[depth[node]].append(node)
        fates = self._fates()
        for _, level in sorted(levels.items()):
            self._continue_packs(level)
            alike = defaultdict(list)
            for node in level:
                if node not in self._pack_of:
                    alike[fates[node]].append(node)
            for nodes in alike.values():
                for start in range(0, len(nodes) - 1, _WIDTH):
                    self._add(tuple(nodes[start : start + _WIDTH]))
        return self._packs

    def _fates(self) -> dict[Node, int]:
        """Equal for nodes with the same operation, whose results go through the same operations."""
        fates = dict.fromkeys(self._users, 0)
        for _ in range(_USES_COMPARED + 1):
            numbers: dict[object, int] = {}
            fates = {
                node: numbers.setdefault(
                    (self._operations[node].name, frozenset(fates[user] for user in users)), len(numbers)
                )
                for node, users in self._users.items()
            }
        return fates

    def _continue_packs(self, level: list[Node]) -> None:
        """Pack the nodes that do the same with each place of a pack."""
        alike: dict[tuple[object, ...], dict[Node, list[Node]]] = defaultdict(lambda: defaultdict(list))
        for node in level:
            operands = self._operands(node)
            if packed := [x for x in operands if x in self._pack_of]:
                alike[self._operations[node].name, *map(self._origin, operands)][packed[0]].append(node)
        for by_operand in alike.values():
            places = self._pack_of[next(iter(by_operand))]
            for pack in zip(*(by_operand[place] for place in places), strict=False):
                self._add(pack)

    def _add(self, pack: Pack) -> None:
        self._number |= dict.fromkeys(pack, len(self._packs))
        self._packs[pack] = list(zip(*map(self._operands, pack), strict=True))
        self._pack_of |= dict.fromkeys(pack, pack)

    def _origin(self, node: Node) -> int:
        return -2 if self._operations[node].name in CONSTANTS else self._number.get(node, -1)

    def _operands(self, node: Node) -> tuple[Node, ...]:
        """In an order that puts like beside like."""
        name, operands, _ = self._operations[node]
        if name not in ("add", "mul", "fma"):
            return operands
        first = sorted(operands[:2], key=lambda x: (self._origin(x), self._uses[x]))
        return (*first, *operands[2:])


def _splitting_masks(graph: Graph, packs: Packs, users: dict[Node, list[Node]]) -> Iterator[Pack]:
    """The packs for which a mask would be gathered or taken apart, which is slow."""
    served: dict[Pack, set[Node]] = defaultdict(set)
    for pack, operands in packs.items():
        for operand in operands:
            served[operand].update(pack)
            if graph.operations[operand[0]].name in MASKS and operand not in packs:
                yield pack
    for pack in packs:
        is_mask = graph.operations[pack[0]].name in MASKS
        if is_mask and any(not users[x] or not served[pack].issuperset(users[x]) for x in pack):
            yield pack
