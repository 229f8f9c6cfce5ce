"""Pairing outputs with inputs: by branch and bound, or by assignment on the normalised RGA.

The branch and bound follows the idea of Kariwala and Cao (2010). The loops paired so far form a principal
submatrix of E, whose μ is a floor under μ(E) for every way of pairing the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bumpless.design.measures.gains import Gains
from bumpless.design.measures.integrity import SCREENS, has_enough_relative_gain, passes
from bumpless.design.measures.interaction import inverse, merit
from bumpless.design.measures.mu import Array, mu_floor, scaled_norm
from bumpless.design.measures.signs import PolePattern
from bumpless.model.errors import InputError, choose

MAX_EXACT_LOOPS = 12
PAIRING_METHODS = ("auto", "branch-and-bound", "assignment")
_NODES_AT_ONCE = 4096
HELD, SIGNS = "held", "signs"
"""For a plant whose unstable poles are known: each has a loop; and each loop may also be stable by itself."""
TIE = 1e-7
"""Values of μ that differ by less than this share are equal as far as they are computed."""


@dataclass(frozen=True)
class Pairing:
    """Loops as (output, input), with their μ(E) and RGA number."""

    pairs: tuple[tuple[str, str], ...]
    mu: float
    rga_number: float


def best_pairings(gains: Gains, *, screen: str = "dic", method: str = "auto") -> tuple[Pairing, ...]:
    """The pairings of a square matrix that pass the screen; none, if no pairing does.

    For an unstable plant they have a loop for each pole and, if any does, the signs that the poles call for.

    "branch-and-bound" gives the Pareto set of μ(E) and the RGA number, least μ first. "assignment" gives
    the one pairing with the largest sum of normalised relative gains, for a plant of any size.
    """
    squares = Squares(gains.G[None], inverse(gains)[None], screen_for(gains, screen), PolePattern.of(gains))
    method = pairing_method(method, len(gains.outputs), squares.screen)
    if squares.screen == HELD and np.isfinite(
        (strict := replace(squares, screen=SIGNS)).least_mu(method)[1][0]
    ):
        squares = strict
    if method == "assignment":
        columns, mu = squares.least_mu("assignment")
        columns, mu = columns[np.isfinite(mu)], mu[np.isfinite(mu)]
    else:
        columns, mu = _pareto_pairings(squares)
    numbers = squares.rga_numbers(np.zeros(len(mu), dtype=int), columns)
    pairings = (tuple(zip(gains.outputs, (gains.inputs[j] for j in row), strict=True)) for row in columns)
    return tuple(map(Pairing, pairings, mu.tolist(), numbers.tolist()))


def screen_for(gains: Gains, screen: str) -> str:
    """The one asked for, unless the plant is unstable: a right pairing may then fail any of them."""
    chosen = choose("screen", screen, SCREENS)
    if gains.stable or chosen == "none":
        return chosen
    return HELD if gains.unstable_poles else "none"


def pairing_method(method: str, loops: int, screen: str) -> str:
    """The method that "auto" stands for. The "dic" screen leaves far fewer pairings to branch on."""
    method = choose("pairing method", method, PAIRING_METHODS)
    if method == "auto":
        return "branch-and-bound" if loops <= (MAX_EXACT_LOOPS if screen == "dic" else 8) else "assignment"
    if method == "branch-and-bound" and loops > MAX_EXACT_LOOPS:
        raise InputError(
            f'branch and bound pairs at most {MAX_EXACT_LOOPS} loops; for {loops}, use "assignment"'
        )
    return method


def front(first: Array, second: Array) -> Array:
    """The positions of the points that no other beats in both, smaller being better, in order of `first`."""
    order = np.lexsort((second, first))
    ordered = second[order]
    before = np.minimum.accumulate(np.concatenate([[np.inf], ordered]))[:-1]
    return order[ordered + TIE * np.abs(ordered) < before]


class _Nodes(NamedTuple):
    """Partial pairings: whose each is, the inputs of its first outputs, and a floor under its μ."""

    owner: Array
    columns: Array
    floor: Array

    def take(self, which: Array | slice) -> _Nodes:
        return _Nodes(self.owner[which], self.columns[which], self.floor[which])


@dataclass(frozen=True)
class Squares:
    """A stack of square gain matrices, paired all at once. A pairing is the column for each row."""

    gain: Array
    inverse: Array
    screen: str
    poles: PolePattern

    @cached_property
    def rga(self) -> Array:
        return self.gain * self.inverse.mT

    @cached_property
    def allowed(self) -> Array:
        if self.screen == SIGNS:
            return self.poles.may_stand_alone(self.rga)
        return has_enough_relative_gain(self.rga) if self.screen == "dic" else self.gain != 0

    @cached_property
    def _rga_number_terms(self) -> Array:
        return np.where(self.allowed, np.abs(self.rga - 1) - np.abs(self.rga), np.inf)

    def rga_numbers(self, owner: Array, columns: Array) -> Array:
        """The RGA number; for a partial pairing, a floor under it."""
        depth, terms = columns.shape[1], self._rga_number_terms
        paired = terms[owner[:, None], np.arange(depth), columns].sum(axis=1)
        least_of_rest = terms[:, depth:].min(axis=2).sum(axis=1)
        return np.maximum((np.abs(self.rga).sum(axis=(1, 2)) + least_of_rest)[owner] + paired, 0)

    def normalised(self, owner: Array, columns: Array) -> Array:
        """G G̃⁻¹ for the loops paired so far."""
        blocks = self.gain[owner[:, None, None], np.arange(columns.shape[1])[:, None], columns[:, None, :]]
        return blocks / np.diagonal(blocks, axis1=1, axis2=2)[:, None, :]

    def passes(self, owner: Array, columns: Array) -> Array:
        """Which of these whole pairings, of allowed loops, pass the screen."""
        normalised = self.normalised(owner, columns)
        if self.screen not in (HELD, SIGNS):
            return passes(self.screen, normalised)
        right = np.linalg.slogdet(normalised).sign == self.poles.niederlinski_signs(owner, columns)
        return self.poles.holds_every_pole(owner, columns) & (right | (self.screen == HELD))

    def assigned(self, owner: Array, *, screened: bool = True) -> tuple[Array, Array]:
        """The pairing with the best normalised RGA, and whether it is allowed and passes the screen."""
        from scipy.optimize import linear_sum_assignment

        size = self.gain.shape[1]
        merits = merit(abs(self.rga[owner]) if self.screen == SIGNS else self.rga[owner])
        merits -= size * ~self.allowed[owner]
        columns = np.array([linear_sum_assignment(each, maximize=True)[1] for each in merits], dtype=int)
        columns = columns.reshape(-1, size)
        passed = self.allowed[owner[:, None], np.arange(size), columns].all(axis=1)
        if screened:
            passed[passed] = self.passes(owner[passed], columns[passed])
        return columns, passed

    def pairable(self, owner: Array) -> Array:
        """Whether any pairing at all passes the screen."""
        found = np.zeros(len(self.gain), dtype=bool)
        for leaves in self.leaves(owner, lambda nodes: ~found[nodes.owner], bounded=False):
            found[leaves.owner] = True
        return found[owner]

    def least_mu(self, method: str, ceiling: float = np.inf) -> tuple[Array, Array]:
        """For each matrix the pairing and its μ, which is infinite if none passes or is below `ceiling`."""
        columns, mu = self._least_mu(method, ceiling)
        if self.screen == HELD:  # the right signs count for more than μ
            signed, their_mu = replace(self, screen=SIGNS)._least_mu(method, np.inf)
            found = np.isfinite(their_mu)
            columns[found], mu[found] = signed[found], np.where(their_mu < ceiling, their_mu, np.inf)[found]
        return columns, mu

    def _least_mu(self, method: str, ceiling: float) -> tuple[Array, Array]:
        count, size = self.gain.shape[:2]
        best, best_columns = np.full(count, ceiling), np.zeros((count, size), dtype=int)

        def promising(nodes: _Nodes) -> Array:
            return nodes.floor < best[nodes.owner] * (1 - TIE)

        def try_out(leaves: _Nodes) -> None:
            # Each matrix's likeliest pairings go first, since their μ rules most of the others out.
            leaves, at_once = leaves.take(np.lexsort((leaves.floor, leaves.owner))), 1
            while len((leaves := leaves.take(promising(leaves))).owner):
                now = np.arange(len(leaves.owner)) - np.searchsorted(leaves.owner, leaves.owner) < at_once
                owner, columns, _ = leaves.take(now)
                mu = scaled_norm(self.normalised(owner, columns) - np.eye(size), best[owner])
                for index in np.flatnonzero(mu < best[owner] * (1 - TIE)):
                    if mu[index] < best[owner[index]]:
                        best[owner[index]], best_columns[owner[index]] = mu[index], columns[index]
                leaves, at_once = leaves.take(~now), 8 * at_once

        owner = np.flatnonzero(np.all(self.allowed.any(axis=1) & self.allowed.any(axis=2), axis=1))
        if method == "assignment" or (ceiling == np.inf and self.screen != "dic" and size > 4):
            columns, passed = self.assigned(owner)
            try_out(self._with_floor(_Nodes(owner, columns, np.zeros(len(owner))).take(passed)))
        if method != "assignment":
            for leaves in self.leaves(owner, promising):
                try_out(leaves)
        return best_columns, np.where(best < ceiling, best, np.inf)

    def leaves(
        self, owner: Array, promising: Callable[[_Nodes], Array], *, bounded: bool = True
    ) -> Iterator[_Nodes]:
        """Depth first and in batches, the whole pairings that pass the screen and stay `promising`."""
        waiting = [_Nodes(owner, np.zeros((len(owner), 0), dtype=int), np.zeros(len(owner)))]
        while waiting:
            nodes = waiting.pop()
            nodes = nodes.take(promising(nodes))
            if len(nodes.owner) > _NODES_AT_ONCE:
                order = np.argsort(nodes.floor, kind="stable")
                waiting += [nodes.take(order[_NODES_AT_ONCE:]), nodes.take(order[:_NODES_AT_ONCE])]
            elif nodes.columns.shape[1] == self.gain.shape[1]:
                yield nodes.take(self.passes(nodes.owner, nodes.columns))
            elif len(nodes.owner):
                children = self._children(nodes)
                children = children.take(promising(children))
                waiting.append(self._with_floor(children) if bounded else children)

    def _children(self, nodes: _Nodes) -> _Nodes:
        row = nodes.columns.shape[1]
        free = self.allowed[nodes.owner, row]
        np.put_along_axis(free, nodes.columns, False, axis=1)
        parent, column = np.nonzero(free)
        owner, columns, floor = nodes.take(parent)
        # For two loops alone μ is √|e₁₂e₂₁|, which rules many out at little cost.
        matrix, earlier, new = owner[:, None], np.arange(row), column[:, None]
        there = self.gain[matrix, earlier, new] / self.gain[matrix, row, new]
        back = self.gain[matrix, row, columns] / self.gain[matrix, earlier, columns]
        floor = np.maximum(floor, np.sqrt(np.abs(there * back).max(axis=1, initial=0)))
        return _Nodes(owner, np.hstack([columns, new]), floor)

    def _with_floor(self, nodes: _Nodes) -> _Nodes:
        if nodes.columns.shape[1] < 3:
            return nodes
        interactions = self.normalised(nodes.owner, nodes.columns) - np.eye(nodes.columns.shape[1])
        whole = nodes.columns.shape[1] == self.gain.shape[1]
        return nodes._replace(floor=np.maximum(nodes.floor, mu_floor(interactions, tries=6 if whole else 2)))


def _pareto_pairings(square: Squares) -> tuple[Array, Array]:
    root, size = np.zeros(1, dtype=int), square.gain.shape[1]
    columns, mu = square.least_mu("branch-and-bound")
    if np.isinf(mu[0]):
        return columns[:0], mu[:0]
    numbers = square.rga_numbers(root, columns)

    def ceilings(nodes: _Nodes) -> Array:
        no_larger = numbers <= square.rga_numbers(nodes.owner, nodes.columns)[:, None] + 1e-9
        return np.where(no_larger, mu, np.inf).min(axis=1)

    for leaves in square.leaves(root, lambda nodes: nodes.floor < ceilings(nodes)):
        leaves = leaves.take(np.argsort(square.rga_numbers(leaves.owner, leaves.columns)))
        while len((leaves := leaves.take(leaves.floor < ceilings(leaves))).owner):
            now, leaves = leaves.take(slice(32)), leaves.take(slice(32, None))
            found = scaled_norm(square.normalised(now.owner, now.columns) - np.eye(size), ceilings(now))
            columns, mu = np.vstack([columns, now.columns]), np.concatenate([mu, found])
            numbers = np.concatenate([numbers, square.rga_numbers(now.owner, now.columns)])
            kept = front(numbers.round(9), mu)[::-1]
            columns, mu, numbers = columns[kept], mu[kept], numbers[kept]
    return columns, mu
