"""Checks that the state which holds a valve's position can stand for the valve's input."""

from functools import lru_cache

import casadi as ca

from bumpless.model.errors import InputError
from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, State

_ALIKE = 1e-3  # of the valve's value; rounded figures for an operating point differ by less


@lru_cache(maxsize=256)
def check_position(plant: Plant, valve: Input) -> None:
    """At rest it must equal the input. A stuck valve, a position transmitter and a bypass rely on that."""
    if valve.position is None or plant.is_verified:
        return
    state, point = plant.find(valve.position, State), plant.operating_point()
    rate = plant.at_rest(plant.derivatives[plant.states.index(state)])
    read = ca.symvar(rate)
    function = ca.Function("rate", [column(read)], [rate])

    def rate_at(command: float, position: float) -> float:
        given = {**point, valve.tag: command, state.tag: position}
        return float(function([given[symbol.name()] for symbol in read]))

    usual = point[valve.tag]
    size = valve.high - valve.low if valve.high - valve.low < float("inf") else abs(usual) or 1.0
    if {valve.tag, state.tag} <= {symbol.name() for symbol in read}:
        other = usual + size / 10 if usual + size / 10 <= valve.high else usual - size / 10
        rates = ([rate_at(x, x + side * _ALIKE * size) for side in (-1, 1)] for x in (usual, other))
        follows = all(below >= 0 >= above for below, above in rates)
    else:  # further states lie between the two
        follows = abs(point[state.tag] - usual) <= _ALIKE * size
    if not follows:
        raise InputError(
            f"the position of {valve.tag}, the state {state.tag}, does not settle at the input's value; "
            f"write that state in the unit of {valve.tag}, or declare the input without position"
        )
