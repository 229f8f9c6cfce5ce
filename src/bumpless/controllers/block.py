"""What every control block is: a frozen value that writes one signal from others."""

from __future__ import annotations

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers.memory import BlockMemory
from bumpless.controllers.names import Names
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.variables import Variable
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.spec import Spec
from bumpless.model.units import parse_time, whole_periods

UNLISTED = "the Python class "
"""Starts the `kind` of a block that no file can state."""
_LOGGED_AS_LOOPS = ("", "loop", "formula", "ratio", "selector", "rate_limit", "override", "controller")
"""Scripts may match the released wording of these kinds."""


class Initial(NamedTuple):
    """A block at t = 0."""

    output: float
    memory: Mapping[Variable, float] = {}
    warning: str = ""
    """Why it leaves the operating point at once, if it does so whatever the loops start from."""


class StatedBlock(Spec):
    """An entry of a structure's `blocks`."""

    file_kind: ClassVar[str] = ""
    """Its `kind` in a file."""

    @abstractmethod
    def parts(self) -> tuple[Block, ...]:
        """The blocks, of one output each, that stand for it in a run."""

    def to_dict(self) -> dict[str, Any]:
        """The block as an entry of a structure's `blocks`."""
        lineage = type(self).__mro__
        stated = next(at for at, each in enumerate(lineage) if "file_kind" in vars(each))
        # An heir that redefines anything must not come back from a file as its parent.
        added = {name for heir in lineage[:stated] for name in (*vars(heir), *inspect.get_annotations(heir))}
        inherited = {*dir(lineage[stated]), *type(self).model_fields} - {"model_config", "_abc_impl"}
        is_stated = self.file_kind and all(name.startswith("__") for name in added & inherited)
        return {"kind": self.file_kind if is_stated else UNLISTED + type(self).__name__} | super().to_dict()

    @model_validator(mode="before")
    @classmethod
    def _without_kind(cls, values: Any) -> Any:
        is_own = isinstance(values, dict) and values.get("kind") == cls.file_kind
        return {key: value for key, value in values.items() if key != "kind"} if is_own else values


class Block(StatedBlock):
    """One part of a control structure, named by the signal that it writes.

    A kind of block must have `output`, `inputs`, `describe`, `bind` and `execute`. The rest has defaults.
    All but `bind` and `parts` see a block whose names `bind` has put in their one spelling.
    """

    Memory: ClassVar[type[BlockMemory]] = BlockMemory
    """Declares its tunings, and what it remembers from one instant to the next."""

    if TYPE_CHECKING:  # a field of some blocks, and a property of others

        @property
        def output(self) -> str:
            """The signal that it writes."""

    @property
    @abstractmethod
    def inputs(self) -> tuple[str, ...]:
        """The signals that it reads."""

    @abstractmethod
    def describe(self) -> str:
        """One line for a person."""

    @abstractmethod
    def bind(self, names: Names) -> Self:
        """The block with its names checked and spelt in the one way."""

    @abstractmethod
    def execute(self, wiring: Wiring) -> None:
        """One control instant."""

    @property
    def identity(self) -> str:
        """Blocks with one identity share their memory: across a switch they are one block that stays."""
        return f"{self.output} from {type(self).__name__}"

    @property
    def in_a_sentence(self) -> str:
        """What the log calls it."""
        if self.file_kind in _LOGGED_AS_LOOPS:
            return f"the loop on {self.output}"
        return f"the {self.file_kind.replace('_', ' ')} of {self.output}"

    @property
    def commands(self) -> tuple[str, ...]:
        """What it reads in `note_commands`, such as valves' commands. They may depend on its own output."""
        return ()

    @property
    def traits(self) -> Traits:
        return Traits()

    def parts(self) -> tuple[Block, ...]:
        return (self,)

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        """The values of those of its variables that stay as they are until a switch."""
        return {}

    def untuned(self) -> Self:
        """The block without the numbers in its `tuning`. Those that are then equal share machine code."""
        return self

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        """Given the signals' values at the operating point."""
        return Initial(signals[self.output])

    def steady_state(self, signal: Callable[[str], Any]) -> tuple[Any, list[Any]]:
        """Its output at rest, if its inputs decide that, and what should then be zero."""
        return None, []

    def for_small_signals(self, signals: Mapping[str, float], steered: Collection[str]) -> Block:
        """What stands for it in a linear model around these values. Loops move the `steered` signals."""
        return self

    def overrule(self, wiring: Wiring) -> None:
        """If its `traits` say so: what it does at every instant, in manual too, after any `execute`."""

    def note_commands(self, wiring: Wiring) -> None:
        """Once every block has run: remember its `commands` for the next instant."""

    def refresh(self, wiring: Wiring) -> None:
        """At a switch, from the sensors forwards: bring a stale output up to date."""

    def back_calculate(self, wiring: Wiring) -> None:
        """At a switch, from the valves backwards: say what the signals that it reads should start from.

        This is repeated until they agree.
        """

    def report_windup(self, wiring: Wiring) -> None:
        """Tell the blocks upstream in which directions a move of theirs would still have an effect."""
        for name in self.inputs:  # nothing is known of it, so its masters go on integrating
            wiring.report(name, (ca.SX(1), ca.SX(1)))

    @property
    def variables(self) -> BlockMemory:
        return self.Memory(self.identity)


class OperatorSetPoint(Block):
    """Passes the operator's target to the loops that have no master."""

    signal: str

    @property
    def output(self) -> str:
        return SETPOINT.of(self.signal)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (TARGET.of(self.signal),)

    def describe(self) -> str:
        return f"{self.output} is the operator's"

    def bind(self, names: Names) -> Self:
        return self

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        return Initial(signals.get(self.output, 0.0))  # a computed measurement's own comes later

    def refresh(self, wiring: Wiring) -> None:
        self.execute(wiring)

    def execute(self, wiring: Wiring) -> None:
        wiring.program.assign(wiring.signal(self.output), wiring.signal(self.inputs[0]))


def samples_every(plant: Plant, own_period: float | str | None, period: float) -> int:
    """The number of control periods between a block's samples."""
    return 1 if own_period is None else whole_periods(parse_time(own_period, plant.time_unit), period)


def bounds_of(plant: Plant, output: str, limits: tuple[float, float] | None) -> dict[str, float]:
    """The "low" and "high" of a block: its own limits, within those of its valve."""
    low, high = limits or (-math.inf, math.inf)
    if not low < high:
        raise InputError(f"the limits of {output} are [low, high], but {[low, high]} do not rise")
    if isinstance(valve := plant.signals.get(output), Input):
        low, high = max(low, valve.low), min(high, valve.high)
        if low > high:
            raise InputError(f"the limits of {output}'s loop are outside its range {valve.low}…{valve.high}")
    return {"low": low, "high": high}
