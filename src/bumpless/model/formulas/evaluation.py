"""What the operators and functions of a formula compute."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca

from bumpless.model.errors import InputError, unknown
from bumpless.model.formulas.syntax import Call, Chain, Name, Node


class Function(NamedTuple):
    compute: Callable[..., Any]
    arguments: int = 1
    or_more: bool = False


OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": ca.logic_and,
    "or": ca.logic_or,
}
_AS_IN_CASADI = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
FUNCTIONS = {
    "min": Function(lambda *values: reduce(ca.fmin, values), 2, or_more=True),
    "max": Function(lambda *values: reduce(ca.fmax, values), 2, or_more=True),
    "clip": Function(lambda value, low, high: ca.fmin(ca.fmax(value, low), high), 3),
    "abs": Function(ca.fabs),
    **{name: Function(getattr(ca, name)) for name in (*_AS_IN_CASADI.split(), "sign", "floor", "ceil")},
    "ln": Function(ca.log),
    "atan2": Function(ca.atan2, 2),
    "mod": Function(lambda value, divisor: value - divisor * ca.floor(value / divisor), 2),
    "pow": Function(operator.pow, 2),
    "neg": Function(operator.neg),
    "not": Function(ca.logic_not),
    "if": Function(ca.if_else, 3),
}


def function_for(name: str, count: int, functions: Mapping[str, Function]) -> Function:
    """The function of this name, if it takes so many arguments."""
    if name not in functions:
        raise unknown("function", name, functions)
    function = functions[name]
    if count < function.arguments or (count > function.arguments and not function.or_more):
        needed = f"{function.arguments} argument{'s' * (function.arguments > 1)}"
        raise InputError(f"{name}() needs {needed}{' or more' * function.or_more}, but has {count}")
    return function


def value_of_tree(
    tree: Node,
    value_of: Callable[[str], Any],
    functions: Mapping[str, Function] = FUNCTIONS,
    number: Callable[[float], Any] = ca.DM,
) -> Any:
    """The value, symbolic or numeric as those of the names are. `number` makes a constant of that type."""

    def visit(node: Node) -> Any:
        match node:
            case float():
                return number(node)
            case Name(name):
                return value_of(name)
            case Chain(operators, operands):
                value = visit(operands[0])
                for symbol, operand in zip(operators, operands[1:], strict=True):
                    value = OPERATORS[symbol](value, visit(operand))
                return value
            case Call(name, arguments):
                return function_for(name, len(arguments), functions).compute(*map(visit, arguments))
        raise InputError("arrays, ranges and texts in quotes can stand only in the formulas of a plant file")

    return visit(tree)
