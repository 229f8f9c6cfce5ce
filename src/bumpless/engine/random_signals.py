"""A plant's random disturbances: chains of cubic pieces between knots at random times."""

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.model.signals import RandomSignal

_SAWTOOTH_AT_REST = 1e-9


def advance_random_signal(program: Program, signal: RandomSignal, time: ca.SX) -> None:
    """Set the signal's symbol to its value at `time`. Its n-th piece takes the n-th of its draws."""
    name = f"$random {signal.symbol.name()}"
    start, count, level, slope, *terms = program.privates(8)
    end = program.private(signal.first_knot)

    with program.repeat(while_=time >= end):
        share = program.draw("uniform", f"{name} length", count)
        length = signal.shortest + (signal.longest - signal.shortest) * share
        if signal.shape == "smooth":
            new_level = signal.size * (2 * program.draw("uniform", f"{name} level", count) - 1)
            new_slope = ca.SX(0)
        else:
            falling = ca.fabs(level) > _SAWTOOTH_AT_REST
            length = ca.if_else(falling, signal.first_knot, length)
            new_level = ca.if_else(falling, 0, signal.size)
            new_slope = 2 * new_level / length  # makes the cubic a parabola
        mean_slope = (new_level - level) / length
        curvature = (3 * mean_slope - 2 * slope - new_slope) / length
        jerk = (slope + new_slope - 2 * mean_slope) / length**2
        program.assign(
            [*terms, start, end, level, slope, count],
            [level, slope, curvature, jerk, end, end + length, new_level, new_slope, count + 1],
        )

    elapsed = time - start
    program.assign(signal.symbol, terms[0] + elapsed * (terms[1] + elapsed * (terms[2] + elapsed * terms[3])))
