"""Finds the edge of a flat region, from which a loop's first move has an effect."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from bumpless.controllers.asymptotes import NEGLIGIBLE, levels_off
from bumpless.model.solving.steady import Array

_DISTANCES = np.logspace(-30, 150, 181)
_HALVINGS = 60
_NEAR_ENOUGH = 1e-6


class Edges:
    """`effects` are all that the unknowns act on, scaled so that 1 is a large change."""

    def __init__(self, effects: Sequence[ca.SX], unknowns: ca.SX) -> None:
        way, distance = ca.SX.sym("way", unknowns.numel()), ca.SX.sym("distance")
        along = ca.densify(ca.substitute(ca.vertcat(*effects), unknowns, unknowns + distance * way))
        tails = [x for each in along.nonzeros() for x in levels_off(each, distance, _NEAR_ENOUGH)]
        self._along, self._on_tail = (
            ca.Function("along", [unknowns, way, distance], [each])
            for each in (along, ca.mmax(ca.vertcat(*tails)))
        )

    def nearest(self, point: Array, way: Array) -> Array:
        """The edge along a line, if the point is in a flat region that has only one; or else the point."""
        here = self._along(point, way, 0).full()
        tolerance = NEGLIGIBLE if float(self._on_tail(point, way, 0)) else 0.0
        return self._edge(point, way, here, tolerance)

    def _edge(self, point: Array, way: Array, here: Array, tolerance: float) -> Array:
        def acts(distances: Array) -> np.ndarray:
            effects = self._along(point, way, distances[None, :]).full()
            return np.asarray((np.abs(effects - here) > tolerance).any(axis=0))

        sides = [(x, np.argmax(found)) for x in (-_DISTANCES, _DISTANCES) if (found := acts(x)).any()]
        if len(sides) != 1 or sides[0][1] == 0:
            return point
        distances, first = sides[0]
        flat, acting = distances[first - 1 : first + 1]
        for _ in range(_HALVINGS):
            middle = (flat + acting) / 2
            flat, acting = (flat, middle) if acts(np.array([middle]))[0] else (middle, acting)
        is_there = (np.abs(flat * way) <= _NEAR_ENOUGH * np.abs(point)).all()
        # From far away, rounding hides the last digits of the edge, so look again from nearer.
        return point if is_there else self._edge(point + flat * way, way, here, tolerance)
