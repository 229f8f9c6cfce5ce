"""Clocks and totalisers: states that never come to rest, and need not."""

from functools import lru_cache

import casadi as ca

from bumpless.model.operations import column
from bumpless.model.plant import Plant


@lru_cache(maxsize=32)
def clocks(plant: Plant) -> frozenset[str]:
    """The states whose rate is a number other than zero, or a formula of parameters alone."""
    given = {parameter.symbol.name() for parameter in plant.parameters}
    causes = column(x for x in ca.symvar(plant.derivatives) if x.name() not in given)
    varies = ca.which_depends(plant.derivatives, causes, 1, True) if plant.states else []
    rates = zip(plant.states, ca.vertsplit(plant.derivatives), varies, strict=False)
    return frozenset(
        state.tag
        for state, rate, has_cause in rates
        # A step such as if(x > 0, 1, 0) has no slope, but is no constant.
        if not has_cause and not rate.is_zero() and given.issuperset(x.name() for x in ca.symvar(rate))
    )


def read_elsewhere(plant: Plant) -> list[ca.SX]:
    """Every expression of the plant but its rates."""
    shown = [*(output.value for output in plant.outputs), *(limit.value for limit in plant.limits)]
    return [*shown, *(root.residual for root in plant.roots), *(delay.source for delay in plant.delays)]


@lru_cache(maxsize=32)
def counters(plant: Plant) -> frozenset[str]:
    """The clocks, and the states that nothing reads but other such states.

    Steady states and linear models take them as constants. A totaliser that is an output is not among them,
    since nothing tells it from a level that drifts.
    """
    elsewhere = read_elsewhere(plant)
    rates = dict(zip((state.tag for state in plant.states), ca.vertsplit(plant.derivatives), strict=False))
    positions, found = {valve.position for valve in plant.inputs}, set(clocks(plant))
    while True:
        others = column([*elsewhere, *(rate for tag, rate in rates.items() if tag not in found)])
        unread = rates.keys() - found - positions - {symbol.name() for symbol in ca.symvar(others)}
        if not unread:
            return frozenset(found)
        found |= unread
