"""One step of a simulation, as a list of CasADi assignments to named variables.

Variables keep their values from step to step, and Python may read and write them in between.
A program says what happens to one run; the kernel applies it to every SIMD lane.

A run's numbers never depend on the lane count or on what else is compiled beside it, because
multiply-adds are fused only within one assignment, by a rule that looks at no other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal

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
    """A random number that depends only on the run's key, the source's name and the counter."""

    target: ca.SX
    distribution: Literal["normal", "uniform"]
    source: str
    counter: ca.SX


@dataclass(frozen=True, eq=False)
class Delay:
    """The target gets what `source` was `steps` steps ago, from a ring of slots."""

    target: ca.SX
    source: ca.SX
    first_slot: int
    steps: int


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


Statement = Assign | Draw | Delay | Record | Branch


@dataclass(frozen=True)
class LeftOut:
    """A part that is slow to compile and that most runs never reach, such as the method for stiff plants.

    A lane that reaches it halts with `slot` non-zero. Its steps are then redone with the whole `program`.
    """

    slot: int
    program: Callable[[], Program]


class Program:
    """A step under construction. An assignment that nothing uses is dropped by the compiler."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.slots: dict[str, int] = {}
        self.initial: list[float] = []
        self.rings: dict[str, slice] = {}
        self.constants: dict[int, float] = {}
        self.kept: set[int] = set()
        self.columns: tuple[str, ...] = ()
        self.left_out: LeftOut | None = None
        self._symbols: dict[str, ca.SX] = {}
        self._slot_of_symbol: dict[int, int] = {}
        self._open = self.statements
        self._arithmetic = Arithmetic.QUICK
        self.key = self.variable("$key")
        """Selects the run's random streams: see `stream_key`."""
        self.halt = self.variable("$halt", keep=True)
        """The kernel returns to Python after a step that leaves this non-zero in any lane."""

    def variable(self, name: str, initial: float = 0.0, *, keep: bool = False, symbol: ca.SX = None) -> ca.SX:
        """The variable of this name, declared on first use. `keep` is for one that Python reads."""
        if name not in self._symbols:
            self._symbols[name] = ca.SX.sym(name) if symbol is None else symbol
            self.slots[name] = self._slot_of_symbol[self._symbols[name].element_hash()] = len(self.initial)
            self.initial.append(initial)
        if keep:
            self.kept.add(self.slots[name])
        return self._symbols[name]

    def constant(self, name: str, value: float, *, symbol: ca.SX = None) -> ca.SX:
        """A variable that never changes, and that the compiler folds away."""
        variable = self.variable(name, value, symbol=symbol)
        self.constants[self.slots[name]] = value
        return variable

    def slot_of(self, symbol: ca.SX) -> int:
        """Where a variable lives in a lane's memory."""
        return self._slot_of_symbol[symbol.element_hash()]

    def assign(
        self, targets: ca.SX | Sequence[ca.SX], values: ca.SX | float | Sequence[ca.SX | float]
    ) -> None:
        """Assign to one variable, or to several at once."""
        if not isinstance(targets, ca.SX):
            targets = ca.vertcat(ca.SX(0, 1), *targets)
        column = ca.vertcat(ca.SX(0, 1), *values) if isinstance(values, Sequence) else ca.SX(values)
        self._open.append(Assign(targets, ca.densify(column), self._arithmetic))

    def let(self, name: str, value: ca.SX | float, *, keep: bool = False) -> ca.SX:
        """Declare a variable and assign to it."""
        variable = self.variable(name, keep=keep)
        self.assign(variable, value)
        return variable

    def draw(self, distribution: Literal["normal", "uniform"], source: str, counter: ca.SX) -> ca.SX:
        """Number `counter` of a stream: standard normal, or uniform on 0…1."""
        target = self.variable(f"$draw {source}")
        self._open.append(Draw(target, distribution, source, counter))
        return target

    def delayed(self, name: str, source: ca.SX, steps: int) -> ca.SX:
        """What `source` was `steps` steps ago. The slots `rings[name]` hold its past. Not in a branch."""
        if steps == 0:
            return source
        target = self.variable(name)
        self.rings[name] = slice(len(self.initial), len(self.initial) + steps)
        self.initial += [0.0] * steps
        self._open.append(Delay(target, source, self.rings[name].start, steps))
        return target

    def record(self, columns: dict[str, ca.SX]) -> None:
        """Append these values as a row. A program records in one place, at most once a step."""
        self.columns = tuple(columns)
        self._open.append(Record(ca.vertcat(ca.SX(0, 1), *columns.values())))

    @contextmanager
    def computing(self, arithmetic: Arithmetic | None) -> Iterator[None]:
        """The assignments inside use this arithmetic; None leaves it as it is."""
        outer, self._arithmetic = self._arithmetic, arithmetic or self._arithmetic
        yield
        self._arithmetic = outer

    @contextmanager
    def when(self, condition: ca.SX | None) -> Iterator[None]:
        """The statements inside apply to the lanes where `condition` holds; None means always."""
        if condition is None:
            yield
        else:
            yield from self._branch(Branch(condition, repeats=False))

    @contextmanager
    def repeat(self, while_: ca.SX) -> Iterator[None]:
        """The statements inside are repeated in each lane for as long as the condition holds there."""
        yield from self._branch(Branch(while_, repeats=True))

    def _branch(self, branch: Branch) -> Iterator[None]:
        outer, self._open = self._open, branch.body
        outer.append(branch)
        yield
        self._open = outer
