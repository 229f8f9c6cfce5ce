"""Formulas on signal names, such as "100 * xmeas23 / (xmeas23 + xmeas25)", which ignore letter case."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any

import casadi as ca
from pydantic import BeforeValidator

from bumpless.model.errors import InputError, at_place
from bumpless.model.formulas.evaluation import FUNCTIONS, value_of_tree
from bumpless.model.formulas.syntax import Call, Chain, Name, Node, Parser, Token
from bumpless.model.spec import as_number

NumberOrFormula = Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))]
FormulaText = Annotated[
    str,
    BeforeValidator(
        lambda x: x if isinstance(x, str) else repr(as_number(x)), json_schema_input_type=str | float
    ),
]

MAX_FORMULA_LENGTH = 500
_NUMBER_IN_BRACKETS = re.compile(r"\b(?!(?:min|max|clip|abs|sqrt|exp|log)\b)([a-z]+)\s*\((\d+)\)")


def renamed(formula: str, rename: Callable[[str], str]) -> str:
    """The formula, checked, with each signal's name replaced. A signal hides a word of the language."""

    def is_signal(name: str) -> bool:
        try:
            return bool(rename(name))
        except InputError:
            return False

    def joined(match: re.Match[str]) -> str:
        """XMEAS(7) is xmeas7, but sin(1) is a call."""
        is_word = match[1] in (*FUNCTIONS, "and", "or", "else")
        return match[0] if is_word and not is_signal(match[1] + match[2]) else match[1] + match[2]

    text = formula.strip().casefold().replace("^", "**").replace("\N{MINUS SIGN}", "-")
    text = _NUMBER_IN_BRACKETS.sub(joined, text)
    pieces, end = [], 0
    for _, name, start in _parsed(text)[1]:
        is_pi = name in ("pi", "π") and not is_signal(name)
        pieces += [text[end:start], repr(math.pi) if is_pi else rename(name)]
        end = start + len(name)
    return _checked("".join(pieces) + text[end:])


@lru_cache(maxsize=4096)
def _checked(formula: str) -> str:
    if len(formula) > MAX_FORMULA_LENGTH:
        raise InputError(f"a formula may have {MAX_FORMULA_LENGTH} characters; split this one in two")
    with at_place(f'in "{formula}"'):
        evaluate(formula, lambda name: 1.0)
    return formula


@lru_cache(maxsize=4096)
def names_in(formula: str) -> tuple[str, ...]:
    """The signals that a formula from `renamed` reads."""
    try:
        return tuple(dict.fromkeys(token.text for token in _parsed(formula)[1]))
    except InputError:  # it is empty, or still to be renamed
        return ()


def has_edges(formula: str) -> bool:
    """Whether it is more than + - * /, so that a last bit or a NaN can decide the result at some edge."""

    def visit(node: Node) -> bool:
        if isinstance(node, Chain):
            return node.operators[0] not in "+-*/" or any(map(visit, node.operands))
        return isinstance(node, Call) and (node.function != "neg" or visit(node.arguments[0]))

    return visit(_parsed(formula)[0])


def evaluate(formula: str, value_of: Callable[[str], Any]) -> Any:
    """The formula's value, symbolic or numeric as the signals' values are."""
    tree = _parsed(formula)[0]
    if formula == "0":  # most are this plain or a name, and CasADi's numbers are slow
        return 0.0
    if isinstance(tree, Name):
        return value_of(tree.name)
    return value_of_tree(tree, lambda name: ca.DM(1) * value_of(name))


@lru_cache(maxsize=4096)
def _parsed(formula: str) -> tuple[Node, list[Token]]:
    if len(formula) > 20 * MAX_FORMULA_LENGTH:  # with descriptive names, which are longer than tags
        raise InputError(f"a formula may have {MAX_FORMULA_LENGTH} characters; split this one in two")
    parser = Parser(formula)
    return parser.formula(), parser.names
