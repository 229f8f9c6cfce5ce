"""What every control block is: a frozen value that writes one signal from others."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import model_validator

from bumpless.controllers.names import Names
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.spec import Spec
from bumpless.model.units import parse_time, whole_periods

if TYPE_CHECKING:
    from bumpless.controllers.wiring import Wiring


class Block(Spec):
    """One part of a control structure, named by the signal that it writes.

    The underscored methods are how a block takes part in a run. They see a block whose names
    `_bound` has put in their one spelling.
    """

    _kind: ClassVar[str] = ""
    """Its name in a file."""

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

    @property
    def _key(self) -> str:
        """Blocks with one key share their memory: across a switch they are one block that stays."""
        return f"{self.output} from {type(self).__name__}"

    @property
    def _holds_when_blind(self) -> bool:
        """Whether its output stays usable, at its last value, once a sensor that it reads is lost."""
        return False

    @property
    def _overrides(self) -> tuple[str, ...]:
        """The inputs that it chooses among. It can do without those that are lost."""
        return ()

    @property
    def _bridges(self) -> bool:
        """Whether its output is continuous as it enters. If not, the blocks that read it see to that."""
        return True

    @property
    def _may_go_unread(self) -> bool:
        """Whether a new signal that nothing reads is there to be recorded, and not a misspelt valve."""
        return False

    def to_dict(self) -> dict[str, Any]:
        """The block as an entry of a structure's `blocks`."""
        return {"kind": self._kind} | super().to_dict()

    @model_validator(mode="before")
    @classmethod
    def _without_kind(cls, values: Any) -> Any:
        is_own = isinstance(values, dict) and values.get("kind") == cls._kind
        return {key: value for key, value in values.items() if key != "kind"} if is_own else values

    def _parts(self) -> tuple[Block, ...]:
        """The blocks, of one output each, that stand for it in a run."""
        return (self,)

    def _bound(self, names: Names) -> Self:
        """The block with its names checked and spelt in the one way."""
        return self

    def _shape(self) -> Self:
        """The block without the numbers that are `_settings`. Equal shapes share their machine code."""
        return self

    def _settings(self, plant: Plant, period: float) -> dict[str, float]:
        """The values of its variables that are tunings, by their name in `Wiring.memory`."""
        return {}

    def _start(self, signals: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        """Its output and its memory at t = 0, given the signals' values at the operating point."""
        return signals[self.output], {}

    def _start_warning(self, signals: Mapping[str, float]) -> str | None:
        """Why it leaves the operating point at once, if it does so whatever the loops start from."""
        return None

    def _at_rest(self, signal: Callable[[str], Any]) -> tuple[Any, list[Any]]:
        """In a steady state: its output if its inputs decide it, and what should be zero."""
        return None, []

    def _preview(self, wiring: Wiring) -> None:
        """At a switch, from the sensors forwards: bring a stale output up to date."""

    def _track(self, wiring: Wiring) -> None:
        """At a switch, from the valves backwards: say what the signals that it reads should start from.

        This is repeated until they agree.
        """

    @abstractmethod
    def _update(self, wiring: Wiring) -> None:
        """One control instant."""

    def _report_saturation(self, wiring: Wiring) -> None:
        """Tell the blocks upstream in which directions a move of theirs would still have an effect."""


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

    def _start(self, signals: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        return signals.get(self.output, 0.0), {}  # a computed measurement's own comes later

    def _preview(self, wiring: Wiring) -> None:
        self._update(wiring)

    def _update(self, wiring: Wiring) -> None:
        wiring.program.assign(wiring.signal(self.output), wiring.signal(self.inputs[0]))


def samples_every(plant: Plant, own_period: float | str | None, period: float) -> int:
    """The number of control periods between a block's samples."""
    return 1 if own_period is None else whole_periods(parse_time(own_period, plant.time_unit), period)


def bounds_of(plant: Plant, output: str, limits: tuple[float, float] | None) -> dict[str, float]:
    """The settings "low" and "high" of a block: its own limits, within those of its valve."""
    low, high = limits or (-math.inf, math.inf)
    if not low < high:
        raise InputError(f"the limits of {output} are [low, high], but {[low, high]} do not rise")
    if isinstance(valve := plant.signals.get(output), Input):
        low, high = max(low, valve.low), min(high, valve.high)
        if low > high:
            raise InputError(f"the limits of {output}'s loop are outside its range {valve.low}…{valve.high}")
    return {"low": low, "high": high}
