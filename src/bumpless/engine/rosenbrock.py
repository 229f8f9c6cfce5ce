"""ROS2, a linearly implicit step of second order for stiff plants (Verwer et al. 1999).

With γ = 1 + 1/√2 and J the exact Jacobian at x:

    (I − γhJ)·k₁ = f(x),    (I − γhJ)·k₂ = f(x + h·k₁) − 2·k₁,    x ← x + h·(1.5·k₁ + 0.5·k₂)

A long step can jump over what the linearisation does not see coming, such as a holdup that runs out,
and so miss a trip. A doubtful step is therefore taken as two halves, in that lane alone.
"""

from __future__ import annotations

import math

import casadi as ca

from bumpless.engine.program import Program
from bumpless.engine.sparse_lu import SparseLU
from bumpless.model.plant import Plant, symbols

GAMMA = 1 + 1 / math.sqrt(2)
SHORTEST = 1 / 64  # of the whole step; a part this short is accepted as it is
_NEGLIGIBLE = 1e-9
_LARGEST_ERROR = 0.05  # of the first-order solution, as a share of the largest size that a state has had


def rosenbrock_step(program: Program, plant: Plant, rates: ca.SX, step: float) -> None:
    """Advance the plant's states by `step`."""
    if not plant.states:
        return
    states = symbols(plant.states)
    left, part = program.let("$share left", 1.0), program.let("$share", 1.0)
    sizes = ca.vertcat(*(program.variable(f"$size {x.tag}", abs(x.nominal)) for x in plant.states))
    with program.repeat(while_=left > 0):
        stage, new = stages(states, rates, part * step)
        grown = ca.fmax(ca.fabs(new), sizes)
        sound = ca.fabs(new - stage) <= _LARGEST_ERROR * grown + _NEGLIGIBLE  # false for NaN
        for index, state in enumerate(plant.states):
            if state.nominal > 0:  # it may be unable to pass zero; if it can, crossing just takes longer
                crosses = ca.logic_and(ca.fmin(stage[index], new[index]) < -_NEGLIGIBLE, state.symbol >= 0)
                sound[index] = ca.logic_and(sound[index], ca.logic_not(crosses))
        accepted = ca.logic_or(_all(sound), part <= SHORTEST)
        remaining = left - part
        pairs = remaining / (2 * part)
        following = ca.if_else(pairs == ca.floor(pairs), 2 * part, part)
        program.assign(
            [states, sizes, left, part],
            ca.if_else(
                accepted,
                ca.vertcat(new, grown, remaining, following),
                ca.vertcat(states, sizes, left, part / 2),
            ),
        )


def stages(states: ca.SX, rates: ca.SX, step: ca.SX | float) -> tuple[ca.SX, ca.SX]:
    """The first-order solution x + h·k₁, and the second-order one."""
    shift = 1 / ca.SX(GAMMA * step)
    factors = SparseLU(rates, states, shift)  # its solutions are γh·k
    first = factors.solve(rates)
    stage = states + (1 / GAMMA) * first
    second = factors.solve(ca.substitute(rates, states, stage) - (2 * shift) * first)
    return stage, stage + (0.5 / GAMMA) * (first + second)


def _all(conditions: ca.SX) -> ca.SX:
    result = ca.SX(1)
    for condition in ca.vertsplit(conditions):
        result = ca.logic_and(result, condition)
    return result
