"""The parts of a plant: each is a name with a unit, and a CasADi symbol or expression."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca


@dataclass(frozen=True, eq=False, kw_only=True)
class Signal:
    """Anything with a tag (`xmeas7`), a descriptive name (`reactor_pressure`) and a unit."""

    tag: str
    name: str
    unit: str
    symbol: ca.SX
    scale: float | None = None
    """The change that counts as 1 in a scaled gain matrix."""
    spare_of: str | None = None
    """For a spare transmitter or a bypass, the tag of the part that it backs up."""


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Signal):
    """A quantity with a time derivative."""

    nominal: float
    is_recorded: bool = False
    is_slow: bool = False
    """Whether the stiff stepper may step it explicitly. Only a verified plant can say so."""
    step_tolerance: float = 0.05
    """The estimated error above which the stiff stepper halves a step, per nominal plus present size."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Input(Signal):
    """A valve or other actuator. Its symbol is what reaches it: within its limits, and after any fault."""

    nominal: float
    low: float
    high: float
    position: str | None
    """The tag of the state that holds its actual position, if it has dynamics of its own."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance(Signal):
    """An outside influence that a scenario sets."""

    nominal: float
    low: float
    high: float
    switched_on: float | None
    """Its value when a scenario names it without one; None if a value is required."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter(Signal):
    """A constant that a scenario or study may change."""

    nominal: float
    source: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Output(Signal):
    """A sensor. Its symbol stands for its reading, and `value` is the truth."""

    value: ca.SX
    noise: float = 0.0
    """Standard deviation of the Gaussian noise on each reading."""
    analyser_period: float | None = None
    """An analyser samples at this interval, and reports each sample one interval later."""
    derived: bool = False
    """Whether `value` is a formula of other outputs' readings instead of the plant's states."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Limit:
    """Bounds on a true value. Passing one ends the run, or only raises an alarm."""

    signal: str
    """The tag of the output that shows the quantity; `value`, `low` and `high` are in its unit."""
    description: str
    value: ca.SX
    low: float
    high: float
    trips: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Root:
    """A scalar defined by residual = 0, such as a temperature that follows from an energy."""

    symbol: ca.SX
    residual: ca.SX
    guess: float
    coupled: int = 0
    """How many of the roots after it are solved together with it, from all their residuals."""

    @property
    def size(self) -> float:
        """What its errors are measured against, where its value is near zero."""
        return abs(self.guess) or 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomSignal:
    """A chain of cubic pieces with random lengths. It is zero until `first_knot`.

    A "smooth" one moves to a level drawn uniformly within ± `size`, with zero slope at the knots.
    A "sawtooth" rises as a parabola to `size`, and then falls to zero in the time `first_knot`.
    """

    symbol: ca.SX
    shape: Literal["smooth", "sawtooth"]
    size: ca.SX
    """An expression of disturbances, zero while they are off."""
    shortest: float
    longest: float
    first_knot: float


@dataclass(frozen=True, eq=False, kw_only=True)
class DeadTime:
    """`symbol` is the input or disturbance `source` as it was `time` ago."""

    symbol: ca.SX
    source: str
    time: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Delay:
    """`symbol` is any expression `source` as it was `time` ago, which is an expression of parameters."""

    symbol: ca.SX
    source: ca.SX
    time: ca.SX


@dataclass(frozen=True, kw_only=True)
class Total:
    """A figure of merit: the integral of the output `of`, divided by that of `per` if given."""

    name: str
    unit: str
    of: str
    per: str | None = None
