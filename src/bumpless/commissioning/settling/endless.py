"""Causes that never let a run come to rest: a sensor's drift, and states or valves that creep on."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bumpless.commissioning.settling.trends import way_to_go
from bumpless.model.plant import Plant
from bumpless.model.resting.ageing import ageing, state_slopes
from bumpless.model.resting.counters import counters
from bumpless.simulation.preparation import PreparedRun
from bumpless.simulation.recording import TIME

_MOST_WATCHED = 8  # states; a long run may keep a million records of each
_SPENT = 1e-3  # of an ageing state's whole change, for that in the last quarter of a run
_LITTLE, _MUCH = 0.02, 0.5  # of the way that a signal has come


def endless_causes(prepared: PreparedRun, creeping: Collection[str]) -> str:
    """In words, the run's drifts without an end and what is `creeping` in it; empty if there is neither."""
    causes = [f"the drift of {tag} goes on" for tag in drifts(prepared)]
    if first := next(iter(creeping), None):
        causes += [f"{first} goes on changing"] if first in ageing(prepared.plant) or not causes else []
    return " and ".join(causes)


def drifts(prepared: PreparedRun) -> list[str]:
    return list(
        dict.fromkeys(x.target for x in prepared.faults if x.kind == "drift" and x.size and x.end is None)
    )


def can_fail(prepared: PreparedRun) -> bool:
    return bool(prepared.plant.limits) or any(x.configuration.interlocks for x in prepared.switches)


@lru_cache(maxsize=32)
def may_creep(plant: Plant, *, open_ended: bool) -> tuple[str, ...]:
    """The ageing states. If a trial is to end at rest, also the least self-regulating ones and the valves."""
    states = dict.fromkeys(ageing(plant))
    if open_ended and plant.states:
        slowest = np.argsort(abs(state_slopes(plant).diagonal()), kind="stable")
        states |= {
            plant.states[at].tag: None for at in slowest if plant.states[at].tag not in counters(plant)
        }
    return (*tuple(states)[:_MOST_WATCHED], *(valve.tag for valve in plant.inputs if open_ended))


def creeping(
    prepared: PreparedRun,
    columns: Mapping[str, NDArray[np.float64]],
    tags: Collection[str],
    quiet_from: float,
) -> Iterator[str]:
    """Those of these signals that are still on their way at the end of a run."""
    time = columns[TIME]
    # A run that can fail is lengthened, which clears up a doubt. In another, it would become a warning.
    enough = _LITTLE if can_fail(prepared) else _MUCH
    for tag in tags:
        values = columns[tag]
        if tag in ageing(prepared.plant):
            if np.ptp(values[3 * (len(values) - 1) // 4 :]) > _SPENT * np.ptp(values):
                yield tag
        elif way_to_go(time, values, quiet_from) > enough * np.ptp(values):
            yield tag
