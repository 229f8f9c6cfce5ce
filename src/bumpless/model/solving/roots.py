"""Solves a root's equation by Newton's method, safeguarded by a bracket, and checks the residual.

In a run a search starts from the root's last value, so that it stays on its branch. It walks
downhill in steps of limited length until the residual changes sign. From then on it bisects whenever a
Newton step would leave the bracket or gain too little. One iteration is written here as expressions, which
both the kernel and CasADi repeat.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from bumpless.model.operations import ROUNDING, column, term_sizes
from bumpless.model.signals import Root
from bumpless.model.solving import systems
from bumpless.model.solving.systems import MAX_ITERATIONS

_USUAL_ITERATIONS = 10
_TOLERANCE = 1e-10  # of the last Newton step, relative to the root; taking that step squares it
_NEAR_ZERO = 1e-24  # of the guess, for a root at zero itself
_SLOW = 0.7  # the Newton steps on an exponential stay as long; those to a triple root shrink to 0.67
_PLAIN_STEPS, _STAGES = 6, 24


class Search(NamedTuple):
    """The variables of a search."""

    point: ca.SX
    """Where the residual is evaluated next; in the end the root, or NaN."""
    last: ca.SX
    """The latest point that was an improvement."""
    last_residual: ca.SX
    last_step: ca.SX
    opposite: ca.SX
    """A point whose residual has the other sign than `last`'s, or NaN."""
    first_residual: ca.SX
    last_newton: ca.SX
    """The length of Newton's step from `last`. It is 0 if that has no slope, and both ways are tried."""
    iterations_left: ca.SX


def start(point: ca.SX | float) -> list[ca.SX | float]:
    """The values of a `Search` before its first iteration."""
    return [point, point, math.nan, 0.0, math.nan, math.inf, 0.0, float(MAX_ITERATIONS)]


def probe(residual: ca.SX, point: ca.SX) -> list[ca.SX]:
    """What an iteration needs to know: the residual, its slope, and the size of its terms."""
    return [residual, ca.densify(ca.jacobian(residual, point)), term_sizes(residual)]


def iterate(root: Root, search: Search, residual: ca.SX, slope: ca.SX, terms: ca.SX) -> list[ca.SX]:
    """The values of a `Search` after one more iteration, given the `probe` at its point."""
    point, last, last_residual, last_step, opposite, first_residual, last_newton, left = search
    newton, misfit, size = -residual / slope, ca.fabs(residual), root.size
    has_slope = ca.logic_and(slope != 0, ca.fabs(slope) < math.inf)
    near = ca.logic_and(has_slope, ca.fabs(newton) <= _TOLERANCE * ca.fabs(point) + _NEAR_ZERO * size)
    near = ca.logic_and(near, misfit <= first_residual)  # Newton's step is short beside a pole, too
    rounded = ca.logic_and(misfit <= 4 * ROUNDING * terms, misfit < math.inf)
    solved = ca.logic_or(near, rounded)

    is_first = ca.logic_and(ca.logic_not(ca.fabs(last_residual) <= math.inf), misfit <= math.inf)
    flipped = ca.sign(residual) * ca.sign(last_residual) < 0
    opposite = ca.if_else(flipped, last, opposite)
    bracketed = ca.fabs(opposite) < math.inf
    lower = ca.if_else(has_slope, misfit <= ca.fabs(last_residual), misfit < ca.fabs(last_residual))
    better = ca.if_else(bracketed, misfit <= math.inf, ca.logic_or(is_first, lower))

    inside = ca.logic_and(newton / (opposite - point) > 0, newton / (opposite - point) < 1)
    quick = ca.logic_and(inside, ca.logic_or(flipped, ca.fabs(newton) <= 0.5 * ca.fabs(last_step)))
    narrowing = ca.if_else(quick, newton, (opposite - point) / 2)
    reach = size + 4 * ca.fabs(last_step)
    wanted = ca.if_else(ca.fabs(newton) > _SLOW * last_newton, 2 * ca.fabs(last_step), 0)
    length = ca.if_else(ca.fabs(newton) < reach, ca.fmax(ca.fabs(newton), wanted), reach)
    downhill = ca.if_else(has_slope, -ca.sign(residual) * ca.sign(slope) * length, size / 16)
    widening = ca.if_else(last_step == 0, size / 16, -2 * last_step)
    retry = ca.if_else(ca.logic_and(last_newton == 0, ca.logic_not(bracketed)), widening, last_step / 2)
    step = ca.if_else(better, ca.if_else(bracketed, narrowing, downhill), retry)

    last = ca.if_else(better, point, last)
    going_on = ca.if_else(left > 1, last + step, math.nan)
    return [
        ca.if_else(solved, ca.if_else(near, point + newton, point), going_on),
        last,
        ca.if_else(better, residual, last_residual),
        step,
        opposite,
        ca.if_else(is_first, misfit, first_residual),
        ca.if_else(better, ca.if_else(has_slope, ca.fabs(newton), 0), last_newton),
        ca.if_else(solved, 0, left - 1),
    ]


def solution(block: Sequence[Root], origin: Callable[[ca.SX], list[float]] | None = None) -> ca.SX:
    """Roots as expressions of what their residuals read, with exact derivatives; NaN if none are found.

    `origin` gives symbols' values at the operating point. Unless the search from the guess plainly stays on
    that point's branch, the roots are then followed from there by stages.
    """
    unknowns, residuals = ca.vertcat(*(x.symbol for x in block)), ca.vertcat(*(x.residual for x in block))
    own, guesses = {x.symbol.element_hash() for x in block}, [x.guess for x in block]
    read = column(x for x in ca.symvar(residuals) if x.element_hash() not in own)
    search, given = _search(block, unknowns, residuals, read), ca.MX.sym("read", read.numel())
    found = search(guesses, given)
    if origin:
        usual, there = ca.DM(origin(read)), ca.DM(origin(unknowns))
        change = ca.SX.sym("change", read.numel())
        push = ca.densify(ca.mtimes(ca.jacobian(residuals, read), change))
        step, side = systems.solve_with_sign(ca.jacobian(residuals, unknowns), push)
        tangent = ca.Function("tangent", [unknowns, read, change], [unknowns - step, side])
        ahead, usual_side = tangent(there, usual, given - usual)
        sizes = ca.fabs(found) + ca.DM([root.size for root in block])
        miss, move = (ca.norm_inf((found - each) / sizes) for each in (ahead, there))
        same_side = tangent(found, given, 0)[1] == usual_side
        is_plain = ca.logic_and(
            ca.logic_and(ca.sumsqr(found) < math.inf, same_side), is_on_branch(miss, move, move)
        )
        followed, kept = _by_stages(search, there, usual, given), ca.MX.sym("kept", len(block))
        better = ca.if_else(ca.sumsqr(followed) < math.inf, followed, kept)
        choices = (ca.Function(name, [kept, given], [x]) for name, x in (("keep", kept), ("follow", better)))
        found = ca.Function.if_else("branch", *choices)(is_plain, found, given)
    options = {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}
    found = ca.Function("found", [given], [found], options)(given)

    # At the root a Newton step moves nothing, but each one makes further derivatives exact.
    step = systems.solve_linear(ca.jacobian(residuals, unknowns), residuals)
    small = ca.fabs(step) <= 1e-6 * (ca.fabs(unknowns) + ca.DM([root.size for root in block]))
    polish = ca.Function("polish", [unknowns, read], [unknowns - ca.if_else(small, step, 0)])
    return ca.Function("root", [given], [polish(polish(found, given), given)], {"never_inline": True})(read)


def is_on_branch(miss: ca.SX, move: ca.SX, leap: ca.SX) -> ca.SX:
    """Whether a search's result can be trusted to continue the last solution, if its slope has the same sign.

    The arguments are its distances from a linear prediction, from where that was made, and from the last
    solution, as shares of the root's size.
    """
    return ca.logic_not(ca.logic_or(miss > 0.25 * move + 1e-6, leap > 0.1))


def _by_stages(search: ca.Function, there: ca.DM, usual: ca.DM, given: ca.MX) -> ca.MX:
    """The stages are short at first, and each starts on the straight line through the two before it."""
    found, trend, reached = ca.MX(there), ca.MX(0), 0.0
    for share in ((stage / _STAGES) ** 3 for stage in range(1, _STAGES + 1)):
        read = given if share == 1 else usual + share * (given - usual)
        ahead = ca.if_else(ca.norm_1(trend) < math.inf, found + (share - reached) * trend, found)
        after = search(ahead, read)
        found, trend, reached = after, (after - found) / (share - reached), share
    return found


def _search(block: Sequence[Root], unknowns: ca.SX, residuals: ca.SX, read: ca.SX) -> ca.Function:
    """From a starting point and what the residuals read, the roots."""
    search: Search | systems.Search
    point, given = ca.MX.sym("start", len(block)), ca.MX.sym("read", read.numel())
    if len(block) == 1:
        search = Search(unknowns, *(ca.SX.sym(name) for name in Search._fields[1:]))
        first, improved = start(point), iterate(block[0], search, *probe(residuals, unknowns))
    else:
        search = systems.Search.of(unknowns, ca.vertsplit(ca.SX.sym("search", 3 * len(block) + 3)))
        first, improved = (
            systems.start(point),
            systems.iterate(block, search, residuals)[0],
        )
    before = ca.vertcat(*search)
    after = ca.if_else(search.iterations_left > 0, ca.vertcat(*improved), before)
    once, reached = ca.Function("iterate", [before, read], [after]), ca.MX.sym("search", before.numel())
    finished = ca.Function("finished", [reached, given], [reached])
    rest = once.fold(MAX_ITERATIONS - _USUAL_ITERATIONS)(reached, given)
    finish = ca.Function.if_else("finish", ca.Function("rest", [reached, given], [rest]), finished)
    usual = once.fold(_USUAL_ITERATIONS)(ca.vertcat(*first), given)
    return ca.Function("search", [point, given], [finish(usual[-1] > 0, usual, given)[: len(block)]])


def newton_step(root: Root) -> ca.SX:
    """A better value of the root, in terms of the present one."""
    return root.symbol - root.residual / ca.jacobian(root.residual, root.symbol)


def plain_solution(root: Root) -> ca.SX:
    """A few Newton steps from the guess, for a plant on which they are verified to be enough."""
    found, improved = ca.SX(root.guess), newton_step(root)
    for _ in range(_PLAIN_STEPS):
        found = ca.substitute(improved, root.symbol, found)
    return found


def unsolved(root: Root) -> str:
    """What to say of a root whose search failed."""
    if root.coupled:
        return (
            f'the equations of "{root.symbol.name()}" and {root.coupled} other unknown(s) did not converge: '
            "no values were found from the guesses that make their residuals zero"
        )
    return (
        f'the root "{root.symbol.name()}" did not converge: no value was found from the guess {root.guess:g} '
        "that makes its residual zero"
    )
