"""The values that a signal has beside its plain one. Each is named by a suffix, as in "xmeas7.sp"."""

from enum import StrEnum


class Aspect(StrEnum):
    """Its text is the suffix."""

    TRUE = ".true"
    """An output's value in the plant."""
    HEALTHY = ".healthy"
    """What a sensor without faults reads."""
    COMMAND = ".command"
    """What the controllers ask of an input."""
    POSITION = ".position"
    """Where a valve that lags has got to."""
    SETPOINT = ".sp"
    """What the signal's loop works to."""
    TARGET = ".target"
    """What the operator asks of the signal."""

    def of(self, signal: str) -> str:
        return signal + self


TRUE, HEALTHY, COMMAND, POSITION, SETPOINT, TARGET = Aspect


def split_aspect(name: str) -> tuple[str, str]:
    """The signal and its suffix, as they are written: ("xmeas7", ".sp"), or ("xmeas7", "") without one."""
    signal, dot, aspect = name.partition(".")
    return signal, dot + aspect


def signal_of(name: str) -> str:
    """The name without its aspect."""
    return name.partition(".")[0]
