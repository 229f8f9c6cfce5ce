"""The steppers whose step is fixed: Euler's, the classical Runge–Kutta, and ROS2."""

import math

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.rosenbrock import rosenbrock_step
from bumpless.model.plant import Plant
from bumpless.model.solving.roots import newton_step


def improve_roots(program: Program, plant: Plant) -> None:
    """One Newton step from each root's last value, which is enough on a plant that is verified with it."""
    for root in plant.roots:
        program.assign(root.symbol, newton_step(root))


def advance_fixed(dynamics: Dynamics, length: ca.SX | float, longest: float) -> None:
    """Integrate over a stretch with the plant's own stepper, in equal steps no longer than `longest`."""
    program, steps = dynamics.program, length / longest - 1e-6
    count = max(1, math.ceil(steps)) if isinstance(steps, float) else ca.fmax(1, ca.ceil(steps))
    if isinstance(count, int) and count == 1:
        _step(dynamics, length)
        return
    left = program.let(count)
    with program.repeat(while_=left > 0):
        if dynamics.plant.is_verified:
            improve_roots(program, dynamics.plant)
        _step(dynamics, length / count)
        program.assign(left, left - 1)


def _step(dynamics: Dynamics, step: ca.SX | float) -> None:
    program, plant, states = dynamics.program, dynamics.plant, dynamics.states
    if plant.defaults.stepper == "rosenbrock":
        rosenbrock_step(dynamics, step)
    elif plant.defaults.stepper == "euler":
        rates = plant.derivatives if plant.is_verified else dynamics.at_states().rates
        program.assign(states, states + step * rates)
    else:
        slopes = [dynamics.at_states().rates]
        for number, share in enumerate((0.5, 0.5, 1.0), start=1):
            slopes.append(dynamics.at(states + share * step * slopes[-1], number).rates)
        program.assign(states, states + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]))
