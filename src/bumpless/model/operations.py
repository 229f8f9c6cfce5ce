"""What a CasADi expression is made of: its operations, its switches, its rounding, and where a NaN starts."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

ROUNDING = 2.0**-52
"""The spacing of floating-point numbers near 1."""
STEPWISE = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL})
"""The operations whose result is constant between jumps."""
NAN_CONSTANT = "holds a NaN, which is what math.sqrt and its like make of a symbol; use casadi.sqrt instead"


class Operation(NamedTuple):
    code: int
    value: ca.SX
    operands: list[int]


def column(expressions: Iterable[ca.SX | float]) -> ca.SX:
    """Unlike `casadi.vertcat`, it is symbolic even if there are only numbers, or nothing."""
    return ca.vertcat(ca.SX(0, 1), *expressions)


def operation_name(code: int) -> str:
    return next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)


def operations_of(expressions: ca.SX, variables: ca.SX = None) -> tuple[list[Operation], list[int]]:
    """Every node of a dense column, and the places of its elements. `variables` and operands come first."""
    own = [] if variables is None else ca.vertsplit(variables)
    known = {symbol.element_hash() for symbol in own}
    symbols = own + [symbol for symbol in ca.symvar(expressions) if symbol.element_hash() not in known]
    function = ca.Function("operations", [column(symbols)], [ca.cse(expressions)])
    values = function.instructions_sx()
    operations = [Operation(ca.OP_INPUT, symbol, []) for symbol in symbols]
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
            work[destination[0]] = len(operations)
            operations.append(Operation(code, values[index], operands))
    return operations, results


def holds_nan(expression: ca.SX) -> bool:
    """Whether a NaN stands in it as a constant, other than as a whole branch of an if_else."""
    function = ca.Function("constants", [], [expression], {"allow_free": True})
    places = (at for at in range(function.n_instructions()) if function.instruction_id(at) == ca.OP_CONST)
    if not any(math.isnan(function.instruction_constant(at)) for at in places):  # the usual, quickly
        return False
    operations, results = operations_of(expression)
    used = {at for code, _, operands in operations if code != ca.OP_IF_ELSE_ZERO for at in operands}
    constants = (operations[at] for at in used.union(results) if operations[at].code == ca.OP_CONST)
    return any(math.isnan(float(constant.value)) for constant in constants)


def term_sizes(expressions: ca.SX) -> ca.SX:
    """Each expression with its terms added as magnitudes. Its rounding error is a few `ROUNDING` of that."""
    operations, results = operations_of(expressions)
    sizes: list[ca.SX] = []
    for code, value, operands in operations:
        first, last = (sizes[operands[0]], sizes[operands[-1]]) if operands else (value, value)
        match code:
            case ca.OP_ADD | ca.OP_SUB:
                size = ca.SX.binary(ca.OP_ADD, first, last)
            case ca.OP_MUL:
                size = ca.SX.binary(ca.OP_MUL, first, last)
            case ca.OP_DIV:
                size = first * ca.fabs(1 / operations[operands[1]].value)
            case ca.OP_NEG | ca.OP_FABS:
                size = first
            case ca.OP_TWICE:
                size = 2 * first
            case ca.OP_IF_ELSE_ZERO:
                size = ca.SX.binary(code, operations[operands[0]].value, last)
            case ca.OP_FMIN | ca.OP_FMAX:
                size = ca.if_else(value == operations[operands[0]].value, first, last)
            case _:
                size = ca.SX.unary(ca.OP_FABS, value)
        sizes.append(size)
    return column(sizes[at] for at in results)


def switches(expressions: ca.SX, variables: ca.SX) -> tuple[ca.SX, list[int]]:
    """A number that changes whenever `variables` carry a comparison, a floor or the like over its edge.

    Also the places of the expressions that may then jump. A square root's edge is at zero: no step is short
    enough to tell its infinite slope from a jump, so an empty tank with a trickle of feed chatters.
    """
    operations, results = operations_of(expressions, variables)
    moving = set(range(variables.numel()))
    jumping: set[int] = set()
    signature = ca.SX(0)
    for at, (_, _, operands) in enumerate(operations):
        if moving.isdisjoint(operands):
            continue
        moving.add(at)
        side = side_of(operations[at], operations)
        if _is_steep_at_zero(operations[at], operations):
            side = operations[operands[0]].value > 0
        if side is not None:
            signature += math.sqrt(at + math.pi) * side  # unlike weights, so that two flips do not cancel
        if side is not None or not jumping.isdisjoint(operands):
            jumping.add(at)
    return signature, [place for place, at in enumerate(results) if at in jumping]


def _is_steep_at_zero(operation: Operation, operations: list[Operation]) -> bool:
    """Whether it is a power whose exponent may lie between 0 and 1."""
    if operation.code not in (ca.OP_POW, ca.OP_CONSTPOW):
        return operation.code == ca.OP_SQRT
    exponent = operations[operation.operands[1]].value
    return not exponent.is_constant() or 0 < float(exponent) < 1


def side_of(operation: Operation, operations: list[Operation]) -> ca.SX | None:
    """Which piece of its graph an operation is on, if the graph has jumps."""
    if operation.code in STEPWISE:
        return operation.value
    operands = [operations[each].value for each in operation.operands]
    match operation.code:
        case ca.OP_COPYSIGN:
            return operands[1] < 0
        case ca.OP_FMOD:
            return ca.floor(operands[0] / operands[1])
        case ca.OP_REMAINDER:
            return ca.floor(operands[0] / operands[1] + 0.5)
    return None


def first_undefined(
    expressions: ca.SX, value_of: Callable[[ca.SX], NDArray[np.float64]]
) -> tuple[int, str] | None:
    """The place of the first expression that is not finite, and what it does wrong, with the remedy.

    `value_of` gives a symbol's values at several points. The first point with such an expression counts.
    """
    operations, results = operations_of(expressions)
    values: list[NDArray[np.float64]] = []
    for code, value, operands in operations:
        arguments = np.broadcast_arrays(*(values[at] for at in operands))
        if code in (ca.OP_INPUT, ca.OP_CONST):
            found = value_of(value) if code == ca.OP_INPUT else float(value)
        elif code in (ca.OP_FMIN, ca.OP_FMAX):  # as in the kernel, a NaN passes
            found = (np.minimum if code == ca.OP_FMIN else np.maximum)(*arguments)
        else:
            found = (ca.DM.unary if len(operands) == 1 else ca.DM.binary)(code, *map(ca.DM, arguments)).full()
        values.append(np.ravel(found))
    undefined = np.argwhere(~np.isfinite(np.array(np.broadcast_arrays(*(values[at] for at in results))).T))
    if not len(undefined):
        return None
    point, place = undefined[0].tolist()
    there = [float(each[min(point, len(each) - 1)]) for each in values]
    at = results[place]
    while earlier := [operand for operand in operations[at].operands if not math.isfinite(there[operand])]:
        at = earlier[0]
    return place, _cause_and_remedy(operations[at], [there[operand] for operand in operations[at].operands])


def in_file_words(advice: str) -> str:
    """Advice for a plant in Python, as it would be for a plant file."""
    return advice.replace("casadi.fmax", "max").replace("casadi.", "")


def _cause_and_remedy(operation: Operation, operands: list[float]) -> str:
    floor = "keep the argument within range, as in casadi.fmax(x, 1e-12)"
    match operation.code:
        case ca.OP_INPUT:
            return f"reads {operation.value}, which is not a finite number; look there"
        case ca.OP_CONST:
            return NAN_CONSTANT if math.isnan(float(operation.value)) else "holds an infinity; make it finite"
        case ca.OP_SQRT:
            return f"takes the square root of {operands[0]:.3g}; {floor}"
        case ca.OP_LOG:
            return f"takes the logarithm of {operands[0]:.3g}; {floor}"
        case ca.OP_POW | ca.OP_CONSTPOW if operands[0] <= 0:
            return f"raises {operands[0]:.3g} to the power {operands[1]:.3g}; {floor}"
        case ca.OP_DIV | ca.OP_INV if operands[-1] == 0:
            return "divides by zero; keep the divisor away from it, as in casadi.fmax(x, 1e-12)"
    function = operation_name(operation.code).removeprefix("OP_").lower()
    arguments = ", ".join(f"{operand:.3g}" for operand in operands)
    return f"computes {function}({arguments}), which is out of range; check the units, or limit the argument"
