"""What a lane is given at t = 0, and what can wait for the run's first switch.

Leaving out what nothing reads yet lets runs that will switch to different structures share their past.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.configuration import Configuration
from bumpless.controllers.memory import variable_of
from bumpless.engine.compiler.variables import Variable
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.reconfig.hardware import resting_valves
from bumpless.simulation.closed_loop import ClosedLoop
from bumpless.simulation.start import Start


class StartingValues(NamedTuple):
    slots: NDArray[np.intp]
    values: NDArray[np.float64]
    at_first_switch: dict[Variable, float]


@lru_cache(maxsize=32)
def starting_values(
    loop: ClosedLoop, start: Start, structures: tuple[Configuration, ...], operated: frozenset[str]
) -> StartingValues:
    """The run starts with the first of `structures`. `operated` are the signals that its scenario moves."""
    slots, (first, *later) = loop.program.slots, structures
    values = {variable: x for each in later for variable, x in each.start.items()}
    unread = _unread_until_a_switch(first, later, loop.layout.recorded, operated)
    waiting = {variable: values.pop(variable) for variable in unread}
    valves = {x: value for x, value in resting_valves(start.plant, start.variables).items() if x in slots}
    values |= start.variables | valves | first.start | _resting_memory(slots, start)
    return StartingValues(np.array([slots[x] for x in values]), np.array([*values.values()], float), waiting)


def _unread_until_a_switch(
    first: Configuration,
    later: list[Configuration],
    recorded: frozenset[str] | None,
    operated: frozenset[str],
) -> set[Variable]:
    """The memory of the blocks that `first` lacks, and the signals that only they use."""
    idle = {block.identity for each in later for block in each.blocks} - {x.identity for x in first.blocks}
    names = {name for each in later for name in each.signals} - first.signals.keys() - operated
    unused = {
        variable_of(first.plant, name)
        for name in names
        if name.endswith(SETPOINT)  # what is recorded as a set point is a loop's own
        or not (name.endswith(TARGET) or recorded is None or name in recorded)
    }
    return {
        x
        for x in {variable for each in later for variable in each.start} - first.start.keys()
        if x in unused or (x.owner[0] if isinstance(x.owner, tuple) else x.owner) in idle
    }


def _resting_memory(slots: dict[Variable, int], start: Start) -> dict[Variable, float]:
    """A user's controller fills its memory from `initial` in its first sample, so that is set too."""
    values = {x: start.memory[str(x)] for x in slots if str(x) in start.memory} if start.memory else {}
    twins = {twin: x for each, x in values.items() if (twin := each._replace(name="initial")) in slots}
    return values | twins
