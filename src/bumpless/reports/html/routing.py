"""Finds tidy paths for signal lines: at right angles, around equipment, and never along another line."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from bumpless.reports.html.flowsheet import GRID

Point = tuple[int, int]
_ACROSS, _DOWN = 0, 1
# Costs, in steps of the grid
_BEND, _OBSTACLE, _BESIDE, _ALONG, _CROSSING, _TRUNK = 5.0, 60.0, 0.6, 25.0, 3.0, 0.4


class Router:
    """Shortest paths on a grid of two layers, one for each direction. To change layer is to bend."""

    def __init__(self, size: Point) -> None:
        self._cost = np.ones((2, size[0] // GRID + 1, size[1] // GRID + 1))
        self._cost[:, [0, -1], :] = self._cost[:, :, [0, -1]] = _OBSTACLE
        self._trunks: dict[Hashable, list[int]] = {}
        node = self._node = np.arange(self._cost.size).reshape(self._cost.shape)
        ends = [
            (node[_ACROSS, :-1], node[_ACROSS, 1:]),
            (node[_DOWN, :, :-1], node[_DOWN, :, 1:]),
            (node[_ACROSS], node[_DOWN]),
        ]
        self._one, self._other = (np.concatenate([pair[end].ravel() for pair in ends]) for end in (0, 1))
        self._bends = np.where(self._other - self._one == node[_ACROSS].size, _BEND, 0.0)

    def avoid(self, left: float, top: float, width: float, height: float) -> None:
        """Keep out of a box, and for choice a step away from it."""
        self._cost[:, *_cells(left - GRID, top - GRID, left + width + GRID, top + height + GRID)] += _BESIDE
        self._cost[:, *_cells(left, top, left + width, top + height)] += _OBSTACLE

    def clear_around(self, centre: Point, width: int) -> None:
        """Make it as cheap to leave an avoided tag of this width by its ends as by its top or bottom."""
        x, y = centre
        inside = _cells(x - width / 2 + GRID, y, x + width / 2 - GRID, y)
        self._cost[_ACROSS, *inside] -= _OBSTACLE

    def occupy(self, points: Sequence[Point]) -> None:
        """Let later paths cross this line, but not follow it."""
        for start, end in itertools.pairwise(points):
            (left, right), (top, bottom) = (sorted(pair) for pair in zip(start, end, strict=True))
            layer = _ACROSS if top == bottom else _DOWN
            self._cost[layer, *_cells(left - GRID, top - GRID, right + GRID, bottom + GRID)] += _BESIDE
            self._cost[layer, *_cells(left, top, right, bottom)] += _ALONG
            self._cost[1 - layer, *_cells(left, top, right, bottom)] += _CROSSING

    def connect(self, start: Point, end: Point, signal: Hashable = None) -> list[Point]:
        """The corners of the cheapest path, which is then occupied. Paths of one signal share a trunk."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        cost, trunk = self._cost.flatten(), self._trunks.setdefault(signal or object(), [])
        cost[trunk] = _TRUNK
        weights = (cost[self._one] + cost[self._other]) / 2 + self._bends
        graph = csr_array((weights, (self._one, self._other)), shape=(cost.size, cost.size))
        distances, before, _ = dijkstra(
            graph, directed=False, indices=self._nodes_at(end), min_only=True, return_predecessors=True
        )
        node, path = min(self._nodes_at(start), key=distances.__getitem__), []
        while node >= 0:
            _, x, y = np.unravel_index(node, self._cost.shape)
            path.append((int(x) * GRID, int(y) * GRID))
            trunk.append(node)
            node = before[node]
        corners = [path[0], *(point for point, after in itertools.pairwise(path) if point == after), path[-1]]
        self.occupy(corners)
        return corners

    def _nodes_at(self, point: Point) -> list[int]:
        x, y = np.clip(np.array(point) // GRID, 0, np.array(self._cost.shape[1:]) - 1)
        return list(self._node[:, x, y])


def _cells(left: float, top: float, right: float, bottom: float) -> tuple[slice, slice]:
    across, down = (
        slice(max(0, math.ceil(low / GRID)), max(0, math.floor(high / GRID) + 1))
        for low, high in ((left, right), (top, bottom))
    )
    return across, down
