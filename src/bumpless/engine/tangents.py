"""The exact Jacobian of an expression, left in factored form: one linear equation for each operation.

If w = a·b, then dw = b·da + a·db. Together such equations hold the Jacobian with far fewer numbers than
its entries, because a quantity that many rates share, such as a pressure, appears only once.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple, TypeAlias

import casadi as ca

Weight: TypeAlias = ca.SX | float
"""A float where it is known before the run, so that it can be folded."""

# Their value can be finite where their slope is not: √0, for one.
_STEEP = {
    ca.OP_SQRT,
    ca.OP_POW,
    ca.OP_CONSTPOW,
    ca.OP_ASIN,
    ca.OP_ACOS,
    ca.OP_ACOSH,
    ca.OP_ATAN2,
    ca.OP_HYPOT,
}
# Their value can be finite where an operand's is not.
_SELECTING = {ca.OP_IF_ELSE_ZERO, ca.OP_FMIN, ca.OP_FMAX}


class Tangents(NamedTuple):
    """Unknowns are numbered; the first are the changes of the variables, the others those of operations."""

    operations: dict[int, dict[int, Weight]]
    """By unknown: it is the sum of these earlier unknowns, each times its weight."""
    results: list[int | None]
    """The unknown that is each expression's change, or None for one that does not depend on the variables."""


class _Operation(NamedTuple):
    code: int
    value: ca.SX
    operands: list[int]


def tangents(expressions: ca.SX, variables: ca.SX) -> Tangents:
    """Linearise a dense column. An infinite slope, or that of a branch not taken, counts as zero."""
    operations, results = _operations(expressions, variables)
    exposed = set(results)  # what reaches a result without passing a selection
    for node, operation in reversed(operations.items()):
        if node in exposed and operation.code not in _SELECTING:
            exposed.update(operation.operands)

    varying = set(range(variables.numel()))
    equations: dict[int, dict[int, Weight]] = {}
    for node, (code, _, operands) in operations.items():
        if varying.isdisjoint(operands):
            continue
        slopes = _slopes(code, len(operands)).call([operations[operand].value for operand in operands])
        row: dict[int, Weight] = {}
        for operand, slope in zip(operands, slopes, strict=True):
            if operand not in varying or slope.is_zero():
                continue
            if slope.is_constant():
                slope = float(slope)
            elif code in _STEEP or (node not in exposed and code not in _SELECTING):
                slope = ca.if_else(ca.fabs(slope) < 1e300, slope, 0)
            row[operand] = row[operand] + slope if operand in row else slope
        if row:
            equations[node] = row
            varying.add(node)
    return Tangents(equations, [node if node in varying else None for node in results])


def _operations(expressions: ca.SX, variables: ca.SX) -> tuple[dict[int, _Operation], list[int]]:
    """Every node by number, operands first, and the nodes of the expressions."""
    own = ca.vertsplit(variables)
    known = {symbol.element_hash() for symbol in own}
    symbols = own + [symbol for symbol in ca.symvar(expressions) if symbol.element_hash() not in known]
    function = ca.Function("tangents", [ca.vertcat(*symbols)], [ca.cse(expressions)])
    values = function.instructions_sx()
    operations = {node: _Operation(ca.OP_INPUT, symbol, []) for node, symbol in enumerate(symbols)}
    results = [0] * expressions.numel()
    work: dict[int, int] = {}
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        sources, destination = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            results[destination[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[destination[0]] = sources[1]
        else:
            operands = [work[source] for source in sources]
            work[destination[0]] = node = len(operations)
            operations[node] = _Operation(code, values[index], operands)
    return operations, results


@cache
def _slopes(code: int, arity: int) -> ca.Function:
    """From the operands of an operation to its partial derivatives."""
    operands = [ca.SX.sym(f"operand{number}") for number in range(arity)]
    value = ca.SX.unary(code, *operands) if arity == 1 else ca.SX.binary(code, *operands)
    slopes = [ca.densify(ca.jacobian(value, operand)) for operand in operands]
    if code in (ca.OP_FMIN, ca.OP_FMAX):  # CasADi's own divide, to share out a tie
        first = operands[0] <= operands[1] if code == ca.OP_FMIN else operands[1] <= operands[0]
        slopes = [first, ca.logic_not(first)]
    return ca.Function("slopes", operands, slopes)
