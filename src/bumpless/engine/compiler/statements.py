"""What a program consists of."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Literal

import casadi as ca


class Arithmetic(Enum):
    """How closely an assignment follows CasADi's own evaluation. See `expressions`."""

    QUICK = auto()
    EXACT = auto()
    COMPARED = auto()
    """Exact, and its results are compared with limits elsewhere."""


@dataclass(frozen=True, eq=False)
class Assign:
    """Evaluate every value, then give each to its target."""

    targets: ca.SX
    values: ca.SX
    arithmetic: Arithmetic


@dataclass(frozen=True, eq=False)
class Draw:
    """A random number that depends only on a stream's key, the source's name and the counter."""

    target: ca.SX
    distribution: Literal["normal", "uniform"]
    source: str
    counter: ca.SX
    key: ca.SX


@dataclass(frozen=True, eq=False)
class Delay:
    """The target gets what `source` was `steps` steps ago, from a ring of slots."""

    target: ca.SX
    source: ca.SX
    first_slot: int
    steps: int


@dataclass(frozen=True, eq=False)
class Indexed:
    """Reads an array of slots into `value`, or `writes` that to it, at an index that may differ by lane."""

    array: range
    index: ca.SX
    value: ca.SX
    writes: bool


@dataclass(frozen=True, eq=False)
class Record:
    """Append a row to the kernel's record buffer."""

    values: ca.SX


@dataclass(frozen=True, eq=False)
class Branch:
    """Statements that apply if, or for as long as, a condition holds. They cost nothing otherwise."""

    condition: ca.SX
    repeats: bool
    body: list[Statement] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Each:
    """Statements that apply to each place of some columns in turn."""

    columns: dict[int, range]
    """By the slot of the variable that stands for an element in the body, the column's slots."""
    count: int
    body: list[Statement]

    @property
    def is_loop(self) -> bool:
        """If not, it is written out, which keeps its values in registers."""
        return self.count > MOST_WRITTEN_OUT


@dataclass(eq=False)
class Routine:
    """Statements that are written once, and run wherever they are called."""

    results: frozenset[int]
    """The temporaries that it sets for its callers."""
    body: list[Statement] = field(default_factory=list)
    is_apart: bool = False
    """Whether it is compiled on its own, and not into each caller. Its numbers are the same either way."""
    lowered: dict[Hashable, Any] = field(default_factory=dict)
    """What the compiler has made of it."""

    def weigh(self, calls: int) -> None:
        """Once its body is complete."""
        self.is_apart = _size(self.body) * calls > MOST_INLINE


Statement = Assign | Draw | Delay | Indexed | Record | Branch | Each | Routine
MOST_WRITTEN_OUT, MOST_INLINE = 24, 3000
"""The places of an `Each`, and the operations of a `Routine` over all of its calls."""


def _size(statements: Sequence[Statement]) -> int:
    """About how many operations there are to compile."""
    size = 0
    for statement in statements:
        match statement:
            case Assign(_, values):
                size += ca.n_nodes(values)
            case Each(_, count, body):
                size += _size(body) * (1 if statement.is_loop else count)
            case Branch(body=body) | Routine(body=body, is_apart=False):
                size += _size(body)
            case Routine():
                size += MOST_INLINE  # what calls a large routine is worth keeping with it
    return size
