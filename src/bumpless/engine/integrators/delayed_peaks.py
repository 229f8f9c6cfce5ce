"""The peaks of limited values that read a delay.

Two jumps that are one in truth can come out of the past a hair apart, and what lies between them is not the
plant's. So a peak must hold within the error of the delayed values, and within that of their times.
"""

from functools import reduce

import casadi as ca

from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.history import History
from bumpless.engine.limits import Side, sides
from bumpless.model.operations import column, switches
from bumpless.model.plant import symbols

SHORTEST_PEAK = 1e-6
"""Of the period. Each pass through a delay can move a jump by a tenth of this."""


def sure_values(history: History) -> dict[Side, ca.SX]:
    """For each side that reads a delay, its value, with the benefit of the doubt in every comparison."""
    stated, found = history.stated, {}
    delayed = symbols(stated.delays)
    if ca.depends_on(column(root.residual for root in stated.roots), delayed):
        delayed = column([delayed, symbols(stated.roots)])
    for side, as_stated in zip(sides(history.plant), sides(stated), strict=True):
        values = [value := as_stated.limit.value]
        for tape in history.tapes:
            past = tape.delay.symbol
            if ca.depends_on(value, past) and not switches(value, past)[0].is_zero():
                values += [ca.substitute(value, past, past + sign * tape.doubt()) for sign in (-1, 1)]
        if ca.depends_on(value, delayed):
            found[side] = history.playing(reduce(side.better, values))
    return found


def note_lasting_peaks(dynamics: Dynamics, values: dict[Side, ca.SX], length: ca.SX) -> None:
    """Once a step of this share of the period is accepted. A delayed value may jump at either of its ends.

    Short steps are taken together until they have lasted long enough, and their mildest value counts.
    """
    program = dynamics.program
    lasted = program.private()
    program.assign(lasted, lasted + length)
    has_lasted = lasted >= SHORTEST_PEAK
    for side, start in values.items():
        peak, mildest = program[side.seen.peak], program.private(-side.farthest)
        end = dynamics.at_last_stage(start)
        held = side.better(mildest, side.better(start, end))
        reached = ca.if_else(length >= SHORTEST_PEAK, side.worse(start, end), held)
        with program.computing(Arithmetic.EXACT):
            program.assign(peak, ca.if_else(has_lasted, side.worse(peak, reached), peak))
            program.assign(mildest, ca.if_else(has_lasted, -side.farthest, held))
    program.assign(lasted, ca.if_else(has_lasted, 0, lasted))
