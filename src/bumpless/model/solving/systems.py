"""Solves coupled algebraic equations by Newton's method with a line search, and checks the residuals.

As for a single root, one iteration is written as expressions, which both the kernel and CasADi repeat.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import casadi as ca

from bumpless.model.errors import InputError
from bumpless.model.operations import ROUNDING, term_sizes
from bumpless.model.signals import Root

MAX_ITERATIONS = 200
MAX_COUPLED = 40
_TOLERANCE, _NEAR_ZERO = 1e-10, 1e-14  # of the last Newton step: relative to the unknown, and to its guess
_LONGEST_STEP = 10  # times the unknown's size
_LEAST_DAMPING = 1e-4  # a step this short is taken even uphill, which may lead out of a hollow


def in_blocks(residuals: ca.SX, at_rest: ca.SX, unknowns: ca.SX) -> list[tuple[list[int], list[int]]]:
    """The places of equations and of unknowns, in blocks that can be solved in turn.

    `at_rest` are the residuals with their delays left out, which may couple more of them.
    """
    incidence = ca.jacobian_sparsity(residuals, unknowns)
    if ca.sprank(incidence) < unknowns.numel():
        unread = sorted(set(range(unknowns.numel())) - set(incidence.get_col()))
        which = f'"{unknowns[unread[0]].name()}"' if unread else "all of their unknowns"
        raise InputError(
            f"the equations do not determine {which}; each must involve an unknown of its own, so replace "
            "one that only ties states together by its derivative in time"
        )
    count, rows, columns, row_starts, column_starts, *_ = (
        incidence + ca.jacobian_sparsity(at_rest, unknowns)
    ).btf()
    blocks = [
        (rows[row_starts[at] : row_starts[at + 1]], columns[column_starts[at] : column_starts[at + 1]])
        for at in range(count)
    ]
    if (largest := max(len(equations) for equations, _ in blocks)) > MAX_COUPLED:
        raise InputError(
            f"{largest} equations must be solved together, and the limit is {MAX_COUPLED}; eliminate some "
            "unknowns, or make them states with a fast derivative"
        )
    return blocks


def solve_linear(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """By Givens rotations, which need no pivoting and keep to the matrix's zeros."""
    return solve_with_sign(matrix, right)[0]


def solve_with_sign(matrix: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The solution, and the sign of the determinant, which no rotation changes."""
    if matrix.is_scalar():
        return right / ca.densify(matrix), ca.sign(ca.densify(matrix))
    size, both = matrix.size1(), ca.densify(ca.horzcat(matrix, right))
    rows = [both[at, :] / ca.norm_1(both[at, :size]) for at in range(size)]
    for at in range(size):
        for below in (below for below in range(at + 1, size) if not rows[below][at].is_zero()):
            first, second = rows[at][at], rows[below][at]
            length = ca.sqrt(first**2 + second**2)
            cosine, sine = (
                ca.if_else(length == 0, 1, first / length),
                ca.if_else(length == 0, 0, second / length),
            )
            rows[at], rows[below] = (
                cosine * rows[at] + sine * rows[below],
                cosine * rows[below] - sine * rows[at],
            )
            rows[below][at] = 0
    found: dict[int, ca.SX] = {}
    for at in reversed(range(size)):
        found[at] = (rows[at][:, size:] - sum(rows[at][later] * found[later] for later in found)) / rows[at][
            at
        ]
    sign = math.prod((ca.sign(rows[at][at]) for at in range(size)), start=ca.SX(1))
    return ca.vertcat(*(found[at] for at in range(size))), sign


class Search(NamedTuple):
    """The variables of a search. The first four are columns."""

    point: ca.SX
    """Where the residuals are evaluated next; in the end the solution, or NaN."""
    last: ca.SX
    """The latest point that was an improvement."""
    newton: ca.SX
    """Newton's step from `last`."""
    weights: ca.SX
    """Of the residuals in `misfit`."""
    misfit: ca.SX
    """At `last`; infinite before the first point."""
    damping: ca.SX
    iterations_left: ca.SX

    @staticmethod
    def of(point: ca.SX, others: Sequence[ca.SX]) -> "Search":
        """`others` are 3 for each unknown, and 3 more."""
        count = point.numel()
        return Search(
            point, *(ca.vertcat(*others[at * count : (at + 1) * count]) for at in range(3)), *others[-3:]
        )


def start(point: ca.SX | ca.DM) -> list[ca.SX | float]:
    """The values of a `Search` before its first iteration."""
    zeros = ca.DM.zeros(point.numel())
    return [point, point, zeros, zeros, math.inf, 1.0, float(MAX_ITERATIONS)]


def iterate(block: Sequence[Root], search: Search, residuals: ca.SX) -> tuple[list[ca.SX], ca.SX]:
    """The values of a `Search` after one more iteration, and the sign of the Jacobian's determinant.

    Half way, it starts again from the guesses.
    """
    point, last, left = search.point, search.last, search.iterations_left
    guesses, usual = [root.guess for root in block], ca.DM([root.size for root in block])
    sizes, slopes, terms = (
        ca.fmax(ca.fabs(point), usual),
        ca.jacobian(residuals, point),
        term_sizes(residuals),
    )
    reach = ca.mtimes(ca.fabs(slopes), sizes)
    scaled_step, sign = solve_with_sign(ca.mtimes(slopes, ca.diag(sizes)), residuals)
    newton = -sizes * scaled_step
    near = _all(ca.fabs(newton) <= _TOLERANCE * ca.fabs(point) + _NEAR_ZERO * usual)
    near = ca.logic_and(
        near, _all(ca.fabs(residuals) <= 1e-6 * terms + _NEAR_ZERO * reach)
    )  # not beside a pole
    is_number = ca.sumsqr(residuals) < math.inf
    solved = ca.logic_and(is_number, ca.logic_or(near, _all(ca.fabs(residuals) <= 4 * ROUNDING * terms)))

    is_lower = ca.sumsqr(search.weights * residuals) < search.misfit
    better = ca.logic_and(is_number, ca.logic_or(is_lower, search.damping < _LEAST_DAMPING))
    nudge = sizes * ca.DM(
        [(at + 2) / (16 * len(guesses)) for at in range(len(guesses))]
    )  # off a singular point
    direction = ca.if_else(ca.sumsqr(newton) < math.inf, newton, nudge)
    direction /= ca.fmax(ca.norm_inf(direction / sizes) / _LONGEST_STEP, 1)
    weights = ca.if_else(ca.logic_and(reach > 0, reach < math.inf), 1 / reach, 1)
    improved = [point + direction, point, direction, weights, ca.sumsqr(weights * residuals), 1, left - 1]
    shortened = [last + search.damping / 2 * search.newton, *search[1:5], search.damping / 2, left - 1]
    again = [*start(ca.DM(guesses))[:-1], left - 1]
    restarts = left == MAX_ITERATIONS // 2
    after = [
        ca.if_else(restarts, z, ca.if_else(better, x, y))
        for x, y, z in zip(improved, shortened, again, strict=True)
    ]
    after[0] = ca.if_else(
        solved, ca.if_else(near, point + newton, point), ca.if_else(left > 1, after[0], math.nan)
    )
    return [*after[:-1], ca.if_else(solved, 0, left - 1)], sign


def _all(conditions: ca.SX) -> ca.SX:
    return reduce(ca.logic_and, ca.vertsplit(conditions))
