"""Arithmetic on signal names, such as "100 * xmeas23 / (xmeas23 + xmeas25)". Parsed, never executed."""

import ast
import operator
import re
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Annotated, Any

import casadi as ca
from pydantic import BeforeValidator

from bumpless.model.errors import InputError, unknown
from bumpless.model.spec import as_number

NumberOrFormula = Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))]
FormulaText = Annotated[
    str,
    BeforeValidator(
        lambda x: x if isinstance(x, str) else repr(as_number(x)), json_schema_input_type=str | float
    ),
]

MAX_FORMULA_LENGTH = 500
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATORS |= {ast.Div: operator.truediv, ast.Pow: operator.pow}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], range]] = {
    "min": (lambda *values: reduce(ca.fmin, values), range(2, 99)),
    "max": (lambda *values: reduce(ca.fmax, values), range(2, 99)),
    "clip": (lambda value, low, high: ca.fmin(ca.fmax(value, low), high), range(3, 4)),
    "abs": (ca.fabs, range(1, 2)),
    "sqrt": (ca.sqrt, range(1, 2)),
    "exp": (ca.exp, range(1, 2)),
    "log": (ca.log, range(1, 2)),
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.[a-z]+)?(?![\w.]|\s*\()")
_NUMBER_IN_BRACKETS = re.compile(rf"\b(?!(?:{'|'.join(_FUNCTIONS)})\b)([a-z]+)\s*\((\d+)\)")


def renamed(formula: str, rename: Callable[[str], str]) -> str:
    """The formula, checked, with each signal's name replaced."""
    text = formula.strip().casefold().replace("^", "**").replace("\N{MINUS SIGN}", "-")
    return _checked(_NAME.sub(lambda match: rename(match[0]), _NUMBER_IN_BRACKETS.sub(r"\1\2", text)))


@lru_cache(maxsize=4096)
def _checked(formula: str) -> str:
    evaluate(formula, lambda name: 1.0)
    return formula


@lru_cache(maxsize=4096)
def names_in(formula: str) -> tuple[str, ...]:
    """The signals that a formula from `renamed` reads."""
    return tuple(dict.fromkeys(_NAME.findall(formula)))


def has_edges(formula: str) -> bool:
    """Whether it has a function or a power, at whose edges a last bit or a NaN can decide the result."""
    return any(isinstance(node, ast.Call | ast.Pow) for node in ast.walk(_parsed(formula)))


def evaluate(formula: str, value_of: Callable[[str], Any]) -> Any:
    """The formula's value, symbolic or numeric as the signals' values are."""

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return ca.DM(float(number))
            case ast.Name(alias) if alias in (names := _aliases(formula)):
                return ca.DM(1) * value_of(names[alias])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -visit(operand) if isinstance(sign, ast.USub) else visit(operand)
            case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
                return _OPERATORS[type(symbol)](visit(left), visit(right))
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    raise unknown("function", name, _FUNCTIONS)
                function, counts = _FUNCTIONS[name]
                if len(arguments) not in counts:
                    raise InputError(f'in "{formula}", {name}() needs {counts.start} arguments')
                return function(*map(visit, arguments))
        raise _unreadable(formula)

    if formula == "0" or _NAME.fullmatch(formula):  # most are this plain, and CasADi's numbers are slow
        return 0.0 if formula == "0" else value_of(formula)
    return visit(_parsed(formula))


@lru_cache(maxsize=4096)
def _aliases(formula: str) -> dict[str, str]:
    """Each signal by a stand-in, since Python's parser refuses `lambda` and respells `µ`."""
    return {f"_{place}": name for place, name in enumerate(names_in(formula))}


@lru_cache(maxsize=4096)
def _parsed(formula: str) -> ast.expr:
    if len(formula) > MAX_FORMULA_LENGTH:
        raise InputError(f"a formula may have {MAX_FORMULA_LENGTH} characters; split this one in two")
    aliases = {name: alias for alias, name in _aliases(formula).items()}
    try:
        return ast.parse(_NAME.sub(lambda match: aliases[match[0]], formula), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _unreadable(formula) from None


def _unreadable(formula: str) -> InputError:
    return InputError(
        f'cannot read the formula "{formula}"; use signal names, numbers with a decimal point, '
        f"+ - * / ^, brackets and the functions {', '.join(_FUNCTIONS)}"
    )
