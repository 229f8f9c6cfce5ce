"""Integration of the plant over one control period, inside the kernel."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import casadi as ca

from bumpless.engine.program import Program
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant, newton_step, symbols
from bumpless.model.units import first_instant, parse_time

MAX_DEAD_TIME_PERIODS = 1_000_000


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of the control period in which everything that drives the plant is constant."""

    length: float
    rates: ca.SX


def stretches(program: Program, plant: Plant, period: float) -> list[Stretch]:
    """The period, cut wherever a delayed input arrives, so that dead times are exact."""
    arrivals, before, after = [], [], []
    for delay in plant.dead_times:
        steps = first_instant(delay.time, period)
        if steps > MAX_DEAD_TIME_PERIODS:
            raise InputError(
                f"a dead time may span {MAX_DEAD_TIME_PERIODS:,} periods; choose a longer period"
            )
        source, name = plant.signals[delay.source].symbol, delay.symbol.name()
        arrivals.append(round(delay.time / period - steps + 1, 6))
        before.append(program.delayed(f"{name} before", source, steps))
        after.append(program.delayed(f"{name} after", source, steps - 1) if arrivals[-1] < 1 else before[-1])
    program.assign(symbols(plant.dead_times), after)  # what a direct feedthrough shows at the next instant
    result = []
    for start, end in itertools.pairwise(sorted({0.0, 1.0, *(min(1.0, arrival) for arrival in arrivals)})):
        held = [new if start >= at else old for at, old, new in zip(arrivals, before, after, strict=True)]
        rates = plant.derivatives
        if held:
            rates = ca.substitute(rates, symbols(plant.dead_times), ca.vertcat(*held))
        result.append(Stretch((end - start) * period, rates))
    return result


def improve_roots(program: Program, plant: Plant) -> None:
    """One Newton step from each root's last value, which is enough while the states move by one step."""
    for root in plant.roots:
        program.assign(root.symbol, newton_step(root))


def integrate(program: Program, plant: Plant, stretch: Stretch) -> None:
    """Advance the states with the plant's own stepper, in equal steps no longer than its longest."""
    defaults, states = plant.defaults, symbols(plant.states)
    longest = parse_time(defaults.max_step or defaults.period, plant.time_unit)
    count = max(1, math.ceil(stretch.length / longest - 1e-6))
    step = stretch.length / count
    if count == 1:
        _step(program, plant, states, stretch.rates, step)
        return
    left = program.let("$steps left", count)
    with program.repeat(while_=left > 0):
        if defaults.stepper == "euler":
            improve_roots(program, plant)
        _step(program, plant, states, stretch.rates, step)
        program.assign(left, left - 1)


def _step(program: Program, plant: Plant, states: ca.SX, rates: ca.SX, step: float) -> None:
    if plant.defaults.stepper == "euler":
        program.assign(states, states + step * rates)
    elif plant.defaults.stepper == "rk4":
        program.assign(states, _runge_kutta(states, plant.solve_roots(rates), step))
    else:
        from bumpless.engine.rosenbrock import rosenbrock_step

        rosenbrock_step(program, plant, plant.solve_roots(rates), step)


def _runge_kutta(states: ca.SX, rates: ca.SX, step: float) -> ca.SX:
    slopes = [rates]
    for share in (0.5, 0.5, 1.0):
        slopes.append(ca.substitute(rates, states, states + share * step * slopes[-1]))
    return states + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
