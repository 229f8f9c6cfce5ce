"""The variables that every block has, and those in which blocks and the switch pass word."""

from enum import IntEnum

from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.engine.signals import named
from bumpless.model.aspects import COMMAND
from bumpless.model.plant import Plant
from bumpless.model.signals import Input


class Entry(IntEnum):
    """How a block goes on at a switch. Of two at one instant, the greater holds."""

    UNDISTURBED = 0
    INPUT_JUMPS = 1
    """It stays, while a selector that it reads leaves out a sensor or takes one back."""
    RETUNED = 2
    """It stays, with another tuning or another master."""
    INCOMING = 3
    """It is new, or comes out of manual."""


class BlockMemory(Variables):
    """By a block's identity. A kind of block adds its own variables in a subclass."""

    low, high = declare(), declare()
    """The limits of its output."""
    span = declare()
    """The change of its output that takes a valve through its range."""
    every, phase, due = declare(), declare(), declare()
    """In control periods, for a block with a sample period of its own."""
    output = declare()
    entry = declare(keep=True)
    """An `Entry`, from when the switch sets it until the block has taken over."""
    was_running = declare()
    """At a switch: whether the rest of its memory is up to date."""
    is_watched = declare()
    """An interlock's condition depends on its output, which is therefore never bridged."""
    obeys_trip = declare()
    """A tripped interlock upstream acts through it, so it is not bridged for now."""
    offset = declare()
    """Ramps to 0 from the jump that it hid as it entered. It is added to the output or a loop's set point."""
    bridge = declare()
    """Ramps to 0 likewise, but is added to a loop's output, after a selector has made its reading jump."""

    def ramped(self) -> tuple[Variable, ...]:
        return (self.offset,)

    def linear_states(self) -> tuple[Variable, ...]:
        """Those that a linear model must keep, although they may have no effect at the operating point."""
        return ()


class Link(Variables):
    """By a signal that runs from one block to others."""

    is_unused = declare()
    """At a switch: its writer and its readers are all incoming, so its stale value may be computed anew."""
    is_free = declare()
    """At a switch: it is unused and comes from an incoming loop, so its readers may choose its value."""
    carries_trip = declare()
    """At this instant: it is the safe value of a tripped interlock, or is computed from one."""
    is_on_standby = declare()
    """At a switch: its loop comes in behind a selector, only to wait."""
    fall_is_futile, rise_is_futile = declare(), declare()
    """At the last instant, no such move of it could have reached a valve."""
    is_passed_over, is_used, selected_instead = declare(), declare(), declare()
    """At the last instant: whether a selector passed it over, whether any block used it, and for what."""


class Unsent(Variables):
    """By the output of a loop with a delay, which decides on a move some time before it sends it."""

    change = declare()
    """The move that is still on its way. A run records the signal plus this as `.command`."""


class SelectorInput(Variables):
    """By a selector's identity and one of its inputs."""

    is_left_out = declare()


class _News(Variables):
    has_news = declare(keep=True)


HAS_NEWS = _News().has_news
"""A block sets it to halt the kernel, so that Python can log what it has done. Python clears it."""


class _Tracking(Variables):
    passes_left = declare()


TRACKING_PASSES_LEFT = _Tracking().passes_left
"""How many times the blocks must still back-calculate at this instant.

The switch sets it, and the kernel counts it down to 0. So it is also the flag that some block is entering.
"""
MOST_TRACKING_PASSES = 1000
"""Enough to invert a decoupler whose rows are 10° apart to twelve digits."""


def variable_of(plant: Plant, signal: str) -> Variable:
    """What holds a signal as the controllers see it: for a valve, that is its command."""
    return named(COMMAND.of(signal) if isinstance(plant.signals.get(signal), Input) else signal)
