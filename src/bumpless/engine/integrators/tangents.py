"""The exact Jacobian of an expression, left in factored form: one linear equation for each operation.

If w = a·b, then dw = b·da + a·db. Together such equations hold the Jacobian with far fewer numbers than
its entries, because a quantity that many rates share, such as a pressure, appears only once.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import casadi as ca

from bumpless.model.operations import operations_of

Weight: TypeAlias = ca.SX | float
"""A float where it is known before the run, so that it can be folded."""

# Their value can be finite where their slope is not: √0, for one.
_STEEP = {
    getattr(ca, f"OP_{x}") for x in ("SQRT", "POW", "CONSTPOW", "ASIN", "ACOS", "ACOSH", "ATAN2", "HYPOT")
}
# Their value can be finite where an operand's is not.
_SELECTING = {ca.OP_IF_ELSE_ZERO, ca.OP_FMIN, ca.OP_FMAX}
_LINEAR = {ca.OP_ADD: (1.0, 1.0), ca.OP_SUB: (1.0, -1.0), ca.OP_NEG: (-1.0,)}


class Tangents(NamedTuple):
    """Unknowns are numbered; the first are the changes of the variables, the others those of operations."""

    operations: dict[int, dict[int, Weight]]
    """By unknown: it is the sum of these earlier unknowns, each times its weight."""
    results: list[int | None]
    """The unknown that is each expression's change, or None for one that does not depend on the variables."""


def tangents(expressions: ca.SX, variables: ca.SX) -> Tangents:
    """Linearise a dense column. An infinite slope, or that of a branch not taken, counts as zero."""
    operations, results = operations_of(expressions, variables)
    exposed = set(results)  # what reaches a result without passing a selection
    for node, operation in reversed(list(enumerate(operations))):
        if node in exposed and operation.code not in _SELECTING:
            exposed.update(operation.operands)

    varying = set(range(variables.numel()))
    equations: dict[int, dict[int, Weight]] = {}
    for node, (code, _, operands) in enumerate(operations):
        if varying.isdisjoint(operands):
            continue
        slopes = _slopes(code, [operations[operand].value for operand in operands])
        row: dict[int, Weight] = {}
        for operand, slope in zip(operands, slopes, strict=True):
            if operand not in varying:
                continue
            if isinstance(slope, float) or slope.is_constant():
                if (slope := float(slope)) == 0:
                    continue
            elif code in _STEEP or (node not in exposed and code not in _SELECTING):
                slope = ca.if_else(ca.fabs(slope) < 1e300, slope, 0)
            row[operand] = row[operand] + slope if operand in row else slope
        if row:
            equations[node] = row
            varying.add(node)
    return Tangents(equations, [node if node in varying else None for node in results])


def _slopes(code: int, operands: list[ca.SX]) -> Sequence[Weight]:
    """An operation's partial derivatives. The commonest are spelt out, since asking CasADi is slow."""
    if code == ca.OP_MUL:
        return operands[::-1]
    return _LINEAR.get(code) or _derivatives(code, len(operands)).call(operands)


@cache
def _derivatives(code: int, arity: int) -> ca.Function:
    operands = [ca.SX.sym(f"operand{number}") for number in range(arity)]
    value = ca.SX.unary(code, *operands) if arity == 1 else ca.SX.binary(code, *operands)
    slopes = [ca.densify(ca.jacobian(value, operand)) for operand in operands]
    if code in (ca.OP_FMIN, ca.OP_FMAX):  # CasADi's own divide, to share out a tie
        first = operands[0] <= operands[1] if code == ca.OP_FMIN else operands[1] <= operands[0]
        slopes = [first, ca.logic_not(first)]
    return ca.Function("slopes", operands, slopes)
