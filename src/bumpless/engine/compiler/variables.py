"""Handles for the numbers in a run's memory.

Whoever owns some variables declares them once, as a class:

    class Ramp(Variables):
        end, slope = declare(), declare()

`Ramp(owner).end` is then a handle. A program turns it into a symbol, and a lane into a number. A misspelt
name is an error for mypy and for Python, and so is a handle that the program does not have.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple


class Variable(NamedTuple):
    group: type[Variables]
    name: str
    owner: Hashable

    def __str__(self) -> str:
        return f"{self.owner}: {self.name}"


class declare:
    """One variable of a group. `keep` is for one that Python reads, which the compiler cannot know."""

    def __init__(self, initial: float = 0.0, *, keep: bool = False) -> None:
        self.initial, self.keep = initial, keep

    def __set_name__(self, group: type[Variables], name: str) -> None:
        self._group, self._name = group, name

    def __get__(self, variables: Variables, _: type) -> Variable:
        fields: Any = self._group, self._name, variables.owner
        return tuple.__new__(Variable, fields)  # twice as quick as its constructor


class Variables:
    """A group of variables. Each `owner`, such as a valve's tag, has its own set of them."""

    made_on_use = True
    """If not, using them before `Program.declare` is an error. That is for owners that are users' names."""

    def __init_subclass__(cls) -> None:
        inherited = {name for base in cls.__mro__[1:] for name in vars(base)} | {"owner"}
        for name, declared in vars(cls).items():
            if isinstance(declared, declare) and name in inherited:
                raise TypeError(f'{cls.__name__} inherits "{name}" already; give its variable another name')

    def __init__(self, owner: Hashable = "the run") -> None:
        self.owner = owner

    def set_to(self, **values: float) -> dict[Variable, float]:
        """For `Lane.update`."""
        return {getattr(self, name): value for name, value in values.items()}
