"""Where the narrow features of a plant's equations can lie.

An integrator samples the equations at a few points of each step, and a melting range or a resonance may
lie between them. Such a feature has an edge or a centre, at which some part of its expression changes sign.
"""

import math

import casadi as ca

from bumpless.model.operations import STEPWISE, Operation, operations_of, side_of

_S_SHAPED = frozenset({ca.OP_EXP, ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN})
_FLATTENING = STEPWISE | _S_SHAPED | {ca.OP_FMIN, ca.OP_FMAX, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW}
"""Operations that can turn a large operand into a constant, and so leave no trace of it nearby."""
_TURNING = frozenset({ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_COSH})


def landmarks(equations: ca.SX, limited: ca.SX, variables: ca.SX, played: ca.SX) -> tuple[ca.SX, list[int]]:
    """A number that changes as `variables` pass an edge or a centre, and the places of those involved.

    The `limited` values are compared with their limits, which flattens them too. `played` are the quartics
    that stand for delayed values, whose own terms are no features of the plant.
    """
    operations, results = operations_of(ca.vertcat(played, equations, limited), variables)
    moving = set(range(variables.numel()))
    for at, operation in enumerate(operations):
        if not moving.isdisjoint(operation.operands):
            moving.add(at)
    in_quartics = set(results[: played.numel()])
    flattened = set(results[played.numel() + equations.numel() :])
    watched: set[int] = set()
    signature = ca.SX(0)
    for at in sorted(moving, reverse=True):
        code, _, operands = operation = operations[at]
        own = [operations[each].value for each in operands if each in moving]
        side = side_of(operation, operations)
        if at in in_quartics:
            in_quartics.update(operands)
        elif side is None:
            side = _side_of_centre(operation, own, is_flattened=at in flattened)
        if side is not None:
            signature += math.sqrt(at + math.pi) * side  # unlike weights, so that two flips do not cancel
        if side is not None or at in watched:
            watched.update(operands)
        if code in _FLATTENING or at in flattened:
            flattened.update(operands)
        elif code == ca.OP_DIV:
            flattened.add(operands[1])
    return signature, sorted(watched.intersection(range(variables.numel())))


def _side_of_centre(operation: Operation, moving: list[ca.SX], *, is_flattened: bool) -> ca.SX | None:
    code, value, _ = operation
    if code in (ca.OP_FMIN, ca.OP_FMAX):
        return value == moving[0]
    if code in _S_SHAPED or code == ca.OP_FABS or (is_flattened and code in _TURNING):
        return moving[0] < 0
    if is_flattened and code == ca.OP_MUL and len(moving) == 2:
        return (moving[0] < 0) + 2 * (moving[1] < 0)
    if is_flattened and code in (ca.OP_SIN, ca.OP_COS):
        return ca.floor(moving[0] / (math.pi / 2))
    return None
