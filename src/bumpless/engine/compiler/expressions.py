"""Translates CasADi expressions into graph nodes, by walking their instruction list.

Quick arithmetic multiplies by reciprocals and fuses multiply-adds, which changes last bits. That is harmless
except at an edge, where floor(49/49) would become 0. Equations that users write are therefore exact: each
operation rounds as it does in CasADi, and an exp, log or power on which a jump depends is the C library's.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from bumpless.engine.compiler import elementary
from bumpless.engine.compiler.graph import Graph, Node
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.model.errors import InputError
from bumpless.model.operations import STEPWISE, column, operation_name

_DIRECT = {ca.OP_SQRT: "sqrt", ca.OP_FABS: "abs", ca.OP_FLOOR: "floor", ca.OP_CEIL: "ceil"}
_DIRECT |= {ca.OP_INV: "reciprocal", ca.OP_COPYSIGN: "copysign"}
_COMPARISONS = {ca.OP_LT: "lt", ca.OP_LE: "le", ca.OP_EQ: "eq", ca.OP_NE: "ne"}
_LOGIC = {ca.OP_NOT: "not", ca.OP_AND: "and", ca.OP_OR: "or"}
_INLINE = {ca.OP_EXP: elementary.exp, ca.OP_LOG: elementary.log}
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_ROUNDED_APART = {ca.OP_EXP: "exp", ca.OP_LOG: "log"} | dict.fromkeys(_POWERS, "pow")
"""Their inline forms may differ from the C library's in the last places."""
_JUMPS = STEPWISE | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN, *_LOGIC}
_FROM_C_LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "erf", "fmod", "remainder", "log1p", "expm1", "hypot"),
)
_CALLS = {getattr(ca, f"OP_{name.upper()}"): name for name in _FROM_C_LIBRARY}


class _Value(NamedTuple):
    node: Node
    factors: tuple[Node, Node] | None = None
    """Set if the expression is written as a product, which a sum then fuses."""
    choice: tuple[Node, Node] | None = None
    """Set if it is written as "this value where the mask holds, else 0": half of an if_else."""
    whole: int | None = None
    """Set if it is written as a whole number. A parameter is not, whether or not this kernel varies it."""


def translate(graph: Graph, expressions: ca.SX, read: Callable[[ca.SX], Node], how: Arithmetic) -> list[Node]:
    """A node for each element of a dense column. `read` gives the present node of a symbol."""
    if expressions.is_scalar() and expressions.is_symbolic():
        return [read(expressions)]
    symbols = ca.symvar(expressions)
    function = ca.Function("statement", [column(symbols)], [expressions])
    instructions = [
        (function.instruction_id(at), function.instruction_input(at), function.instruction_output(at))
        for at in range(function.n_instructions())
    ]
    decisive = set() if how is Arithmetic.QUICK else _before_jumps(instructions, how)
    work: dict[int, _Value] = {}
    results = [graph.zero] * expressions.numel()
    for index, (code, sources, destination) in enumerate(instructions):
        if code == ca.OP_OUTPUT:
            results[destination[1]] = work[sources[0]].node
        elif code == ca.OP_INPUT:
            work[destination[0]] = _Value(read(symbols[sources[1]]))
        elif code == ca.OP_CONST:
            number = function.instruction_constant(index)
            whole = int(number) if number.is_integer() else None
            work[destination[0]] = _Value(graph.constant(number), whole=whole)
        elif code in _ROUNDED_APART and index in decisive:
            nodes = tuple(work[source].node for source in sources)
            work[destination[0]] = _Value(graph.node("call", nodes, _ROUNDED_APART[code]))
        else:
            apply = _apply if how is Arithmetic.QUICK else _apply_exactly
            work[destination[0]] = apply(graph, code, [work[source] for source in sources])
    return results


def _before_jumps(instructions: list[tuple[int, list[int], list[int]]], how: Arithmetic) -> set[int]:
    """The places of the instructions whose last bit may decide a jump."""
    places: set[int] = set()
    wanted: set[int] = set()
    for index, (code, sources, destination) in reversed(list(enumerate(instructions))):
        if code == ca.OP_OUTPUT:
            wanted.update(sources if how is Arithmetic.COMPARED else ())
            continue
        if destination[0] in wanted:
            wanted.remove(destination[0])
            places.add(index)
        if code not in (ca.OP_INPUT, ca.OP_CONST) and (index in places or code in _JUMPS):
            wanted.update(sources)
    return places


def _apply_exactly(graph: Graph, code: int, values: list[_Value]) -> _Value:
    first, last = values[0].node, values[-1].node
    if code == ca.OP_DIV:
        return _Value(graph("div", first, last))
    if code in _POWERS and values[-1].whole is None:
        return _Value(elementary.power(graph, first, last))
    if code in (ca.OP_FMIN, ca.OP_FMAX):  # a NaN on either side passes, so that clipping hides no failure
        bounded = (elementary.at_most if code == ca.OP_FMIN else elementary.at_least)(graph, first, last)
        return _Value(graph("select", graph("ne", last, last), last, bounded))
    return _apply(graph, code, values)._replace(factors=None)


def _apply(graph: Graph, code: int, values: list[_Value]) -> _Value:
    first, last = values[0], values[-1]
    match code:
        case ca.OP_MUL | ca.OP_SQ:
            return _product(graph, first.node, last.node)
        case ca.OP_DIV:  # a shared divisor is then inverted once
            return _product(graph, first.node, graph("reciprocal", last.node))
        case ca.OP_TWICE:
            return _product(graph, graph.constant(2.0), first.node)
        case ca.OP_NEG:
            return _negated(graph, first)
        case ca.OP_ADD:
            return _Value(_sum(graph, first, last))
        case ca.OP_SUB if first.factors or last.factors:
            return _Value(_sum(graph, first, _negated(graph, last)))
        case ca.OP_SUB:
            return _Value(graph("sub", first.node, last.node))
        case ca.OP_POW | ca.OP_CONSTPOW if last.whole is not None:
            return _Value(elementary.whole_power(graph, first.node, last.whole))
        case ca.OP_POW | ca.OP_CONSTPOW:
            return _Value(elementary.positive_power(graph, first.node, last.node))
        case ca.OP_IF_ELSE_ZERO:
            mask = graph.as_mask(first.node)
            return _Value(graph("select", mask, last.node, graph.zero), choice=(mask, last.node))
    return _Value(_plain(graph, code, [value.node for value in values]))


def _plain(graph: Graph, code: int, nodes: list[Node]) -> Node:
    if code in _DIRECT:
        return graph(_DIRECT[code], *nodes)
    if code in _COMPARISONS:
        return graph.as_number(graph(_COMPARISONS[code], *nodes))
    if code in _LOGIC:
        return graph.as_number(graph(_LOGIC[code], *map(graph.as_mask, nodes)))
    if code in _INLINE:
        return _INLINE[code](graph, *nodes)
    if code in _CALLS:
        return graph.node("call", tuple(nodes), _CALLS[code])
    if code in (ca.OP_FMIN, ca.OP_FMAX):
        # Unlike in C, a NaN passes through a constant bound, so that clipping cannot hide a failure.
        value, bound = nodes if graph.value_of(nodes[0]) is None else nodes[::-1]
        return (elementary.at_most if code == ca.OP_FMIN else elementary.at_least)(graph, value, bound)
    if code == ca.OP_SIGN:
        not_positive = graph("select", graph("lt", nodes[0], 0.0), -1.0, nodes[0])
        return graph("select", graph("lt", 0.0, nodes[0]), 1.0, not_positive)
    name = operation_name(code)
    raise InputError(f"the engine cannot compile CasADi's {name}; write it with elementary functions")


def _product(graph: Graph, a: Node, b: Node) -> _Value:
    return _Value(graph("mul", a, b), factors=(a, b))


def _negated(graph: Graph, value: _Value) -> _Value:
    if value.factors is None:
        return _Value(graph("neg", value.node))
    a, b = value.factors
    return _Value(graph("neg", value.node), factors=(graph("neg", a), b))


def _sum(graph: Graph, a: _Value, b: _Value) -> Node:
    if a.choice and b.choice and graph("not", a.choice[0]) == b.choice[0]:
        return graph("select", a.choice[0], a.choice[1], b.choice[1])
    if b.factors:
        return graph("fma", *b.factors, a.node)
    if a.factors:
        return graph("fma", *a.factors, b.node)
    return graph("add", a.node, b.node)
