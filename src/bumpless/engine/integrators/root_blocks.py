"""Solves one block of roots in the kernel, and keeps it on its branch when what it reads has moved far.

A search starts on the tangent at the last solution. It is trusted if the root moves little, the slope keeps
its sign, and Newton's first step lands near the result. If not, what the residuals read is moved there by
stages, which shrink until each is trusted. Each starts on the straight line through the two before it.
"""

import math
from collections.abc import Callable, Sequence

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.model.operations import column
from bumpless.model.plant import symbols
from bumpless.model.signals import Root
from bumpless.model.solving import roots, systems

_LEAST_STRIDE = 1e-6  # a stage this short is taken whatever it finds, since the branch ends there
_MOST_STAGES = 300  # then the goal itself is searched for


class RootBlock:
    """Unless it `follows`, one search is trusted, as on a plant where that is verified to be enough."""

    def __init__(self, program: Program, block: Sequence[Root], *, follows: bool) -> None:
        self.unknowns, self.residuals = symbols(block), column(root.residual for root in block)
        own, count = {root.symbol.element_hash() for root in block}, len(block)
        self._read = read = column(x for x in ca.symvar(self.residuals) if x.element_hash() not in own)
        self._program, self._block, self._follows = program, block, follows and read.numel() > 0
        self._search = program.privates(len(roots.Search._fields) - 1 if count == 1 else 3 * count + 3)
        self._probe = program.privates(3)
        # At the plant's own solution: what was read, the roots' slopes by that, and the residuals' side.
        self._origin = column(program.private(math.nan) for _ in range(read.numel()))
        self._tangent, self._own_side = column(program.privates(count * read.numel())), program.private()
        # On the way: the last solution that was taken, and the stage that is tried next.
        self._base, self._trend = (column(program.privates(count)) for _ in range(2))
        self._reached, self._stride, self._stages, self._base_side = program.privates(4)
        self._start, self._first, self._found = (column(program.privates(count)) for _ in range(3))
        self._staged, self._side = column(program.privates(read.numel())), program.private()

    def solve_own(self) -> None:
        """Set the plant's own roots, from which every later search starts."""
        self.solve(self.unknowns, lambda expression: expression)
        if self._follows:
            by_roots, by_read = (ca.jacobian(self.residuals, x) for x in (self.unknowns, self._read))
            tangent = ca.vec(-systems.solve_linear(by_roots, ca.densify(by_read)))
            with self._program.computing(Arithmetic.EXACT):
                self._program.assign(
                    [self._origin, self._tangent, self._own_side],
                    [self._read, ca.if_else(ca.fabs(tangent) < math.inf, tangent, 0), self._base_side],
                )

    def solve(self, variables: ca.SX, moved: Callable[[ca.SX], ca.SX]) -> None:
        """`moved` gives an expression at the point that is solved for, where the unknowns are `variables`."""
        guesses = ca.DM([root.guess for root in self._block])
        last = ca.if_else(ca.sumsqr(self.unknowns) < math.inf, self.unknowns, guesses)
        if not self._follows:
            self._find(variables, last, moved(self.residuals))
            return
        program, goal = self._program, moved(self._read)
        way = goal - self._origin
        has_way = ca.logic_and(ca.sumsqr(way) > 0, ca.sumsqr(way) < math.inf)
        trend = ca.mtimes(self._tangent.reshape((len(self._block), goal.numel())), way)
        with program.computing(Arithmetic.EXACT):
            program.assign(
                [self._base, self._trend, self._base_side, self._reached, self._stride, self._stages],
                [last, trend, self._own_side, 0, 1, ca.if_else(has_way, 0, _MOST_STAGES)],
            )
        with program.repeat(while_=self._reached < 1):
            self._try_stage(goal)
        program.assign(variables, self._base)

    def _try_stage(self, goal: ca.SX) -> None:
        program, base, found, reached = self._program, self._base, self._found, self._reached
        is_last, is_short = self._stages >= _MOST_STAGES, self._stride <= _LEAST_STRIDE
        share = ca.if_else(is_last, 1, ca.fmin(reached + self._stride, 1))
        between = ca.if_else(share < 1, self._origin + share * (goal - self._origin), goal)
        ahead = ca.if_else(ca.logic_or(is_last, is_short), base, base + (share - reached) * self._trend)
        with program.computing(Arithmetic.EXACT):
            program.assign([self._staged, self._start], [between, ahead])
        own, staged = column([self.unknowns, self._read]), column([found, self._staged])
        self._find(found, self._start, ca.substitute(self.residuals, own, staged))

        is_found, is_trusted = ca.sumsqr(found) < math.inf, self._is_trusted()
        taken = ca.logic_or(is_last, ca.logic_and(is_found, ca.logic_or(is_short, is_trusted)))
        is_lost = ca.logic_and(is_short, ca.logic_not(is_found))  # the goal may still have a solution
        trend = ca.if_else(is_trusted, (found - base) / (share - reached), 0)
        kept = column([base, self._trend, self._base_side, reached])
        with program.computing(Arithmetic.EXACT):
            program.assign(
                [kept, self._stride, self._stages],
                [
                    ca.if_else(taken, column([found, trend, self._side, share]), kept),
                    ca.if_else(taken, 2 * self._stride, self._stride / 4),
                    ca.if_else(is_lost, _MOST_STAGES, self._stages + 1),
                ],
            )

    def _is_trusted(self) -> ca.SX:
        sizes = ca.fabs(self._found) + ca.DM([root.size for root in self._block])
        points = self._first, self._start, self._base
        miss, move, leap = (ca.norm_inf((self._found - each) / sizes) for each in points)
        return ca.logic_and(roots.is_on_branch(miss, move, leap), self._side * self._base_side >= 0)

    def _find(self, variables: ca.SX, start: ca.SX, residuals: ca.SX) -> None:
        """One search. It notes where Newton's first step leads, and the sign of the slope at the end."""
        program = self._program
        search: roots.Search | systems.Search
        if len(self._block) == 1:
            search, (residual, slope, _) = roots.Search(variables, *self._search), self._probe
            program.assign(list(search), roots.start(start))
            with program.repeat(while_=search.iterations_left > 0):
                with program.computing(Arithmetic.EXACT):
                    program.assign(self._probe, roots.probe(residuals, variables))
                    first = self._if_first(search.iterations_left, variables - residual / slope)
                    program.assign([self._first, self._side], [first, ca.sign(slope)])
                program.assign(list(search), roots.iterate(self._block[0], search, *self._probe))
            return
        search = systems.Search.of(variables, self._search)
        program.assign(list(search), systems.start(start))
        with program.repeat(while_=search.iterations_left > 0), program.computing(Arithmetic.EXACT):
            after, side = systems.iterate(self._block, search, residuals)
            first = self._if_first(search.iterations_left, after[0])
            program.assign([*search, self._first, self._side], [*after, first, side])

    def _if_first(self, iterations_left: ca.SX, point: ca.SX) -> ca.SX:
        return ca.if_else(iterations_left == systems.MAX_ITERATIONS, point, self._first)
