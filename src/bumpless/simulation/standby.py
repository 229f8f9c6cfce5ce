"""Decides which starting values of the structures that a run may switch to can wait for its first switch.

Until then nothing reads them, and leaving them out lets runs with different plans share their past.
"""

from functools import lru_cache
from typing import NamedTuple

from bumpless.controllers.configuration import Configuration
from bumpless.controllers.memory import variable_of
from bumpless.engine.compiler.variables import Variable
from bumpless.model.aspects import SETPOINT, TARGET


class Standby(NamedTuple):
    at_once: dict[Variable, float]
    at_first_switch: dict[Variable, float]


@lru_cache(maxsize=64)
def standby(
    first: Configuration,
    later: tuple[Configuration, ...],
    recorded: frozenset[str] | None,
    operated: frozenset[str],
) -> Standby:
    """`recorded` is the layout's, and `operated` are the signals that the scenario itself moves.

    What waits is the memory of the blocks that `first` lacks, and the signals that only they use.
    """
    idle = {block.identity for each in later for block in each.blocks} - {x.identity for x in first.blocks}
    names = {name for each in later for name in each.signals} - first.signals.keys() - operated
    unused = {
        variable_of(first.plant, name)
        for name in names
        if name.endswith(SETPOINT)  # what is recorded as a set point is a loop's own
        or not (name.endswith(TARGET) or recorded is None or name in recorded)
    }
    found = Standby({}, {})
    for configuration in later:
        for variable, value in configuration.start.items():
            owner = variable.owner[0] if isinstance(variable.owner, tuple) else variable.owner
            if variable not in first.start:
                waits = owner in idle or variable in unused
                (found.at_first_switch if waits else found.at_once)[variable] = value
    return found
