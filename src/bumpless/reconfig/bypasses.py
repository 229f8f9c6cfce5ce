"""Puts bypass valves into a plant's equations. While they are shut, the equations keep every bit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca

from bumpless.model.errors import InputError
from bumpless.model.plant import Plant, fold_name, rewritten, symbols
from bumpless.model.signals import DeadTime, Input, State
from bumpless.reconfig.positions import check_position


def line_opening(valve: Input, opening: ca.SX, bypassed: ca.SX) -> ca.SX:
    """The openings of a valve and of its bypasses add, up to what the valve gives when fully open."""
    if math.isinf(valve.high):
        return opening + bypassed
    # Not fmin, whose slope is a half where a valve rests at its upper limit.
    return ca.if_else(bypassed <= ca.fmax(valve.high - opening, 0), opening + bypassed, valve.high)


def with_bypasses(plant: Plant, bypasses: Mapping[str, str]) -> Plant:
    """`bypasses` has the tag of a valve by the name of each."""
    added = [_bypass(plant.find(tag, Input), name) for name, tag in bypasses.items()]
    plant = replace(plant, inputs=(*plant.inputs, *added))
    for tag in dict.fromkeys(bypasses.values()):
        plant = _piped(plant, plant.find(tag, Input), [each for each in added if each.spare_of == tag])
    return plant


def _bypass(valve: Input, name: str) -> Input:
    return replace(
        valve,
        tag=name,
        name=name,
        symbol=ca.SX.sym(name),
        spare_of=valve.tag,
        nominal=0.0,
        low=0.0,
        high=valve.high - valve.low,
        scale=valve.scale or abs(valve.nominal) / 10 or None,
        position=valve.position and f"{name}_position",
    )


def _piped(plant: Plant, valve: Input, bypasses: Sequence[Input]) -> Plant:
    """Wherever the equations read the valve, now or after a dead time, they read the whole line."""
    delays = [delay for delay in plant.dead_times if delay.source == valve.tag]
    dead_times: list[DeadTime] = []
    openings = []  # for each bypass, a column like `own`
    for bypass in bypasses:
        later = [
            replace(delay, source=bypass.tag, symbol=ca.SX.sym(f"{bypass.tag}.delayed{number}"))
            for number, delay in enumerate(delays)
        ]
        dead_times += later
        openings.append(symbols([bypass, *later]))
    own = symbols([valve, *delays])
    line = line_opening(valve, own, sum(openings[1:], openings[0]))
    plant = replace(plant, dead_times=(*plant.dead_times, *dead_times))
    if valve.position is None:
        return rewritten(plant, lambda equations: ca.substitute(equations, own, line))

    # The cap acts ahead of the lag, in a state of its own: on positions it would be a kink to integrate over.
    drives = {f"{valve.tag}_bypassed": line - own}
    drives |= {str(bypass.position): opening for bypass, opening in zip(bypasses, openings, strict=True)}
    position = plant.find(valve.position, State)
    row = plant.states.index(position)
    rate, read = plant.derivatives[row], ca.vertcat(position.symbol, own)
    shut = valve.low if math.isfinite(valve.low) else 0.0
    if not ca.depends_on(rate, own) or not ca.substitute(rate, read, ca.SX.ones(read.shape) * shut).is_zero():
        raise InputError(
            f"{valve.tag} cannot have a bypass, since its position {position.tag} does not simply follow it, "
            "as a lag does; declare the input without position, and its bypass shares its dynamics"
        )
    check_position(plant.without_spares or plant, valve)
    if taken := [tag for tag in drives if fold_name(tag) in plant.spellings]:
        raise InputError(
            f'a bypass of {valve.tag} needs the name "{taken[0]}" for a state; rename that signal'
        )
    states = [State(tag=x, name=x, unit=position.unit, symbol=ca.SX.sym(x), nominal=0.0) for x in drives]
    rates = [
        ca.substitute(rate, read, shut + ca.vertcat(state.symbol, drives[state.tag])) for state in states
    ]
    whole = ca.vertcat(position.symbol + states[0].symbol, line)
    plant = rewritten(plant, lambda equations: ca.substitute(equations, read, whole))
    derivatives = ca.vertcat(plant.derivatives, *rates)
    derivatives[row] = rate
    return replace(plant, states=(*plant.states, *states), derivatives=derivatives)
