"""Curves that level off without ever being flat, such as an equal-percentage characteristic."""

import casadi as ca

from bumpless.controllers.piecewise import Directions, nodes

NEGLIGIBLE = 1e-4
"""The share of a valve's range that is not worth winding up for. No positioner resolves it."""
_FAR = 1e30
_LEVELLING = (ca.OP_EXP, ca.OP_INV, ca.OP_POW, ca.OP_DIV, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF)


def has_asymptote(expression: ca.SX, signal: ca.SX) -> bool:
    """Whether the signal is in an exponent, a denominator or an S-shaped function."""
    for node in nodes(expression):
        if node.op() in (ca.OP_POW, ca.OP_CONSTPOW) and node.dep(1).is_constant():
            if float(node.dep(1)) < 0 and ca.depends_on(node, signal):
                return True
        elif node.op() in _LEVELLING and ca.depends_on(node.dep(node.n_dep() - 1), signal):
            return True
    return False


def levels_off(expression: ca.SX, signal: ca.SX, negligible: ca.SX | float) -> Directions:
    """Whether a fall of a signal, and whether a rise, has a negligible effect however far it goes."""
    if not has_asymptote(expression, signal):
        return ca.SX(0), ca.SX(0)
    slope = ca.jacobian(expression, signal)
    decay = ca.jacobian(slope, signal) / slope
    # The slope must die away too, or the foot of a hump would pass for an asymptote.
    down, up = (
        ca.logic_and(
            ca.fabs(slope) < -way * decay * negligible,
            ca.fabs(ca.substitute(expression, signal, signal + way * _FAR) - expression) < negligible,
        )
        for way in (-1, 1)
    )
    return down, up
