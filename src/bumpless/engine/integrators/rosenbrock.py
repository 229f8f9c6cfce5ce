"""ROS2, a linearly implicit step of second order for stiff plants (Verwer et al. 1999).

With γ = 1 + 1/√2 and J the exact Jacobian at x:

    (I − γhJ)·k₁ = f(x),    (I − γhJ)·k₂ = f(x + h·k₁) − 2·k₁,    x ← x + h·(1.5·k₁ + 0.5·k₂)

A long step can jump over what the linearisation does not see coming, such as a holdup that runs out,
or lag behind a sudden move, and so miss a trip. A doubtful step is therefore taken as two halves, in
that lane alone.

The order is two with any matrix in place of J. So the rows of slow states are left out, which saves much of
the factorisation. Their steps are then Heun's, and are held to a tight error, since a parameter may make
them fast.
"""

import math

import casadi as ca

from bumpless.engine.integrators.close_calls import TOLERANCE_FACTOR, agree_near_limits
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.sparse_lu import SparseLU
from bumpless.engine.limits import note_peaks, sides
from bumpless.model.operations import column
from bumpless.model.signals import State

GAMMA = 1 + 1 / math.sqrt(2)
SHORTEST = 1 / 64  # of the whole step; a part this short is accepted as it is, unless the steps are fine
_NEGLIGIBLE = 1e-9
_LARGEST_SLOW_ERROR = 1e-5  # of the first-order solution, as a share of the nominal plus present size


def rosenbrock_step(dynamics: Dynamics, step: ca.SX | float) -> None:
    """Advance the plant's states by `step`."""
    program, plant, states = dynamics.program, dynamics.plant, dynamics.states
    left, part = program.let(1.0), program.let(1.0)
    # A state that is nominally zero has no size to judge its error by, other than the largest so far.
    peaks = {x.tag: program.private() for x in plant.states if x.nominal == 0}
    slow = [at for at, state in enumerate(plant.states) if state.is_slow and plant.is_verified]
    factor = program[TOLERANCE_FACTOR] if plant.is_verified else 1.0
    with program.repeat(while_=left > 0):
        if plant.is_verified:  # on any other plant, the steps that watch these ones see to it
            note_peaks(program, sides(plant))
        stages, news = map(ca.vertsplit, _solutions(dynamics, part * step, slow))
        for at in slow:  # beyond that error even the shortest part fails
            allowed = _LARGEST_SLOW_ERROR * (ca.fabs(states[at]) + abs(plant.states[at].nominal))
            news[at] = ca.if_else(ca.fabs(news[at] - stages[at]) <= allowed, news[at], math.nan)
        solutions = column(stages), column(news)
        sound = agree_near_limits(plant, states, *solutions) if plant.is_verified else ca.SX(1)
        for state, stage, new in zip(plant.states, stages, news, strict=True):
            size = peaks.get(state.tag, abs(state.nominal))
            sound = ca.logic_and(sound, _is_sound(state, size, stage, new, factor))
        accepted, *trial = program.privates(1 + len(plant.states))
        is_shortest = part**2 <= factor * SHORTEST**2  # the estimated error goes with the square of the step
        program.assign([accepted, *trial], [ca.logic_or(sound, is_shortest), *news])
        with program.when(accepted):
            program.assign([states, left], [*trial, left - part])
            for tag, peak in peaks.items():
                program.assign(peak, ca.fmax(ca.fabs(plant.signals[tag].symbol), peak))
        pairs = left / (2 * part)
        longer = ca.if_else(pairs == ca.floor(pairs), 2 * part, part)
        program.assign(part, ca.if_else(accepted, longer, part / 2))


def _is_sound(state: State, size: ca.SX | float, stage: ca.SX, new: ca.SX, factor: ca.SX | float) -> ca.SX:
    """Whether the solutions of first and second order are numbers, agree, and stay on their side of zero."""
    tolerance = factor * state.step_tolerance
    allowed = tolerance * ca.fabs(state.symbol) + (tolerance * size + _NEGLIGIBLE)
    agrees = ca.fabs(new - stage) <= allowed
    if state.nominal <= 0:
        return agrees
    # Nothing says whether it may be negative. If it may, its crossing only takes a few more steps.
    return ca.logic_and(agrees, ca.logic_or(ca.fmin(stage, new) >= -_NEGLIGIBLE, state.symbol < -_NEGLIGIBLE))


def _solutions(dynamics: Dynamics, step: ca.SX, slow: list[int]) -> tuple[ca.SX, ca.SX]:
    """The first-order solution x + h·k₁, and the second-order one."""
    plant, states, shift = dynamics.plant, dynamics.states, 1 / (GAMMA * step)
    whole = plant.is_verified and not plant.roots  # one quick expression, which shares its work with J
    stiff_rates = ca.SX(dynamics.differentiable_rates)
    stiff_rates[slow] = 0
    factors = SparseLU(stiff_rates, states, shift, thorough=whole)  # its solutions are γh·k
    first = factors.solve(plant.derivatives if whole else dynamics.at_states().rates)
    dynamics.prepare_jacobian()
    stage = states + (1 / GAMMA) * first
    rates = ca.substitute(plant.derivatives, states, stage) if whole else dynamics.at(stage, 1).rates
    second = factors.solve(rates - (2 * shift) * first)
    return stage, stage + (0.5 / GAMMA) * (first + second)
