"""Solves (shift·I − J)·k = b in straight-line code, with J the exact Jacobian of some rates.

J is never formed. The unknowns are k and the change of every operation inside the rates (see
`tangents`), and they are eliminated together in a fill-reducing order. The pivots are on the diagonal
and are chosen before the run, so every SIMD lane does the same work. A pivot that happens to be zero
gives NaN, and the caller then tries another shift.
"""

import heapq
import operator
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators.tangents import Weight, tangents
from bumpless.model.errors import InputError

MAX_PRODUCTS = 300_000
"""In a factorisation. Compilation time grows in proportion."""
_LONG_ROW = 128
_PER_PRODUCT = 0.3  # beside a new entry; measured on the bio-ethanol plant


class _Pivot(NamedTuple):
    """An eliminated unknown. It is `inverse` × (its right-hand side + Σ weight × unknown over `row`)."""

    unknown: int
    inverse: Weight
    row: dict[int, Weight]
    column: dict[int, Weight]
    """The weights with which it stood in the equations that were left."""


class SparseLU:
    """The factors of shift·I − ∂rates/∂states, as CasADi expressions."""

    def __init__(self, rates: ca.SX, states: ca.SX, shift: ca.SX, *, thorough: bool = False) -> None:
        """A `thorough` order counts the new entries too. It saves a tenth, but is slow to find."""
        self.size, self._thorough = states.numel(), thorough
        self._rows, results = tangents(rates, states)
        self._diagonal: dict[int, Weight] = dict.fromkeys(self._rows, 1.0)
        for state, rate in enumerate(results):
            self._rows[state], self._diagonal[state] = {}, shift
            if rate == state:
                self._diagonal[state] = shift - 1
            elif rate is not None:
                self._rows[state][rate] = 1.0
        self._users: dict[int, set[int]] = defaultdict(set)
        for unknown, row in self._rows.items():
            for used in row:
                self._users[used].add(unknown)
        self._pivots = self._in_solutions(self._factorise())

    def solve(self, right_side: ca.SX) -> ca.SX:
        """k for this b."""
        sides: dict[int, Weight] = dict(enumerate(ca.vertsplit(right_side)))
        for unknown, inverse, _, column in self._pivots:
            if unknown in sides:
                share = _times(inverse, sides[unknown])
                for user, weight in column.items():
                    sides[user] = _plus(sides.get(user, 0.0), _times(weight, share))
        solution: dict[int, Weight] = {}
        for unknown, inverse, row, _ in reversed(self._pivots):
            terms = (_times(weight, solution[used]) for used, weight in row.items())
            solution[unknown] = _times(inverse, reduce(_plus, terms, sides.get(unknown, 0.0)))
        return ca.vertcat(*(solution[state] for state in range(self.size)))

    def store(self, variables_for: Callable[[int], ca.SX]) -> tuple[ca.SX, ca.SX]:
        """From now on `solve` reads the factors from variables. Returns those, and their values."""
        weights = (
            x for each in self._pivots for x in (each.inverse, *each.row.values(), *each.column.values())
        )
        values = {x.element_hash(): x for x in weights if not isinstance(x, float) and not x.is_leaf()}
        variables = variables_for(len(values))
        by_hash = dict(zip(values, variables.elements(), strict=True))

        def stored(weight: Weight) -> Weight:
            return weight if isinstance(weight, float) else by_hash.get(weight.element_hash(), weight)

        self._pivots = [
            _Pivot(unknown, stored(inverse), *({at: stored(x) for at, x in line.items()} for line in lines))
            for unknown, inverse, *lines in self._pivots
        ]
        return variables, ca.vertcat(ca.SX(0, 1), *values.values())

    def _factorise(self) -> list[_Pivot]:
        """Always take the cheapest unknown next, as Markowitz (1957) does."""
        costs = {unknown: self._cost(unknown) for unknown in self._rows}
        queue = [(cost, unknown) for unknown, cost in costs.items()]
        heapq.heapify(queue)
        pivots, products = [], 0
        while queue:
            cost, unknown = heapq.heappop(queue)
            if costs.get(unknown) != cost:
                continue
            del costs[unknown]
            pivots.append(pivot := self._eliminate(unknown))
            products += len(pivot.row) * len(pivot.column)
            if products > MAX_PRODUCTS:
                raise InputError(
                    f"the stiff stepper would need over {MAX_PRODUCTS:,} operations for these {self.size} "
                    'states, which is too many to compile; use fewer states, or integrator = "cvodes"'
                )
            changed = {*pivot.row, *pivot.column}
            changed.update(*(self._rows[user] for user in pivot.column if self._thorough))
            for neighbour in changed:
                costs[neighbour] = self._cost(neighbour)
                heapq.heappush(queue, (costs[neighbour], neighbour))
        return pivots

    def _in_solutions(self, pivots: list[_Pivot]) -> list[_Pivot]:
        """Without the columns that no right-hand side reaches, and the rows that no state needs."""
        reached, needed, kept = set(range(self.size)), set(range(self.size)), []
        for unknown, inverse, row, column in pivots:
            if unknown in reached or unknown in needed:
                kept.append(
                    _Pivot(
                        unknown,
                        inverse,
                        row if unknown in needed else {},
                        column if unknown in reached else {},
                    )
                )
                needed.update(kept[-1].row)
                reached.update(kept[-1].column)
        return kept

    def _cost(self, unknown: int) -> tuple[float, int]:
        """Long rows wait, or else a sum of n terms would be copied n times as it grows."""
        entries, users = len(self._rows[unknown]), len(self._users[unknown])
        # One that is on a loop through the states also takes part in every solution.
        solved = not isinstance(self._diagonal[unknown], float)
        products: float = entries * users
        if self._thorough:
            row = self._rows[unknown].keys()
            new = sum(len(row - self._rows[user].keys() - {user}) for user in self._users[unknown])
            products = new + _PER_PRODUCT * products
        return products - entries - users + solved * (entries + users + 2), entries // _LONG_ROW

    def _eliminate(self, unknown: int) -> _Pivot:
        row, inverse = self._rows.pop(unknown), 1 / self._diagonal.pop(unknown)
        column = {user: self._rows[user].pop(unknown) for user in sorted(self._users.pop(unknown, ()))}
        for used in row:
            self._users[used].discard(unknown)
        # Whichever of row and column is shorter takes the division.
        left = column if len(row) < len(column) else {user: _times(inverse, x) for user, x in column.items()}
        right = {used: _times(inverse, x) for used, x in row.items()} if left is column else row
        for user, outer in left.items():
            target = self._rows[user]
            for used, inner in right.items():
                if used == user:
                    self._diagonal[user] = self._diagonal[user] - _times(outer, inner)
                else:
                    target[used] = _plus(target.get(used, 0.0), _times(outer, inner))
                    self._users[used].add(user)
        return _Pivot(unknown, inverse, row, column)


class StoredLU:
    """Factors that a program computes once, and then solves with several times."""

    def __init__(self, program: Program, factors: SparseLU, solutions: int) -> None:
        self._program = program
        self.right_side, self._solution = (program.temporaries(factors.size) for _ in range(2))
        variables, values = factors.store(program.temporaries)
        with program.routine([variables]) as self._factorising:
            program.assign(variables, values)
        with program.routine([self._solution], calls=solutions) as self._solving:
            program.assign(self._solution, factors.solve(self.right_side))

    def factorise(self) -> None:
        self._program.call(self._factorising)

    def solve(self) -> ca.SX:
        """New temporaries with the solution for `right_side`."""
        solution = self._program.temporaries(self._solution.numel())
        self._program.call(self._solving)
        self._program.copy(solution, self._solution)
        return solution


def _combine(
    code: int, neutral: float, fold: Callable[[float, float], float], a: Weight, b: Weight
) -> Weight:
    """CasADi's own operators take seven times as long as `binary`, and there are tens of thousands."""
    if isinstance(b, float):
        a, b = b, a
    if not isinstance(a, float):
        return ca.SX.binary(code, a, b)
    if isinstance(b, float):
        return fold(a, b)
    return b if a == neutral else ca.SX.binary(code, _constant(a), b)


_times = partial(_combine, ca.OP_MUL, 1.0, operator.mul)
_plus = partial(_combine, ca.OP_ADD, 0.0, operator.add)
_constant = lru_cache(maxsize=1024)(ca.SX)
