"""One step of a simulation, as a list of CasADi assignments to variables.

Variables keep their values from step to step, and Python may read and write them in between.
A program says what happens to one run; the kernel applies it to every SIMD lane.

A run's numbers never depend on the lane count or on what else is compiled beside it, because
multiply-adds are fused only within one assignment, by a rule that looks at no other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from bumpless.engine.compiler.statements import (
    Arithmetic,
    Assign,
    Branch,
    Delay,
    Draw,
    Each,
    Indexed,
    Record,
    Routine,
    Statement,
)
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.operations import column


@dataclass(frozen=True)
class Deferred:
    """A part that is slow to compile and that most runs never reach, such as the method for stiff plants.

    A lane that reaches it halts with `slot` non-zero. Its steps are then redone with the whole `program`.
    """

    slot: int
    program: Callable[[], Program]


class _Kernel(Variables):
    halt = declare(keep=True)


class _Stream(Variables):
    key = declare()


class _Mix(Variables):
    length, first_slot = declare(), declare()
    """Of an array that holds the key and the weight of each mixed stream in turn."""


class _Private(Variables):
    value = declare()


STREAM_KEY = _Stream().key
"""Selects the run's random streams. Only a program that draws has it."""
MIX = _Mix()
"""Only a program that mixes streams has it."""
MOST_MIXED_STREAMS = 128
HALT = _Kernel().halt
"""The kernel returns once any lane has set it."""


class Program:
    """A step under construction. An assignment that nothing uses is dropped by the compiler."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.slots: dict[Variable, int] = {}
        self.initial: list[float] = []
        self.rings: list[tuple[int, slice]] = []
        """The slot of each delayed variable, and the slots that hold its past."""
        self.constants: dict[int, float] = {}
        self.kept: set[int] = set()
        self.columns: tuple[str, ...] = ()
        self.deferred: Deferred | None = None
        self.temporary_count = 0
        self._symbols: dict[Variable, ca.SX] = {}
        self._slot_of_symbol: dict[int, int] = {}
        self._slots_of_column: dict[int, tuple[ca.SX, list[int]]] = {}
        self._mix = range(0)
        self._open = self.statements
        self._arithmetic = Arithmetic.QUICK
        self.declare(_Kernel())

    def continued(self) -> Program:
        """A program without statements, but with these variables, which can therefore call these routines."""
        other = copy(self)
        vars(other).update({name: copy(x) for name, x in vars(self).items()})
        other._open = other.statements = []
        return other

    def complete(self, whole: Program) -> None:
        """Take on the variables of a program that began as this one has. Its outline is enough."""
        for variable, slot in whole.slots.items():
            if self.slots.setdefault(variable, slot) != slot:
                raise ValueError(f"{variable} has two slots")
            if variable not in self._symbols:
                symbol = self._symbols[variable] = ca.SX.sym(str(variable))
                self._slot_of_symbol[symbol.element_hash()] = slot
        self.initial, self.rings, self.constants = whole.initial, whole.rings, whole.constants
        self.kept, self.temporary_count = whole.kept, whole.temporary_count

    def __getitem__(self, variable: Variable) -> ca.SX:
        if variable not in self._symbols and variable.group.made_on_use:
            self._make_room(variable.group, variable.owner, {})
        return self._symbols[variable]

    def declare(self, variables: Variables, **initial: float) -> None:
        """Make room for those of a group that have none yet, perhaps with other initial values."""
        for group in (base for base in type(variables).__mro__ if issubclass(base, Variables)):
            self._make_room(group, variables.owner, initial)

    def _make_room(self, group: type[Variables], owner: Hashable, initial: Mapping[str, float]) -> None:
        for name, declared in vars(group).items():
            variable = Variable(group, name, owner)
            if isinstance(declared, declare) and variable not in self._symbols:
                symbol = self.bind(variable, ca.SX.sym(str(variable)), initial.get(name, declared.initial))
                if declared.keep:
                    self.keep(symbol)

    def bind(
        self, variable: Variable, symbol: ca.SX, initial: float = 0.0, *, constant: bool = False
    ) -> ca.SX:
        """Make room for one variable, with a symbol that exists already. A constant is folded away."""
        assert variable not in self._symbols, f"{variable} is declared twice"
        self._symbols[variable] = symbol
        self.slots[variable] = self._slot_of_symbol[symbol.element_hash()] = len(self.initial)
        if constant:
            self.constants[len(self.initial)] = initial
        self.initial.append(initial)
        return symbol

    def symbols(self, variables: Variables) -> Any:
        """A group as symbols: `own.kc` reads a variable, and `own.kc = …` is an assignment in the program."""
        self.declare(variables)
        return _Symbols(self, variables)

    def private(self, initial: float = 0.0) -> ca.SX:
        """A new variable that Python never touches, so that its symbol is handle enough."""
        variable = _Private(len(self.initial)).value
        return self.bind(variable, ca.SX.sym(str(variable)), initial)

    def privates(self, count: int) -> list[ca.SX]:
        return [self.private() for _ in range(count)]

    def temporaries(self, count: int) -> ca.SX:
        """A column of variables that do not last from one step to the next, and so are no part of a lane.

        Their slots are negative, and count down into the kernel's scratch memory.
        """
        self.temporary_count += count
        symbols = ca.SX.sym("temporary", count)
        slots = list(range(-self.temporary_count, count - self.temporary_count))
        self._slot_of_symbol |= {
            x.element_hash(): slot for x, slot in zip(symbols.elements(), slots, strict=True)
        }
        self._slots_of_column[id(symbols)] = symbols, slots  # which keeps them alive, and their hashes theirs
        return symbols

    def table(self, values: Sequence[float]) -> ca.SX:
        """A column of constants that `each` can go through."""
        variables = [self.private(value) for value in values]
        self.constants |= {self.slot_of(x): value for x, value in zip(variables, values, strict=True)}
        return column(variables)

    def keep(self, symbol: ca.SX) -> ca.SX:
        """Say that Python reads this variable."""
        self.kept.add(self.slot_of(symbol))
        return symbol

    def slot_of(self, symbol: ca.SX) -> int:
        """Where a variable lives in a lane's memory."""
        return self._slot_of_symbol[symbol.element_hash()]

    def slots_of(self, variables: ca.SX) -> list[int]:
        """Those of a column. A stepper asks for the same long ones again and again."""
        if id(variables) not in self._slots_of_column:
            self._slots_of_column[id(variables)] = variables, [*map(self.slot_of, variables.elements())]
        return self._slots_of_column[id(variables)][1]

    def assign(
        self, targets: ca.SX | Sequence[ca.SX], values: ca.SX | float | Sequence[ca.SX | float]
    ) -> None:
        """Assign to one variable, or to several at once."""
        targets = targets if isinstance(targets, ca.SX) else column(targets)
        values = column(values) if isinstance(values, Sequence) else ca.SX(values)
        self._open.append(Assign(targets, ca.densify(values), self._arithmetic))

    def let(self, value: ca.SX | float) -> ca.SX:
        """A private variable, with this value from here on."""
        variable = self.private()
        self.assign(variable, value)
        return variable

    def draw(self, distribution: Literal["normal", "uniform"], source: str, counter: ca.SX) -> ca.SX:
        """Number `counter` of a stream: standard normal, or uniform on 0…1."""
        self.declare(_Stream())
        own = self.private()
        self._open.append(Draw(own, distribution, source, counter, self[STREAM_KEY]))
        if not self._mix:
            return own
        place, total, normal = self.let(0), self.let(0), self.private()
        with self.computing(Arithmetic.QUICK):
            with self.repeat(while_=place < self[MIX.length]):
                self._open.append(Draw(normal, "normal", source, counter, self.fetch(self._mix, place)))
                self.assign([total, place], [total + self.fetch(self._mix, place + 1) * normal, place + 2])
            mixed = total if distribution == "normal" else (1 + ca.erf(total / math.sqrt(2))) / 2
            return self.let(ca.if_else(self[MIX.length] > 0, mixed, own))

    def mix_streams(self) -> None:
        """From here on, a lane that lists streams draws the weighted sum of their normal numbers."""
        self._mix = self.array(2 * MOST_MIXED_STREAMS)
        self.declare(MIX, first_slot=self._mix.start)

    def delayed(self, source: ca.SX, steps: int) -> ca.SX:
        """What a variable was `steps` steps ago. Not in a branch."""
        if steps == 0:
            return source
        target, first = self.private(), len(self.initial)
        self.rings.append((self.slot_of(source), slice(first, first + steps)))
        self.initial += [0.0] * steps
        self._open.append(Delay(target, source, first, steps))
        return target

    def array(self, size: int) -> range:
        """Slots for `fetch` and `put`, all zero at first. An index beyond them is taken as the nearest."""
        self.initial += [0.0] * size
        return range(len(self.initial) - size, len(self.initial))

    def fetch(self, array: range, index: ca.SX, into: ca.SX | None = None) -> ca.SX:
        """An element, in the variable `into` or in a new one."""
        target = self.private() if into is None else into
        self._open.append(Indexed(array, ca.SX(index), target, writes=False))
        return target

    def put(self, array: range, index: ca.SX, value: ca.SX) -> None:
        self._open.append(Indexed(array, ca.SX(index), ca.SX(value), writes=True))

    def record(self, columns: dict[str, ca.SX]) -> None:
        """Append these values as a row. A program records in one place, at most once a step."""
        self.columns = tuple(columns)
        self._open.append(Record(column(columns.values())))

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

    @contextmanager
    def each(self, *columns: ca.SX) -> Iterator[list[ca.SX]]:
        """The statements inside apply to each place in turn, given a variable for each column's element.

        The columns are different variables, which are not otherwise used inside.
        """
        elements, body = self.temporaries(len(columns)).elements(), list[Statement]()
        slots = np.array([self.slots_of(each) for each in columns], dtype=int)
        assert len(np.unique(slots)) == slots.size
        for part in np.split(slots, np.flatnonzero((np.diff(slots) != 1).any(axis=0)) + 1, axis=1):
            if part.size:  # in which every column's slots are consecutive
                ranges = (range(row[0], row[-1] + 1) for row in part.tolist())
                by_element = dict(zip(map(self.slot_of, elements), ranges, strict=True))
                self._open.append(Each(by_element, part.shape[1], body))
        with self._into(body):
            yield elements

    def copy(self, targets: ca.SX, sources: ca.SX) -> None:
        """Assign one column of variables to another."""
        with self.each(targets, sources) as (target, source):
            self.assign(target, source)

    @contextmanager
    def routine(self, results: Sequence[ca.SX] = (), calls: int = 1) -> Iterator[Routine]:
        """The statements inside run only when they are called, which is about `calls` times in the program.

        `results` are the temporaries that it sets for its callers. It may not record.
        """
        routine = Routine(frozenset().union(*map(self.slots_of, results)))
        with self._into(routine.body), self.computing(Arithmetic.QUICK):
            yield routine
        routine.weigh(calls)

    def call(self, routine: Routine) -> None:
        self._open.append(routine)

    def _branch(self, branch: Branch) -> Iterator[None]:
        self._open.append(branch)
        with self._into(branch.body):
            yield

    @contextmanager
    def _into(self, body: list[Statement]) -> Iterator[None]:
        outer, self._open = self._open, body
        yield
        self._open = outer


class _Symbols:
    def __init__(self, program: Program, variables: Variables) -> None:
        vars(self).update(_program=program, _variables=variables)

    def __getattr__(self, name: str) -> ca.SX:
        return self._program[getattr(self._variables, name)]

    def __setattr__(self, name: str, value: ca.SX | float) -> None:
        self._program.assign(getattr(self, name), value)
