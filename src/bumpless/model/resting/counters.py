"""Clocks and totalisers: states that never come to rest, and need not."""

from functools import lru_cache

import casadi as ca

from bumpless.model.operations import column
from bumpless.model.plant import Plant


@lru_cache(maxsize=32)
def clocks(plant: Plant) -> frozenset[str]:
    """The states whose rate is a number other than zero."""
    rates = zip(plant.states, ca.vertsplit(plant.derivatives), strict=False)
    return frozenset(state.tag for state, rate in rates if rate.is_constant() and not rate.is_zero())


@lru_cache(maxsize=32)
def counters(plant: Plant) -> frozenset[str]:
    """The clocks, and the states that nothing reads but other such states.

    Steady states and linear models take them as constants. A totaliser that is an output is not among them,
    since nothing tells it from a level that drifts.
    """
    elsewhere = [*(output.value for output in plant.outputs), *(limit.value for limit in plant.limits)]
    elsewhere += [*(root.residual for root in plant.roots), *(delay.source for delay in plant.delays)]
    rates = dict(zip((state.tag for state in plant.states), ca.vertsplit(plant.derivatives), strict=False))
    positions, found = {valve.position for valve in plant.inputs}, set(clocks(plant))
    while True:
        others = column([*elsewhere, *(rate for tag, rate in rates.items() if tag not in found)])
        unread = rates.keys() - found - positions - {symbol.name() for symbol in ca.symvar(others)}
        if not unread:
            return frozenset(found)
        found |= unread
