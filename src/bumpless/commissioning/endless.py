"""Causes that never let a run come to rest, which its scenario and its plant tell without any record."""

from functools import lru_cache

import casadi as ca

from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.resting.counters import clocks, counters
from bumpless.simulation.preparation import PreparedRun


def endless_causes(prepared: PreparedRun) -> str:
    """In words, the drifts and clocks that act on the run without end; empty if there are none."""
    drifts = (x for x in prepared.faults if x.kind == "drift" and x.size and x.end is None)
    causes = [f"the drift of {tag} goes on" for tag in dict.fromkeys(x.target for x in drifts)]
    causes += [f"{tag} goes on changing at a constant rate" for tag in acting_clocks(prepared.plant)]
    return " and ".join(causes)


@lru_cache(maxsize=32)
def acting_clocks(plant: Plant) -> tuple[str, ...]:
    """The states with a constant rate that the process reads, as it does a fouling resistance."""
    if not clocks(plant):
        return ()
    rates = zip(plant.states, ca.vertsplit(plant.derivatives), strict=True)
    readers = [rate for state, rate in rates if state.tag not in counters(plant)]
    readers += [*(output.value for output in plant.outputs), *(limit.value for limit in plant.limits)]
    readers += [*(root.residual for root in plant.roots), *(delay.source for delay in plant.delays)]
    return tuple(sorted(clocks(plant) & {symbol.name() for symbol in ca.symvar(column(readers))}))
