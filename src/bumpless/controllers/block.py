"""What every control block is: a frozen value that writes one signal from others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

from bumpless.controllers.names import SETPOINT, TARGET, Names
from bumpless.model.plant import Plant
from bumpless.model.spec import Spec

if TYPE_CHECKING:
    from bumpless.controllers.wiring import Wiring


class Block(Spec):
    """One part of a control structure, named by the signal that it writes.

    The underscored methods are how a block takes part in a run. They see a block whose names
    `_bound` has put in their one spelling.
    """

    _holds_when_blind: ClassVar[bool] = False
    """Whether its output stays usable, at its last value, once a sensor that it reads is lost."""

    @property
    @abstractmethod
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

    def _track(self, wiring: Wiring) -> None:
        """At a switch, from the valves backwards: say what the signals that it reads should start from."""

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
        return self.signal + SETPOINT

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.signal + TARGET,)

    def describe(self) -> str:
        return f"{self.output} is the operator's"

    def _update(self, wiring: Wiring) -> None:
        wiring.program.assign(wiring.signal(self.output), wiring.signal(self.inputs[0]))
