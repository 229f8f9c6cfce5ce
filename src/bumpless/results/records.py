"""The plain facts that a run keeps beside its trajectories."""

from dataclasses import dataclass
from enum import StrEnum
from operator import attrgetter

LABEL_COLUMNS = ("case", "run", "sample", "time", "label", "faulty", "tripped", "shutdown")
"""In a table of runs' samples, the columns that come before the signals."""
place_of = attrgetter("signal", "side", "limit")
"""Which side of which limit a `Bound` or a `Trip` is about."""


class Outcome(StrEnum):
    """How a run ended. It equals the plain text."""

    COMPLETED = "completed"
    TRIPPED = "tripped"

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Event:
    """Something that happened at a control instant."""

    time: float
    kind: str
    """One of fault, repair, diagnosis, switch, disturbance, setpoint, manual, automatic, selector, warning,
    interlock, reset, alarm, trip; and from diagnosers also misdiagnosis, false_alarm, anomaly."""
    target: str
    """The signal concerned, or the structure that was switched to."""
    text: str
    valves: tuple[str, ...] = ()
    """For a switch, the valves that get another loop, a first one or none."""


@dataclass(frozen=True)
class Trip:
    """The shutdown limit that ended a run."""

    signal: str
    time: float
    limit: float
    """The bound that was passed, in the signal's unit."""
    side: str
    """Either "low" or "high"."""
    description: str


@dataclass(frozen=True)
class SignalInfo:
    """What a run knows of a signal, so that it can be read without its plant."""

    name: str
    unit: str
    kind: str
    """One of output, input, disturbance, or internal for a controller's own signal."""
    nominal: float
    """Its value at the operating point."""


@dataclass(frozen=True)
class Bound:
    """One side of a limit, and how near the run came to it at any control instant."""

    signal: str
    side: str
    limit: float
    trips: bool
    description: str
    nearest: float
    """The lowest true value for a low limit, the highest for a high one."""

    @property
    def margin(self) -> float:
        """The distance left, in the signal's unit; negative if the bound was passed."""
        return self.limit - self.nearest if self.side == "high" else self.nearest - self.limit
